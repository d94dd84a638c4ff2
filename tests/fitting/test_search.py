"""The search finds the maximum on awkward data, and what it returns can be used."""

import zlib

import numpy as np
import pytest
from scipy import stats

import gp
from benchmarks.designs import MARGIN, draw_case, random_ranges, transects
from tests.fitting.common import covariance, flat, nll, simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")


@pytest.mark.parametrize(
    ("plots", "each", "width", "options"),
    [(8, 15, 1e-4, {}), (6, 20, 1e-11, {}), (9, 50, 1e-5, {}), (30, 40, 1e-6, {"neighbors": 10})],
)
def test_far_apart_plots(plots, each, width, options):
    rng, n = np.random.default_rng(1), plots * each
    x = np.repeat(rng.random((plots, 2)), each, 0) + width * rng.random((n, 2))
    truth = {"sigma": 1.0, "rho": 0.4 * width, "nu": 1.5, "nugget": 0.05, "beta": np.zeros(1)}
    y = np.linalg.cholesky(covariance(truth, x, x) + 0.05 * np.eye(n)) @ rng.standard_normal(n)
    result = gp.fit_matern(x, y, **options)
    assert result.converged and result.log_likelihood > -nll(truth, x, y, np.ones((n, 1)))
    assert 0.5 < result.params["rho"] / truth["rho"] < 2


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_awkward_designs(seed):
    case = draw_case(seed)
    result = gp.fit_matern(case.x, case.y, **case.options)
    assert result.converged and result.log_likelihood > case.true_log_likelihood - MARGIN


def test_awkward_transects():
    rng = np.random.default_rng(442)
    x = transects(rng, int(np.exp(rng.uniform(np.log(40), np.log(600)))), rng.integers(1, 6))
    rho, nu = random_ranges(rng, x, None)[0], np.exp(rng.uniform(np.log(0.2), np.log(8)))
    matrix = covariance({"sigma": 1.0, "rho": rho, "nu": nu}, x, x)
    root = np.linalg.cholesky(matrix + rng.choice([1e-11, 1e-4, 0.01, 0.1, 1.0]) * np.eye(len(x)))
    y = root @ rng.standard_normal(len(x))
    truth = stats.multivariate_normal.logpdf(y, cov=stats.Covariance.from_cholesky(root))
    assert gp.fit_matern(x, y).log_likelihood > truth - MARGIN


def simulator(x):
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, -1])


@pytest.mark.parametrize(
    ("n", "d", "options"),
    [
        (100, 2, {}),
        (30, 1, {}),
        (100, 2, {"nugget": False}),
        (100, 2, {"nugget": 1e-30}),
        (100, 2, {"anisotropy": "axes", "reml": True}),
        (100, 2, {"method": "bfgs"}),
        (700, 2, {"neighbors": 15}),
    ],
)
def test_noise_free_data_converge_on_the_floor(n, d, options):
    rng = np.random.default_rng(n)
    x, new = rng.random((n, d)), 0.2 + 0.6 * rng.random((20, d))
    with pytest.warns(gp.FitWarning, match="nugget is on its floor, 1e-12 sigma"):
        result = gp.fit_matern(x, simulator(x), **options)
    assert result.converged and "nugget" in result.at_bound and np.isnan(result.stderr["nugget"])
    assert_close(result.params["nugget"], 1e-12 * result.params["sigma"] ** 2, 1e-9)
    assert_close(result.predict(new).mean, simulator(new), atol=1e-4)
    assert_close(result.simulate(new, seed=0)[:, 0], simulator(new), atol=1e-3)


def test_the_likelihood_on_the_floor_is_that_of_the_reported_parameters():
    x = np.random.default_rng(0).random((40, 1))
    result = gp.fit_matern(x, simulator(x), nu=2.5, mean="zero")
    z = np.sqrt(5) * np.abs(x - x.T) / result.params["rho"]
    matrix = result.params["sigma"] ** 2 * (1 + z + z * z / 3) * np.exp(-z)
    root = np.linalg.cholesky(matrix + result.params["nugget"] * np.eye(40))
    white = np.linalg.solve(root, simulator(x))
    expected = -(white @ white + 40 * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
    assert_close(result.log_likelihood, expected, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"nugget": False}, {"neighbors": 5}])
def test_copied_rows_count_once(options):
    x, y, covariate = simulate()
    rows = np.r_[0:90, 3, 7, 3]
    with pytest.warns(gp.FitWarning, match=r"Rows 90, 91, 92 .* copies of rows 3, 7, 3"):
        copied = gp.fit_matern(x[rows], y[rows], covariates=covariate[rows], **options)
    plain = gp.fit_matern(x, y, covariates=covariate, **options)
    assert_close(flat(copied.params), flat(plain.params), 1e-9)
    assert_close(copied.log_likelihood, plain.log_likelihood, 1e-12)


@pytest.mark.parametrize(("change", "nugget"), [(0.8, True), (0.0, 0.3)])
def test_repeats_stay_where_the_likelihood_has_a_maximum(change, nugget):
    x, y, _ = simulate(replicates=1)
    x, y = np.vstack([x, x[:2]]), np.append(y, y[:2] + [0, change])
    result = gp.fit_matern(x, y, nugget=nugget)
    assert not any("copies" in message for message in result.messages)
    assert_close(-result.log_likelihood, nll(result.params, x, y, np.ones((92, 1))), atol=1e-9)


@pytest.mark.parametrize(("days", "neighbors"), [(30, None), (120, 30)])
def test_a_long_range_in_space_beside_a_short_one_in_time(days, neighbors):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.tile(300 * rng.random((10, 2)), (days, 1)), np.arange(days).repeat(10)])
    matrix = covariance({"sigma": 1.0, "rho": 1.0, "nu": 1.5}, *[x / [400, 400, 1]] * 2)
    y = np.linalg.cholesky(matrix + 0.1 * np.eye(len(x))) @ rng.standard_normal(len(x))
    result = gp.fit_matern(x, y, anisotropy=[0, 0, 1], neighbors=neighbors)
    at_the_truth = stats.multivariate_normal.logpdf(y, cov=matrix + 0.1 * np.eye(len(x)))
    assert result.converged and result.log_likelihood > at_the_truth - 1
    assert 200 < result.params["rho"][0] < 800


def test_holding_nu_at_its_estimate_keeps_the_maximum():
    rng = np.random.default_rng(zlib.crc32(b"cens+axes"))  # it has two maxima, 2.05 apart
    x = rng.random((64, 2))
    matrix = covariance({"sigma": 1.0, "rho": 0.35, "nu": 1.0}, x, x) + 0.05 * np.eye(64)
    y = 1 + np.linalg.cholesky(matrix) @ rng.standard_normal(64)
    low, high = np.quantile(y, [0.25, 0.9])
    options = {"censored": 1 * (y > high) - (y < low), "anisotropy": "axes"}
    free = gp.fit_matern(x, y.clip(low, high), **options)
    held = gp.fit_matern(x, y.clip(low, high), nu=free.params["nu"], **options)
    assert_close(held.log_likelihood, free.log_likelihood, atol=1e-3)
