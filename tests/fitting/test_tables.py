"""Tables with many inputs, whose blocks have knots."""

import numpy as np
import pandas as pd
import pytest
import torch

import gp
from gp._engine.covariances.geometry import Geometry
from gp._engine.covariances.lags import Lags, ScaledLags
from gp._engine.covariances.pairs import pairs_of
from gp._engine.prediction import leave_out
from gp._engine.sites.blocks import Ordering, knot_count
from gp._engine.solvers import memory
from gp._spatial.search import stages
from tests.fitting.common import assert_optimum_with_curvature, covariance, flat, nll
from tests.reference import assert_close, implied_covariance

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")


def table(n, rho, replicates=1, nu=1.2, nugget=0.05, seed=0):
    rng = np.random.default_rng(seed)
    x, truth = rng.random((n, len(rho))), {"sigma": 1.0, "rho": np.array(rho), "nu": nu}
    root = np.linalg.cholesky(covariance(truth, x, x) + nugget * np.eye(n))
    return x, 3 + root @ rng.standard_normal((n, replicates))


def implied(result, x, neighbors):
    """The covariance under the fit's blocks, as a function of the parameters."""
    places = result._problem.sites @ result._estimates.metric.T
    blocks = Ordering(places).shared_sets(neighbors, knot_count(neighbors))
    assert len(blocks) > 1

    def matrix(params):
        noise = params["nugget"] * np.eye(len(x))
        field = covariance(params, x, x)
        return implied_covariance(field, noise, blocks, knot_count(neighbors))

    return matrix


@pytest.mark.parametrize(
    "options", [{"anisotropy": [0, 0, 1, 1, 2], "reml": True}, {"nugget": 0.05}]
)
def test_the_fit_is_the_optimum_of_the_dense_model_with_knots(options, monkeypatch):
    monkeypatch.setattr(memory, "CPU_ENTRIES", 5000)  # several chunks
    x, y = table(100, [1.0, 1.0, 1.5, 1.5, 2.0], replicates=6)
    x[1] = x[0] + 1e-5  # too close for the matrix products
    result = gp.fit_matern(x, y, neighbors=1, **options)
    matrix, design, reml = implied(result, x, 1), np.ones((100, 1)), "reml" in options

    def reference(params):
        by_axis = {**params, "rho": params["rho"][[0, 0, 1, 1, 2]] if reml else params["rho"]}
        return nll({**params, "nugget": 0}, x, y, design, reml, field=matrix(by_axis))

    assert_optimum_with_curvature(result, reference, reml)


@pytest.mark.parametrize("groups", [range(33), [2, 0, 1, 0, 2, 1]])
def test_the_hessians_sums_over_many_ranges_keep_their_digits(groups):
    rng, d = np.random.default_rng(0), len(groups)
    x = 100 + rng.standard_normal((2, 40, d))
    x[:, :8] = x[:, 8:16] + np.geomspace(1e-7, 1, 8)[:, None] * rng.standard_normal((8, d))
    geometry, pairs = Geometry(groups, False, np.ones(d)), pairs_of(40, torch.device("cpu"))
    z = rng.uniform(-2, 4, geometry.size)
    lags = ScaledLags(Lags(geometry, pairs, torch.tensor(x)), z)
    first, second = pairs.rows_and_columns(torch.arange(lags.q.shape[1])).numpy()
    features = (x[:, first] - x[:, second]) ** 2 @ np.eye(geometry.size)[groups] * np.exp(-2 * z)
    rates = 1 / np.where(first == second, 1, features.sum(-1))  # as for a very rough field
    got = lags.moments(torch.tensor(rates**2), [torch.tensor(rates)])
    assert_close(got[0], 4 * np.einsum("bp,bpi,bpj->ij", rates**2, features, features), 1e-9)
    assert_close(got[1][0], np.einsum("bp,bpi->i", rates, features), 1e-11)


def test_leaving_one_out_is_that_of_the_dense_model_with_knots(monkeypatch):
    monkeypatch.setattr(leave_out, "_SLAB_ENTRIES", 1000)  # several passes
    x, y = table(150, [1.0] * 6)
    result = gp.fit_matern(x, y[:, 0] - 3, mean="zero", nu=1.2, nugget=0.05, neighbors=2)
    precision, found = (
        np.linalg.inv(implied(result, x, 2)(result.params)),
        result.cross_validate(plug_in=True),
    )
    assert_close(found.variance, 1 / np.diag(precision), 1e-7)
    assert_close(y[:, 0] - 3 - found.mean, precision @ (y[:, 0] - 3) * found.variance, atol=1e-7)


@pytest.fixture(scope="module")
def trend_and_texture():
    x, texture = table(1300, [0.7, 0.7, 1e3, 1e3, 1e3, 1e3, 1e3, 1e3], nugget=0.01)
    y = 0.3 * texture[:, 0] + 2 * np.sin(x[:, :6].sum(1))
    return x, y, gp.fit_matern(x[:1100], y[:1100], anisotropy="axes", neighbors=30)


@pytest.mark.slow
def test_small_blocks_come_near_the_exact_maximum(trend_and_texture):
    x, y, result = trend_and_texture
    x, y = x[:1100], y[:1100]
    exact = gp.fit_matern(x, y, anisotropy="axes", init=result.params)
    assert result.converged and result.stderr["nu"] > 0
    assert 1e-6 < exact.log_likelihood + nll(result.params, x, y, np.ones((1100, 1))) < 10


def test_partitions_predict_like_exact_kriging_whatever_else_is_asked(trend_and_texture):
    x, _, result = trend_and_texture
    exact, local = (result.predict(x[1100:], nugget=False, neighbors=m) for m in (1100, 3))
    assert 1e-6 < np.mean((local.mean - exact.mean) ** 2 / exact.variance) < 0.25
    assert_close(np.median(local.variance / exact.variance), 1, 0.2)
    assert_close(
        result.predict(x[1100::50], nugget=False, neighbors=3), np.array(local)[:, ::50], 1e-8
    )


def test_draws_across_partitions_have_the_errors_of_kriging(trend_and_texture):
    x, _, result = trend_and_texture
    new = np.linspace(x[1100], x[1101], 60)
    exact, local = (
        result.simulate(new, nugget=False, neighbors=m, draws=3000, seed=0) for m in (1100, 3)
    )
    assert_close(local.var(1), result.predict(new, nugget=False, neighbors=3).variance, 0.12)
    assert_close(np.corrcoef(local).diagonal(1), np.corrcoef(exact).diagonal(1), atol=0.02)


def test_folds_of_a_table_are_near_exact_kriging(trend_and_texture):
    x, y, result = trend_and_texture
    options = {"anisotropy": "axes", "init": result.params, "neighbors": 3}
    small, folds = gp.fit_matern(x[:1100], y[:1100], **options), np.arange(1100) % 10
    field, held = covariance(small.params, x[:1100], x[:1100]), folds == 0
    matrix = field[~held][:, ~held] + small.params["nugget"] * np.eye(990)
    level, found = small.params["beta"][0], small.cross_validate(folds)
    exact = level + field[held][:, ~held] @ np.linalg.solve(matrix, y[:1100][~held] - level)
    assert 1e-6 < np.mean((found.mean[held] - exact) ** 2 / found.variance[held]) < 0.25


@pytest.mark.slow
def test_a_fit_that_stops_early_has_a_profile_through_its_maximum(trend_and_texture):
    result = trend_and_texture[2]
    assert stages.stops_early(result._problem, result._profiler._stage.inference.settings)
    nu, error = result.params["nu"], result.stderr["nu"]
    assert result.compare(nu).statistic < 0.3 < result.compare(nu + 2 * error).statistic < 8


def test_a_saved_table_keeps_its_knots(trend_and_texture, tmp_path):
    x, _, result = trend_and_texture
    result.save(tmp_path / "fit.npz")
    reopened = gp.load_fit(tmp_path / "fit.npz")
    assert_close(reopened.predict(x[-5:]), result.predict(x[-5:]), 1e-12)
    assert_close(reopened.cross_validate().rmse, result.cross_validate().rmse, 1e-12)


def test_idle_inputs_take_one_sentence_and_leave_the_errors_of_the_rest():
    x, y = table(120, [0.5, 0.8] + [1e9] * 10, replicates=3)
    result = gp.fit_matern(x, y, anisotropy="axes")
    idle = [name for name in result.at_bound if name.startswith("rho")]
    (sentence,) = [message for message in result.messages if "rho[" in message]
    assert len(idle) > 2 and all(name in sentence for name in idle) and sentence.count(".") == 1
    kept = [k for k in range(12) if f"rho[{k}]" not in idle]
    smaller = gp.fit_matern(x[:, kept], y, anisotropy="axes")
    assert_close(result.stderr["nu"], smaller.stderr["nu"], 1e-2)
    assert np.isnan(flat(result.stderr)).sum() == sentence.count("rho[")


@pytest.mark.slow
def test_a_learned_order_never_ends_below_a_fixed_one():
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=(60, 12)) + 0.01 * rng.random((60, 12))
    y = np.abs(x[:, 0] - x[:, 1]) + np.sin(x[:, 2] * x[:, 3]) + 0.3 * rng.standard_normal(60)
    learned, *fixed = (
        gp.fit_matern(x, y, anisotropy="axes", nu=nu).log_likelihood for nu in (None, 0.5, 1.5, 50)
    )
    assert learned > max(fixed) - 0.01


def test_thirty_inputs_fit_on_a_screen():
    x, y = table(100, [0.5, 1] + [1e3] * 28)
    frame = pd.DataFrame(x, columns=[f"a_very_long_name_{k}" for k in range(30)])
    result = gp.fit_matern(frame, y, anisotropy="axes", nu=1.2)
    lines, rho, error = result.summary().splitlines(), result.params["rho"], result.stderr["rho"]
    assert sum(len(line) // 100 + 1 for line in lines) <= 30 and len(result.at_bound) > 10
    assert f"a_very_long_name_1  {rho[1]:8.3g} ± {error[1]:.2g}" in result.summary()
    assert " more ran to their bound" in result.messages[0]
