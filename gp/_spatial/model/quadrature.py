"""A normal density times a log-concave likelihood, on nodes that suit both.

The normal may be far wider than the bend of a logistic, or than the peak of a large count. So the
trapezoid rule runs between the points where the product has died away, over t with

    f = centre + width sinh(t),

whose nodes are as close as the likelihood needs at its bend, and spread out beyond it.
"""

from collections.abc import Callable

import numpy as np

# With normals from 1e-4 to 200 times as wide as the bend, moments are then right to about 1e-9.
_NODES = 96
# The product ends where it has fallen by e to this power.
_DEPTH = 32.0
# Newton's method ends at steps of this share of the product's width. The ends need only be near.
_PEAK_PRECISION, _END_PRECISION, _STEPS = 1e-3, 0.02, 200

# A log-likelihood with its first two derivatives, at f of shape (rows, ...).
Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def nodes(
    slopes: Slopes, mean: np.ndarray, variance: np.ndarray, centre: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """f, and the logarithms of weights that include the normal density. The arguments are columns,
    and both results have a row of nodes for each of their entries."""

    def product(f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, slope, bend = slopes(f)
        pull = (f - mean) / variance
        return value - pull * (f - mean) / 2, slope - pull, bend - 1 / variance

    peak = _peak(product, mean, variance, centre)
    low, high = np.hsplit(_ends(product, peak, variance), 2)
    centre = centre.clip(low, high)
    first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
    growth = np.exp(first + (last - first) * np.linspace(0, 1, _NODES))
    f = centre + width / 2 * (growth - 1 / growth)
    steps = (last - first) / (_NODES - 1) * width / np.sqrt(8 * np.pi * variance)
    return f, np.log(steps * (growth + 1 / growth)) - np.square(f - mean) / (2 * variance)


def _peak(product: Slopes, mean: np.ndarray, variance: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Newton's method, with bisection wherever it would leave the bracket or shrink it slowly. The
    curvature is at least 1 / variance, so one slope gives a bracket."""
    f = start + 0 * mean
    _, slope, bend = product(f)
    low, high = np.minimum(f, f + variance * slope), np.maximum(f, f + variance * slope)
    previous = 2 * (high - low)
    for _ in range(_STEPS):
        step = -slope / bend
        done = (np.abs(step) * np.sqrt(-bend) < _PEAK_PRECISION) | ~np.isfinite(mean + variance)
        if done.all():
            break
        is_safe = (f + step >= low) & (f + step <= high) & (np.abs(step) <= previous / 2)
        step = np.where(done, 0, np.where(is_safe, step, (low + high) / 2 - f))
        f, previous = f + step, np.abs(step)
        _, slope, bend = product(f)
        low, high = np.where(slope > 0, f, low), np.where(slope > 0, high, f)
    return f


def _ends(product: Slopes, peak: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """By bisection on the logarithm of the distance, which is at most what the normal alone gives.
    A likelihood's curvature grows by at most e to the distance, which bounds it from below."""
    top, _, bend = product(peak)
    sides = np.array([-1.0, 1.0])
    near = np.minimum(1 / np.sqrt(-bend), 1) * np.ones(2)
    far = np.sqrt(2 * _DEPTH * variance) * np.ones(2)
    for _ in range(_STEPS):
        if not (far > (1 + _END_PRECISION) * near).any():
            break
        middle = np.sqrt(near * far)
        is_beyond = product(peak + sides * middle)[0] < top - _DEPTH
        near, far = np.where(is_beyond, near, middle), np.where(is_beyond, middle, far)
    return peak + sides * far
