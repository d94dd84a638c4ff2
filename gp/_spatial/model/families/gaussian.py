"""Gaussian responses, which may be censored."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from ...reading.dataset import Data
from ..options import Options
from .family import Family, Normal, Responses, Tilted

# So many standard deviations past a limit, the tail's variance takes its asymptotic form.
_FAR = 200.0


@dataclass(frozen=True)
class Gaussian(Family):
    """y is f. A subclass transforms y by its own ``link`` and ``inverse``."""

    takes = ("censored", "transform", "noise", "joint")

    @property
    def is_identity(self) -> bool:
        return type(self) is Gaussian

    @property
    def unit_exponent(self) -> float:
        return 1.0

    def link(self, y: np.ndarray) -> np.ndarray:
        return y

    def inverse(self, f: np.ndarray) -> np.ndarray:
        return f

    def why_propagated(self, data: Data, options: Options) -> str | None:
        return "censored" if data.is_censored else None

    def hints(self, responses: Responses, options: Options) -> list[str]:
        y, censored = responses.y, responses.censored
        if not options.joint and np.array_equal(np.unique(y), (0, 1)):
            return [
                "y is binary, and is fitted as Gaussian. For presences, pass family='binomial'."
            ]
        above, exact = y[censored > 0], y[censored == 0]
        if not (len(above) and len(exact)) or np.median(above) > np.quantile(exact, 0.25):
            return []
        return [
            "censored is 1, which means above the limit, in rows whose limits are among the lowest "
            "values. For values below a limit, pass -1 or True."
        ]

    def approximate(self, responses: Responses) -> Normal:
        f, is_censored = self.link(responses.y), responses.censored != 0
        return Normal(f, is_censored * (np.var(f) if is_censored.any() else 0.0))

    def unbounded_sides(self, responses: Responses) -> np.ndarray:
        return responses.censored

    def tilted(self, responses: Responses, latent: Normal) -> Tilted:
        """A censored value truncates the normal. With t its standardised margin and the ratio
        r = phi(t) / Phi(t), the mean moves by r and the variance becomes 1 - r (r + t)."""
        limit, side, sd = self.link(responses.y), responses.censored, np.sqrt(latent.variance)
        gap = (latent.mean - limit) / sd
        t, is_exact = side * gap, side == 0
        ratio = math.sqrt(2 / math.pi) / erfcx(-t / math.sqrt(2))
        kept = np.where(t < -_FAR, np.minimum(t, -1) ** -2.0, 1 - ratio * (ratio + t))
        density = self.log_jacobian(responses.y) - gap**2 / 2 - np.log(sd * math.sqrt(math.tau))
        mean = np.where(is_exact, limit, latent.mean + side * sd * ratio)
        variance = np.where(is_exact, 0, kept * latent.variance)
        log_mass = np.where(is_exact, density, log_ndtr(t))
        return Tilted(log_mass, mean, variance, np.zeros((0, len(mean))))

    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        return latent

    def exceedance(
        self, latent: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        return latent.survival(threshold)

    def quantile(self, latent: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray:
        return self.inverse(latent.quantile(q))

    def sample(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray:
        return self.inverse(f)

    def crps(self, responses: Responses, latent: Normal) -> np.ndarray:
        """A normal has the CRPS sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), where z is the
        error over sd (Gneiting and Raftery, 2007)."""
        if not self.is_identity:
            return super().crps(responses, latent)
        sd = np.sqrt(latent.variance)
        z = (responses.y - latent.mean) / sd
        density = np.exp(-np.square(z.clip(-40, 40)) / 2) / math.sqrt(math.tau)  # 0 beyond 40
        return sd * (z * (2 * ndtr(z) - 1) + 2 * density - math.pi**-0.5)

    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        return self.inverse(self.link(responses.y) - offset)
