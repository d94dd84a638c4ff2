"""The error that names the rows and columns of invalid cells."""

from typing import Any

import numpy as np

from ..._listing import listing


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
