"""The gamma and Tweedie families, against mpmath, SciPy and importance sampling."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import gp
from gp._spatial.model.families.family import Normal, Responses
from gp._spatial.model.families.gamma import Gamma
from gp._spatial.model.families.tweedie import Tweedie
from tests.fitting.common import covariance
from tests.laws.dense import tweedie_log_density
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
FAMILIES = [Gamma(0.3), Tweedie(0.8, 1.2), Tweedie(3.0, 1.7)]


def responses(y):
    return Responses(np.array(y, float), np.ones(len(y)), np.zeros(len(y)))


def log_density(family, y, f):
    y = np.array([[y]], float)
    return float((family.log_kernel(y, y, y * 0 + f) + family.log_constant(y, y))[0, 0])


def by_mpmath(y, f, dispersion, power):
    with mpmath.workdps(30):
        a, b, y, mean = mpmath.mpf(power) - 1, 2 - mpmath.mpf(power), mpmath.mpf(y), mpmath.exp(f)
        rate, scale = mean**b / (dispersion * b), dispersion * a * mean**a
        if y == 0:
            return float(-rate)
        peak = y**b / (dispersion * b)
        reach = 12 * mpmath.sqrt(peak * a) + 40
        total = sum(
            rate**j / mpmath.factorial(j) * (y / scale) ** (j * b / a) / mpmath.gamma(j * b / a)
            for j in range(max(1, int(peak - reach)), int(peak + reach))
        )
        return float(mpmath.log(total / y) - rate - y / scale)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
@pytest.mark.parametrize(("y", "dispersion"), [(0, 2), (1e-30, 1), (0.3, 9), (7, 0.1), (2000, 0.4)])
def test_the_tweedie_density(y, dispersion, power):
    got = log_density(Tweedie(dispersion, power), y, 0.5)
    assert_close(got, by_mpmath(y, 0.5, dispersion, power), 1e-11, 1e-10)


@pytest.mark.parametrize(("y", "dispersion"), [(1e-200, 50), (1.6, 1e-4), (3000, 0.5)])
def test_the_gamma_density(y, dispersion):
    expected = stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * np.exp(0.5))
    assert_close(log_density(Gamma(dispersion), y, 0.5), expected, 1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_scores_are_derivatives(family):
    y = responses([1e-3, 0.7, 900] + [0] * isinstance(family, Tweedie))
    latent = Normal(np.ones(len(y.y)), np.full(len(y.y), 2.0))
    centre = np.array([p.coordinate(getattr(family, p.name)) for p in family.parameters])
    for score, step in zip(
        family.tilted(y, latent).scores, 1e-5 * np.eye(len(centre)), strict=True
    ):
        ahead, behind = (family.at(centre + s).tilted(y, latent).log_mass for s in (step, -step))
        assert_close(score, (ahead - behind) / 2e-5, 1e-5, 1e-6)


@pytest.mark.parametrize("family", [*FAMILIES, Tweedie(0.01, 1.5)])
@pytest.mark.parametrize("variance", [1e-4, 1.0])
def test_the_predictive_distribution(family, variance):
    """Tails are integrals of the density, and draws agree with the moments and the CRPS."""
    one, latent = np.ones(1), Normal(np.array([0.4]), np.array([variance]))
    levels = [family.quantile(latent, one, True, q)[0] for q in (0.6, 0.95)]
    grid = np.geomspace(*levels, 129)
    density = np.exp(family.tilted(responses(grid), latent.take([0] * len(grid))).log_mass)
    assert_close(integrate.simpson(density, x=grid), 0.35, 1e-5)

    rng, count = np.random.default_rng(1), 400_000
    draws = family.sample(rng.normal(0.4, variance**0.5, count), one, True, rng)
    mean, spread = family.moments(latent, one, True)
    assert abs(draws.mean() - mean) < 5 * np.sqrt(spread / count)
    assert_close(draws.var(), spread, 0.06)
    assert_close(np.mean(draws > 0), family.exceedance(latent, one, True, 0 * one), atol=0.004)
    assert_close(np.mean(draws > levels[1]), 0.05, atol=0.002)
    crps = np.abs(draws - 2).mean() - np.abs(draws - np.roll(draws, 1)).mean() / 2
    assert_close(family.crps(responses([2]), latent), crps, 0.02)


def survey(n, family):
    rng = np.random.default_rng(0)
    x = rng.random((n, 2))
    matrix = covariance({"sigma": 1.0, "rho": 0.3, "nu": 1.5}, x, x) + 1e-9 * np.eye(n)
    f = np.linalg.cholesky(matrix) @ rng.standard_normal(n)
    return x, family.sample(f, np.ones(n), True, rng), matrix


@pytest.mark.parametrize(
    ("name", "family"), [("gamma", Gamma(0.5)), ("tweedie", Tweedie(1.5, 1.4))]
)
def test_the_likelihood_against_importance_sampling(name, family):
    x, y, matrix = survey(25, family)
    fixed = {"sigma": 1.0, "rho": 0.3, "nu": 1.5, "beta": 0.0} | vars(family)
    result = gp.fit_matern(x, y, family=name, fixed=fixed)
    draws = result.simulate(x, draws=4000, link=True, seed=0)
    proposal = stats.multivariate_t(draws.mean(1), np.cov(draws), df=12, seed=0)
    f = proposal.rvs(40_000)
    if name == "gamma":
        logs = stats.gamma.logpdf(y, 2, scale=np.exp(f) / 2).sum(1)
    else:
        logs = tweedie_log_density(y[:, None], f.T, 1.5, 1.4).sum(0)
    logs += stats.multivariate_normal(cov=matrix).logpdf(f) - proposal.logpdf(f)
    assert_close(result.log_likelihood, logsumexp(logs) - np.log(len(f)), atol=0.05)


def test_a_tweedie_fit_follows_its_unit():
    x, y, _ = survey(100, Tweedie(1.0, 1.5))
    grams, tonnes = (gp.fit_matern(x, y * unit, family="tweedie", nu=1.5) for unit in (1e6, 1))
    power = tonnes.params["power"]
    assert_close(grams.params["power"], power, 1e-3)
    assert_close(grams.stderr["power"], tonnes.stderr["power"], 0.03)
    assert_close(grams.params["dispersion"], tonnes.params["dispersion"] * 1e6 ** (2 - power), 0.02)
    assert_close(
        grams.log_likelihood + (y > 0).sum() * np.log(1e6), tonnes.log_likelihood, atol=0.01
    )
    low, high = tonnes.confint("power")
    assert 1 < low < 1.5 < high < 2


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        (-1, {"family": "tweedie"}, "negative amounts"),
        (0, {"family": "gamma"}, "zeros.*family='tweedie'"),
        (1, {"family": "tweedie", "fixed": {"power": 2}}, "between 1 and 2"),
        (1, {"family": "gamma", "transform": "log"}, "transform has no meaning"),
    ],
)
def test_bad_input(first, options, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(np.arange(20.0), [first, *range(1, 20)], **options)


@pytest.mark.slow
def test_mostly_zeros_reach_the_maximum_near_the_truth():
    rng = np.random.default_rng(3)
    x, truth = rng.random((200, 2)), {"sigma": 1.5, "rho": 0.2, "nu": 1.0, "dispersion": 14.0}
    root = np.exp(np.linalg.cholesky(covariance(truth, x, x)) @ rng.standard_normal(200) / 2)
    y = rng.gamma(rng.poisson(root / 7)) * 7 * root
    found, near = (gp.fit_matern(x, y, family="tweedie", init=init) for init in (None, truth))
    assert found.converged and found.log_likelihood > near.log_likelihood - 0.02


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_sparse_amounts_with_no_field(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((150, 2)), 5 * rng.gamma(rng.poisson(0.2, 150))
    result = gp.fit_matern(x, y, family="tweedie")
    assert result.converged and "cannot be told from white noise" in result.messages[0]
