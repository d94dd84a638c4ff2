"""Many rows at each of a few sites, with ``neighbors``, against dense calculations."""

import numpy as np
import pytest
import torch

import gp
from gp._engine.prediction.kriging import Known, Points
from gp._engine.prediction.merging import MergedRepeats
from tests.fitting.common import covariance, nll, with_constant
from tests.laws import cases, laws
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
HELD = {"sigma": 1.0, "rho": 0.4, "nu": 1.5, "nugget": 0.05}


def stations(count, rows):
    """Each row's site and the field there, in no order and with unequal counts."""
    rng = np.random.default_rng(count)
    sites, of_row = rng.random((count, 2)), rng.integers(count, size=rows)
    field = np.linalg.cholesky(covariance(HELD, sites, sites)) @ rng.standard_normal(count)
    return rng, sites, of_row, field[of_row]


def assert_same_predictions(got, expected, share):
    assert_close((got[0] - expected[0]) / np.sqrt(expected[1]), 0, atol=share)
    assert_close(got[1], expected[1], share)


@pytest.mark.parametrize("count", [12, 150])
def test_known_noise_covariates_and_groups(count):
    rng, sites, of_row, f = stations(count, 1400)
    x, noise, plot = sites[of_row], rng.uniform(0.1, 0.5, 1400), rng.integers(40, size=1400)
    height = rng.standard_normal(count)[of_row, None] + 0.1 * rng.standard_normal((1400, 1))
    y = f + 0.3 * rng.standard_normal(40)[plot] + np.sqrt(noise + 0.05) * rng.standard_normal(1400)
    held = HELD | {"group_sigma": 0.3}
    fit = gp.fit_matern(x, y, covariates=height, noise=noise, groups=plot, neighbors=8, fixed=held)
    field = covariance(HELD, sites, sites)[np.ix_(of_row, of_row)] + 0.09 * (plot[:, None] == plot)
    design = with_constant(height)
    assert_close(fit.log_likelihood, -nll(fit.params, x, y, design, False, noise, field), atol=1e-3)
    information = design.T @ np.linalg.solve(field + np.diag(noise + 0.05), design)
    assert_close(fit.stderr["beta"], np.sqrt(np.diag(np.linalg.inv(information))), 1e-4)
    new = {"x_new": rng.random((20, 2)), "covariates": np.zeros((20, 1)), "groups": np.arange(20)}
    dense = fit.predict(**new, neighbors=1400)
    assert_same_predictions(fit.predict(**new), dense, 0.05)


def test_folds_at_crowded_sites_with_known_noise():
    rng, sites, of_row, f = stations(12, 1400)
    noise, folds = rng.uniform(0.1, 0.5, 1400), of_row % 4  # a fold has whole stations
    y = f + np.sqrt(noise + 0.05) * rng.standard_normal(1400)
    near, exact = (
        gp.fit_matern(sites[of_row], y, noise=noise, fixed=HELD, neighbors=k).cross_validate(folds)
        for k in (8, None)
    )
    assert_same_predictions((near.mean, near.variance), (exact.mean, exact.variance), 0.01)


def test_presences_say_what_their_sums_say():
    rng, sites, of_row, f = stations(15, 1500)
    y, new = rng.random(1500) < 1 / (1 + np.exp(-f)), rng.random((20, 2))
    held = {"family": "binomial", "fixed": HELD | {"nugget": 0.0}}
    sums = gp.fit_matern(sites, np.bincount(of_row, y), trials=np.bincount(of_row), **held)
    rows = gp.fit_matern(sites[of_row], y, neighbors=8, **held)
    assert_same_predictions(*(each.predict(new, link=True) for each in (rows, sums)), 0.05)


def test_estimates_and_errors_are_the_exact_fits():
    rng, sites, of_row, f = stations(25, 450)
    noise = rng.uniform(0.1, 0.5, 450)
    y = f + np.sqrt(noise + 0.2) * rng.standard_normal(450)
    exact, near = (
        gp.fit_matern(sites[of_row], y, noise=noise, nu=1.5, neighbors=k) for k in (None, 8)
    )
    for name in ("sigma", "rho", "nugget"):
        assert_close(near.params[name], exact.params[name], 1e-3)
        assert_close(near.stderr[name], exact.stderr[name], 1e-2)
    assert_close(near.cross_validate().mean, exact.cross_validate().mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(cases.OPTIONS.keys() - {"no_nugget", "varying", "joint"}))
def test_each_option_equals_the_exact_fit(name, monkeypatch):
    monkeypatch.setattr(cases, "SITES", 96)  # more than one block holds, at neighbors=1
    case = cases.draw([name, "groups"] if name == "neighbors" else [name], stations=12)
    if not case.get("family") and not case.get("transform"):  # or the rows would be averaged
        case = case.with_arguments(noise=np.linspace(0.01, 0.03, 96)[:, None])
    exact = case.fit(neighbors=None)
    near = case.fit(fixed=laws._without_beta(exact), neighbors=1)
    assert_close(near.log_likelihood, exact.log_likelihood, atol=laws.SEARCHED)
    assert_same_predictions(*(case.predict(each, link=True) for each in (near, exact)), 0.05)


def test_a_row_with_no_noise_decides_its_site():
    x, noise, values = [[0.0], [1], [0], [1]], [2.0, 1, 0, 3], [[5.0], [4], [7], [8]]
    points = Points(torch.tensor(x), np.array(x))
    merged = MergedRepeats.of(Known(points, torch.tensor(noise), torch.tensor(values))).known
    assert_close(merged.values, [[7], [5]], 1e-6)
    assert_close(merged.noise, [0, 0.75], 1e-6)
