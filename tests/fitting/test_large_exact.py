"""Exact fits without dense matrices of derivatives, against the same fits with them and SciPy."""

import functools
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import gp
from gp._engine.likelihood import large
from gp._engine.solvers import memory, strips
from gp._engine.thresholds import THRESHOLDS
from gp._spatial.likelihood.patterns import Observations
from tests.fitting.common import covariance, flat
from tests.reference import assert_close, slow

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
N, TRUTH = 820, {"sigma": 1.0, "rho": 0.15, "nu": 1.0}


@functools.cache
def field(n=N, columns=1):
    rng = np.random.default_rng(0)
    x = rng.random((n, 2))
    root = np.linalg.cholesky(covariance(TRUTH, x, x) + 0.05 * np.eye(n))
    return x, root @ rng.standard_normal((n, columns))


def case(name):
    (x, y), rng = field(columns=2), np.random.default_rng(1)
    if name == "replicates":  # with gaps of their own, repeats and known noise
        y = np.where(rng.random(y.shape) < 0.02, np.nan, y)
        x, y = np.vstack([x, x[:30]]), np.vstack([y, y[:30] + 0.3 * rng.standard_normal((30, 2))])
        return x, y, {"noise": 0.01}
    if name == "table":
        x = rng.random((N, 6))
        matrix = covariance(TRUTH, *[x / np.repeat([4, 8, 16], 2)] * 2) + 0.01 * np.eye(N)
        y = np.linalg.cholesky(matrix) @ rng.standard_normal(N)
        return x, y, {"anisotropy": [0, 0, 1, 1, 2, 2]}
    if name == "boxcox":
        return x, (3 + y[:, 0] / 2) ** 3, {"transform": "boxcox"}
    options = {"reml": {"reml": True, "covariates": x**2, "anisotropy": "full"}, "plain": {}}
    return x, y[:, 0], options[name]


@functools.cache
def usual_fit(name):
    x, y, options = case(name)
    return gp.fit_matern(x, y, **options)


def treat_as_large(monkeypatch, solver):
    monkeypatch.setattr(THRESHOLDS, "whole_matrix", 500)
    monkeypatch.setattr(THRESHOLDS, "cover_width", 300)
    if solver == "iterations":
        monkeypatch.setattr(THRESHOLDS, "memory_share", 0)


@pytest.mark.parametrize("n", [1, 7, 1000, 2001, 4321])
def test_the_cover_counts_every_pair_once(n):
    counts = np.zeros((n, n), dtype=np.int8)
    for sets, weight in large.cover(n):
        for rows in sets:
            counts[np.ix_(*[rows[rows < n]] * 2)] += weight
    assert (counts == 1).all()


def test_the_factor_in_strips():
    n = 2 * THRESHOLDS.strip_height + 5
    matrix = torch.tensor(covariance(TRUTH, *[field(n)[0]] * 2) + 0.01 * np.eye(n))
    factor = strips.StripCholesky(lambda start, stop: matrix[start:stop, :stop].clone(), n)
    assert_close(factor.logdet, np.linalg.slogdet(matrix.numpy())[1], 1e-12)
    solved = factor.unwhiten(factor.whiten(matrix[:, :3]))
    assert_close(solved, np.eye(n)[:, :3], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("table", "factor"),
        ("reml", "factor"),
        ("plain", "iterations"),
        slow("replicates", "factor"),
        slow("boxcox", "factor"),
        slow("table", "iterations"),
    ],
)
def test_estimates_errors_and_predictions(name, solver, monkeypatch):
    (x, y, options), usual = case(name), usual_fit(name)
    treat_as_large(monkeypatch, solver)
    state = torch.get_rng_state()
    result = gp.fit_matern(x, y, **options)
    assert result.converged and torch.equal(state, torch.get_rng_state())
    assert "estimated by probes" in result.summary() and "probes" not in usual.summary()
    assert ("Monte Carlo error" in result.summary()) == (solver == "iterations")
    assert_close(result.log_likelihood, usual.log_likelihood, atol=0.15 + 2 * (solver != "factor"))
    errors = flat(usual.stderr)
    assert_close((flat(result.params) - flat(usual.params)) / errors, 0, atol=0.4)
    assert_close(np.ravel(result.stderr["nu"]), usual.stderr["nu"], 0.15)

    new, covariates = x[:5] + 0.01, x[:5] if "covariates" in options else None
    held = {"fixed": {**result.params, "beta": None}, **options}
    folds = np.arange(len(x)) % 3

    def outputs(fit):
        checks = [
            fit.cross_validate(each, plug_in=True) for each in (None, folds)[solver != "factor" :]
        ]
        regions = fit.average(new, np.zeros(5), covariates, plug_in=True)
        moments = [
            fit.predict(new, covariates, plug_in=True),
            regions,
            *((c.mean, c.variance) for c in checks),
        ]
        return np.concatenate([np.ravel(each) for each in moments])

    got = outputs(result)
    monkeypatch.undo()
    dense = gp.fit_matern(x, y, **held)
    assert_close(got, outputs(dense), *((1e-6, 1e-8) if solver == "factor" else (1e-2, 2e-3)))
    if solver == "factor":
        assert_close(result.log_likelihood, dense.log_likelihood, atol=1e-6)


@pytest.mark.parametrize("cost", [-10_000, 60])
def test_iterations_come_first_or_give_way_and_a_factor_finishes(cost, monkeypatch):
    (x, y, _), usual = case("plain"), usual_fit("plain")
    treat_as_large(monkeypatch, "factor")
    monkeypatch.setattr(THRESHOLDS, "whitener_cost", cost)
    result = gp.fit_matern(x, y)
    assert result.converged and "Monte Carlo" not in result.summary()
    assert_close(result.log_likelihood, usual.log_likelihood, atol=0.15)


@pytest.mark.slow
def test_intervals_draws_and_saving(monkeypatch, tmp_path):
    (x, y, _), usual = case("plain"), usual_fit("plain")
    expected = usual.confint("nu"), usual.predict(x[:3] + 0.02)
    treat_as_large(monkeypatch, "factor")
    result = gp.fit_matern(x, y)
    assert_close(flat(gp.fit_matern(x, y).params), flat(result.params))
    result.save(tmp_path / "fit")
    reopened = gp.load_fit(tmp_path / "fit")
    assert reopened.summary() == result.summary()
    assert_close(reopened.confint("nu"), expected[0], 0.03)
    assert_close(reopened.simulate(x[:3] + 0.02, draws=20_000, seed=0).var(1), expected[1][1], 0.06)


def test_default_settings_just_above_the_threshold():
    x, y = field(3001)
    result = gp.fit_matern(x, y)
    params = result.params
    root = np.linalg.cholesky(covariance(params, x, x) + params["nugget"] * np.eye(len(x)))
    normal = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root))
    assert result.converged and "estimated by probes" in result.summary()
    assert_close(result.log_likelihood, normal.logpdf(y[:, 0] - params["beta"]), atol=1e-6)
    assert abs(params["nu"] - TRUTH["nu"]) < 3 * result.stderr["nu"] < 1


@pytest.fixture
def no_work(monkeypatch):
    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr(Observations, "likelihood", stop)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 64e9)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def start_fit(sites, rows, columns=1, **options):
    rng = np.random.default_rng(0)
    x, y = rng.random((sites, columns))[np.arange(rows) % sites], rng.random(rows)
    recording = warnings.catch_warnings(record=True, action="always")
    with recording as caught, pytest.raises(InterruptedError):
        gp.fit_matern(x, y, **options)
    return caught


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (40_000, {"columns": 5}, "40,000 sites exactly may take about"),
        (5000, {"neighbors": 5000}, "3.4 GB"),
    ],
)
def test_a_slow_fit_warns_first(sites, options, message, no_work):
    (warning,) = start_fit(sites, sites, **options)
    assert message in str(warning.message) and "neighbors=30" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    ("sites", "options"), [(60_000, {}), (5000, {"varying": "nu"}), (60_000, {"neighbors": 30})]
)
def test_other_fits_do_not(sites, options, no_work):
    assert not start_fit(sites, 60_000, **options)
