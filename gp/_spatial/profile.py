"""Inference from the profile likelihood: refits with some parameters held."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from linear_operator.utils.errors import NotPSDError

from .._optimize.information import FitWarning
from .._optimize.progress import progress_bar
from .problem import Problem
from .search import Maximizer
from .standard_errors import Estimates, log_likelihood, parameter_names
from .surface import NU, NU_BOUNDS, NUGGET, VARIANCE

# A profile within 1e-6 of its height puts an interval's ends within a millionth of its width.
_TOLERANCE = 1e-6
# Refits may beat the fit by rounding; by more than this, it was a local optimum.
_BETTER = 0.01
# An interval is open on a side where it still holds at this multiple of the estimate.
_REACH = 1e4


class LikelihoodRatio(NamedTuple):
    """Twice the log-likelihood lost by fixing nu, and its upper tail under chi-squared(1)."""

    statistic: float
    p_value: float


class Profiler:
    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        if not estimates.converged:
            raise ValueError(f"There is no maximum to compare with. {' '.join(estimates.messages)}")
        self._problem, self._estimates = problem, estimates
        self._engine = problem.engine(problem.options.neighbors, estimates.metric)
        self._names = parameter_names(problem)

    def refit(self, held: Mapping[str, float], near: np.ndarray) -> tuple[float, np.ndarray]:
        """The greatest log-likelihood with ``held`` fixed, NaN if not found; and its state."""
        fixed = {**self._problem.options.fixed, **held}
        # A smoother field than the fitted one may need a shorter range to be factorised at all.
        shorter = near - 2.0 * (np.arange(len(near)) < self._problem.geometry.ranges)
        for start in (near, self._estimates.state, shorter):
            found = Maximizer(self._problem, self._engine, start, fixed, self._estimates.floor)
            try:
                found.run("newton", tolerance=_TOLERANCE)
            except NotPSDError:
                continue
            if found.search.converged:
                return log_likelihood(self._problem, found.search.value), found.state
        return math.nan, near

    def _deviance(self, name: str, value: float, near: np.ndarray) -> tuple[float, np.ndarray]:
        height, state = self.refit({name: value}, near)
        if math.isnan(height):
            raise ValueError(
                f"The fit with {name} = {value:.4g} did not converge, most likely because its "
                "covariance is singular. Fit with a nugget fixed at a small positive value."
            )
        if height > self._estimates.log_likelihood + _BETTER:
            warnings.warn(
                f"Other values of {name} fit better than the estimate, which is a local optimum or "
                "on a bound, and is still the one compared with. Fit again from another init.",
                FitWarning,
                stacklevel=2,
            )
        return max(0.0, 2 * (self._estimates.log_likelihood - height)), state

    def _check_estimated(self, name: str) -> None:
        skipped = ("beta", "angle", "rho") if self._problem.geometry.planes else ("beta",)
        fixed = self._problem.options.fixed
        choices = [n for n in self._names if not n.startswith(skipped) and n not in fixed]
        if name not in choices:
            raise ValueError(f"This fit has no profile in {name!r}. Choose from {choices}.")

    def compare(self, nu: float) -> LikelihoodRatio:
        self._check_estimated("nu")
        statistic = self._deviance("nu", nu, self._estimates.state)[0]
        return LikelihoodRatio(statistic, float(scipy.special.chdtrc(1, statistic)))

    def interval(self, name: str, level: float) -> tuple[float, float]:
        self._check_estimated(name)
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Pass a probability, such as 0.95.")
        critical = float(scipy.special.ndtri((1 + level) / 2))
        return self._end(name, critical, -1), self._end(name, critical, 1)

    def _end(self, name: str, critical: float, side: int) -> float:
        """Where the root of the deviance, nearly linear in the logarithm, reaches ``critical``."""
        estimates, index = self._estimates, self._names.index(name)
        estimate, near = estimates.values[index], estimates.state
        # The nugget's scale is shifted, so that it can reach zero or start there.
        shift = 0.0
        if name == "nugget":
            shift = (
                1e-6 * near[VARIANCE] * self._problem.y_unit**2 if near[NUGGET] == 0 else estimate
            )
        centre = math.log(estimate + shift)
        limit = math.log(_REACH) * (4 if shift else 1)
        if name == "nu":
            limit = abs(math.log(NU_BOUNDS[side > 0] / near[NU]))
        elif shift and side < 0:
            limit = centre - math.log(shift)
        known = {0.0: -critical}

        def excess(distance: float) -> float:
            nonlocal near
            if distance not in known:
                value = max(0.0, math.exp(centre + side * distance) - shift)
                deviance, near = self._deviance(name, value, near)
                known[distance] = math.sqrt(deviance) - critical
            return known[distance]

        error = math.sqrt(estimates.covariance[index, index]) / (estimate + shift)
        inner, outer = 0.0, min(limit, critical * error if error < 0.5 else 0.5)
        while excess(outer) < 0:
            if outer == limit:
                return math.inf if side > 0 else 0.0
            inner, outer = outer, min(limit, 1.5 * outer)
        distance = scipy.optimize.brentq(excess, inner, outer, xtol=1e-5 * outer)
        return float(math.exp(centre + side * distance) - shift)

    def surface(self, rho: np.ndarray, nu: np.ndarray, progress: bool | None) -> np.ndarray:
        if self._problem.options.anisotropy:
            raise ValueError("The surface over rho and nu needs a single range: an isotropic fit.")
        heights = np.empty((len(nu), len(rho)))
        near = self._estimates.state
        with progress_bar(progress, "Profiling", heights.size) as bar:
            for i in range(len(nu)):
                # Back and forth, so that each refit starts from its neighbour's.
                for j in range(len(rho))[:: (-1) ** i]:
                    heights[i, j], near = self.refit({"rho": rho[j], "nu": nu[i]}, near)
                    bar.update()
        return heights
