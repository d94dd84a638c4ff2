"""Fits by blocks, at sizes where the blocks are an approximation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gp
from gp._engine.sites.blocks import Ordering, knot_count, thinned
from gp._engine.sites.neighbors import earlier_neighbors, ordering
from gp._engine.solvers import memory
from gp._spatial.search import stages
from tests.fitting.common import (
    assert_optimum_with_curvature,
    covariance,
    flat,
    nll,
    simulate,
    with_constant,
)
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")


def sum_of_conditionals(blocks, params, x, y, design):
    """Each block's dense density, less that of its given sites."""
    total = 0.0
    for level in blocks:
        for rows in level.rows:
            given = rows[: -level.n_response]
            total += nll(params, x[rows], y[rows], design[rows])
            total -= nll(params, x[given], y[given], design[given]) if len(given) else 0
    return total


@pytest.mark.parametrize("options", [{}, {"nugget": 0.2, "method": "fisher"}])
def test_the_fit_is_the_optimum_of_dense_conditionals(options, monkeypatch):
    monkeypatch.setattr(memory, "CPU_ENTRIES", 2000)  # several chunks
    x, y, covariate = simulate(n=130)
    result = gp.fit_matern(x, y, covariates=covariate, neighbors=2, **options)
    blocks, design = Ordering(x).shared_sets(2), with_constant(covariate)
    assert abs(result.log_likelihood + nll(result.params, x, y, design)) > 0.01
    assert_optimum_with_curvature(result, lambda p: sum_of_conditionals(blocks, p, x, y, design))


@pytest.mark.parametrize("options", [{}, {"anisotropy": "full", "reml": True}, {"nugget": 0.3}])
def test_more_neighbours_approach_the_exact_fit(options):
    x, y, covariate = simulate(n=420, replicates=2, rho=np.array([3.0, 2.0]), angle=[0.5])
    x[400:] = x[:20]
    y[400:] = y[:20] + 0.7 * (covariate[400:] - covariate[:20]) + np.linspace(-1, 1, 20)[:, None]
    exact, more, every = (
        gp.fit_matern(x, y, covariates=covariate, neighbors=m, **options) for m in (None, 12, 419)
    )
    assert_close(every.log_likelihood, exact.log_likelihood, 1e-12)
    gap = (flat(more.params) - flat(exact.params)) / flat(exact.stderr)
    assert more.converged and 1e-4 < np.nanmax(np.abs(gap)) < 0.5
    assert_close(flat(more.stderr), flat(exact.stderr), 0.2)


def test_stations_measured_more_often_than_there_are_neighbours():
    rng = np.random.default_rng(0)
    stations, truth = rng.random((20, 2)), {"sigma": 1.0, "rho": 0.3, "nu": 1.0}
    field = np.linalg.cholesky(covariance(truth, stations, stations)) @ rng.standard_normal(20)
    visits, covariate = rng.integers(20, size=160), rng.standard_normal((160, 1))
    x, y = stations[visits], field[visits] + covariate[:, 0] + 0.5 * rng.standard_normal(160)
    result = gp.fit_matern(x, y, covariates=covariate, neighbors=3, nu=1.0)
    assert_optimum_with_curvature(result, lambda p: nll(p, x, y, with_constant(covariate)))


@pytest.fixture(scope="module")
def noisy():
    x, y, _ = simulate(n=1500, replicates=1, nu=2.0, rho=1.5, nugget=1.0)
    keep = np.abs(x - 5).max(1) > 1.5  # a gap in the middle
    return gp.fit_matern(x[keep], y[keep], neighbors=15, nu=2.0)


def test_predictions_are_near_exact_kriging_and_independent_of_each_other(noisy):
    new = np.vstack([np.random.default_rng(0).random((600, 2)) * 12 - 1, [[500.0, -70.0]]])
    exact, local = (noisy.predict(new, nugget=False, neighbors=m) for m in (1500, None))
    assert 1e-6 < np.mean((local.mean - exact.mean) ** 2 / exact.variance) < 0.05
    assert_close(local.variance, exact.variance, 0.15)
    assert_close(noisy.predict(new[::7], nugget=False), np.array(local)[:, ::7], 1e-9)


@pytest.mark.parametrize("conditional", [False, True])
def test_draws_have_the_exact_mean_and_covariance(noisy, conditional):
    new = 3 + 4 * np.random.default_rng(0).random((230, 2))
    new[-1] = new[0]
    options = {"draws": 2000, "nugget": False, "conditional": conditional, "seed": 0}
    exact, local = (noisy.simulate(new, neighbors=m, **options) for m in (1500, 6))
    spread = exact.std(1)
    assert_close(local[-1], local[0], 1e-9)
    assert np.sqrt(np.mean(((local.mean(1) - exact.mean(1)) / spread) ** 2)) < 0.2
    assert_close((np.cov(local) - np.cov(exact)) / np.outer(spread, spread), 0, atol=0.3)


def points_with_ties(n, d, levels):
    """Few levels make grids with ties and duplicates."""
    return np.random.default_rng(n).integers(levels, size=(n, d)).astype(float)


SIZES = st.integers(1, 400), st.integers(1, 4), st.sampled_from([3, 12, 10**9])


@given(*SIZES, st.integers(1, 12), st.booleans())
def test_blocks_hold_each_site_once_given_distinct_earlier_ones(n, d, levels, neighbors, knotted):
    knots, earlier = knotted * knot_count(neighbors), set()
    blocks = Ordering(points_with_ties(n, d, levels)).shared_sets(neighbors, knots)
    assert blocks[0].n_response >= min(n, knots)
    for level in blocks:
        for rows in level.rows.tolist():
            conditioning, response = set(rows[: -level.n_response]), set(rows[-level.n_response :])
            assert (
                len(set(rows)) == len(rows) and conditioning <= earlier and not response & earlier
            )
            earlier |= response
    assert earlier == set(range(n))
    assert_close(
        sum(b.weight * b.n_response * len(b.rows) for b in thinned(blocks, 30, True)), n, 1e-12
    )


@given(*SIZES, st.integers(1, 12))
def test_neighbours_are_the_nearest_predecessors(n, d, levels, count):
    points, order = ordering(points_with_ties(n, d, levels))
    assert sorted(order) == list(range(n))
    distances = cdist(points[order], points[order])
    for i, row in enumerate(earlier_neighbors(points[order], np.arange(n), count)):
        found = row[row >= 0]
        assert len(set(found)) == min(i, count) and (found < i).all()
        assert_close(distances[i, found], np.sort(distances[i, :i])[:count], 1e-12)


def test_a_faint_elongated_texture_does_not_choose_the_neighbours():
    """Blocks this small lose 10 of the dense log-likelihood, and 74 in the texture's own metric."""
    truth = {
        "sigma": np.array([0.15, 2.0]),
        "rho": np.array([[2.0, 0.02], [3.0, 3.0]]),
        "nu": np.array([1.5, 1.5]),
        "nugget": 0.01,
    }
    x, y, covariate = simulate(n=700, replicates=6, **truth)
    options = {"anisotropy": "axes", "components": 2, "nu": 1.5, "nugget": 0.01}
    result = gp.fit_matern(x, y, covariates=covariate, init=truth, neighbors=10, **options)
    params, design = result.params, with_constant(covariate)
    assert params["rho"][0, 0] > 10 * params["rho"][0, 1]
    assert_close(result.log_likelihood, -nll(params, x, y, design), atol=20)


def test_the_search_for_large_data_reaches_the_same_maximum(monkeypatch):
    x, y, covariate = simulate(n=2000, replicates=1)
    usual = gp.fit_matern(x, y, covariates=covariate, neighbors=20)
    monkeypatch.setattr(stages, "_LARGE", 2000)
    large = gp.fit_matern(x, y, covariates=covariate, neighbors=20)
    assert large.converged and large.iterations != usual.iterations
    assert_close(large.log_likelihood, usual.log_likelihood, atol=1e-6)
    assert_close(flat(large.stderr), flat(usual.stderr), 1e-2)


def test_the_ordering_is_close_to_max_min():
    points, order = ordering(np.random.default_rng(0).random((2000, 2)))
    distances = cdist(points[order], points[order])
    gaps = np.minimum.accumulate(distances, axis=0)  # from each point to the first i + 1
    ratios = [gaps[i - 1, i] / gaps[i - 1, i:].max() for i in range(1, 2000)]
    assert np.median(ratios) > 0.7 and min(ratios) > 0.3
