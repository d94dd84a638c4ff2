"""The usual parameters of a further term: standard deviations and lengths."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._arguments import as_positive
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .parameter import LOG_REACH, Coordinate, Entry, Index, Parameter, ProfilePath, ran_to_a_bound

# From an estimate of 0, a profile follows the logarithm of the value plus this share of y's spread.
_LEAST_SHIFT = 0.01


class Scaled(Parameter):
    """Values that a state has in ``others``, divided by their ``units`` and to an ``exponent``.
    A search starts there from ``first``, unless ``init`` has them."""

    exponent = 1

    def __init__(
        self, data: Data, options: Options, name: str, first: float, shape: Index = ()
    ) -> None:
        super().__init__(data, options, shape)
        self.name, self.first = name, first

    def units(self, standard: Standardised, of_sigma: np.ndarray) -> np.ndarray:
        """Return the unit of each entry, given that of each field's sigma."""
        raise NotImplementedError

    def _unit(self, standard: Standardised, entry: Entry, of_sigma: np.ndarray) -> float:
        return np.broadcast_to(self.units(standard, of_sigma), self.shape)[self.indices[entry.name]]

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        return (value / self._unit(standard, entry, units)) ** self.exponent

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        for entry in self.entries(standard.layout):
            at, unit = entry.place, self._unit(standard, entry, standard.field_units)
            held, values[at] = values[at], unit * values[at] ** (1 / self.exponent)
            jacobian[at, at] = values[at] / (self.exponent * held) if held else 0

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        return ran_to_a_bound(entry)

    def start(self, standard: Standardised, init: Mapping[str, Any], start: Parameters) -> Any:
        first = self.first * (start.variance.sum() if self.unit_degree else 1)
        given = self.read(init.get(self.name), f"init[{self.name!r}]")
        units = standard.reported_units(start.family)
        values = [
            self.to_state(standard, e, given[e.name], units) if e.name in given else first
            for e in self.entries(standard.layout)
        ]
        return np.reshape(values, self.shape)


class Deviation(Scaled):
    """A standard deviation. Its variance starts at ``first`` times the field's."""

    coordinate, unit_degree, exponent = Coordinate.VARIANCE, 1, 2

    def units(self, standard: Standardised, of_sigma: np.ndarray) -> np.ndarray:
        return of_sigma[0]

    def checked(self, value: Any, called: str) -> float:
        return as_positive(value, called, zero=True)

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        unit = self._unit(standard, entry, standard.reported_units(state.family))
        shift = estimate or _LEAST_SHIFT * unit
        limit = LOG_REACH if side > 0 else math.log1p(estimate / shift)
        return ProfilePath.logarithmic(estimate, side, limit, shift)


class Lengths(Scaled):
    """A length along each column of x. It starts at ``first`` times the sites' spread."""

    coordinate = Coordinate.LOGARITHM

    def __init__(self, data: Data, options: Options, name: str, first: float) -> None:
        super().__init__(data, options, name, first, data.x.shape[1:])

    def units(self, standard: Standardised, of_sigma: np.ndarray) -> np.ndarray:
        return standard.geometry.units

    def bounds(self, standard: Standardised) -> tuple[float, float]:
        return standard.spacing, math.exp(LOG_REACH)
