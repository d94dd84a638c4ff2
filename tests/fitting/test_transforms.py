"""Box-Cox powers, offsets and censored values."""

import functools

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from scipy.special import boxcox, inv_boxcox

import gp
from tests.fitting.common import covariance, differences, flat, nll, simulate, unflatten
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
X, GAUSSIAN, _ = simulate(n=90, replicates=1, nugget=0.1)
Y, ONES, NEW = np.exp(GAUSSIAN / 5), np.ones((90, 1)), np.array([[2.0, 3.0], [7.5, 8.0]])


@functools.cache
def fitted(transform):
    return gp.fit_matern(X, Y, transform=transform)


def transformed_nll(params, y=Y):
    power = params["power"]
    return nll(params, X, boxcox(y, power), ONES) - (power - 1) * np.log(y).sum()


@pytest.mark.parametrize(("transform", "power"), [("log", 0), (0.5, 0.5), (-0.3, -0.3)])
def test_a_fixed_power_is_a_plain_fit_with_a_jacobian(transform, power):
    result, plain = fitted(transform), gp.fit_matern(X, boxcox(Y, power))
    assert_close(flat(result.params), flat(plain.params), 1e-9)
    assert_close(result.log_likelihood, -transformed_nll(result.params | {"power": power}), 1e-10)
    assert_close(result.predict(NEW, link=True), plain.predict(NEW), 1e-9)
    latent = stats.norm(plain.predict(NEW).mean, np.sqrt(plain.predict(NEW).variance))
    assert_close(result.quantile(NEW, 0.8), inv_boxcox(latent.ppf(0.8), power), 1e-9)
    assert_close(result.exceedance(NEW, [4, -1]), [latent.sf(boxcox(4, power))[0], 1], 1e-9)
    draws = result.simulate(NEW, draws=3, seed=0)
    assert_close(draws, inv_boxcox(plain.simulate(NEW, draws=3, seed=0), power), 1e-8)


@pytest.mark.parametrize(("transform", "power"), [("log", 0), (0.5, 0.5)])
def test_moments_are_those_of_y(transform, power):
    mean, variance = fitted(transform).predict(NEW, link=True)

    def moment(k):
        def integrand(t):
            return inv_boxcox(mean + np.sqrt(variance) * t, power) ** k * stats.norm.pdf(t)

        return integrate.quad_vec(integrand, -7, 9)[0]

    assert_close(fitted(transform).predict(NEW), [moment(1), moment(2) - moment(1) ** 2], 1e-6)


def test_an_infinite_mean_gives_the_median_and_says_so():
    with pytest.warns(gp.FitWarning, match="`mean` is the median"):
        mean = fitted(-0.3).predict(NEW).mean
    assert_close(mean, fitted(-0.3).quantile(NEW, 0.5), 1e-12)


def test_errors_and_intervals_under_a_learned_power():
    result = fitted("boxcox")
    gradient, hessian = differences(
        lambda v: transformed_nll(unflatten(v, result.params)),
        flat(result.params),
        1e-4 * flat(result.stderr),
    )
    assert gradient @ np.linalg.solve(hessian, gradient) < 1e-5
    assert_close(np.sqrt(np.diag(np.linalg.inv(hessian))), np.full(6, 1e4), 0.01)
    for end in result.confint("power"):
        lost = result.log_likelihood - fitted(end).log_likelihood
        assert_close(2 * lost, stats.chi2.ppf(0.95, 1), 1e-3)
    held = fitted(result.params["power"])
    assert_close(result.quantile(NEW, 0.9), held.quantile(NEW, 0.9), 1e-3)
    assert_close(result.cross_validate().crps, held.cross_validate().crps, 1e-3)
    assert len(result.plot_variogram().lines) == 2


def test_scores_are_on_the_scale_of_y():
    found, logs = fitted("log").cross_validate(), gp.fit_matern(X, np.log(Y)).cross_validate()
    sd = np.sqrt(logs.variance)
    z, mean = (np.log(Y) - logs.mean) / sd, np.exp(logs.mean + sd**2 / 2)
    cdf = stats.norm.cdf
    crps = Y * (2 * cdf(z) - 1) - 2 * mean * (cdf(z - sd) + cdf(sd / np.sqrt(2)) - 1)
    log_score = -stats.lognorm.logpdf(Y, sd, scale=np.exp(logs.mean)).mean()
    assert_close(found.mean, mean, 1e-8)
    assert_close([found.crps, found.log_score], [crps.mean(), log_score], 3e-4)
    assert_close(logs.log_score, log_score - np.log(Y).mean(), 1e-8)
    assert found.coverage == logs.coverage and np.isnan(found.brier)


def censored_nll(params, y, sides):
    """The density of the exact values, times the chance of the others given them."""
    matrix, out = covariance(params, X, X) + params["nugget"] * np.eye(90), sides != 0
    residual, flips = y - params["beta"][0], -sides[out]
    weights = np.linalg.solve(matrix[~out][:, ~out], matrix[~out][:, out]).T
    spread = (matrix[out][:, out] - weights @ matrix[~out][:, out]) * np.outer(flips, flips)
    limits = flips * (residual[out] - weights @ residual[~out])
    chance = stats.multivariate_normal(cov=spread, seed=0, abseps=1e-7).logcdf(limits)
    return -chance - stats.multivariate_normal(cov=matrix[~out][:, ~out]).logpdf(residual[~out])


def test_censored_values_against_the_normal_integral():
    low, high = np.quantile(GAUSSIAN, [0.08, 0.95])
    sides, y = 1.0 * (high < GAUSSIAN) - (low > GAUSSIAN), GAUSSIAN.clip(low, high)
    result = gp.fit_matern(X, y, censored=sides)
    assert result.converged and "Censored: 8 values below their limit, and 5 above" in repr(result)
    assert_close(result.log_likelihood, -censored_nll(result.params, y, sides), atol=0.03)
    for name in ("sigma", "nu"):
        moved = [{name: result.params[name] * factor} for factor in (0.9, 1.1)]
        assert all(
            -censored_nll(result.params | m, y, sides) < result.log_likelihood for m in moved
        )
    assert 0.85 < result.cross_validate(3).coverage <= 1


def test_true_means_below_the_limit_also_under_a_transform():
    limit = np.quantile(Y, 0.3)
    y, is_low = np.maximum(Y, limit), limit > Y
    result = gp.fit_matern(X, y, censored=is_low, transform="log")
    logs = gp.fit_matern(X, np.log(y), censored=-1.0 * is_low)
    assert_close(result.log_likelihood, logs.log_likelihood - np.log(y[~is_low]).sum(), atol=1e-6)
    with pytest.warns(gp.FitWarning, match="pass -1 or True"):
        gp.fit_matern(X, y, censored=is_low.astype(int), nu=0.5)
    plain = gp.fit_matern(X, Y, censored=np.zeros(90), transform="log")
    assert plain.log_likelihood == fitted("log").log_likelihood


@pytest.mark.parametrize("name", ["sigma", "nugget"])
@pytest.mark.slow
def test_the_interval_of_a_variance_allows_for_the_power(name):
    x, y = X[:40], 10 * Y[:40]
    result = gp.fit_matern(x, y, transform="boxcox", nu=1.0)
    end = result.confint(name, 0.6)[1]

    def lost(power):
        held = gp.fit_matern(x, y, transform=power, nu=1.0, fixed={name: end})
        return 2 * (result.log_likelihood - held.log_likelihood)

    start = result.params["power"]
    least = optimize.minimize_scalar(lost, bounds=(start, start + 1), options={"xatol": 2e-3})
    assert_close(least.fun, stats.chi2.ppf(0.6, 1), 0.02)


def test_values_far_from_one_keep_their_digits():
    pascals = 101_325 + 200 * GAUSSIAN
    first, second = (gp.fit_matern(X, pascals / u, transform="boxcox", nu=1.0) for u in (1, 1e5))
    assert first.converged
    assert_close(first.log_likelihood + 90 * np.log(1e5), second.log_likelihood, atol=1e-4)
    assert_close(first.predict(NEW).variance, 1e10 * second.predict(NEW).variance, 1e-3)
    held = {"power": -3, "beta": 1 / 3}
    with pytest.raises(ValueError, match="rounds to a constant"):
        gp.fit_matern(X, pascals, transform="boxcox", fixed=held)


def test_results_on_the_links_scale_are_of_the_transform_of_y_itself():
    result = gp.fit_matern(X, 50 * Y, transform="boxcox")
    fixed = {name: result.params[name] for name in ("sigma", "rho", "nu", "nugget")}
    held = gp.fit_matern(X, 50 * Y, transform=result.params["power"], fixed=fixed)
    assert_close(result.predict(NEW, link=True, plug_in=True), held.predict(NEW, link=True), 1e-6)
    assert_close(result.model(torch.tensor(NEW)).mean, held.predict(NEW, link=True).mean, 1e-6)
    assert_close(result.exceedance(NEW, 200, plug_in=True), held.exceedance(NEW, 200), 1e-6)
    assert_close(
        result.cross_validate(plug_in=True).log_score, held.cross_validate().log_score, 1e-6
    )
    lines = (each.plot_variogram().lines[0].get_ydata() for each in (result, held))
    assert_close(*lines, 1e-6)
