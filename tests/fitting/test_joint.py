"""Fits of several variables, against dense likelihoods and co-kriging built with SciPy."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gp
from gp._engine.sites.blocks import Ordering
from tests.fitting.common import differences
from tests.reference import assert_close, scipy_multivariate_matern

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
TRUTH = {
    "sigma": np.array([1.0, 20.0]),
    "rho": np.array([2.0, 3.0]),
    "nu": np.array([0.8, 1.5]),
    "nugget": np.array([0.2, 40.0]),
    "correlation": np.array([[1, 0.6], [0.6, 1]]),
    "nugget_correlation": np.array([[1, 0.3], [0.3, 1]]),
}


def dense(params, x, rows, kinds):
    deviations = np.sqrt(params["nugget"])[kinds]
    noise = params["nugget_correlation"][np.ix_(kinds, kinds)] * np.outer(deviations, deviations)
    field = scipy_multivariate_matern(params, x[rows], kinds, x[rows], kinds)
    return field + noise * (rows[:, None] == rows)


def draw(n, seed=3):
    rng = np.random.default_rng(seed)
    x, cells = 10 * rng.random((n, 2)), np.nonzero(np.ones((n, 2)))
    y = (np.linalg.cholesky(dense(TRUTH, x, *cells)) @ rng.standard_normal(2 * n)).reshape(n, 2)
    y[:12, 0] = y[-5:, 1] = np.nan
    return x, y + [3, 100]


X, Y = draw(80)
FRAME = pd.DataFrame(Y, columns=["dear", "cheap"])


@functools.cache
def fitted():
    return gp.fit_matern(X, FRAME, joint=True)


def log_likelihood(params, x=X, y=Y, covariate=None, noise=0.0, reml=False):
    rows, kinds = np.nonzero(~np.isnan(y))
    matrix = dense(params, x, rows, kinds) + np.diag(np.broadcast_to(noise, y.shape)[rows, kinds])
    terms = (
        np.ones((len(x), 1)) if covariate is None else np.column_stack([np.ones(len(x)), covariate])
    )
    design = np.hstack([terms[rows] * (kinds == v)[:, None] for v in range(y.shape[1])])
    factor = np.linalg.cholesky(matrix)
    normal = stats.multivariate_normal(
        design @ params["beta"].ravel(), stats.Covariance.from_cholesky(factor)
    )
    white = np.linalg.solve(factor, design)
    return (
        normal.logpdf(y[rows, kinds])
        - reml * np.linalg.slogdet(white.T @ white / (2 * np.pi))[1] / 2
    )


def as_params(vector):
    sigma, rho, nu, nugget, (field, noise), beta = vector.reshape(6, 2)
    matrices = {"correlation": field, "nugget_correlation": noise}
    params = {name: np.array([[1, r], [r, 1]]) for name, r in matrices.items()}
    return params | {"sigma": sigma, "rho": rho, "nu": nu, "nugget": nugget, "beta": beta[:, None]}


def test_the_maximum_and_its_errors():
    result = fitted()
    point = result._estimates.values
    # In these directions, a standard error is 1 and the estimates are independent.
    axes = np.linalg.cholesky(result.covariance) @ stats.ortho_group.rvs(12, random_state=0)[:, :3]
    gradient, hessian = differences(
        lambda t: -log_likelihood(as_params(point + axes @ t)), np.zeros(3), np.full(3, 1e-3)
    )
    assert result.converged and result.aic == 2 * (12 - result.log_likelihood)
    assert_close(result.log_likelihood, log_likelihood(result.params), atol=1e-9)
    assert_close(1e3 * gradient, np.zeros(3), atol=2e-3)
    assert_close(1e6 * hessian, np.eye(3), atol=5e-3)

    def at_one_place(vector):
        params = as_params(vector)
        return (
            scipy_multivariate_matern(params, X[:1], np.array([0]), X[:1], np.array([1]))[0, 0]
            / params["sigma"].prod()
        )

    slopes = (
        np.array([at_one_place(point + m) - at_one_place(point) for m in 1e-7 * np.eye(12)]) / 1e-7
    )
    error = np.sqrt(slopes @ result.covariance @ slopes)
    assert f"dear and cheap: {at_one_place(point):.3f} ± {error:.2g}" in result.summary()


def test_units_and_order_do_not_matter():
    result, other = fitted(), gp.fit_matern(X, Y[:, ::-1] * [-1e-6, 1e5], joint=True)
    assert_close(other.params["nu"][::-1], result.params["nu"], 1e-3)
    assert_close(other.params["sigma"][::-1], result.params["sigma"] * [1e5, 1e-6], 1e-3)
    assert_close(other.params["correlation"][0, 1], -result.params["correlation"][0, 1], 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"anisotropy": "full", "nu": [0.8, 1.5]},
        {"anisotropy": "axes", "nu": 1.0, "reml": True, "noise": np.tile([0.05, 3.0], (80, 1))},
        {"nugget": 0.3, "nu": [None, 1.5]},
    ],
)
def test_options(options):
    result = gp.fit_matern(X, Y, covariates=X[:, 0] ** 2, joint=True, **options)
    given = {name: options[name] for name in ("noise", "reml") if name in options}
    assert result.converged and result.params["beta"].shape == (2, 2)
    assert result.params["nu"][1] == np.ravel(options["nu"])[-1]
    assert_close(
        result.log_likelihood, log_likelihood(result.params, X, Y, X[:, 0] ** 2, **given), atol=1e-8
    )
    longer = result.params | {"rho": 1.02 * result.params["rho"]}
    assert log_likelihood(longer, X, Y, X[:, 0] ** 2, **given) < result.log_likelihood


def cokrige(params, x, y, wanted, nugget=True):
    """Of the cells ``wanted``, in which y is hidden."""
    rows, kinds = np.nonzero(np.ones(y.shape))
    whole, design = dense(params, x, rows, kinds), np.eye(2)[kinds]
    own = whole if nugget else scipy_multivariate_matern(params, x[rows], kinds, x[rows], kinds)
    seen, wanted = (~np.isnan(y) & ~wanted).ravel(), wanted.ravel()
    bordered = np.block([[whole[seen][:, seen], design[seen]], [design[seen].T, np.zeros((2, 2))]])
    right = np.vstack([own[seen][:, wanted], design[wanted].T])
    weights = np.linalg.solve(bordered, right)
    return weights[:-2].T @ y.ravel()[seen], own[wanted][:, wanted] - right.T @ weights


@pytest.mark.parametrize("nugget", [True, False])
def test_cokriging_at_new_sites_and_of_a_rows_missing_value(nugget):
    result, new = fitted(), np.array([[5.0, 5.0], [1.0, 9.0]])
    x, y = np.vstack([X, new]), np.vstack([Y, np.full((2, 2), np.nan)])
    wanted = np.zeros(y.shape, dtype=bool)
    wanted[:2, 0] = wanted[-2:] = True
    mean, covariance = cokrige(result.params, x, y, wanted, nugget)
    at, cells = x[wanted.any(1)], wanted[wanted.any(1)]
    found = result.predict(at, nugget=nugget, plug_in=True)
    assert_close([found.mean[cells], found.variance[cells]], [mean, np.diag(covariance)], 1e-8)
    draws, sd = (
        result.simulate(at, draws=20_000, nugget=nugget, seed=0, plug_in=True)[cells],
        np.sqrt(np.diag(covariance)),
    )
    assert_close(np.cov(draws) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.04)
    assert_close((draws.mean(1) - mean) / sd, np.zeros(6), atol=0.04)
    for threshold in ([3, 100], {"cheap": 100, "dear": 3}):
        chances = stats.norm.sf([3, 100], found.mean, np.sqrt(found.variance))
        assert_close(result.exceedance(at, threshold, nugget=nugget, plug_in=True), chances, 1e-10)


def test_cross_validation_of_whole_rows_and_of_one_variable():
    result, folds = fitted(), np.arange(80) % 4
    rows, dear = (
        result.cross_validate(plug_in=True),
        result.cross_validate(folds, variable="dear", plug_in=True),
    )
    wanted = np.zeros(Y.shape, dtype=bool)
    wanted[20] = True
    mean, covariance = cokrige(result.params, X, Y, wanted)
    assert_close([rows.mean[20], rows.variance[20]], [mean, np.diag(covariance)], 1e-8)
    wanted[:], wanted[12::4, 0] = False, True
    mean, covariance = cokrige(result.params, X, Y, wanted)
    assert_close([dear.mean[12::4], dear.variance[12::4]], [mean, np.diag(covariance)], 1e-8)
    assert_close(rows.rmse, np.sqrt(np.nanmean((rows.mean - Y) ** 2, axis=0)), 1e-12)
    with pytest.raises(ValueError, match="Pass one of .'dear', 'cheap'."):
        result.cross_validate(variable="other")


@pytest.mark.slow
def test_the_other_members(tmp_path):
    result = fitted()
    result.save(tmp_path / "fit")
    again = gp.load_fit(tmp_path / "fit")
    assert again.summary() == result.summary()
    assert_close(again.local(X[:3])["nu"][:, 0], result.params["nu"], 1e-12)
    assert again.simulate(X[:3], conditional=False, draws=4).shape == (3, 2, 4)
    model, inputs = (
        pickle.loads(pickle.dumps(again.model)),
        np.column_stack([X[:4] + 0.1, [0, 1, 1, 0]]),
    )
    expected = result.predict(X[:4] + 0.1).mean[range(4), [0, 1, 1, 0]]
    assert_close(model(torch.tensor(inputs)).mean, expected, 1e-6)
    held = gp.fit_matern(X, Y, joint=True, nu=[None, 0.7], init=result.params)
    assert_close(
        again.compare([None, 0.7]).statistic,
        2 * (result.log_likelihood - held.log_likelihood),
        1e-3,
    )
    assert_close(
        again.profile(held.params["rho"][1], 0.7, variable="cheap"),
        [[held.log_likelihood]],
        atol=1e-3,
    )
    for name in ("nugget[1]", "correlation[0, 1]"):
        low, high = result.confint(name, 0.3)
        error = np.sqrt(np.diag(result.covariance))[result.names.index(name)]
        assert_close((high - low) / 2, stats.norm.ppf(0.65) * error, 0.1)
    assert result.plot_variogram()[1, 0].get_title() == "dear and cheap"
    assert [ax.get_title() for ax in result.plot_map()[::2]] == [
        "Prediction of dear",
        "Prediction of cheap",
    ]


def test_blocks_hold_every_variable_and_are_near_the_dense_fit():
    x, y = draw(420)
    y[60:, 0] = np.nan
    result = gp.fit_matern(x, y, joint=True, neighbors=8, nu=[0.8, 1.5])
    assert (
        result.converged
        and 0 < abs(result.log_likelihood - log_likelihood(result.params, x, y)) < 4
    )
    near, exact = (result.predict(x[100:120], neighbors=count) for count in (8, 500))
    assert 1e-6 < np.abs((near.mean - exact.mean) / np.sqrt(exact.variance)).max() < 0.2
    assert 0.85 < result.cross_validate(variable=0).coverage <= 1
    kinds = (np.arange(420) < 8).astype(int)
    for level in Ordering(x, kinds).shared_sets(8)[1:]:
        assert kinds[level.rows[:, : -level.n_response]].sum(1).min() == 8


def test_variables_that_never_share_a_site_or_are_the_same():
    apart = Y.copy()
    apart[::2, 0] = apart[1::2, 1] = np.nan
    with pytest.warns(gp.FitWarning, match="never share a site"):
        result = gp.fit_matern(X, apart, joint=True, nu=1.0)
    assert result.converged and result.params["nugget_correlation"][0, 1] == 0
    assert_close(result.log_likelihood, log_likelihood(result.params, X, apart), atol=1e-8)
    assert len(result.plot_variogram()[1, 0].lines) == 2
    with pytest.warns(gp.FitWarning, match="perfectly correlated"):
        result = gp.fit_matern(X, np.column_stack([Y[:, 1], 3 - 2 * Y[:, 1]]), joint=True, nu=1.5)
    mean, alone = (
        result.predict(X + 0.2).mean,
        gp.fit_matern(X, Y[:, 1], nu=1.5).predict(X + 0.2).mean,
    )
    assert result.converged
    assert_close(mean, np.column_stack([alone, 3 - 2 * alone]), 0.01)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (FRAME.assign(cheap=np.nan), {}, "Column 'cheap' of y is empty"),
        (FRAME.assign(cheap=2.0), {}, "column 'cheap' of y: y is constant"),
        (FRAME.dear, {}, "several variables"),
        (FRAME.abs().round(), {"family": "poisson"}, "family='poisson' is not served"),
        (FRAME, {"censored": FRAME < 2}, "censored is not served"),
        (FRAME, {"components": 2}, "components is not served"),
        (FRAME, {"varying": ["nu"]}, "varying is not served"),
        (FRAME, {"nu": [1, 2, 3]}, "nu has 3 values"),
        (FRAME, {"init": {"correlation": [[1, 2], [2, 1]]}}, "no correlation matrix"),
        (FRAME, {"init": {"rho": [1, 2, 3]}}, "has shape"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(X, y, joint=True, **options)
