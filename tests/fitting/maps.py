"""Layouts of many sites, and dense calculations on them that share no code with the package."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from tests.reference import scipy_matern


def layout(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "clusters":
        centres, widths = np.random.default_rng(0).random((12, 2)), np.geomspace(1e-3, 0.05, 12)
        cluster = rng.integers(12, size=n)
        x = centres[cluster] + widths[cluster, None] * rng.standard_normal((n, 2))
        return np.vstack([rng.random((n // 20, 2)), x[n // 20 :]])
    if kind == "tracks":
        t = np.linspace(0, 1, n)
        return 0.5 + np.column_stack([np.sin(31 * t), np.sin(23 * t + 1)]) / 2
    if kind == "grid":
        return np.column_stack(np.divmod(np.arange(n), int(n**0.5))) / n**0.5
    if kind == "thin":
        return rng.random((n, 2)) @ [[1, 1], [-0.01, 0.01]]
    if kind == "sphere":
        x = rng.standard_normal((n, 3))
        return x / np.linalg.norm(x, axis=1, keepdims=True) / 3
    if kind == "repeats":
        return rng.random((n // 30, 2))[rng.integers(n // 30, size=n)]
    return rng.random((n, {"line": 1, "plane": 2, "cube": 3}[kind]))


def correlations(nu, rho, left, right):
    """SciPy's ``kv`` on a fine grid, since it is too slow for every pair. They err by 1e-12."""
    logs = np.linspace(-30, 7, 40_000)
    spline = CubicSpline(logs, scipy_matern(nu, np.exp(logs)))
    distances = cdist(left / rho, right / rho)
    return np.where(distances > 0, spline(np.log(distances.clip(np.exp(-30), np.exp(7)))), 1)


class DenseMap:
    """A field with the covariance ``field(left, right)`` and some ``noise``, drawn at ``x``."""

    def __init__(self, x, field, noise):
        self.x, self.field = x, field
        self.factor = cho_factor(field(x, x) + noise * np.eye(len(x)), lower=True)
        self.y = np.tril(self.factor[0]) @ np.random.default_rng(1).standard_normal(len(x))

    def log_likelihood(self):
        logdet = np.log(2 * np.pi * np.diag(self.factor[0]) ** 2).sum()
        return -(logdet + self.y @ cho_solve(self.factor, self.y)) / 2

    def posterior(self, new):
        cross = self.field(self.x, new)
        weights = cho_solve(self.factor, cross)
        return weights.T @ self.y, self.field(new, new) - weights.T @ cross


def assert_kriged(mean, variance, expected_mean, expected_variance):
    """At every point: within 0.02 standard deviations, and 5%."""
    np.testing.assert_allclose((mean - expected_mean) / expected_variance**0.5, 0, atol=0.02)
    np.testing.assert_allclose(variance, expected_variance, rtol=0.05)
