"""Prediction of several variables: each new point is a row for each of them."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._engine.prediction.kriging import Points
from ..._engine.sites.neighbors import build_tree, nearest
from ..model.joint_problem import JointProblem
from .prediction import Predictor

# In units of the sites' spread, a new point this near a site is that site.
_SAME_SITE = 1e-9


class JointPredictor(Predictor):
    """A new observation at a site whose row lacks that variable is the row's missing value, and
    its noise is correlated with the row's. Any other is a new sample."""

    _problem: JointProblem

    def _rows(self, sites: np.ndarray, covariates: np.ndarray, nugget: bool) -> tuple[Points, Any]:
        problem, count = self._problem, self._problem.fields
        sites, variables = problem.standard_sites(sites), np.tile(np.arange(count), len(sites))
        samples = self._samples(sites).ravel() if nugget else np.full(len(variables), -1)
        sites = sites.repeat(count, axis=0)
        inputs = problem.tensor(np.column_stack([sites, variables, samples]))
        design = problem.cell_design(covariates.repeat(count, axis=0), variables)
        return Points(inputs, sites @ self._metric.T, variables), design

    def _samples(self, sites: np.ndarray) -> np.ndarray:
        problem = self._problem
        samples = np.tile(len(problem.data.y) + np.arange(len(sites))[:, None], problem.fields)
        for v, (rows, tree) in self._incomplete.items() if len(sites) else ():
            distances, found = (a[:, 0] for a in nearest(tree, sites, 1))
            matched = np.flatnonzero(distances <= _SAME_SITE)
            # A row has only one missing value of a variable, however often its site is asked for.
            matched = matched[np.unique(found[matched], return_index=True)[1]]
            samples[matched, v] = rows[found[matched]]
        return samples

    @cached_property
    def _incomplete(self) -> dict[int, tuple[np.ndarray, Any]]:
        """For each variable, the rows that have only others, and a tree of their sites."""
        data, found = self._problem.data, {}
        for v, column in enumerate(data.observed.T):
            if len(rows := np.flatnonzero(data.observed.any(1) & ~column)):
                found[v] = rows, build_tree(self._problem.standard_sites(data.x[rows]))
        return found
