"""The model of ``fit_matern`` written out with SciPy."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist, pdist, squareform

from tests.reference import assert_close, scipy_matern


def covariance(params, x1, x2):
    if np.ndim(params["sigma"]):  # a sum of fields
        names = [name for name in ("sigma", "rho", "angle", "nu") if name in params]
        parts = zip(*(params[name] for name in names), strict=True)
        return sum(covariance(dict(zip(names, part, strict=True)), x1, x2) for part in parts)
    rho, angle = params["rho"], params.get("angle", [0])[0]
    turn = np.eye(x1.shape[1])
    if angle:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    if x2 is x1:  # kv takes most of these tests' time, so it sees each pair once
        correlation = squareform(scipy_matern(params["nu"], pdist(x1 @ turn / rho))) + np.eye(
            len(x1)
        )
    else:
        correlation = scipy_matern(params["nu"], cdist(x1 @ turn / rho, x2 @ turn / rho))
    return params["sigma"] ** 2 * correlation


def nll(params, x, y, design, reml=False, noise=0.0, field=None):
    """NaN in ``y`` is not observed. ``field`` replaces the covariance that ``params`` gives."""
    y = y.reshape(len(x), -1)
    field = covariance(params, x, x) if field is None else field
    noise = np.broadcast_to(np.reshape(noise, (len(x), -1)) if np.ndim(noise) else noise, y.shape)
    replicates, roots = [], {}
    for column, variances in zip(y.T, noise.T + params["nugget"], strict=True):
        seen = ~np.isnan(column)
        if (key := (seen.tobytes(), variances.tobytes())) not in roots:
            roots[key] = np.linalg.cholesky(field[seen][:, seen] + np.diag(variances[seen]))
        root, sides = roots[key], np.column_stack([design[seen], column[seen]])
        white = solve_triangular(root, sides, lower=True, check_finite=False)
        replicates.append((np.log(2 * np.pi * np.diag(root) ** 2).sum(), white))
    logdet, white = sum(part[0] for part in replicates), np.vstack([part[1] for part in replicates])
    beta, restricted = params["beta"], 0.0
    if reml:
        beta = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        restricted = np.linalg.slogdet(white[:, :-1].T @ white[:, :-1] / (2 * np.pi))[1]
    return (logdet + np.square(white[:, -1] - white[:, :-1] @ beta).sum() + restricted) / 2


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
        name: part.reshape(np.shape(like[name])) if np.ndim(like[name]) else part[0]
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


def assert_optimum_with_curvature(result, reference, reml=False):
    """``reference`` maps parameters to a negative log-likelihood."""
    point, steps = flat(result.params), np.nan_to_num(flat(result.stderr)) * 1e-3
    if reml:  # the restricted likelihood has no beta
        steps[-len(result.params["beta"]) :] = 0
    gradient, hessian = differences(lambda v: reference(unflatten(v, result.params)), point, steps)
    assert result.converged and len(gradient) >= 3
    assert_close(result.log_likelihood, -reference(result.params), atol=1e-9)
    assert gradient @ np.linalg.solve(hessian, gradient) < 1e-7
    free = steps > 0
    scaled = result.covariance[np.ix_(free, free)] / np.outer(steps[free], steps[free])
    assert_close(scaled / 1e6, np.linalg.inv(hessian) / 1e6, atol=2e-3)
