"""The parameters that a family declares, such as a dispersion or a Box-Cox power."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._arguments import as_number, as_positive
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..families import family_of
from ..families.family import Family, Responses
from ..options import Options
from .parameter import Entry, Parameter, ProfilePath, ran_to_a_bound
from .term import Term

if TYPE_CHECKING:
    from ..problem import Problem


class DeclaredParameter(Parameter):
    """One of ``family.parameters``, by its ``number``. The state holds its coordinate."""

    needs_a_field = False

    def __init__(self, data: Data, options: Options, number: int) -> None:
        super().__init__(data, options)
        self.number, self.declared = number, family_of(options).parameters[number]
        self.name = self.declared.name

    def adapt(self, family: Family, by_variable: list[Responses]) -> float:
        """Choose bounds and a start that suit all variables, and return the start."""
        held = {k: v for k, v in self.options.fixed.items() if k in vars(family)}
        each = [
            replace(family, **held).adapted(self.declared, responses) for responses in by_variable
        ]
        bounds = max(one.bounds[0] for one in each), min(one.bounds[1] for one in each)
        start = float(np.clip(np.mean([one.start for one in each]), *bounds))
        if self.name in self.options.fixed:
            start = self.declared.coordinate(self.options.fixed[self.name])
        self.declared = self.declared._replace(start=start, bounds=bounds)
        return start

    def places(self, layout: Parameters) -> Any:
        return layout.family[self.number]

    def checked(self, value: Any, called: str) -> float:
        number = (as_positive if self.declared.is_logarithm else as_number)(value, called)
        low, high = map(self.declared.value, self.declared.limits)
        if not low < number < high:
            raise ValueError(f"{called} is {number}. Pass a number between {low:g} and {high:g}.")
        return number

    def to_state(self, problem: Problem, entry: Entry, value: float, units: np.ndarray) -> float:
        return self.declared.coordinate(value)

    def report(
        self, problem: Problem, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        if self.declared.is_logarithm:
            at = self.places(problem.layout)
            values[at] = jacobian[at, at] = math.exp(values[at])

    def bounds(self, problem: Problem) -> tuple[float, float]:
        return self.declared.bounds

    def bound_message(self, problem: Problem, state: Parameters, entry: Entry) -> str:
        is_low = state.family[self.number] < np.mean(self.declared.bounds)
        message = self.declared.lower_bound_message if is_low else None
        return message or ran_to_a_bound(entry)

    def profile_path(
        self, problem: Problem, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        limit = abs(self.declared.bounds[side > 0] - self.declared.coordinate(estimate))
        if self.declared.is_logarithm:
            return ProfilePath.logarithmic(estimate, side, limit)
        return ProfilePath.linear(estimate, side, limit, self.declared.limits[side > 0])


class FamilyTerm(Term):
    def __init__(self, data: Data, options: Options) -> None:
        count = len(family_of(options).parameters)
        self.declared = [DeclaredParameter(data, options, number) for number in range(count)]
        self.parameters = list(self.declared)

    def blank(self, problem: Problem) -> dict[str, Any]:
        return {"family": np.array([each.declared.start for each in self.declared])}

    def starts(
        self, problem: Problem, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        coordinates = start.family.copy()
        init = {**problem.family.starting_values(problem.responses), **init}
        for each in self.declared:
            if each.name in init and not problem.holds(each.name):
                value = each.checked(init[each.name], f"init[{each.name!r}]")
                coordinate = each.declared.coordinate(value)
                coordinates[each.number] = np.clip(coordinate, *each.declared.bounds)
        return [replace(start, family=coordinates)]
