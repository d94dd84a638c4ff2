"""One Adam step against GPyTorch's kernel with nu fixed at 2.5, with Cholesky on both sides."""

from functools import partial

import gpytorch
import torch
from torch import Tensor

import gp

from .harness import at_most, heading, medians, peak_bytes, row

F32, F64 = torch.float32, torch.float64
# (n, dtype, ARD dimensions, batch, target with GPyTorch's likelihood, target with ours)
CASES = [
    (100, F64, None, (), None, None),
    (200, F64, None, (), 2, 2),
    (200, F32, None, (), 2, 2),
    (500, F64, None, (), None, None),
    (1000, F64, None, (), None, None),
    (2000, F64, None, (), 1.2, 0.3),
    *((2000, dtype, ard, (), 1.2, 0.7) for dtype, ard in ((F64, 5), (F32, None), (F32, 5))),
    *((500, dtype, None, (16,), 1.2, None) for dtype in (F64, F32)),
]


class Trainer(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel, batch_shape=kernel.batch_shape)
        self.to(x)
        self.optimizer = torch.optim.Adam(self.parameters(), lr=0.01)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(
            x.new_zeros(x.shape[:-1]), self.covar_module(x)
        )

    def step(self, mll: gpytorch.mlls.MarginalLogLikelihood) -> None:
        with gpytorch.settings.max_cholesky_size(10**6):
            self.optimizer.zero_grad()
            (-mll(self(*self.train_inputs), self.train_targets).sum()).backward()
            self.optimizer.step()


def losses(n: int, dtype: torch.dtype, ard: int | None, batch: tuple, device: torch.device) -> list:
    """The stock pair, our kernel with GPyTorch's likelihood, and our pair."""
    torch.manual_seed(0)
    x = torch.rand(*batch, n, ard or 2, dtype=dtype, device=device)
    y = torch.sin(5 * x.sum(-1)) + 0.1 * torch.randn_like(x[..., 0])
    result = []
    for kernel, loss in [
        (gpytorch.kernels.MaternKernel, gpytorch.mlls.ExactMarginalLogLikelihood),
        (gp.LearnableMaternKernel, gpytorch.mlls.ExactMarginalLogLikelihood),
        (gp.LearnableMaternKernel, gp.ExactMarginalLikelihood),
    ]:
        model = Trainer(x, y, kernel(nu=2.5, ard_num_dims=ard, batch_shape=torch.Size(batch)))
        result.append(loss(model.likelihood, model))
    return result


def run(device: torch.device) -> None:
    heading(
        "Training step",
        "stock, ms",
        "Cholesky alone, ms",
        "our kernel / stock",
        "our kernel and likelihood / stock",
        "peak memory / stock, for each",
    )
    for n, dtype, ard, batch, *targets in CASES:
        mlls = losses(n, dtype, ard, batch, device)
        steps = [partial(mll.model.step, mll) for mll in mlls]
        matrix = torch.eye(n, dtype=dtype, device=device).repeat(*batch, 1, 1) + 1
        floor = partial(torch.linalg.cholesky, matrix)
        stock, *ours, least = medians(*steps, floor, rounds=101 if n <= 200 else 9)
        ratios = [
            f"{t / stock:.2f}" + (f" ({at_most(t / stock, target)})" if target else "")
            for t, target in zip(ours, targets, strict=True)
        ]
        base, *peaks = (peak_bytes(step, device) for step in steps)
        size = f"{batch[0]} × {n:,}" if batch else f"{n:,}"
        label = f"{size}, {str(dtype)[6:]}" + (f", ARD in {ard}-D" if ard else "")
        row(label, 1e3 * stock, 1e3 * least, *ratios, ", ".join(f"{p / base:.2f}" for p in peaks))

    stock_mll, _, mll = losses(2000, F64, None, (), device)
    step, hessian = medians(partial(stock_mll.model.step, stock_mll), mll.hessian, rounds=5)
    peak = peak_bytes(mll.hessian, device) / 1e9
    heading("Hessian", "seconds", "stock steps", "target", "peak GB", "target")
    ratio = hessian / step
    row("4 parameters, n = 2,000", hessian, ratio, at_most(ratio, 2.5), peak, at_most(peak, 1))
