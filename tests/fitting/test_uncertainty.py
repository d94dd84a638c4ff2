"""Predictions carry the parameters' uncertainty."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats

import gp
from benchmarks import small_data
from gp._engine.thresholds import THRESHOLDS
from tests.fitting.common import covariance, simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
NEW = np.array([[1.0, 2.0], [1.2, 2.3], [5.0, 5.0], [12.0, 3.0]])


def ordinary_kriging(x, y, rho):
    """For an exponential correlation and no noise: the means, the variances over sigma^2, the
    residuals' quadratic form, and the restricted log-likelihood with sigma integrated out."""
    params = {"sigma": 1.0, "rho": rho, "nu": 0.5}
    inverse, cross = np.linalg.inv(covariance(params, x, x)), covariance(params, x, NEW)
    weights, total = inverse @ cross, inverse.sum()
    left = y - inverse.sum(0) @ y / total
    variance = 1 - (weights * cross).sum(0) + (1 - weights.sum(0)) ** 2 / total
    squares = left @ inverse @ left
    height = np.linalg.slogdet(inverse)[1] - np.log(total) - (len(y) - 1) * np.log(squares)
    return y[0] - left[0] + weights.T @ left, variance, squares, height / 2


def rough(n):
    return simulate(n, replicates=1, nu=0.5, nugget=0.0)[:2]


@pytest.mark.parametrize("n", [12, 150, 210])
@pytest.mark.parametrize("reml", [False, True])
def test_an_unknown_scale_gives_the_variance_of_students_t(n, reml):
    x, y = rough(n)
    result = gp.fit_matern(x, y, nu=0.5, nugget=False, fixed={"rho": 3.0}, reml=reml)
    mean, variance, squares, _ = ordinary_kriging(x, y, 3.0)
    expected = stats.t(n - 1, scale=np.sqrt(variance * squares / (n - 1))).var()
    assert_close(result.predict(NEW), [mean, expected], 1e-7)


def test_an_unknown_range_is_integrated_over():
    x, y = rough(20)
    result = gp.fit_matern(x, y, nu=0.5, nugget=False)
    scores, spread = np.linspace(-3, 3, 61), np.sqrt(x.var(0).sum())
    each = [ordinary_kriging(x, y, 0.7 * spread * np.exp(np.sinh(0.9 * u))) for u in scores]
    means, variances, squares, heights = map(np.array, zip(*each, strict=True))
    weights = np.exp(heights - heights.max() - scores**2 / 2)
    known = result.predict(NEW, plug_in=True)
    errors = variances * squares[:, None] / 17 + (means - known.mean) ** 2
    found = result.predict(NEW)
    assert np.array_equal(found.mean, known.mean) and (found.variance > 1.1 * known.variance).any()
    expected = weights @ errors / weights.sum()
    assert_close(found.variance[:3], expected[:3], 0.04)
    assert_close(found.variance[3], expected[3], 0.2)  # far outside, the prior's tail decides


def test_larger_data_get_twice_the_variance_of_the_means_change():
    x, y = rough(220)
    result = gp.fit_matern(x, y - 5, mean="zero", nu=0.5, nugget=False)
    rho, known = result.params["rho"], result.predict(NEW, plug_in=True)
    ends = ({"sigma": 1.0, "rho": rho * np.exp(step), "nu": 0.5} for step in (-1e-3, 1e-3))
    below, above = (
        covariance(p, NEW, x) @ np.linalg.solve(covariance(p, x, x), y - 5) for p in ends
    )
    expected = 2 * ((above - below) / 2e-3 * result.stderr["rho"] / rho) ** 2
    # The fit's error is from the Hessian, and the correction's from the average information.
    assert_close(result.predict(NEW).variance - 220 / 218 * known.variance, expected, 0.35)


@pytest.mark.parametrize("name", ["sampled", "corrected"])
def test_nothing_jumps_where_the_method_changes(name):
    x, y, _ = simulate(200, replicates=1)
    params, found = gp.fit_matern(x, y).params, []
    for last in 200, 201:
        with mock.patch.object(THRESHOLDS, name, last):
            found.append(gp.fit_matern(x, y, init=params).predict(NEW).variance)
    assert not np.array_equal(*found)
    assert_close(*found, 0.005)


def test_held_parameters_add_nothing():
    x, y, _ = simulate(30, replicates=1)
    held = gp.fit_matern(x, y, fixed={"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3})
    assert np.array_equal(held.predict(NEW), held.predict(NEW, plug_in=True))
    with pytest.raises(ValueError, match="plug_in is 'no'"):
        held.predict(NEW, plug_in="no")


def test_units_and_the_order_of_rows_and_columns_do_not_matter():
    x, y, _ = simulate(40, replicates=1)
    expected = gp.fit_matern(x, y, anisotropy="axes").predict(NEW).variance
    other = gp.fit_matern([1e3, 0.1] * x[::-1, ::-1], 1e4 * y[::-1], anisotropy="axes")
    assert_close(other.predict([1e3, 0.1] * NEW[:, ::-1]).variance, 1e8 * expected, 1e-4)


@pytest.mark.parametrize("n", [25, 130])
def test_all_methods_describe_one_distribution(n):
    x, y, _ = simulate(n, replicates=1)
    model = gp.MaternRegressor().fit(x, y)
    result, (mean, matrix) = model.result_, model.predict(NEW, return_cov=True)
    variance, sd = result.predict(NEW).variance, np.sqrt(np.diag(matrix))
    assert_close(sd**2, variance, 1e-10)
    assert_close(result.quantile(NEW, 0.9), stats.norm.ppf(0.9, mean, sd), 1e-10)
    assert_close(result.exceedance(NEW, 8.0), stats.norm.sf(8.0, mean, sd), 1e-8)
    draws = result.simulate(NEW, draws=20_000, seed=0)
    assert_close((np.cov(draws) - matrix) / np.outer(sd, sd), 0, atol=0.04)
    np.fill_diagonal(matrix, result.predict(NEW, nugget=False).variance)
    assert_close(result.average(NEW, 0).variance, matrix.mean(), 1e-8)
    for folds in None, [(np.arange(15), np.arange(15, 25))]:
        wide, known = (result.cross_validate(folds, plug_in=each) for each in (False, True))
        assert np.array_equal(wide.mean, known.mean, equal_nan=True)
        assert 1.005 < np.nanmean(wide.variance / known.variance) < 2


def test_an_emulator_of_the_borehole_covers_new_runs():
    x, new = (
        stats.qmc.LatinHypercube(8, seed=3).random(40),
        np.random.default_rng(0).random((500, 8)),
    )
    result = gp.fit_matern(x, small_data.borehole(x), anisotropy="axes")
    known, widened = (
        small_data.covered(result, new, small_data.borehole(new), plug_in=each)
        for each in (True, False)
    )
    assert known < 80 and widened >= 90


@pytest.mark.slow
def test_intervals_from_thirty_sites_cover():
    case = small_data.gaussian, small_data.MIDDLING, 30
    known, widened, *_, gain = np.mean([small_data.one_field(*case, s) for s in range(100)], 0)
    assert known < 92 and 93.5 < widened < 96.5 and gain > 0
