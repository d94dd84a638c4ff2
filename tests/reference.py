"""Expected values from Arb's tables, mpmath and SciPy, and the errors measured against them."""

import functools
import math
from pathlib import Path

import mpmath
import numpy as np
import scipy.special
import torch

DATA = Path(__file__).parent / "data"
# (derivatives in the order, in the argument) of a table's columns
COLUMNS = [(0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (1, 1)]


@functools.cache
def _remembered_besselk(nu, x, precision):
    return mpmath.besselk(nu, x)


def _besselk(nu, x):
    """mpmath is slow near integer orders, and every form of K asks for the same values."""
    return _remembered_besselk(nu, x, mpmath.mp.prec)


def _matern(nu, r):
    z = mpmath.sqrt(2 * nu) * r
    return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * _besselk(nu, z)


MPMATH = {
    "besselk": _besselk,
    "scaled_besselk": lambda nu, x: _besselk(nu, x) * mpmath.exp(x),
    "log_besselk": lambda nu, x: mpmath.log(_besselk(nu, x)),
    "besselk_xv": lambda nu, x: _besselk(nu, x) * x**nu,
    "matern_correlation": _matern,
}


def exact(name, nu, x, a=0, b=0):
    """One derivative by mpmath, differenced in the argument's own scale at raised precision."""
    with mpmath.workdps(25 + int(min(abs(nu), x) / 2)):  # mpmath cancels when both are large
        nu, x = mpmath.mpf(float(nu)), mpmath.mpf(float(x))
        scaled = mpmath.diff(lambda v, t: MPMATH[name](v, x * t), (nu, 1), (a, b))
        return float(scaled / x**b)


def generate(name, points, columns=COLUMNS):
    """Rows laid out as in the Arb tables."""
    return double([[nu, x, *(exact(name, nu, x, *c) for c in columns)] for nu, x in points])


def slow(*values):
    """A case that only ``make test-all`` runs."""
    import pytest  # the benchmarks use this module, and do without pytest

    return pytest.param(*values, marks=pytest.mark.slow)


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def load(name):
    return double(np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1))


def derivative(function, nu, x, a, b):
    """One derivative of an elementwise function, by repeated backward passes."""
    nu, x = (t.clone().requires_grad_() for t in torch.broadcast_tensors(nu, x))
    value = function(nu, x)
    for variable in [nu] * a + [x] * b:
        (value,) = torch.autograd.grad(value.sum(), variable, create_graph=True)
    return value.detach()


def errors(name, function, table):
    """Each column's worst error, by the measures of data/README.md."""
    nu, x, true = table[:, :1], table[:, 1:2], table[:, 2:]
    got = torch.cat([derivative(function, nu, x, *c) for c in COLUMNS], dim=1)
    a, b = double(COLUMNS, device=table.device).T
    if name == "besselk_box":
        return ((got - true).abs() / torch.maximum(true.abs(), true[:, :1])).amax(0).cpu()
    weight = nu**a * x ** (2 * (b == 2)) if name == "matern" else x.clamp(max=1) ** b
    return ((got - true).abs() * weight / (true * weight).abs().clamp(min=1)).amax(0).cpu()


def scipy_matern(nu, r):
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    value = 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    return np.where(r > 0, value, 1)


def assert_close(got, expected, rtol=0.0, atol=0.0):
    got, expected = (
        t.detach().cpu().double().numpy() if torch.is_tensor(t) else t for t in (got, expected)
    )
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol)


def assert_matrix_close(got, expected, tolerance):
    """Errors relative to the largest entry."""
    assert np.shape(got) == np.shape(expected)
    assert_close(got, expected, atol=tolerance * float(abs(expected).max()))


def scipy_nonstationary(squares, left, right, d):
    """Paciorek and Schervish's covariance. Each side is (sigma, rho, nu) at its points."""
    (sigma1, rho1, nu1), (sigma2, rho2, nu2) = (v[:, None] for v in left), right
    l1, l2 = rho1**2 / (2 * nu1), rho2**2 / (2 * nu2)
    spread, nu, gamma = (l1 + l2) / 2, (nu1 + nu2) / 2, scipy.special.gamma
    factor = (np.sqrt(l1 * l2) / spread) ** (d / 2) * gamma(nu) / np.sqrt(gamma(nu1) * gamma(nu2))
    return sigma1 * sigma2 * factor * scipy_matern(nu, np.sqrt(squares / (2 * nu * spread)))


def implied_covariance(field, noise, blocks, knots):
    """Of data whose ``blocks`` are also given the field at the first ``knots`` sites, for arrays
    or tensors: the joint precision is the sum of the blocks', and the knots are integrated out."""
    xp, n = torch if isinstance(field, torch.Tensor) else np, len(field)
    sites, extra = np.r_[np.arange(n), blocks[0].rows[0, :knots]], n + np.arange(knots)
    joint = field[sites][:, sites]
    joint[:n, :n] += noise
    joint[extra, extra] *= 1 + 1e-8
    precision = xp.zeros_like(joint)
    precision[np.ix_(extra, extra)] += xp.linalg.inv(joint[np.ix_(extra, extra)])
    for level in blocks:
        for rows in level.rows:
            for sign, chosen in (
                (1, np.r_[extra, rows]),
                (-1, np.r_[extra, rows[: -level.n_response]]),
            ):
                precision[np.ix_(chosen, chosen)] += sign * xp.linalg.inv(
                    joint[np.ix_(chosen, chosen)]
                )
    return xp.linalg.inv(precision)[:n, :n]


def scipy_multivariate_matern(params, x1, kinds1, x2, kinds2):
    """Between points of the given variables. Each has a range, or one for each (turned) axis."""
    sigma, nu, d = params["sigma"], params["nu"], x1.shape[1]
    spreads = []
    for v, rho in enumerate(params["rho"]):
        turn = np.eye(d)
        if "angle" in params:
            cos, sin = np.cos(params["angle"][v, 0]), np.sin(params["angle"][v, 0])
            turn = np.array([[cos, -sin], [sin, cos]])
        spreads.append(turn * np.square(rho) @ turn.T / (2 * nu[v]))
    matrix = np.zeros((len(x1), len(x2)))
    for i, j in np.ndindex(len(nu), len(nu)):
        order, mean = (nu[i] + nu[j]) / 2, (spreads[i] + spreads[j]) / 2
        volumes = np.linalg.det(spreads[i] @ spreads[j]) ** 0.25 / np.linalg.det(mean) ** 0.5
        gammas = math.gamma(order) / math.sqrt(math.gamma(nu[i]) * math.gamma(nu[j]))
        lags = x1[kinds1 == i, None] - x2[kinds2 == j]
        r = np.sqrt((lags @ np.linalg.inv(2 * order * mean) * lags).sum(-1))
        height = params["correlation"][i, j] * sigma[i] * sigma[j] * volumes * gammas
        matrix[np.ix_(kinds1 == i, kinds2 == j)] = height * scipy_matern(order, r)
    return matrix
