"""Arguments that have a number for each response: noise, trials, offset and censored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arguments import is_flag
from .column_kinds import read_column
from .messages import refuse_cells
from .rows import Rows, read_per_row
from .tables import with_gaps

# For each argument: which values it can have, what the others are, and the remedy.
_RULES: dict[str, tuple[Any, str, str]] = {
    "noise": (
        lambda values: values >= 0,
        "negative or missing values",
        "Pass a variance, zero or positive, for every response",
    ),
    "trials": (
        lambda values: (values >= 0) & (values == np.round(values)),
        "negative, fractional or missing values",
        "Pass a whole number for every response",
    ),
    "offset": (np.isfinite, "missing values", "Pass a number for every response"),
    "threshold": (np.isfinite, "missing values", "Pass a number for every point"),
    "censored": (
        lambda values: np.isin(values, (-1, 0, 1)),
        "missing values, or others than -1, 0 and 1,",
        "Pass -1 or True where the value is below y, 1 where it is above, and otherwise 0",
    ),
}


def read_per_response(
    values: Any, name: str, rows: Rows, labels: Sequence[Any], observed: np.ndarray | None = None
) -> np.ndarray:
    """With one column, or one for each of the ``labels``. Only the ``observed`` responses need a
    value; at new points, which have none, NaN marks a gap."""
    if name == "noise" and is_flag(values):
        raise ValueError(f"noise is {values!r}. Pass known variances, or use nugget={values!r}.")
    given = read_per_row(values, name, rows, labels, scalar=True)
    table = with_gaps(given, name)
    if table.shape[1] not in (1, len(labels)):
        if observed is None:
            raise ValueError(f"{name} has {table.shape[1]} values for each point. Pass one.")
        raise ValueError(
            f"{name} has shape {table.shape}, but y has {observed.shape}. Pass a value for each "
            "row, or one for each response."
        )
    if name == "censored":
        table *= [
            -1 if read_column(c).without_categories().kind == "boolean" else 1
            for c in given.columns
        ]
    if observed is None:
        needed = ~np.isnan(table)
    else:
        needed = observed if table.shape == observed.shape else observed.any(1, keepdims=True)
    # An effort of 0 has the offset -inf, and is harmless where nothing was counted.
    refuse_cells(np.isinf(table) & (needed | (name == "noise")), given.labels, name, "inf")
    is_valid, what, remedy = _RULES[name]
    refuse_cells(needed & ~is_valid(table), given.labels, name, what, remedy)
    return np.where(np.isinf(table), np.nan, table)
