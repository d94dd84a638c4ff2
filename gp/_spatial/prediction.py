"""Universal kriging and simulation from a fit, in the data's units."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._engine.kriging import ExactKriging, VecchiaKriging
from .._engine.memory import check_memory
from .._engine.statistics import Point
from .._optimize.progress import progress_bar
from .problem import Problem
from .standard_errors import Estimates
from .surface import NU, NUGGET, VARIANCE


class Prediction(NamedTuple):
    """Each is (m,), or (m, replicates): tensors if the new sites were one, and arrays otherwise."""

    mean: Any
    variance: Any


class Predictor:
    """If not ``conditional`` it sees no data, and takes the estimated mean as known."""

    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        neighbors: int | None,
        conditional: bool = True,
    ) -> None:
        state = estimates.state
        self._problem, self._beta, self._variance = problem, estimates.beta, state[VARIANCE]
        self._point = Point(
            problem.geometry.transform(state[:NU]), state[NU], state[NUGGET] + estimates.floor
        )
        self._beta_root = np.linalg.cholesky(estimates.beta_covariance) * conditional
        self._fields = problem.replicates if conditional else 1
        residuals = problem.y[:, : self._fields] - (problem.design @ self._beta)[:, None]
        seen = slice(None if conditional else 0)
        values = problem.tensor(np.hstack([residuals, problem.design])[seen])
        sites = self._point.scale(problem.tensor(problem.sites[seen]))
        self._kriging: ExactKriging | VecchiaKriging
        if neighbors is None:
            check_memory(len(sites), 3, problem.device, "Conditioning on")
            self._kriging = ExactKriging(sites, values, self._point)
        else:
            self._kriging = VecchiaKriging(sites, values, self._point, neighbors)

    def predict(
        self, x_new: Any, covariates: Any, nugget: bool, progress: bool | None
    ) -> Prediction:
        sites, table = self._problem.data.read_new(x_new, covariates)
        mean, variance = np.empty((2, len(sites), self._fields))
        with progress_bar(progress, "Predicting", len(sites)) as bar:
            for start in range(0, len(sites), self._kriging.group):
                rows = slice(start, start + self._kriging.group)
                design = self._problem.standard_design(table[rows])
                values, spread = self._kriging.predict(self._scaled(sites[rows]))
                centre, loadings = self._add_mean(values, design)
                spread = self._variance * (spread + self._point.ratio * nugget)
                mean[rows] = self._problem.restore(centre, design)
                variance[rows] = (spread + np.square(loadings).sum(1))[:, None]
                bar.update(len(design))
        variance *= self._problem.y_unit**2
        return Prediction(self._output(mean, x_new), self._output(variance, x_new))

    def simulate(self, x_new: Any, covariates: Any, draws: int, nugget: bool, seed: Any) -> Any:
        sites, table = self._problem.data.read_new(x_new, covariates)
        shape, rng = (len(sites), self._fields, draws), np.random.default_rng(seed)
        if not len(sites):
            return self._output(np.empty(shape), x_new)
        design = self._problem.standard_design(table)
        normals = rng.standard_normal((len(sites), self._fields * draws))
        values, errors = self._kriging.simulate(self._scaled(sites), normals)
        centre, loadings = self._add_mean(values, design)
        errors = errors.reshape(shape) + np.sqrt(self._point.ratio * nugget) * rng.standard_normal(
            shape
        )
        mean_errors = loadings @ rng.standard_normal((self._problem.p, draws))
        total = centre[..., None] + np.sqrt(self._variance) * errors + mean_errors[:, None]
        return self._output(self._problem.restore(total, design), x_new)

    def _scaled(self, sites: np.ndarray) -> Tensor:
        return self._point.scale(self._problem.tensor(self._problem.standard_sites(sites)))

    def _add_mean(self, values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prediction, and how it moves with each independent error in beta."""
        residuals, interpolated_design = values[:, : self._fields], values[:, self._fields :]
        loadings = (design - interpolated_design) @ self._beta_root
        return residuals + (design @ self._beta)[:, None], loadings

    def _output(self, array: np.ndarray, x_new: Any) -> Any:
        array = array[:, 0] if self._fields == 1 else array
        if not isinstance(x_new, Tensor):
            return array
        return self._problem.tensor(array).to(x_new.device if x_new.is_cuda else "cpu")
