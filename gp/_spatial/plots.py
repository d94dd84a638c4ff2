"""Figures of a fit. matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import pdist

from torch_besselk import matern_correlation

from .problem import Problem
from .standard_errors import Estimates
from .surface import NU, NUGGET, VARIANCE

# The variogram uses a random subset of this many sites: 4.5 million pairs.
_VARIOGRAM_SITES = 3000


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def draw_profile(
    ax: Any, rho: np.ndarray, nu: np.ndarray, drop: np.ndarray, estimate: tuple[float, float]
) -> None:
    """The paper's figure 1: contours 1/2, 3/2, ..., 17/2 below the maximum."""
    levels = np.arange(0.5, 9)
    filled = ax.contourf(rho, nu, drop.clip(min=0), [0, *levels], cmap="viridis_r", extend="max")
    ax.contour(rho, nu, drop, levels, colors="white", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax, label="log-likelihood below the maximum")
    ax.plot(*estimate, "k+", markersize=10)
    ax.set(xscale="log", xlabel="range ρ", ylabel="smoothness ν")
    for set_formatter in (ax.xaxis.set_major_formatter, ax.xaxis.set_minor_formatter):
        set_formatter("{x:.3g}" if rho.max() < 10 * rho.min() else _sparse_label)


def _sparse_label(value: float, position: int) -> str:
    return f"{value:g}" if f"{value:.0e}"[0] in "13" else ""


def draw_variogram(ax: Any, problem: Problem, estimates: Estimates, bins: int) -> None:
    """Matheron's estimator on the residuals. An anisotropic fit is drawn over scaled distance."""
    state, geometry = estimates.state, problem.geometry
    rows = np.random.default_rng(0).permutation(problem.n)[:_VARIOGRAM_SITES]
    scaled = pdist(problem.sites[rows] @ geometry.transform(state[:NU]).T)
    residuals = (problem.y - (problem.design @ estimates.beta)[:, None])[rows] * problem.y_unit
    halves = pdist(residuals, "sqeuclidean") / (2 * problem.replicates)
    reach = scaled.max() / 2  # beyond half the diameter, pairs come from the edges alone
    counts, distances, totals = (
        np.histogram(scaled, bins, (0, reach), weights=w)[0] for w in (None, scaled, halves)
    )
    seen = counts > 0
    unit = 1.0 if geometry.features else estimates.values[1]
    ax.plot(
        distances[seen] / counts[seen] * unit, totals[seen] / counts[seen], "o", label="empirical"
    )
    r = torch.linspace(0, reach, 200, dtype=torch.float64, device="cpu")
    fitted = (1 + state[NUGGET] - matern_correlation(state[NU], r)) * state[VARIANCE]
    ax.plot(r * unit, fitted * problem.y_unit**2, label=f"Matérn, ν = {state[NU]:.3g}")
    ax.set(xlabel="distance / ρ" if geometry.features else "distance", ylabel="semivariance")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()
