"""Lists of rows and columns in messages, and the error that names bad cells."""

from typing import Any

import numpy as np

# Messages name this many rows or columns.
_LISTED = 5


def listing(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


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
