"""The base of the families of counts: their predictive distribution, from each one's tail."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import roots_hermitenorm

from .family import Invalid, Normal, Responses
from .log_concave import LogConcave

# Beyond 2^53 a float holds no odd counts, and NumPy draws none much larger.
LARGEST_COUNT = 2.0**53
# Nodes for a tail's probability: over f where f is narrow, and over the tail's step where not.
_HERMITE, _STEP_NODES = roots_hermitenorm(40), np.linspace(-4.5, 4.5, 73)
# A CRPS takes so many counts, between tails whose squared probabilities add nothing.
_THRESHOLDS, _TAIL = 128, 1e-4


class Counts(LogConcave):
    is_discrete = True

    @abstractmethod
    def survival(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the probability of more than ``count``, given f."""

    def log_step(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the logarithm of the derivative of ``survival`` in f, but for a constant."""
        return self.log_kernel(count + 1, trials + 1, f)

    @abstractmethod
    def draw(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw counts that have these means."""

    def largest(self, trials: np.ndarray) -> np.ndarray:
        return np.full(trials.shape, LARGEST_COUNT)

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        y = responses.y
        yield y < 0, "negative counts", "Mark missing values with NaN"
        remedy = "Pass the counts themselves, with trials= or the log of the effort as offset="
        yield y != np.round(y), "fractional counts", remedy

    def unbounded_sides(self, responses: Responses) -> np.ndarray:
        return 1.0 * (responses.y == self.largest(responses.trials)) - (responses.y == 0)

    def exceedance(
        self, latent: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        if not noisy:
            return latent.survival(self.link(threshold, trials))
        largest = self.largest(trials)
        count = np.floor(threshold).clip(0, np.maximum(largest - 1, 0))
        probability = self._mean_survival(latent, trials, count)
        return np.select([threshold < 0, threshold >= largest], [1.0, 0.0], probability)

    def _mean_survival(self, latent: Normal, trials: np.ndarray, count: np.ndarray) -> np.ndarray:
        """``survival`` rises as a step in f, and so is the probability that f exceeds a variable T.
        The sum runs over the narrower of f and T, on whose scale the other is smooth."""
        trials, result = np.maximum(trials, 1), np.empty(count.shape)
        step = self.approximate(Responses(count + 0.5, trials, count))
        narrow = latent.variance < np.minimum(step.variance, 1)

        mean, variance = latent.take(narrow)
        result[narrow] = sum(
            weight * self.survival(count[narrow], trials[narrow], mean + np.sqrt(variance) * t)
            for t, weight in zip(*_HERMITE, strict=True)
        ) / math.sqrt(math.tau)

        wide, count, trials = latent.take(~narrow), count[~narrow], trials[~narrow]
        centre, variance = step.take(~narrow)
        top, totals = self.log_step(count, trials, centre), np.zeros((2, len(centre)))
        for t in _STEP_NODES:
            level = centre + np.sqrt(variance) * math.sinh(t)
            weight = math.cosh(t) * np.exp(self.log_step(count, trials, level) - top)
            totals += weight * wide.survival(level), weight
        result[~narrow] = totals[0] / totals[1]
        return result

    def quantile(self, latent: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray:
        """Find the least count whose distribution function reaches q, by doubling and bisection."""
        guess, largest = self.expected(latent.quantile(q), trials), self.largest(trials)
        if not noisy:
            return guess
        low, high, probe = np.full(guess.shape, -1.0), largest.copy(), np.floor(guess)
        while (pending := high - low > 1).any():
            count = probe[pending].clip(low[pending] + 1, high[pending] - 1)
            reached = self._mean_survival(latent.take(pending), trials[pending], count) <= 1 - q
            low[pending] = np.where(reached, low[pending], count)
            high[pending] = np.where(reached, count, high[pending])
            doubled = np.where(high < largest, np.inf, 2 * low + 2)
            probe = np.minimum(np.floor((low + high) / 2), doubled)
        return high

    def sample(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray:
        mean = self.expected(f, trials)
        return self.draw(mean, trials, rng).astype(float) if noisy else mean

    def crps(self, responses: Responses, latent: Normal) -> np.ndarray:
        """Sum over counts, and interpolate the terms g where the likely counts are many. From a up
        to but not including b, they add (b - a) (g_a + g_b) / 2 + (g_a - g_b) / 2."""
        y, trials = responses.y, responses.trials
        low, high = (np.log1p(self.quantile(latent, trials, True, q)) for q in (_TAIL, 1 - _TAIL))
        spaced = np.expm1(np.linspace(low, high, _THRESHOLDS)).round()
        counts = np.sort([spaced[0] - 1, *spaced, spaced[-1] + 1, y - 1, y], axis=0)
        terms = np.zeros(counts.shape)
        for k, count in enumerate(counts):
            terms[k], new = terms[k - 1], count != (counts[k - 1] if k else np.nan)
            above = self.exceedance(latent.take(new), trials[new], True, count[new])
            terms[k, new] = np.square(above - (y > count)[new])
        return np.trapezoid(terms, counts, axis=0) + (terms[0] + terms[-1]) / 2
