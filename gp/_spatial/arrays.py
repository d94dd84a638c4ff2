"""Users' lists, arrays, frames and tensors as float64 NumPy copies."""

import collections
import itertools
from typing import Any

import numpy as np
import torch

from .._optimize.information import warn

# Messages name this many rows or columns.
_LISTED = 5


def listing(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def column_labels(values: Any, count: int) -> list[str]:
    return [repr(label) for label in getattr(values, "columns", range(count))]


def column_names(values: Any) -> list[str] | None:
    """The names of a data frame's columns, if it has any."""
    columns = list(getattr(values, "columns", []))
    return columns if columns and all(isinstance(name, str) for name in columns) else None


def series_name(values: Any) -> str | None:
    name = getattr(values, "name", None) if len(getattr(values, "shape", ())) == 1 else None
    return name if isinstance(name, str) and name else None


def _without_masks(values: Any) -> Any:
    """With None for every masked entry, however deep in lists. NumPy would drop those masks."""
    if np.ma.isMaskedArray(values):
        return values.tolist() if np.ma.is_masked(values) else values.data
    if isinstance(values, (list, tuple, collections.deque)):
        return [item if type(item) is float else _without_masks(item) for item in values]
    return values


def as_matrix(values: Any, name: str) -> np.ndarray:
    """A finite (rows, columns) copy. One dimension is a column."""
    matrix = with_gaps(values, name)
    refuse_cells(~np.isfinite(matrix), values, name, "NaN, inf or missing values")
    return matrix


def refuse_cells(
    bad: np.ndarray, values: Any, name: str, what: str, remedy: str = "Drop or fill those rows"
) -> None:
    if bad.any():
        labels = column_labels(values, bad.shape[1])
        columns = [labels[k] for k in np.flatnonzero(bad.any(0))]
        raise ValueError(
            f"{name} holds {what} in rows {listing(np.flatnonzero(bad.any(1)))} (counting from 0) "
            f"of columns {listing(columns)}. {remedy}."
        )


def with_gaps(values: Any, name: str) -> np.ndarray:
    """A (rows, columns) copy in which whatever is missing or masked is NaN."""
    values = _without_masks(values)
    if isinstance(values, torch.Tensor):
        tensor = values.detach().cpu()
        array = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    else:
        try:
            array = np.asarray(values)
        except ValueError:
            raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from None
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] == 0):
        raise ValueError(f"{name} has shape {array.shape}. Pass (n,) or (n, columns).")
    array = array[:, None] if array.ndim == 1 else array
    labels = column_labels(values, array.shape[1])
    if array.dtype.kind not in "biuf":
        array = _from_objects(
            np.asarray(values, dtype=object).reshape(array.shape), array, name, labels
        )
    return np.array(array, dtype=np.float64, order="C")


def _from_objects(cells: np.ndarray, array: np.ndarray, name: str, labels: list[str]) -> np.ndarray:
    def number(cell: Any) -> float:
        if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
            return np.nan
        if isinstance(cell, (str, bytes, complex)) or array.dtype.kind in "Mm":
            raise TypeError
        return float(cell)

    columns, foreign = [], []
    for label, column in zip(labels, cells.T, strict=True):
        try:
            columns.append([number(cell) for cell in column])
        except (TypeError, ValueError):
            foreign.append(label)
    if foreign:
        raise ValueError(
            f"{name} holds text, dates or other values that are not real numbers in columns "
            f"{listing(foreign)}. Drop them, or encode them as numbers."
        )
    return np.array(columns).T


def check_lengths(**arrays: np.ndarray) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"The lengths differ: {lengths} rows. Pass one row a site in each.")


def warn_of_other_orders(**tables: Any) -> None:
    """Rows are paired by position, which is rarely meant if their labels say otherwise."""
    indexes = {
        name: t.index for name, t in tables.items() if hasattr(getattr(t, "index", 0), "equals")
    }
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if not index.equals(other) and collections.Counter(index) == collections.Counter(other):
            warn(
                f"The indexes of {name} and {other_name} hold the same labels in different orders, "
                f"and their rows are paired by position. To pair them by label, pass "
                f"{other_name}.loc[{name}.index]."
            )
            return
