import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.stats import chi2

import gp
from gp._spatial.search import maximize
from tests.fitting.common import (
    assert_optimum_with_curvature,
    covariance,
    flat,
    nll,
    simulate,
    unflatten,
    with_constant,
)
from tests.reference import assert_close, load


@pytest.mark.parametrize("start", [(1, 1, 1), (1, 0.1, 2)])
def test_the_papers_fit(start):
    data, init = load("paper_demo"), dict(zip(["sigma", "rho", "nu"], start, strict=True))
    result = gp.fit_matern(data[:, :2], data[:, 2:], mean="zero", nugget=False, init=init)
    assert result.converged and result.iterations <= 15
    assert_close(flat(result.params)[:3], [1.576442, 2.642073, 1.292649], 2e-5)
    assert_close(flat(result.stderr)[:3], [0.290, 0.409, 0.0134], 4e-3)
    assert_close(result.log_likelihood + 2560 * math.log(math.tau), 21548.71093, atol=1e-4)
    assert_close(
        np.linalg.inv(result.covariance[:3, :3])[2], [-23920.01, 18431.04, 145597.79], 5e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "fisher"},
        {"method": "bfgs"},
        {"reml": True},
        {"nu": 1.5},
        {"nugget": 0.2},
        {"nugget": False},
        {"mean": "zero"},
        {"anisotropy": "axes"},
        {"anisotropy": "full"},
        {"anisotropy": "full", "reml": True, "nugget": 0.2},
    ],
    ids=str,
)
def test_the_fit_is_scipys_optimum_with_its_curvature(options):
    stretched = {"rho": np.array([5.0, 1.5]), "angle": [0.5]} if "anisotropy" in options else {}
    x, y, covariate = simulate(**stretched)
    result = gp.fit_matern(x, y, covariates=covariate, **options)
    design = covariate if "mean" in options else with_constant(covariate)
    reml = options.get("reml", False)

    assert not result.messages
    assert_optimum_with_curvature(result, lambda params: nll(params, x, y, design, reml), reml)
    assert_close(result.aic, 2 * (np.isfinite(flat(result.stderr)).sum() - result.log_likelihood))
    if not reml:
        mll = gp.ExactMarginalLikelihood(result.model.likelihood, result.model)
        assert_close(mll.nll(), -result.log_likelihood, atol=1e-9)


def test_full_anisotropy_in_three_dimensions_restarts_from_its_own_estimate():
    x, y, _ = simulate(rho=np.array([5.0, 1.5]), angle=[0.5], replicates=4)
    x = np.column_stack([x, x[:, 0] + np.random.default_rng(0).random(len(x)) * 5])
    with warnings.catch_warnings(action="ignore"):
        first = gp.fit_matern(x, y, anisotropy="full", nu=1.0)
        again = gp.fit_matern(x, y, anisotropy="full", nu=1.0, init=first.params)
    assert first.converged and first.params["angle"].shape == (3,) and again.iterations <= 1


def test_a_nugget_of_zero_leaves_the_other_errors_valid():
    x, y, covariate = simulate(nugget=0, nu=1.6, seed=3)
    with pytest.warns(gp.FitWarning, match="nugget is on its bound"):
        result = gp.fit_matern(x, y, covariates=covariate)
    without = gp.fit_matern(x, y, covariates=covariate, nugget=False)
    assert result.converged and result.at_bound == ("nugget",) and result.params["nugget"] == 0
    assert_close(flat(result.stderr), flat(without.stderr), 1e-3)
    assert "on bound" in result.summary()
    low, high = result.confint("nugget")
    lost = (
        result.log_likelihood
        - gp.fit_matern(x, y, covariates=covariate, nugget=high).log_likelihood
    )
    assert low == 0 and abs(2 * lost - chi2(1).ppf(0.95)) < 1e-3


@pytest.mark.parametrize(
    ("signal", "noise", "message"),
    [(0, 1, "white noise"), (1, 0.01, "nu ran to its bound"), (1, 0, "on its floor")],
)
def test_degenerate_data_get_no_false_standard_error(signal, noise, message):
    rng = np.random.default_rng(0)
    x = rng.random((150, 2))
    with pytest.warns(gp.FitWarning, match=message):
        result = gp.fit_matern(x, signal * np.sin(3 * x.sum(1)) + noise * rng.standard_normal(150))
    assert math.isnan(result.stderr["nu"]) and message in result.summary()
    assert result.converged


def test_the_better_of_two_modes_is_found():
    rng = np.random.default_rng(27)
    x = rng.random((300, 2))
    matrix = covariance({"sigma": 1, "rho": 0.2, "nu": 0.5}, x, x) + 0.01 * np.eye(300)
    y = np.linalg.cholesky(matrix) @ rng.standard_normal(300)
    with pytest.warns(gp.FitWarning, match="nugget is on its bound"):
        rough = gp.fit_matern(x, y, init={"nu": 0.5, "rho": 0.2, "nugget": 0})
    assert gp.fit_matern(x, y).log_likelihood > rough.log_likelihood + 0.05
    with pytest.warns(gp.FitWarning, match="local optimum"):
        rough.compare(1.1)


def test_an_idle_axis_leaves_the_other_errors():
    x, y, covariate = simulate()
    idle = np.random.default_rng(2).random((len(x), 3))
    with pytest.warns(gp.FitWarning, match="does not vary"):
        result = gp.fit_matern(np.hstack([x, idle]), y, covariates=covariate, anisotropy="axes")
    assert np.isnan(result.stderr["rho"][2:]).any() and result.stderr["nu"] > 0


def test_ranges_that_cannot_be_separated_leave_the_other_errors():
    x, y, _ = simulate()
    with pytest.warns(gp.FitWarning, match=r"do not determine rho\[0\], rho\[2\],"):
        result = gp.fit_matern(np.column_stack([x, 2 * x[:, 0]]), y, anisotropy="axes")
    plain = gp.fit_matern(x, y, anisotropy="axes")
    assert np.isnan(result.stderr["rho"][[0, 2]]).all()
    assert_close(result.stderr["rho"][1], plain.stderr["rho"][1], 1e-2)
    for name in ("sigma", "nu", "nugget", "beta"):
        assert_close(result.stderr[name], plain.stderr[name], 1e-2)


@pytest.fixture(scope="module")
def fitted():
    x, y, covariate = simulate(n=70, replicates=12, nugget=0.5, nu=1.5, rho=4.0)
    result = gp.fit_matern(x, y, covariates=covariate)

    def deviance(**held):
        """By SciPy's optimiser on SciPy's likelihood."""
        free = {name: value for name, value in result.params.items() if name not in held}
        found = scipy.optimize.minimize(
            lambda v: nll({**unflatten(np.exp(v), free), **held}, x, y, with_constant(covariate)),
            np.log(flat(free)),
        )
        return 2 * (found.fun + result.log_likelihood)

    return result, deviance


@pytest.mark.parametrize("name", ["nu", "rho", "sigma", "nugget"])
def test_profile_intervals(fitted, name):
    result, deviance = fitted
    low, high = result.confint(name, level=0.9)
    assert low < result.params[name] < high
    assert_close([deviance(**{name: end}) for end in (low, high)], chi2(1).ppf(0.9), atol=1e-3)


def test_likelihood_ratio_and_surface(fitted):
    result, deviance = fitted
    expected = deviance(nu=2.5)
    assert_close(result.compare(2.5), [expected, chi2(1).sf(expected)], 1e-4)
    surface = 2 * (result.log_likelihood - result.profile([2.0, 3.0, 4.0], [0.8, 1.5]))
    assert surface.shape == (2, 3)
    assert_close(surface[1, 0], deviance(rho=2.0, nu=1.5), atol=1e-4)
    with pytest.raises(ValueError, match="Choose from"):
        result.confint("beta[0]")


def test_an_interval_that_the_data_leave_open():
    x, y, _ = simulate(n=40, replicates=1, nu=4.0)
    with warnings.catch_warnings(action="ignore"):
        assert gp.fit_matern(x, y).confint()[1] == math.inf


def test_plots(fitted):
    result = fitted[0]
    profile = result.plot_profile([2, 3, 4], [0.8, 1.1, 1.5])
    assert_close(profile.lines[0].get_xydata(), [[result.params["rho"], result.params["nu"]]])
    empirical, curve = (line.get_xydata() for line in result.plot_variogram().lines)
    assert_close(curve[0], [0, result.params["nugget"]], 1e-12)
    assert_close(empirical[:, 1], np.interp(empirical[:, 0], *curve.T), 0.35)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupt(bar, search):
        if search.iterations == 2:
            raise KeyboardInterrupt

    x, y, covariate = simulate()
    monkeypatch.setattr(maximize, "show_step", interrupt)
    start = {"sigma": 2.0, "rho": 30.0, "nu": 3.0, "nugget": 0.1, "beta": np.array([5, 0.7])}
    with pytest.warns(gp.FitWarning, match="interrupted"):
        result = gp.fit_matern(x, y, covariates=covariate, init=start)
    design = with_constant(covariate)
    assert not result.converged and np.isnan(flat(result.stderr)).all()
    assert_close(-result.log_likelihood, nll(result.params, x, y, design), atol=1e-8)
    assert -result.log_likelihood < nll(start, x, y, design)


@pytest.mark.parametrize("progress", [None, True])
def test_progress_is_shown_on_request_or_to_a_person(progress, capsys):
    gp.fit_matern(*simulate()[:2], nu=1.0, progress=progress)
    assert ("nll=" in capsys.readouterr().err) == bool(progress)


def test_the_fit_runs_on_the_device_of_x_and_leaves_random_state_alone(device):
    x, y, covariate = simulate()
    state = torch.get_rng_state()
    result = gp.fit_matern(torch.tensor(x, device=device), y, covariates=covariate)
    assert result.model.train_inputs[0].device.type == device.type
    assert torch.equal(state, torch.get_rng_state())
