"""Leave-one-out quantile residuals (Dunn and Smyth, 1996), and their plots.

A response's residual is the normal score of P(Y < y) + u P(Y = y), for a uniform u, where Y is its
prediction from all other rows. A censored value counts as the event that it stands for.
"""

from typing import Any

import numpy as np
from scipy.special import betaincinv, log_ndtr, ndtri, ndtri_exp

from ..model.families.family import Family, Normal, Responses
from ..model.problem import Problem
from .map_view import Plane
from .plots import is_skewed, pyplot, variable_name

# A family's tails are right to about this, so no residual of one is beyond 7.
_LEAST_TAIL = 1e-12
# The band of the Q-Q plot holds each point with this probability.
_BAND = 0.95


def quantile_residuals(problem: Problem, family: Family, latent: Normal, seed: Any) -> np.ndarray:
    """``latent`` predicts each response, or is NaN. The result is shaped like ``data.y``."""
    uniform, known = np.random.default_rng(seed).random(problem.count), ~np.isnan(latent.mean)
    variance = np.maximum(latent.variance, np.finfo(float).tiny)
    arguments = problem.responses.take(known), Normal(latent.mean, variance).take(known)
    scores = _of_any_family if family.has_own_noise else _of_normal_values
    table = np.full(problem.data.y.shape, np.nan)
    table.flat[np.flatnonzero(problem.data.observed)[known]] = scores(
        family, *arguments, uniform[known]
    )
    return table


def _of_normal_values(
    family: Family, responses: Responses, latent: Normal, uniform: np.ndarray
) -> np.ndarray:
    z = (family.approximate(responses).mean - latent.mean) / np.sqrt(latent.variance)
    side = responses.censored
    return np.where(side, -side * ndtri_exp(np.log1p(-uniform) + log_ndtr(-side * z)), z)


def _of_any_family(
    family: Family, responses: Responses, latent: Normal, uniform: np.ndarray
) -> np.ndarray:
    y, trials = responses.y, responses.trials
    above, from_y = (
        family.exceedance(latent, trials, True, t) for t in (y, np.nextafter(y, -np.inf))
    )
    return -ndtri((above + uniform * (from_y - above)).clip(_LEAST_TAIL, 1 - _LEAST_TAIL))


def draw_residuals(problem: Problem, family: Family, latent: Normal, seed: Any) -> np.ndarray:
    """Return a row of three axes for each variable."""
    data, k, plane = problem.data, problem.n_variables, Plane(problem)
    residuals = quantile_residuals(problem, family, latent, seed)[data.observed]
    places = plane.of(data.x[np.nonzero(data.observed)[0]])
    size = 13, 3.9 * k
    axes = pyplot().subplots(k, 3, figsize=size, layout="constrained", squeeze=False)[1]
    for v, (normal, against, on_the_map) in enumerate(axes):
        rows = (problem.response_variables == v) & ~np.isnan(residuals)
        z, name = residuals[rows], variable_name(data, v, k)
        _draw_quantiles(normal, z)
        trials = problem.responses.trials[rows]
        predicted = problem.y_scales[v] * family.moments(latent.take(rows), trials, True).mean
        against.axhline(0, color="0.6", linewidth=0.8)
        against.plot(predicted, z, ".")
        scale = "linear" if not is_skewed(family) or predicted.min() <= 0 else "log"
        against.set(xlabel=f"leave-one-out prediction of {name}", ylabel="residual", xscale=scale)
        _draw_on_the_map(on_the_map, plane, places[rows], z)
    return axes[0] if k == 1 else axes


def _draw_quantiles(ax: Any, z: np.ndarray) -> None:
    """The k-th of n uniform values has a beta distribution."""
    ranks = np.arange(1, len(z) + 1)
    tails = [[(1 - _BAND) / 2], [0.5], [(1 + _BAND) / 2]]
    low, middle, high = ndtri(betaincinv(ranks, ranks[::-1], tails))
    ax.fill_between(middle, low, high, color="0.88", label=f"pointwise {_BAND:.0%} band")
    ax.plot(middle, np.sort(z), ".", zorder=3)
    ax.plot(middle, middle, color="0.6", linewidth=0.8)
    ax.set(xlabel="standard normal quantile", ylabel="residual")
    ax.legend(frameon=False)


def _draw_on_the_map(ax: Any, plane: Plane, places: np.ndarray, z: np.ndarray) -> None:
    if places.shape[1] == 1:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(places[:, 0], z, ".")
        ax.set_ylabel("residual")
    else:
        order = np.abs(z).argsort()  # the largest on top
        size = np.clip(6000 / len(z), 1, 30)
        style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3, "edgecolors": "0.5", "s": size}
        dots = ax.scatter(*places[order].T, c=z[order], linewidths=0.3 * (size > 10), **style)
        ax.figure.colorbar(dots, ax=ax, label="residual", extend="both", shrink=0.85)
    plane.label(ax)
