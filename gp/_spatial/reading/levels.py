"""Find the levels of a text or categorical covariate, and refuse columns that only seem so."""

import numbers
import re
from typing import Any

import numpy as np

from ..._listing import listing
from .column_kinds import Column, as_text

Level = str | int | float | bool

# Up to this many levels can be read in a summary, so a mistake among them does not go unseen.
_FEW = 10
# With more levels than this share of the rows, some fit a row exactly and say nothing of the field.
_IDENTIFIER_SHARE = 0.5

# A number may have either decimal mark, thousands marks, an exponent, a currency or a limit (<).
_NUMBER = re.compile(r"[<>~$€£]?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?")
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{4})([T ].*)?")
_WHOLE, _SHORT_CODE = re.compile(r"\d+"), re.compile(r"\d{1,3}")
_MISSING = re.compile(r"n[./]?[ad]\.?|#n/a|nan|null|none|missing|[-?.]*", re.IGNORECASE)


def as_level(value: Any) -> Level:
    """Convert a level to a type that JSON keeps, and that is the same from every library."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else as_text(value)


def levels_in(column: Column, used: np.ndarray, where: str) -> list[Level]:
    """Return the levels that occur in the ``used`` rows, in the column's order of levels."""
    places, counts = np.unique(column.values[used & ~np.isnan(column.values)], return_counts=True)
    levels = [as_level(column.levels[int(place)]) for place in places]
    if all(isinstance(level, str) for level in levels):
        words = [str(level).strip() for level in levels]
        _refuse_unparsed(words, counts, column.kind == "category", where)
    if len(levels) > max(_FEW, _IDENTIFIER_SHARE * counts.sum()):
        raise ValueError(
            f"{where} has {len(levels):,} levels in {counts.sum():,} rows, so it looks like an "
            "identifier. Drop it, merge its levels, or convert it to numbers."
        )
    return levels


def _refuse_unparsed(words: list[str], counts: np.ndarray, declared: bool, where: str) -> None:
    """Refuse numbers and dates that a file reader left as text. A ``declared`` categorical is
    accepted, unless it has many numeric levels that are not even whole numbers."""

    def prevailing(pattern: re.Pattern[str]) -> list[str]:
        """Return the words that match, if they fill most rows or are most of the words, or []."""
        matches = np.array([bool(pattern.fullmatch(word)) for word in words], dtype=bool)
        others = ~matches & np.array([not _MISSING.fullmatch(word) for word in words], dtype=bool)
        prevails = counts[matches].sum() > counts[others].sum() or matches.sum() > others.sum()
        return [words[k] for k in np.flatnonzero(matches)] if prevails else []

    if not declared and (dates := prevailing(_DATE)):
        raise ValueError(
            f"{where} holds dates read as text, such as {dates[0]!r}. Convert them to dates, or to "
            "a categorical if they are levels."
        )
    if not (found := prevailing(_NUMBER)):
        return
    if declared:
        are_codes = len(found) <= _FEW or all(map(_WHOLE.fullmatch, found))
    else:
        are_short = len(found) <= _FEW and all(map(_SHORT_CODE.fullmatch, found))
        are_codes = are_short and not any(map(_MISSING.fullmatch, words))
    if not are_codes:
        others = [repr(word) for word in words if not _NUMBER.fullmatch(word)]
        beside = f", beside {listing(others)}" if others else ""
        raise ValueError(
            f"{where} holds numbers read as text, such as {found[0]!r}{beside}. Convert them to "
            "numbers, minding the decimal mark and the marks for missing values; or, if they are "
            "codes and not identifiers, to a categorical of whole numbers or of words."
        )
