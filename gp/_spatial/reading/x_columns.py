"""Read the columns of x (numbers, times and points), and check which may share a range."""

import numbers
from typing import Any

import numpy as np

from ..._arguments import is_flag
from ..._listing import listing
from .axis_names import angle_direction, east_and_north
from .column_kinds import Column, read_column
from .days import TIME_KINDS
from .encodings import Encoding
from .geometries import Crs, coordinates, is_geometry, warn_of_heights
from .sphere import are_beyond_degrees
from .tables import Table

POINT_KINDS = ("planar", "chord")
CHORDS = ["chord x", "chord y", "chord z"]
# Radians and standardised values have root mean squares below these. As degrees they would be open
# sea on the equator, where a plane serves as well as a sphere.
_RESCALED_LONGITUDE, _RESCALED_LATITUDE = 4.0, 1.6


def read_coordinates(table: Table) -> tuple[list[Column], list[Any], Crs | None]:
    """Return the columns of x, their labels and their CRS. Points become their coordinates."""
    place = next((k for k, column in enumerate(table.columns) if is_geometry(column)), None)
    if place is None:
        return [read_column(c).without_categories() for c in table.columns], table.labels, None
    rest = table.take([k for k in range(len(table.columns)) if k != place])
    columns, labels = [read_column(column) for column in rest.columns], rest.labels
    # A whole GeoDataFrame holds the response and other attributes, which are no coordinates.
    if others := [k for k, c in zip(labels, columns, strict=True) if c.kind not in TIME_KINDS]:
        raise ValueError(
            f"x has columns {listing(map(repr, others))} beside its geometry, where only dates and "
            "durations can stand. Pass x.geometry, or select the geometry and a time column. For "
            "other coordinates, pass a table of plain numbers."
        )
    points = table.columns[place]
    crs = Crs.of(points)
    located = coordinates(points, crs, "x")
    warn_of_heights(points)
    if crs and crs.degrees:
        columns[place:place] = [Column("chord", axis) for axis in crs.chords(*located).T]
        labels[place:place] = CHORDS
    else:
        columns[place:place] = [Column("planar", axis) for axis in located]
        labels[place:place] = ["x", "y"]
    return columns, labels, crs


def check_anisotropy(axes: list[Encoding], anisotropy: str | list[int] | None) -> None:
    if anisotropy is None or not any(axis.kind in POINT_KINDS for axis in axes):
        return
    remedy = f"anisotropy={_space_and_time(axes)}"
    if isinstance(anisotropy, list) and len(anisotropy) != len(axes):
        raise ValueError(
            f"anisotropy has {len(anisotropy)} labels, but x has {len(axes)} columns once its "
            f"points are read: {listing(a.label for a in axes)}. Pass one label each, as in "
            f"{remedy}."
        )
    labels = anisotropy if isinstance(anisotropy, list) else range(len(axes))
    if len({label for label, a in zip(labels, axes, strict=True) if a.kind == "chord"}) > 1:
        raise ValueError(
            "x is in a geographic CRS, so its points are three chord coordinates, which are no "
            f"directions on the ground and must share one range. Pass {remedy}, or for anisotropy "
            "on the ground, project the points with .to_crs."
        )


def read_components(components: Any, axes: list[Encoding]) -> list[list[int]]:
    """Return the places of the columns that each component names or numbers."""
    labels, found = [axis.label for axis in axes], []
    for c, given in enumerate(components):
        names = list(given) if np.ndim(given) or isinstance(given, set) else [given]
        if not names:
            raise ValueError(f"components[{c}] names no column of x. Pass some of {labels}.")
        found.append(sorted({_place(name, labels, c) for name in names}))
        if sum(axes[k].kind == "chord" for k in found[-1]) not in (0, 3):
            raise ValueError(f"components[{c}] has only some of a point's chords. Pass all three.")
    if unused := [repr(label) for k, label in enumerate(labels) if not any(k in f for f in found)]:
        raise ValueError(
            f"No component depends on columns {listing(unused)} of x. Name them in one, or drop "
            "them."
        )
    return found


def _place(name: Any, labels: list[Any], component: int) -> int:
    is_number = isinstance(name, numbers.Integral) and not is_flag(name)
    if (is_number or isinstance(name, str)) and name in labels:
        return labels.index(name)
    if is_number and 0 <= name < len(labels):
        return int(name)
    raise ValueError(
        f"components[{component}] has the unknown column {name!r}. Pass names among {labels}, or "
        f"numbers from 0 to {len(labels) - 1}."
    )


def degree_columns(axes: list[Encoding], sites: np.ndarray) -> list[int]:
    """Return the places of two plain columns with the names and the values of longitude and
    latitude, in that order, or else []."""
    pair = east_and_north([axis.label for axis in axes], angle_direction)
    if not (pair and len(sites)) or any(axes[k].kind != "number" for k in pair):
        return []
    return [] if are_beyond_degrees(*sites[:, pair].T).any() else pair


def are_rescaled(longitude: np.ndarray, latitude: np.ndarray) -> bool:
    east, north = np.sqrt(np.square([longitude, latitude]).mean(1))
    return bool(east < _RESCALED_LONGITUDE and north < _RESCALED_LATITUDE)


def _space_and_time(axes: list[Encoding]) -> list[str]:
    return ["time" if axis.in_days else "space" for axis in axes]
