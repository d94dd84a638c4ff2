"""Seeded test fields that do not use the package."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern

# Up to this size a field is drawn exactly, and beyond it from this many random Fourier features.
_EXACT_SIZE, _FEATURES = 2000, 4000
# Without this much noise, a smooth field's covariance cannot be factorised.
_JITTER = 1e-12


def draw(
    n: int,
    seed: int = 0,
    nu: float = 1.3,
    rho: float = 0.2,
    nugget: float = 0.05,
    exact: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """A unit-variance Matérn field with noise, at uniform sites in the unit square."""
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2))
    if exact or n <= _EXACT_SIZE:
        root = np.linalg.cholesky(Matern(rho, nu=nu)(x) + max(nugget, _JITTER) * np.eye(n))
        return x, root @ rng.standard_normal(n)
    scales = rho * np.sqrt(rng.gamma(nu, 1 / nu, _FEATURES))
    frequencies = rng.standard_normal((2, _FEATURES)) / scales
    phases = rng.uniform(0, 2 * np.pi, _FEATURES)
    parts = [np.cos(part @ frequencies + phases).sum(1) for part in np.array_split(x, n // 500)]
    return x, np.concatenate(parts) * np.sqrt(2 / _FEATURES) + rng.normal(0, nugget**0.5, n)
