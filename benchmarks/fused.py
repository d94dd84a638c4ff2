"""The compiled covariance against scikit-learn, and what compiling costs."""

import os
import tempfile
from functools import partial

import numpy as np
import torch
from sklearn.gaussian_process.kernels import Matern

from torch_besselk import matern_derivatives, matern_matrix

from .bessel import with_derivatives
from .fitting import in_own_process
from .harness import at_least, at_most, heading, medians, row, seconds


def first_calls(cache: str, device: torch.device, kind: str) -> list[float]:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    x = torch.rand(100, 2, dtype=torch.float64, device=device)
    if kind == "elementwise":
        return [seconds(lambda: with_derivatives(x + 1, x + 1, fused=True))]
    if kind == "engine":
        stacks = [[(a, 0) for a in range(count)] for count in (1, 2, 3)]
        return [seconds(lambda: [matern_derivatives(1.3, x, o, fused=True) for o in stacks])]
    matrix = partial(matern_matrix, 1.3, x, fused=True)
    alone = seconds(matrix)
    x.requires_grad_()
    return [alone, seconds(lambda: matrix().sum().backward())]


def gradient_cost(x: torch.Tensor) -> None:
    nu, lengthscale = (x.new_tensor(value).requires_grad_() for value in (1.3, 0.2))
    weights = torch.randn_like(x @ x.T)
    alone, both = medians(
        partial(matern_matrix, 1.3, x, lengthscale=0.2, fused=True),
        lambda: matern_matrix(nu, x, lengthscale=lengthscale, fused=True).backward(weights),
        rounds=31,
    )
    heading("With its gradient in ν and ρ", "ms", "times the matrix")
    row("fused, float64", 1e3 * both, f"{both / alone:.2f} ({at_most(both / alone, 2.5)})")


def run(device: torch.device) -> None:
    sites = np.random.default_rng(0).random((2000, 2))
    heading("2,000 × 2,000 covariance", "ms", "times faster than scikit-learn", "one exp, ms")
    for dtype in (torch.float64, torch.float32):
        x = torch.tensor(sites, dtype=dtype, device=device)
        matrix = partial(matern_matrix, 1.3, x, lengthscale=0.2, fused=True)
        ours, theirs, floor = medians(
            matrix, partial(Matern(0.2, nu=1.3), sites), matrix().exp, rounds=11
        )
        ratio = f"{theirs / ours:.0f} ({at_least(theirs / ours, 60)})"
        row(f"fused, {str(dtype)[6:]}", 1e3 * ours, ratio, 1e3 * floor)
    gradient_cost(torch.tensor(sites, device=device))
    heading("Compiling, in a new process", "cold, s", "cached, s")
    for labels, kind in [
        (["The matrix", "Then its gradient"], "matrix"),
        (["For `fit_matern`"], "engine"),
        (["K, ∂ν and ∂²ν"], "elementwise"),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            runs = [in_own_process(first_calls, cache, device, kind) for _ in range(2)]
        for label, *times in zip(labels, *runs, strict=True):
            row(label, *times)
