"""Counts with the mean m = e^f and the variance m + dispersion m^2.

With the size r = 1 / dispersion, their likelihood is logistic in t = f - log r.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from .binomial import logistic_derivatives, logistic_kernel
from .family import FamilyParameter, Responses
from .poisson import Poisson
from .quadrature import Expansion

_DISPERSION = FamilyParameter(
    "dispersion",
    is_logarithm=True,
    start=-1.0,
    # From a Poisson, to rounding in the gamma functions, to counts that are nearly all zero.
    bounds=(math.log(1e-6), math.log(1e3)),
    lower_bound_message="The dispersion is on its lower bound, so the counts are Poisson given the "
    "field. The other errors are those of that family.",
    contains_a_family=True,
)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    dispersion: float = 1.0
    parameters = (_DISPERSION,)

    def why_no_nugget(self, responses: Responses) -> str:
        return "the dispersion already is the counts' own noise"

    def log_kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return logistic_kernel(y, y + 1 / self.dispersion, f + math.log(self.dispersion))

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.betaln(y + 1, 1 / self.dispersion) - np.log(y + 1 / self.dispersion)

    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Expansion:
        return logistic_derivatives(y, y + 1 / self.dispersion, f + math.log(self.dispersion))

    def scores(self, y: np.ndarray, f: np.ndarray) -> list[np.ndarray]:
        r, t = 1 / self.dispersion, f + math.log(self.dispersion)
        gammas = special.digamma(y + r) - special.digamma(r)
        return [y - (y + r) * special.expit(t) + r * (np.logaddexp(0, t) - gammas)]

    def survival(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        t = f + math.log(self.dispersion)
        return special.betainc(count + 1, 1 / self.dispersion, special.expit(t))

    def draw(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        factors = rng.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        return super().draw(mean * factors, trials, rng)

    def description(self) -> str:
        return "Negative binomial counts; the parameters describe the log of their rate"
