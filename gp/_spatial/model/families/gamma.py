"""Positive amounts with the mean m = e^f and the variance dispersion m^2.

With the shape k = 1 / dispersion and t = log y - f, the log-density is

    -k (e^t - 1 - t) + k log k - k - log Gamma(k) - log y.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .amounts import DISPERSION, Amounts
from .family import Invalid, Normal, Responses
from .quadrature import Expansion


@dataclass(frozen=True)
class Gamma(Amounts):
    dispersion: float = 1.0
    power = 2.0
    parameters = (DISPERSION,)

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        yield from super().invalid_responses(responses)
        yield responses.y == 0, "zeros", "A gamma has none: pass family='tweedie'"

    def approximate(self, responses: Responses) -> Normal:
        return Normal(np.log(responses.y), np.full(responses.y.shape, self.dispersion))

    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Expansion:
        k, t = 1 / self.dispersion, np.log(y) - f
        ratio = self.expected(t, trials)
        return -k * (ratio - 1 - t), k * (ratio - 1), -k * ratio

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        k = 1 / self.dispersion
        return k * (math.log(k) - 1) - math.lgamma(k) - np.log(y)

    def scores(self, y: np.ndarray, f: np.ndarray) -> list[np.ndarray]:
        k = 1 / self.dispersion
        return [k * (special.digamma(k) - math.log(k)) - self.log_kernel(y, y, f)]

    def survival(self, threshold: np.ndarray, f: np.ndarray) -> np.ndarray:
        scaled = threshold * self.expected(-f, f) / self.dispersion
        return special.gammaincc(1 / self.dispersion, scaled)

    def draw(self, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # A small shape gives draws that underflow, and a fit would refuse those.
        draws = mean * rng.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        return np.maximum(draws, np.finfo(float).tiny)

    def description(self) -> str:
        return "Gamma amounts; the parameters describe the log of their mean"
