"""Tables of plain numbers as float64 NumPy copies, and the checks that all input shares."""

import collections
import itertools
from typing import Any

import numpy as np

from .._optimize.information import warn
from .columns import in_words, read_column
from .tables import Table, read_table

# Messages name this many rows or columns.
_LISTED = 5


def listing(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def as_matrix(values: Any, name: str) -> np.ndarray:
    """A finite (rows, columns) copy. One dimension is a column."""
    table = read_table(values, name)
    matrix = with_gaps(table, name)
    refuse_cells(~np.isfinite(matrix), table.labels, name, "NaN, inf or missing values")
    return matrix


def refuse_cells(
    bad: np.ndarray,
    labels: list[Any],
    name: str,
    what: str,
    remedy: str = "Drop or fill those rows",
) -> None:
    if bad.any():
        columns = [repr(labels[k]) for k in np.flatnonzero(bad.any(0))]
        raise ValueError(
            f"{name} holds {what} in rows {listing(np.flatnonzero(bad.any(1)))} (counting from 0) "
            f"of columns {listing(columns)}. {remedy}."
        )


def with_gaps(table: Table, name: str) -> np.ndarray:
    """A (rows, columns) copy in which whatever is missing or masked is NaN."""
    columns = [read_column(column).without_categories() for column in table.columns]
    for label, column in zip(table.labels, columns, strict=True):
        if column.kind not in ("number", "boolean") and not column.is_blank:
            raise ValueError(
                f"{name} holds {in_words(column.kind)} in column {label!r}, and those are not real "
                "numbers. Drop the column, or encode it as numbers."
            )
    return np.column_stack([column.values for column in columns])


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
