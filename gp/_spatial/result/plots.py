"""Figures of a fit. matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist
from torch import Tensor

from ..._engine.covariances.covariance import Field
from ..model.problem import Problem
from ..search.estimates import Estimates

# The variogram uses a random subset of this many sites: 4.5 million pairs.
VARIOGRAM_SITES = 3000
CURVE_POINTS = 200


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return plt


def axes_or_new(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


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
    """Matheron's estimator on the residuals, less any known noise. An anisotropic fit is drawn over
    the scaled distance of its largest component."""
    state = estimates.parameters(problem)
    largest, anisotropic = int(state.variance.argmax()), bool(problem.options.anisotropy)
    metric = np.diag(problem.geometry.units)
    metric = problem.geometry.transform(state.shape[largest]) if anisotropic else metric
    rows = np.random.default_rng(0).permutation(problem.n)[:VARIOGRAM_SITES]
    first, second = np.triu_indices(len(rows), 1)
    distances = pdist(problem.sites[rows] @ metric.T)
    counts, halves = (pairs[first, second] for pairs in _half_squares(problem, estimates, rows))
    reach = distances.max() / 2  # beyond half the diameter, pairs come from the edges alone

    def binned(totals: np.ndarray, bins: int) -> np.ndarray:
        sums, sizes = (
            np.histogram(distances, bins, (0, reach), weights=w)[0] for w in (totals, counts)
        )
        return sums[sizes > 0] / sizes[sizes > 0]

    unit = problem.y_unit**2
    ax.plot(binned(counts * distances, bins), unit * binned(halves, bins), "o", label="empirical")
    field = problem.covariance(state)
    if problem.options.varying or (anisotropic and problem.options.components > 1):
        # The model's variogram is then no function of this distance, and is averaged likewise.
        sites = problem.tensor(problem.sites[rows])
        fitted = _semivariance(field, sites, sites)[first, second]
        lags, curve = (binned(counts * values, 2 * bins) for values in (distances, fitted))
    else:
        lags = np.linspace(0, reach, CURVE_POINTS)
        points = problem.tensor(np.outer(lags, np.linalg.inv(metric)[:, 0]))
        curve = _semivariance(field, points[:1], points)[0]
    orders = ", ".join(f"{nu:.3g}" for nu in state.nu[state.variance > 0])
    ax.plot(lags, unit * (curve + state.nugget), label=f"Matérn, ν = {orders}")
    ax.set(xlabel="distance / ρ" if anisotropic else "distance", ylabel="semivariance")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()


def _half_squares(
    problem: Problem, estimates: Estimates, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, how many replicates have both; and over those, the sum of

    (r - r')^2 / 2 - (noise + noise') / 2.
    """
    seen = problem.observed[rows].astype(float)
    residuals = np.nan_to_num((problem.y - (problem.design @ estimates.beta)[:, None])[rows])
    known = 0.0 if problem.noise is None else np.nan_to_num(problem.noise[rows])
    own = (residuals**2 - known * seen) @ seen.T / 2
    return seen @ seen.T, own + own.T - residuals @ residuals.T


def _semivariance(field: Field, left: Tensor, right: Tensor) -> np.ndarray:
    """(k(x, x) + k(x', x')) / 2 - k(x, x')."""
    variances = (field.variance(left)[:, None] + field.variance(right)) / 2
    return (variances - field.between(left, right)).cpu().numpy()
