"""The recipes of docs/architecture.md: a new family and a new term, each one class and one line."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import optimize, stats

import gp
from gp._spatial.model import terms
from gp._spatial.model.families import FAMILIES, Gaussian
from gp._spatial.model.families.family import FamilyParameter
from tests.fitting.common import covariance, differences
from tests.laws import laws
from tests.laws.cases import Case, draw
from tests.laws.paths import PATHS
from tests.laws.periodic import Periodic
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


def assert_is_the_maximum(result, log_likelihood, names):
    """With the standard errors of its Hessian, and a profile interval in the last of the names."""
    point, errors = (np.hstack([each[k] for k in names]) for each in (result.params, result.stderr))
    assert result.converged
    assert_close(result.log_likelihood, log_likelihood(*point), atol=1e-6)
    gradient, hessian = differences(lambda v: -log_likelihood(*v), point, 1e-3 * errors)
    assert_close(gradient / 1e-3, 0, atol=5e-3)
    assert_close(1e-3 * np.diag(np.linalg.inv(hessian)) ** 0.5, 1, 0.02)
    high = result.confint(names[-1])[1]
    bounds = [(1e-3, None)] * 2 + [(None, None)] * (len(point) - 3)  # on sigma and rho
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


@pytest.fixture
def periodic(monkeypatch):
    monkeypatch.setattr(terms, "TERMS", [*terms.TERMS[:-1], Periodic, terms.TERMS[-1]])


def with_waves(case):
    """The sites' spread is 0.4, so the search starts near this period."""
    return replace(case, y=case.y + 2 * np.sin(2 * np.pi * case.x / 0.7).sum(1, keepdims=True))


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
@pytest.mark.parametrize("path", [path for path in PATHS if path != "tree"])  # it is not a Matérn
def test_a_periodic_term_obeys_every_law_on_every_path(path, periodic):
    result = laws.check(with_waves(draw(["covariates"])), PATHS[path])
    assert_close(result.params["period"], 0.7, 0.15)


def test_a_periodic_term_has_the_errors_of_its_hessian(periodic):
    y = with_waves(Case(X, FIELD[:, None], {}, X, None)).y[:, 0]

    def log_likelihood(sigma, rho, beta, first, second, wave):
        waves = np.cos(2 * np.pi * (X[:, None] - X) / [first, second]).sum(-1)
        field = covariance({"sigma": sigma, "rho": rho, "nu": 1}, X, X) + 0.05 * np.eye(70)
        return stats.multivariate_normal.logpdf(y - beta, cov=field + wave**2 * waves)

    result = gp.fit_matern(X, y, nu=1, nugget=0.05)
    assert_is_the_maximum(result, log_likelihood, ["sigma", "rho", "beta", "period", "wave"])
    assert "period[1]" in result.summary()
    with pytest.raises(NotImplementedError, match="no GPyTorch kernel"):
        _ = result.model
