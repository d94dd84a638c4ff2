"""Variables that others determine. Their likelihood has no maximum that a search could reach."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .problem import Problem

# Variables are dependent if a combination of them keeps under the first share of their variance.
# Each then gets the second share as known noise.
_DEPENDENT, ADDED_NOISE = 1e-5, 1e-4


def dependent_variables(problem: Problem) -> list[int]:
    """Look within each pair of variables, and among all of them."""
    k, involved = problem.n_variables, set[int]()
    table = np.full((len(problem.data.y), k), np.nan)
    table[problem.rows, problem.variable_index] = problem.y[:, 0]
    widest = max((each.trend for each in problem.variables), key=lambda t: t.design.shape[1])
    for size in {2, max(2, k)}:
        for chosen in map(list, itertools.combinations(range(k), size)):
            rows = ~np.isnan(table[:, chosen]).any(1)
            values = table[np.ix_(rows, chosen)]
            design = widest.standard_design(problem.data.covariates[rows])
            if len(values) > 2 * (size + design.shape[1]):
                residuals = values - design @ np.linalg.lstsq(design, values)[0]
                shares, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
                weights = np.abs(axes[:, shares < _DEPENDENT]).sum(1)
                involved |= {v for v, weight in zip(chosen, weights, strict=True) if weight > 0.01}
    return sorted(involved)
