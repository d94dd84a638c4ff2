"""The predictive distribution of a fit at new points, on the scale of y."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..._arguments import is_flag
from ..._engine.prediction.kriging import Prediction
from ..._engine.solvers.memory import check_numbers
from ..._warnings import warn
from ..model.families.family import Family, Normal, refuse
from ..model.families.gaussian import Gaussian
from ..model.problem import Problem
from ..model.series import hermite_series
from ..reading.new_points import NewPoints, read_grid
from ..reading.placing import warn_if_far
from ..reading.tables import as_cells
from .prediction import Predictor, like
from .state_kriging import Component

# Arrays of the result's size that are held at once: for a whole covariance, draws and quantiles.
_FOR_A_COVARIANCE, _FOR_DRAWS, _FOR_QUANTILES = 5, 7, 3


class Predictive:
    """The distribution of a new observation, or without ``nugget`` that of its expected value given
    the field. ``further`` has the arguments with a value for each point, such as ``offset``."""

    def __init__(
        self,
        problem: Problem,
        family: Family,
        predictor: Predictor,
        x_new: Any,
        covariates: Any,
        nugget: bool,
        link: bool,
        component: Any = None,
        **further: Any,
    ) -> None:
        if further["trials"] is not None and "trials" not in family.takes:
            refuse("trials", f"family={problem.options.family!r}")
        self._family, self._predictor = Gaussian() if link else family, predictor
        # The family describes each column of y over its scale.
        self._scales = np.ones(len(problem.y_scales)) if link else problem.y_scales
        self._x_new, self._nugget = x_new, bool(nugget) and component is None
        self._component = _component(problem, self._family, component, further["offset"])
        columns = problem.variable_labels
        self._data, self._columns = problem.data, problem.data.y.shape[1]
        needs_trend = not isinstance(self._component, int)
        self._grid = read_grid(
            problem.data,
            x_new,
            covariates,
            columns,
            needs_trend,
            needs_effects=component is None,
            **further,
        )

    def moments(self, progress: bool | None) -> Prediction:
        latent = self._latent(progress)
        if caveat := self._family.moments_caveat():
            warn(caveat)
        mean, variance = self._family.moments(*self._flat(latent), self._nugget)
        return Prediction(
            self._output(self._unless_certain(mean, latent, np.asarray), 1),
            self._output(self._unless_certain(variance, latent, np.zeros_like), 2),
        )

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the whole matrix, for one column of y at a table of points."""
        grid, family = self._grid, self._family
        if not grid.present.all():
            raise ValueError("trials or offset has missing values. Pass one for every point.")
        m, remedy = len(grid.sites), "Pass fewer points, or return_std=True"
        _check_room(_FOR_A_COVARIANCE * m * m, f"The covariance of {m:,} points", remedy)
        ((_, latent, errors),) = self._predictor.errors(self._kriged_points(), self._nugget)
        flat = self._flat(Normal(latent.mean + grid.further.get("offset", 0), latent.variance))
        if caveat := family.moments_caveat():
            warn(caveat)
        correlation = errors.correlation()
        power, matrix = np.ones_like(correlation), np.zeros_like(correlation)
        for term in hermite_series(family, *flat)[1]:
            power *= correlation
            matrix += power * np.outer(term, term)
        mean, variance = family.moments(*flat, self._nugget)
        np.fill_diagonal(matrix, variance)
        matrix *= self._scales[0] ** 2
        return self._scales[0] * mean, matrix

    def quantile(self, q: Any, progress: bool | None) -> Any:
        levels = np.asarray(as_cells(q, "q"))
        is_numeric = levels.dtype.kind == "f" and levels.ndim <= 1 and levels.size
        if not (is_numeric and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q is {q!r}. Pass a probability between 0 and 1, or a list of them.")
        values = self._grid.present.size * self._columns * levels.size
        _check_room(_FOR_QUANTILES * values, f"Finding {values:,} quantiles", "Pass fewer points")
        latent = self._latent(progress)
        found = [self._family.quantile(*self._flat(latent), self._nugget, p) for p in levels.flat]
        found = [self._unless_certain(each, latent, np.asarray) for each in found]
        return self._output(np.stack(found, axis=-1).reshape(latent.mean.shape + levels.shape), 1)

    def exceedance(self, progress: bool | None) -> Any:
        if "threshold" not in self._grid.further:
            raise ValueError("threshold is None. Pass a number, or one for each point.")
        latent = self._latent(progress)
        threshold = self._per_value("threshold", np.nan, latent.mean.shape)
        threshold = (threshold.reshape(latent.mean.shape) / self._scales).ravel()
        if self._family.is_discrete and self._nugget and ((threshold > 0) & (threshold < 1)).any():
            warn(
                "A count exceeds a threshold between 0 and 1 whenever it is not zero, and that "
                "chance is returned. For the chance that a prevalence or a rate exceeds it, pass "
                "nugget=False."
            )
        found = self._family.exceedance(*self._flat(latent), self._nugget, threshold)
        return self._output(self._unless_certain(found, latent, lambda value: value > threshold), 0)

    def draws(self, count: int, conditional: bool, seed: Any) -> Any:
        values = self._grid.present.size * self._columns * count
        _check_room(_FOR_DRAWS * values, f"Drawing {values:,} values", "Pass fewer points or draws")
        rng = np.random.default_rng(seed)
        points = self._kriged_points() if conditional else self._grid.points
        f = self._predictor.simulate(points, count, conditional, self._nugget, rng)
        offset, trials = (
            self._per_value("offset", 0, f.shape),
            self._per_value("trials", 1, f.shape),
        )
        found = self._family.sample(f.ravel() + offset, trials, self._nugget, rng)
        return self._output(found.reshape(f.shape), 1)

    def _kriged_points(self) -> NewPoints:
        warn_if_far(self._data, self._grid.sites)
        return self._grid.points

    def _latent(self, progress: bool | None) -> Normal:
        grid, points = self._grid, self._kriged_points()
        mean, variance = self._predictor.at(points, self._nugget, progress, self._component)
        return Normal(mean + grid.further.get("offset", 0), variance)

    def _flat(self, latent: Normal) -> tuple[Normal, np.ndarray]:
        """Return flat arrays for the family: the latent distribution, and the trials."""
        variance = np.where(latent.variance == 0, 1, latent.variance).ravel()
        trials = self._per_value("trials", 1, latent.mean.shape)
        return Normal(latent.mean.ravel(), variance), trials

    def _unless_certain(
        self, found: np.ndarray, latent: Normal, of_value: Callable[[Any], Any]
    ) -> np.ndarray:
        """Correct ``found`` where there is no variance, as for a held trend, which families
        refuse."""
        if (is_certain := latent.variance.ravel() == 0).any():
            flat, trials = self._flat(latent)
            value = self._family.sample(flat.mean, trials, False, np.random.default_rng(0))
            found = np.where(is_certain, of_value(value), found)
        return found.reshape(latent.mean.shape)

    def _per_value(self, name: str, default: float, shape: tuple[int, ...]) -> np.ndarray:
        values = self._grid.further.get(name, np.full((1, 1), float(default)))
        values = values.reshape(values.shape + (1,) * (len(shape) - 2))
        return np.broadcast_to(values, shape).ravel()

    def _output(self, array: np.ndarray, degree: int) -> Any:
        """Scale and shape a result that has y's unit to the power ``degree``."""
        scales = self._scales[: array.shape[1]] ** degree
        array = array * scales.reshape(-1, *[1] * (array.ndim - 2))
        return like(self._grid.fill(array[:, 0] if array.shape[1] == 1 else array), self._x_new)


def _check_room(count: int, task: str, remedy: str) -> None:
    check_numbers(count, torch.device("cpu"), task, remedy)


def _component(problem: Problem, family: Family, component: Any, offset: Any) -> Component:
    count = problem.options.components
    if component is None or (isinstance(component, str) and component == "trend"):
        return component
    is_number = isinstance(component, numbers.Integral) and not is_flag(component)
    if not (is_number and -count <= component < count):
        fields = f", or the number of a field, from 0 to {count - 1}" * bool(count)
        raise ValueError(f"component is {component!r}. Pass 'trend' for the mean alone{fields}.")
    if not family.is_identity:
        raise ValueError(
            "The components add up on the link's scale, and not on that of y. Pass link=True."
        )
    if offset is not None:
        raise ValueError("offset is part of the trend, and of no field. Leave it out.")
    return int(component) % count
