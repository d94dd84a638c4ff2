"""Exact fits on a tree, against dense calculations by SciPy and fits with the whole matrix."""

import functools
import re

import numpy as np
import pytest
import torch
from scipy.linalg import cho_solve

import gp
from gp._engine.likelihood import large
from gp._engine.solvers import iterative, memory, tree
from gp._engine.solvers.boxes import Boxes
from gp._engine.solvers.interpolation import Interpolation, add_products
from gp._engine.thresholds import THRESHOLDS
from gp._spatial.search import multistage, resources, stages
from tests.fitting.common import flat
from tests.fitting.maps import DenseMap, assert_kriged, correlations, layout
from tests.reference import assert_close, slow

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")


@pytest.fixture
def trees(monkeypatch):
    """Small data take a tree. The list has each one that is built."""
    built, build = [], tree.Tree.__init__

    def recorded(self, *arguments):
        build(self, *arguments)
        built.append(max(term.interpolation.order for term in self.terms))

    monkeypatch.setattr(tree.Tree, "__init__", recorded)
    monkeypatch.setattr(THRESHOLDS, "tree_sites", 500)
    monkeypatch.setattr(THRESHOLDS, "tree_entries", 100)
    monkeypatch.setattr(THRESHOLDS, "whole_matrix", 500)
    monkeypatch.setattr(tree, "_PATIENCE", 1e6)  # a factor of so few sites is cheap
    return built


def stated_error(result):
    return float(re.search(r"Monte Carlo error of (\S+)", result.summary())[1])


def held(nu, rho, noise, kind="plane", n=2000):
    dense = DenseMap(layout(kind, n), functools.partial(correlations, nu, rho), noise**2)
    fixed = {"sigma": 1.0, "rho": rho, "nu": nu, "nugget": noise**2}
    return dense, gp.fit_matern(dense.x, dense.y, mean="zero", fixed=fixed)


def product(interpolation, matrix, columns):
    moments = list(interpolation.moments(columns))
    sums = [torch.zeros_like(each) for each in moments]
    for tile in interpolation.tiles:
        rows, others = interpolation.rows_and_columns(tile)
        add_products(tile, matrix[rows[:, :, None], others[:, None]], moments, sums)
    return interpolation.at_rows(sums)


@pytest.mark.parametrize(
    "kind", ["line", "plane", "cube", "sphere", "clusters", "tracks", "grid", "thin", "repeats"]
)
def test_polynomials_are_exact_and_each_order_gains(kind, monkeypatch):
    monkeypatch.setattr(THRESHOLDS, "leaf", 12)
    x = torch.tensor(layout(kind, 1201))
    columns, boxes = torch.tensor(np.random.default_rng(0).standard_normal((1201, 2))), Boxes([x])
    matrix, errors = torch.tensor(correlations(0.7, 0.3, x.numpy(), x.numpy())), []
    for order in (3, 7):
        interpolation = Interpolation(boxes, order, x)
        errors.append((product(interpolation, matrix, columns) - matrix @ columns).abs().max())
    assert errors[1] < max(errors[0] / 30, 1e-12) and errors[1] < 1e-3
    linear = 1 + x @ x.T
    assert_close(product(interpolation, linear, columns), linear @ columns, atol=1e-3)
    ones = torch.ones_like(matrix)  # so each pair is counted once
    assert_close(product(interpolation, ones, columns), ones @ columns, atol=1e-10)


def test_entries_grow_as_the_sites():
    small, big = (torch.tensor(layout("plane", n)) for n in (6000, 48_000))
    counts = [Interpolation(Boxes([x]), 4, x).entries / len(x) for x in (small, big)]
    assert counts[1] < 1.25 * counts[0] < 600


@pytest.mark.parametrize(
    ("kind", "nu", "rho", "noise"),
    [
        ("plane", 2.5, 0.3, 1.0),
        ("clusters", 1.5, 0.1, 0.1),
        slow("plane", 2.5, 0.1, 1e-4),
        slow("plane", 0.4, 0.02, 0.003),
        slow("plane", 1.0, 5.0, 0.03),
        slow("plane", 3.0, 0.3, 0.003),
        slow("clusters", 0.7, 0.1, 0.003),
        slow("clusters", 3.0, 0.5, 1.0),
        slow("line", 1.5, 0.05, 0.1),
        slow("cube", 1.5, 0.3, 0.1),
        slow("sphere", 1.0, 0.1, 0.1),
        slow("tracks", 2.0, 0.1, 0.03),
        slow("thin", 1.5, 0.1, 0.05),
        slow("grid", 1.5, 0.1, 0.01),
    ],
)
def test_the_likelihood_and_what_follows(kind, nu, rho, noise, trees):
    dense, result = held(nu, rho, noise, kind)
    error = stated_error(result)
    assert trees and abs(result.log_likelihood - dense.log_likelihood()) < 4 * error + 0.2 < 2
    # Among the sites, in the gaps between them, and beyond.
    rng, (n, d) = np.random.default_rng(2), dense.x.shape
    low, width = dense.x.min(0), np.ptp(dense.x, axis=0)
    near = dense.x[::10] + 0.003 * rng.standard_normal((n // 10, d))
    new = np.vstack([near, low + width * rng.uniform(-0.1, 1.1, (200, d))])
    mean, covariance = dense.posterior(new)
    assert_kriged(*result.predict(new, nugget=False), mean, np.diag(covariance))
    regions = (new[:, 0] > np.median(new[:, 0])).astype(int)
    weights = np.eye(2)[regions] / np.bincount(regions)
    averages, variance = result.average(new, regions), np.diag(weights.T @ covariance @ weights)
    assert_close((averages.mean - mean @ weights) / variance**0.5, 0, atol=0.02)
    assert_close(averages.variance**0.5, variance**0.5, 0.05)
    precision, found = cho_solve(dense.factor, np.eye(n)), result.cross_validate()
    variance = 1 / np.diag(precision)
    assert_kriged(found.mean, found.variance, dense.y - variance * (precision @ dense.y), variance)


@pytest.mark.parametrize(("points", "draws"), [(5, 4000), slow(900, 400)])
def test_draws(points, draws, trees):
    dense, result = held(1.5, 0.2, 0.3, n=1000)
    new = layout("plane", points, 3)
    mean, covariance = dense.posterior(new)
    errors = result.simulate(new, draws=draws, nugget=False, seed=0) - mean[:, None]
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors)
    assert abs(white.mean()) < 4 / white.size**0.5 and abs(white.var() - 1) < 0.04
    assert_close(errors.mean(0).var(), covariance.mean(), 4 * (2 / draws) ** 0.5)


@pytest.mark.parametrize("count", [2, slow(30)])
def test_folds(count, trees):
    dense, result = held(1.5, 0.2, 0.3, n=1400)
    folds, precision = np.arange(1400) % count, cho_solve(dense.factor, np.eye(1400))
    covariance = np.linalg.inv(precision * (folds[:, None] == folds))
    found = result.cross_validate(folds)
    mean = dense.y - covariance @ precision @ dense.y
    assert_kriged(found.mean, found.variance, mean, np.diag(covariance))


def test_groups_are_left_out_and_predicted(trees):
    x, levels = layout("plane", 1000), np.arange(1040) % 25
    rows = np.column_stack([np.vstack([x, layout("plane", 40, 1)]), levels])

    def field(left, right):
        return correlations(1.5, 0.2, left[:, :2], right[:, :2]) + (left[:, 2:] == right[:, 2]) / 4

    dense = DenseMap(rows[:1000], field, 0.09)
    fixed = {"sigma": 1.0, "rho": 0.2, "nu": 1.5, "nugget": 0.09, "group_sigma": 0.5}
    result = gp.fit_matern(x, dense.y, mean="zero", groups=levels[:1000], fixed=fixed)
    mean, covariance = dense.posterior(rows[1000:])
    found = result.predict(rows[1000:, :2], groups=levels[1000:], nugget=False)
    assert_kriged(*found, mean, np.diag(covariance))
    precision, found = cho_solve(dense.factor, np.eye(1000)), result.cross_validate()
    variance = 1 / np.diag(precision)
    assert_kriged(found.mean, found.variance, dense.y - variance * (precision @ dense.y), variance)
    assert trees


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "nu", "rho", "noise"), [("clusters", 1.5, 0.1, 0.2), ("tracks", 2.0, 0.1, 0.03)]
)
def test_variances_in_gaps_and_beside_clusters(kind, nu, rho, noise):
    """Clusters here have more sites than a neighbourhood, and so hide the sparse ones."""
    dense, result = held(nu, rho, noise, kind, 10_000)
    new = np.random.default_rng(2).uniform(-0.1, 1.1, (2000, 2))
    mean, covariance = dense.posterior(new)
    assert_kriged(*result.predict(new, nugget=False), mean, np.diag(covariance))


def test_the_order_follows_the_noise_and_mends_a_low_guess(trees, monkeypatch):
    monkeypatch.setattr(tree, "_first_order", lambda excess: 1)
    for noise in (0.5, 0.003):
        dense, result = held(2.0, 0.2, noise, n=1500)
        assert abs(result.log_likelihood - dense.log_likelihood()) < 4 * stated_error(result) + 0.2
    assert 1 < trees[0] < trees[-1] - 2


def case(name):
    rng, n = np.random.default_rng(0), 1100
    x, levels = (
        layout("cube" if name in ("separable", "columns") else "plane", n),
        rng.integers(40, size=n),
    )
    field = correlations(1.2, 0.2, x[:, :2], x[:, :2])
    if name == "separable":
        field = field * correlations(0.8, 0.5, x[:, 2:], x[:, 2:])
    if name == "columns":
        field = field + correlations(0.8, 0.1, x[:, 2:], x[:, 2:])
    y = np.linalg.cholesky(field + 0.05 * np.eye(n)) @ rng.standard_normal((n, 2))
    if name == "replicates":  # with gaps of their own, repeats and known noise
        y = np.where(rng.random(y.shape) < 0.02, np.nan, y)
        x, y = np.vstack([x, x[:30]]), np.vstack([y, y[:30] + 0.3 * rng.standard_normal((30, 2))])
        return x, y, {"noise": 0.01}
    if name == "groups":
        return x, y[:, 0] + 0.5 * rng.standard_normal(40)[levels], {"groups": levels}
    if name == "boxcox":
        return x, (3 + y[:, 0] / 2) ** 3, {"transform": "boxcox"}
    options = {
        "reml": {"reml": True, "covariates": x**2, "anisotropy": "full"},
        "separable": {"separable": True, "anisotropy": [0, 0, 1]},
        "columns": {"components": [[0, 1], [2]]},
    }
    return x, y[:, 0], options.get(name, {})


@functools.cache
def whole_fit(name):
    x, y, options = case(name)
    return gp.fit_matern(x, y, **options)


@pytest.mark.parametrize(
    "name",
    ["groups", *map(slow, ["plain", "reml", "replicates", "boxcox", "separable", "columns"])],
)
def test_estimates_and_errors(name, request):
    (x, y, options), whole = case(name), whole_fit(name)
    trees, state = request.getfixturevalue("trees"), torch.get_rng_state()
    result = gp.fit_matern(x, y, **options)
    assert trees and result.converged and torch.equal(state, torch.get_rng_state())
    assert abs(result.log_likelihood - whole.log_likelihood) < 4 * stated_error(result) + 0.1
    assert_close((flat(result.params) - flat(whole.params)) / flat(whole.stderr), 0, atol=0.2)
    assert_close(result.stderr["nu"], whole.stderr["nu"], 0.1)


def test_few_probes_do_not_move_sigma_and_rho_along_their_ridge(request, monkeypatch):
    """A poor whitener gives the probes as much noise here as they have on a large map."""
    (x, y, _), whole = case("plain"), whole_fit("plain")
    request.getfixturevalue("trees")
    monkeypatch.setattr(THRESHOLDS, "whitener_neighbors", 2)
    monkeypatch.setattr(iterative, "_MOST_PROBES", 15)
    result = gp.fit_matern(x, y)
    for name in ("sigma", "rho"):
        assert abs(result.params[name] - whole.params[name]) < 0.1 * whole.stderr[name]
        assert_close(result.stderr[name], whole.stderr[name], 0.1)


@pytest.mark.slow
def test_intervals_saving_and_a_second_fit(request, tmp_path):
    (x, y, _), expected = case("plain"), whole_fit("plain").confint("nu")
    request.getfixturevalue("trees")
    result = gp.fit_matern(x, y)
    assert gp.fit_matern(x, y).summary() == result.summary()
    result.save(tmp_path / "fit")
    reopened = gp.load_fit(tmp_path / "fit")
    assert reopened.summary() == result.summary()
    assert_close(reopened.predict(x[:50] + 0.01), result.predict(x[:50] + 0.01), 1e-12)
    assert_close(reopened.confint("nu"), expected, 0.03)


def test_ctrl_c_returns_the_best_so_far(trees, monkeypatch):
    def interrupted(self, local):
        if self.stage.large:
            self.best = local
            raise KeyboardInterrupt
        return run(self, local)

    (x, y, _), run = case("plain"), multistage.MultistageFit.run
    monkeypatch.setattr(multistage.MultistageFit, "run", interrupted)
    result = gp.fit_matern(x, y)
    assert len(trees) == 1 and not result.converged and "interrupted" in result.summary()


@pytest.mark.parametrize("is_practical", [True, False])
def test_a_tree_gives_way_to_a_factor_or_to_blocks(is_practical, trees, monkeypatch):
    monkeypatch.setattr(large, "_MOST_IN_A_ROW", 1)
    monkeypatch.setattr(stages, "_PRACTICAL_SECONDS", 1e6 * is_practical)
    dense, result = held(1.5, 0.2, 0.3, n=900)
    assert not trees and ("neighbors=30" in result.summary()) != is_practical
    assert_close(result.log_likelihood, dense.log_likelihood(), atol=1e-6 if is_practical else 1)


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"censored": np.arange(60) < 5}, {"joint": True}, {"varying": "sigma"}],
)
def test_the_default_takes_blocks_where_it_must(options, monkeypatch):
    x, rng = layout("plane", 60), np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + np.sin(4 * x)))[:, : 1 + ("joint" in options)]
    options = options | {"nu": 1.0, "nugget": "family" not in options}
    assert "neighbors" not in gp.fit_matern(x, y, **options).summary()
    monkeypatch.setattr(resources, "_SLOW_SITES", 60)
    result, blocks = (gp.fit_matern(x, y, neighbors=k, **options) for k in (None, 30))
    assert "Vecchia (30" in result.summary() and "No exact fit is practical" in result.summary()
    assert result.log_likelihood == blocks.log_likelihood and "practical" not in blocks.summary()


def test_the_default_takes_blocks_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 1e8)
    assert "No exact fit is practical" in held(1.5, 0.2, 0.3, n=1100)[1].summary()


@pytest.mark.slow
@pytest.mark.parametrize("n", [5000, 5001])
def test_default_settings_on_both_sides_of_the_threshold(n):
    dense, result = held(1.5, 0.1, 0.2, n=n)
    error = 4 * stated_error(result) if n > 5000 else 1e-5
    assert ("Monte Carlo" in result.summary()) == (n > 5000)
    assert abs(result.log_likelihood - dense.log_likelihood()) < error < 1
    new = layout("plane", 3000, 1)
    mean, covariance = dense.posterior(new)
    assert_kriged(*result.predict(new, nugget=False), mean, np.diag(covariance))
