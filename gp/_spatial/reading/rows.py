"""Read points, and pair with them by one rule the arguments that have a value for each.

xarray's arrays are aligned with the points by their coordinates, and columns by their names. All
else is paired by position, and refused if its labels say otherwise.
"""

import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .column_kinds import is_from
from .geometries import is_geometry
from .rasters import Axis, aligned, axes_of, is_raster, layer_dimension
from .tables import Table, as_cells, broadcast, is_frame, series_name, split

Layers = list[tuple[Any, Any]]  # a label and the values, for each column


@dataclass(frozen=True)
class Rows:
    """The rows of a table or the cells of a grid, which the argument ``name`` defines.

    ``orders`` gains an entry for each argument with an index: a digest of its labels, and one of
    their order. A fit keeps them, to check the arguments of its methods.
    """

    name: str
    axes: list[Axis]
    orders: dict[str, list[int]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)


def read_points(
    values: Any, name: str, labels: Sequence[Any] = (), count: int | None = None
) -> tuple[Table, Rows]:
    """Read the argument that defines the rows. Its last axis runs over the columns, of which a fit
    may expect ``count``, with these ``labels``. With a ``count`` of 0 it has no such axis."""
    if (layers := _named_layers(values, name, labels)) is not None:
        rows = Rows(name, _axes_of_layers(values, layers, name))
        return _read_layers(layers, name, rows, _is_named(values)), rows
    if is_raster(values) and (layer := layer_dimension(values, labels)) is not None:
        values = values.transpose(..., layer)
    cells = as_cells(values, name)
    is_one_column = count == 0 or (is_geometry(cells) and cells.shape[1:] != (1,))
    table = _split(values, cells, name, count, is_one_column)
    axes = axes_of(values) if is_raster(values) else [Axis(size) for size in table.shape]
    rows = Rows(name, axes[: len(table.shape)])
    _check_order(values, name, rows)
    return table, rows


def read_per_row(
    values: Any, name: str, rows: Rows, labels: Sequence[Any] = (), *, scalar: bool = False
) -> Table:
    """Read an argument that has one value or several for each of the ``rows``, in their order.

    Columns that have all the expected ``labels`` are picked by them. If ``scalar``, a single value
    stands for all rows, as it always may in a dict of columns.
    """
    layers = _named_layers(values, name, labels) or _listed_layers(values, rows)
    if layers is not None:
        return _read_layers(layers, name, rows, _is_named(values)).in_order_of(labels)
    if is_raster(values) and values.ndim:
        values = aligned(values, name, rows.axes, rows.name, labels)
    cells = as_cells(values, name)
    if scalar and not cells.shape:
        cells = broadcast(cells, rows.shape)
    one_column = cells.shape == rows.shape and not is_frame(cells) and len(labels) <= 1
    is_one_point = rows.shape in ((), (1,))
    table = _split(values, cells, name, len(labels) if is_one_point else None, one_column)
    # A single point may come with or without an axis of rows.
    if table.shape != rows.shape and not (is_one_point and table.shape in ((), (1,))):
        raise ValueError(_mismatch(name, cells.shape, rows))
    _check_order(values, name, rows)
    return table.in_order_of(labels)


def read_labels(values: Any, name: str, rows: Rows, *, scalar: bool = False) -> list[Any]:
    columns = read_per_row(values, name, rows, scalar=scalar).columns
    if len(columns) != 1:
        raise ValueError(f"{name} has {len(columns)} columns. Pass one label for each row.")
    # Labels keep their type, since large whole numbers, like cell ids, do not fit in a float.
    return columns[0].tolist() if hasattr(columns[0], "tolist") else columns[0].to_list()


def _split(values: Any, cells: Any, name: str, count: int | None, one_column: bool) -> Table:
    """Split into columns. A 1-D array is one column, or one point if several are expected."""
    if len(cells.shape) == 1 and not one_column:
        is_row = is_from(cells, "pandas", "Series") and cells.index.inferred_type == "string"
        is_column = not is_raster(values) and not is_row and series_name(values) is not None
        one_column = (count or 1) == 1 or not cells.shape[0] or is_column
    if cells.shape[-1:] == (0,) and not one_column:
        raise ValueError(f"{name} has shape {cells.shape}, and so no columns. Pass at least one.")
    return split(values, cells, one_column or not cells.shape)


def _mismatch(name: str, shape: tuple[int, ...], rows: Rows) -> str:
    if len(rows.shape) == 1 and len(shape) in (1, 2):
        return (
            f"The lengths differ: {rows.name} has {rows.shape[0]}, {name} has {shape[0]} rows. "
            "Pass one row a site in each."
        )
    return (
        f"The lengths differ: {name} has shape {shape}, but the points of {rows.name} have shape "
        f"{rows.shape}. Pass that shape, with a further last axis for several columns."
    )


def _check_order(values: Any, name: str, rows: Rows) -> None:
    if len(rows.shape) != 1:
        return
    if is_raster(values):
        index = values.indexes.get(values.dims[0]) if values.ndim else None
    else:
        index = values.index if is_from(values, "pandas", "Series", "DataFrame") else None
    if index is None or len(index) != rows.shape[0]:
        return
    content, order = _digests(index)
    first = next((other for other, digests in rows.orders.items() if digests[0] == content), None)
    if first is None:
        rows.orders[name] = [content, order]
    elif rows.orders[first][1] != order:
        raise ValueError(
            f"The indexes of {first} and {name} hold the same labels in different orders. To pair "
            f"their rows by label, pass {name}.loc[{first}.index]; or by position, "
            f"{name}.set_axis({first}.index) or a plain array."
        )


def _digests(index: Any) -> tuple[int, int]:
    hash_each = sys.modules["pandas"].util.hash_pandas_object
    try:
        hashes = hash_each(index, index=False).to_numpy()
    except (TypeError, ValueError):  # labels of mixed kinds
        hashes = hash_each(index.map(repr), index=False).to_numpy()
    return int(hashes.sum()), zlib.crc32(hashes.tobytes())


def _is_named(values: Any) -> bool:
    return not isinstance(values, list | tuple)


def _named_layers(values: Any, name: str, labels: Sequence[Any]) -> Layers | None:
    """Return the columns of a container keyed by name (all, or those in ``labels``), or None."""
    if is_from(values, "xarray", "Dataset"):
        # Its coordinates can be columns too. A variable with no dimension is metadata, like a CRS.
        found = [key for key in values.variables if key in labels]
        keys = found or [key for key, layer in values.items() if layer.ndim]
    elif isinstance(values, Mapping):
        keys = list(values)
    elif is_from(values, "pyarrow", "Table", "RecordBatch"):
        keys = values.column_names
    elif is_from(values, "numpy", "ndarray") and values.dtype.names:
        keys = list(values.dtype.names)
    elif labels and not _is_named(values) and all(map(is_raster, values)):
        is_by_name = sorted(str(layer.name) for layer in values) == sorted(map(str, labels))
        return [(layer.name, layer) for layer in values] if is_by_name else None
    else:
        return None
    if not keys:
        raise ValueError(f"{name} has no columns. Pass at least one.")
    has_all = labels and set(labels) <= set(keys)
    return [(key, values[key]) for key in keys if key in labels or not has_all]


def _listed_layers(values: Any, rows: Rows) -> Layers | None:
    """Return a list's items as columns if each spans the points and cannot be a row, or None."""

    def lies_on_the_points(item: Any) -> bool:
        if is_raster(item) and any(axis.name in item.dims for axis in rows.axes):
            return True
        has_the_shape = sorted(getattr(item, "shape", ())) == sorted(rows.shape)
        return has_the_shape and len(values) != rows.shape[0]

    if _is_named(values) or not (values and rows.shape and all(map(lies_on_the_points, values))):
        return None
    names = [getattr(item, "name", None) for item in values]
    return [(names[k] if isinstance(names[k], str) else k, item) for k, item in enumerate(values)]


def _axes_of_layers(values: Any, layers: Layers, name: str) -> list[Axis]:
    """Return the axes that the layers span, in the order of the array with most dimensions."""
    rasters = [layer for _, layer in layers if is_raster(layer)]
    if not (spanned := {dim for raster in rasters for dim in raster.dims}):
        shape = max((as_cells(layer, name).shape for _, layer in layers), key=len)
        return [Axis(size) for size in shape]
    others = list(values.values()) if is_from(values, "xarray", "Dataset") else []
    axes: dict[Any, Axis] = {}
    for raster in sorted(rasters + others, key=lambda raster: -raster.ndim):
        axes |= {a.name: a for a in axes_of(raster) if a.name in spanned and a.name not in axes}
    return list(axes.values())


def _read_layers(layers: Layers, name: str, rows: Rows, named: bool) -> Table:
    columns = []
    for label, layer in layers:
        table = read_per_row(layer, f"{name}[{label!r}]", rows, scalar=True)
        if len(table.columns) != 1:
            raise ValueError(
                f"{name}[{label!r}] has {len(table.columns)} values for each point of "
                f"{rows.name}. Pass one."
            )
        columns += table.columns
    labels = [label for label, _ in layers]
    return Table(columns, labels, rows.shape, named and all(isinstance(k, str) for k in labels))
