"""Read the arguments that have a number for each response: noise, trials, offset and censored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arguments import is_flag
from .bad_cells import refuse_cells
from .codings import nearest_whole, with_true_as_below
from .column_kinds import read_column
from .rows import Rows, read_per_row
from .tables import Table, with_gaps

# Each argument has a test of its values, and an error's words for the bad ones and their remedy.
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
    "weights": (np.isfinite, "missing values", "Pass a number for every point"),
    "censored": (
        lambda values: np.isin(values, (-1, 0, 1)),
        "missing values, or others than -1, 0 and 1,",
        "Pass -1 or True where the value is below y, 1 where it is above, and otherwise 0",
    ),
}


def read_per_response(
    values: Any, name: str, rows: Rows, labels: Sequence[Any], y: np.ndarray, are_counts: bool
) -> np.ndarray:
    """Read a fit's argument as one column, or one for each of y's ``labels``. Only observed
    responses need a value. A count of 0 may have the offset -inf (no effort), which becomes NaN."""
    observed = ~np.isnan(y)
    values = with_true_as_below(values) if name == "censored" else values
    if name == "noise" and is_flag(values):
        raise ValueError(f"noise is {values!r}. Pass known variances, or use nugget={values!r}.")
    given = read_per_row(values, name, rows, labels, scalar=True)
    table = _numbers(given, name)
    if table.shape[1] not in (1, len(labels)):
        raise ValueError(
            f"{name} has shape {table.shape}, but y has {observed.shape}. Pass a value for each "
            "row, or one for each response."
        )
    if name == "censored":
        kinds = (read_column(column).without_categories().kind for column in given.columns)
        table *= [-1 if kind == "boolean" else 1 for kind in kinds]
        _check_limits(table, observed, list(labels))
    if name == "offset" and are_counts:
        no_effort = table == -np.inf
        what = "counts with an offset of -inf"
        remedy = "Correct the effort, or mark the count as missing"
        refuse_cells(no_effort & (y > 0), list(labels), "y", what, remedy)
        observed = observed & ~no_effort
    needed = observed if table.shape == observed.shape else observed.any(1, keepdims=True)
    if name == "noise":  # an infinite variance is refused even beside a missing response
        needed = needed | np.isinf(table)
    _check(table, given.labels, name, needed)
    return np.where(np.isinf(table), np.nan, table)


def read_at_points(values: Any, name: str, rows: Rows, labels: Sequence[Any]) -> np.ndarray:
    """Read an argument at new points as one column, or one for each label. NaN marks a gap."""
    is_list = isinstance(values, list | tuple | np.ndarray)
    if is_list and len(labels) > 1 and np.shape(values) == (len(labels),) != rows.shape:
        values = np.broadcast_to(values, (*rows.shape, len(labels)))
    given = read_per_row(values, name, rows, labels if rows.shape == () else (), scalar=True)
    if len(labels) > 1 and given.has_names and not set(map(str, labels)) <= set(given.labels):
        raise ValueError(f"{name} has the columns {given.labels}. Pass one for each of {labels}.")
    given = given.in_order_of(labels)
    if len(given.columns) not in (1, len(labels)):
        choices = "one" if len(labels) == 1 else f"one, or {len(labels)}"
        raise ValueError(f"{name} has {len(given.columns)} values for each point. Pass {choices}.")
    table = _numbers(given, name)
    _check(table, given.labels, name, ~np.isnan(table))
    return table


def _numbers(given: Table, name: str) -> np.ndarray:
    table = with_gaps(given, name)
    return nearest_whole(table) if name == "trials" else table


def _check_limits(flags: np.ndarray, observed: np.ndarray, labels: list[Any]) -> None:
    """Refuse a censoring flag with no limit in y. A row's flag needs one in some replicate."""
    has_limit = observed if flags.shape == observed.shape else observed.any(1, keepdims=True)
    remedy = "Put each detection limit in y, or clear the flag of a value that is missing"
    what = "no limit beside a censored flag"
    refuse_cells((np.abs(flags) == 1) & ~has_limit, labels, "y", what, remedy)


def _check(table: np.ndarray, labels: list[Any], name: str, needed: np.ndarray) -> None:
    refuse_cells(needed & np.isinf(table), labels, name, "inf")
    is_valid, what, remedy = _RULES[name]
    refuse_cells(needed & ~is_valid(table), labels, name, what, remedy)
