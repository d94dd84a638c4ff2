"""Whole fits, standard errors included, against GPBoost; and large data."""

import concurrent.futures
import multiprocessing
import re
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import gp

from .fields import draw
from .harness import at_least, at_most, heading, medians, row, seconds


def ours(x: np.ndarray, y: np.ndarray, neighbors: int | None, device: torch.device) -> gp.MaternFit:
    return gp.fit_matern(torch.tensor(x, device=device), y, neighbors=neighbors, progress=False)


def timed_fit(x: np.ndarray, y: np.ndarray, x_new: np.ndarray | None = None, **options) -> dict:
    """Return a fit's estimates and seconds, and its prediction at ``x_new`` if that is given."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        result = gp.fit_matern(x, y, progress=False, **options)
    found = {"seconds": time.perf_counter() - start, "log_likelihood": result.log_likelihood}
    found |= {"nu": result.params["nu"], "params": result.params, "stderr": result.stderr}
    if x_new is not None:
        found["prediction"] = result.predict(x_new, progress=False)
        found["predicting"] = time.perf_counter() - start - found["seconds"]
    return found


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
            theirs, loglik = in_own_process(gpboost_fit, x, y, neighbors, torch.get_num_threads())
            gain = ours(x, y, neighbors, device).log_likelihood - loglik
            label = f"{'Vecchia' if neighbors else 'exact'}, n = {n:,}, seed {seed}"
            row(label, mine, theirs, theirs / mine, at_least(theirs / mine, target), gain)


def peak_gigabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def run_scaling(device: torch.device) -> None:
    """Time large fits. The kernels are compiled first, since the ``fused`` benchmark times that."""
    gp.fit_matern(*draw(100), fused=True, progress=False)
    heading("Vecchia fit", "eager, s", "fused, s")
    for n in (10_000, 100_000):
        x, y = draw(n)
        fit = partial(gp.fit_matern, torch.tensor(x, device=device), y, neighbors=30)
        tasks = (partial(fit, fused=fused, progress=False) for fused in (False, True))
        row(f"n = {n:,}", *medians(*tasks, rounds=1))


def after_the_fit(device: torch.device) -> None:
    x, y = draw(100_000)
    start = time.perf_counter()
    result = ours(x, y, 30, device)
    fitting, side = time.perf_counter() - start, np.linspace(0, 1, 1000)
    grid = np.stack(np.meshgrid(side, side), -1)
    regions = np.arange(1000)[:, None] // 25 * 25 + np.arange(1000) // 40
    tasks = {
        "Leave-one-out": result.cross_validate,
        "Ten random folds": partial(result.cross_validate, 10),
        "25 spatial blocks": partial(result.cross_validate, x // 0.2 @ [1, 5]),
        "A million grid cells": partial(result.predict, grid),
        "Their means in 1,000 regions": partial(result.average, grid, regions),
    }
    heading("From 100,000 sites", "seconds", "times the fit", "process peak so far, GB")
    row("The fit, with any compiling", fitting, 1, peak_gigabytes())
    for label, task in tasks.items():
        taken = seconds(partial(task, progress=False))
        row(
            label,
            taken,
            taken / fitting,
            f"{peak_gigabytes():.2f} ({at_most(peak_gigabytes(), 2)})",
        )


def run_after_the_fit(device: torch.device) -> None:
    in_own_process(after_the_fit, device)
