"""Variables that others determine. Their likelihood has no maximum that a search could reach."""

import itertools

import numpy as np

from ..reading.dataset import Data
from .variable import Variable

# Variables are dependent if a combination of them keeps under the first share of their variance.
# Each then gets the second share as known noise.
_DEPENDENT, ADDED_NOISE = 1e-5, 1e-4


def dependent_variables(data: Data, variables: list[Variable]) -> list[int]:
    """Look within each pair of variables, and among all of them."""
    k, involved = len(variables), set[int]()
    table = np.full((len(data.y), k), np.nan)
    for column, each in zip(table.T, variables, strict=True):
        column[each.data.fitted_rows] = each.y[:, 0]
    widest = max((each.trend for each in variables), key=lambda t: t.design.shape[1])
    for size in {2, max(2, k)}:
        for chosen in map(list, itertools.combinations(range(k), size)):
            rows = ~np.isnan(table[:, chosen]).any(1)
            values = table[np.ix_(rows, chosen)]
            design = widest.standard_design(data.covariates[rows])
            if len(values) > 2 * (size + design.shape[1]):
                residuals = values - design @ np.linalg.lstsq(design, values)[0]
                shares, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
                weights = np.abs(axes[:, shares < _DEPENDENT]).sum(1)
                involved |= {v for v, weight in zip(chosen, weights, strict=True) if weight > 0.01}
    return sorted(involved)
