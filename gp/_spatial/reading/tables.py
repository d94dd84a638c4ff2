"""Split users' lists, arrays, frames and tensors into columns, or copy them as float64."""

import collections
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .bad_cells import refuse_cells
from .column_kinds import Column, from_arrow_dictionary, in_words, is_from, read_column


@dataclass(frozen=True)
class Table:
    """An argument split into ``columns``, still in the user's types, for ``read_column``. Each
    label is a name or an index. The rows are those of a flattened array of shape ``shape``.
    ``has_names`` says that the labels are a data frame's names, by which columns can be matched."""

    columns: list[Any]
    labels: list[Any]
    shape: tuple[int, ...]
    has_names: bool = False

    @property
    def names(self) -> list[str] | None:
        return self.labels if self.has_names else None

    def take(self, places: list[int]) -> "Table":
        columns, labels = [self.columns[k] for k in places], [self.labels[k] for k in places]
        return replace(self, columns=columns, labels=labels)

    def in_order_of(self, labels: Sequence[Any]) -> "Table":
        """Return the columns with these labels if all are here, and otherwise the whole table."""
        # A saved fit holds labels such as dates as text.
        ours, theirs = [str(k) for k in self.labels], [str(k) for k in labels]
        if are_indices(self.labels) or are_indices(labels) or ours == theirs:
            return self
        if not set(theirs) <= set(ours):
            return self
        return self.take([k for label in theirs for k, own in enumerate(ours) if own == label])


def are_indices(labels: Sequence[Any]) -> bool:
    """Return whether the labels are 0, 1, 2 and so on, which unlabelled columns get."""
    return list(labels) == list(range(len(labels)))


def series_name(values: Any) -> str | None:
    name = getattr(values, "name", None) if len(getattr(values, "shape", ())) == 1 else None
    return name if isinstance(name, str) and name else None


def as_matrix(values: Any, name: str) -> np.ndarray:
    """Return a finite (rows, columns) copy. A one-dimensional array is a column."""
    cells = as_cells(values, name)
    if len(cells.shape) not in (1, 2) or cells.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {cells.shape}. Pass (n,) or (n, columns).")
    table = split(values, cells, one_column=len(cells.shape) == 1)
    matrix = with_gaps(table, name)
    refuse_cells(~np.isfinite(matrix), table.labels, name, "NaN, inf or missing values")
    return matrix


def with_gaps(table: Table, name: str) -> np.ndarray:
    """Return a (rows, columns) copy in which whatever is missing or masked is NaN."""
    columns = [read_column(column).without_categories() for column in table.columns]
    for label, column in zip(table.labels, columns, strict=True):
        if column.kind not in ("number", "boolean") and not column.is_blank:
            raise ValueError(
                f"{name} holds {in_words(column.kind)} in column {label!r}, and those are not real "
                "numbers. Drop the column, or encode it as numbers."
            )
    return np.column_stack([column.values for column in columns])


def is_frame(cells: Any) -> bool:
    return not isinstance(cells, np.ndarray) and len(cells.shape) == 2


def as_cells(values: Any, name: str) -> Any:
    """Return a NumPy array, except where that would lose the columns' types: a frame or Series of
    pandas or polars is kept, and Arrow's categories become a ``Column``."""
    if is_from(values, "xarray", "DataArray") and not isinstance(values.dtype, np.dtype):
        values = values.data if values.ndim == 1 else values  # pandas' array, such as categories
    if is_from(values, "pyarrow", "Array", "ChunkedArray"):
        if is_from(values.type, "pyarrow", "DictionaryType"):
            return from_arrow_dictionary(values)
        # NumPy would drop a time zone, and round large whole numbers beside a null.
        if values.null_count or getattr(values.type, "tz", None):
            values = values.to_pylist()
    if is_from(values, "shapely", "MultiPoint"):
        values = list(values.geoms)
    if is_from(values, "pandas", "DataFrame", "Series") or is_from(values, "polars", "DataFrame"):
        return values
    if is_from(values, "polars", "Series") and not values.dtype.is_nested():
        return values
    is_extension = is_from(values, "pandas.api.extensions", "ExtensionArray")
    if is_extension or is_from(values, "pandas", "Index"):
        return sys.modules["pandas"].Series(values)
    if isinstance(values, torch.Tensor):
        tensor = values.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    if np.ma.isMaskedArray(values):
        return np.ma.masked_array(np.asarray(values.data), np.ma.getmaskarray(values))
    is_list = isinstance(values, list | tuple | collections.deque)
    values = _as_lists(values) if is_list else values
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from None
    # NumPy turns the numbers in a mixed list into text or durations.
    return np.asarray(values, dtype=object) if is_list and array.dtype.kind not in "biuf" else array


def _as_lists(values: Any) -> Any:
    """Convert to lists the nested arrays from which NumPy would drop a mask or a unit of time."""
    if values is np.ma.masked:
        return None
    if isinstance(values, np.ndarray) and (np.ma.is_masked(values) or values.dtype.kind in "Mm"):
        values = list(values) if values.ndim else _as_lists(values[()])
    if isinstance(values, list | tuple | collections.deque):
        return [item if type(item) is float else _as_lists(item) for item in values]
    return values


def broadcast(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast like ``np.broadcast_to``, but keep a mask, which that would drop."""
    places = np.arange(cells.size).reshape(cells.shape)
    return cells.reshape(-1)[np.broadcast_to(places, shape).ravel()].reshape(shape)


def split(values: Any, cells: Any, one_column: bool) -> Table:
    """Split ``cells``, which is ``as_cells(values)``, into columns along its last axis, or take all
    of it as ``one_column``."""
    if one_column:
        column = cells.reshape(-1) if isinstance(cells, np.ndarray) else cells
        return Table([column], [series_name(values) or 0], cells.shape)
    count = cells.shape[-1]
    if isinstance(cells, np.ndarray):
        columns = list(cells.reshape(-1, count).T)
    elif is_from(cells, "polars", "DataFrame"):
        columns = cells.get_columns()
    elif len(cells.shape) == 2:
        columns = [cells.iloc[:, k] for k in range(count)]
    else:  # a Series that is one row
        cells = cells.tolist() if isinstance(cells, Column) else cells
        columns = [np.array([cell], dtype=object) for cell in cells]
    if is_from(values, "xarray", "DataArray"):
        labels = list(values.indexes.get(values.dims[-1], range(count)))
        return Table(columns, labels, cells.shape[:-1])
    is_row = is_from(values, "pandas", "Series")
    labels = list(values.index if is_row else getattr(values, "columns", range(count)))
    has_names = all(isinstance(label, str) for label in labels)
    return Table(columns, labels, cells.shape[:-1], has_names)
