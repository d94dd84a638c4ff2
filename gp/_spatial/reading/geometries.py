"""Read points of GeoPandas or shapely: planar ones as they are, geographic ones on a sphere."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._listing import listing
from ..._warnings import warn
from .column_kinds import is_from, is_missing
from .sphere import EARTH_RADIUS_KM, check_degrees, on_sphere

# The Earth's ellipsoids are all within this share of its mean radius, and no other planet's is.
_EARTH_TOLERANCE = 0.01


@dataclass(frozen=True)
class Crs:
    """A coordinate reference system, in terms that need no library to be read.

    Only a geographic one has ``degrees``, the size of its unit in degrees. Its prime ``meridian``
    is in degrees east of Greenwich.
    """

    wkt: str
    name: str
    unit: str
    degrees: float | None = None
    meridian: float = 0.0

    def __post_init__(self) -> None:
        are_text = all(isinstance(text, str) for text in (self.wkt, self.name, self.unit))
        if not (are_text and abs(self.meridian) <= 360 and (self.degrees or 0) >= 0):
            raise ValueError(f"{self} is not a valid reference system.")

    @classmethod
    def of(cls, points: Any) -> "Crs | None":
        if not declares_crs(points) or (crs := points.array.crs) is None:
            return None
        axis = crs.axis_info[0]
        if not crs.is_geographic:
            return cls(crs.to_wkt(), crs.name, axis.unit_name)
        if abs(crs.ellipsoid.semi_major_metre / 1000 / EARTH_RADIUS_KM - 1) > _EARTH_TOLERANCE:
            raise ValueError(
                f"The CRS of x, {crs.name}, is not on the Earth. Pass "
                "gp.lonlat_to_xyz(longitude, latitude, radius) as x."
            )
        # The definitions round their factors to about 15 digits, and a degree should be exactly 1.
        degrees = round(math.degrees(axis.unit_conversion_factor), 13)
        prime = crs.prime_meridian
        meridian = math.degrees(prime.longitude * prime.unit_conversion_factor)
        return cls(crs.to_wkt(), crs.name, axis.unit_name, degrees, meridian)

    def chords(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Convert angles in this system to points on the Earth's sphere, (rows, 3) in km."""
        assert self.degrees
        longitude, latitude = longitude * self.degrees, latitude * self.degrees
        check_degrees(longitude, latitude)
        return on_sphere(longitude + self.meridian, latitude, EARTH_RADIUS_KM)


# What plain columns of longitude and latitude are taken to be in.
PLAIN_DEGREES = Crs("OGC:CRS84", "WGS 84", "degree", 1.0)


def declares_crs(points: Any) -> bool:
    """Return whether the points state a CRS, if only None. GeoPandas does, and shapely cannot."""
    return is_from(points, "pandas", "Series") and points.dtype.name == "geometry"


def is_geometry(cells: Any) -> bool:
    if declares_crs(cells):
        return True
    if "shapely" not in sys.modules or str(getattr(cells, "dtype", "")).lower() != "object":
        return False
    present = (cell for cell in np.asarray(cells).flat if not is_missing(cell))
    return is_from(next(present, None), "shapely", "Geometry") and all(
        is_from(cell, "shapely", "Geometry") for cell in present
    )


def shapes_in(points: Any) -> np.ndarray:
    """Return an array of the shapely geometries, with None for a missing or empty one."""
    shapely, shapes = sys.modules["shapely"], np.asarray(points)
    shapes = np.where(shapely.is_geometry(shapes), shapes, np.array(None))
    return np.where(shapely.is_empty(shapes), np.array(None), shapes)


def coordinates(points: Any, crs: Crs | None, name: str) -> list[np.ndarray]:
    """Return the two coordinates in ``crs`` of a column of points, with NaN for a missing or empty
    one. Bare shapely points are taken to be in ``crs``, as plain numbers are."""
    shapely, shapes = sys.modules["shapely"], shapes_in(points)
    if (others := shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        raise ValueError(
            f"{name} holds {listing(sorted({shape.geom_type for shape in shapes[others]}))} "
            f"geometries in rows {listing(np.flatnonzero(others))} (counting from 0). Pass points, "
            "such as their .centroid or .representative_point()."
        )
    if declares_crs(points):
        check_crs(points.array.crs, crs, name)
        if crs and (present := shapely.is_geometry(shapes)).any():
            shapes[present] = np.asarray(points.array[present].to_crs(crs.wkt))
    return [shapely.get_x(shapes), shapely.get_y(shapes)]


def check_crs(declared: Any, fitted: Crs | None, name: str) -> None:
    if fitted and declared is None:
        raise ValueError(
            f"{name} has no CRS, but the fit was made in {fitted.name}. Declare its CRS with "
            ".set_crs."
        )
    if not fitted and declared is not None:
        raise ValueError(
            f"{name} is in {declared.name}, but the fit was made without a CRS. Fit to points "
            "that have one, or pass plain coordinates like the fitted ones."
        )


def warn_of_heights(points: Any) -> None:
    heights = sys.modules["shapely"].get_z(shapes_in(points))
    if len(np.unique(heights[~np.isnan(heights)])) > 1:
        warn(
            "The points of x have heights, which are ignored. To use them, pass .z as a covariate, "
            "or plain coordinates as x. To drop them without this warning, pass .force_2d()."
        )
