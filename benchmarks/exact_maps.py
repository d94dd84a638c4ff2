"""The default call on large maps, which takes a tree, beside 30 neighbours and beside GPBoost."""

import pickle
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import torch

import gp
from examples.elevation import scores
from gp._engine.thresholds import THRESHOLDS
from gp._spatial.search import stages

from . import satellite
from .approximation import quiet_fit
from .fields import draw
from .fitting import in_own_process, peak_gigabytes
from .harness import at_most, heading, medians, row, seconds
from .swap import correlations, model_at, stepper

NAMES = {None: "default", 30: "neighbors=30"}
# (nu, the noise's standard deviation over sigma)
FIELDS = [(nu, noise) for nu in (0.4, 0.8, 1.5, 2.2, 3.0) for noise in (1 / 300, 0.03, 0.2, 1.0)]


def published(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict]:
    """The sites, their values, a mask of the training rows, and the options of the fit."""
    if name == "satellite":
        sites, values, train = satellite.read(folder)
        return sites, values, train, {"covariates": sites}
    table = pd.read_csv(folder / f"{name}.csv.gz")
    if name == "jason3":  # in thousands of kilometres, and days
        sites = np.column_stack([gp.lonlat_to_xyz(table.lon, table.lat) / 1e3, table.time / 86_400])
        train = np.random.default_rng(0).random(len(table)) < 0.8
        return sites, table.windspeed.to_numpy(), train, {"anisotropy": [0, 0, 0, 1]}
    return table[["x", "y"]].to_numpy(), table.z.to_numpy(), table.train == 1, {"mean": "zero"}


def ours(folder: Path, name: str, neighbors: int | None) -> tuple:
    x, y, train, options = published(folder, name)
    covariates, start = options.pop("covariates", None), time.perf_counter()
    known, new = (None, None) if covariates is None else (covariates[train], covariates[~train])
    result = quiet_fit(x[train], y[train], covariates=known, neighbors=neighbors, **options)
    taken, nu = time.perf_counter() - start, (result.params["nu"], result.stderr["nu"])
    found = scores(result.predict(x[~train], new, progress=False), y[~train])
    return "{:.3f} ± {:.3f}".format(*nu), result.log_likelihood, found, taken, peak_gigabytes()


def theirs(folder: Path, name: str, threads: int) -> tuple:
    """Vecchia's approximation with 30 neighbours, and no standard errors."""
    import gpboost

    x, y, train, options = published(folder, name)
    design = np.column_stack([np.ones(len(x)), options.get("covariates", x[:, :0])])
    known, new = (None, None) if "mean" in options else (design[train], design[~train])
    kind = "matern_ard_estimate_shape" if "anisotropy" in options else "matern_estimate_shape"
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=x[train],
        cov_function=kind,
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=threads,
    )
    model.fit(y[train], X=known)
    taken, nu = time.perf_counter() - start, np.ravel(model.get_cov_pars())[-1]
    found = model.predict(gp_coords_pred=x[~train], X_pred=new, predict_var=True)
    found = scores(SimpleNamespace(mean=found["mu"], variance=found["var"]), y[~train])
    return f"{nu:.3f}", -model.get_current_neg_log_likelihood(), found, taken, peak_gigabytes()


def run_published(folder: Path) -> None:
    heading("Data", "fit", "ν", "log-likelihood", "RMSE", "CRPS", "coverage", "seconds", "peak GB")
    for name in ("jason3", "kaust_100k", "satellite"):
        tasks = {label: (ours, folder, name, neighbors) for neighbors, label in NAMES.items()}
        tasks["GPBoost"] = theirs, folder, name, torch.get_num_threads()
        for label, task in tasks.items():
            nu, height, (rmse, crps, coverage), taken, peak = in_own_process(*task)
            cells = f"{height:,.1f}", f"{rmse:.4f}", f"{crps:.4f}", f"{coverage:.1%}"
            row(name, label, nu, *cells, round(taken), peak)


def simulated(n: int, neighbors: int | None, device: torch.device) -> tuple:
    x, y = draw(n)
    start = time.perf_counter()
    result = quiet_fit(torch.tensor(x, device=device), y, neighbors=neighbors)
    return time.perf_counter() - start, peak_gigabytes(), result.converged


def run_growth(device: torch.device) -> None:
    heading("Sites", "fit", "seconds", "peak GB", "converged", "targets")
    for n in (10_000, 100_000, 1_000_000):
        for neighbors, label in NAMES.items():
            taken, peak, converged = in_own_process(simulated, n, neighbors, device)
            has_targets = n == 1_000_000 and not neighbors
            targets = f"{at_most(taken, 900)}, {at_most(peak, 10)}" if has_targets else ""
            row(f"{n:,}", label, round(taken), peak, converged, targets)


def clustered(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Thirty clusters of many widths, and a twentieth of the sites between them."""
    rng = np.random.default_rng(0)
    centres, widths = rng.random((30, 2)), np.geomspace(0.002, 0.05, 30)
    cluster = rng.integers(30, size=n)
    x = centres[cluster] + widths[cluster, None] * rng.standard_normal((n, 2))
    x[: n // 20] = rng.random((n // 20, 2))
    return x, exact_draw(x, 1.5, 0.2, rng)


def exact_draw(x: np.ndarray, nu: float, noise: float, rng: np.random.Generator) -> np.ndarray:
    matrix = torch.from_numpy(correlations(nu, x / 0.1))
    matrix.diagonal().add_(noise**2)
    return torch.linalg.cholesky(matrix).numpy() @ rng.standard_normal(len(x))


def run_fields(device: torch.device) -> None:
    """The dense fit takes a Cholesky factor. It starts from the tree's, and ends ten times nearer
    to the maximum than it would by default. Predictions are compared at the tree's estimates."""
    estimates = "dense ν", "ν off by, errors", "error / dense", "log-likelihood off by"
    heading("ν, noise / σ", *estimates, "worst mean, sd", "worst variance")
    for seed, (nu, noise) in enumerate(FIELDS):
        rng = np.random.default_rng(seed)
        x = rng.random((12_000, 2))
        x, y = torch.tensor(x, device=device), exact_draw(x, nu, noise, rng)
        tree, new = quiet_fit(x, y), rng.uniform(-0.05, 1.05, (1000, 2))
        with (
            mock.patch.multiple(THRESHOLDS, tree_sites=len(x), whitener_cost=len(x)),
            mock.patch.multiple(stages, _LARGE_TOLERANCE=0.002, DIRECT_PROBES=2560),
        ):
            dense = quiet_fit(x, y, init=tree.params)
            exact = pickle.loads(pickle.dumps(tree)).predict(new, nugget=False, progress=False)
        found = tree.predict(new, nugget=False, progress=False)
        of_means = np.abs((found.mean - exact.mean) / exact.variance**0.5).max()
        of_variances = np.abs(found.variance / exact.variance - 1).max()
        gap = abs(tree.params["nu"] - dense.params["nu"]) / dense.stderr["nu"]
        ratio = tree.stderr["nu"] / dense.stderr["nu"]
        row(
            f"{nu}, {noise:.2g}",
            f"{dense.params['nu']:.3f} ± {dense.stderr['nu']:.3f}",
            f"{gap:.2f} ({at_most(gap, 0.2)})",
            f"{ratio:.2f} ({at_most(abs(ratio - 1), 0.1)} off)",
            f"{tree.log_likelihood - dense.log_likelihood:.2f}",
            f"{of_means:.4f} ({at_most(of_means, 0.02)})",
            f"{of_variances:.3f} ({at_most(of_variances, 0.05)})",
        )


def run_steps(device: torch.device) -> None:
    heading(
        "A step in float32: lengthscale, noise",
        "20,000 points, s",
        "/ Vecchia's",
        "200,000 / 20,000",
    )
    for case in (None, None), (0.2, 0.05), (0.2, 0.01):
        small, other, large = (
            model_at(n, 2, *case, gp.LearnableMaternKernel, device)
            for n in (20_000, 20_000, 200_000)
        )
        steps = (
            stepper(small, 1e-3),
            stepper(other, 1e-3, gp.VecchiaLikelihood),
            stepper(large, 1e-3),
        )
        exact, blocks, tenfold = medians(*steps, rounds=3)
        ratios = (exact / blocks, 3), (tenfold / exact, 18)
        row(case, exact, *(f"{ratio:.1f} ({at_most(ratio, most)})" for ratio, most in ratios))
    x, y = (torch.tensor(each, device=device).float() for each in draw(30_000))
    model = type(small)(x, y, gp.LearnableMaternKernel())
    heading("Task", "seconds")
    row("gp.fit at 30,000 points", seconds(partial(gp.fit, model, progress=False)))


def run_after(device: torch.device) -> None:
    heading("Task", "default, s", "neighbors=30, s", "ratio")

    def compare(label: str, tasks: list, most: float | None = None) -> None:
        exact, blocks = map(seconds, tasks)
        ratio = f"{exact / blocks:.1f}" + (f" ({at_most(exact / blocks, most)})" if most else "")
        row(label, exact, blocks, ratio)

    x, y = clustered(14_000)
    x = torch.tensor(x, device=device)
    compare(
        "A fit of 14,000 clustered sites", [partial(quiet_fit, x, y, neighbors=k) for k in NAMES], 4
    )
    x, y = draw(90_000)
    fits = [quiet_fit(torch.tensor(x, device=device), y, neighbors=k) for k in NAMES]
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 1000)] * 2), -1)
    coarse, regions = grid[::4, ::4], np.arange(250)[:, None] // 25 * 10 + np.arange(250) // 25
    tasks = {
        "A million cells from 90,000 sites": lambda fit: fit.predict(grid, progress=False),
        "Means of 62,500 cells in 100 regions": lambda fit: fit.average(coarse, regions),
        "Ten draws on those cells": lambda fit: fit.simulate(coarse, draws=10, seed=0),
        "Leave-one-out": lambda fit: fit.cross_validate(),
        "Ten random folds": lambda fit: fit.cross_validate(10),
    }
    for label, task in tasks.items():
        compare(label, [partial(task, fit) for fit in fits], 3 if "million" in label else None)
