"""A response's expected value h(f), for normal f, as a series in Hermite's polynomials.

With t the standardised f and H_k orthonormal, b_k = E[h H_k(t)]. Two such values whose t have the
correlation r then have the covariance sum_k b_k b'_k r^k, from k = 1.
"""

import math

import numpy as np
from scipy.special import eval_hermitenorm, roots_hermitenorm

from .continuous import Gaussian
from .family import Family, Normal

# For h = exp, these terms hold all but 1e-6 of the variance up to a standard deviation of 2.
_TERMS, _NODES = 16, 48
# Later terms join the last one, once they have less than this share of the variance together.
_NEGLIGIBLE = 1e-7
# Values that are expanded at a time.
_CHUNK = 2**15


def hermite_series(
    family: Family, belief: Normal, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each, and b, (terms, values). The last term takes all that is left, so that the
    variance is that of ``moments``."""
    mean, variance = family.moments(belief, trials, False)
    if type(family) is Gaussian or family.caveat():
        return mean, np.sqrt(variance)[None]
    nodes, weights = roots_hermitenorm(_NODES)
    orders, rng = range(1, _TERMS + 1), np.random.default_rng(0)
    basis = np.array([eval_hermitenorm(k, nodes) / math.sqrt(math.factorial(k)) for k in orders])
    series = np.empty((_TERMS, len(mean)))
    for rows in (slice(start, start + _CHUNK) for start in range(0, len(mean), _CHUNK)):
        f = belief.mean[rows] + np.sqrt(belief.variance[rows]) * nodes[:, None]
        values = family.drawn(f, trials[rows], False, rng) - mean[rows]
        series[:, rows] = basis * weights / weights.sum() @ values
    held, count = np.zeros(len(mean)), 0
    while count < _TERMS - 1 and (held + series[count] ** 2 < (1 - _NEGLIGIBLE) * variance).any():
        held, count = held + series[count] ** 2, count + 1
    series[count] = np.copysign(np.sqrt(np.maximum(variance - held, 0)), series[count])
    # Under a belief far wider than the link's bend, the quadrature may overshoot.
    series[:count, held > variance] *= np.sqrt(variance[held > variance] / held[held > variance])
    return mean, series[: count + 1]
