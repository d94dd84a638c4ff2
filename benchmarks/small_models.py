"""Small and high-dimensional models, against GPyTorch's kernel with nu fixed at 2.5. Both use
GPyTorch's likelihood."""

import warnings
from functools import partial

import gpytorch
import torch
from gpytorch import variational

import gp

from .fitting import in_own_process
from .harness import at_most, heading, medians, row
from .training import losses

# (n, dimensions, target)
STEPS = [(n, d, 1.1) for d in (6, 20) for n in (30, 100, 200, 500)]
STEPS += [(200, 100, 1.6), (1000, 100, 1.2)]
ACQUISITIONS = [(30, 6), (100, 6), (100, 20), (200, 20)]
# (neighbours, or None for 500 inducing points; rows in a batch; dimensions)
VARIATIONAL = [
    (None, 1024, 4),
    (None, 256, 10),
    (16, 256, 2),
    (64, 256, 2),
    (32, 256, 4),
    (32, 256, 10),
]
COLUMNS = "stock, ms", "ours, ms", "ours / stock"
KINDS = gpytorch.kernels.MaternKernel, gp.LearnableMaternKernel


class Variational(gpytorch.models.ApproximateGP):
    """SVGP, or VNNGP if it has ``neighbors``, in float32 on 4,096 rows."""

    def __init__(
        self, kind: type, neighbors: int | None, rows: int, d: int, device: torch.device
    ) -> None:
        x = torch.rand(4096, d, generator=torch.Generator().manual_seed(0)).to(device)
        if neighbors:
            values = variational.MeanFieldVariationalDistribution(len(x))
            strategy = variational.NNVariationalStrategy(self, x, values, neighbors, rows)
        else:
            values = variational.CholeskyVariationalDistribution(500)
            strategy = variational.VariationalStrategy(self, x[:500].clone(), values)
        super().__init__(strategy)
        self.covar_module = gpytorch.kernels.ScaleKernel(kind(nu=2.5, ard_num_dims=d))
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.batch = None if neighbors else x[-rows:]
        self.targets = torch.sin(5 * x[-rows:].sum(-1))
        self.optimizer = torch.optim.Adam(self.to(device).parameters(), lr=0.01)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.covar_module(x))

    def step(self) -> None:
        self.optimizer.zero_grad()
        bound = gpytorch.mlls.VariationalELBO(self.likelihood, self, 4096)
        normal = self(self.batch)
        (-bound(normal, self.targets[: len(normal.mean)])).backward()
        self.optimizer.step()


def ratio_row(label: str, stock: float, ours: float, target: float) -> None:
    row(label, 1e3 * stock, 1e3 * ours, f"{ours / stock:.2f} ({at_most(ours / stock, target)})")


def acquisition_times(device: torch.device, threads: int, noisy: bool) -> list[list[float]]:
    """Call this in its own process, since BoTorch changes GPyTorch's settings."""
    from botorch.acquisition.logei import qLogExpectedImprovement, qLogNoisyExpectedImprovement
    from botorch.models import SingleTaskGP

    def value_and_gradient(kind: type, x: torch.Tensor, y: torch.Tensor):
        model = SingleTaskGP(x, y, covar_module=kind(nu=2.5, ard_num_dims=x.shape[1])).eval()
        if noisy:
            acquisition = qLogNoisyExpectedImprovement(model, x)
        else:
            acquisition = qLogExpectedImprovement(model, y.max())

        def task() -> None:
            candidates = torch.rand(16, 4, x.shape[1]).to(x).requires_grad_()
            torch.autograd.grad(acquisition(candidates).sum(), candidates)

        return task

    torch.set_num_threads(threads)
    torch.manual_seed(0)
    times = []
    for n, d in ACQUISITIONS:
        x = torch.rand(n, d, dtype=torch.float64, device=device)
        y = torch.sin(3 * x.sum(1, keepdim=True))
        times.append(medians(*(value_and_gradient(kind, x, y) for kind in KINDS), rounds=61))
    return times


def run(device: torch.device) -> None:
    heading("Training step with ARD", *COLUMNS)
    for n, d, target in STEPS:
        steps = [partial(m.model.step, m) for m in losses(n, torch.float64, d, (), device)[:2]]
        times = medians(*steps, rounds=101 if n <= 200 else 9)
        ratio_row(f"n = {n:,} in {d} dimensions", *times, target)
    for name, noisy in [("qLogEI", False), ("qLogNEI", True)]:
        heading(f"{name} and its gradient, 16 × 4 candidates", *COLUMNS)
        found = in_own_process(acquisition_times, device, torch.get_num_threads(), noisy)
        for (n, d), times in zip(ACQUISITIONS, found, strict=True):
            ratio_row(f"n = {n} in {d} dimensions", *times, 1.15)


def run_variational(device: torch.device) -> None:
    heading("Variational step", *COLUMNS)
    for neighbors, rows, d in VARIATIONAL:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The nu that")
            steps = [Variational(kind, neighbors, rows, d, device).step for kind in KINDS]
            times = medians(*steps, rounds=31)
        name = f"VNNGP, {neighbors} neighbours" if neighbors else "SVGP"
        ratio_row(f"{name}, {rows:,} rows in {d} dimensions", *times, 1.15)
