"""Whether the search finds the maximum, on 500 seeded fits over awkward designs.

The maximum is at least the likelihood of the true parameters, which SciPy and scikit-learn give.
"""

import collections
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.gaussian_process.kernels import Matern

import gp

from .fitting import timed_fit
from .harness import at_least, at_most, heading, row
from .tables import ORDERS, draw_table

FITS, TABLES = 500, 30
# "No noise" still has this share of the variance, without which a smooth field cannot be drawn.
LEAST_NUGGET = 1e-11
# A fit is below the truth if it is lower by more than the rounding of such a likelihood.
MARGIN = 0.01


def uniform(rng, n, d):
    return rng.random((n, d))


def clusters(rng, n, d):
    centres = rng.random((rng.integers(3, 13), d))
    width = 10 ** rng.uniform(-5, -1)
    return centres[rng.integers(len(centres), size=n)] + width * rng.standard_normal((n, d))


def transects(rng, n, d):
    starts, ends = rng.random((2, rng.integers(2, 6), d))
    line, along = rng.integers(len(starts), size=n), rng.random((n, 1))
    return starts[line] + along * (ends - starts)[line]


def grids(rng, n, d):
    side = np.linspace(0, 1, max(3, round(n ** (1 / d))))
    return np.stack(np.meshgrid(*[side] * d), -1).reshape(-1, d)


def repeats(rng, n, d):
    stations = rng.random((n // rng.integers(2, 6), d))
    return stations[rng.integers(len(stations), size=n)]


DESIGNS = [uniform, clusters, transects, grids, repeats]


@dataclass
class Case:
    design: str
    x: np.ndarray
    y: np.ndarray
    truth: dict[str, float]
    true_log_likelihood: float


def draw_case(seed: int) -> Case:
    """The range lies anywhere from the nearest neighbours' distance to the region's width."""
    rng, design = np.random.default_rng(seed), DESIGNS[seed % len(DESIGNS)]
    x = design(rng, int(np.exp(rng.uniform(np.log(40), np.log(600)))), rng.integers(1, 6))
    distances = squareform(pdist(x))
    nearest = np.median(np.where(distances > 0, distances, np.inf).min(1))
    rho = np.exp(rng.uniform(np.log(nearest), np.log(distances.max())))
    nu = np.exp(rng.uniform(np.log(0.2), np.log(8)))
    nugget = rng.choice([LEAST_NUGGET, 1e-4, 0.01, 0.1, 1.0])
    root = np.linalg.cholesky(Matern(rho, nu=nu)(x) + nugget * np.eye(len(x)))
    y = root @ rng.standard_normal(len(x))
    white = scipy.linalg.solve_triangular(root, y, lower=True)
    loglik = -(white @ white + len(x) * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
    return Case(design.__name__, x, y, {"rho": rho, "nu": nu, "nugget": nugget}, loglik)


def run(device: torch.device) -> None:
    outcomes, unexplained = collections.defaultdict(list), 0
    for seed in range(FITS):
        case = draw_case(seed)
        with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
            result = gp.fit_matern(torch.tensor(case.x, device=device), case.y, progress=False)
        below = result.log_likelihood < case.true_log_likelihood - MARGIN
        unexplained += not (result.converged or result.messages)
        for label in (case.design, "all"):
            outcomes[label].append((result.converged, below))
    heading("Design", "fits", "converged", "below the truth")
    for label in [*(design.__name__ for design in DESIGNS), "all"]:
        converged, below = np.array(outcomes[label]).T
        target = f" ({at_least(100 * converged.mean(), 99.5)})" if label == "all" else ""
        row(label, len(below), f"{converged.mean():.1%}{target}", below.sum())
    print(f"\nFits that did not converge and gave no reason: {unexplained}")


def awkward_table(seed: int) -> tuple[str, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x, y = draw_table(seed, int(rng.integers(80, 300)), int(rng.integers(8, 31)))
    half = x[:, ::2]  # a view
    kind = ["independent", "few levels", "nearly collinear", "skewed", "copied"][seed % 5]
    if kind == "few levels":
        half[:] = np.sign(half)
    elif kind == "nearly collinear":
        half[:] = x[:, 1:2] + 0.05 * half
    elif kind == "skewed":
        half[:] = np.exp(1.5 * half)
    elif kind == "copied":
        x[:, -2:] = x[:, :2]
    return kind, x, y


def run_tables(device: torch.device) -> None:
    """Compare each fit with fits at a fixed nu, which bound the maximum from below. Two of those
    orders, 1 and 5, are not among the optimiser's starting values."""
    outcomes = collections.defaultdict(list)
    for seed in range(TABLES):
        kind, x, y = awkward_table(seed)
        with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
            result = gp.fit_matern(x, y, anisotropy="axes", progress=False)
        fixed = [timed_fit(x, y, anisotropy="axes", nu=nu) for nu in (*ORDERS, 1.0, 5.0)]
        below = [fit["log_likelihood"] > result.log_likelihood + MARGIN for fit in fixed]
        has_error = result.stderr["nu"] > 0 or "nu" in result.at_bound
        for label in (kind, "all"):
            outcomes[label].append((result.converged, has_error, any(below[:4]), any(below[4:])))
    columns = "converged", "ν has an error or is on its bound", "below ν = 0.5, 1.5, 2.5 or 50"
    heading("8 to 30 inputs", "fits", *columns, "below ν = 1 or 5")
    for label in sorted(outcomes, key=lambda label: label == "all"):
        *counts, usual, other = np.sum(outcomes[label], axis=0)
        row(
            label,
            len(outcomes[label]),
            *counts,
            *(f"{n} ({at_most(n, 0)})" for n in (usual, other)),
        )
