"""Fitted and empirical variograms, with a panel for each pair of variables.

For the residuals a and b of two variables, which may be the same one, the estimator of Matheron
(1963) is the mean over pairs of samples of

    (a - a') (b - b') / 2,   less what their known noise and any random effects add to it.

Where too few samples hold both, it is the fitted covariance at one place, less the mean of a b'.
"""

import itertools
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..model.problem import Problem
from ..search.estimates import Estimates
from .plots import axes_or_new, pyplot

# A variogram uses a random subset of this many sites: 4.5 million pairs.
_SITES, _CURVE_POINTS = 3000, 200
# With fewer samples that hold both variables, a pair's differences are too few to draw.
_LEAST_SHARED = 20


def draw_variograms(axes: Any, problem: Problem, estimates: Estimates, bins: int) -> Any:
    """Return the one set of axes, or a square array of which the lower triangle is used."""
    k, names = problem.n_variables, problem.data.y_labels
    if k == 1:
        return _draw_pair(axes_or_new(axes), problem, estimates, 0, 0, bins)
    if axes is None:
        axes = pyplot().subplots(k, k, figsize=(3.6 * k, 2.8 * k), layout="constrained")[1]
    elif np.shape(axes) != (k, k):
        raise ValueError(f"ax has shape {np.shape(axes)}. Pass {k} x {k} axes, or None.")
    axes = np.asarray(axes)
    for i, j in itertools.combinations_with_replacement(range(k), 2):
        _draw_pair(axes[j, i], problem, estimates, i, j, bins)
        axes[j, i].set_title(f"{names[i]}" if i == j else f"{names[i]} and {names[j]}")
        axes[i, j].set_visible(i == j)
    return axes


def _draw_pair(ax: Any, problem: Problem, estimates: Estimates, i: int, j: int, bins: int) -> Any:
    """An anisotropic fit is drawn over the scaled distance of its largest component."""
    state, options, geometry = estimates.parameters(problem), problem.options, problem.geometry
    shape, orders = problem.field.variogram_shape(problem, state, i, j)
    metric = geometry.transform(shape) if options.anisotropy else np.diag(geometry.units)
    first, second, is_shared = _paired_rows(problem, i, j)
    covariance = problem.covariance(state)

    def between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each point is a sample, whose noise counts if the variables share samples."""
        samples = np.arange(len(left)) if is_shared else np.full(len(left), -1)
        ends = ((left, np.full(len(left), i)), (right, np.full(len(right), j)))
        inputs = [problem.tensor(problem.inputs_at(x, v, samples)) for x, v in ends]
        return covariance.between(*inputs).cpu().numpy()

    residuals = np.nan_to_num(problem.y - (problem.design @ estimates.beta)[:, None])
    a, b, seen = residuals[first], residuals[second], problem.observed[first].astype(float)
    if is_shared:
        known = np.nan_to_num(problem.noise[first]) if i == j and problem.noise is not None else 0
        products = (a * b - known * seen) @ seen.T - a @ b.T
        counts, halves = seen @ seen.T, (products + products.T) / 2
        if effects := covariance.effects:
            points = covariance.named(problem.tensor(problem.inputs[first]))
            halves -= counts * _semivariances(effects.between(points, points).cpu().numpy())
    else:
        halves = between(problem.sites[:1], problem.sites[:1]) - a @ b.T
        counts = np.ones(halves.shape)
    distances = cdist(problem.sites[first] @ metric.T, problem.sites[second] @ metric.T)
    apart = problem.rows[first, None] != problem.rows[second]
    reach = distances.max() / 2  # beyond half the diameter, pairs come from the edges alone

    def binned(totals: np.ndarray, bins: int) -> np.ndarray:
        sums = np.histogram(distances[apart], bins, (0, reach), weights=totals[apart])[0]
        sizes = np.histogram(distances[apart], bins, (0, reach), weights=counts[apart])[0]
        return sums[sizes > 0] / sizes[sizes > 0]

    unit = problem.variables[i].unit * problem.variables[j].unit
    ax.plot(binned(counts * distances, bins), unit * binned(halves, bins), "o", label="empirical")
    has_own_shapes = options.separable or options.columns or options.varying
    if has_own_shapes or (options.anisotropy and options.components > 1):
        # The model's variogram is then no function of this distance, and is averaged likewise.
        lags = binned(counts * distances, 2 * bins)
        sites = problem.sites[first]
        curve = binned(counts * _semivariances(between(sites, sites)), 2 * bins)
    else:
        lags = np.linspace(0, reach, _CURVE_POINTS)
        sites = np.outer(np.append(0, lags), np.linalg.inv(metric)[:, 0])
        curve = _semivariances(between(sites, sites))[0, 1:]
    legend = f"Matérn, ν = {', '.join(f'{nu:.3g}' for nu in orders)}"
    ax.plot(lags, unit * (curve + state.nugget), label=legend if len(orders) else "no field")
    ax.set(xlabel="distance / ρ" if options.anisotropy else "distance", ylabel="semivariance")
    ax.set(xlim=(0, None), ylim=(0 if i == j else None, None))
    ax.legend()
    return ax


def _semivariances(covariance: np.ndarray) -> np.ndarray:
    return np.add.outer(np.diag(covariance), np.diag(covariance)) / 2 - covariance


def _paired_rows(problem: Problem, i: int, j: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return a subset of each variable's rows, and whether those are of the same samples."""
    first, second = (np.flatnonzero(problem.variable_index == v) for v in (i, j))
    _, left, right = np.intersect1d(problem.rows[first], problem.rows[second], return_indices=True)
    if is_shared := i == j or len(left) >= _LEAST_SHARED:
        first, second = first[left], second[right]
    first, second = (np.random.default_rng(0).permutation(r)[:_SITES] for r in (first, second))
    return first, second, is_shared
