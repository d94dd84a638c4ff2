"""``MaternRegressor``, against scikit-learn's checks and its own Gaussian process."""

import inspect
import pickle
import pickletools

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

import gp
from gp._spatial import regressor
from tests.fitting.common import covariance, nll, simulate
from tests.reference import assert_close

X, Y, _ = simulate(replicates=1)
NEW = X[:7] + 0.3
NOISE = np.linspace(0.01, 0.2, len(Y))
FRAME = pd.DataFrame(X, columns=["east", "north"])
# scikit-learn's checks, and small folds, bring data that put estimates on their bounds.
on_bounds = pytest.mark.filterwarnings("ignore::gp.FitWarning")


@pytest.fixture(scope="module")
def fitted():
    return gp.MaternRegressor().fit(FRAME, Y)


@on_bounds
@pytest.mark.slow
def test_scikit_learns_checks():
    outcomes = check_estimator(gp.MaternRegressor(), on_skip=None)
    unpassed = {outcome["check_name"] for outcome in outcomes if outcome["status"] != "passed"}
    # scikit-learn skips this one unless SCIPY_ARRAY_API is set.
    assert len(outcomes) > 40 and unpassed <= {"check_array_api_input"}
    check_dataframe_column_names_consistency("MaternRegressor", gp.MaternRegressor())


def test_the_options_are_fit_materns(monkeypatch, fitted):
    options = inspect.signature(gp.fit_matern).parameters
    others = ("x", "y", "covariates", "noise", "distributed", "joint")
    others += ("trials", "offset", "censored", "groups")
    defaults = {name: option.default for name, option in options.items() if name not in others}
    assert gp.MaternRegressor().get_params() == {"fused": None} | defaults
    given, passed = {name: object() for name in gp.MaternRegressor().get_params()}, {}

    def record(x, y, **options):
        passed.update(options)
        return fitted.result_

    monkeypatch.setattr(regressor, "fit_matern", record)
    gp.MaternRegressor(**given).fit(X, Y)
    assert passed == given | dict.fromkeys(("noise", "trials", "offset", "censored"))


@pytest.mark.parametrize(
    "noise", [None, np.linspace(0.01, 0.2, 200)], ids=["nugget", "known noise too"]
)
def test_it_agrees_with_a_gaussian_process_regressor(noise):
    x, y, _ = simulate(n=200, replicates=1, nugget=0.5)
    model = gp.MaternRegressor(mean="zero").fit(x, y, noise)
    params = model.result_.params
    assert params["nugget"] > 0.1  # or leaving it out would go unseen
    field = ConstantKernel(params["sigma"] ** 2) * Matern(params["rho"], nu=model.nu_)
    peer = GaussianProcessRegressor(
        field + WhiteKernel(params["nugget"]), alpha=0 if noise is None else noise, optimizer=None
    ).fit(x, y)
    assert_close(model.result_.log_likelihood, peer.log_marginal_likelihood_value_, 1e-10)
    held = gp.MaternRegressor(mean="zero", fixed=params).fit(x, y, noise)
    for sites in (NEW, x):
        assert_close(held.predict(sites, True), peer.predict(sites, True), atol=1e-9)
    assert_close(model.score(x, y), peer.score(x, y), 1e-9)


def test_the_deviation_includes_the_error_of_the_mean():
    params = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3}
    model = gp.MaternRegressor(fixed=params).fit(X, Y)
    # Ordinary kriging, with a Lagrange multiplier.
    system = np.pad(covariance(params, X, X) + params["nugget"] * np.eye(len(X)), (0, 1))
    system[-1, :-1] = system[:-1, -1] = 1
    right = np.vstack([covariance(params, X, NEW), np.ones(len(NEW))])
    weights = np.linalg.solve(system, right)
    variance = params["sigma"] ** 2 + params["nugget"] - (weights * right).sum(0)
    assert_close(model.predict(NEW, return_std=True), (Y @ weights[:-1], variance**0.5), 1e-7)
    assert isinstance(model.predict(torch.tensor(NEW)), np.ndarray)


@on_bounds
@pytest.mark.parametrize("routing", [False, True])
def test_cross_validation_slices_the_noise(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = gp.MaternRegressor()
        model = model.set_fit_request(noise=True) if routing else model
        folds = cross_validate(
            model, X, Y, cv=2, params={"noise": NOISE}, return_estimator=True, return_indices=True
        )
    for fold, rows in zip(folds["estimator"], folds["indices"]["train"], strict=True):
        design = np.ones((len(rows), 1))
        expected = -nll(fold.result_.params, X[rows], Y[rows], design, noise=NOISE[rows])
        assert_close(fold.result_.log_likelihood, expected, 1e-9)


@on_bounds
@pytest.mark.slow
def test_a_parallel_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), gp.MaternRegressor())
    grid = {"maternregressor__nu": [None, 0.5]}
    serial, parallel = (
        GridSearchCV(pipeline, grid, cv=KFold(2), n_jobs=jobs, error_score="raise")
        for jobs in (1, 2)
    )
    serial.fit(FRAME, Y, maternregressor__noise=NOISE)
    with joblib.parallel_config("loky", idle_worker_timeout=1):
        parallel.fit(FRAME, Y, maternregressor__noise=NOISE)
    scores = [search.cv_results_["mean_test_score"] for search in (serial, parallel)]
    assert_close(*scores, 1e-6)
    assert scores[0].min() > 0.3 and scores[0][0] != scores[0][1]
    assert list(parallel.best_estimator_[-1].feature_names_in_) == ["east", "north"]
    assert np.shape(parallel.best_estimator_.predict(FRAME, return_std=True)) == (2, len(Y))


def test_pickles_and_clones(fitted):
    content = pickle.dumps(fitted)
    strings = [str(argument) for _, argument, _ in pickletools.genops(content)]
    assert {s for s in strings if s.startswith(("gp", "torch_besselk", "sklearn"))} == {"gp"}
    assert "MaternRegressor" in strings
    assert np.array_equal(pickle.loads(content).predict(FRAME, True), fitted.predict(FRAME, True))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(FRAME)


def test_columns_are_never_swapped(fitted):
    swapped = FRAME[["north", "east"]]
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(swapped)
    assert np.array_equal(fitted.result_.predict(swapped).mean, fitted.predict(FRAME))


@on_bounds
def test_each_component_has_its_order():
    model = gp.MaternRegressor(components=2, nu=[0.5, 2.5]).fit(X, Y)
    assert sorted(model.nu_) == [0.5, 2.5]
    assert not np.shares_memory(model.nu_, model.result_.params["nu"])


def test_several_outputs_are_fitted_apart():
    outputs = np.column_stack([Y, 100 - 3 * Y])
    first, second = MultiOutputRegressor(gp.MaternRegressor()).fit(X, outputs).predict(NEW).T
    assert_close(second, 100 - 3 * first, 1e-6)


def masked(array):
    return np.ma.masked_equal(array, array.flat[3])


REFUSED = {
    "1 sample": (X[:1], Y[:1]),
    "Too few points": (X[:4], Y[:4]),
    "y is constant": (X, np.ones_like(Y)),
    "the same site": (np.ones_like(X), Y),
    "MultiOutputRegressor": (X, np.column_stack([Y, Y])),
    "y contains NaN": (X, masked(Y).filled(np.nan)),
    "y holds NaN, inf or missing": (X, masked(Y)),
    "X holds NaN, inf or missing": (masked(X), Y),
    "noise holds negative": (X, Y, -NOISE),
    "noise has 5": (X, Y, NOISE[:5]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refused_fit_changes_nothing(message, fitted):
    used = pickle.loads(pickle.dumps(fitted)).set_params(anisotropy="axes")
    for model in (gp.MaternRegressor(anisotropy="axes"), used):
        before = dict(vars(model))
        with pytest.raises(ValueError, match=message):
            model.fit(*REFUSED[message])
        assert vars(model).keys() == before.keys()
        assert all(vars(model)[name] is value for name, value in before.items())


def test_masked_sites_are_not_predicted():
    with pytest.raises(ValueError, match="X holds NaN, inf or missing"):
        gp.MaternRegressor().fit(X, Y).predict(masked(NEW))


def test_a_constant_column_that_shares_the_range_is_harmless(fitted):
    level = FRAME.assign(height=1.0)
    assert_close(gp.MaternRegressor().fit(level, Y).predict(level), fitted.predict(FRAME), 1e-5)


def test_a_doubtful_fit_warns_at_the_users_call():
    with pytest.warns(gp.FitWarning, match="nu ran to its bound") as caught:
        gp.MaternRegressor(nugget=1e-4).fit(X, np.sin(X[:, 0] / 3))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("neighbors", [None, 30])
def test_the_covariance_and_draws_are_scikit_learns(neighbors):
    x, y, _ = simulate(900 if neighbors else 60, replicates=1)
    new, held = x[:40] + 0.3, {"sigma": 2, "rho": 3, "nu": 1.5, "nugget": 0.3}
    ours = gp.MaternRegressor(mean="zero", neighbors=neighbors, fixed=held).fit(x, y - 8)
    kernel = 4 * Matern(3, nu=1.5) + WhiteKernel(0.3)
    peer = GaussianProcessRegressor(kernel, optimizer=None, alpha=0).fit(x, y - 8)
    (mean, matrix), expected = (
        ours.predict(new, return_cov=True),
        peer.predict(new, return_cov=True),
    )
    assert_close(mean, expected[0], atol=0.02 if neighbors else 1e-10)
    assert_close(matrix, expected[1], atol=2e-3 if neighbors else 1e-10)
    assert_close(np.diag(matrix), ours.predict(new, True)[1] ** 2, 1e-12)
    assert_close(np.cov(ours.sample_y(new[:4], 4000)), matrix[:4, :4], atol=0.1 * matrix.max())
    first, second = (ours.sample_y(new, random_state=np.random.RandomState(1)) for _ in range(2))
    assert first.shape == peer.sample_y(new).shape and np.array_equal(first, second)
    with pytest.raises(RuntimeError, match="At most one"):
        ours.predict(new, True, True)


def test_counts_and_transforms_in_a_pipeline():
    x, y, _ = simulate(60, replicates=1)
    new, held = x[:3] / 4, {"sigma": 0.5, "rho": 3, "nu": 1.5, "nugget": 0.05}
    for options in ({"family": "poisson"}, {"transform": "log"}):
        pipeline = make_pipeline(StandardScaler(), gp.MaternRegressor(fixed=held, **options))
        assert not hasattr(pipeline.set_output(transform="default"), "transform")
        model = clone(pipeline[-1]).fit(x, y.round(), offset=1.0)
        mean, matrix = model.predict(new, return_cov=True, offset=[0, 1, 2])
        draws = model.sample_y(new, 100_000, offset=[0, 1, 2])
        assert_close(mean, draws.mean(1), 0.01)
        assert_close(matrix, np.cov(draws), 0.1)


HELD = {"sigma": 1.0, "rho": 3.0, "nu": 1.0, "nugget": 0.0}


def test_offsets_reach_the_score_or_it_says_so():
    rng, model = np.random.default_rng(0), gp.MaternRegressor(family="poisson", fixed=HELD)
    offset = np.log(rng.choice([1.0, 30.0], len(Y)))
    y, expected = rng.poisson(np.exp(offset + Y / 4)), []
    for train, test in KFold(3).split(X):
        errors = y[test] - model.fit(X[train], y[train], offset=offset[train]).predict(
            X[test], offset=offset[test]
        )
        expected.append(1 - np.mean(errors**2) / y[test].var())
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(make_pipeline(model), X, y, params={"offset": offset}, cv=3)
    assert_close(found["test_score"], expected, 1e-9)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.score(X, y)
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(ValueError, match="cross_val_predict cannot"),
    ):
        cross_val_predict(model, X, y, params={"offset": offset}, cv=3)


@pytest.mark.parametrize(("family", "name"), [("poisson", "offset"), ("binomial", "trials")])
def test_an_effort_that_all_rows_share_carries_over(family, name):
    y, expected = np.random.default_rng(0).binomial(5, 0.6, len(X)), []
    model = gp.MaternRegressor(family=family, fixed=HELD)
    for train, test in KFold(2).split(X):
        result = gp.fit_matern(X[train], y[train], family=family, fixed=HELD, **{name: 5})
        expected += list(result.predict(X[test], **{name: 5}).mean)
    found = cross_val_predict(model, X, y, params={name: np.full(len(X), 5)}, cv=2)
    assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("options", [{}, {"neighbors": 30}])
def test_a_constant_column_is_ignored(options):
    model = gp.MaternRegressor(anisotropy="axes", nu=1.5, **options)
    found = clone(model).fit(np.c_[X, 0 * Y], Y).predict(np.c_[NEW, np.arange(7)])
    assert_close(found, model.fit(X, Y).predict(NEW), 1e-3)


def test_dates_and_classes():
    days = np.round(X[:, 1])
    table = pd.DataFrame({"east": X[:, 0], "day": pd.to_datetime(days, unit="D")})
    model, present = gp.MaternRegressor(family="binomial", fixed=HELD), np.median(Y) < Y
    plain, apart = np.c_[X[:, 0], days], clone(model).set_params(anisotropy="axes")
    expected = apart.fit(plain, present).score(plain, present)
    for y in (np.where(present, "yes", "no"), 2 * present - 1):
        assert_close(model.fit(table, y).score(table, y), expected, 1e-9)
