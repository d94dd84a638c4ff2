"""A fit at new points, on the scale of y."""

from typing import Any

import numpy as np

from ..._engine.kriging import Prediction
from ..._optimize.information import warn
from ..model.continuous import Gaussian
from ..model.family import Family, Normal
from ..model.problem import Problem
from ..reading.new_points import read_grid
from ..reading.tables import as_cells
from .prediction import Predictor, like


class Forecast:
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
        **further: Any,
    ) -> None:
        if further["trials"] is not None and problem.options.family != "binomial":
            raise ValueError(
                f"trials has no meaning with family={problem.options.family!r}. Leave it out."
            )
        self._family, self._predictor = Gaussian() if link else family, predictor
        self._x_new, self._nugget = x_new, bool(nugget)
        columns = problem.data.y_labels if problem.is_joint else [0]
        self._grid = read_grid(problem.data, x_new, covariates, columns, **further)

    def moments(self, progress: bool | None) -> Prediction:
        belief = self._belief(progress)
        if caveat := self._family.caveat():
            warn(caveat)
        found = self._family.moments(*self._flat(belief), self._nugget)
        return Prediction(*(self._output(a.reshape(belief.mean.shape)) for a in found))

    def quantile(self, q: Any, progress: bool | None) -> Any:
        levels = np.asarray(as_cells(q, "q"))
        is_numeric = levels.dtype.kind == "f" and levels.ndim <= 1 and levels.size
        if not (is_numeric and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q is {q!r}. Pass a probability between 0 and 1, or a list of them.")
        belief = self._belief(progress)
        found = [self._family.quantile(*self._flat(belief), self._nugget, p) for p in levels.flat]
        return self._output(np.stack(found, axis=-1).reshape(belief.mean.shape + levels.shape))

    def exceedance(self, progress: bool | None) -> Any:
        if "threshold" not in self._grid.further:
            raise ValueError("threshold is None. Pass a number, or one for each point.")
        belief = self._belief(progress)
        threshold = self._per_value("threshold", np.nan, belief.mean.shape)
        if self._family.is_discrete and self._nugget and ((threshold > 0) & (threshold < 1)).any():
            warn(
                "A count exceeds a threshold between 0 and 1 whenever it is not zero, and that "
                "chance is returned. For the chance that a prevalence or a rate exceeds it, pass "
                "nugget=False."
            )
        found = self._family.exceedance(*self._flat(belief), self._nugget, threshold)
        return self._output(found.reshape(belief.mean.shape))

    def draws(self, count: int, conditional: bool, seed: Any) -> Any:
        rng = np.random.default_rng(seed)
        f = self._predictor.simulate(self._grid, count, conditional, self._nugget, rng)
        offset, trials = (self._per_value(*a, f.shape) for a in (("offset", 0), ("trials", 1)))
        found = self._family.drawn(f.ravel() + offset, trials, self._nugget, rng)
        return self._output(found.reshape(f.shape))

    def _belief(self, progress: bool | None) -> Normal:
        grid = self._grid
        mean, variance = self._predictor.at(grid.sites, grid.covariates, self._nugget, progress)
        return Normal(mean + grid.further.get("offset", 0), variance)

    def _flat(self, belief: Normal) -> tuple[Normal, np.ndarray]:
        """And the trials."""
        return Normal(*map(np.ravel, belief)), self._per_value("trials", 1, belief.mean.shape)

    def _per_value(self, name: str, default: float, shape: tuple[int, ...]) -> np.ndarray:
        values = self._grid.further.get(name, np.full((1, 1), float(default)))
        return np.broadcast_to(
            values.reshape(values.shape + (1,) * (len(shape) - 2)), shape
        ).ravel()

    def _output(self, array: np.ndarray) -> Any:
        return like(self._grid.fill(array[:, 0] if array.shape[1] == 1 else array), self._x_new)
