"""Quadrature for a normal density times a log-concave likelihood.

The normal may be far wider than the bend of a logistic, or than the peak of a large count. So the
trapezoid rule runs between the points where the product has died away, over t with

    f = centre + width sinh(t),

whose nodes are as close as the likelihood needs at its bend, and spread out beyond it.
"""

from collections.abc import Callable

import numpy as np

from .family import Normal

# With normals from 1e-4 to 200 times as wide as the bend, moments are then right to about 1e-9.
_NODES = 96
# The product ends where it has fallen by e to this power.
_DEPTH = 32.0
# Newton's method ends at steps of this share of the product's width. The ends need only be near.
_PEAK_PRECISION, _END_PRECISION, _STEPS = 1e-3, 0.02, 200

# A log-likelihood with its first two derivatives, and a function that gives them at f (rows, ...).
Expansion = tuple[np.ndarray, np.ndarray, np.ndarray]
Expand = Callable[[np.ndarray], Expansion]


def nodes(
    likelihood: Expand, latent: Normal, centre: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of nodes f for each response, and log-weights that include the normal density.
    ``centre`` and ``width`` locate each likelihood's bend."""
    mean, variance, centre, width = (array[:, None] for array in (*latent, centre, width))

    def product(f: np.ndarray) -> Expansion:
        value, first, second = likelihood(f)
        scaled = (f - mean) / variance
        return value - scaled * (f - mean) / 2, first - scaled, second - 1 / variance

    peak = _peak(product, mean, variance, centre)
    low, high = np.hsplit(_ends(product, peak, variance), 2)
    centre = centre.clip(low, high)
    first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
    growth = np.exp(first + (last - first) * np.linspace(0, 1, _NODES))
    f = centre + width / 2 * (growth - 1 / growth)
    steps = (last - first) / (_NODES - 1) * width / np.sqrt(8 * np.pi * variance)
    return f, np.log(steps * (growth + 1 / growth)) - np.square(f - mean) / (2 * variance)


def _peak(product: Expand, mean: np.ndarray, variance: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Find the mode by Newton's method, with bisection wherever that would leave the bracket or
    shrink it slowly. The curvature is at least 1 / variance, so one derivative gives a bracket."""
    f = start + 0 * mean
    _, first, second = product(f)
    low, high = np.minimum(f, f + variance * first), np.maximum(f, f + variance * first)
    previous = 2 * (high - low)
    for _ in range(_STEPS):
        step = -first / second
        done = (np.abs(step) * np.sqrt(-second) < _PEAK_PRECISION) | ~np.isfinite(mean + variance)
        if done.all():
            break
        is_safe = (f + step >= low) & (f + step <= high) & (np.abs(step) <= previous / 2)
        step = np.where(done, 0, np.where(is_safe, step, (low + high) / 2 - f))
        f, previous = f + step, np.abs(step)
        _, first, second = product(f)
        low, high = np.where(first > 0, f, low), np.where(first > 0, high, f)
    return f


def _ends(product: Expand, peak: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Find where the product has died away, by bisection on the logarithm of the distance. The
    normal alone bounds it above. Curvature grows by at most e^distance, which bounds it below."""
    top, _, second = product(peak)
    sides = np.array([-1.0, 1.0])
    near = np.minimum(1 / np.sqrt(-second), 1) * np.ones(2)
    far = np.sqrt(2 * _DEPTH * variance) * np.ones(2)
    for _ in range(_STEPS):
        if not (far > (1 + _END_PRECISION) * near).any():
            break
        middle = np.sqrt(near * far)
        is_beyond = product(peak + sides * middle)[0] < top - _DEPTH
        near, far = np.where(is_beyond, near, middle), np.where(is_beyond, middle, far)
    return peak + sides * far
