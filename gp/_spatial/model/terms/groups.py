"""Random intercepts and slopes: an independent normal effect for each level of each grouping."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._arguments import as_positive
from ...._engine.covariances.groups import VARIANCES, GroupedSum
from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from .parameter import LOG_REACH, AxisLabels, Coordinate, Entry, Index, Parameter, ProfilePath
from .term import Term

if TYPE_CHECKING:
    from ..problem import Problem

# Together, the groupings start with this share of the field's variance.
_STARTING_SHARE = 0.3
# From an estimate of 0, a profile follows the logarithm of the value plus this share of y's spread.
_LEAST_SHIFT = 0.01


class GroupSigma(Parameter):
    """The standard deviation of each grouping's effects. The state holds their variance, for
    standardised responses and loadings."""

    name, coordinate, unit_degree = VARIANCES, Coordinate.VARIANCE, 1
    needs_a_field = False

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, options, (len(data.groupings),))
        self.scales = np.array([each.scale or 1.0 for each in data.groupings])

    def _scale(self, entry: Entry) -> float:
        return self.scales[self.indices[entry.name]]

    def checked(self, value: Any, called: str) -> float:
        return as_positive(value, called, zero=True)

    def axis_labels(self) -> AxisLabels:
        labels = [each.label for each in self.data.groupings]
        return [labels if all(isinstance(label, str) for label in labels) else None]

    def to_state(self, problem: Problem, entry: Entry, value: float, units: np.ndarray) -> float:
        return (value * self._scale(entry) / units[0]) ** 2

    def report(
        self, problem: Problem, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        units = problem.field_units[0] / self.scales
        for at, unit in zip(self.places(problem.layout), units, strict=True):
            root = math.sqrt(values[at])
            values[at], jacobian[at, at] = root * unit, unit / (2 * root) if root else 0

    def bound_message(self, problem: Problem, state: Parameters, entry: Entry) -> str | None:
        if state.vector()[entry.place]:
            return (
                f"{entry.name} ran to its bound, far above the field's sigma, which distorts the "
                "other estimates. Pass those labels as a categorical covariate instead."
            )
        return (
            f"The data do not need {self.note(self.indices[entry.name])}, so {entry.name} is on "
            "its bound, 0, and has no standard error. The others are those of the model without "
            "them."
        )

    def profile_path(
        self, problem: Problem, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        unit = problem.reported_units(state.family)[0] / self._scale(entry)
        shift = estimate or _LEAST_SHIFT * unit
        limit = LOG_REACH if side > 0 else math.log1p(estimate / shift)
        return ProfilePath.logarithmic(estimate, side, limit, shift)

    def column(self, index: Index) -> str:
        return str(self.data.groupings[index[0]].label)

    def note(self, index: Index) -> str:
        grouping = self.data.groupings[index[0]]
        return f"{len(grouping.levels):,} {grouping.title}"


class RandomEffects(Term):
    def __init__(self, data: Data, options: Options) -> None:
        self.sigma = GroupSigma(data, options)
        self.parameters = [self.sigma]

    @classmethod
    def applies(cls, options: Options) -> bool:
        return options.has_groups

    def blank(self, problem: Problem) -> dict[str, Any]:
        return {VARIANCES: np.zeros(self.sigma.shape)}

    def starts(
        self, problem: Problem, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        variances = np.full(self.sigma.shape, _STARTING_SHARE * start.variance.sum())
        variances /= len(variances)
        given = self.sigma.read(init.get(VARIANCES), f"init[{VARIANCES!r}]")
        for g, entry in enumerate(self.sigma.entries(problem.layout)):
            if entry.name in given:
                units = problem.reported_units(start.family)
                variances[g] = self.sigma.to_state(problem, entry, given[entry.name], units)
        return [replace(start, others=start.others | {VARIANCES: variances})]

    def extended(self, problem: Problem, covariance: MaternSum) -> MaternSum:
        return GroupedSum(**vars(covariance), kind=type(covariance), sizes=problem.data.group_sizes)


def check_groups(data: Data, options: Options) -> None:
    """Refuse groupings whose variance the data cannot give, unless it is held."""
    for grouping, name in zip(data.groupings, GroupSigma(data, options).indices, strict=True):
        if name in options.fixed:
            continue
        where = f"Column {grouping.label!r} of groups"
        if len(grouping.levels) == 1:
            raise ValueError(
                f"{where} has only one level, {grouping.levels[0]!r}, which cannot give a "
                "variance. Drop it."
            )
        is_noise = len(grouping.levels) == data.observed.any(1).sum() and grouping.scale is None
        if is_noise and not any(value == 0 for value in options.held("nugget")):
            raise ValueError(
                f"{where} has a level for each row, so its effects are the nugget. Drop it."
            )
