"""The negative log-likelihood of a standardised problem, with the mean profiled out.

Its coordinates are the geometry's, then log nu, the nugget's coordinate and log sigma^2. The
variance is profiled too, as in the paper's appendix B, unless it or the nugget is fixed.

The nugget's coordinate is log(ratio + offset), for ratio = nugget / sigma^2. It acts as a logarithm
while the nugget matters, and reaches zero at a finite bound.
"""

import math
from dataclasses import dataclass

import numpy as np
from linear_operator.utils.errors import NotPSDError

from .._engine.statistics import DEVIATIONS, GRAM, LOGDET, Engine, Point
from .problem import Problem

NU, NUGGET, VARIANCE = -3, -2, -1
# Below 0.02 the field is all but white; at 50 its correlation is within 0.005 of the Gaussian.
NU_BOUNDS = (0.02, 50.0)
# In units of the sites' spread. Past this, a smooth field is a polynomial to rounding.
_LONGEST_RANGE = 1e4
# A range this share of the closest sites' distance leaves them all but independent at any nu.
_SHORTEST_RANGE_SHARE = 1e-6
# The error of an entry of V, from its table and its factorisation.
_ENTRY_ERROR = 4e-16
# A nugget this many times the field's variance leaves no field to estimate.
_MAX_RATIO = 1e6


@dataclass
class Evaluation:
    """The likelihood at one point. Derivatives cover all coordinates, as far as ``order``."""

    order: int
    state: np.ndarray
    value: float
    beta: np.ndarray
    beta_covariance: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    fisher: np.ndarray
    beta_slopes: np.ndarray
    eigenvalue: float  # a typical small eigenvalue of V
    rounding: float  # of the value: tr(V^-1 E) for random errors E in the entries of V


class Surface:
    """An ``Objective`` over the coordinates that are neither ``held`` nor profiled.

    A state is (geometry, nu, ratio, sigma^2), and unlike the coordinates has no offset in it.
    ``held`` are places in it. ``nugget``, if given, holds ratio * sigma^2 at that value.
    ``floor`` is added to the ratio, and is no part of the state.
    """

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        state: np.ndarray,
        held: list[int],
        nugget: float | None,
        floor: float = 0.0,
    ) -> None:
        self.floor = floor
        self._problem, self.engine, self._reml = problem, engine, problem.options.reml
        self._state, self._nugget = state.copy(), nugget
        self.estimated = np.ones(len(state), dtype=bool)
        self.estimated[held + [NUGGET] * (nugget is not None)] = False
        self._profiled = bool(self.estimated[VARIANCE]) and not nugget
        self.searched = self.estimated.copy()
        self.searched[VARIANCE] &= not self._profiled
        self._recent: dict[bytes, Evaluation] = {}
        self._sums: dict[bytes, tuple[int, list[np.ndarray]]] = {}
        self.set_offset(1.0)

    def set_offset(self, offset: float) -> None:
        self.offset = offset
        geometry = self._problem.geometry
        shortest = _SHORTEST_RANGE_SHARE * self._problem.spacing
        bounds = [np.log([shortest, _LONGEST_RANGE])] * geometry.ranges + [(-1e6, 1e6)] * len(
            geometry.planes
        )
        bounds += [np.log(NU_BOUNDS), np.log([offset, offset + _MAX_RATIO]), (-200, 200)]
        self.lower, self.upper = np.array(bounds)[self.searched].T
        self._recent.clear()

    def set_floor(self, floor: float) -> None:
        self.floor = floor
        self._recent.clear()
        self._sums.clear()

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        logs = np.log([state[NU], state[NUGGET] + self.offset, state[VARIANCE]])
        return np.concatenate([state[:NU], logs])[self.searched]

    def state(self, z: np.ndarray) -> np.ndarray:
        full = np.zeros_like(self._state)
        full[self.searched] = z
        full[NUGGET] = self.offset * math.expm1(full[NUGGET] - np.log(self.offset))
        full[[NU, VARIANCE]] = np.exp(full[[NU, VARIANCE]])
        state = np.where(self.searched, full, self._state)
        if self._nugget is not None:
            state[NUGGET] = self._nugget / state[VARIANCE]
        return state

    def value(self, z: np.ndarray, order: int) -> float:
        return self.evaluate(z, order).value

    def rounding(self, z: np.ndarray) -> float:
        return self.evaluate(z, 1).rounding

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.evaluate(z, 1).gradient[self.searched]

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        matrix = self.evaluate(z, 1).fisher if expected else self.evaluate(z, 2).hessian
        if self._profiled:
            matrix = (
                matrix - np.outer(matrix[VARIANCE], matrix[VARIANCE]) / matrix[VARIANCE, VARIANCE]
            )
        return matrix[np.ix_(self.searched, self.searched)]

    def evaluate(self, z: np.ndarray, order: int) -> Evaluation:
        key = z.tobytes()
        if key not in self._recent or self._recent[key].order < order:
            self._recent[key] = self._evaluate(self.state(z), order)
        return self._recent[key]

    def _statistics(self, state: np.ndarray, order: int) -> list[np.ndarray]:
        """Kept by state, to 12 digits, so that a change of offset costs no new pass."""
        key = ",".join(f"{value:.12e}" for value in state[:VARIANCE]).encode()
        if key not in self._sums or self._sums[key][0] < order:
            geometry = self._problem.geometry
            point = Point(
                geometry.transform(state[:NU]),
                state[NU],
                state[NUGGET] + self.floor,
                geometry.features,
            )
            sums = self.engine.statistics(point, order)
            parts = sums.value, sums.first, sums.second, sums.traces
            self._sums[key] = order, [part.cpu().numpy() for part in parts]
        return self._sums[key][1]

    def _evaluate(self, state: np.ndarray, order: int) -> Evaluation:
        *sums, traces = self._statistics(state, order)
        p, r = self._problem.p, self._problem.replicates
        logdet = [r * part[..., LOGDET] for part in sums]
        gram = [r * part[..., GRAM].reshape(*part.shape[:-1], p + 1, p + 1) for part in sums]
        design = [part[..., :p, :p] for part in gram]
        try:
            root = np.linalg.inv(np.linalg.cholesky(design[0]))
        except np.linalg.LinAlgError:
            raise NotPSDError("The covariates are collinear under this covariance.") from None
        inverse = root.T @ root
        weights = np.append(-inverse @ gram[0][:p, p], 1)
        squares = [
            g @ weights @ weights + s[..., DEVIATIONS] for g, s in zip(gram, sums, strict=True)
        ]
        pulls = (gram[1] @ weights)[:, :p]
        squares[2] = squares[2] - 2 * pulls @ inverse @ pulls.T
        count = r * self._problem.n - p * self._reml
        if self._reml:
            changes = inverse @ design[1]
            logdet[0] = logdet[0] - 2 * np.log(np.diag(root)).sum()
            logdet[1] = logdet[1] + np.einsum("jaa", changes)
            logdet[2] = logdet[2] + np.einsum("ab,jkba", inverse, design[2])
            logdet[2] = logdet[2] - np.einsum("jab,kba", changes, changes)
        if not squares[0] > 0:
            raise NotPSDError("The covariance is singular to rounding.")
        if self._profiled:
            state[VARIANCE] = squares[0] / count
        variance = state[VARIANCE]
        fit = [part / variance for part in squares]

        # In the statistics' own parameters and log sigma^2; then in the coordinates.
        gradient = np.append(logdet[1] + fit[1], count - fit[0]) / 2
        hessian = _bordered(logdet[2] + fit[2], -fit[1], fit[0]) / 2
        fisher = _bordered(r * traces, r * sums[1][:, LOGDET], r * self._problem.n) / 2
        jacobian, bends = self._chain(state)
        return Evaluation(
            order,
            state,
            float(logdet[0] + fit[0] + count * math.log(math.tau * variance)) / 2,
            -weights[:p],
            variance * inverse,
            gradient @ jacobian,
            jacobian.T @ hessian @ jacobian + np.tensordot(gradient, bends, 1),
            jacobian.T @ fisher @ jacobian,
            inverse @ pulls.T @ jacobian[:-1],
            math.sqrt(self._problem.n / traces[-1, -1]) if order else math.nan,
            _ENTRY_ERROR * r * math.sqrt(traces[-1, -1]),
        )

    def _chain(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First and second derivatives of the statistics' parameters in the coordinates."""
        size = len(state)
        jacobian, bends = np.eye(size), np.zeros((size, size, size))
        jacobian[:NU, :NU], bends[:NU, :NU, :NU] = self._problem.geometry.derivatives(state[:NU])
        jacobian[NU, NU] = bends[NU, NU, NU] = state[NU]
        if self._nugget is None:
            jacobian[NUGGET, NUGGET] = bends[NUGGET, NUGGET, NUGGET] = state[NUGGET] + self.offset
        else:
            jacobian[NUGGET, NUGGET], jacobian[NUGGET, VARIANCE] = 0, -state[NUGGET]
            bends[NUGGET, VARIANCE, VARIANCE] = state[NUGGET]
        return jacobian, bends


def _bordered(block: np.ndarray, edge: np.ndarray, corner: float) -> np.ndarray:
    return np.block([[block, edge[:, None]], [edge, corner]])
