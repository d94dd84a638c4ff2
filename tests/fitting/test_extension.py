"""The recipes of docs/architecture.md: a new family and a new term, each one class and one line."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats

import gp
from gp._engine.covariances.matern import MaternBlocks, MaternSum
from gp._spatial.model.families import FAMILIES, Gaussian
from gp._spatial.model.families.family import FamilyParameter
from gp._spatial.model.terms import TERMS
from gp._spatial.model.terms.parameter import Coordinate, Parameter
from gp._spatial.model.terms.term import Term
from tests.fitting.common import covariance, differences
from tests.reference import assert_close

RNG = np.random.default_rng(0)
X = RNG.random((70, 2))
FIELD = np.linalg.cholesky(
    covariance({"sigma": 1.0, "rho": 0.3, "nu": 1.0}, X, X) + 0.05 * np.eye(70)
) @ RNG.standard_normal(70)


@dataclass(frozen=True)
class SinhArcsinh(Gaussian):
    """f = sinh(tails asinh(y) - skew), of Jones and Pewsey (2009)."""

    skew: float = 0.0
    tails: float = 1.0
    parameters = (
        FamilyParameter("skew", False, 0.0, (-3, 3)),
        FamilyParameter("tails", True, 0.0, (-2, 2)),
    )

    def why_propagated(self, data, options):
        return "this family"

    def angle(self, y):
        return self.tails * np.arcsinh(y) - self.skew

    def link(self, y):
        return np.sinh(self.angle(y))

    def inverse(self, f):
        return np.sinh((np.arcsinh(f) + self.skew) / self.tails)

    def log_jacobian(self, y):
        return np.log(self.tails * np.cosh(self.angle(y)) / np.hypot(1, y))

    def tilted(self, responses, latent):
        tilted, angle = super().tilted(responses, latent), self.angle(responses.y)
        in_angle = (latent.mean - tilted.mean) / latent.variance * np.cosh(angle) + np.tanh(angle)
        return tilted._replace(scores=np.array([-in_angle, 1 + in_angle * (angle + self.skew)]))


class SlopeVariance(Parameter):
    name, coordinate, unit_degree = "slope_variance", Coordinate.VARIANCE, 2

    def to_state(self, problem, entry, value, units):
        return value / units[0] ** 2

    def report(self, problem, state, values, jacobian):
        for array in (values, jacobian):
            array[self.places(problem.layout)] *= problem.field_units[0] ** 2


class RandomSlope(Term):
    """A random linear trend, in the standardised sites."""

    def __init__(self, data, options):
        self.parameters = [SlopeVariance(data, options)]

    def blank(self, problem):
        return {"slope_variance": 0.5}

    def extended(self, problem, covariance):
        return WithSlope(**vars(covariance))


class WithSlope(MaternSum):
    def on(self, sites, rows):
        return BlocksWithSlope(self, sites, rows)

    def between(self, left, right):
        return super().between(left, right) + self.slope_variance * left @ right.mT

    def variance(self, points):
        return super().variance(points) + self.slope_variance * points.square().sum(-1)

    @property
    def slope_variance(self):
        return float(self.parameters.others["slope_variance"])


class BlocksWithSlope(MaternBlocks):
    def __init__(self, model, sites, rows):
        super().__init__(model, sites, rows)
        self.model, self.products = model, sites.points[rows] @ sites.points[rows].mT

    def matrix(self, derivatives_follow):
        return super().matrix(derivatives_follow) + self.model.slope_variance * self.products

    def _derivatives(self, with_shapes):
        place = self.model.parameters.places().others["slope_variance"]
        return itertools.chain(super()._derivatives(with_shapes), [(place, self.products.clone())])


def assert_is_the_maximum(result, log_likelihood, names):
    """With the standard errors of its Hessian, and a profile interval in the last of the names."""
    point, errors = (np.hstack([each[k] for k in names]) for each in (result.params, result.stderr))
    assert result.converged
    assert_close(result.log_likelihood, log_likelihood(*point), atol=1e-6)
    gradient, hessian = differences(lambda v: -log_likelihood(*v), point, 1e-3 * errors)
    assert_close(gradient / 1e-3, 0, atol=5e-3)
    assert_close(1e-3 * np.diag(np.linalg.inv(hessian)) ** 0.5, 1, 0.02)
    high = result.confint(names[-1])[1]
    bounds = [(1e-3, None) if name in ("sigma", "rho") else (None, None) for name in names[:-1]]
    best = optimize.minimize(lambda v: -log_likelihood(*v, high), point[:-1], bounds=bounds)
    assert_close(2 * (result.log_likelihood + best.fun), stats.chi2.ppf(0.95, 1), atol=0.01)


def test_a_family_with_two_parameters(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "sinh_arcsinh", SinhArcsinh)
    y = SinhArcsinh(0.5, 0.7).inverse(FIELD)

    def log_likelihood(sigma, rho, beta, skew, tails):
        family, matrix = (
            SinhArcsinh(skew, tails),
            covariance({"sigma": sigma, "rho": rho, "nu": 1}, X, X),
        )
        normal = stats.multivariate_normal(np.full(70, beta), matrix + 0.05 * np.eye(70))
        return normal.logpdf(family.link(y)) + family.log_jacobian(y).sum()

    result = gp.fit_matern(X, y, nu=1, nugget=0.05, family="sinh_arcsinh")
    assert_is_the_maximum(result, log_likelihood, ["sigma", "rho", "beta", "skew", "tails"])
    result.save(tmp_path / "fit")
    assert gp.load_fit(tmp_path / "fit").summary() == result.summary()
    with pytest.raises(ValueError, match="trials has no meaning with family='sinh_arcsinh'"):
        gp.fit_matern(X, y, family="sinh_arcsinh", trials=1)


def test_a_term(monkeypatch):
    monkeypatch.setattr("gp._spatial.model.terms.TERMS", [*TERMS[:-1], RandomSlope, TERMS[-1]])
    y, centred = FIELD + 12 * X[:, 0] - 9 * X[:, 1], X - X.mean(0)
    products = centred @ centred.T / np.square(centred).sum(1).mean()

    def matrix(sigma, rho, slope_variance):
        field = covariance({"sigma": sigma, "rho": rho, "nu": 1}, X, X)
        return field + slope_variance * products + 0.05 * np.eye(70)

    def log_likelihood(sigma, rho, beta, slope_variance):
        return stats.multivariate_normal.logpdf(y - beta, cov=matrix(sigma, rho, slope_variance))

    result = gp.fit_matern(X, y, nu=1, nugget=0.05)
    assert_is_the_maximum(result, log_likelihood, ["sigma", "rho", "beta", "slope_variance"])
    params = result.params
    whole = matrix(params["sigma"], params["rho"], params["slope_variance"])
    kriged = y - 0.05 * np.linalg.solve(whole, y - params["beta"])
    assert_close(result.predict(X).mean, kriged, 1e-8)
    held = gp.fit_matern(X, y, fixed=params)
    assert_close(held.log_likelihood, result.log_likelihood, 1e-10)
    assert "slope_variance" in result.summary()
