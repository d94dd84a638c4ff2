import numpy as np
import pytest
import torch

import gp
from gp._engine.prediction import kriging
from tests.fitting.common import covariance, simulate, with_constant
from tests.reference import assert_close

X, Y, COVARIATE = simulate(replicates=1, rho=np.array([5.0, 2.0]), angle=[0.5])
# Far outside, on a site, repeated, and inside.
NEW = np.array([[30.0, 30.0], X[0], [4.0, 4.0], [4.0, 4.0], [4.5, 4.2], [7.0, 1.0]])
NEW_COVARIATE = np.arange(6.0)[:, None]


@pytest.fixture(scope="module")
def result():
    return gp.fit_matern(X, Y, covariates=COVARIATE, anisotropy="full", nu=1.1)


def universal_kriging(params, new=NEW, new_covariate=NEW_COVARIATE):
    """From the bordered kriging system."""
    design = with_constant(COVARIATE)
    matrix = covariance(params, X, X) + params["nugget"] * np.eye(len(X))
    system = np.block([[matrix, design], [design.T, np.zeros((2, 2))]])
    sides = np.vstack([covariance(params, X, new), with_constant(new_covariate).T])
    weights = np.linalg.solve(system, sides)
    return weights[:-2].T @ Y, covariance(params, new, new) - sides.T @ weights


@pytest.mark.parametrize("neighbors", [None, 90])
@pytest.mark.parametrize("nugget", [False, True])
def test_prediction(result, neighbors, nugget):
    mean, joint = universal_kriging(result.params)
    got = result.predict(NEW, NEW_COVARIATE, nugget=nugget, neighbors=neighbors, plug_in=True)
    assert_close(got.mean, mean, 1e-9)
    assert_close(got.variance, joint.diagonal() + nugget * result.params["nugget"], 1e-9)


@pytest.mark.parametrize("neighbors", [None, 90])
@pytest.mark.parametrize("conditional", [False, True])
def test_simulation(result, neighbors, conditional):
    mean, joint = universal_kriging(result.params)
    if not conditional:
        mean = with_constant(NEW_COVARIATE) @ result.params["beta"]
        joint = covariance(result.params, NEW, NEW)
    options = {"conditional": conditional, "neighbors": neighbors, "nugget": False, "seed": 0}
    draws = result.simulate(NEW, NEW_COVARIATE, draws=20_000, plug_in=True, **options)
    spread = np.sqrt(joint.diagonal())
    assert_close((draws.mean(1) - mean) / spread, 0, atol=0.03)
    assert_close((np.cov(draws) - joint) / np.outer(spread, spread), 0, atol=0.04)
    assert np.array_equal(
        draws, result.simulate(NEW, NEW_COVARIATE, draws=20_000, plug_in=True, **options)
    )


def test_many_points_in_blocks(result, monkeypatch):
    new = np.random.default_rng(0).random((1500, 2)) * 14 - 2
    mean, joint = universal_kriging(result.params, new, np.ones((1500, 1)))
    monkeypatch.setattr(kriging, "CROSS_ENTRIES", 2**14)
    monkeypatch.setattr(result, "_predictors", {})
    assert_close(
        result.predict(new, np.ones(1500), nugget=False, plug_in=True).variance,
        joint.diagonal(),
        1e-9,
    )
    got = result.predict(new, np.ones(1500), nugget=False, neighbors=1, plug_in=True)
    assert np.sqrt(np.mean((got.mean - mean) ** 2 / joint.diagonal())) < 0.15
    assert np.sqrt(np.mean((got.variance / joint.diagonal() - 1) ** 2)) < 0.08


def test_the_gpytorch_model_predicts_the_same_mean(result):
    inputs = torch.tensor(np.hstack([NEW, NEW_COVARIATE]))
    assert_close(result.model(inputs).mean, universal_kriging(result.params)[0], 1e-9)


def test_shapes_and_types():
    x, y, _ = simulate(replicates=3, nugget=0.001)
    result = gp.fit_matern(x, y, nugget=False, mean="zero")
    prediction = result.predict(torch.tensor(x[:4]))
    assert torch.is_tensor(prediction.mean) and prediction.variance.shape == (4, 3)
    assert_close(prediction.mean, y[:4], 1e-9)
    assert_close(result.model(torch.tensor(x[:4])).mean, y[:4].T, 1e-9)
    assert_close(result.predict(x[:4], neighbors=10).mean, y[:4], 1e-8)
    assert_close(result.simulate(x[:4], draws=2)[..., 1], y[:4], atol=1e-5)
    assert result.simulate(x[:4], draws=2, conditional=False).shape == (4, 2)
    assert result.predict(x[:0]).mean.shape == (0, 3)
