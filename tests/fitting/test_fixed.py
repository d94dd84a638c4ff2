"""Fits with values held, against likelihoods and kriging written out with SciPy."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import boxcox

import gp
from tests.fitting import test_joint as joint
from tests.fitting.common import (
    assert_optimum_with_curvature,
    covariance,
    flat,
    nll,
    simulate,
    with_constant,
)
from tests.fitting.latent import draw_case
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
X, Y, COVARIATE = simulate(replicates=1)
DESIGN = with_constant(COVARIATE)
TRUTH = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3, "beta": np.array([5, 0.7])}
NEW, NEW_COVARIATE = np.array([[2.0, 3.0], [7.5, 8.0], [30.0, 0.0]]), np.array([[3.0], [4], [6]])
SUM = {"sigma": [2.0, 1.0], "rho": [4.0, 0.7], "nu": [2.5, 0.5]}


def assert_held(result, params):
    assert result.converged and result.iterations == 0 and not result.messages
    assert result.params.keys() == params.keys()
    assert all(np.array_equal(result.params[name], params[name]) for name in params)
    assert np.isnan(flat(result.stderr)).all() and result.aic == -2 * result.log_likelihood
    assert result.summary().endswith("nothing was searched")


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, {}),
        ({"reml": True, "method": "bfgs"}, {"nugget": 0.0}),
        ({"neighbors": 90}, {"nu": 80.0}),
        ({"anisotropy": "axes"}, {"rho": np.array([2.0, 5.0])}),
        ({"anisotropy": "full"}, {"rho": np.array([5.0, 2.0]), "angle": np.array([2.5])}),
        ({"components": 2}, SUM),
        ({"components": 2}, SUM | {"sigma": [0.0, 1.0]}),
    ],
)
def test_everything_held_is_simple_kriging(options, changes):
    params = TRUTH | changes
    result = gp.fit_matern(X, Y, covariates=COVARIATE, fixed=params, **options)
    assert_held(result, params)
    assert_close(result.log_likelihood, -nll(params, X, Y, DESIGN), 1e-10)
    matrix = covariance(params, X, X) + params["nugget"] * np.eye(len(X))
    weights = np.linalg.solve(matrix, covariance(params, X, NEW))
    mean = with_constant(NEW_COVARIATE) @ params["beta"] + weights.T @ (Y - DESIGN @ params["beta"])
    variance = np.diag(covariance(params, NEW, NEW) - weights.T @ matrix @ weights)
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert_close(each.predict(NEW, NEW_COVARIATE, nugget=False), (mean, variance), 1e-8)
    inputs = result.model.train_inputs[0].new_tensor(np.hstack([NEW, NEW_COVARIATE]))
    assert_close(result.model(inputs).mean, mean, 1e-6)
    precision = np.linalg.inv(matrix)
    errors = precision @ (Y - DESIGN @ params["beta"]) / np.diag(precision)
    assert_close(result.cross_validate().mean, Y - errors, 1e-8)


@pytest.mark.parametrize(
    ("fixed", "count"),
    [
        ({"sigma": 1.5}, 5),
        ({"rho": 2.0, "nugget": 0.3}, 4),
        ({"beta": [None, 0.5]}, 5),
        ({"beta": [4.0, None], "nu": 1.5}, 4),
        ({"beta": 1.0}, 4),
    ],
)
def test_the_rest_are_estimated(fixed, count):
    result = gp.fit_matern(X, Y, covariates=COVARIATE, fixed=fixed)
    assert_optimum_with_curvature(result, lambda params: nll(params, X, Y, DESIGN))
    assert result.aic == 2 * (count - result.log_likelihood)
    for name, value in fixed.items():
        given = np.broadcast_to(np.array(value, dtype=float), np.shape(result.params[name]))
        assert np.array_equal(
            np.where(np.isnan(result.stderr[name]), result.params[name], np.nan), given, True
        )


def test_the_restricted_likelihood_has_only_the_free_coefficients():
    result = gp.fit_matern(X, Y, covariates=COVARIATE, reml=True, fixed={"beta": [None, 0.5]})
    expected = nll(result.params, X, Y - 0.5 * COVARIATE[:, 0], DESIGN[:, :1], reml=True)
    assert_close(result.log_likelihood, -expected, 1e-10)


@pytest.mark.parametrize("fixed", [{"rho": [0.7, None]}, {"rho": [4.0, 0.7]}, {"sigma": [0.1, 2]}])
def test_a_component_keeps_its_held_values(fixed):
    result = gp.fit_matern(X, Y, covariates=COVARIATE, components=2, nu=1.5, fixed=fixed)
    ((name, values),) = fixed.items()
    assert result.converged and result.params[name][0] == values[0]
    assert_close(result.log_likelihood, -nll(result.params, X, Y, DESIGN), 1e-9)


def test_a_field_is_drawn_from_chosen_values():
    params = {"sigma": 3.0, "rho": 6.0, "nu": 0.7, "nugget": 0.0, "beta": np.zeros(1)}
    result = gp.fit_matern(NEW, np.zeros(3), fixed=params)
    assert_held(result, params)
    draws = result.simulate(NEW, draws=40_000, conditional=False, seed=0)
    assert_close(np.cov(draws), covariance(params, NEW, NEW), atol=0.2)


def test_one_day_is_kriged_with_a_covariance_in_space_and_time():
    params = TRUTH | {"rho": np.array([3.0, 3.0, 10.0])}
    x, new = np.insert(X, 2, 5.0, axis=1), np.insert(NEW, 2, 8.0, axis=1)
    result = gp.fit_matern(x, Y, covariates=COVARIATE, anisotropy="axes", fixed=params)
    matrix = covariance(params, x, x) + 0.3 * np.eye(len(x))
    kriged = covariance(params, new, x) @ np.linalg.solve(matrix, Y - DESIGN @ params["beta"])
    assert_close(result.predict(new, np.zeros(3)).mean, 5 + kriged, 1e-9)


@pytest.mark.parametrize("kind", ["presence", "negative_binomial"])
def test_counts(kind):
    case = draw_case(kind)
    params = {"sigma": 1.3, "rho": 3.0, "nu": 0.7, "nugget": 0.0, "beta": np.array([1.0, 0.5])}
    params |= {} if kind == "presence" else {"dispersion": 0.3}
    result = gp.fit_matern(case.x, case.y, covariates=case.covariate, fixed=params, **case.options)
    assert_held(result, params)
    assert_close(result.log_likelihood, case.propagate(params)[0], atol=1e-3)


def test_no_counts_at_all_lower_a_held_rate():
    params = TRUTH | {"sigma": 0.5, "beta": np.zeros(1)}
    result = gp.fit_matern(X, 0 * Y, family="poisson", fixed=params)
    assert_held(result, params)
    near, far = result.predict(NEW[1:], link=True).mean
    assert near < -0.5 and abs(far) < 1e-3


def test_a_held_power_gives_the_scale_a_meaning():
    params, y = TRUTH | {"power": 0.5}, (1 + Y / 2) ** 2
    result = gp.fit_matern(X, y, covariates=COVARIATE, transform="boxcox", fixed=params)
    assert_held(result, params)
    expected = -nll(params, X, boxcox(y, 0.5), DESIGN) - np.log(y).sum() / 2
    assert_close(result.log_likelihood, expected, 1e-9)


def test_several_variables():
    params = joint.TRUTH | {"beta": np.array([[3.0], [100.0]])}
    result = gp.fit_matern(joint.X, joint.Y, joint=True, fixed=params)
    assert result.iterations == 0 and np.array_equal(flat(result.params), flat(params))
    assert_close(result.aic, -2 * joint.log_likelihood(params), 1e-10)
    # The data would have the other sign.
    fixed = {"nu": [0.8, 1.5], "nugget_correlation": -0.9, "beta": [[None], [90.0]]}
    result = gp.fit_matern(joint.X, joint.Y, joint=True, fixed=fixed)
    assert result.converged and result.aic == 2 * (8 - result.log_likelihood)
    assert result.params["nugget_correlation"][0, 1] == -0.9 and result.params["beta"][1, 0] == 90
    assert_close(result.log_likelihood, joint.log_likelihood(result.params), atol=1e-8)


def test_what_varies_keeps_its_typical_value_and_is_handed_on():
    y, options = Y * X[:, 0], {"varying": ["sigma"]}
    result = gp.fit_matern(X, y, fixed={"sigma": 9.0, "nu": 1.5}, **options)
    local, params = result.local(X)["sigma"], pickle.loads(pickle.dumps(result.params))
    assert np.ptp(local) > 5
    assert_close(stats.gmean(local), 9.0, 1e-9)
    later = pickle.loads(pickle.dumps(gp.fit_matern(X[:40], y[:40], fixed=params, **options)))
    assert later.iterations == 0 and later.aic == -2 * later.log_likelihood
    assert_close(later.local(X)["sigma"], local, 1e-12)
    field = covariance(params | {"sigma": 1}, X[:40], X[:40]) * np.outer(local[:40], local[:40])
    assert_close(
        later.log_likelihood, -nll(params, X[:40], y[:40], DESIGN[:40, :1], field=field), 1e-9
    )
    with pytest.raises(ValueError, match="other columns, anisotropy or varying"):
        gp.fit_matern(X, y, fixed=params, varying=["rho"])


def test_a_floor_is_no_clash_with_having_no_nugget():
    y = np.sin(X[:, 0] / 3) + np.cos(X[:, 1] / 4)
    params = gp.fit_matern(X, y, nugget=False).params
    again = gp.fit_matern(X, y, nugget=False, fixed=params)
    assert params["nugget"] > 0
    assert_close(again.predict(X).mean, y, atol=1e-4)


@pytest.mark.parametrize(
    ("fixed", "options", "message"),
    [
        ([1.0], {}, "Pass a dict"),
        ({"range": 1}, {}, "unknown names 'range'. Use sigma, rho, nu, nugget, beta"),
        ({"rho": [1, 2]}, {}, r"fixed\['rho'\] has shape \(2,\). Pass one number"),
        ({"beta": [1]}, {"covariates": COVARIATE}, r"Pass shape \(2,\)"),
        ({"sigma": -1}, {}, "positive"),
        ({"rho": np.nan}, {}, "finite"),
        ({"nu": 1}, {"nu": 2}, "but nu= holds it at 2"),
        ({"nugget": 1}, {"nugget": False}, "but nugget= holds it at 0"),
        ({"sigma": 0}, {"components": 2}, "0 for every component"),
        ({"angle": 1}, {"anisotropy": "full"}, "all together"),
        ({"rho": [1, 2], "angle": 1}, {"anisotropy": "full"}, "longest range first"),
        ({"sigma": 1}, {"transform": "boxcox"}, "yet unknown"),
    ],
)
def test_bad_values(fixed, options, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(X, Y, fixed=fixed, **options)
