"""The negative log-likelihood in the coordinates that are searched.

One field's variance is the scale s, and the other variances are ratios to it. With no field, it
is the nugget or 1. The coordinates have the layout of a state, and each parameter declares its
kind of ``Coordinate``:

    the scale      log s, which is profiled out unless some variance is held above zero
    VARIANCE       log(ratio + offset): a logarithm while the ratio matters, and 0 at a finite bound
    LOGARITHM      the logarithm of the value
    LOG_RANGE      -log(rho^-2 + relevance) / 2: log rho while its input matters, and bounded
    PLAIN          the value

A variance that is held becomes a ratio that moves with the scale. On large data with many ranges,
the shortest is their anchor: a step in its logarithm is added to all the others. That straightens
the ridge along which the variance and all ranges grow together.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.sum import Sum
from ..._optimize.minimize import pinned
from ..likelihood.profiled import Expansion, Profiled
from ..model.problem import Problem
from ..model.terms.parameter import Coordinate
from .settings import Settings

# A nugget this many times the field's variance leaves no field to estimate.
_MAX_RATIO = 1e6
# Effects that a level's rows share leave the field in plain view, until rounding hides it.
_MAX_EFFECT_RATIO = 1e10
# This bound only keeps the arithmetic finite.
_MAX_COORDINATE = 1e6
# A search returns only to its latest few points.
_REMEMBERED = 8


@dataclass(frozen=True)
class Derivatives:
    """Derivatives in all the coordinates, searched or not."""

    gradient: np.ndarray
    fisher: np.ndarray
    hessian: np.ndarray | None
    beta_jacobian: np.ndarray
    state_jacobian: np.ndarray


class Objective:
    """What ``minimize`` takes, over the coordinates that are neither ``held`` at their values in
    ``start`` nor profiled. ``jitter`` is added to the nugget's ratio, and is no part of a state.
    ``precision`` is that of each coordinate's normal prior, and is 0 but for a variation."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        likelihood: Any,
        start: Parameters,
        held: Parameters,
        jitter: float,
        precision: np.ndarray,
    ) -> None:
        self.problem, self.settings, self.likelihood = problem, settings, likelihood
        self.jitter, self.precision = jitter, precision
        has_large_variation = settings.has_large_variation and precision.any()
        self.averaged = bool(settings.average_information or has_large_variation)
        self._start, self._held, self._layout = start, held, problem.layout
        self.estimated = ~held.vector()
        self._is_variance = self._mask(Coordinate.VARIANCE)
        self._is_variance[[self._layout.nugget, self._layout.noise]] = True
        self._is_logarithm = self._mask(Coordinate.LOGARITHM)
        self.is_range = self._mask(Coordinate.LOG_RANGE)
        self._is_absolute = self._is_variance & ~self.estimated & (start.vector() > 0)
        self._is_absolute[self._layout.noise] = self._has_known_noise()
        self._profiled = not self._is_absolute.any()
        self._state_bounds = np.tile([[-_MAX_COORDINATE], [_MAX_COORDINATE]], len(self.estimated))
        for term in problem.terms:
            term.restrict(problem, start, held, self._state_bounds)
        self._known: dict[str, Any] = {}
        self.rebase(start, 1.0)

    def _has_known_noise(self) -> bool:
        return self.problem.noise is not None or self.problem.field.has_held_noise(self._start)

    def _mask(self, kind: Coordinate) -> np.ndarray:
        mask = np.zeros(len(self.estimated), dtype=bool)
        mask[[e.place for e in self.problem.entries if e.parameter.coordinate is kind]] = True
        return mask

    def rebase(self, state: Parameters, offset: float, relevance: Any = 0.0) -> np.ndarray:
        """Change the offsets, unless the settings fix them. Take the scale from the largest
        variance of ``state``, or from one that is held. Return the state's new coordinates."""
        settings = self.settings
        self._latest: tuple[bytes, np.ndarray, float | None] | None = None
        self.offset = settings.offset or offset
        rank = np.where(self._held.variance & (state.variance > 0), np.inf, state.variance)
        self._scale_place = int(self._layout.variance[rank.argmax()])
        if self._profiled and not self.problem.options.components:
            self._scale_place = int(self._layout.nugget)
        is_scale = np.arange(len(self.estimated)) == self._scale_place
        self.is_ratio = self._is_variance & self.estimated & ~is_scale
        self._moves = self._is_absolute & ~is_scale
        self.searched = self.estimated & ~(is_scale & self._profiled)
        self._wanted = self._start.with_vector((self.estimated & ~is_scale) | self._moves)
        relevance = relevance if settings.range_relevance is None else settings.range_relevance
        self._relevance = relevance * (self.is_range & self.estimated)
        self._anchor(state.vector(), settings.has_anchors)
        self._relevance += settings.scale_relevance * (is_scale & self.searched)
        self._exponents = np.where(is_scale, 1.0, 2.0)
        self._limits = limits = self._state_bounds.copy()
        limits[:, self._is_logarithm] = np.log(limits[:, self._is_logarithm])
        limits[0, self.is_ratio] = math.log(self.offset + settings.least_ratio)
        limits[1, self.is_ratio] = np.log(self.offset + self._largest_ratios()[self.is_ratio])
        limits[:, self._scale_place] = settings.log_scale_bounds
        self.lower, self.upper = self._saturated(limits)[:, self.searched]

        z = state.vector()
        z[self.is_ratio] = np.log(z[self.is_ratio] / z[is_scale] + self.offset)
        z[self._is_logarithm | is_scale] = np.log(z[self._is_logarithm | is_scale])
        return self._saturated(z)[self.searched]

    def _largest_ratios(self) -> np.ndarray:
        """A held scale may be any size, so the others can always pass the data's variance, 1."""
        ratios = np.full(len(self.estimated), _MAX_RATIO)
        if not self.estimated[self._scale_place]:
            ratios /= min(1.0, self._start.vector()[self._scale_place])
        effects = [e.place for e in self.problem.entries if not e.parameter.needs_a_field]
        ratios[effects] = np.maximum(ratios[effects], _MAX_EFFECT_RATIO)
        return ratios

    def _anchor(self, values: np.ndarray, is_wanted: bool) -> None:
        """Set ``_follows[j, a]`` where range j follows the anchor a, from its present value."""
        self._follows, self._origin = np.zeros((len(values), len(values))), values
        for places in self._layout.shape if is_wanted else ():
            ranges = places[self.is_range[places]]
            if self.estimated[ranges].all():
                anchor = ranges[values[ranges].argmin()]
                self._follows[ranges, anchor], self._relevance[anchor] = ranges != anchor, 0

    def _saturated(self, values: np.ndarray) -> np.ndarray:
        """Replace each logarithm t that has a relevance by -log(exp(-k t) + relevance) / k. The
        exponent k is 2 for a range and 1 for the scale."""
        result, at = values.copy(), self._relevance > 0
        k = self._exponents[at]
        result[..., at] -= np.log1p(self._relevance[at] * np.exp(k * values[..., at])) / k
        return result

    def range_errors(self, z: np.ndarray) -> np.ndarray:
        """Return the standard error of each rho^-2 with all else held, or the largest rho^-2 if
        less."""
        errors, at = np.zeros(len(self.estimated)), self.is_range
        inverse_squares = np.exp(-2 * self._relative(z)[0][at])
        information = np.maximum(np.diag(self.expansion(z, 1).fisher)[at], np.finfo(float).tiny)
        errors[at] = np.minimum(2 * inverse_squares / np.sqrt(information), inverse_squares.max())
        return errors

    def _relative(self, z: np.ndarray) -> tuple[np.ndarray, float | None]:
        """Return the parameters of V, and the scale unless it is profiled."""
        if self._latest is None or self._latest[0] != z.tobytes():  # a step asks a dozen times
            self._latest = z.tobytes(), *self._converted(z)
        return self._latest[1].copy(), self._latest[2]

    def _converted(self, z: np.ndarray) -> tuple[np.ndarray, float | None]:
        values = self._start.vector()
        values[self.searched] = z
        at, longest = self._relevance > 0, self._limits[1]
        at_longest, k = (values >= self._saturated(longest))[at], self._exponents[at]
        shares = np.where(at_longest, 0, self._relevance[at] * np.exp(k * values[at]))
        values[at] = np.where(at_longest, longest[at], values[at] - np.log1p(-shares) / k)
        if self._follows.any():
            moved = self._follows.any(1) & (values < longest)
            shifted = values + self._follows @ (values - self._origin)
            values[moved] = shifted.clip(*self._limits)[moved]
        at_zero = np.log(self.offset)
        values[self.is_ratio] = self.offset * np.expm1(values[self.is_ratio] - at_zero)
        logs = self._is_logarithm & self.searched
        # exp(log(50)) is not 50, and a bound should be reported as itself.
        on_bound, bounds = values[logs] == self._limits[:, logs], self._state_bounds[:, logs]
        values[logs] = np.select(list(on_bound), list(bounds), np.exp(values[logs]))
        scale = values[self._scale_place]
        scale = math.exp(scale) if self.searched[self._scale_place] else scale
        values[self._moves] /= scale
        values[self._scale_place] = 1
        return values, None if self._profiled else float(scale)

    def covariance(self, z: np.ndarray) -> tuple[Sum, float | None]:
        values, scale = self._relative(z)
        parameters = self._start.with_vector(values)
        parameters = self.problem.with_jitter(parameters, self.jitter, 1.0)
        return self.problem.covariance(parameters, self._wanted), scale

    def _key(self, z: np.ndarray) -> str:
        """Spell out the parameters to 12 digits, so that a change of offset costs no new pass."""
        values, scale = self._relative(z)
        return ",".join(f"{v:.12e}" for v in [*values, scale or 0, self._scale_place, self.jitter])

    def _evaluated(self, z: np.ndarray, with_gradient: bool) -> Any:
        return Profiled(
            self.problem, self.likelihood, *self.covariance(z), with_gradient, self.averaged
        )

    def nll(self, z: np.ndarray, with_gradient: bool = False) -> Any:
        if (key := self._key(z)) not in self._known:
            self._known[key] = self._evaluated(z, with_gradient)
        self._known[key] = self._known.pop(key)
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def state(self, z: np.ndarray, scale: float | None = None) -> Parameters:
        """A given ``scale`` replaces one that is profiled."""
        values, searched = self._relative(z)
        values[self._is_variance] *= searched or scale or self.nll(z).scale
        return self._start.with_vector(np.where(self.estimated, values, self._start.vector()))

    def scale_of(self, state: Parameters) -> float:
        return float(state.vector()[self._scale_place])

    def expansion(self, z: np.ndarray, order: int) -> Expansion:
        nll, wanted = self.nll(z, with_gradient=order == 1), None
        if order == 2 and self.averaged:  # an idle input needs no row of the Hessian
            idle = self.is_range & self.estimated & ~self.free(z)
            wanted = self._start.with_vector(self._wanted.vector() & ~idle) if idle.any() else None
        return nll.expansion(order, self._scale_place, int(self._layout.nugget), wanted)

    def derivatives(self, z: np.ndarray, order: int) -> Derivatives:
        return self._chained(z, self.expansion(z, order), self.nll(z).scale)

    def _chained(self, z: np.ndarray, found: Expansion, scale: float) -> Derivatives:
        """Apply the chain rule. A parameter t of V has dt/dz = d^2t/dz^2 = ratio + offset, or t for
        a logarithm; and one that moves with the scale has -dt/dlog s = d^2t/dlog s^2 = t."""
        values, s = self._relative(z)[0], self._scale_place
        growth = np.select([self.is_ratio, self._is_logarithm], [values + self.offset, values], 0)
        follows = self._follows * (values < self._limits[1])[:, None]
        unshifted = values - follows @ (values - self._origin)
        excess = self._relevance * np.exp(2 * unshifted * self.is_range)
        excess[s] *= scale
        jacobian = np.diag(np.where(self.is_ratio | self._is_logarithm, growth, 1 + excess))
        jacobian += follows
        growth = growth + 2 * excess * (1 + excess)
        state_jacobian = jacobian * np.where(self.is_ratio, scale, 1)
        state_jacobian[:, s] = (
            (1 + excess[s]) * scale * values * (self._is_variance & self.estimated)
        )
        jacobian[self._moves, s] = -values[self._moves] * (1 + excess[s])
        hessian, prior = None, np.diag(self.precision)
        if found.hessian is not None:
            hessian = (
                jacobian.T @ found.hessian @ jacobian + np.diag(found.gradient * growth) + prior
            )
            hessian[s, s] += found.gradient[self._moves] @ values[self._moves]
        gradient = found.gradient @ jacobian + self.precision * values
        fisher = jacobian.T @ found.fisher @ jacobian + prior
        return Derivatives(
            gradient, fisher, hessian, found.beta_jacobian @ jacobian, state_jacobian
        )

    def beta_covariance(self, z: np.ndarray) -> np.ndarray:
        """Return the covariance of the standardised beta, with the coordinates held."""
        return self.nll(z).beta_covariance

    def inherit(self, other: "Objective") -> None:
        """Take over what the search of a similar objective has learned."""

    def value(self, z: np.ndarray) -> float:
        return self.nll(z).value + self.penalty(z)

    def penalty(self, z: np.ndarray) -> float:
        return float(self.precision[self.searched] @ z**2) / 2

    def free(self, z: np.ndarray) -> np.ndarray:
        """Mark the coordinates that are estimated and not stuck on a bound."""
        free = self.estimated.copy()
        free[self.searched] = ~pinned(self, z, self.gradient(z))
        return free

    def rounding(self, z: np.ndarray) -> float:
        return max(self.expansion(z, 1).rounding, self.settings.least_gain)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.derivatives(z, 1).gradient[self.searched]

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        matrix = self.derivatives(z, 1).fisher if expected else self.derivatives(z, 2).hessian
        assert matrix is not None
        if self._profiled:
            row = matrix[self._scale_place]
            matrix = matrix - np.outer(row, row) / row[self._scale_place]
        return matrix[np.ix_(self.searched, self.searched)]
