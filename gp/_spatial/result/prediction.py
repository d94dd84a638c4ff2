"""Universal kriging and simulation from a fit, on the link's scale and without any offset.

The prediction is x^T beta plus the kriged residuals. An error in beta moves it by x less the kriged
design, which adds to its variance.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._device import float64_device
from ..._engine.kriging import Kriging, Points, Prediction, Reach
from ..._engine.simulation import draw_errors, draw_field
from ..._engine.varying import QUANTITIES
from ..._optimize.progress import progress_bar
from ..model.neighbor_metric import neighbor_metric
from ..model.parameter_names import by_stem
from ..model.patterns import Pattern, patterns_of
from ..model.problem import Problem
from ..reading.new_points import Grid, read_sites
from ..search.estimates import Estimates

# The bumps are evaluated at so many points at a time, since each point has a row of them all.
_BUMP_POINTS = 2**14


class Predictor:
    def __init__(self, problem: Problem, estimates: Estimates, neighbors: int | None) -> None:
        """``problem`` has Gaussian responses: see ``Estimates.gaussian``."""
        self._problem, self._beta = problem, estimates.beta
        self._reach = Reach(neighbors, problem.options.many_inputs)
        self._beta_root = np.linalg.cholesky(estimates.beta_covariance)
        self._state = estimates.parameters(problem)
        self._field = problem.covariance(self._state)
        self._metric = neighbor_metric(problem, self._state)
        self._patterns = patterns_of(problem)
        self._kept: Kriging | None = None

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
        self, kriging: Kriging, new: Points, design: np.ndarray, advance: Callable[[int], object]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictions, their variance at a known beta, and how they move with each independent
        error in beta."""
        values, variance = kriging.predict(new, advance)
        residuals, kriged_design = np.hsplit(values, [values.shape[1] - self._problem.p])
        loadings = (design - kriged_design) @ self._beta_root
        return residuals + (design @ self._beta)[:, None], variance, loadings

    def at(
        self, sites: np.ndarray, covariates: np.ndarray, nugget: bool, progress: bool | None
    ) -> Prediction:
        """For encoded points with no gaps. Both results have a column for each replicate."""
        mean, variance = self.standardised(*self._rows(sites, covariates, nugget), nugget, progress)
        mean, units = self._restored(mean, covariates), self._problem.units
        units = units if self._problem.is_joint else units[0]
        return Prediction(mean, variance.reshape(mean.shape) * units**2)

    def standardised(
        self, new: Points, design: np.ndarray, nugget: bool, progress: bool | None
    ) -> Prediction:
        problem = self._problem
        mean, variance = np.empty((2, len(new), problem.replicates))
        with progress_bar(progress, "Predicting", len(new) * len(self._patterns)) as bar:
            for replicates, kriging in self._krigings() if len(new) else ():
                centre, spread, loadings = self._krige(kriging, new, design, bar.update)
                mean[:, replicates] = centre
                variance[:, replicates] = (spread + np.square(loadings).sum(1))[:, None]
        return Prediction(mean, variance + self._state.nugget * nugget)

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
        return self._problem.restore(values, covariates)

    def points(self, sites: np.ndarray) -> Points:
        return Points(self._problem.tensor(sites), sites @ self._metric.T)


def local_values(
    problem: Problem, estimates: Estimates, sites: np.ndarray
) -> dict[str, np.ndarray]:
    """At encoded points, each of shape (components, points, values): several only for ranges."""
    options, params = problem.options, by_stem(problem, estimates.values)
    factors = dict.fromkeys(QUANTITIES, np.ones((problem.fields, len(sites))))
    if problem.bumps and len(sites):
        weights = estimates.parameters(problem).bumps
        chunks = torch.from_numpy(problem.standard_sites(sites)).split(_BUMP_POINTS)
        logs = np.concatenate([weights @ problem.bumps.at(c).numpy().T for c in chunks], axis=-1)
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
