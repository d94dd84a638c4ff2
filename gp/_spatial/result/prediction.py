"""Universal kriging and simulation from a fit, on the link's scale and without any offset.

The prediction is x^T beta plus the kriged residuals. An error in beta moves it by x less the kriged
design, which adds to its variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._device import float64_device
from ..._engine.covariances.varying import QUANTITIES
from ..._engine.prediction.errors import Errors
from ..._engine.prediction.kriging import Kriging, NeighborhoodRule, Points, Prediction
from ..._engine.prediction.simulation import draw_errors, draw_field
from ..._optimize.progress import progress_bar
from ..model.family import Normal
from ..model.joint_problem import JointProblem
from ..model.neighbor_metric import neighbor_metric
from ..model.parameter_names import by_stem
from ..model.patterns import Pattern, patterns_of
from ..model.problem import Problem
from ..model.separation import given_directions
from ..reading.new_points import Grid, read_sites
from ..search.estimates import Estimates

# The bumps are evaluated at so many points at a time, since each point has a row of them all.
_BUMP_POINTS = 2**14

# One field of a sum by its number, "trend" for the mean alone, or None for everything.
Component = int | str | None


class Predictor:
    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        neighbors: int | None,
        runaway: np.ndarray | None = None,
    ) -> None:
        """``problem`` has Gaussian responses: see ``Estimates.gaussian``. The ``runaway``
        directions of beta are taken as known, and by default are the problem's own."""
        self._problem, self._beta = problem, estimates.beta
        self._reach = NeighborhoodRule(neighbors, problem.options.many_inputs)
        runaway = problem.runaway_directions() if runaway is None else runaway
        covariance = estimates.beta_covariance
        self._beta_root = given_directions(covariance, runaway) @ np.linalg.cholesky(covariance)
        self._state = estimates.parameters(problem)
        self._field = problem.covariance(self._state)
        self._metric = neighbor_metric(problem, self._state)
        self._patterns = patterns_of(problem)
        self._kept: Kriging | None = None
        self._variables = problem.alone if isinstance(problem, JointProblem) else [problem]

    def _krigings(self) -> Iterator[tuple[list[int], Kriging]]:
        """A factorisation is kept only if it is the only one, so that memory stays bounded."""
        for pattern in self._patterns:
            kriging = self._kept or self._kriging(pattern)
            self._kept = kriging if len(self._patterns) == 1 else None
            yield pattern.replicates, kriging

    def _kriging(self, pattern: Pattern) -> Kriging:
        known = pattern.known_values(self._state, self._beta, self._metric)
        return Kriging(self._field, known, self._reach)

    def _krige(
        self,
        kriging: Kriging,
        new: Points,
        design: np.ndarray,
        advance: Callable[[int], object],
        component: Component = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictions, their variance at a known beta, and how they move with each independent
        error in beta."""
        problem, state = self._problem, self._state
        design = 0 * design if isinstance(component, int) else design
        if component is None or (component == 0 and problem.options.components == 1):
            values, variance = kriging.predict(new, advance)
        elif (kept := state.variance * [c == component for c in range(problem.fields)]).any():
            part = problem.covariance(replace(state, variance=kept))
            values, variance = kriging.predict(new, advance, part=part)
        else:
            values, variance = (
                np.zeros((len(new), kriging.known.values.shape[1])),
                np.zeros(len(new)),
            )
        residuals, kriged_design = np.hsplit(values, [values.shape[1] - problem.p])
        loadings = (design - kriged_design) @ self._beta_root
        return residuals + (design @ self._beta)[:, None], variance, loadings

    def at(
        self,
        sites: np.ndarray,
        covariates: np.ndarray,
        nugget: bool,
        progress: bool | None,
        component: Component = None,
    ) -> Prediction:
        """For encoded points with no gaps. Both results have a column for each replicate."""
        rows, units = self._rows(sites, covariates, nugget), self._problem.units
        found = self.standardised(*rows, nugget, progress, component)
        mean, variance = (a.reshape(len(sites), self._problem.data.y.shape[1]) for a in found)
        units = units if self._problem.is_joint else units[0]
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
        with progress_bar(progress, "Predicting", len(new) * len(self._patterns)) as bar:
            for replicates, kriging in self._krigings() if len(new) else ():
                centre, spread, loadings = self._krige(kriging, new, design, bar.update, component)
                mean[:, replicates] = centre
                variance[:, replicates] = (spread + np.square(loadings).sum(1))[:, None]
        return Prediction(mean, variance + self._state.nugget * nugget)

    @property
    def passes(self) -> int:
        """How many results ``errors`` gives."""
        return len(self._patterns) * len(self._variables)

    def errors(
        self,
        sites: np.ndarray,
        covariates: np.ndarray,
        nugget: bool,
        advance: Callable[[int], object] = lambda count: None,
    ) -> Iterator[tuple[list[int], Normal, Errors]]:
        """For each set of columns of y whose errors are correlated alike: what ``at`` gives."""
        rows, designs = self._rows(sites, covariates, nugget)
        for replicates, kriging in self._krigings() if len(sites) else ():
            for v, problem in enumerate(self._variables):
                own = np.arange(v, len(rows), len(self._variables))
                new = rows[own]
                mean, spread, loadings = self._krige(kriging, new, designs[own], advance)
                variance = spread + np.square(loadings).sum(1) + self._state.nugget * nugget
                scaled = np.broadcast_to(problem.y_unit**2 * variance[:, None], mean.shape)
                belief = Normal(problem.restore(mean, covariates), scaled)
                yield [v + r for r in replicates], belief, Errors(kriging, new, variance, loadings)

    def simulate(
        self, grid: Grid, draws: int, conditional: bool, nugget: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """If not ``conditional`` it sees no data, and takes the estimated mean as known."""
        problem, (new, design) = self._problem, self._rows(grid.sites, grid.covariates, nugget)
        total = np.empty((len(new), problem.replicates if conditional else 1, draws))
        if len(new) and conditional:
            beta_errors = rng.standard_normal((problem.p, draws))
            for replicates, kriging in self._krigings():
                mean, _, loadings = self._krige(kriging, new, design, lambda count: None)
                errors = draw_errors(kriging, new, len(replicates) * draws, rng)
                errors = errors.reshape(len(new), -1, draws) + (loadings @ beta_errors)[:, None]
                total[:, replicates] = mean[..., None] + errors
        elif len(new):
            field = draw_field(self._field, new, self._reach, draws, rng).cpu().numpy()
            total[:, 0] = (design @ self._beta)[:, None] + field
        if nugget:
            total += np.sqrt(self._state.nugget) * rng.standard_normal(total.shape)
        return self._restored(total, grid.covariates)

    def _rows(self, sites: np.ndarray, covariates: np.ndarray, nugget: bool) -> tuple[Points, Any]:
        """Standardised, with their design."""
        problem = self._problem
        return self.points(problem.standard_sites(sites)), problem.mean.standard_design(covariates)

    def _restored(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        if not self._problem.is_joint:
            return self._problem.restore(values, covariates)
        values = values.reshape(len(covariates), len(self._variables), *values.shape[2:])
        by_variable = zip(self._variables, values.swapaxes(0, 1), strict=True)
        return np.stack([problem.restore(own, covariates) for problem, own in by_variable], 1)

    def points(self, sites: np.ndarray) -> Points:
        return Points(self._problem.tensor(sites), sites @ self._metric.T)

    def places(self, sites: np.ndarray) -> np.ndarray:
        """Of encoded points, in coordinates that say which are near."""
        return self._problem.standard_sites(sites) @ self._metric.T


def local_values(
    problem: Problem, estimates: Estimates, sites: np.ndarray
) -> dict[str, np.ndarray]:
    """At encoded points, each of shape (components, points, values): several only for ranges."""
    options, params = problem.options, by_stem(problem, estimates.values)
    factors = dict.fromkeys(QUANTITIES, np.ones((problem.fields, len(sites))))
    if problem.basis and len(sites):
        weights = estimates.parameters(problem).variation
        chunks = torch.from_numpy(problem.standard_sites(sites)).split(_BUMP_POINTS)
        logs = np.concatenate([weights @ problem.basis.at(c).numpy().T for c in chunks], axis=-1)
        factors |= dict(zip(options.varying, np.exp(logs).swapaxes(0, 1), strict=True))
    typical = {name: np.reshape(params[name], (problem.fields, 1, -1)) for name in factors}
    return {name: factor[..., None] * typical[name] for name, factor in factors.items()}


def local_parameters(problem: Problem, estimates: Estimates, x_new: Any) -> dict[str, Any]:
    grid, options, local = read_sites(problem.data, x_new), problem.options, {}
    for name, values in local_values(problem, estimates, grid.sites).items():
        values = values if name == "rho" and options.anisotropy else values[..., 0]
        filled = [grid.fill(component) for component in values]
        local[name] = like(np.stack(filled) if problem.fields > 1 else filled[0], x_new)
    return local


def like(array: np.ndarray, x_new: Any) -> Any:
    if not isinstance(x_new, Tensor):
        return array
    return torch.as_tensor(array, device=float64_device(x_new.device))
