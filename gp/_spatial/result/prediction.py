"""Universal kriging and simulation from a fit, on the link's scale and without any offset.

The prediction is x^T beta plus the kriged residuals. An error in beta moves it by x less the kriged
design, which adds to its variance, as errors in any random effects do.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import float64_device
from ..._engine.covariances.varying import QUANTITIES
from ..._engine.prediction.effects import draw_effects
from ..._engine.prediction.errors import Errors
from ..._engine.prediction.kriging import NeighborhoodRule, Points, Prediction
from ..._engine.prediction.simulation import draw_errors, draw_field
from ..._engine.sites.neighbors import build_tree, nearest
from ..._engine.solvers.memory import check_numbers
from ..._optimize.progress import progress_bar
from ..likelihood.patterns import Pattern, patterns_of
from ..model.families.family import Normal
from ..model.neighbor_metric import neighbor_metric
from ..model.problem import Problem
from ..model.separation import given_directions
from ..model.units import as_params
from ..reading.new_points import NewPoints, read_sites
from ..search.estimates import Estimates
from .pattern_kriging import PatternKriging

# Basis functions are evaluated at so many points at a time, since each point has a row of them all.
_BASIS_POINTS = 2**14
# In units of the sites' spread, a new point this near a site is that site.
_SAME_SITE = 1e-9
# Each point has a number for each level of the effects. So many are held at a time: 512 MB.
_LEVEL_ENTRIES = 2**26

# One field of a sum by its number, "trend" for the mean alone, or None for everything.
Component = int | str | None


class _Kriged(NamedTuple):
    """Predictions, their variance at a known beta and known effects, and how they move with each
    independent error in those."""

    mean: np.ndarray
    variance: np.ndarray
    with_beta: np.ndarray
    with_effects: np.ndarray

    @property
    def total_variance(self) -> np.ndarray:
        moves = self.with_beta, self.with_effects
        return self.variance + sum(np.einsum("ij,ij->i", each, each) for each in moves)


class Predictor:
    """Kriging from a problem that has Gaussian responses: see ``Estimates.gaussian``.

    Each new point is a row for each variable. A new observation at a site whose row lacks that
    variable is the row's missing value, and its noise is correlated with the row's. Any other is a
    new sample. The ``runaway`` directions of beta, by default the problem's, are taken as known.
    """

    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        neighbors: int | None,
        runaway: np.ndarray | None = None,
    ) -> None:
        self._problem, self._beta = problem, estimates.beta
        self._rule = NeighborhoodRule(neighbors, problem.options.many_inputs)
        runaway = problem.runaway_directions() if runaway is None else runaway
        covariance = estimates.beta_covariance
        self._beta_root = given_directions(covariance, runaway) @ np.linalg.cholesky(covariance)
        self._state = estimates.parameters(problem)
        self._field = problem.covariance(self._state)
        self._metric = neighbor_metric(problem, self._state)
        self._patterns = patterns_of(problem)
        self._kept: PatternKriging | None = None

    def _krigings(self) -> Iterator[tuple[list[int], PatternKriging]]:
        """A factorisation is kept only if it is the only one, so that memory stays bounded."""
        for pattern in self._patterns:
            kriging = self._kept or self._kriging(pattern)
            self._kept = kriging if len(self._patterns) == 1 else None
            yield pattern.replicates, kriging

    def _kriging(self, pattern: Pattern) -> PatternKriging:
        known = pattern.known_values(self._state, self._beta, self._metric)
        return PatternKriging(self._problem, pattern, self._field, known, self._rule)

    def _krige(
        self,
        kriging: PatternKriging,
        new: Points,
        design: np.ndarray,
        advance: Callable[[int], object],
        component: Component = None,
    ) -> _Kriged:
        problem, state, levels = self._problem, self._state, sum(self._problem.levels)
        task = f"Predicting jointly at {len(new):,} points with {levels:,} levels"
        check_numbers(3 * len(new) * levels, torch.device("cpu"), task, "Pass fewer points")
        design = 0 * design if isinstance(component, int) else design
        # The fields of several variables are together one component.
        is_kept = [c // problem.n_variables == component for c in range(problem.n_fields)]
        if component is None:
            values, variance, with_effects = kriging.predict(new, advance, None)
        elif (kept := state.variance * is_kept).any():
            part = problem.covariance(replace(state, variance=kept))
            part = replace(part, terms=part.terms[:1])
            values, variance, with_effects = kriging.predict(new, advance, part)
        else:
            values = np.zeros((len(new), kriging.kriging.known.values.shape[1]))
            variance, with_effects = np.zeros(len(new)), values[:, :0]
        residuals, kriged_design = np.hsplit(values, [values.shape[1] - problem.p])
        mean = residuals + (design @ self._beta)[:, None]
        return _Kriged(mean, variance, (design - kriged_design) @ self._beta_root, with_effects)

    def effects(self) -> Normal:
        """Return the effect of each level for standardised loadings, (levels, replicates)."""
        problem = self._problem
        found = Normal(*np.empty((2, sum(problem.levels), problem.replicates)))
        for replicates, kriging in self._krigings():
            mean, of_design = np.hsplit(kriging.posterior.mean.numpy(), [len(replicates)])
            moves = np.hstack([kriging.posterior.root.numpy(), of_design @ self._beta_root])
            found.mean[:, replicates] = mean
            found.variance[:, replicates] = np.square(moves).sum(1, keepdims=True)
        unit = problem.variable_units[0]
        return Normal(unit * found.mean, unit**2 * found.variance)

    def at(
        self,
        points: NewPoints,
        nugget: bool,
        progress: bool | None,
        component: Component = None,
    ) -> Prediction:
        """The results have a column for each of y's."""
        sites, covariates = points.sites, points.covariates
        new, design = self._rows(points, nugget)
        found = self.standardised(new, design, nugget, progress, component)
        mean, variance = (a.reshape(len(sites), self._problem.data.y.shape[1]) for a in found)
        units = self._problem.variable_units
        mean = mean * units if isinstance(component, int) else self._restored(mean, covariates)
        return Prediction(mean, variance * units**2)

    def standardised(
        self,
        new: Points,
        design: np.ndarray,
        nugget: bool,
        progress: bool | None,
        component: Component = None,
    ) -> Prediction:
        problem = self._problem
        mean, variance = np.empty((2, len(new), problem.replicates))
        batches = 1 + len(new) * sum(problem.levels) // _LEVEL_ENTRIES
        with progress_bar(progress, "Predicting", len(new) * len(self._patterns)) as bar:
            for replicates, kriging in self._krigings() if len(new) else ():
                for rows in np.array_split(np.arange(len(new)), batches):
                    found = self._krige(kriging, new[rows], design[rows], bar.update, component)
                    mean[rows[:, None], replicates] = found.mean
                    variance[rows[:, None], replicates] = found.total_variance[:, None]
        return Prediction(mean, variance + self._state.nugget * nugget)

    @property
    def passes(self) -> int:
        """The number of results that ``errors`` gives."""
        return len(self._patterns) * self._problem.n_variables

    def errors(
        self,
        points: NewPoints,
        nugget: bool,
        advance: Callable[[int], object] = lambda count: None,
    ) -> Iterator[tuple[list[int], Normal, Errors]]:
        """Yield the predictions and their errors for each set of y's columns that share those."""
        rows, designs = self._rows(points, nugget)
        for replicates, kriging in self._krigings() if len(rows) else ():
            for v, variable in enumerate(self._problem.variables):
                chosen = np.arange(v, len(rows), self._problem.n_variables)
                new = rows[chosen]
                found = self._krige(kriging, new, designs[chosen], advance)
                variance = found.total_variance + self._state.nugget * nugget
                scaled = np.broadcast_to(variable.unit**2 * variance[:, None], found.mean.shape)
                latent = Normal(variable.restore(found.mean, points.covariates), scaled)
                loadings = np.hstack([found.with_beta, found.with_effects])
                errors = Errors(kriging.kriging, kriging.of_the_field(new), variance, loadings)
                yield [v + r for r in replicates], latent, errors

    def simulate(
        self,
        points: NewPoints,
        draws: int,
        conditional: bool,
        nugget: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Unconditional draws take the estimated mean as known."""
        problem, (new, design) = self._problem, self._rows(points, nugget)
        # Blocks of near points would lose the effects that far ones share, so those are apart.
        sites = replace(new, inputs=new.inputs[:, : new.inputs.shape[1] - points.effects.shape[1]])
        total = np.empty((len(new), problem.replicates if conditional else 1, draws))
        if len(new) and conditional:
            beta_errors = rng.standard_normal((problem.p, draws))
            for replicates, kriging in self._krigings():
                found = self._krige(kriging, new, design, lambda count: None)
                count, levels = len(replicates) * draws, found.with_effects.shape[1]
                errors = draw_errors(kriging.kriging, sites, count, rng)
                errors += found.with_effects @ rng.standard_normal((levels, count))
                errors += self._new_effects(kriging.of_the_field(new), count, rng)
                shared = found.mean[..., None] + (found.with_beta @ beta_errors)[:, None]
                total[:, replicates] = shared + errors.reshape(len(new), -1, draws)
        elif len(new):
            field = draw_field(self._field, sites, self._rule, draws, rng).cpu().numpy()
            total[:, 0] = (
                (design @ self._beta)[:, None] + field + self._new_effects(new, draws, rng)
            )
        if nugget:
            total += np.sqrt(self._state.nugget) * rng.standard_normal(total.shape)
        shape = len(points.sites), problem.n_variables * total.shape[1], draws
        return self._restored(total.reshape(shape), points.covariates)

    def _new_effects(self, new: Points, draws: int, rng: np.random.Generator) -> Any:
        effects = self._field.effects
        return draw_effects(effects, new.inputs, draws, rng) if effects else 0

    def _rows(self, points: NewPoints, nugget: bool) -> tuple[Points, np.ndarray]:
        """Return the standardised rows of new points, and their design."""
        problem, k = self._problem, self._problem.n_variables
        count, sites = len(points.sites), problem.standard_sites(points.sites)
        variables, rows = np.tile(np.arange(k), count), np.arange(count).repeat(k)
        samples = self._samples(sites).ravel() if nugget else np.full(len(variables), -1)
        design = problem.design_at(points.covariates[rows], variables)
        return self.points(sites[rows], variables, samples, points.effects[rows]), design

    def points(
        self, sites: np.ndarray, variables: np.ndarray, samples: np.ndarray, effects: np.ndarray
    ) -> Points:
        problem = self._problem
        inputs = problem.tensor(problem.inputs_at(sites, variables, samples, effects))
        return Points(inputs, sites @ self._metric.T, problem.for_ordering(variables))

    def _samples(self, sites: np.ndarray) -> np.ndarray:
        """Number the sample that each variable's new observation at each site belongs to."""
        problem = self._problem
        samples = np.tile(len(problem.data.y) + np.arange(len(sites))[:, None], problem.n_variables)
        for v, (rows, tree) in self._incomplete.items() if len(sites) else ():
            distances, found = (a[:, 0] for a in nearest(tree, sites, 1))
            matched = np.flatnonzero(distances <= _SAME_SITE)
            # A row has only one missing value of a variable, however often its site is asked for.
            matched = matched[np.unique(found[matched], return_index=True)[1]]
            samples[matched, v] = rows[found[matched]]
        return samples

    @cached_property
    def _incomplete(self) -> dict[int, tuple[np.ndarray, Any]]:
        """For each variable, the data rows that have only others, and a tree of their sites."""
        problem, found = self._problem, {}
        for v in range(problem.n_variables):
            if len(rows := np.setdiff1d(problem.rows, problem.rows[problem.variable_index == v])):
                found[v] = rows, build_tree(problem.standard_sites(problem.data.x[rows]))
        return found

    def _restored(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Put values (points, columns of y, ...) on the link's scale."""
        variables = self._problem.variables
        pairs = zip(variables, np.split(values, len(variables), axis=1), strict=True)
        return np.concatenate([each.restore(part, covariates) for each, part in pairs], axis=1)

    def places(self, sites: np.ndarray) -> np.ndarray:
        """Put encoded points in coordinates that say which are near."""
        return self._problem.standard_sites(sites) @ self._metric.T


def local_values(
    problem: Problem, estimates: Estimates, sites: np.ndarray
) -> dict[str, np.ndarray]:
    """Return sigma, rho and nu at encoded points, each of shape (fields, points, ranges or 1)."""
    options, params = problem.options, as_params(problem, estimates.values)
    factors = dict.fromkeys(QUANTITIES, np.ones((problem.n_fields, len(sites))))
    if problem.basis and len(sites):
        weights = estimates.parameters(problem).variation
        chunks = torch.from_numpy(problem.standard_sites(sites)).split(_BASIS_POINTS)
        logs = np.concatenate([weights @ problem.basis.at(c).numpy().T for c in chunks], axis=-1)
        factors |= dict(zip(options.varying, np.exp(logs).swapaxes(0, 1), strict=True))
    typical = {name: np.reshape(params[name], (problem.n_fields, 1, -1)) for name in factors}
    return {name: factor[..., None] * typical[name] for name, factor in factors.items()}


def local_parameters(problem: Problem, estimates: Estimates, x_new: Any) -> dict[str, Any]:
    grid, options, local = read_sites(problem.data, x_new), problem.options, {}
    for name, values in local_values(problem, estimates, grid.sites).items():
        by_group = options.anisotropy if name == "rho" else name == "nu" and options.separable
        values = values if by_group else values[..., 0]
        filled = [grid.fill(component) for component in values]
        local[name] = like(np.stack(filled) if problem.n_fields > 1 else filled[0], x_new)
    return local


def like(array: np.ndarray, x_new: Any) -> Any:
    if not isinstance(x_new, Tensor):
        return array
    return torch.as_tensor(array, device=float64_device(x_new.device))
