"""Maximum likelihood for a standardised problem: a start, a pilot fit, and the search."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from .._arguments import as_positive
from .._engine.shards import Shards
from .._engine.statistics import Engine
from .._optimize.minimize import STALLED_TOLERANCE, TOLERANCE, Search, minimize
from .problem import Problem
from .surface import NU, NUGGET, VARIANCE, Surface

_MAX_ITERATIONS = 200
# The nugget's offset follows the covariance's small eigenvalues, and is reset this often. BFGS
# forgets its curvature at a reset, so it runs longer.
_ROUND = {"newton": 10, "fisher": 10, "bfgs": 50}
# A nugget below this share of those eigenvalues hardly changes the likelihood.
_OFFSET_SHARE = 0.1
# From this many sites on, pilot fits are cheaper than the iterations that they save. They are
# Vecchia fits on thinned samples: one with few neighbours, then one with as many as the real fit.
_PILOT_FROM, _FEW_NEIGHBORS, _MANY_NEIGHBORS = 400, 10, 30
# A pilot keeps all of this many sites, or of this share if that is more, and thins the rest.
_PILOT_SITES, _PILOT_SHARE = 1000, 0.05
_PILOT_ITERATIONS, _PILOT_TOLERANCE = 20, 0.05
# Starting ranges fall from this share of the sites' spread, by this factor each, to their spacing.
_LONGEST_START, _START_STEP = 0.7, 4.7
_START_RATIOS = (0.01, 0.3)
# Where V is singular to rounding, the least of these that helps is added to its diagonal. The first
# is a thousand times an entry's error, which leaves the log-likelihood right to about 0.01.
FLOORS = (1e-12, 1e-10, 1e-8)


class Maximizer:
    """One search. ``fixed`` names parameters as ``result.names`` does, in the data's units."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        state: np.ndarray,
        fixed: Mapping[str, float],
        floor: float = 0.0,
    ) -> None:
        state, held, nugget = state.copy(), [], None
        for name, value in fixed.items():
            if name == "nugget":
                nugget = value / problem.y_unit**2
            else:
                place, state_value = _place(problem, name, value)
                state[place] = state_value
                held.append(place)
        self.surface = Surface(problem, engine, state, held, nugget, floor)
        self.search = Search(self.surface.coordinates(state), rounding=self.surface.rounding)
        self._set_offset(state, _OFFSET_SHARE * state[NUGGET] or 1.0)

    @property
    def state(self) -> np.ndarray:
        return self.surface.evaluate(self.search.z, 0).state.copy()

    def start_value(self) -> float:
        try:
            return self.surface.value(self.search.z, 0)
        except NotPSDError:
            return np.inf

    def run(
        self,
        method: str,
        report: Callable[[Search], None] = lambda search: None,
        max_iterations: int = _MAX_ITERATIONS,
        tolerance: float = TOLERANCE,
    ) -> "Maximizer":
        surface, search = self.surface, self.search
        while not (search.converged or search.stalled or search.iterations >= max_iterations):
            here = surface.evaluate(search.z, 2 if method == "newton" else 1)
            self._set_offset(here.state, _OFFSET_SHARE * here.eigenvalue)
            steps = min(_ROUND[method], max_iterations - search.iterations)
            minimize(surface, search, method, steps, report, tolerance)
            singular = surface.evaluate(search.z, 1).eigenvalue < FLOORS[0] and not surface.floor
            if (singular or search.stalled) and surface.floor < FLOORS[-1]:
                surface.set_floor(min(floor for floor in FLOORS if floor > surface.floor))
                search.restart()
        return self

    def _set_offset(self, state: np.ndarray, offset: float) -> None:
        self.surface.set_offset(offset)
        self.search.z = self.surface.coordinates(state)


def _place(problem: Problem, name: str, value: float) -> tuple[int, float]:
    if name == "nu":
        return NU, value
    if name == "sigma":
        return VARIANCE, (value / problem.y_unit) ** 2
    axis = int(name[4:-1] or 0)  # "rho" or "rho[k]"
    return axis, np.log(value / problem.geometry.units[axis])


def candidate_starts(problem: Problem, init: Mapping[str, Any] | None) -> list[np.ndarray]:
    """States that agree with ``init``, and span the likely values of whatever it leaves open."""
    geometry, init = problem.geometry, dict(init or {})
    known = ["sigma", "rho", "nu", "nugget", "beta"] + ["angle"] * bool(geometry.planes)
    if unknown := [name for name in init if name not in known]:
        raise ValueError(f"init has unknown names {unknown}. Use {', '.join(known)}.")
    count = max(3, 1 + math.ceil(math.log(_LONGEST_START / problem.spacing, _START_STEP)))
    ranges = _LONGEST_START / _START_STEP ** np.arange(count)
    shapes = [np.append([np.log(r)] * geometry.ranges, [0] * len(geometry.planes)) for r in ranges]
    if "rho" in init:
        rho = [
            as_positive(value, "init['rho']") for value in _entries(init, "rho", geometry.ranges)
        ]
        angles = _entries({"angle": 0.0, **init}, "angle", len(geometry.planes)).astype(float)
        shapes = [geometry.coordinates(np.array(rho), angles)]
    nu = as_positive(init.get("nu", 1.0), "init['nu']")
    variance = (
        as_positive(init.get("sigma", problem.y_unit), "init['sigma']") / problem.y_unit
    ) ** 2
    nugget = problem.options.fixed.get("nugget", init.get("nugget"))
    ratios = list(_START_RATIOS)
    if nugget is not None:
        ratios = [as_positive(nugget, "init['nugget']", zero=True) / problem.y_unit**2 / variance]
    return [np.append(s, [nu, ratio, variance]) for s, ratio in itertools.product(shapes, ratios)]


def _entries(init: Mapping[str, Any], name: str, count: int) -> np.ndarray:
    values = np.ravel(np.asarray(init[name]))
    if len(values) not in (1, count):
        raise ValueError(f"init[{name!r}] has {len(values)} values. Pass one, or {count}.")
    return np.resize(values, count)


def prepare(
    problem: Problem, init: Mapping[str, Any] | None, shards: Shards
) -> tuple[Maximizer, np.ndarray]:
    """A search at its start, and the metric in which its neighbours were chosen."""
    options, starts = problem.options, candidate_starts(problem, init)
    metric, fallback = np.eye(len(problem.centre)), starts
    if init and "rho" in init:
        metric = _metric(problem, starts[0])
    elif problem.n >= _PILOT_FROM and not init:
        with contextlib.suppress(NotPSDError):
            for neighbors, dense, method in _pilots(problem):
                pilot = problem.engine(neighbors, metric, shards, dense)
                search = _best_start(problem, pilot, starts, method)
                search.run(method, max_iterations=_PILOT_ITERATIONS, tolerance=_PILOT_TOLERANCE)
                starts, metric = [search.state], _metric(problem, search.state)
    engine = problem.engine(options.neighbors, metric, shards)
    try:
        return _best_start(problem, engine, starts, options.method), metric
    except NotPSDError as error:
        # Shorter ranges are better conditioned; a range that the user chose is kept.
        shorter = [] if init and "rho" in init else [_shortened(problem, s) for s in fallback]
        with contextlib.suppress(NotPSDError):
            return _best_start(problem, engine, fallback + shorter, options.method), metric
        raise NotPSDError(
            "The covariance is singular at the starting values: sites nearly coincide, or nu or "
            "rho is too large. Pass nugget=True, a smaller nu, or a shorter rho in init."
        ) from error


def second_opinion(
    problem: Problem, first: Maximizer, report: Callable[[Search], None]
) -> Maximizer:
    """A small data set can have two modes: a rough field with no nugget, and a smoother one with
    noise. After ending in the first, this looks for the second, and returns the better."""
    state, options = first.state, problem.options
    if problem.n >= _PILOT_FROM or options.fixed or state[NUGGET] > 0 or not first.search.converged:
        return first
    state[NU], state[NUGGET] = 2 * state[NU], first.surface.offset / _OFFSET_SHARE
    other = Maximizer(problem, first.surface.engine, state, options.fixed)
    other.search.iterations = first.search.iterations
    with contextlib.suppress(NotPSDError):
        other.run(options.method, report)
    better = other.search.value < first.search.value - STALLED_TOLERANCE
    return other if better and other.search.converged else first


def _pilots(problem: Problem) -> list[tuple[int, int, str]]:
    """(neighbours, sites kept whole, method). The second must cost much less than the fit."""
    neighbors, dense = problem.options.neighbors, max(_PILOT_SITES, int(_PILOT_SHARE * problem.n))
    second = problem.n >= (4 * _PILOT_SITES if neighbors else 2 * _PILOT_FROM)
    first = _FEW_NEIGHBORS, 2 * dense, "fisher"
    return [first] + [(neighbors or _MANY_NEIGHBORS, dense, "newton")] * second


def tolerance_for(n: int) -> float:
    """Passes over large data are dear, and the last would only confirm the others. So the
    tolerance grows from 500 sites on, up to 0.014 standard errors at 23,000."""
    return min(STALLED_TOLERANCE, TOLERANCE * max(1, n / 500) ** 3)


def _best_start(
    problem: Problem, engine: Engine, starts: list[np.ndarray], method: str
) -> Maximizer:
    searches = [Maximizer(problem, engine, state, problem.options.fixed) for state in starts]
    best = min(searches, key=Maximizer.start_value) if len(searches) > 1 else searches[0]
    best.surface.evaluate(best.search.z, 2 if method == "newton" else 1)
    return best


def _shortened(problem: Problem, state: np.ndarray) -> np.ndarray:
    """With ranges shrunk to about the spacing of sites on a line."""
    return state - np.log(problem.n) * (np.arange(len(state)) < problem.geometry.ranges)


def _metric(problem: Problem, state: np.ndarray) -> np.ndarray:
    """The state's transform up to scale, to 7 bits so that rounding cannot change neighbours."""
    transform = problem.geometry.transform(state[:NU])
    mantissa, exponent = np.frexp(transform / np.abs(transform).max())
    return np.ldexp(np.round(mantissa * 128) / 128, exponent)
