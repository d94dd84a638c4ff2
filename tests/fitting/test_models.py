"""Components, known noise, missing responses and shared ranges, alone and together."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2

import gp
from tests.fitting.common import (
    assert_optimum_with_curvature,
    covariance,
    flat,
    nll,
    simulate,
    with_constant,
)
from tests.reference import assert_close, slow

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
TWO_SCALES = {
    "sigma": np.array([1.5, 4.0]),
    "rho": np.array([0.6, 6.0]),
    "nu": np.array([1.5, 2.5]),
}


def awkward(replicates=6, **truth):
    """Gaps, an empty row with no site, repeated sites, and noise that differs by response."""
    x, y, covariate = simulate(n=70, replicates=replicates, nugget=0.1, **truth)
    rng = np.random.default_rng(5)
    x, covariate = np.vstack([x, x[:6]]), np.vstack([covariate, covariate[:6] + 1])
    y = np.vstack([y, y[:6] + 0.7 + 0.45 * rng.standard_normal((6, replicates))])
    noise = rng.choice([0.0, 0.05, 0.3], y.shape)
    y += np.sqrt(noise) * rng.standard_normal(y.shape)
    y[:, 2:6][rng.random((76, 4)) < 0.15] = np.nan
    y[9] = x[9] = covariate[9] = noise[9] = np.nan
    return x, y, covariate, noise


def dense(x, y, covariate, noise, reml=False):
    kept = ~np.isnan(x[:, 0])
    design = with_constant(covariate[kept])
    return lambda params: nll(params, x[kept], y[kept], design, reml, noise[kept])


@pytest.mark.parametrize("known", ["none", "rows", "responses"])
@pytest.mark.parametrize("reml", [False, True])
def test_gaps_and_known_noise(known, reml):
    x, y, covariate, noise = awkward()
    noise = {"none": 0 * noise, "rows": noise[:, 0], "responses": noise}[known]
    given = None if known == "none" else noise
    result = gp.fit_matern(x, y, covariates=covariate, noise=given, reml=reml)
    assert_optimum_with_curvature(result, dense(x, y, covariate, noise, reml), reml)
    assert f"{np.isnan(y).sum()} of 456 responses are missing" in result.summary()


@pytest.mark.parametrize(
    "options",
    [slow({"nu": [1.5, None]}), {"nu": 1.5, "anisotropy": "full", "nugget": 0.1, "reml": True}],
)
def test_two_components_with_everything_else(options):
    x, y, covariate, noise = awkward(12, **TWO_SCALES)
    result = gp.fit_matern(x, y, covariates=covariate, noise=noise, components=2, **options)
    reml = options.get("reml", False)
    assert_optimum_with_curvature(result, dense(x, y, covariate, noise, reml), reml)
    assert result.params["nu"][0] == 1.5 and np.isnan(result.stderr["nu"][0])
    assert np.mean(result.params["rho"][0]) < 2 < np.mean(result.params["rho"][1])


@pytest.mark.parametrize("neighbors", [None, 6])
def test_components_are_found_without_starting_values(neighbors):
    truth = {
        **TWO_SCALES,
        "sigma": np.array([1.5, 2.0]),
        "nu": np.array([2.5, 0.8]),
        "nugget": 0.02,
    }
    x, y, covariate = simulate(n=260, replicates=4, **truth)
    options = {"covariates": covariate, "components": 2, "neighbors": neighbors}
    found, started = gp.fit_matern(x, y, **options), gp.fit_matern(x, y, init=truth, **options)
    assert found.converged and found.log_likelihood > started.log_likelihood - 1e-3
    assert found.names[:4] == ["sigma[0]", "sigma[1]", "rho[0]", "rho[1]"]
    assert_close(found.params["rho"], truth["rho"], 0.6)


@pytest.mark.parametrize("options", [{"components": 2}, {"components": 3, "anisotropy": "axes"}])
def test_a_component_that_is_not_needed_spoils_nothing(options):
    x, y, covariate = simulate()
    with pytest.warns(gp.FitWarning, match="do not need component 1"):
        more = gp.fit_matern(x, y, covariates=covariate, **options)
    one = gp.fit_matern(x, y, covariates=covariate, **options | {"components": 1})
    assert more.converged and "sigma[1]" in more.at_bound and more.params["sigma"][1] == 0
    assert more.aic > one.aic and np.isnan(more.stderr["nu"][1])
    for name in ("sigma", "rho", "nu"):
        assert_close(more.stderr[name][0], one.stderr[name], 1e-3)
    assert_close(
        more.predict(x[:3] + 1, covariate[:3]), one.predict(x[:3] + 1, covariate[:3]), 1e-4
    )
    assert_close(more.confint("nu[0]"), one.confint("nu"), 1e-3)
    again = gp.fit_matern(x, y, covariates=covariate, init=more.params, **options)
    assert_close(again.log_likelihood, more.log_likelihood, atol=1e-6)


@pytest.mark.parametrize("labels", [[0, 0, 1], ["space", "space", "time"], np.array([7, 7, 2])])
def test_shared_ranges(labels):
    rng = np.random.default_rng(0)
    x = rng.random((90, 3)) * [10, 4, 500]
    matrix = covariance({"sigma": 1, "rho": np.array([3, 3, 400]), "nu": 1.2}, x, x)
    y = np.linalg.cholesky(matrix + 0.05 * np.eye(90)) @ rng.standard_normal((90, 3))
    result = gp.fit_matern(pd.DataFrame(x, columns=["east", "north", "day"]), y, anisotropy=labels)
    assert "east, north" in result.summary() and result.params["rho"].shape == (2,)
    assert_optimum_with_curvature(
        result, lambda p: nll({**p, "rho": p["rho"][[0, 0, 1]]}, x, y, np.ones((90, 1)))
    )
    assert_close(result.model(torch.tensor(x[:3] + 1)).mean.T, result.predict(x[:3] + 1).mean, 1e-9)


@pytest.fixture(scope="module")
def everything():
    x, y, covariate, noise = data = awkward(12, **TWO_SCALES)
    options = {"covariates": covariate, "noise": noise, "components": 2, "anisotropy": "full"}
    return gp.fit_matern(x, y, nu=[1.5, None], **options), data, options


def test_predictions_and_draws_against_a_bordered_system(everything):
    result, (x, y, covariate, noise), _ = everything
    rows, replicates = np.nonzero(~np.isnan(y))
    new, new_covariate, params = x[:4] + 0.3, covariate[:4], result.params
    matrix = covariance(params, x[rows], x[rows]) * np.equal.outer(replicates, replicates)
    matrix += np.diag(noise[rows, replicates] + params["nugget"])
    design = with_constant(covariate[rows])
    system = np.block([[matrix, design], [design.T, np.zeros((2, 2))]])
    got = result.predict(new, new_covariate, nugget=False, plug_in=True)
    for replicate in (0, 3):
        cross = covariance(params, x[rows], new) * (replicates == replicate)[:, None]
        sides = np.vstack([cross, with_constant(new_covariate).T])
        weights = np.linalg.solve(system, sides)
        assert_close(got.mean[:, replicate], weights[:-2].T @ y[rows, replicates], 1e-9)
        variance = np.square(params["sigma"]).sum() - (sides * weights).sum(0)
        assert_close(got.variance[:, replicate], variance, 1e-9)
    draws = result.simulate(new, new_covariate, draws=5000, nugget=False, seed=0, plug_in=True)
    assert_close((draws.mean(-1) - got.mean) / np.sqrt(got.variance), 0, atol=0.06)
    assert_close(draws.var(-1), got.variance, 0.08)


@pytest.mark.slow
def test_the_other_members(everything, tmp_path):
    result, (x, y, covariate, _), options = everything
    result.save(tmp_path / "fit")
    expected = result.predict(x[:4] + 0.3, covariate[:4]).mean
    for reopened in (gp.load_fit(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert reopened.summary() == result.summary()
        assert_close(reopened.predict(x[:4] + 0.3, covariate[:4]).mean, expected)
    model = pickle.loads(pickle.dumps(result.model))
    assert_close(model(torch.tensor(np.hstack([x + 0.3, covariate])[:4])).mean.T, expected, 1e-9)
    mll = gp.ExactMarginalLikelihood(model.likelihood, model)
    assert_close(mll.nll(), -result.log_likelihood, 1e-10)
    refit = gp.fit_matern(x, y, nu=[1.5, 2.0], init=result.params, **options)
    lost = result.log_likelihood - refit.log_likelihood
    assert_close(result.compare([None, 2.0]), [2 * lost, chi2(1).sf(2 * lost)], 1e-3)
    low, high = result.confint("sigma[0]")
    assert low < result.params["sigma"][0] < high
    empirical, curve = (line.get_xydata() for line in result.plot_variogram(8).lines)
    assert_close(empirical[:, 1], np.interp(empirical[:, 0], *curve.T), 0.5)
    with pytest.raises(ValueError, match="Use confint"):
        result.plot_profile()
    with pytest.raises(ValueError, match=r"Choose from.*nu\[1\]"):
        result.confint("nu")


def test_every_way_to_mark_a_gap():
    x, y, _ = simulate(n=50, replicates=1)
    gaps = np.arange(50) % 7 == 0
    masked = np.ma.masked_array(np.where(gaps, -9999, y), gaps)
    expected = flat(gp.fit_matern(x[~gaps], y[~gaps], nu=1.0).params)
    with_nan = masked.filled(np.nan)
    marked = [masked, list(masked[:, None]), masked.tolist(), pd.Series(with_nan).astype("Float64")]
    for responses in [*marked, torch.tensor(with_nan), np.column_stack([with_nan, y * np.nan])]:
        result = gp.fit_matern(x, responses, nu=1.0)
        assert_close(flat(result.params), expected, 1e-9)
    prior = result.predict(x[:2], nugget=False, plug_in=True)  # of the replicate that has no data
    assert_close(prior.mean[:, 1], result.params["beta"][0], 1e-12)
    assert_close(
        prior.variance[:, 1], result.params["sigma"] ** 2 + result.stderr["beta"][0] ** 2, 0.2
    )


def test_gaps_with_neighbours():
    x, y, covariate = simulate(n=300, replicates=3)
    for k, step in enumerate((3, 5)):
        y[::step, k] = np.nan
    exact, vecchia = (gp.fit_matern(x, y, covariates=covariate, neighbors=m) for m in (None, 6))
    shifts = (flat(vecchia.params) - flat(exact.params)) / flat(exact.stderr)
    assert 1e-3 < np.abs(shifts).max() < 0.5


X, Y, _ = simulate(n=40)
ONES = np.ones(40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"components": bad}, "components is") for bad in (-1, 1.5, True, "2")),
        ({"components": 2, "nu": [1, 2, 3]}, "nu has 3 values"),
        ({"components": 2, "nu": [1, -2]}, r"nu\[1\] is -2"),
        ({"components": 2, "init": {"nu": 1}}, "needs a rho"),
        ({"components": 30}, "Too few points"),
        ({"noise": ONES[1:]}, "noise has 39"),
        ({"noise": np.ones((40, 3))}, "noise has shape"),
        ({"noise": [0.1]}, "noise has 1 rows"),
        *(
            ({"noise": np.r_[ONES[1:], bad]}, "noise holds .* rows 39")
            for bad in (-1, np.nan, np.inf)
        ),
        ({"y": Y * np.nan}, "Too few points"),
        ({"x": np.r_[X[1:], [[0, np.nan]]]}, "x holds NaN.*beside a response in rows 39"),
        ({"anisotropy": [0, 0, 1]}, "3 labels, but x has 2"),
        *(({"anisotropy": bad}, "anisotropy is") for bad in ([], [0.5, 1], [[0], [1]], "time")),
        ({"varying": ["nugget"]}, "varying is"),
        ({"varying": ["nu"], "nu": 1.5}, "both fixed and varying"),
    ],
    ids=itertools.count(),
)
def test_bad_values(arguments, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(**{"x": X, "y": Y, **arguments})
