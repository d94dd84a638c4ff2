"""The base of the families whose likelihood is log-concave in f, and is integrated numerically."""

from abc import abstractmethod

import numpy as np

from . import quadrature
from .family import Family, Normal, Responses, Tilted

# Rows are integrated this many at a time, so that their nodes stay in the processor's cache.
_ROWS = 2048
# Exponents are held below this, where e^f is far beyond any response, and finite when squared.
_LARGEST_EXPONENT = 300.0


class LogConcave(Family):
    """The log-likelihood is ``log_kernel``, which depends on f, plus ``log_constant``. The link is
    the logarithm, unless ``link`` and ``expected`` are replaced."""

    has_own_noise = True

    @abstractmethod
    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> quadrature.Expansion:
        """Return ``log_kernel``, and its first two derivatives in f."""

    @abstractmethod
    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray: ...

    def log_kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return self.derivatives(y, trials, f)[0]

    def scores(self, y: np.ndarray, f: np.ndarray) -> list[np.ndarray]:
        """Return the log-likelihood's derivative in each of the family's coordinates."""
        return []

    def expected(self, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(f, _LARGEST_EXPONENT))

    def link(self, mean: np.ndarray, trials: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0))

    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        f = self.link(responses.y, responses.trials) - offset
        return self.expected(f, np.ones(len(f)))

    def tilted(self, responses: Responses, latent: Normal) -> Tilted:
        starts = range(0, max(1, len(responses.y)), _ROWS)
        slices = (slice(start, start + _ROWS) for start in starts)
        parts = [self._tilted(responses.take(rows), latent.take(rows)) for rows in slices]
        return Tilted(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))

    def _tilted(self, responses: Responses, latent: Normal) -> Tilted:
        y, trials = responses.y[:, None], responses.trials[:, None]
        centre, variance = self.approximate(responses)
        width = np.minimum(np.sqrt(variance), 1)
        f, logs = quadrature.nodes(lambda f: self.derivatives(y, trials, f), latent, centre, width)
        logs += self.log_kernel(y, trials, f)
        top = logs.max(1, keepdims=True)
        weights = np.exp(logs - top)
        mass = weights.sum(1, keepdims=True)
        weights /= mass
        mean = np.einsum("ik,ik->i", weights, f)
        scores = [(weights * score).sum(1) for score in self.scores(y, f)]
        return Tilted(
            (top + np.log(mass) + self.log_constant(y, trials))[:, 0],
            mean,
            np.einsum("ik,ik->i", weights, np.square(f - mean[:, None])),
            np.reshape(scores, (len(scores), len(mean))),
        )
