"""The negative log-likelihood in the coordinates that are searched.

One component's variance is the scale s, and the others' and the nugget are ratios to it. The
coordinates have the layout of ``Parameters``:

    the scale      log s, which is profiled out unless some variance is held above zero
    a ratio        log(ratio + offset): a logarithm while the ratio matters, and 0 at a finite bound
    nu             log nu
    a range        -log(rho^-2 + relevance) / 2: log rho while its input matters, and bounded
    the rest       as they are

A variance that is held becomes a ratio that moves with the scale.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.covariances.coupling import Coupling
from ..._engine.covariances.matern import MaternSum
from ..._engine.covariances.parameters import Parameters
from ..._optimize.minimize import pinned
from ..model.objective import Expansion, Nll
from ..model.problem import Problem

# Below 0.02 the field is all but white; at 50 its correlation is within 0.005 of the Gaussian.
NU_BOUNDS = (0.02, 50.0)
# In units of the sites' spread. Past this, a smooth field is a polynomial to rounding.
_LONGEST_RANGE = 1e4
# Where something varies with place, a range may not grow past about the region's width. The longer
# it is, the more a small change of nu or sigma does, and the prior on their sizes would be evaded.
_LONGEST_VARYING_RANGE = 4.0
# A range this share of the closest sites' distance leaves them all but independent at any nu.
_SHORTEST_RANGE_SHARE = 1e-6
# A nugget this many times the field's variance leaves no field to estimate.
_MAX_RATIO = 1e6
# A variable's field keeps this share of the largest variance, since covariances have its root.
_LEAST_VARIABLE = 1e-8
# Where a joint search's steps fail along a flat and bent ridge, so little is not worth following.
_JOINT_ROUNDING = 2.5e-4
# Bounds that only keep the arithmetic finite: of log s, and of the other coordinates.
_MAX_LOG_SCALE, _MAX_COORDINATE = 200.0, 1e6
# A search returns only to its latest few points.
_REMEMBERED = 8


@dataclass(frozen=True)
class Local:
    """Derivatives in all the coordinates, searched or not."""

    gradient: np.ndarray
    fisher: np.ndarray
    hessian: np.ndarray | None
    beta_slopes: np.ndarray
    state_slopes: np.ndarray  # of the state's vector


class Surface:
    """An ``Objective`` over the coordinates that are neither ``held`` at their values in ``start``
    nor profiled. ``floor`` is added to the nugget's ratio, and is no part of a state.
    ``precision`` is that of each coordinate's normal prior, and is 0 for all but the bumps'."""

    # The average information converges only linearly, so its steps aim no nearer than this gain.
    nearest_approach = 1e-3
    # Only a surface whose Hessian comes from differences may bend the scale's coordinate.
    scale_relevance = 0.0

    def __init__(
        self,
        problem: Problem,
        likelihood: Any,
        start: Parameters,
        held: Parameters,
        floor: float,
        precision: np.ndarray,
    ) -> None:
        self.precision = precision
        varies_widely = problem.varies_widely and bool(precision.any())
        self.averaged = problem.averages_information or problem.is_latent or varies_widely
        self.problem, self.likelihood, self.floor = problem, likelihood, floor
        self._start, self._held, self._places = start, held, start.places()
        self.estimated = ~held.vector()
        self._is_variance = self._mask(
            self._places.variance, self._places.nugget, self._places.noise
        )
        self._is_nu = self._mask(self._places.nu)
        self.is_range = self._mask(self._places.shape[:, : problem.geometry.ranges])
        self._is_absolute = self._is_variance & ~self.estimated & (start.vector() > 0)
        has_noise = problem.noise is not None or problem.is_latent
        self._is_absolute[self._places.noise] = has_noise or problem.holds_noise(start)
        self._profiled = not self._is_absolute.any()
        self._known: dict[str, Any] = {}
        self.rebase(start, 1.0)

    def _mask(self, *places: np.ndarray) -> np.ndarray:
        return np.isin(
            np.arange(len(self.estimated)), np.concatenate([np.ravel(p) for p in places])
        )

    def rebase(self, state: Parameters, offset: float, relevance: Any = 0.0) -> np.ndarray:
        """Change the offsets, and take the scale from the largest variance of ``state``, or from
        one that is held. Returns the state's new coordinates."""
        offset = _LEAST_VARIABLE if self.problem.is_joint else offset
        self.offset, self._relevance = offset, relevance * (self.is_range & self.estimated)
        rank = np.where(self._held.variance & (state.variance > 0), np.inf, state.variance)
        self._scale_place = int(self._places.variance[rank.argmax()])
        is_scale = self._mask(np.array(self._scale_place))
        self.is_ratio = self._is_variance & self.estimated & ~is_scale
        self._moves = self._is_absolute & ~is_scale
        self.searched = self.estimated & ~(is_scale & self._profiled)
        wanted = (self.estimated & ~is_scale) | self._moves
        self._wanted = self._start.with_vector(wanted)
        self._relevance = self._relevance + self.scale_relevance * (is_scale & self.searched)
        self._exponents = np.where(is_scale, 1.0, 2.0)
        self._limits = self._bounds()
        self.lower, self.upper = self._bent(self._limits)[:, self.searched]

        z = state.vector()
        z[self.is_ratio] = np.log(z[self.is_ratio] / z[is_scale] + offset)
        z[self._is_nu | is_scale] = np.log(z[self._is_nu | is_scale])
        return self._bent(z)[self.searched]

    def _bent(self, values: np.ndarray) -> np.ndarray:
        """With each logarithm t that has a relevance replaced by its coordinate,
        -log(exp(-k t) + relevance) / k. The exponent k is 2 for a range and 1 for the scale."""
        bent, at = values.copy(), self._relevance > 0
        k = self._exponents[at]
        bent[..., at] -= np.log1p(self._relevance[at] * np.exp(k * values[..., at])) / k
        return bent

    def range_errors(self, z: np.ndarray) -> np.ndarray:
        """The standard error of each rho^-2 with all else held, or the largest rho^-2 if less."""
        errors, at = np.zeros(len(self.estimated)), self.is_range
        inverse_squares = np.exp(-2 * self._relative(z)[0][at])
        information = np.maximum(np.diag(self.expansion(z, 1).fisher)[at], np.finfo(float).tiny)
        errors[at] = np.minimum(2 * inverse_squares / np.sqrt(information), inverse_squares.max())
        return errors

    def _bounds(self) -> np.ndarray:
        bounds = np.tile([[-_MAX_COORDINATE], [_MAX_COORDINATE]], len(self.estimated))
        ranges = self._places.shape[:, : self.problem.geometry.ranges].ravel()
        shortest = _SHORTEST_RANGE_SHARE * self.problem.spacing
        bounds[:, ranges] = np.log([[shortest], [_LONGEST_RANGE]])
        if self.precision.any():
            started = self._start.vector()[ranges]
            bounds[1, ranges] = np.maximum(started, math.log(_LONGEST_VARYING_RANGE))
        bounds[:, self._is_nu] = np.log(NU_BOUNDS)[:, None]
        bounds[:, self.is_ratio] = np.log([[self.offset], [self.offset + _MAX_RATIO]])
        if self.problem.is_joint:
            bounds[0, self.is_ratio] = math.log(2 * _LEAST_VARIABLE)
            start, places = Coupling.of(self._start), Coupling.of(self._places)
            if start.noise_angles[Coupling.of(self._held).noise_angles].any():
                # A noise that changed its sign would change that of a held correlation.
                bounds[(start.noise < 0).astype(int), places.noise] = 0
        if self.problem.own:
            bounds[:, self._places.family[0]] = self.problem.own.bounds
        bounds[:, self._scale_place] = -_MAX_LOG_SCALE, _MAX_LOG_SCALE
        return bounds

    def _relative(self, z: np.ndarray) -> tuple[np.ndarray, float | None]:
        """The parameters of V, and the scale unless it is profiled."""
        values = self._start.vector()
        values[self.searched] = z
        at, longest = self._relevance > 0, self._limits[1]
        at_longest, k = (values >= self._bent(longest))[at], self._exponents[at]
        shares = np.where(at_longest, 0, self._relevance[at] * np.exp(k * values[at]))
        values[at] = np.where(at_longest, longest[at], values[at] - np.log1p(-shares) / k)
        at_zero = np.log(self.offset)
        values[self.is_ratio] = self.offset * np.expm1(values[self.is_ratio] - at_zero)
        orders = self._is_nu & self.searched
        # exp(log(50)) is not 50, and a bound should be reported as itself.
        on_bound = [values[orders] == np.log(bound) for bound in NU_BOUNDS]
        values[orders] = np.select(on_bound, NU_BOUNDS, np.exp(values[orders]))
        scale = values[self._scale_place]
        scale = math.exp(scale) if self.searched[self._scale_place] else scale
        values[self._moves] /= scale
        values[self._scale_place] = 1
        return values, None if self._profiled else float(scale)

    def _covariance(self, z: np.ndarray) -> tuple[MaternSum, float | None]:
        values, scale = self._relative(z)
        parameters = self._start.with_vector(values)
        parameters = self.problem.with_floor(parameters, self.floor, 1.0)
        return self.problem.covariance(parameters, self._wanted), scale

    def _key(self, z: np.ndarray) -> str:
        """The parameters to 12 digits, so that a change of offset costs no new pass."""
        values, scale = self._relative(z)
        return ",".join(f"{v:.12e}" for v in [*values, scale or 0, self._scale_place, self.floor])

    def _evaluated(self, z: np.ndarray, with_slopes: bool) -> Any:
        return Nll(self.problem, self.likelihood, *self._covariance(z), with_slopes, self.averaged)

    def nll(self, z: np.ndarray, with_slopes: bool = False) -> Any:
        if (key := self._key(z)) not in self._known:
            self._known[key] = self._evaluated(z, with_slopes)
        self._known[key] = self._known.pop(key)
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def state(self, z: np.ndarray) -> Parameters:
        values = self._start.with_vector(self._relative(z)[0]).scaled(self.nll(z).scale).vector()
        return self._start.with_vector(np.where(self.estimated, values, self._start.vector()))

    def expansion(self, z: np.ndarray, order: int) -> Expansion:
        nll, wanted = self.nll(z, with_slopes=order == 1), None
        if order == 2 and self.averaged:  # an idle input needs no row of the Hessian
            idle = self.is_range & self.estimated & ~self.free(z)
            wanted = self._start.with_vector(self._wanted.vector() & ~idle) if idle.any() else None
        return nll.expansion(order, self._scale_place, int(self._places.nugget), wanted)

    def local(self, z: np.ndarray, order: int) -> Local:
        return self._chained(z, self.expansion(z, order), self.nll(z).scale)

    def _chained(self, z: np.ndarray, found: Expansion, scale: float) -> Local:
        """By the chain rule. Each parameter t of V has dt/dz = d^2t/dz^2 = ratio + offset, or nu;
        and one that moves with the scale has -dt/dlog s = d^2t/dlog s^2 = t."""
        values, s = self._relative(z)[0], self._scale_place
        growth = np.select([self.is_ratio, self._is_nu], [values + self.offset, values], 0)
        excess = self._relevance * np.exp(2 * values * self.is_range)
        excess[s] *= scale
        jacobian = np.diag(np.where(self.is_ratio | self._is_nu, growth, 1 + excess))
        growth = growth + 2 * excess * (1 + excess)
        state_slopes = jacobian * np.where(self.is_ratio, scale, 1)
        state_slopes[:, s] = (1 + excess[s]) * scale * values * (self._is_variance & self.estimated)
        jacobian[self._moves, s] = -values[self._moves] * (1 + excess[s])
        hessian, prior = None, np.diag(self.precision)
        if found.hessian is not None:
            hessian = (
                jacobian.T @ found.hessian @ jacobian + np.diag(found.gradient * growth) + prior
            )
            hessian[s, s] += found.gradient[self._moves] @ values[self._moves]
        gradient = found.gradient @ jacobian + self.precision * values
        fisher = jacobian.T @ found.fisher @ jacobian + prior
        return Local(gradient, fisher, hessian, found.beta_slopes @ jacobian, state_slopes)

    def beta_covariance(self, z: np.ndarray) -> np.ndarray:
        """With the coordinates held."""
        return self.nll(z).beta_covariance

    def inherit(self, other: "Surface") -> None:
        """Take over what the search of a like surface has learned."""

    def value(self, z: np.ndarray) -> float:
        return self.nll(z).value + self.penalty(z)

    def penalty(self, z: np.ndarray) -> float:
        return float(self.precision[self.searched] @ z**2) / 2

    def free(self, z: np.ndarray) -> np.ndarray:
        """The coordinates that are estimated and not stuck on a bound."""
        free = self.estimated.copy()
        free[self.searched] = ~pinned(self, z, self.gradient(z))
        return free

    def rounding(self, z: np.ndarray) -> float:
        return max(self.expansion(z, 1).rounding, _JOINT_ROUNDING * self.problem.is_joint)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.local(z, 1).gradient[self.searched]

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        matrix = self.local(z, 1).fisher if expected else self.local(z, 2).hessian
        assert matrix is not None
        if self._profiled:
            row = matrix[self._scale_place]
            matrix = matrix - np.outer(row, row) / row[self._scale_place]
        return matrix[np.ix_(self.searched, self.searched)]
