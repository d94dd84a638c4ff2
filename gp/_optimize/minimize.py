"""Minimisation in a box, by trust-region Newton, Fisher scoring or BFGS.

SciPy's ``trust-exact`` takes no bounds and cannot step back from a failed factorisation, so the
trust region is our own (Nocedal and Wright, 2006, chapter 4). BFGS is SciPy's L-BFGS-B.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.optimize
from linear_operator.utils.errors import NotPSDError

METHODS = ("newton", "fisher", "bfgs")
# The search stops when a Newton step would gain less log-likelihood than this, which puts every
# estimate within sqrt(2e-9) = 5e-5 standard errors of the optimum.
TOLERANCE = 1e-9
# Rounding in an ill-conditioned likelihood can hide gains above that. A search that stalls has
# converged if less than this is left, which is 0.014 standard errors.
STALLED_TOLERANCE = 1e-4
# Over a step of two standard errors, values from probes drift by less than this.
_DRIFT = 2.0
# After a scored step that was to gain less than this, one Hessian usually confirms the end.
_LAST_SCORED_GAIN = 0.1
# Coordinates are logarithms, mostly: the first step may change a parameter by a factor of e.
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1e-7


class Objective(Protocol):
    """A function to minimise in a box. Its methods raise NotPSDError where it has no value."""

    lower: np.ndarray
    upper: np.ndarray

    def value(self, z: np.ndarray) -> float: ...

    def gradient(self, z: np.ndarray) -> np.ndarray: ...

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        """The Hessian, or the Fisher information if ``expected``."""


@dataclass
class Search:
    """The best point so far. It is updated in place, so it survives an interruption."""

    z: np.ndarray
    value: float = math.inf
    radius: float = _FIRST_RADIUS
    iterations: int = 0
    converged: bool = False
    stalled: bool = False
    # Newton's method takes up to this many first steps by Fisher scoring, which is cheaper. They
    # start near the optimum, and so are expected to succeed.
    scoring_steps: int = 0
    # A step's squared length also counts this share of its squared standard errors. Then stiff
    # directions that curve do not shorten the steps in all others.
    error_share: float = 0.0
    # The error of the objective's value at a point, if it is known. No smaller gain is sought.
    rounding: Callable[[np.ndarray], float] = lambda z: 0.0
    # Values that are estimated from probes drift by more than a small step gains. The search then
    # seeks the gradient's zero, and takes such gains from the gradient by the trapezoid rule.
    has_drifting_values: bool = False

    def restart(self) -> None:
        """Go on from the same point, after the objective has changed."""
        self.radius, self.converged, self.stalled = _FIRST_RADIUS, False, False


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")


def minimize(
    objective: Objective,
    search: Search,
    method: str,
    max_iterations: int,
    report: Callable[[Search], None] = lambda search: None,
    tolerance: float = TOLERANCE,
) -> None:
    """Advance ``search`` by at most ``max_iterations`` trial steps."""
    search.z = np.clip(search.z, objective.lower, objective.upper)
    search.value = objective.value(search.z)
    limit = search.iterations + max_iterations
    if len(search.z) == 0:
        search.converged = True
    elif method == "bfgs":
        _bfgs(objective, search, limit, report, tolerance)
    else:
        _trust_region(objective, search, method == "fisher", limit, report, tolerance)


def pinned(objective: Objective, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Coordinates that lie on a bound and would cross it."""
    return ((z <= objective.lower) & (gradient >= 0)) | ((z >= objective.upper) & (gradient <= 0))


def _trust_region(
    objective: Objective,
    search: Search,
    expected: bool,
    limit: int,
    report: Callable[[Search], None],
    tolerance: float,
) -> None:
    """Take trust-region steps until ``search`` converges, stalls or has made ``limit`` steps."""
    moved, blind = True, False
    while True:
        if moved:
            scoring = expected or search.iterations < search.scoring_steps
            hessian = objective.curvature(search.z, scoring)  # first: it brings the gradient too
            gradient = objective.gradient(search.z)
            left = _remaining_gain(objective, search.z, gradient, hessian)
            hidden = _hidden_gain(search)
            if left < _LAST_SCORED_GAIN:
                search.scoring_steps = min(search.scoring_steps, search.iterations + 1)
        search.stalled = search.radius < _LEAST_RADIUS or math.isnan(left)
        search.converged = left < tolerance or ((blind or not moved) and left < hidden)
        if search.converged or search.stalled or search.iterations >= limit:
            return
        trial = _step_in_box(objective, search.z, gradient, hessian, search)
        step = trial - search.z
        length = math.sqrt(step @ step + search.error_share * abs(step @ hessian @ step))
        predicted = -(gradient @ step + step @ hessian @ step / 2)
        gradient_first = search.iterations + 1 < search.scoring_steps
        value = value_or_inf(objective, trial, gradient_first) if predicted > 0 else math.inf
        gained = search.value - value
        if search.has_drifting_values and max(predicted, abs(gained)) < _DRIFT:
            gained = float(-(gradient + objective.gradient(trial)) @ step / 2)
        if gained < 0.25 * predicted or predicted <= 0:
            search.radius = length / 3
        elif gained > 0.75 * predicted:
            search.radius = max(search.radius, 2 * length)
        # The gradient is trusted for one last step whose gain is lost in the value's rounding.
        blind = gained <= 0 and max(left, -gained) < hidden and not scoring
        moved = gained > 0 or blind
        if moved:
            search.z, search.value = trial, value
        search.iterations += 1
        report(search)


def _hidden_gain(search: Search) -> float:
    """The gain that rounding can hide: a search ends on a value that rounding has favoured, by up
    to four times its typical size."""
    return max(STALLED_TOLERANCE, 4 * search.rounding(search.z))


def value_or_inf(objective: Objective, z: np.ndarray, gradient_first: bool = False) -> float:
    """The value at z, or inf where there is none. The gradient's pass brings the value too, so
    ``gradient_first`` saves a pass if the step is then accepted."""
    with contextlib.suppress(NotPSDError):
        if gradient_first:
            objective.gradient(z)
        value = objective.value(z)
        if math.isfinite(value):
            return value
    return math.inf


def _remaining_gain(
    objective: Objective, z: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> float:
    """What the quadratic model expects a full step to gain. Along a direction of no or negative
    curvature, it is the gain of a unit step, so that flat ridges end and saddles do not."""
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return math.nan
    free = ~pinned(objective, z, gradient)
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    components = np.abs(axes.T @ gradient[free])
    noise = 1e-12 * np.abs(curvatures).max(initial=0)  # what rounding makes of a zero eigenvalue
    convex = curvatures > noise
    flat = components[~convex] + np.maximum(-curvatures[~convex] - noise, 0) / 2
    return float((components[convex] ** 2 / curvatures[convex]).sum() / 2 + flat.sum())


def _step_in_box(
    objective: Objective, z: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, search: Search
) -> np.ndarray:
    """The trial point: walk towards the model's minimum, fixing each coordinate at its bound."""
    free, point = ~pinned(objective, z, gradient), z.copy()
    while free.any():
        shifted = gradient + hessian @ np.where(free, 0, point - z)
        target = point.copy()
        target[free] = z[free] + _step_in_ball(shifted[free], hessian[np.ix_(free, free)], search)
        clipped = np.clip(target, objective.lower, objective.upper)
        crossing = np.flatnonzero(clipped != target)
        if not len(crossing):
            return target
        shares = (clipped - point)[crossing] / (target - point)[crossing]
        first = crossing[shares.argmin()]
        point = np.clip(point + shares.min() * (target - point), objective.lower, objective.upper)
        point[first], free[first] = clipped[first], False
    return point


def _step_in_ball(gradient: np.ndarray, hessian: np.ndarray, search: Search) -> np.ndarray:
    """The exact minimiser of the quadratic model within the radius (Moré and Sorensen, 1983)."""
    curvatures, axes = np.linalg.eigh(hessian)
    radius = search.radius
    weights = 1 + search.error_share * np.abs(curvatures)
    curvatures, axes = curvatures / weights, axes / np.sqrt(weights)
    components = axes.T @ gradient
    lifted = curvatures - min(curvatures[0], 0)
    tiny = 1e-14 * max(np.abs(curvatures).max(), np.abs(components).max() / radius, 1e-200)

    def overshoot(log_damping: float) -> float:
        return float(np.linalg.norm(components / (lifted + math.exp(log_damping)))) - radius

    if overshoot(math.log(tiny)) > 0:
        most = math.log(2 * np.linalg.norm(components) / radius)
        damping = math.exp(scipy.optimize.brentq(overshoot, math.log(tiny), most, xtol=1e-3))
        return axes @ (-components / (lifted + damping))
    step = -components / (lifted + tiny)
    if curvatures[0] < -100 * tiny:  # a saddle: leave along the direction of negative curvature
        step[0] = math.copysign(math.sqrt(max(radius**2 - step[1:] @ step[1:], 0)), step[0])
    return axes @ step


def _bfgs(
    objective: Objective,
    search: Search,
    limit: int,
    report: Callable[[Search], None],
    tolerance: float,
) -> None:
    before = search.iterations
    descend(objective, search, limit - before, report, least_gradient=10 * tolerance)
    # L-BFGS-B cannot tell an optimum from a stall, so the exact Hessian decides.
    gradient, hessian = objective.gradient(search.z), objective.curvature(search.z, False)
    left = _remaining_gain(objective, search.z, gradient, hessian)
    search.converged = left < _hidden_gain(search)
    search.stalled = not search.converged and search.iterations <= before + 1


def descend(
    objective: Objective,
    search: Search,
    steps: int,
    report: Callable[[Search], None],
    least_gain: float = 0.0,
    least_gradient: float = 0.0,
) -> None:
    """Take steps of BFGS from a point whose value ``search`` holds, with no convergence test."""
    # L-BFGS-B opens with the whole gradient as its step, so that is scaled to length 1.
    scale = max(1.0, float(np.linalg.norm(objective.gradient(search.z))))

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        value = value_or_inf(objective, z)
        if value == math.inf:  # a finite wall lets the line search step back
            return search.value / scale + 1, np.zeros_like(z)
        if value < search.value:
            search.z, search.value = z.copy(), value
        return value / scale, objective.gradient(z) / scale

    previous = search.value

    def count(z: np.ndarray) -> None:
        nonlocal previous
        search.iterations += 1
        report(search)
        if previous - search.value < least_gain:
            raise StopIteration
        previous = search.value

    scipy.optimize.minimize(
        value_and_gradient,
        search.z,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(objective.lower, objective.upper),
        callback=count,
        options={"maxiter": steps, "ftol": 1e-15, "gtol": least_gradient / scale},
    )
