"""The model of ``fit_matern`` written out with SciPy."""

import numpy as np
from scipy.spatial.distance import cdist

from tests.reference import scipy_matern


def covariance(params, x1, x2):
    rho, angle = params["rho"], params.get("angle", [0])[0]
    turn = np.eye(x1.shape[1])
    if angle:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return params["sigma"] ** 2 * scipy_matern(
        params["nu"], cdist(x1 @ turn / rho, x2 @ turn / rho)
    )


def nll(params, x, y, design, reml=False):
    y = y.reshape(len(x), -1)
    matrix = covariance(params, x, x) + params["nugget"] * np.eye(len(x))
    inverse, beta, restricted = np.linalg.inv(matrix), params["beta"], 0.0
    if reml:
        information = y.shape[1] * design.T @ inverse @ design
        beta = np.linalg.solve(information, design.T @ inverse @ y.sum(1))
        restricted = np.linalg.slogdet(information / (2 * np.pi))[1]
    residual = y - (design @ beta)[:, None]
    logdet = y.shape[1] * np.linalg.slogdet(2 * np.pi * matrix)[1]
    return (logdet + np.sum(residual * (inverse @ residual)) + restricted) / 2


def simulate(n=90, replicates=2, seed=1, **changes):
    """Sites, responses and one covariate."""
    params = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3, **changes}
    rng = np.random.default_rng(seed)
    x, covariate = rng.random((n, 2)) * 10, rng.standard_normal((n, 1)) + 4
    root = np.linalg.cholesky(covariance(params, x, x) + params["nugget"] * np.eye(n))
    y = 5 + 0.7 * covariate + root @ rng.standard_normal((n, replicates))
    return x, y[:, 0] if replicates == 1 else y, covariate


def with_constant(covariate):
    return np.hstack([np.ones_like(covariate), covariate])


def flat(mapping):
    return np.concatenate([np.ravel(value) for value in mapping.values()])


def unflatten(vector, like):
    parts = np.split(vector, np.cumsum([np.size(value) for value in like.values()]))
    return {
        name: part if np.ndim(like[name]) else part[0]
        for name, part in zip(like, parts, strict=False)
    }


def differences(function, point, steps):
    """The gradient and Hessian by central differences, in units of ``steps``."""
    moves = np.diag(steps)[steps > 0]
    gradient = np.array([function(point + m) - function(point - m) for m in moves]) / 2
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * function(point + s * a + t * b) for s, t in corners) / 4 for a in moves]
        for b in moves
    ]
    return gradient, np.array(hessian)
