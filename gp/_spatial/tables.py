"""Users' lists, arrays, frames and tensors, split into columns."""

import collections
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .columns import is_from


@dataclass(frozen=True)
class Table:
    """``columns`` are as the user gave them, for ``read_column``, and have a label each: a name, or
    their place. The rows are those of an array of shape ``shape``, flattened. ``framed`` says that
    the labels are a data frame's names, by which columns can be matched."""

    columns: list[Any]
    labels: list[Any]
    shape: tuple[int, ...]
    framed: bool = False

    @property
    def names(self) -> list[str] | None:
        return self.labels if self.framed else None

    def take(self, places: list[int]) -> "Table":
        columns, labels = [self.columns[k] for k in places], [self.labels[k] for k in places]
        return replace(self, columns=columns, labels=labels)


def series_name(values: Any) -> str | None:
    name = getattr(values, "name", None) if len(getattr(values, "shape", ())) == 1 else None
    return name if isinstance(name, str) and name else None


def read_table(values: Any, name: str) -> Table:
    """From (n, columns), or (n,) for one column."""
    cells = as_cells(values, name)
    if len(cells.shape) not in (1, 2) or cells.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {cells.shape}. Pass (n,) or (n, columns).")
    return split(values, cells, one_column=len(cells.shape) == 1)


def as_cells(values: Any, name: str) -> Any:
    """A frame or Series of pandas or polars, whose columns have types, or else a NumPy array."""
    if is_from(values, "pandas", "DataFrame", "Series") or is_from(values, "polars", "DataFrame"):
        return values
    if is_from(values, "polars", "Series") and not values.dtype.is_nested():
        return values
    if is_from(values, "pandas", "Index") or is_from(
        values, "pandas.api.extensions", "ExtensionArray"
    ):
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
    """Takes apart the arrays in a list from which NumPy would drop a mask or a unit of time."""
    if values is np.ma.masked:
        return None
    if isinstance(values, np.ndarray) and (np.ma.is_masked(values) or values.dtype.kind in "Mm"):
        values = list(values) if values.ndim else _as_lists(values[()])
    if isinstance(values, list | tuple | collections.deque):
        return [item if type(item) is float else _as_lists(item) for item in values]
    return values


def split(values: Any, cells: Any, one_column: bool) -> Table:
    """``cells`` is ``as_cells`` of ``values``. Its last axis runs over the columns, unless it is
    all ``one_column``."""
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
        columns = [np.array([cell], dtype=object) for cell in cells]
    is_row = is_from(values, "pandas", "Series")
    labels = list(values.index if is_row else getattr(values, "columns", range(count)))
    framed = all(isinstance(label, str) for label in labels)
    return Table(columns, labels, cells.shape[:-1], framed)
