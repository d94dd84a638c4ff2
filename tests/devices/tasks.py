"""Work whose launches are counted. Each takes a size, and gives a function to run."""

import functools

import gpytorch
import torch

import gp
import torch_besselk as tb
from tests.devices.target import DEVICE
from tests.models.common import Model


def rand(*shape):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(*shape, dtype=torch.float64, generator=generator).to(DEVICE)


def orders(count):
    return torch.linspace(0.5, 3, count, dtype=torch.float64).to(DEVICE)


def elementwise(function):
    def task(count):
        nu, r = orders(count)[:, None], 3 * rand(20_000) + 0.01
        return lambda: function(nu, r)

    return task


def batch_likelihood(count):
    batch = torch.Size([count])
    kernel = gpytorch.kernels.ScaleKernel(
        gp.LearnableMaternKernel(batch_shape=batch), batch_shape=batch
    )
    model = Model(rand(count, 40, 2), rand(count, 40), kernel).to(DEVICE)
    kernel.base_kernel.nu = orders(count)
    return gp.ExactMarginalLikelihood(model.likelihood, model)


def cross_covariance(d, order=0):
    kernel = gp.LearnableMaternKernel(ard_num_dims=d).double().to(DEVICE)
    kernel.lengthscale, x, new = d**0.5, rand(200, d), (rand(64, d) + 0.01).requires_grad_()

    def run():
        total = kernel(new, x).to_dense().sum()
        for more in range(order, 0, -1):
            total = torch.autograd.grad(total, new, create_graph=more > 1)[0].square().sum()

    return run


def matrices(count, fused=True, dtype=torch.float32, d=2):
    """A kernel's batch of small matrices, and their gradient in its parameters."""
    kernel = gp.LearnableMaternKernel(batch_shape=torch.Size([count]), fused=fused).to(
        DEVICE, dtype
    )
    x, weights = rand(count, 12, d).to(dtype), rand(count, 12, 12).to(dtype)
    return lambda: torch.autograd.grad(kernel(x).to_dense(), list(kernel.parameters()), weights)


def step(members, n=2000):
    """The loss and its gradient for a batch of models, in float32 and with default settings."""
    batch, x = torch.Size([members]), rand(members, n, 2).float()
    kernel = gp.LearnableMaternKernel(batch_shape=batch)
    model = Model(x, x.sum(-1).sin(), gpytorch.kernels.ScaleKernel(kernel, batch_shape=batch))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model).to(DEVICE)
    return lambda: mll(model(x), model.train_targets).sum().backward()


def large_matrix(n):
    kernel, x = gp.LearnableMaternKernel().to(DEVICE), rand(n, 2).float()
    return lambda: kernel(x).to_dense().sum().backward()


BY_ORDERS = {
    "`matern_correlation`, 20,000 distances an order": elementwise(tb.matern_correlation),
    "`besselk`, 20,000 arguments an order": elementwise(tb.besselk),
    "The same, fused": elementwise(functools.partial(tb.besselk, fused=True)),
    "A batch of 12 × 12 matrices and their gradient": functools.partial(matrices, fused=False),
    "Those, fused": matrices,
    "Gradient of a batch of models": lambda count: batch_likelihood(count).gradient,
    "Hessian of a batch of models": lambda count: batch_likelihood(count).hessian,
}
BY_DIMENSIONS = {
    "64 × 200 cross-covariance and its gradient": lambda d: cross_covariance(d, 1),
    "The same with second derivatives": lambda d: cross_covariance(d, 2),
}
