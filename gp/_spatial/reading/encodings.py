"""How a user's column becomes float64 columns, alike for a fit and for its predictions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..._engine.solvers.memory import check_numbers
from ..._listing import listing
from .column_kinds import Column, in_words
from .days import TIME_KINDS
from .levels import Level, as_level, levels_in

_NUMBER_KINDS = ("number", "boolean", "planar", "chord")
# Dates must span this many of float64's steps, so that rounding cannot move the estimates.
_MIN_STEPS = 1e4
# Each level is a dense column of the design. With more, a fit would take hours.
_MOST_LEVELS = 5000
# A fit holds about so many copies of the design.
_DESIGN_COPIES = 4


@dataclass(frozen=True)
class Encoding:
    """How one column is encoded. ``label`` is its name, or else its index. ``kind`` is "number",
    "boolean", one of ``TIME_KINDS``, "levels", or for a coordinate of GeoPandas points "planar" or
    "chord". Each level gets an indicator column, except the first if it is the ``baseline``."""

    label: str | int
    kind: str = "number"
    levels: list[Level] = field(default_factory=list)
    baseline: bool = False

    def __post_init__(self) -> None:
        known = self.kind in (*_NUMBER_KINDS, *TIME_KINDS, "levels")
        if not known or len(set(self.levels)) != len(self.levels):
            raise ValueError(f"{self} is not a valid encoding.")

    @classmethod
    def choose(cls, column: Column, label: Any, used: np.ndarray, name: str) -> "Encoding":
        """Choose the encoding of a column of x or of the covariates, from its ``used`` rows."""
        label = label if isinstance(label, str | int) else str(label)
        where = f"Column {label!r} of {name}"
        if name == "covariates" and column.kind in ("text", "category"):
            levels = levels_in(column, used, where)
            _check_levels(len(levels), len(used), where)
            # A lone level is kept, to be refused by name if the mean has a constant too.
            return cls(label, "levels", levels, baseline=len(levels) > 1)
        if column.kind in TIME_KINDS:
            _check_resolution(column.values[used], where)
        elif column.kind not in _NUMBER_KINDS:
            raise ValueError(
                f"{name} holds {column.kind} in column {label!r}, and those are not real numbers, "
                "or dates of one kind. Convert the column, or drop it. Text that names a class "
                "can be a covariate, and points can be x as a GeoSeries."
            )
        return cls(label, column.kind)

    @property
    def in_days(self) -> bool:
        return self.kind in TIME_KINDS

    @property
    def is_a_factor(self) -> bool:
        return self.kind in ("levels", "boolean")

    @property
    def terms(self) -> list[str | int]:
        """A label for each encoded column."""
        if self.kind == "levels":
            return [f"{self.label} = {level}" for level in self.levels[int(self.baseline) :]]
        if self.kind == "boolean":
            return [f"{self.label} = True"]
        return [f"{self.label} (days)" if self.in_days else self.label]

    def encode(self, column: Column, used: np.ndarray, name: str) -> np.ndarray:
        """Return the column as (rows, terms), with NaN where a value is missing. An unknown level
        is an error in the ``used`` rows, and counts as missing in the others."""
        if column.is_blank:
            return np.full((len(column.values), len(self.terms)), np.nan)
        if self.kind == "levels" and column.kind in ("text", "category", *_NUMBER_KINDS):
            return self._indicators(column, used, name)
        column = column.without_categories()
        if column.kind != self.kind and not {column.kind, self.kind} <= set(_NUMBER_KINDS):
            fitted = in_words("number" if self.kind in _NUMBER_KINDS else self.kind)
            raise ValueError(
                f"{name} holds {in_words(column.kind)} in column {self.label!r}, but the fit was "
                f"made with {fitted}. Convert the column to {fitted}."
            )
        return column.values[:, None]

    def _indicators(self, column: Column, used: np.ndarray, name: str) -> np.ndarray:
        if column.kind in _NUMBER_KINDS:
            distinct, codes = np.unique(column.values, return_inverse=True)
            codes = np.where(np.isnan(column.values), np.nan, codes)
            column = Column("category", codes, distinct.tolist())
        fitted = {level: place for place, level in enumerate(self.levels)}
        places = column.look_up([fitted.get(as_level(level), np.nan) for level in column.levels])
        if (unseen := used & np.isnan(places) & ~np.isnan(column.values)).any():
            new = [as_level(column.levels[int(k)]) for k in np.unique(column.values[unseen])]
            raise ValueError(
                f"Column {self.label!r} of {name} has levels that the fit has not seen: "
                f"{listing(map(repr, new))}. Replace them by missing values, or by the fitted "
                f"levels {listing(map(repr, self.levels))}."
            )
        indicators = places[:, None] == np.arange(int(self.baseline), len(self.levels))
        return np.where(np.isnan(places)[:, None], np.nan, indicators)


def encode_all(
    encodings: list[Encoding], columns: list[Column], used: np.ndarray, name: str
) -> np.ndarray:
    pairs = zip(encodings, columns, strict=True)
    return np.hstack([encoding.encode(column, used, name) for encoding, column in pairs])


def _check_levels(levels: int, rows: int, where: str) -> None:
    remedy = "Merge its levels, or pass it as groups, which gives each level a random effect"
    if levels > _MOST_LEVELS:
        raise ValueError(
            f"{where} has {levels:,} levels, and the limit is {_MOST_LEVELS:,}. {remedy}."
        )
    task = f"{where}, with {levels:,} levels in {rows:,} rows,"
    check_numbers(_DESIGN_COPIES * rows * levels, torch.device("cpu"), task, remedy)


def _check_resolution(days: np.ndarray, where: str) -> None:
    days = days[~np.isnan(days)]
    if len(days) and 0 < np.ptp(days) < _MIN_STEPS * np.spacing(np.abs(days).max()):
        raise ValueError(
            f"{where} spans too short a time to be held as days since 1970. Subtract the first "
            "time, and pass the durations."
        )
