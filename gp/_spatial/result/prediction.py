"""Prediction and simulation from a fit, on the link's scale and without any offset."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._device import float64_device
from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.varying import QUANTITIES
from ..._engine.prediction.effects import draw_effects
from ..._engine.prediction.errors import Errors
from ..._engine.prediction.kriging import NeighborhoodRule, Points, Prediction
from ..._engine.prediction.simulation import draw_errors, draw_field
from ..._engine.sites.neighbors import build_tree, nearest
from ..._engine.solvers.memory import check_numbers
from ..._optimize.progress import progress_bar
from ..likelihood.patterns import patterns_of
from ..model.families.family import Normal
from ..model.neighbor_metric import neighbor_metric
from ..model.problem import Problem
from ..model.separation import given_directions
from ..model.units import as_params
from ..reading.new_points import NewPoints, read_sites
from ..search.estimates import Estimates
from ..search.uncertainty import Uncertainty
from .state_kriging import Component, Kriged, Model, StateKriging

# Basis functions are evaluated at so many points at a time, since each point has a row of them all.
_BASIS_POINTS = 2**14
# In units of the sites' spread, a new point this near a site is that site.
_SAME_SITE = 1e-9
# Each point has a number for each level of the effects, and for each other state and replicate. So
# many are held at a time: 512 MB.
_LOADING_ENTRIES = 2**26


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
        uncertainty: Uncertainty,
        runaway: np.ndarray | None = None,
    ) -> None:
        self._problem, self._uncertainty = problem, uncertainty
        self._rule = NeighborhoodRule(neighbors, problem.options.many_inputs)
        runaway = problem.runaway_directions() if runaway is None else runaway
        covariance, state = estimates.beta_covariance, estimates.parameters(problem)
        root = given_directions(covariance, runaway) @ np.linalg.cholesky(covariance)
        self._model, self._metric = (
            Model(state, estimates.beta, root),
            neighbor_metric(problem, state),
        )
        nuggets = [sample.departure.state.nugget for sample in uncertainty.samples]
        self.nugget = float(uncertainty.mean_of(state.nugget, nuggets))  # standardised
        self._patterns = patterns_of(problem)
        self._kept: StateKriging | None = None

    def _krigings(self) -> Iterator[tuple[list[int], StateKriging]]:
        """A factorisation is kept only if it is the only one, so that memory stays bounded."""
        for pattern in self._patterns:
            kriging = self._kept or StateKriging(
                self._problem, pattern, self._model, self._metric, self._rule, self._uncertainty
            )
            self._kept = kriging if len(self._patterns) == 1 else None
            yield pattern.replicates, kriging

    def _krige(
        self,
        kriging: StateKriging,
        new: Points,
        design: np.ndarray,
        advance: Callable[[int], object],
        component: Component = None,
    ) -> Kriged:
        levels = sum(self._problem.levels)
        task = f"Predicting jointly at {len(new):,} points with {levels:,} levels"
        check_numbers(3 * len(new) * levels, torch.device("cpu"), task, "Pass fewer points")
        return kriging.krige(new, design, advance, component)

    def nuggets(self) -> np.ndarray:
        """Return the variance of the noise in each column of y."""
        problem, k = self._problem, self._problem.n_variables

        def of_noise(state: Parameters) -> np.ndarray:
            """A joint fit's noise belongs to a sample."""
            rows = problem.sites[[0] * k], np.arange(k)
            both = (
                self.points(*rows, np.full(k, s), problem.data.effects[[0] * k]) for s in (0, -1)
            )
            noisy, plain = (problem.covariance(state).variance(each.inputs) for each in both)
            return (noisy - plain).cpu().numpy() + state.nugget

        at_samples = [of_noise(sample.departure.state) for sample in self._uncertainty.samples]
        nuggets = self._uncertainty.mean_of(of_noise(self._model.state), at_samples)
        return np.repeat(nuggets * problem.variable_units**2, problem.replicates)

    def effects(self) -> Normal:
        """Return the effect of each level for standardised loadings, (levels, replicates)."""
        problem = self._problem
        found = Normal(*np.empty((2, sum(problem.levels), problem.replicates)))
        for replicates, kriging in self._krigings():
            posterior = kriging.factored.posterior
            mean, of_design = np.hsplit(posterior.mean.numpy(), [len(replicates)])
            moves = np.hstack([posterior.root.numpy(), of_design @ self._model.beta_root])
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
        loadings = sum(problem.levels) + 3 * len(self._uncertainty.roots) * problem.replicates
        batches = 1 + len(new) * loadings // _LOADING_ENTRIES
        with progress_bar(progress, "Predicting", len(new) * len(self._patterns)) as bar:
            for replicates, kriging in self._krigings() if len(new) else ():
                for rows in np.array_split(np.arange(len(new)), batches):
                    found = self._krige(kriging, new[rows], design[rows], bar.update, component)
                    mean[rows[:, None], replicates] = found.mean
                    variance[rows[:, None], replicates] = found.variance[:, None]
        return Prediction(mean, variance + self.nugget * nugget)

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
                variance = found.variance + self.nugget * nugget
                scaled = np.broadcast_to(variable.unit**2 * variance[:, None], found.mean.shape)
                latent = Normal(variable.restore(found.mean, points.covariates), scaled)
                factored, sites = kriging.factored, kriging.factored.of_the_field(new)
                errors = Errors(factored.kriging, sites, variance, found.gain, found.loadings)
                yield [v + r for r in replicates], latent, errors

    def simulate(
        self,
        points: NewPoints,
        draws: int,
        conditional: bool,
        nugget: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Unconditional draws take the estimates as known."""
        problem, (new, design) = self._problem, self._rows(points, nugget)
        # Blocks of near points would lose the effects that far ones share, so those are apart.
        sites = replace(new, inputs=new.inputs[:, : new.inputs.shape[1] - points.effects.shape[1]])
        total = np.empty((len(new), problem.replicates if conditional else 1, draws))
        if len(new) and conditional:
            beta_errors, p = rng.standard_normal((problem.p, draws)), problem.p
            for replicates, kriging in self._krigings():
                found, factored = (
                    self._krige(kriging, new, design, lambda _: None),
                    kriging.factored,
                )
                count, others = len(replicates) * draws, found.loadings[:, p:]
                errors = draw_errors(factored.kriging, sites, count, rng)
                of_others = others @ rng.standard_normal((others.shape[1], count))
                errors += _new_effects(
                    factored.kriging.field, factored.of_the_field(new), count, rng
                )
                errors = found.gain[:, None] * errors + of_others
                shared = found.mean[..., None] + (found.loadings[:, :p] @ beta_errors)[:, None]
                total[:, replicates] = shared + errors.reshape(len(new), -1, draws)
        elif len(new):
            field, mean = problem.covariance(self._model.state), design @ self._model.beta
            drawn = draw_field(field, sites, self._rule, draws, rng).cpu().numpy()
            total[:, 0] = mean[:, None] + drawn + _new_effects(field, new, draws, rng)
        if nugget:
            total += np.sqrt(self.nugget) * rng.standard_normal(total.shape)
        shape = len(points.sites), problem.n_variables * total.shape[1], draws
        return self._restored(total.reshape(shape), points.covariates)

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


def _new_effects(field: Any, new: Points, draws: int, rng: np.random.Generator) -> Any:
    return draw_effects(field.effects, new.inputs, draws, rng) if field.effects else 0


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
