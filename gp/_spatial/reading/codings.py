"""Convert the usual ways of writing presences, whole numbers and flags to plain numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arguments import is_flag
from ..._listing import listing
from .column_kinds import Column, as_text, is_from, read_column
from .tables import Table

# A count that went through a proportion in float32 is within this share of a whole number.
_ROUNDING = 1e-6
_LARGEST_GAP = 1e-2  # the most that any count may be off
_CLASSES = {
    **dict.fromkeys(("yes", "y", "true", "t", "present", "presence", "positive", "1"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "absent", "absence", "negative", "0"), 0.0),
}


def nearest_whole(values: np.ndarray) -> np.ndarray:
    """Round the values that are whole but for rounding error, and keep the others as they are."""
    whole = np.round(values)
    with np.errstate(invalid="ignore"):  # inf is refused later
        gaps = np.abs(values - whole)
    is_near = gaps <= np.minimum(_ROUNDING * np.maximum(np.abs(whole), 1), _LARGEST_GAP)
    return np.where(is_near, whole + 0.0, values)  # adding 0.0 turns -0.0 into 0.0


def as_presences(table: Table) -> Table:
    """Return the table with words such as yes and no, and the classes 1 and -1, as 1 and 0."""
    columns = [read_column(column).without_categories() for column in table.columns]
    for k, (column, label) in enumerate(zip(columns, table.labels, strict=True)):
        if column.kind != "text":
            continue
        words = [as_text(level).strip().lower() for level in column.levels]
        if unknown := [repr(word) for word in words if word not in _CLASSES]:
            raise ValueError(
                f"y holds the classes {listing(unknown)} in column {label!r}. Code the two classes "
                "as 0 and 1, as True and False, or as yes and no."
            )
        columns[k] = Column("number", column.look_up([_CLASSES[word] for word in words]))
    values = np.concatenate([column.values for column in columns])
    if set(values[~np.isnan(values)]) == {-1, 1}:
        columns = [replace(column, values=np.maximum(column.values, 0)) for column in columns]
    return replace(table, columns=columns)


def with_true_as_below(flags: Any) -> Any:
    """Return censoring flags with -1 for each True among numbers, where it would be read as 1."""
    if is_flag(flags):
        return -int(flags)
    if isinstance(flags, list | tuple):
        return [with_true_as_below(flag) for flag in flags]
    if isinstance(flags, Mapping):
        return {name: with_true_as_below(column) for name, column in flags.items()}
    if is_from(flags, "pandas", "DataFrame"):
        return flags.apply(with_true_as_below)
    if getattr(flags, "dtype", None) is not np.dtype(object):
        return flags
    changed = flags.copy()
    changed[...] = np.frompyfunc(with_true_as_below, 1, 1)(np.asarray(flags))
    return changed
