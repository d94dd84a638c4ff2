"""A response's expected value h(f), for normal f, as a series in Hermite's polynomials.

With t the standardised f and H_k orthonormal, b_k = E[h H_k(t)]. Two such values whose t have the
correlation r then have the covariance sum_k b_k b'_k r^k, from k = 1 (Mehler, 1866).
"""

import math

import numpy as np

from .families.family import Family, Normal

# For h = exp and a standard deviation s, the terms' shares of the variance are Poisson's with the
# mean s^2. So many more terms than s^2 + 6 s hold all but 1e-8. Past the widest s, h overflows.
_MORE_TERMS, _WIDEST = 12, 13.0
# The trapezoid rule reaches this far beyond 2 s, where h^2 has its weight. Its step is at most the
# first number, and the second over s, which resolves a logistic's bend.
_REACH, _STEP, _STEP_IN_F = 10.0, 0.25, 0.8
# Later terms join the last one, once they have less than this share of the variance together.
_NEGLIGIBLE = 1e-7
# Values of h that are held at a time.
_CHUNK = 2**21


def hermite_series(
    family: Family, latent: Normal, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's mean, and b of shape (terms, values). The last term takes all that is
    left, so that the variance is that of ``moments``."""
    mean, variance = family.moments(latent, trials, False)
    if family.is_identity or family.moments_caveat():
        return mean, np.sqrt(variance)[None]
    # A transform's f has the units of y, so its width is that of a log-normal like it.
    squares = latent.variance if family.has_own_noise else np.log1p(variance / (mean**2 + 1e-300))
    width = math.sqrt(np.fmin(squares, _WIDEST**2).max(initial=1e-12))
    terms, rng = _MORE_TERMS + math.ceil(width**2 + 6 * width), np.random.default_rng(0)
    nodes, basis = _weighted_polynomials(terms, width)
    series, size = np.empty((terms, len(mean))), _CHUNK // len(nodes)
    for rows in (slice(start, start + size) for start in range(0, len(mean), size)):
        f = latent.mean[rows] + np.sqrt(latent.variance[rows]) * nodes[:, None]
        values = family.sample(f, trials[rows], False, rng) - mean[rows]
        series[:, rows] = basis @ values
    held, count = np.zeros(len(mean)), 0
    while count < terms - 1 and (held + series[count] ** 2 < (1 - _NEGLIGIBLE) * variance).any():
        held, count = held + series[count] ** 2, count + 1
    series[count] = np.copysign(np.sqrt(np.maximum(variance - held, 0)), series[count])
    # Under a normal far wider than the link's bend, the quadrature may overshoot.
    series[:count, held > variance] *= np.sqrt(variance[held > variance] / held[held > variance])
    return mean, series[: count + 1]


def _weighted_polynomials(terms: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes t, and H_1 to H_terms there times the rule's weights, by the recurrence
    sqrt(k + 1) H_(k+1) = t H_k - sqrt(k) H_(k-1)."""
    step, reach = min(_STEP, _STEP_IN_F / width), _REACH + 2 * width
    nodes = np.arange(-reach, reach + step, step)
    rows = [0 * nodes, step * np.exp(-(nodes**2) / 2) / math.sqrt(math.tau)]
    for k in range(terms):
        rows.append((nodes * rows[-1] - math.sqrt(k) * rows[-2]) / math.sqrt(k + 1))
    return nodes, np.array(rows[2:])
