"""Batches of covariance matrices with their gradients, beside GPyTorch's kernel with nu = 2.5."""

from functools import partial

import gpytorch
import torch
from torch import Tensor

import gp

from .harness import at_most, heading, medians, row

# Orders, points of each, and the targets for the fused and the eager path.
BATCHES = [(1024, 12, 2.5, 3), (256, 32, 2, 3), (64, 127, 1.5, 3)]
CLUSTERED_TARGET = 2


def step(kernel: gpytorch.kernels.Kernel, x: Tensor, weights: Tensor) -> None:
    kernel.zero_grad()
    kernel(x).to_dense().backward(weights)


def compare(label: str, x: Tensor, lengthscale: float, targets: tuple, **options: object) -> None:
    batch = x.shape[:-2]
    kernels = [gpytorch.kernels.MaternKernel(2.5, batch_shape=batch, **options)]
    nu = torch.linspace(0.5, 3, batch.numel()).view(batch) if batch else 1.3
    for fused in (True, False):
        kernels.append(gp.LearnableMaternKernel(nu, batch_shape=batch, fused=fused, **options))
    for kernel in kernels:
        kernel.to(x.device).lengthscale = lengthscale
    weights = torch.randn_like(x @ x.mT)
    stock, *ours = medians(*(partial(step, kernel, x, weights) for kernel in kernels), rounds=41)
    cells = [
        f"{time / stock:.2f}" + (f" ({at_most(time / stock, target)})" if target else "")
        for time, target in zip(ours, targets, strict=True)
    ]
    row(label, 1e3 * stock, *cells)


def run(device: torch.device) -> None:
    torch.manual_seed(0)
    heading("Orders × points, float32", "stock, ms", "fused / stock", "eager / stock")
    for orders, n, *targets in BATCHES:
        compare(f"{orders:,} × {n}", torch.rand(orders, n, 2).to(device), 0.5, tuple(targets))
    x = torch.randn(10, 128)[torch.randint(10, (1000,))] + 0.1 * torch.randn(1000, 128)
    label, targets = "1 × 1,000 in ten clusters, 128 features", (None, CLUSTERED_TARGET)
    compare(label, x.to(device), 8.0, targets)
    compare("The same with ARD", x.to(device), 8.0, targets, ard_num_dims=128)
