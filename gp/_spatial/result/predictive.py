"""A fit at new points, on the scale of y."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..._arguments import is_flag
from ..._engine.prediction.kriging import Prediction
from ..._engine.solvers.memory import check_numbers
from ..._warnings import warn
from ..model.continuous import Gaussian
from ..model.family import Family, Normal
from ..model.problem import Problem
from ..model.series import hermite_series
from ..reading.new_points import read_grid
from ..reading.tables import as_cells
from .prediction import Component, Predictor, like

# Arrays of the result's size that are held at once: for a whole covariance, draws and quantiles.
_FOR_A_COVARIANCE, _FOR_DRAWS, _FOR_QUANTILES = 5, 7, 3


class Predictive:
    """``further`` has the arguments with a number for each point, such as ``offset``. Without
    ``nugget``, it describes an observation's expected value, given the field."""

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
        if further["trials"] is not None and problem.options.family != "binomial":
            raise ValueError(
                f"trials has no meaning with family={problem.options.family!r}. Leave it out."
            )
        self._family, self._predictor = Gaussian() if link else family, predictor
        # The family describes each column of y over its scale.
        self._scales = np.ones(len(problem.y_scales)) if link else problem.y_scales
        self._x_new, self._nugget = x_new, bool(nugget) and component is None
        self._component = _component(problem, self._family, component, further["offset"])
        columns = problem.data.y_labels if problem.is_joint else [0]
        self._columns = problem.data.y.shape[1]
        needs_trend = not isinstance(self._component, int)
        self._grid = read_grid(problem.data, x_new, covariates, columns, needs_trend, **further)

    def moments(self, progress: bool | None) -> Prediction:
        belief = self._belief(progress)
        if caveat := self._family.caveat():
            warn(caveat)
        mean, variance = self._family.moments(*self._flat(belief), self._nugget)
        return Prediction(
            self._output(self._unless_certain(mean, belief, np.asarray), 1),
            self._output(self._unless_certain(variance, belief, np.zeros_like), 2),
        )

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the whole matrix, for one column of y at a table of points."""
        grid, family = self._grid, self._family
        if not grid.present.all():
            raise ValueError("trials or offset has missing values. Pass one for every point.")
        m, remedy = len(grid.sites), "Pass fewer points, or return_std=True"
        _check_room(_FOR_A_COVARIANCE * m * m, f"The covariance of {m:,} points", remedy)
        ((_, belief, errors),) = self._predictor.errors(grid.sites, grid.covariates, self._nugget)
        flat = self._flat(Normal(belief.mean + grid.further.get("offset", 0), belief.variance))
        if caveat := family.caveat():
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
        belief = self._belief(progress)
        found = [self._family.quantile(*self._flat(belief), self._nugget, p) for p in levels.flat]
        found = [self._unless_certain(each, belief, np.asarray) for each in found]
        return self._output(np.stack(found, axis=-1).reshape(belief.mean.shape + levels.shape), 1)

    def exceedance(self, progress: bool | None) -> Any:
        if "threshold" not in self._grid.further:
            raise ValueError("threshold is None. Pass a number, or one for each point.")
        belief = self._belief(progress)
        threshold = self._per_value("threshold", np.nan, belief.mean.shape)
        threshold = (threshold.reshape(belief.mean.shape) / self._scales).ravel()
        if self._family.is_discrete and self._nugget and ((threshold > 0) & (threshold < 1)).any():
            warn(
                "A count exceeds a threshold between 0 and 1 whenever it is not zero, and that "
                "chance is returned. For the chance that a prevalence or a rate exceeds it, pass "
                "nugget=False."
            )
        found = self._family.exceedance(*self._flat(belief), self._nugget, threshold)
        return self._output(self._unless_certain(found, belief, lambda value: value > threshold), 0)

    def draws(self, count: int, conditional: bool, seed: Any) -> Any:
        values = self._grid.present.size * self._columns * count
        _check_room(_FOR_DRAWS * values, f"Drawing {values:,} values", "Pass fewer points or draws")
        rng = np.random.default_rng(seed)
        f = self._predictor.simulate(self._grid, count, conditional, self._nugget, rng)
        offset, trials = (self._per_value(*a, f.shape) for a in (("offset", 0), ("trials", 1)))
        found = self._family.drawn(f.ravel() + offset, trials, self._nugget, rng)
        return self._output(found.reshape(f.shape), 1)

    def _belief(self, progress: bool | None) -> Normal:
        grid = self._grid
        request = grid.sites, grid.covariates, self._nugget, progress, self._component
        mean, variance = self._predictor.at(*request)
        return Normal(mean + grid.further.get("offset", 0), variance)

    def _flat(self, belief: Normal) -> tuple[Normal, np.ndarray]:
        """And the trials."""
        variance = np.where(belief.variance == 0, 1, belief.variance).ravel()
        return Normal(belief.mean.ravel(), variance), self._per_value(
            "trials", 1, belief.mean.shape
        )

    def _unless_certain(
        self, found: np.ndarray, belief: Normal, of_value: Callable[[Any], Any]
    ) -> np.ndarray:
        """A held trend has no variance, which families cannot take, and is just its value."""
        if (is_certain := belief.variance.ravel() == 0).any():
            flat, trials = self._flat(belief)
            value = self._family.drawn(flat.mean, trials, False, np.random.default_rng(0))
            found = np.where(is_certain, of_value(value), found)
        return found.reshape(belief.mean.shape)

    def _per_value(self, name: str, default: float, shape: tuple[int, ...]) -> np.ndarray:
        values = self._grid.further.get(name, np.full((1, 1), float(default)))
        return np.broadcast_to(
            values.reshape(values.shape + (1,) * (len(shape) - 2)), shape
        ).ravel()

    def _output(self, array: np.ndarray, degree: int) -> Any:
        """``array`` has y's unit to this power. Its columns are y's, or one for new fields."""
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
        raise ValueError(
            f"component is {component!r}. Pass 'trend' for the mean alone, or the number of a "
            f"field, from 0 to {count - 1}."
        )
    if type(family) is not Gaussian:
        raise ValueError(
            "The components add up on the link's scale, and not on that of y. Pass link=True."
        )
    if offset is not None:
        raise ValueError("offset is part of the trend, and of no field. Leave it out.")
    return int(component) % count
