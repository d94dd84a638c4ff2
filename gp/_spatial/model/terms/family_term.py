"""The parameters that a family declares, such as a dispersion or a Box-Cox power."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...._arguments import as_number, as_positive
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..families import family_of
from ..options import Options
from ..standardised import Standardised
from .parameter import Entry, Parameter, ProfilePath, ran_to_a_bound
from .term import Term


class DeclaredParameter(Parameter):
    """One of ``family.parameters``, by its ``number``. The state holds its coordinate."""

    needs_a_field = False

    def __init__(self, data: Data, options: Options, number: int) -> None:
        super().__init__(data, options)
        self.number, self.declared = number, family_of(options).parameters[number]
        self.name = self.declared.name

    def places(self, layout: Parameters) -> Any:
        return layout.family[self.number]

    def checked(self, value: Any, called: str) -> float:
        number = (as_positive if self.declared.is_logarithm else as_number)(value, called)
        low, high = map(self.declared.value, self.declared.limits)
        if not low < number < high:
            raise ValueError(f"{called} is {number}. Pass a number between {low:g} and {high:g}.")
        return number

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        return self.declared.coordinate(value)

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        if self.declared.is_logarithm:
            at = self.places(standard.layout)
            values[at] = jacobian[at, at] = math.exp(values[at])

    def bounds(self, standard: Standardised) -> tuple[float, float]:
        return standard.declared[self.number].bounds

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str:
        is_low = state.family[self.number] < np.mean(self.bounds(standard))
        message = self.declared.lower_bound_message if is_low else None
        return message or ran_to_a_bound(entry)

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        limit = abs(self.bounds(standard)[side > 0] - self.declared.coordinate(estimate))
        if self.declared.is_logarithm:
            return ProfilePath.logarithmic(estimate, side, limit)
        return ProfilePath.linear(estimate, side, limit, self.declared.limits[side > 0])


class FamilyTerm(Term):
    def __init__(self, data: Data, options: Options) -> None:
        count = len(family_of(options).parameters)
        self.declared = [DeclaredParameter(data, options, number) for number in range(count)]
        self.parameters = list(self.declared)

    def blank(self, standard: Standardised) -> dict[str, Any]:
        return {"family": np.array([each.start for each in standard.declared])}

    def starts(
        self, standard: Standardised, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        coordinates = start.family.copy()
        init = {**standard.family.starting_values(standard.responses), **init}
        for each in self.declared:
            if each.name in init and not standard.holds(each.name):
                value = each.checked(init[each.name], f"init[{each.name!r}]")
                coordinate = each.declared.coordinate(value)
                coordinates[each.number] = np.clip(coordinate, *each.bounds(standard))
        return [replace(start, family=coordinates)]
