"""Read ``groups``: the levels that rows share, and the values that random slopes multiply.

Encoded, each grouping has a column of levels and one of loadings, as the engine's
``covariances.effects`` describes. A slope's loadings are its values over their root mean square.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._listing import listing
from ..._warnings import warn
from .bad_cells import refuse_cells
from .column_kinds import Column, in_words, is_missing, read_column
from .days import TIME_KINDS
from .levels import Level, as_level
from .rows import Rows, read_per_row
from .tables import are_indices, with_gaps

# From here on, float64 cannot tell whole numbers apart, and cell ids can be larger.
_EXACT_UP_TO = 2**53
_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class Grouping:
    """One column of ``groups``. ``label`` is its name, or else its index. A slope has the ``scale``
    of its values, and the number of any encoded ``covariate`` that has the same values."""

    label: str | int
    levels: list[Level]
    scale: float | None = None
    covariate: int | None = None

    @property
    def title(self) -> str:
        name = self.label if isinstance(self.label, str) else f"column {self.label} of groups"
        return f"{'intercepts' if self.scale is None else 'slopes'} for {name}"

    def after_new_covariate(self, place: int) -> "Grouping":
        is_moved = self.covariate is not None and self.covariate >= place
        return replace(self, covariate=(self.covariate or 0) + 1) if is_moved else self


def read_groups(
    groups: Any, rows: Rows, used: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, list[Grouping]]:
    """Read a fit's argument, in which only the ``used`` rows need values."""
    groupings, codes, loadings = list[Grouping](), [], []
    for label, (given, slope) in _entries(groups, rows, []).items():
        column = _labels(given, label)
        missing = (np.isnan(column.values) & used)[:, None]
        refuse_cells(missing, [label], "groups", "missing labels", "Give each response a level")
        places = np.unique(column.values[used]).astype(int)
        levels = list(dict.fromkeys(column.levels[place] for place in places))
        values, scale, covariate = np.ones(len(used)), None, None
        if slope is not None:
            values = _slope_values(slope, label, rows)
            refuse_cells((np.isnan(values) & used)[:, None], [label], "groups", "missing values")
            if not (scale := float(np.hypot.reduce(values[used]) / np.sqrt(used.sum()))):
                raise ValueError(f"The values of the slope groups[{label!r}] are all 0. Drop it.")
            matches = np.flatnonzero((covariates[used] == values[used, None]).all(0))
            values, covariate = values / scale, int(matches[0]) if len(matches) else None
        groupings.append(Grouping(label, levels, scale, covariate))
        codes.append(_numbered(column, groupings, len(groupings) - 1))
        loadings.append(values)
    return np.column_stack([*codes, *loadings]), groupings


def read_new_groups(
    groups: Any, rows: Rows, groupings: list[Grouping], covariates: np.ndarray
) -> np.ndarray:
    """Read the argument at new points. A point that has no label is a new level of its own, and a
    slope that has no values takes those of its covariate."""
    labels = [grouping.label for grouping in groupings]
    entries = {} if groups is None else _matched(_entries(groups, rows, labels), labels, groups)
    codes, loadings, count = [], [], len(covariates)
    for g, grouping in enumerate(groupings):
        given, slope = entries.get(grouping.label, (np.full(count, np.nan), None))
        column = _labels(given, grouping.label)
        _check_labels(column, grouping)
        codes.append(_numbered(column, groupings, g))
        loadings.append(_new_loadings(grouping, slope, rows, covariates))
    return np.column_stack([*codes, *loadings])


def without_labels(groupings: list[Grouping], count: int) -> np.ndarray:
    """Encode so many points that each have new levels, and slopes of a typical size."""
    codes = sum(len(each.levels) for each in groupings) + np.arange(count)
    return np.column_stack([codes, np.ones(count)]).repeat(len(groupings), axis=1)


def _entries(groups: Any, rows: Rows, expected: list[Any]) -> dict[Any, tuple[Any, Any]]:
    """Return each grouping's column of labels, and any values of its slope as they were given."""
    if isinstance(groups, tuple) and len(groups) == 2 and np.ndim(groups[1]):
        raise ValueError(
            "groups is a pair, which could be a slope or two columns. Pass a dict, such as "
            "{'year': (labels, values)} for a slope."
        )
    if not isinstance(groups, Mapping):
        table = read_per_row(groups, "groups", rows, expected, scalar=bool(expected))
        pairs = list(zip(table.labels, table.columns, strict=True))
        pairs = [(_as_label(label), (column, None)) for label, column in pairs]
    else:
        pairs = [(_as_label(label), _entry(given, label, rows)) for label, given in groups.items()]
    if not 0 < len(dict(pairs)) == len(pairs):
        labels = [label for label, _ in pairs]
        raise ValueError(f"groups has the columns {labels}. Pass some, each with its own name.")
    return dict(pairs)


def _as_label(label: Any) -> str | int:
    return label if isinstance(label, str | int) else str(label)


def _entry(given: Any, label: Any, rows: Rows) -> tuple[Any, Any]:
    is_pair = isinstance(given, tuple) and len(given) == 2
    labels, slope = given if is_pair else (given, None)
    if is_pair and slope is None:
        raise ValueError(f"The slope groups[{label!r}] has no values. Pass (labels, values).")
    columns = read_per_row(labels, f"groups[{label!r}]", rows, scalar=True).columns
    if len(columns) != 1:
        raise ValueError(
            f"groups[{label!r}] has {len(columns)} columns. Pass a label for each row, or for a "
            "slope the tuple (labels, values)."
        )
    return columns[0], slope


def _matched(entries: dict[Any, Any], labels: list[Any], groups: Any) -> dict[Any, Any]:
    """Key the new columns as the fit's. A table may have other columns too, and a dict may not."""
    is_dict, known = isinstance(groups, Mapping), [label for label in entries if label in labels]
    if not is_dict and (are_indices(list(entries)) or are_indices(labels)):
        if len(entries) == len(labels):
            return dict(zip(labels, entries.values(), strict=True))
    elif len(known) == len(entries) or (known and not is_dict):
        return entries
    raise ValueError(
        f"groups has the columns {listing(map(repr, entries))}, but the fit has "
        f"{listing(map(repr, labels))}. Pass those, or a dict of some of them."
    )


def _labels(given: Any, label: Any) -> Column:
    """Read a column as categories, whose levels are of the types that a fit saves."""
    column = read_column(given)
    if column.kind in ("text", "category") and not any(map(_is_time, column.levels[:1])):
        return Column("category", column.values, [as_level(level) for level in column.levels])
    column = column.without_categories()
    if column.kind not in ("number", "boolean", *TIME_KINDS):
        raise ValueError(
            f"groups holds {in_words(column.kind)} in column {label!r}. Pass words, numbers or "
            "dates as labels."
        )
    cells: Any = column.values[seen := ~np.isnan(column.values)]
    if column.kind == "number" and np.abs(cells).max(initial=0) >= _EXACT_UP_TO:
        exact = given.tolist() if hasattr(given, "tolist") else given.to_list()
        cells = np.array([cell for cell in exact if not is_missing(cell)], dtype=object)
    distinct, places = np.unique(cells, return_inverse=True)
    codes = np.full(len(seen), np.nan)
    codes[seen] = places
    return Column("category", codes, [_as_level(cell, column.kind) for cell in distinct.tolist()])


def _is_time(level: Any) -> bool:
    return read_column(np.array([level], dtype=object)).kind in TIME_KINDS


def _as_level(number: float, kind: str) -> Level:
    if kind in ("date", "zoned date"):
        instant = np.datetime64(round(number * _MICROSECONDS_A_DAY), "us")
        return str(np.datetime_as_string(instant, "auto"))
    return bool(number) if kind == "boolean" else int(number) if number % 1 == 0 else number


def _check_labels(column: Column, grouping: Grouping) -> None:
    """Refuse 2001 for "2001", and warn of other spellings: both would pass for new levels."""
    ours, theirs = ({isinstance(each, str) for each in c.levels} for c in (grouping, column))
    if not column.is_blank and ours.isdisjoint(theirs):
        raise ValueError(
            f"groups has labels such as {column.levels[0]!r} in column {grouping.label!r}, but the "
            f"fit's are such as {grouping.levels[0]!r}. Convert them."
        )
    given = [column.levels[int(k)] for k in np.unique(column.values[~np.isnan(column.values)])]
    if given and set(given).isdisjoint(grouping.levels):
        warn(
            f"No label in column {grouping.label!r} of groups is a level of the fit, so all count "
            f"as new: it has {listing(map(repr, given))}, and the fit "
            f"{listing(map(repr, grouping.levels))}. Check their spelling."
        )


def _numbered(column: Column, groupings: list[Grouping], g: int) -> np.ndarray:
    """Number the labels of grouping g. New levels follow all the fit's, and then come the rows
    that have no label."""
    sizes = [len(each.levels) for each in groupings]
    known = {level: sum(sizes[:g]) + place for place, level in enumerate(groupings[g].levels)}
    codes = column.look_up([known.get(v, sum(sizes) + k) for k, v in enumerate(column.levels)])
    return np.where(np.isnan(codes), sum(sizes) + len(column.levels) + np.arange(len(codes)), codes)


def _slope_values(slope: Any, label: Any, rows: Rows) -> np.ndarray:
    name = f"The values of groups[{label!r}]"
    values = with_gaps(read_per_row(slope, f"groups[{label!r}][1]", rows, scalar=True), name)
    if values.shape[1] != 1:
        raise ValueError(f"{name} have {values.shape[1]} columns. Pass an entry for each slope.")
    refuse_cells(np.isinf(values), [label], "groups", "inf")
    return values[:, 0]


def _new_loadings(grouping: Grouping, slope: Any, rows: Rows, covariates: np.ndarray) -> np.ndarray:
    label = grouping.label
    if grouping.scale is None:
        if slope is not None:
            raise ValueError(f"groups[{label!r}] was fitted as intercepts. Pass its labels alone.")
        return np.ones(len(covariates))
    if slope is not None:
        return _slope_values(slope, label, rows) / grouping.scale
    if grouping.covariate is None:
        raise ValueError(
            f"groups[{label!r}] is a slope, which needs its values at the new points. Pass "
            f"groups={{{label!r}: (labels, values)}}, where labels may be None."
        )
    return covariates[:, grouping.covariate] / grouping.scale
