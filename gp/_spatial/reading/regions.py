"""Find which new points lie in which region, from a label for each point or from polygons."""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._listing import listing
from .column_kinds import is_from, is_missing
from .dataset import Data
from .geometries import PLAIN_DEGREES, check_crs, declares_crs, is_geometry, shapes_in
from .new_points import Grid
from .placing import inferred_axes, planar_pair
from .rows import read_labels
from .sphere import in_degrees, on_sphere
from .tables import as_cells

# Degrees that come back from chords are rounded, so that a point on an edge stays on it.
_DECIMALS = 10
# An edge that is straight in one CRS is followed in another at so many points across the polygons.
_EDGE_POINTS = 200


class Regions(NamedTuple):
    """Pairs of a point and its region: cell ``points[i]`` of the grid is in region ``numbers[i]``,
    an index into ``labels``. Polygons may overlap, so a point may be listed several times."""

    labels: np.ndarray
    points: np.ndarray
    numbers: np.ndarray


def _as_polygons(regions: Any) -> Any:
    """Return any polygons as an array of them, and anything else as it is."""
    if is_from(regions, "geopandas", "GeoDataFrame"):
        return regions.geometry
    regions = [regions] if is_from(regions, "shapely", "Geometry") else regions
    is_list = isinstance(regions, list | tuple)
    if is_list and any(is_from(region, "shapely", "Geometry") for region in regions):
        return as_cells(regions, "regions")
    return regions


def _polygons(region: Any) -> Any:
    if not is_geometry(polygons := _as_polygons(region)):
        raise ValueError(
            "region holds no polygons. Pass GeoPandas or shapely ones. For a mask, pass a grid as "
            "x_new, with NaN in the cells to leave out."
        )
    return polygons


def is_in_polygons(region: Any, data: Data, sites: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(sites)), _by_polygons(_polygons(region), data, sites).points)


def polygon_corners(region: Any, data: Data) -> np.ndarray:
    """Return points along the polygons' edges, as encoded sites. Other columns are 0."""
    polygons, chords = _polygons(region), data.sphere_columns
    _by_polygons(polygons, data, data.x[:0])  # which checks them
    shapely, shapes = sys.modules["shapely"], shapes_in(polygons).ravel()
    width = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    east, north = shapely.get_coordinates(shapely.segmentize(shapes, width / _EDGE_POINTS)).T
    if (target := polygons.array.crs if declares_crs(polygons) else None) is not None:
        own = PLAIN_DEGREES.wkt if chords else data.crs and data.crs.wkt
        convert = sys.modules["pyproj"].Transformer.from_crs(target, own, always_xy=True)
        east, north = convert.transform(east, north)
    corners = np.zeros((len(east), data.x.shape[1]))
    if chords:
        corners[:, chords] = on_sphere(east, north, 1.0)
    else:
        corners[:, planar_pair(data.x_columns)] = np.column_stack([east, north])
    return corners


def read_regions(regions: Any, data: Data, grid: Grid) -> Regions:
    if is_geometry(regions := _as_polygons(regions)):
        return _by_polygons(regions, data, grid.every_site)
    rows = replace(grid.rows, axes=inferred_axes(data, grid.every_site, grid.rows.axes))
    given = read_labels(regions, "regions", rows, scalar=True)
    codes: dict[Any, int] = {}
    coded = [-1 if is_missing(label) else codes.setdefault(label, len(codes)) for label in given]
    numbers = np.array(coded, int)
    is_uniform = len({isinstance(label, str) for label in codes}) == 1
    labels = sorted(codes) if is_uniform else list(codes)
    ranks = np.argsort([codes[label] for label in labels])
    points = np.flatnonzero(numbers >= 0)
    return Regions(np.array(labels, None if is_uniform else object), points, ranks[numbers[points]])


def _by_polygons(polygons: Any, data: Data, sites: np.ndarray) -> Regions:
    """Find the sites in each polygon. One on the edge of several belongs to the first."""
    shapely, shapes = sys.modules["shapely"], shapes_in(polygons).ravel()
    if (others := np.isin(shapely.get_dimensions(shapes), (0, 1))).any():
        raise ValueError(
            f"regions holds points or lines in rows {listing(np.flatnonzero(others))} (counting "
            "from 0). Pass polygons, such as their .buffer, or a label for each point."
        )
    east, north, owners = _positions(polygons, data, sites)
    is_claimed, members = np.zeros(len(sites), dtype=bool), [owners[:0]]
    for shape, (left, bottom, right, top) in zip(shapes, shapely.bounds(shapes), strict=True):
        near = np.arange(east.searchsorted(left), east.searchsorted(right, "right"))
        near = near[(bottom <= north[near]) & (north[near] <= top)]
        near = near[shapely.intersects_xy(shape, east[near], north[near])]
        on_edge = ~shapely.contains_xy(shape, east[near], north[near])
        members.append(np.unique(owners[near[~(on_edge & is_claimed[owners[near]])]]))
        is_claimed[owners[near[on_edge]]] = True
    numbers = np.arange(len(shapes))
    labels = np.array(polygons.index) if is_from(polygons, "pandas", "Series") else numbers
    return Regions(labels, np.concatenate(members), numbers.repeat(list(map(len, members[1:]))))


def _positions(polygons: Any, data: Data, sites: np.ndarray) -> list[np.ndarray]:
    """Return the sites' two coordinates in the polygons' CRS, sorted by the first, and the site of
    each entry. Edges are straight in that CRS, so the points are converted, not the polygons."""
    crs, chords = data.crs, data.sphere_columns
    source = crs.wkt if crs else None
    target = polygons.array.crs if declares_crs(polygons) else None
    if declares_crs(polygons) and (crs or not chords):
        check_crs(target, crs, "regions")
    if chords:
        east, north = np.round(in_degrees(sites[:, chords]), _DECIMALS)
        source = source or PLAIN_DEGREES.wkt
        if crs and crs.degrees:
            east, north = (east - crs.meridian) / crs.degrees, north / crs.degrees
    elif sites.shape[1] < 2:
        raise ValueError("regions holds polygons, but the fit has one column. Pass labels.")
    else:
        east, north = sites[:, planar_pair(data.x_columns)].T
    if target is not None:
        convert = sys.modules["pyproj"].Transformer.from_crs(source, target, always_xy=True)
        east, north = convert.transform(east, north)
    in_angles = bool(chords) if target is None else target.is_geographic
    turns = [-360, 0, 360] if in_angles else [0]
    east, north = np.add.outer(turns, east).ravel(), np.tile(north, len(turns))
    order = east.argsort()
    return [east[order], north[order], order % max(1, len(sites))]
