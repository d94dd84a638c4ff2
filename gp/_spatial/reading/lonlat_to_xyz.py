"""Convert users' longitudes and latitudes to the sites of a fit on a sphere."""

from typing import Any

import numpy as np

from .axis_names import angle_direction
from .bad_cells import refuse_cells
from .rasters import is_raster
from .rows import read_per_row, read_points
from .sphere import EARTH_RADIUS_KM, check_degrees, on_sphere
from .tables import as_cells, broadcast, with_gaps


def lonlat_to_xyz(longitude: Any, latitude: Any, radius: float = EARTH_RADIUS_KM) -> np.ndarray:
    """Convert degrees to points in three dimensions, to use as the sites of a fit on a sphere.

    The distance between two such points is a chord, for which the Matérn covariance is valid at
    any ν. For great-circle distance it is valid only up to ν = 1/2.

    :param longitude: Degrees east, as a column or a grid. They may run past 360, up to ±720.
    :param latitude: Degrees north, one for each longitude.
    :param radius: The sphere's radius. The default is the Earth's, so points are in kilometres.
    :return: Shape (n, 3) from two columns, and (..., 3) from two grids, as ``meshgrid`` makes them.
    """
    if not 0 < radius < np.inf:
        raise ValueError(f"radius is {radius!r}. Pass a positive radius.")
    longitude, latitude, is_column = _on_one_grid(longitude, latitude)
    first, rows = read_points(longitude, "longitude", count=1 if is_column else 0)
    tables = {"longitude": first, "latitude": read_per_row(latitude, "latitude", rows, scalar=True)}
    if any(len(table.columns) != 1 for table in tables.values()):
        raise ValueError("Pass longitude and latitude as one column each, or as two grids.")
    if [angle_direction(table.labels[0]) for table in tables.values()] == ["north", "east"]:
        raise ValueError(
            "By their names, longitude and latitude are swapped. Pass the longitude first, or "
            "plain arrays if the names are wrong."
        )
    angles = {name: with_gaps(table, name) for name, table in tables.items()}
    if len(rows.shape) < 2:  # a grid may have gaps
        for name, table in tables.items():
            bad = ~np.isfinite(angles[name])
            refuse_cells(bad, table.labels, name, "NaN, inf or missing values")
    lon, lat = angles["longitude"][:, 0], angles["latitude"][:, 0]
    check_degrees(lon, lat)
    return on_sphere(lon, lat, radius).reshape(*rows.shape, 3)


def _on_one_grid(longitude: Any, latitude: Any) -> tuple[Any, Any, bool]:
    """Return both angles, broadcast if sparse or scalar, and whether they are columns."""
    lon, lat = as_cells(longitude, "longitude"), as_cells(latitude, "latitude")
    are_arrays = isinstance(lon, np.ndarray) and isinstance(lat, np.ndarray)
    are_grids = are_arrays and lon.ndim == lat.ndim > 1
    is_sparse = are_grids and all(1 in sizes for sizes in zip(lon.shape, lat.shape, strict=True))
    if (is_sparse or not lon.shape) and not (is_raster(longitude) and lon.shape):
        shape = np.broadcast_shapes(lon.shape, lat.shape)
        lon = longitude = broadcast(lon, shape)
        latitude = broadcast(lat, shape) if is_sparse else latitude
    return longitude, latitude, lon.shape[1:] == (1,) or not isinstance(lon, np.ndarray)
