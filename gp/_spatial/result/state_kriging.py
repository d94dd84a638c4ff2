"""Universal kriging from one pattern of responses, at one state or at an uncertain one.

The prediction is x^T beta plus the kriged residuals. An error in beta moves it by x less the kriged
design, which adds to its variance, as errors in any random effects and in the parameters do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.sum import Sum
from ..._engine.prediction.kriging import NeighborhoodRule, Points, solver_of
from ..likelihood.patterns import Pattern
from ..model.problem import Problem
from ..search.uncertainty import Uncertainty
from .pattern_kriging import PatternKriging

# Covariances that only multiply a vector are formed so many at a time, to stay near the cache.
_PRODUCT_ENTRIES = 2**20

# One field of a sum by its number, "trend" for the mean alone, or None for everything.
Component = int | str | None
Advance = Callable[[int], object]


class Model(NamedTuple):
    """A state, its standardised beta, and a root of beta's covariance."""

    state: Parameters
    beta: np.ndarray
    beta_root: np.ndarray


class Kriged(NamedTuple):
    """Predictions of each replicate, and their variance without the nugget. The error is ``gain``
    times that of kriging at a known beta and known effects, plus ``loadings`` times independent
    standard normal values."""

    mean: np.ndarray
    variance: np.ndarray
    gain: np.ndarray
    loadings: np.ndarray


def _squares(loadings: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", loadings, loadings)


def _field_of(problem: Problem, state: Parameters, component: Component) -> Sum | None:
    """Return a component's covariance, or None if it has no variance. The fields of several
    variables are together one component."""
    is_kept = [c // problem.n_variables == component for c in range(problem.n_fields)]
    if not (kept := state.variance * is_kept).any():
        return None
    part = problem.covariance(replace(state, variance=kept))
    return replace(part, terms=part.terms[:1])


class _AtOneState:
    def __init__(
        self,
        problem: Problem,
        pattern: Pattern,
        model: Model,
        metric: np.ndarray,
        rule: NeighborhoodRule,
    ) -> None:
        self._problem, self._model = problem, model
        known = pattern.known_values(model.state, model.beta, metric)
        self.factored = PatternKriging(
            problem, pattern, problem.covariance(model.state), known, rule
        )

    def krige(
        self, new: Points, design: np.ndarray, advance: Advance, component: Component
    ) -> Kriged:
        problem, (state, beta, root) = self._problem, self._model
        part = _field_of(problem, state, component)
        if component is None or part:
            values, variance, with_effects = self.factored.predict(new, advance, part)
        else:
            values = np.zeros((len(new), self.factored.kriging.known.values.shape[1]))
            variance, with_effects = np.zeros(len(new)), values[:, :0]
        residuals, kriged_design = np.hsplit(values, [values.shape[1] - problem.p])
        loadings = np.hstack([(design - kriged_design) @ root, with_effects])
        mean = residuals + (design @ beta)[:, None]
        return Kriged(mean, variance + _squares(loadings), np.ones(len(new)), loadings)


class _Residuals:
    """The kriged residuals alone, from all the sites. It keeps no factor."""

    def __init__(
        self, problem: Problem, pattern: Pattern, state: Parameters, beta: np.ndarray
    ) -> None:
        self._problem, self._state, self._field = problem, state, problem.covariance(state)
        known = pattern.known_values(state, beta, np.eye(len(problem.centre)))
        self._sites, columns = known.points.inputs, known.values[:, : len(pattern.replicates)]
        self._solved = solver_of(self._field, known).solve(columns)

    def at(self, new: Points, component: Component) -> np.ndarray:
        part = _field_of(self._problem, self._state, component)
        if not (field := self._field if component is None else part):
            return np.zeros((len(new), self._solved.shape[1]))
        chunks = new.inputs.split(_PRODUCT_ENTRIES // len(self._sites) + 1)
        found = [field.between(chunk, self._sites) @ self._solved for chunk in chunks]
        return torch.cat(found).cpu().numpy()


class StateKriging:
    """Kriging at the estimate, with the variance that ``search.uncertainty`` defines. ``factored``
    is the kriging whose errors have the correlation of these."""

    def __init__(
        self,
        problem: Problem,
        pattern: Pattern,
        model: Model,
        metric: np.ndarray,
        rule: NeighborhoodRule,
        uncertainty: Uncertainty,
    ) -> None:
        def at(other: Model) -> _AtOneState:
            return _AtOneState(problem, pattern, other, metric, rule)

        self._own, self._uncertainty, (state, beta, root) = at(model), uncertainty, model
        departures = (sample.departure for sample in uncertainty.samples)
        self._samples = [at(Model(d.state, beta + d.shift, root @ d.gain)) for d in departures]
        self._typical = self._own
        if typical := uncertainty.typical:
            self._typical = at(Model(typical.state, beta, root @ typical.gain))
        self.factored, self._beta = self._typical.factored, beta
        self._steps = [_Residuals(problem, pattern, each, beta) for each in uncertainty.steps]
        # A step is compared with exact kriging, whose own error it would otherwise magnify.
        is_exact = self.factored.kriging.global_factor is not None
        self._origin = None
        if self._steps and not is_exact:
            self._origin = _Residuals(problem, pattern, state, beta)

    def krige(
        self, new: Points, design: np.ndarray, advance: Advance, component: Component = None
    ) -> Kriged:
        """Replicates share one variance, which has the mean of their squared differences."""
        design = 0 * design if isinstance(component, int) else design
        own = typical = self._own.krige(new, design, advance, component)
        if self._typical is not self._own:
            typical = self._typical.krige(new, design, lambda count: None, component)
        moves, variances = [], []
        for sample in self._samples:
            found = sample.krige(new, design, lambda count: None, component)
            moves.append(found.mean - own.mean)
            variances.append(found.variance)
        origin = own.mean - (design @ self._beta)[:, None]
        origin = self._origin.at(new, component) if self._origin else origin
        moves += [step.at(new, component) - origin for step in self._steps]
        roots = self._uncertainty.roots / math.sqrt(own.mean.shape[1])
        of_moves = np.hstack([own.mean[:, :0], *map(np.multiply, roots, moves)])
        variance = self._uncertainty.mean_of(own.variance, variances)
        gain = np.sqrt(variance / np.where(typical.variance > 0, typical.variance, 1))
        loadings = np.hstack([gain[:, None] * typical.loadings, of_moves])
        return Kriged(own.mean, variance + _squares(of_moves), gain, loadings)
