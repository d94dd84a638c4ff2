"""Fits whose sigma, rho or nu changes with place."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import gp
from gp._spatial.model.options import Options
from gp._spatial.model.problem import Problem
from gp._spatial.reading.dataset import Data
from gp._spatial.search.inference import inference_for
from tests.fitting.common import nll, simulate, with_constant
from tests.reference import assert_close, assert_matrix_close, scipy_nonstationary

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
ALL = ("sigma", "rho", "nu")


def dense_covariance(result, x1, x2):
    """From nothing but ``result.local``, for an isotropic fit with one component."""
    left, right = ([result.local(x)[name] for name in ALL] for x in (x1, x2))
    return scipy_nonstationary(cdist(x1, x2, "sqeuclidean"), left, right, x1.shape[1])


@pytest.fixture(scope="module")
def fitted():
    """sigma triples and nu runs from 0.5 to 2.5, west to east."""
    rng = np.random.default_rng(0)
    x, covariate = rng.random((150, 2)), rng.standard_normal((150, 1))
    truth = 3 ** x[:, 0], np.full(150, 0.3), 0.5 * 5 ** x[:, 0]
    matrix = scipy_nonstationary(cdist(x, x, "sqeuclidean"), truth, truth, 2) + 0.003 * np.eye(150)
    y = covariate + np.linalg.cholesky(matrix) @ rng.standard_normal((150, 12))
    y[:20, 0] = np.nan
    noise = np.full(150, 0.001)
    return gp.fit_matern(x, y, covariates=covariate, noise=noise, varying=ALL), x, y, covariate


def test_the_maps_show_the_truth(fitted):
    result = fitted[0]
    local = result.local([[0.1, 0.5], [0.9, 0.5]])
    assert result.converged and result.stderr["nu"] > 0
    assert_close(local["nu"], 0.5 * 5 ** np.array([0.1, 0.9]), 0.25)
    assert_close(local["sigma"], 3 ** np.array([0.1, 0.9]), 0.25)
    assert "nu varies: its log has prior sd" in result.summary()
    assert_close(np.exp(np.log(result.local(fitted[1])["nu"]).mean()), result.params["nu"], 1e-12)


def test_likelihood_and_predictions_against_scipy(fitted):
    result, x, y, covariate = fitted
    params, field, design = result.params, dense_covariance(result, x, x), with_constant(covariate)
    assert_close(-result.log_likelihood, nll(params, x, y, design, noise=0.001, field=field), 1e-10)
    new, matrix = x[:5] + 0.02, field + (params["nugget"] + 0.001) * np.eye(150)
    cross = dense_covariance(result, x, new)
    weights, trend = np.linalg.solve(matrix, cross), design @ params["beta"]
    mean, variance = result.predict(new, covariate[:5], nugget=False)
    assert_close(mean[:, 1], trend[:5] + weights.T @ (y[:, 1] - trend), 1e-8)
    known_beta = result.local(new)["sigma"] ** 2 - (weights * cross).sum(0)
    assert_close(variance[:, 1], known_beta, 0.01)
    draws = result.simulate(new, covariate[:5], draws=4000, nugget=False, neighbors=4, seed=0)
    assert_close(
        draws.var(-1), result.predict(new, covariate[:5], nugget=False, neighbors=4).variance, 0.15
    )


@pytest.mark.slow
def test_the_other_members(fitted, tmp_path):
    result, x, y, covariate = fitted
    result.save(tmp_path / "fit")
    reopened, model = gp.load_fit(tmp_path / "fit"), pickle.loads(pickle.dumps(result.model))
    assert reopened.summary() == result.summary()
    assert_close(reopened.local(x)["rho"], result.local(x)["rho"])
    assert_close(
        gp.ExactMarginalLikelihood(model.likelihood, model).nll(), -result.log_likelihood, 1e-9
    )
    assert torch.is_tensor(result.local(torch.tensor(x))["nu"])
    estimate, error = result.params["nu"], result.stderr["nu"]
    assert_close(result.confint("nu", 0.68), [estimate - error, estimate + error], atol=0.3 * error)
    assert result.plot_variogram().lines[1].get_xydata()[-1, 1] > 1
    with pytest.raises(ValueError, match="aic"):
        result.compare(1.5)


def test_a_stationary_field_stays_nearly_so():
    x, y, covariate = simulate(n=120, replicates=4)
    plain, free = (gp.fit_matern(x, y, covariates=covariate, varying=v) for v in ((), ALL))
    for name in ALL:
        assert_close(free.local(x)[name], plain.local(x)[name], 0.2)
    assert abs(free.aic - plain.aic) < 3


@pytest.mark.parametrize(
    ("neighbors", "anisotropy", "components", "varying"),
    [(None, None, 1, ["rho"]), (2, "full", 2, ALL), (2, "axes", 1, ["sigma", "nu"])],
)
def test_derivatives_against_differences(neighbors, anisotropy, components, varying):
    x, y, covariate = simulate(n=80)
    x[-3:], rng = x[:3], np.random.default_rng(0)
    options = Options.read(
        anisotropy=anisotropy,
        reml=True,
        neighbors=neighbors,
        components=components,
        varying=varying,
    )
    problem = Problem(
        Data.read(x, y, covariate, noise=np.full(80, 0.1)), options, torch.device("cpu")
    )
    blank = problem.blank()
    state = replace(blank, variance=np.array([1, 0.4][:components]), nugget=0.1)
    state = replace(
        state,
        shape=rng.normal(-1, 0.3, blank.shape.shape),
        variation=rng.normal(0, 0.3, blank.variation.shape),
    )
    inference = inference_for(problem)
    stage = inference.stage(inference.profile_plan(), np.eye(2))
    local = stage.start(state, prior_scales=np.ones(blank.variation.shape[:2]))
    objective, z = local.objective, local.search.z
    direction = rng.standard_normal(len(z))
    ahead, behind = z + 1e-5 * direction, z - 1e-5 * direction
    assert_close(
        objective.gradient(z) @ direction,
        (objective.value(ahead) - objective.value(behind)) / 2e-5,
        1e-6,
    )
    change = (objective.gradient(ahead) - objective.gradient(behind)) / 2e-5
    assert_matrix_close(objective.curvature(z, False) @ direction, change, 1e-6)


def test_with_components_anisotropy_and_neighbours():
    truth = {"sigma": np.array([1.5, 2.0]), "rho": np.array([0.7, 6.0]), "nu": np.array([1.5, 1.5])}
    x, y, _ = simulate(n=100, replicates=8, nugget=0.1, **truth)
    y = (y - y.mean(1, keepdims=True)) * np.exp(x[:, :1] / 6)
    options = {"components": 2, "anisotropy": "full", "nu": 1.5, "varying": "sigma"}
    result = gp.fit_matern(x, y, neighbors=99, **options)
    local = result.local([[1.0, 5.0], [9.0, 5.0], [5.0, 5.0]])
    assert local["sigma"].shape == (2, 3) and local["rho"].shape == (2, 3, 2)
    assert np.hypot(*local["sigma"][:, 1]) > 2 * np.hypot(*local["sigma"][:, 0])
    mll = gp.ExactMarginalLikelihood(result.model.likelihood, result.model)
    assert_close(mll.nll(), -result.log_likelihood, 1e-9)
