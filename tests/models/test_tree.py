"""The one-line swap and ``gp.fit`` on a tree, against dense factors."""

import copy
import functools
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel

import gp
from gp._engine.solvers import memory, tree
from gp._engine.thresholds import THRESHOLDS
from tests.fitting.maps import DenseMap, assert_kriged, correlations, layout
from tests.models.common import Model
from tests.reference import assert_close, slow

N = 1300


@pytest.fixture
def trees(monkeypatch):
    built, build = [], tree.Tree.__init__
    monkeypatch.setattr(tree.Tree, "__init__", lambda *given: built.append(build(*given)))
    monkeypatch.setattr(THRESHOLDS, "tree_sites", 500)
    monkeypatch.setattr(THRESHOLDS, "tree_entries", 100)
    monkeypatch.setattr(tree, "_PATIENCE", 1e6)  # a factor of so few points is cheap
    with gpytorch.settings.max_cholesky_size(100), gpytorch.settings.fast_computations():
        yield built


def matern(nu, rho, **options):
    kernel = gp.LearnableMaternKernel(nu=nu, **options).double()
    kernel.lengthscale = rho
    return kernel


KERNELS = {
    "one": lambda: ScaleKernel(matern(1.2, 0.2)),
    "ard": lambda: ScaleKernel(matern(1.2, torch.tensor([0.1, 0.4]), ard_num_dims=2)),
    "sum": lambda: ScaleKernel(matern(1.2, 0.2)) + matern(0.6, 0.5, active_dims=[1]),
    "product": lambda: matern(1.2, 0.3, active_dims=[0]) * matern(0.6, 0.5, active_dims=[1]),
    "batch": lambda: matern(1.2, torch.tensor([[[0.2]], [[0.3]]]), batch_shape=torch.Size([2])),
}


@functools.cache
def dense_map(n=N):
    return DenseMap(layout("plane", n), functools.partial(correlations, 1.2, 0.2), 0.05)


def model_of(name="one", dtype=torch.float64, n=N):
    dense = dense_map(n)
    model = Model(torch.tensor(dense.x), torch.tensor(dense.y), KERNELS[name]())
    model.likelihood.noise = 0.05
    if name == "one":
        model.kernel.outputscale = 1.0
    return model.to(dtype)


def loss_and_gradient(model, kind):
    loss = -N * kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets).sum()
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return loss.item(), torch.cat([each.flatten() for each in gradients]).double()


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("one", torch.float32),
        ("sum", torch.float64),
        *(slow(name, torch.float64) for name in ("ard", "product", "batch")),
    ],
)
def test_the_loss_and_its_gradient(name, dtype, trees):
    model, exact = model_of(name, dtype), model_of(name)
    loss, gradient = loss_and_gradient(model, gpytorch.mlls.ExactMarginalLogLikelihood)
    assert trees and loss_and_gradient(model, gpytorch.mlls.ExactMarginalLogLikelihood)[0] == loss
    expected = loss_and_gradient(exact, gp.ExactMarginalLikelihood)
    assert_close(loss, expected[0], atol=1)
    # Both are in the order of the model's parameters.
    miss, information = gradient - expected[1], gp.ExactMarginalLikelihood(exact.likelihood, exact)
    assert miss @ torch.linalg.solve(information.fisher(raw=True), miss) < 0.25**2


def test_features_that_are_learned_take_no_tree(trees):
    model = model_of()
    model.features = torch.nn.Linear(2, 2).double()
    loss_and_gradient(model, gpytorch.mlls.ExactMarginalLogLikelihood)
    assert not trees


@pytest.mark.parametrize("dtype", [torch.float32, slow(torch.float64)])
def test_predictions_need_no_matrix_of_sites_and_points(dtype, trees, monkeypatch):
    model, new = model_of(dtype=dtype).eval(), layout("plane", 400, 1)
    mean, covariance = dense_map().posterior(new)
    with monkeypatch.context() as patch:
        patch.setattr("gp._kernels.solving.factors._ALWAYS_FITS", 0)
        patch.setattr(memory, "available_bytes", lambda device: 1e7)
        posterior = model(torch.tensor(new, dtype=dtype))
        found = [each.detach().numpy() for each in (posterior.mean, posterior.variance)]
    assert len(trees) == 1 and found[0].dtype == posterior.loc.detach().numpy().dtype
    assert_kriged(*found, mean, np.diag(covariance))
    noisy = model.likelihood(posterior).variance
    assert_close(noisy, np.diag(covariance) + 0.05, 0.01)
    assert_close(posterior.covariance_matrix, covariance, atol=1e-3 * covariance.max())
    assert posterior.rsample(torch.Size([2])).shape == (2, 400)
    assert_close(pickle.loads(pickle.dumps(posterior)).variance, found[1], 0.05)


@pytest.mark.parametrize("name", ["sum", slow("product")])
def test_predictions_have_their_gradients(name, request):
    def results(model):
        posterior, weights = model.eval()(new), torch.linspace(0, 1, 50)
        total = (weights * (posterior.mean + 100 * posterior.variance)).sum()
        gradients = torch.autograd.grad(total, list(model.kernel.parameters()))
        return (
            posterior.mean.detach(),
            posterior.variance.detach(),
            torch.hstack([g.flatten() for g in gradients]),
        )

    new, model = torch.tensor(layout("plane", 50, 1)), model_of(name)
    expected, trees = results(copy.deepcopy(model)), request.getfixturevalue("trees")
    found = results(model)
    assert trees
    assert_kriged(*found[:2], *expected[:2])
    assert_close(found[2], expected[2], 1e-3)


@pytest.mark.parametrize("name", ["one", slow("ard"), slow("batch")])
def test_fit(name, request):
    model, dense = (model_of(name, torch.float32, 700) for _ in range(2))
    expected, trees = gp.fit(dense), request.getfixturevalue("trees")
    model.likelihood.noise = 0.5
    with gpytorch.settings.fast_computations(False, False, False):  # as BoTorch leaves them
        report = gp.fit(model)
    assert trees and report.converged and abs(report.nll - expected.nll) < 0.5
    for key, error in expected.stderr.items():
        assert abs(report.params[key] - expected.params[key]) < 0.2 * error
        assert_close(report.stderr[key], error, 0.1)
    assert_close(model.likelihood.noise.item(), report.params["likelihood.noise_covar.noise"], 1e-6)


@pytest.mark.slow
def test_float32_keeps_the_smooth_part_of_a_gradient():
    """Each entry's share of it is below the rounding of that entry's other terms."""
    x = torch.tensor(layout("plane", 60_000)).float().double()  # so both get the same probes
    noise = torch.tensor(np.random.default_rng(1).standard_normal(len(x)))
    model = Model(x, (5 * x[:, 0]).sin() + 0.05**0.5 * noise, KERNELS["one"]())
    model.likelihood.noise, kind = 0.05, gpytorch.mlls.ExactMarginalLogLikelihood
    wide, narrow = (loss_and_gradient(m, kind)[1] for m in (model, copy.deepcopy(model).float()))
    assert_close(narrow * len(x) / N, wide * len(x) / N, atol=0.3)
