"""Whole fits, standard errors included, against GPBoost; and their growth with n."""

import concurrent.futures
import multiprocessing
import re
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import gp

from .fields import draw
from .harness import at_least, at_most, heading, medians, row


def ours(x: np.ndarray, y: np.ndarray, neighbors: int | None, device: torch.device) -> gp.MaternFit:
    return gp.fit_matern(torch.tensor(x, device=device), y, neighbors=neighbors, progress=False)


def gpboost_fit(x: np.ndarray, y: np.ndarray, neighbors: int | None, threads: int) -> tuple:
    """Seconds and log-likelihood, with GPBoost's default optimiser and no standard errors."""
    import gpboost

    vecchia = {"gp_approx": "vecchia", "num_neighbors": neighbors} if neighbors else {}
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=x, cov_function="matern_estimate_shape", num_parallel_threads=threads, **vecchia
    )
    model.fit(y, X=np.ones((len(y), 1)))
    return time.perf_counter() - start, -model.get_current_neg_log_likelihood()


def in_own_process(function, *arguments):
    """Keeps two OpenMP runtimes apart, and gives memory readings a clean start."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def run(device: torch.device) -> None:
    heading("Fit", "ours, s", "GPBoost, s", "times faster", "target", "log-likelihood gained")
    for n, neighbors, seeds, target in [(1000, None, range(3), 5), (10_000, 30, range(2), 10)]:
        for seed in seeds:
            x, y = draw(n, seed)
            (mine,) = medians(partial(ours, x, y, neighbors, device), rounds=3)
            theirs, height = in_own_process(gpboost_fit, x, y, neighbors, torch.get_num_threads())
            gain = ours(x, y, neighbors, device).log_likelihood - height
            label = f"{'Vecchia' if neighbors else 'exact'}, n = {n:,}, seed {seed}"
            row(label, mine, theirs, theirs / mine, at_least(theirs / mine, target), gain)


def run_scaling(device: torch.device) -> None:
    heading("Vecchia fit", "n = 10,000, s", "n = 100,000, s", "growth", "target")
    for seed in range(2):
        tasks = [partial(ours, *draw(n, seed), 30, device) for n in (10_000, 100_000)]
        small, large = medians(*tasks, rounds=3)
        row(f"seed {seed}", small, large, large / small, at_most(large / small, 13))


def million(device: torch.device) -> tuple:
    x, y = draw(10**6)
    start = time.perf_counter()
    result = ours(x, y, 30, device)
    elapsed = time.perf_counter() - start
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9
    return elapsed, result.iterations, result.converged, peak, at_most(peak, 4)


def run_million(device: torch.device) -> None:
    heading("Vecchia fit", "seconds", "iterations", "converged", "process peak, GB", "target")
    row("n = 1,000,000", *in_own_process(million, device))
