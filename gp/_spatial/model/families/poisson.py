"""Poisson counts, whose mean is e^f."""

import numpy as np
from scipy import special

from .counts import LARGEST_COUNT, Counts
from .family import Normal, Responses
from .quadrature import Expansion


class Poisson(Counts):
    dispersion = 0.0  # the variance is mean + dispersion mean^2

    def approximate(self, responses: Responses) -> Normal:
        return Normal(np.log(responses.y + 0.5), 1 / (responses.y + 0.5) + self.dispersion)

    def log_kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return y * f - self.expected(f, trials)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Expansion:
        mean = self.expected(f, trials)
        return y * f - mean, y - mean, -mean

    def survival(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return special.gammainc(count + 1, self.expected(f, trials))

    def draw(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(mean, LARGEST_COUNT))

    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        mean = np.exp(latent.mean + latent.variance / 2)
        noise = mean + self.dispersion * mean**2 * np.exp(latent.variance)
        return Normal(mean, mean**2 * np.expm1(latent.variance) + noisy * noise)

    def description(self) -> str:
        return "Poisson counts; the parameters describe the log of their rate"

    def map_titles(self) -> tuple[str, str]:
        return "Rate", "Its standard deviation"
