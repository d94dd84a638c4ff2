"""The smoothness that each approximate objective favours, when all else is at its best.

These are dense closed forms on scikit-learn's kernel, so neither our kernel nor an optimiser's luck
has any part in them. With Q the precision of Vecchia's prior and P = Q + I / noise that of the
posterior, the best independent values leave VNNGP's objective below Vecchia's log-likelihood by

    (sum_i log P_ii - log det P) / 2.
"""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

from .harness import heading, row

POINTS, NEIGHBORS, INDUCING, NOISE, RANGE = 600, 16, 64, 0.01, 0.2


def correlations(nu: float, distances: np.ndarray) -> np.ndarray:
    grid = np.geomspace(distances[distances > 0].min(), distances.max(), 4000)
    values = CubicSpline(grid, Matern(nu=nu)(grid[:, None], [[0.0]])[:, 0])(distances)
    return np.where(distances > 0, values, 1)


def logdet(factor: tuple) -> float:
    return 2 * np.log(np.diag(factor[0])).sum()


def exact(field: np.ndarray, noise: float, y: np.ndarray) -> float:
    factor = cho_factor(field + noise * np.eye(len(y)))
    return -(logdet(factor) + y @ cho_solve(factor, y)) / 2


def sparse(field: np.ndarray, noise: float, y: np.ndarray) -> float:
    """The bound of Titsias (2009), which is SGPR's, and SVGP's at its best."""
    cross = field[:INDUCING]
    explained = cross.T @ np.linalg.solve(cross[:, :INDUCING] + 1e-6 * np.eye(INDUCING), cross)
    return exact(explained, noise, y) - np.trace(field - explained) / (2 * noise)


def by_neighbors(field, noise, y, near, independent: bool) -> float:
    """With GPyTorch's jitter of 1e-3. ``near`` lists each point's earlier neighbours."""
    n, field = len(y), field + 1e-3 * np.eye(len(y))
    root = np.eye(n)
    for i, earlier in enumerate(near):
        weights = np.linalg.solve(field[np.ix_(earlier, earlier)], field[earlier, i])
        root[i, earlier] = -weights
        root[i] /= np.sqrt(field[i, i] - weights @ field[earlier, i])
    precision = root.T @ root + np.eye(n) / noise
    factor = cho_factor(precision)
    squares = y @ y / noise - y @ cho_solve(factor, y) / noise**2
    volume = np.log(np.diag(precision)).sum() if independent else logdet(factor)
    return np.log(np.diag(root)).sum() - (squares + volume + n * np.log(noise)) / 2


def best_order(objective, distances: np.ndarray, y: np.ndarray, nu: float) -> float:
    def loss(logs: np.ndarray) -> float:
        variance, length, order, noise = np.exp(logs)
        return -objective(variance * correlations(order, distances / length), noise, y)

    bounds = np.log([(0.01, 100), (0.01, 10), (0.1, 20), (1e-4, 10)])
    start = np.log([1, RANGE, nu, NOISE])
    return np.exp(minimize(loss, start, bounds=bounds, options={"eps": 1e-4}).x[2])


def run(device: torch.device) -> None:
    heading("True ν", "exact", "inducing points", "neighbours", "neighbours, independent (VNNGP)")
    rng = np.random.default_rng(0)
    distances = cdist(*[rng.random((POINTS, 2))] * 2)
    near = [np.argsort(distances[i, :i])[:NEIGHBORS] for i in range(POINTS)]
    objectives = [
        exact,
        sparse,
        lambda *args: by_neighbors(*args, near, independent=False),
        lambda *args: by_neighbors(*args, near, independent=True),
    ]
    for nu in (0.8, 2.5):
        matrix = correlations(nu, distances / RANGE) + NOISE * np.eye(POINTS)
        y = np.linalg.cholesky(matrix) @ rng.standard_normal(POINTS)
        row(nu, *(best_order(objective, distances, y, nu) for objective in objectives))
