"""Small and high-dimensional models, against GPyTorch's kernel with nu fixed at 2.5. Both use
GPyTorch's likelihood."""

from functools import partial

import gpytorch
import torch

import gp

from .fitting import in_own_process
from .harness import at_most, heading, medians, row
from .training import losses

# (n, dimensions, target)
STEPS = [(n, d, 1.1) for d in (6, 20) for n in (30, 100, 200, 500)]
STEPS += [(200, 100, 1.6), (1000, 100, 1.2)]
ACQUISITIONS = [(30, 6), (100, 6), (100, 20), (200, 20)]


def ratio_row(label: str, stock: float, ours: float, target: float) -> None:
    row(label, 1e3 * stock, 1e3 * ours, f"{ours / stock:.2f} ({at_most(ours / stock, target)})")


def acquisition_times(device: torch.device, threads: int) -> list[list[float]]:
    """Time qLogEI. Call this in its own process, since BoTorch changes GPyTorch's settings."""
    from botorch.acquisition.logei import qLogExpectedImprovement
    from botorch.models import SingleTaskGP

    def value_and_gradient(kind: type, x: torch.Tensor, y: torch.Tensor):
        model = SingleTaskGP(x, y, covar_module=kind(nu=2.5, ard_num_dims=x.shape[1])).eval()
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
        kinds = gpytorch.kernels.MaternKernel, gp.LearnableMaternKernel
        times.append(medians(*(value_and_gradient(kind, x, y) for kind in kinds), rounds=61))
    return times


def run(device: torch.device) -> None:
    heading("Training step with ARD", "stock, ms", "ours, ms", "ours / stock")
    for n, d, target in STEPS:
        steps = [partial(m.model.step, m) for m in losses(n, torch.float64, d, (), device)[:2]]
        times = medians(*steps, rounds=101 if n <= 200 else 9)
        ratio_row(f"n = {n:,} in {d} dimensions", *times, target)
    heading("qLogEI and its gradient, 16 × 4 candidates", "stock, ms", "ours, ms", "ours / stock")
    found = in_own_process(acquisition_times, device, torch.get_num_threads())
    for (n, d), times in zip(ACQUISITIONS, found, strict=True):
        ratio_row(f"n = {n} in {d} dimensions", *times, 1.25)
