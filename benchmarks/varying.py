"""Smoothness that changes with place: its cost, what it finds, and what it loses elsewhere."""

import time
from functools import partial

import gpytorch
import numpy as np
import torch
from scipy.spatial.distance import cdist

import gp
from examples.elevation import scores
from tests.reference import scipy_nonstationary

from .approximation import quiet_fit
from .fields import draw
from .fitting import timed_fit
from .harness import at_most, heading, medians, row
from .training import Trainer

ALL = ("sigma", "rho", "nu")


def step_cost(device: torch.device) -> None:
    heading("Training step, n = 1,000", "stock, ms", "σ, ρ and ν vary, ms", "stock steps")
    for dtype in (torch.float64, torch.float32):
        torch.manual_seed(0)
        x, y = (torch.tensor(array, dtype=dtype, device=device) for array in draw(1000))
        varying = gp.NonstationaryMaternKernel(*(torch.nn.Linear(2, 1) for _ in ALL))
        models = [Trainer(x, y, kernel) for kernel in (gpytorch.kernels.MaternKernel(), varying)]
        losses = [gpytorch.mlls.ExactMarginalLogLikelihood(m.likelihood, m) for m in models]
        stock, ours = medians(*(partial(mll.model.step, mll) for mll in losses), rounds=9)
        row(
            str(dtype)[6:],
            1e3 * stock,
            1e3 * ours,
            f"{ours / stock:.2f} ({at_most(ours / stock, 4)})",
        )


def stationary_fields() -> None:
    heading(
        "Stationary field, ν", "stationary CRPS", "all three may vary", "higher by, %", "seconds"
    )
    for seed, nu in enumerate((0.5, 1.3, 2.5)):
        x, y = draw(2000, seed, nu, nugget=0.01)
        start = time.perf_counter()
        varying = quiet_fit(x[:1000], y[:1000], varying=ALL)
        seconds, fits = time.perf_counter() - start, (quiet_fit(x[:1000], y[:1000]), varying)
        plain, free = (scores(fit.predict(x[1000:]), y[1000:])[1] for fit in fits)
        loss = 100 * (free / plain - 1)
        row(nu, f"{plain:.4f}", f"{free:.4f}", f"{loss:.2f} ({at_most(loss, 1.5)})", seconds)


def rising_order() -> None:
    """Fit a field whose nu runs from 0.5 in the west to 2.5 in the east."""
    rng = np.random.default_rng(0)
    x, east = rng.random((1000, 2)), np.linspace(0.1, 0.9, 5)
    truth = np.ones(1000), np.full(1000, 0.2), 0.5 + 2 * x[:, 0]
    matrix = scipy_nonstationary(cdist(x, x, "sqeuclidean"), truth, truth, 2) + 1e-4 * np.eye(1000)
    start = time.perf_counter()
    result = quiet_fit(x, np.linalg.cholesky(matrix) @ rng.standard_normal(1000), varying=ALL)
    seconds, lines = time.perf_counter() - start, np.stack(np.meshgrid(east, east), -1)
    heading("ν from west to east", *(f"{place:.1f}" for place in east), "seconds")
    row("true", *(0.5 + 2 * east), "")
    row("fitted", *result.local(lines.reshape(-1, 2))["nu"].reshape(5, 5).mean(0), seconds)


def run(device: torch.device) -> None:
    step_cost(device)
    stationary_fields()
    rising_order()


def rough_to_smooth(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a blend of a field of order 0.7 in the west and one of order 2, of varying amplitude."""
    (x, rough), (_, smooth) = (draw(n, 0, nu, nugget=0.0) for nu in (0.7, 2.0))
    turn, noise = np.pi / 2 * x[:, 0], np.random.default_rng(1).standard_normal(n)
    blend = np.cos(turn) * (1 - x[:, 0]) * rough + np.sin(turn) * smooth
    return x, np.exp(0.8 * np.sin(3 * x[:, 1])) * blend + 0.03 * noise


def run_large(device: torch.device) -> None:
    heading("σ, ρ and ν vary", "seconds", "test CRPS", "stationary CRPS")
    for n in (6000, 100_000):
        x, y = rough_to_smooth(n + 5000)
        varying = timed_fit(x[:n], y[:n], x[n:], neighbors=30, varying=ALL)
        stationary = timed_fit(x[:n], y[:n], x[n:], neighbors=30)
        shown = f"{varying['seconds']:.0f}"
        if n == 100_000:
            shown += f" ({at_most(varying['seconds'], 300)})"
        crps = [scores(fit["prediction"], y[n:])[1] for fit in (varying, stationary)]
        row(f"{n:,} points", shown, f"{crps[0]:.5f}", f"{crps[1]:.5f}")
