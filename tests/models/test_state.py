"""After a fit, a model is as a training loop would have left it."""

import copy

import pytest
import torch
from gpytorch import kernels
from gpytorch.utils.grid import ScaleToBounds
from torch import nn

import gp
from tests.models.common import Model, field, gpytorch_nll, likelihood_of
from tests.reference import assert_close

X, Y = field(30, 1.0, noise=0.1)
X = 10 * X + 3


class Averaging(nn.Module):
    """Centres by a running mean, which is a plain attribute."""

    def __init__(self, in_training_too=False):
        super().__init__()
        self.centre, self.in_training_too = 0.0, in_training_too

    def forward(self, x):
        if self.training:
            self.centre = 0.9 * self.centre + 0.1 * x.mean(0)
        centre = x.mean(0) if self.training and not self.in_training_too else self.centre
        return ((x - centre) / 10).tanh()


def model_with(features, dtype=torch.float64):
    kernel = kernels.ScaleKernel(kernels.MaternKernel())
    return Model(X.to(dtype), Y.to(dtype), kernel, features=features)


FEATURES = {
    "bounds": lambda: ScaleToBounds(-1.0, 1.0),
    "batch_norm": lambda: nn.BatchNorm1d(2, affine=False),
    "cumulative": lambda: nn.BatchNorm1d(2, affine=False, momentum=None),
    "averaging": Averaging,
}


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize(("training", "dtype"), [(True, torch.float32), (False, torch.float64)])
def test_predictions_are_those_after_a_loop(name, training, dtype):
    model = model_with(FEATURES[name](), dtype).train(training)
    looped, mll = copy.deepcopy(model), likelihood_of(model)
    report = gp.fit(mll)
    assert report.converged and all(m.training == training for m in model.modules())
    assert_close(gpytorch_nll(looped, mll.theta(raw=True)), report.nll, 1e-4)
    for _ in range(250):
        looped.features(*looped.train_inputs)
    new = (X[:5] + 0.3).to(dtype)
    tolerance = 1e-7 if dtype == torch.float64 else 1e-3
    assert_close(model.eval()(new).mean, looped.eval()(new).mean, atol=tolerance)


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_a_frozen_layer_and_dropout_keep_their_modes():
    model = model_with(nn.Sequential(nn.BatchNorm1d(2, affine=False).eval(), nn.Dropout(0.5)))
    modes, mll = [module.training for module in model.modules()], likelihood_of(model)
    assert_close(mll.nll(), likelihood_of(model_with(nn.Identity())).nll(), 1e-4)
    gp.fit(mll)
    assert [module.training for module in model.modules()] == modes
    assert not model.features[0].running_mean.any()


def test_a_likelihood_that_depends_on_running_state_is_not_called_converged():
    mll = likelihood_of(model_with(Averaging(in_training_too=True)))
    with pytest.warns(gp.FitWarning, match="depends on state"):
        report = gp.fit(mll)
    assert not report.converged
    assert_close(report.nll, mll.nll(), 1e-8)


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_a_dynamic_grid_and_random_features_are_kept():
    grid = kernels.GridInterpolationKernel(kernels.RBFKernel(), 10, num_dims=2)
    model = Model(X, Y, kernels.ScaleKernel(kernels.RFFKernel(5)) + grid)
    mll = likelihood_of(model)
    report = gp.fit(mll)
    assert grid.grid[0][0] < X[:, 0].min() and grid.grid_bounds[0][1] > X[:, 0].max()
    assert_close(gpytorch_nll(model, mll.theta(raw=True)), report.nll, 1e-8)


def test_neither_frozen_nor_float32_parameters_round_the_data():
    model = Model(X + 5e6, Y, gp.LearnableMaternKernel())
    expected = likelihood_of(model).nll()
    mixed = copy.deepcopy(model).float()
    mixed.set_train_data(X + 5e6, Y, strict=False)
    assert_close(likelihood_of(mixed).nll(), expected, 1e-6)
    frozen = likelihood_of(model.requires_grad_(False))
    assert_close(frozen.nll(), expected, 1e-14)
    assert frozen.theta().dtype == torch.float64
    assert frozen.gradient().shape == (0,) and frozen.hessian().shape == (0, 0)
