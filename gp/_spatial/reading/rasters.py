"""Transpose and reorder xarray's arrays to match the points that they describe."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._listing import listing
from .axis_names import direction
from .column_kinds import is_from

# Coordinates are those of one cell within this share of a step. That allows for float32, and not
# for a cell's corner in place of its centre.
_SAME_CELL = 0.05
# Where there is no step, coordinates must agree to this share of their size, as in float32.
_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class Axis:
    """One axis of an array of points, with its coordinates in ``coords``. It is ``declared`` if it
    is an xarray dimension, and not inferred from the points. The first axis also holds the
    ``aux_coords``: non-dimension coordinates, as of stations or a curved grid, one a point."""

    size: int
    name: Hashable = None
    coords: Any = None
    declared: bool = False
    period: float | None = None
    aux_coords: dict[Hashable, np.ndarray] = field(default_factory=dict)


def is_raster(values: Any) -> bool:
    return is_from(values, "xarray", "DataArray")


def axes_of(raster: Any) -> list[Axis]:
    axes = [Axis(size, dim, raster.indexes.get(dim), True) for dim, size in raster.sizes.items()]
    return [replace(axis, aux_coords=_aux_coords(raster)) for axis in axes[:1]] + axes[1:]


def _aux_coords(raster: Any) -> dict[Hashable, np.ndarray]:
    """Return the non-dimension coordinates, with an axis of length 1 wherever one is constant."""
    return {
        name: coord.variable.set_dims(raster.dims).values
        for name, coord in raster.coords.items()
        if coord.ndim and name not in raster.dims
    }


def layer_dimension(raster: Any, labels: Sequence[Any]) -> Hashable:
    """Return the dimension labelled with column names or made by ``to_dataarray``, or None."""
    names = {label for label in labels if isinstance(label, str)}
    for dim in raster.dims:
        index = raster.indexes.get(dim)
        if dim == "variable" or (index is not None and any(name in index for name in names)):
            return dim
    return None


def aligned(raster: Any, name: str, axes: list[Axis], owner: str, labels: Sequence[Any]) -> Any:
    """Return the raster with the ``axes`` of the argument ``owner`` first, and its layers last. The
    raster is repeated along an axis that it lacks."""
    if (paired := _paired_dimensions(raster, axes, labels)) is None:
        raise ValueError(
            f"{name} has dimensions {list(raster.dims)}, which do not fit the points of {owner}, "
            f"of shape {tuple(axis.size for axis in axes)}. Give them the same dimensions, and "
            "at most one more for the layers."
        )
    dims, layers = paired
    is_grid = len(axes) > 1
    for place, (axis, dim) in enumerate(zip(axes, dims, strict=True)):
        if dim is None:
            dims[place] = f"axis {place} of {owner}"
            raster = raster.expand_dims({dims[place]: axis.size})
        # The rows of a table have too many kinds of label to compare those of different names.
        elif axis.coords is not None and dim in raster.indexes and (is_grid or dim == axis.name):
            raster = _sorted_along(raster, dim, axis, name, owner)
    raster = raster.transpose(*dims, *layers)
    if axes:
        _check_aux_coords(axes[0].aux_coords, _aux_coords(raster), name, owner)
    return raster


def _paired_dimensions(
    raster: Any, axes: list[Axis], labels: Sequence[Any]
) -> tuple[list[Hashable], list[Hashable]] | None:
    """Return each axis's dimension or None, and the dimension of the layers if any; or None if they
    do not fit. They are paired by name, by the direction that a name means, or by position."""
    dims = [axis.name if axis.name in raster.dims else None for axis in axes]
    layer = layer_dimension(raster, labels)
    layers = [] if layer is None or layer in dims else [layer]
    left = [dim for dim in raster.dims if dim not in dims + layers]
    for place, axis in enumerate(axes):
        alike = [dim for dim in left if direction(dim) and direction(dim) == direction(axis.name)]
        if dims[place] is None and len(alike) == 1 and len(axes) > 1:
            dims[place] = left.pop(left.index(alike[0]))
    undirected = [dim for dim in left if not direction(dim)]
    if not layers and len(left) > dims.count(None) >= 2 and len(undirected) == 1:
        layers = [left.pop(left.index(undirected[0]))]  # as in a GeoTIFF's (band, y, x)
    if len(left) >= dims.count(None):
        dims = [left.pop(0) if dim is None else dim for dim in dims]
    elif left and (layers or not any(dims)):  # too few to tell which axes they stand for
        return None
    return (dims, layers + left) if len(layers + left) <= 1 else None


def _sorted_along(raster: Any, dim: Hashable, axis: Axis, name: str, owner: str) -> Any:
    places = _indexer(raster.indexes[dim], axis)
    if places is None:
        raise ValueError(
            f"The coordinates of {name} along {dim!r} are {listing(raster.indexes[dim])}, but the "
            f"points of {owner} have {listing(axis.coords)}. Put both on one grid with .interp or "
            ".reindex, or pass .values to pair by position."
        )
    return raster.isel({dim: places})


def _indexer(index: Any, axis: Axis) -> np.ndarray | slice | None:
    """Return where each coordinate of the axis is in ``index``; None unless each is there once."""
    if index.equals(axis.coords):
        return slice(None)
    have, want = np.asarray(index), np.asarray(axis.coords)
    kinds = {have.dtype.kind, want.dtype.kind}
    if "f" not in kinds or not kinds <= set("iuf") or not len(have):
        places = index.get_indexer(axis.coords) if index.is_unique else np.array([-1])
        return places if (places >= 0).all() else None
    have, want = have.astype(float), want.astype(float)
    steps = np.diff(np.unique(have))
    tolerance = _SAME_CELL * steps.min() if len(steps) else _SAME_VALUE * abs(have[0])
    if axis.period:  # shift off the wrap-around, so that rounding cannot send a value across it
        have, want = ((each + 2 * tolerance) % axis.period for each in (have, want))
    # A coordinate that is NaN has no points, and any cell will do for it.
    if len(have) == len(want) and not (np.abs(have - want) > tolerance).any():
        return slice(None)
    order = np.argsort(have)
    places = order[np.searchsorted((have[order[1:]] + have[order[:-1]]) / 2, want)]
    is_absent = np.abs(have[places] - want) > tolerance
    return places if index.is_unique and not is_absent.any() else None


def _check_aux_coords(
    ours: dict[Hashable, np.ndarray], theirs: dict[Hashable, np.ndarray], name: str, owner: str
) -> None:
    for label in ours.keys() & theirs.keys():
        a, b = ours[label].squeeze(), theirs[label].squeeze()
        if a.shape != b.shape or not a.ndim:  # one value says nothing of an order
            continue
        are_numbers = a.dtype.kind == b.dtype.kind == "f"
        differ = np.abs(a - b) > _SAME_VALUE * np.abs(a) if are_numbers else (a != b) & (a == a)
        if differ.any():
            raise ValueError(
                f"{owner} and {name} differ in their coordinate {label!r}, which is no dimension. "
                "Put their cells in the same order, or pass .values to pair by position."
            )
