"""How often fits converge, and how often 95% intervals for nu hold the truth."""

import math
import warnings

import numpy as np

import gp

from .fields import draw
from .harness import heading, row

SITES, FITS_EACH = 300, 80
# (nu, rho, nugget): rough, middling and smooth fields
SETTINGS = [(0.5, 0.2, 0.01), (1.3, 0.2, 0.01), (2.5, 0.15, 0.001)]


def one_fit(seed: int, nu: float, rho: float, nugget: float) -> list[float]:
    """Converged; covered by the profile interval; by the Wald interval for log nu; iterations."""
    result = gp.fit_matern(*draw(SITES, seed, nu, rho, nugget))
    if not result.converged:
        return [0, 0, 0, result.iterations]
    low, high = result.confint("nu")
    estimate, error = result.params["nu"], result.stderr["nu"]
    wald = abs(math.log(estimate / nu)) < 1.96 * error / estimate  # a NaN error counts as a miss
    return [1, low < nu < high, wald, result.iterations]


def report(label: str, outcomes: np.ndarray) -> None:
    shares = (f"{share:.1%}" for share in outcomes[:, :3].mean(0))
    row(label, len(outcomes), *shares, np.median(outcomes[:, 3]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.FitWarning)
    heading("ν, ρ, nugget", "fits", "converged", "profile covers", "Wald covers", "iterations")
    tables = []
    for index, setting in enumerate(SETTINGS):
        seeds = range(index * FITS_EACH, (index + 1) * FITS_EACH)
        tables.append(np.array([one_fit(seed, *setting) for seed in seeds], dtype=float))
        report(", ".join(map(str, setting)), tables[-1])
    report("all", np.concatenate(tables))
