"""Place new points: the columns of a fit that they fill, and those that a grid's axes run along."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..._warnings import warn
from .axis_names import east_and_north
from .dataset import Data
from .encodings import Encoding
from .geometries import coordinates, is_geometry
from .rasters import Axis
from .sphere import in_degrees
from .tables import Table

# A coordinate is constant across an axis if it changes by less than this share of its range, which
# allows for angles that come back from chords.
_CONSTANT = 1e-9
# A point is far if it lies outside the data by so many times their width. No forecast goes so far.
_FAR = 3


def with_coordinates(table: Table, data: Data, axes: list[Encoding]) -> Table:
    """Return the table with its geometry column, if any, replaced by coordinates in the fit's CRS.
    These take the labels of the ``axes`` that they stand for."""
    places = [k for k, column in enumerate(table.columns) if is_geometry(column)]
    pair = [k for k, axis in enumerate(axes) if axis.kind == "planar"]
    if not places or (not pair and all(axis.label in (table.names or ()) for axis in axes)):
        return table
    if len(places) > 1:
        raise ValueError("x_new has several geometry columns. Select one.")
    if len(axes) < 2:
        raise ValueError("x_new holds points, but the fit has one column. Pass that column.")
    points = table.columns[places[0]]
    pair = planar_pair(axes, table.names or ())
    located = coordinates(points, data.crs, "x_new")
    labels = [axes[k].label for k in pair]
    # Attributes that are named like the coordinates may be in another CRS.
    dropped = [label for label in labels if isinstance(label, str)]
    kept = [k for k, label in enumerate(table.labels) if k != places[0] and label not in dropped]
    rest = table.take(kept)
    others = [axis.label for k, axis in enumerate(axes) if k not in pair]
    if len(kept) == len(others) and not any(isinstance(label, str) for label in rest.labels):
        rest = replace(rest, labels=others)  # columns without names fill the rest in their order
    return replace(rest, columns=[*located, *rest.columns], labels=[*labels, *rest.labels])


def planar_pair(axes: list[Encoding], given: Sequence[str] = ()) -> list[int]:
    """Return the indices of the two columns that points fill: those that came from points; or else
    those named for east and north; or else the two not ``given``; or else the first two."""
    labels = [axis.label for axis in axes]
    if pair := [k for k, axis in enumerate(axes) if axis.kind == "planar"]:
        return [pair[k] for k in east_and_north([labels[k] for k in pair])]
    lacking = [k for k, label in enumerate(labels) if label not in given]
    return east_and_north(labels) or (lacking if len(lacking) == 2 else [0, 1])


def warn_if_far(data: Data, points: np.ndarray) -> None:
    """Warn if no encoded point is near the data, as when metres meet kilometres."""
    sites, axes = data.fitted_x, data.x_columns
    low, high, is_time = sites.min(0), sites.max(0), np.array([axis.in_days for axis in axes])
    widths = np.where(is_time, high - low, (high - low)[~is_time].max(initial=0))
    reach = np.where(widths > 0, _FAR * widths, np.inf)

    def are_inside(points: np.ndarray) -> np.ndarray:
        return (low - reach <= points) & (points <= high + reach)

    if not len(points) or are_inside(points).all(1).any():
        return
    k, swapped = int(are_inside(points).mean(0).argmin()), points.copy()
    if len(axes) > 1 and not data.on_sphere:
        pair = planar_pair(axes)
        swapped[:, pair] = points[:, pair[::-1]]
    if are_inside(swapped).all(1).any():
        remedy = "They would be near if swapped: pass the coordinates in the fit's order"
    elif data.crs:
        remedy = f"Points without a CRS are taken to be in {data.crs.name}: check their units"
    else:
        remedy = "Check their units"
    warn(
        "All the new points are far from the data, which may say nothing of the field there. In "
        f"column {axes[k].label!r} they run from {points[:, k].min():.6g} to "
        f"{points[:, k].max():.6g}, and the data from {low[k]:.6g} to {high[k]:.6g}. {remedy}."
    )


def inferred_axes(data: Data, sites: np.ndarray, axes: list[Axis]) -> list[Axis]:
    """Return the axes with coordinates inferred where they have none, from the one column that
    changes along that axis alone. A raster can then be aligned with a plain meshgrid too."""
    if "xarray" not in sys.modules or not (axes and len(sites)):
        return axes
    chords = data.sphere_columns
    columns = [
        Axis(0, column.label, sites[:, k])
        for k, column in enumerate(data.x_columns)
        if k not in chords and not column.in_days
    ]
    if chords:
        longitude, latitude = in_degrees(sites[:, chords])
        columns += [Axis(0, "longitude", longitude, period=360), Axis(0, "latitude", latitude)]
    axes = [_inferred(axes, k, columns) if a.coords is None else a for k, a in enumerate(axes)]
    shape = [axis.size for axis in axes]
    aux_coords: dict[Hashable, np.ndarray] = {
        column.label: sites[:, k].reshape(shape)
        for k, column in enumerate(data.x_columns)
        if column.kind == "number"
    }
    return [replace(axes[0], aux_coords=aux_coords | axes[0].aux_coords), *axes[1:]]


def _inferred(axes: list[Axis], place: int, columns: list[Axis]) -> Axis:
    axis, found = axes[place], []
    across = tuple(k for k in range(len(axes)) if k != place)
    for column in columns:
        values = column.coords.reshape([each.size for each in axes])
        low, high = np.fmin.reduce(values, across), np.fmax.reduce(values, across)
        extent = np.fmax.reduce(high) - np.fmin.reduce(low)
        if extent > 0 and not (high - low > _CONSTANT * extent).any():
            found.append(replace(column, size=axis.size, coords=low, aux_coords=axis.aux_coords))
    if len(found) != 1 or (axis.declared and len(axes) == 1 and found[0].name != axis.name):
        return axis
    return replace(found[0], name=axis.name) if axis.declared else found[0]
