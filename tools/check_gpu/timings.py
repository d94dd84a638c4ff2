"""Times beside a peer's, with the device synchronised, and torch's peak of memory on it."""

from collections.abc import Callable
from functools import partial

import gpytorch
import scipy.special
import torch

import gp
import torch_besselk as tb
from benchmarks.batches import step
from benchmarks.fields import draw
from benchmarks.harness import Task, medians, peak_bytes, seconds
from benchmarks.swap import model_at, stepper

from .checks import strictly

# The stock kernel forms its whole matrix several times over, which beyond this fits on few cards.
_LARGEST_STOCK = 20_000


def _beside(tasks: dict[str, Task], device: torch.device, rounds: int) -> str:
    """Any peer comes first, and the others' times are also given as multiples of its."""
    with strictly():
        times = medians(*tasks.values(), rounds=rounds)
        peaks = [peak_bytes(task, device) for task in tasks.values()]
    ratios = ["", *(f" ({time / times[0]:.3g} ×)" for time in times[1:])]
    cells = zip(tasks, times, ratios, peaks, strict=True)
    return "; ".join(
        f"{k} {1e3 * t:,.2f} ms{ratio}, {peak / 1e6:,.0f} MB" for k, t, ratio, peak in cells
    )


def bessel(count: int, has_many_orders: bool, device: torch.device) -> str:
    x = torch.empty(count, dtype=torch.float64).uniform_(-5, 3).exp()
    nu = 0.25 + 5 * torch.rand(count if has_many_orders else 1, dtype=torch.float64)
    ours = partial(tb.besselk, nu.to(device), x.to(device))
    peer = partial(scipy.special.kv, nu.numpy(), x.numpy())
    return _beside({"SciPy": peer, "eager": ours, "fused": partial(ours, fused=True)}, device, 3)


def assembly(count: int, n: int, device: torch.device) -> str:
    x, nu = torch.rand(count, n, 2, device=device), torch.linspace(0.5, 3, count)
    kernels = {"fixed ν": gpytorch.kernels.MaternKernel(2.5, batch_shape=nu.shape)}
    for name in "eager", "fused":
        kernels[name] = gp.LearnableMaternKernel(nu, batch_shape=nu.shape, fused=name == "fused")
    weights = torch.randn(count, n, n, device=device)
    return _beside(
        {k: partial(step, v.to(device), x, weights) for k, v in kernels.items()}, device, 9
    )


def training(n: int, device: torch.device) -> str:
    kinds = {"fixed ν": gpytorch.kernels.MaternKernel} if n <= _LARGEST_STOCK else {}
    kinds["ours"] = gp.LearnableMaternKernel
    steps = {k: stepper(model_at(n, 2, 0.2, 0.05, kind, device), 1e-3) for k, kind in kinds.items()}
    return _beside(steps, device, 3)


def fitting(n: int, device: torch.device) -> str:
    (x, y), fits = draw(n), list[gp.MaternFit]()

    def fit() -> None:
        fits.append(gp.fit_matern(torch.tensor(x, device=device), y, progress=False))

    with strictly():
        peak, taken = peak_bytes(fit, device), seconds(fit)
    nu, error = fits[-1].params["nu"], fits[-1].stderr["nu"]
    assert fits[-1].converged, fits[-1].messages
    return f"{taken:.1f} s, {peak / 1e6:,.0f} MB; ν = {nu:.2f} ± {error:.2f}, drawn with 1.3"


def tasks(is_quick: bool) -> dict[str, Callable[[torch.device], str]]:
    def size(quick: int, full: int) -> int:
        return quick if is_quick else full

    count, sites = size(2**15, 2**20), size(500, 100_000)
    batches = [
        (1024, 12),
        (256, 32),
        (64, size(40, 127)),
        (16, size(60, 1000)),
        (4, size(100, 4000)),
    ]
    steps = size(100, 1000), size(900, 10_000), size(1600, 100_000)
    return {
        f"K at {count:,} points, of one order": partial(bessel, count, False),
        f"K at {count:,} points, an order each": partial(bessel, count, True),
        **{f"Assembly and gradient, {k:,} × {n:,}": partial(assembly, k, n) for k, n in batches},
        **{f"A training step, {n:,} points": partial(training, n) for n in steps},
        f"fit_matern, {sites:,} sites": partial(fitting, sites),
    }
