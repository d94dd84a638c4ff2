"""Results under autocast, against the same computation without it."""

import functools

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gp
from tests.devices.kernels import KERNELS
from tests.fitting.common import flat, simulate
from tests.models.common import Model, field
from tests.reference import assert_close, assert_matrix_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
LOSSES = {
    "exact": gp.ExactMarginalLikelihood,
    "vecchia": functools.partial(gp.VecchiaLikelihood, neighbors=2),
    "iterative": gpytorch.mlls.ExactMarginalLogLikelihood,
}
# The type in the forward pass and in the backward pass, where None is no autocast.
PASSES = [
    (torch.bfloat16,) * 2,
    (torch.float16,) * 2,
    (torch.bfloat16, None),
    (None, torch.bfloat16),
]


def autocast(dtype=torch.bfloat16):
    return torch.autocast("cpu", dtype, enabled=dtype is not None)


def assert_same(got, expected, tolerance=1e-6):
    for a, b in zip(got, expected, strict=True):
        assert a.dtype == b.dtype
        assert_matrix_close(a.detach(), b.detach(), tolerance)


def model_of(kernel, **parts):
    return Model(*(t.float() for t in field(20, 1.0)), kernels.ScaleKernel(kernel), **parts)


def check_passes(value_of, module):
    """A value, its gradient, and the next derivative along that."""

    def gradient(value, **options):
        found = torch.autograd.grad(value.square().sum(), list(module.parameters()), **options)
        return torch.cat([part.flatten() for part in found])

    def results(forward, backward):
        with autocast(forward):
            first, second = value_of(), value_of()
        with autocast(backward):
            return first, gradient(first), gradient(gradient(second, create_graph=True))

    expected = results(None, None)
    for types in PASSES:
        assert_same(results(*types), expected)


@pytest.mark.parametrize("kind", KERNELS)
def test_kernels(kind):
    kernel, x = KERNELS[kind](), torch.rand(6, 2)
    check_passes(lambda: kernel(x).to_dense(), kernel)


@pytest.mark.parametrize("kind", [*KERNELS, "network"])
def test_kernels_take_the_output_of_a_network(kind):
    kernel = KERNELS.get(kind, lambda: gp.NonstationaryMaternKernel(torch.nn.Linear(2, 1)))()
    x = torch.randn(6, 2).bfloat16()
    with autocast():
        got = kernel(x).to_dense()
    assert_same([got], [kernel(x.float()).to_dense()])


@pytest.mark.parametrize("kind", LOSSES)
def test_losses(kind):
    kernel = gp.LearnableMaternKernel()
    # Under GPyTorch's loss, it evaluates its own kernels.
    model = model_of(kernel if kind == "iterative" else kernel + kernels.LinearKernel())
    mll = LOSSES[kind](model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(0):
        check_passes(lambda: mll(model(*model.train_inputs), model.train_targets), model)


class Warped(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.warp, self.base = torch.nn.Linear(2, 2), gp.LearnableMaternKernel()

    def forward(self, x1, x2, **params):
        return self.base.forward(self.warp(x1), self.warp(x2), **params)


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
def test_a_network_before_a_kernel_that_holds_another(kind):
    model = model_of(Warped(), features=torch.nn.Linear(2, 2))
    mll, (x,), y = LOSSES[kind](model.likelihood, model), model.train_inputs, model.train_targets
    with autocast():
        features = model.features(x)
        got = mll(model(x), y)
    prior = gpytorch.distributions.MultivariateNormal(model.mean(x), model.kernel(features.float()))
    assert_same([got], [mll(prior, y)])


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
def test_functions_of_theta_and_fits(kind):
    def results():
        model = model_of(gp.LearnableMaternKernel.with_priors(2))
        model.kernel.raw_outputscale.requires_grad_(False)
        mll = LOSSES[kind](model.likelihood, model)
        found = [mll.nll(), mll.gradient(), mll.hessian(), mll.fisher()]
        if kind == "vecchia":
            return *found, *mll.predict(model.train_inputs[0][:3] + 0.01)
        found.append(torch.autograd.functional.hvp(mll.nll, mll.theta(), mll.theta())[1])
        found.append(torch.func.grad(mll.nll)(mll.theta()))
        gp.fit(mll)
        return *found, mll.theta(), gp.laplace(mll).posterior.covariance_matrix

    with autocast():
        got = results()
    assert_same(got, results(), 1e-5)


def test_fit_matern():
    def results():
        fit = gp.fit_matern(x, y, nu=1.1)
        return *flat(fit.params), *fit.predict(x[:3] + 0.1).variance, fit.cross_validate().rmse

    x, y = (torch.tensor(a).float() for a in simulate(n=30, replicates=1)[:2])
    with autocast():
        got = results()
    assert_close(got, results(), 1e-12)
