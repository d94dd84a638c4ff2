"""What is refused or explained before a family's fit, and instead of a false one."""

import numpy as np
import pandas as pd
import pytest

import gp
from gp._spatial import fit_matern
from tests.fitting.latent import draw_case

CASE = draw_case("binomial", n=40)
X, Y, TRIALS = CASE.x, CASE.y.astype(float), CASE.options["trials"]
BINOMIAL, POISSON = {"family": "binomial", "trials": TRIALS}, {"family": "poisson"}


def changed(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (changed(Y, 7, -1), POISSON, "negative counts in rows 7 "),
        (changed(Y, 8, 0.5), {"family": "negative_binomial"}, "fractional counts in rows 8 "),
        (changed(Y, 9, 99), BINOMIAL, "more successes than trials in rows 9 "),
        (Y, {"family": "binomial"}, "more successes than trials"),
        (Y, BINOMIAL | {"trials": changed(TRIALS, 3, np.nan)}, "trials holds .* rows 3 "),
        (Y, BINOMIAL | {"trials": TRIALS[:-1]}, "lengths differ"),
        (Y, POISSON | {"offset": changed(Y, 2, np.inf)}, "offset holds inf in rows 2 "),
        (changed(Y + 1, 4, 0), {"transform": "log"}, "cannot take.* rows 4 "),
        (changed(Y + 1, 4, -2), {"transform": "boxcox"}, "cannot take.* rows 4 "),
        (Y, {"censored": changed(0 * Y, 5, 2)}, "censored holds .* rows 5 "),
        (0 * Y, POISSON, "all zero"),
        (TRIALS, BINOMIAL, "as large as their trials"),
        (Y, {"censored": True}, "censored on one side"),
        (np.nan * Y, POISSON, "Too few points"),
        (Y, {"family": "weibull"}, "family is 'weibull'"),
        (Y, {"transform": "sqrt"}, "transform is 'sqrt'"),
        (Y, {"transform": True}, "transform is True"),
        (Y, POISSON | {"reml": True}, "reml has no meaning"),
        (Y, POISSON | {"trials": TRIALS}, "trials has no meaning"),
        (Y, POISSON | {"censored": Y == 0}, "censored has no meaning"),
        (Y, POISSON | {"transform": "log"}, "transform has no meaning"),
        (Y, POISSON | {"noise": 0.1}, "noise has no meaning"),
        (Y, POISSON | {"varying": ["nu"]}, "varying is not served"),
        (Y + 1, {"transform": "boxcox", "noise": 0.1}, "fix the power"),
    ],
)
def test_bad_input_is_refused_before_any_work(y, options, message, monkeypatch):
    monkeypatch.delattr(fit_matern, "maximize")
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(X, y, **options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_never_converged(family):
    y = np.median(Y) < Y
    table = pd.DataFrame({"noise": CASE.covariate[:, 0], "soil": np.where(y | (Y < 3), "a", "b")})
    with pytest.warns(gp.FitWarning, match="covariates 'soil' separate"):
        result = gp.fit_matern(X, y, covariates=table, family=family, nu=1.5)
    assert not result.converged and np.isnan(result.stderr["beta"]).all()


def test_a_covariate_that_decides_every_class():
    with pytest.warns(gp.FitWarning, match="separate"):
        result = gp.fit_matern(X, Y > 5, covariates=Y - 5.5, family="binomial", nu=1.5)
    assert not result.converged


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_rows_without_trials_and_repeated_sites():
    x, y, trials = np.vstack([X, X[:6]]), np.append(Y, 0 * Y[:6]), np.append(TRIALS, 0 * Y[:6])
    plain = gp.fit_matern(X, Y, nu=1.0, nugget=False, **BINOMIAL)
    padded = gp.fit_matern(x, y, nu=1.0, nugget=False, family="binomial", trials=trials)
    assert padded.log_likelihood == plain.log_likelihood
    # One success and one failure, as rows of their own, are what they are within their site's row.
    more, failures = changed(Y, 0, Y[0] + 1), changed(TRIALS, 0, TRIALS[0] + 2)
    joined = gp.fit_matern(X, more, nu=1.0, nugget=False, family="binomial", trials=failures)
    x, y, trials = np.vstack([X, X[[0, 0]]]), np.append(Y, [1, 0]), np.append(TRIALS, [1, 1])
    apart = gp.fit_matern(x, y, nu=1.0, nugget=False, family="binomial", trials=trials)
    assert abs(apart.params["rho"] / joined.params["rho"] - 1) < 0.01


def test_single_trials_have_no_nugget_and_noise_has_no_field():
    y = np.random.default_rng(0).random(40) < 0.4
    with pytest.warns(gp.FitWarning, match="white noise"):
        result = gp.fit_matern(X, y, family="binomial")
    assert result.params["nugget"] == 0 and "The nugget is held at 0" in result.summary()
    with pytest.raises(ValueError, match="no meaning for counts"):
        result.plot_variogram()
    for q in (0, 1.5, "half", [[0.5]], []):
        with pytest.raises(ValueError, match="Pass a probability"):
            result.quantile(X, q)


@pytest.mark.parametrize("name", ["trials", "offset", "censored"])
def test_arguments_in_another_order_are_refused(name):
    table = pd.DataFrame({"y": Y, "trials": 99, "offset": 0.1, "censored": False})
    family = "gaussian" if name == "censored" else "binomial"
    options = {"trials": 99 if name == "offset" else None, name: table[name][::-1]}
    with pytest.raises(ValueError, match=f"y and {name} hold"):
        gp.fit_matern(X, table.y, family=family, **options)


def test_counts_with_less_spread_than_any_field_would_give():
    with pytest.warns(gp.FitWarning, match="white noise"):
        result = gp.fit_matern(X, np.full(40, 3), family="poisson")
    assert result.converged and abs(result.predict(X[:1]).mean[0] - 3) < 0.05


def test_binary_values_without_a_family_get_a_hint():
    with pytest.warns(gp.FitWarning, match="pass family='binomial'"):
        gp.fit_matern(X, Y > 5)
