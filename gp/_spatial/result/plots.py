"""Figures of a fit. matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np

from ..model.families.family import Family
from ..reading.dataset import Data


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return plt


def axes_or_new(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def variable_name(data: Data, variable: int, count: int) -> str:
    """Name one of ``count`` variables. Replicates' own names are not that of their variable."""
    if data.y_names and len(data.y_names) == count:
        return data.y_names[variable]
    return data.series_names.get("y") or ("y" if count == 1 else f"variable {variable}")


def is_skewed(family: Family) -> bool:
    """Whether its means are rates or amounts, which suit a logarithmic scale."""
    return not (family.is_identity or "trials" in family.takes)


def draw_profile(
    ax: Any, rho: np.ndarray, nu: np.ndarray, drop: np.ndarray, estimate: tuple[float, float]
) -> None:
    """Draw contours 1/2, 3/2, ..., 17/2 below the maximum, as in Geoga et al. (2022), figure 1."""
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
