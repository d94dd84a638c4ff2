"""The base of the families of amounts, whose mean is m = e^f and variance dispersion m^power.

Their predictive distribution mixes each one's upper tail S(t | f) over a normal f. That tail rises
as a step near f = log t, which may be far narrower than the normal. So the trapezoid rule runs over
s with f = centre + width sinh(s), as in ``quadrature``.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from .family import FamilyParameter, Invalid, Normal, Responses
from .log_concave import LogConcave

DISPERSION = FamilyParameter(
    "dispersion",
    is_logarithm=True,
    start=-1.0,
    # From noise of a thousandth of the mean, to amounts that are nearly all close to zero.
    bounds=(math.log(1e-6), math.log(1e3)),
    lower_bound_message="The dispersion is on its lower bound: the field explains the amounts with "
    "no noise. The other errors are those with it fixed there.",
)
# So many nodes reach this many standard deviations of f. A probability is then right to 1e-4 if the
# step is a thousand times narrower than the normal, and to 1e-8 if it is ten times.
_NODES, _REACH = 64, 8.0
# A quantile's search ends within this share of it, or after so many steps.
_PRECISION, _STEPS = 1e-7, 100
# A CRPS takes so many draws in all, and at least the second number for each response.
_DRAWS, _LEAST_DRAWS = 2**22, 2**10
# Thresholds stay where their logarithm, times any power, is finite.
_LOG_LIMIT = 300.0


class Amounts(LogConcave):
    dispersion: float
    power: float

    @abstractmethod
    def survival(self, threshold: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the probability of more than a threshold that is not negative, given f."""

    @abstractmethod
    def draw(self, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def why_no_nugget(self, responses: Responses) -> str:
        return "the dispersion already is the amounts' own noise"

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        yield responses.y < 0, "negative amounts", "Mark missing values with NaN"

    def unbounded_sides(self, responses: Responses) -> np.ndarray:
        return -1.0 * (responses.y == 0)

    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        mean = np.exp(latent.mean + latent.variance / 2)
        noise = self.dispersion * np.exp(
            self.power * (latent.mean + self.power * latent.variance / 2)
        )
        return Normal(mean, mean**2 * np.expm1(latent.variance) + noisy * noise)

    def sample(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray:
        mean = self.expected(f, trials)
        return self.draw(mean, rng) if noisy else mean

    def exceedance(
        self, latent: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        if not noisy:
            return latent.survival(self.link(threshold, trials))
        found = self._mean_survival(latent, threshold.clip(0, math.exp(_LOG_LIMIT)))
        return np.where(threshold < 0, 1.0, found)

    def _mean_survival(self, latent: Normal, threshold: np.ndarray) -> np.ndarray:
        deviation, totals = np.sqrt(latent.variance), np.zeros((2, len(threshold)))
        with np.errstate(divide="ignore"):
            step = self.approximate(Responses(threshold, threshold, threshold))
        centre = ((step.mean - latent.mean) / deviation).clip(-_REACH, _REACH)
        width = np.minimum(np.sqrt(np.minimum(step.variance, 1)) / deviation, 1)
        first, last = (np.arcsinh((end - centre) / width) for end in (-_REACH, _REACH))
        for s in np.linspace(first, last, _NODES):
            z = centre + width * np.sinh(s)
            weight = np.cosh(s) * np.exp(-z * z / 2)
            totals += weight * self.survival(threshold, latent.mean + deviation * z), weight
        return totals[0] / totals[1]

    def quantile(self, latent: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray:
        """The probit of the distribution function is nearly linear in log y. So the secant method
        serves, within a bracket that widens until it holds the quantile."""
        if not noisy:
            return self.expected(latent.quantile(q), trials)
        is_zero = self._mean_survival(latent, np.zeros(len(trials))) <= 1 - q
        place, pending = latent.quantile(q).clip(-_LOG_LIMIT, _LOG_LIMIT), np.flatnonzero(~is_zero)
        low, high = np.full((2, len(place)), [[-_LOG_LIMIT], [_LOG_LIMIT]])
        before = np.full((2, len(place)), np.nan)  # the previous place, and its miss
        for count in range(_STEPS):
            if not len(pending):
                break
            here = place[pending]
            miss = ndtri(self._mean_survival(latent.take(pending), np.exp(here))) - ndtri(1 - q)
            low[pending] = np.where(miss > 0, here, low[pending])
            high[pending] = np.where(miss > 0, high[pending], here)
            with np.errstate(all="ignore"):
                secant = here - miss * (here - before[0, pending]) / (miss - before[1, pending])
            reach = 2.0 ** (count - 1)
            middle = ((low + high)[pending] / 2).clip(here - reach, here + reach)
            is_safe = (secant >= low[pending]) & (secant <= high[pending]) & (secant != here)
            place[pending] = np.where(is_safe, secant, np.where(miss == 0, here, middle))
            before[:, pending] = here, miss
            pending = pending[np.abs(place[pending] - here) > _PRECISION]
        return np.where(is_zero, 0.0, np.exp(place))

    def crps(self, responses: Responses, latent: Normal) -> np.ndarray:
        """Return E|Y - y| - E|Y - Y'| / 2, from seeded draws whose f are evenly spaced quantiles.
        The mean over the responses is right to about 0.1%."""
        count, rng = max(_LEAST_DRAWS, _DRAWS // len(responses.y)), np.random.default_rng(0)
        ranks, scores = np.arange(count), np.empty(len(responses.y))
        z, weights = ndtri((ranks + 0.5) / count), (2 * ranks + 1 - count) / (count * (count - 1))
        for row, (y, mean, variance) in enumerate(zip(responses.y, *latent, strict=True)):
            draws = np.sort(self.sample(mean + math.sqrt(variance) * z, z, True, rng))
            scores[row] = np.abs(draws - y).mean() - weights @ draws
        return scores

    def map_titles(self) -> tuple[str, str]:
        return "Mean amount", "Its standard deviation"
