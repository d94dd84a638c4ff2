"""Tables of plain numbers as float64 NumPy copies, and the checks that all input shares."""

from typing import Any

import numpy as np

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
