"""The variograms of several variables, with a panel for each pair."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..._engine.covariances.cross_terms import task_pairs
from ..model.joint_problem import JointProblem
from ..search.estimates import Estimates
from .plots import CURVE_POINTS, VARIOGRAM_SITES, pyplot

# With fewer samples that hold both variables, a pair's differences are too few to draw.
_LEAST_SHARED = 20


def draw_cross_variograms(axes: Any, problem: JointProblem, estimates: Estimates, bins: int) -> Any:
    """Returns a square array of axes, of which the lower triangle is used."""
    count, names = problem.fields, problem.data.y_labels
    if axes is None:
        size = 3.6 * count, 2.8 * count
        axes = pyplot().subplots(count, count, figsize=size, layout="constrained")[1]
    elif np.shape(axes) != (count, count):
        raise ValueError(f"ax has shape {np.shape(axes)}. Pass {count} x {count} axes, or None.")
    axes = np.asarray(axes)
    for p, (i, j) in enumerate(zip(*task_pairs(count)[:2], strict=True)):
        _draw_pair(axes[j, i], problem, estimates, p, (i, j), bins)
        axes[j, i].set_title(f"{names[i]}" if i == j else f"{names[i]} and {names[j]}")
        axes[i, j].set_visible(i == j)
    return axes


def _draw_pair(
    ax: Any, problem: JointProblem, estimates: Estimates, p: int, pair: tuple[int, int], bins: int
) -> None:
    """The mean of (a - a') (b - b') / 2 over pairs of samples, less any known noise. Where too few
    hold both variables, it is the fitted covariance at one place less the mean of a b'."""
    model, residuals = problem.covariance(estimates.parameters(problem)), problem.y[:, 0]
    residuals, (variance, *shape, nu, noise) = (
        residuals - problem.design @ estimates.beta,
        model.table[p],
    )
    anisotropic, metric = bool(problem.options.anisotropy), np.diag(problem.geometry.units)
    metric = problem.geometry.transform(np.array(shape)) if anisotropic else metric
    first, second = (np.flatnonzero(problem.variables == v) for v in pair)
    _, *both = np.intersect1d(problem.rows[first], problem.rows[second], return_indices=True)
    if is_shared := pair[0] == pair[1] or len(both[0]) >= _LEAST_SHARED:
        first, second = first[both[0]], second[both[1]]
    first, second = (
        cells[np.random.default_rng(0).permutation(len(cells))[:VARIOGRAM_SITES]]
        for cells in (first, second)
    )
    a, b = residuals[first], residuals[second]
    if is_shared:
        known = problem.known_noise[first] * (pair[0] == pair[1])
        halves = (
            np.subtract.outer(a, a) * np.subtract.outer(b, b) - np.add.outer(known, known)
        ) / 2
    else:
        halves, noise = variance - np.outer(a, b), 0.0
    distances = cdist(problem.sites[first] @ metric.T, problem.sites[second] @ metric.T)
    apart, reach = problem.rows[first, None] != problem.rows[second], distances.max() / 2
    sizes, lags, sums = (
        np.histogram(distances[apart], bins, (0, reach), weights=weights)[0]
        for weights in (None, distances[apart], halves[apart])
    )
    unit, seen = problem.units[list(pair)].prod(), sizes > 0
    ax.plot(lags[seen] / sizes[seen], unit * sums[seen] / sizes[seen], "o", label="empirical")
    lags = np.linspace(0, reach, CURVE_POINTS)
    points = problem.tensor(np.outer(lags, np.linalg.inv(metric)[:, 0]))
    curve = variance + noise - model.pairs.component(p, points[:1], points)[0].cpu().numpy()
    ax.plot(lags, unit * curve, label=f"Matérn, ν = {nu:.3g}")
    ax.set(xlabel="distance / ρ" if anisotropic else "distance", ylabel="semivariance")
    ax.set_xlim(0, None)
    ax.legend()
