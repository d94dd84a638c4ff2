"""Independent noise of one unknown variance."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...._arguments import as_positive
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .parameter import LOG_REACH, Coordinate, Entry, Parameter, ProfilePath
from .prior import NUGGET, Prior
from .term import Term

# The nugget starts with these shares of the field's variance: little noise, and much.
_STARTING_SHARES = (0.01, 0.3)
# A profile follows the logarithm of a nugget plus at least this share of the field's variance, so
# that it can reach 0 or start there.
_LEAST_SHIFT = 1e-6


class NuggetVariance(Parameter):
    name, coordinate, unit_degree = "nugget", Coordinate.VARIANCE, 2

    def places(self, layout: Parameters) -> Any:
        return layout.nugget

    def checked(self, value: Any, called: str) -> float:
        return as_positive(value, called, zero=True)

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        return value / units[0] ** 2

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        values[standard.layout.nugget] *= standard.field_units[0] ** 2
        jacobian[standard.layout.nugget] *= standard.field_units[0] ** 2

    def prior(self) -> Prior:
        return NUGGET

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        if state.vector()[entry.place] == 0:
            return (
                "The nugget is on its bound, 0, and has no standard error. The others are those of "
                "the model without a nugget."
            )
        return super().bound_message(standard, state, entry)

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        unit = standard.reported_units(state.family)[entry.component or 0]
        shift = max(estimate, _LEAST_SHIFT * state.variance.sum() * unit**2)
        if estimate and self.coordinate is Coordinate.VARIANCE:  # its search can end at 0 itself
            shift = estimate
        limit = 4 * LOG_REACH if side > 0 else math.log1p(estimate / shift)
        return ProfilePath.logarithmic(estimate, side, limit, shift)


class Nugget(Term):
    """The engine's covariances all have a nugget, so this term only owns its value."""

    def __init__(self, data: Data, options: Options) -> None:
        self.parameters = [NuggetVariance(data, options)]

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return not options.joint

    def starts(
        self, standard: Standardised, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        nuggets = [share * start.variance.sum() for share in _STARTING_SHARES]
        if (given := standard.options.fixed.get("nugget", init.get("nugget"))) is not None:
            unit = standard.reported_units(start.family)[0]
            nuggets = [as_positive(given, "init['nugget']", zero=True) / unit**2]
        return [replace(start, nugget=nugget) for nugget in nuggets]

    def with_jitter(self, state: Parameters, jitter: float, scale: float) -> Parameters:
        return replace(state, nugget=max(0.0, state.nugget + jitter * scale))
