"""The search for the maximum: cheap pilot fits, rival starts, and the final climb."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.likelihood import Likelihood
from ..._engine.linalg import FLOORS
from ..._engine.parameters import Parameters
from ..._engine.shards import Team
from ..._optimize.minimize import STALLED_TOLERANCE, TOLERANCE, Search
from ..model.neighbor_metric import neighbor_metric
from ..model.options import Options
from ..model.patterns import Observations
from ..model.problem import Problem
from . import starts
from .climb import MAX_ITERATIONS, Climb

# From this many sites on, pilot fits are cheaper than the iterations that they save. They are
# Vecchia fits: the first on a thinned sample with few neighbours, and the second on more data.
_PILOT_FROM, _FEW_NEIGHBORS, _MANY_NEIGHBORS = 400, 10, 30
# The first keeps this many sites of each level, or this share of all sites if that is more.
_PILOT_SITES, _PILOT_SHARE = 1000, 0.02
# From this many sites on, a sample with all the neighbours is a better second pilot than all the
# sites with few. And Fisher's information is so near the Hessian that it serves the first steps.
_LARGE, _LARGE_SHARE, _SCORING_STEPS = 40_000, 0.06, 2
# A pilot's tolerance grows with the root of its thinning, as its own errors do.
_PILOT_ITERATIONS, _PILOT_TOLERANCE = 20, 0.05
# This is 0.045 standard errors, less than Vecchia's approximation itself moves an estimate.
_LOOSEST_TOLERANCE = 1e-3
# A start this far from the maximum found, as a ratio of ranges, and this near it in log-likelihood,
# may lead to another. So may any range that beats both its neighbours. So many are tried.
_RIVAL_DISTANCE, _RIVAL_GAP, _RIVALS = 10.0, 8.0, 3


@dataclass(frozen=True)
class Stage:
    """A likelihood, and how it is climbed."""

    problem: Problem
    likelihood: Likelihood
    method: str
    report: Callable[[Search], None]
    max_iterations: int
    tolerance: float

    def start(
        self,
        state: Parameters,
        floor: float = 0.0,
        fixed: Mapping[str, float] | None = None,
        sizes: np.ndarray | None = None,
    ) -> Climb:
        fixed = self.problem.options.fixed if fixed is None else fixed
        return Climb(self.problem, self.likelihood, state, fixed, floor, sizes)

    def run(self, climb: Climb) -> Climb:
        """A climb that cannot be evaluated is returned as it is, with the value inf."""
        with contextlib.suppress(NotPSDError):
            climb.run(self.method, self.report, self.max_iterations, self.tolerance)
        return climb


def best_of(climbs: Iterable[Climb]) -> Climb:
    """The first, unless another is better by more than rounding and no less converged."""
    best, *others = climbs
    for other in others:
        settled = other.search.converged or not best.search.converged
        if settled and other.value < best.value - STALLED_TOLERANCE:
            best = other
    return best


class Ladder:
    """The stages of one fit, from the cheapest pilot to the real likelihood."""

    def __init__(
        self,
        problem: Problem,
        init: Mapping[str, Any],
        team: Team,
        report: Callable[[Search], None],
    ) -> None:
        self.problem, self._init, self._team, self._report = problem, init, team, report
        self._starts = starts.first_starts(problem, init)
        self._observations = Observations(problem)
        self._observations.check_memory()
        self._pilots = [] if init else _pilots(self._observations.most_sites, problem.options)
        # Neighbours are the nearest under this linear map.
        self.metric = np.eye(len(problem.centre))
        if "rho" in init:
            self.metric = neighbor_metric(problem, self._starts[0][0])
        self.stage = self._next_stage()
        # The best climb of the real likelihood so far, which an interrupted fit returns.
        self.best: Climb | None = None

    def _next_stage(self) -> Stage:
        options, self.on_top = self.problem.options, not self._pilots
        if self.on_top:
            neighbors, thinned_to, method = options.neighbors, None, options.method
            limits = MAX_ITERATIONS, _tolerance(self._observations.most_sites)
        else:
            neighbors, thinned_to, method = self._pilots.pop(0)
            # Fisher scoring crawls where one of several components trades off against another.
            method = "newton" if options.components > 1 else method
            stride = max(1, self._observations.most_sites / thinned_to) if thinned_to else 1
            limits = _PILOT_ITERATIONS * options.components, _PILOT_TOLERANCE * stride**0.5
        likelihood = self._observations.likelihood(neighbors, self.metric, thinned_to)
        return Stage(self.problem, self._team.shared(likelihood), method, self._report, *limits)

    def first_climb(self, fixed: Mapping[str, float]) -> Climb:
        """The best maximum of the first stage that the starts lead to."""
        stage = self.stage
        by_range = [best_of([stage.start(s, fixed=fixed) for s in row]) for row in self._starts]
        heights, first = [climb.value for climb in by_range], best_of(by_range)
        if first.value == math.inf:
            first = self._better_conditioned(fixed)
        self._run(first)
        if self._init:
            return first
        found = best_of([first, *map(stage.run, self._rivals(by_range, heights, first))])
        if "nugget" in fixed or found.surface.floor:
            return found
        state = found.state
        if state.nugget == 0:
            # A rough field with no noise can hide a second mode, which is smoother and noisy.
            noisy = replace(
                state,
                nu=np.where(state.variance > 0, 2, 1) * state.nu,
                nugget=found.eigenvalue * state.variance.max(),
            )
            other = stage.start(noisy, fixed=fixed)
        else:
            # And a little noise can hide one with none, which only the closest sites tell apart.
            other = stage.start(replace(state, nugget=0.0), fixed=fixed)
            if other.value > found.value + _RIVAL_GAP:
                return found
        other.search.iterations = found.search.iterations
        return best_of([found, stage.run(other)])

    def _rivals(self, by_range: list[Climb], heights: list[float], first: Climb) -> list[Climb]:
        found = self.problem.geometry.mean_range(first.state.shape[0])
        padded, rivals = [math.inf, *heights, math.inf], []
        for k in np.argsort(heights):
            ratio = starts.ranges(self.problem)[k] / found
            far = max(ratio, 1 / ratio) > _RIVAL_DISTANCE and heights[k] < first.value + _RIVAL_GAP
            if by_range[k] is not first and (far or heights[k] < min(padded[k], padded[k + 2])):
                rivals.append(by_range[k])
        return rivals[:_RIVALS]

    def _better_conditioned(self, fixed: Mapping[str, float]) -> Climb:
        """Shorter ranges are; a range that the user chose is kept."""
        rows = [] if "rho" in self._init else self._starts
        shorter = [starts.shortened(self.problem, s, self.problem.n) for row in rows for s in row]
        for state in shorter:
            if (climb := self.stage.start(state, fixed=fixed)).value < math.inf:
                return climb
        raise NotPSDError(
            "The covariance is singular at the starting values: sites nearly coincide, or nu or "
            "rho is too large. Pass nugget=True, a smaller nu, or a shorter rho in init."
        )

    def to_the_top(self, found: Climb) -> Climb:
        """Carry a maximum of the present stage through the rest."""
        while not self.on_top:
            state = found.state
            self.metric = neighbor_metric(self.problem, state)
            self.stage = self._next_stage()
            scoring = self.on_top and _is_large(self._observations.most_sites, self.problem.options)
            climb = self._resumed(state, found.surface.floor, scoring)
            if scoring:
                climb.search.scoring_steps = _SCORING_STEPS
            found = self._run(climb)
        self.best = found
        return found

    def _resumed(self, state: Parameters, floor: float, with_slopes: bool) -> Climb:
        """Larger blocks can be singular where smaller ones were not, and then need a floor."""
        for least in [floor, *(f for f in FLOORS if f > floor)]:
            with contextlib.suppress(NotPSDError):
                climb = self.stage.start(state, least)
                if climb.surface.nll(climb.search.z, with_slopes).value < math.inf:
                    return climb
        return self._better_conditioned(self.problem.options.fixed)

    def _run(self, climb: Climb) -> Climb:
        if self.on_top:
            self.best = climb
        return self.stage.run(climb)


def _is_large(n: int, options: Options) -> bool:
    """Several components need all the data, and the exact Hessian, to be told apart."""
    return n >= _LARGE and options.components == 1


def _pilots(n: int, options: Options) -> list[tuple[int, int | None, str]]:
    """(neighbours, sites kept of each level, method). Each must cost much less than the next."""
    if n < _PILOT_FROM:
        return []
    thinned = _FEW_NEIGHBORS, max(_PILOT_SITES, int(_PILOT_SHARE * n)), "fisher"
    neighbors = options.neighbors
    if neighbors is None and n >= 2 * _PILOT_FROM:
        return [thinned, (_MANY_NEIGHBORS, None, "newton")]
    if neighbors is not None and neighbors >= 2 * _FEW_NEIGHBORS and n >= 2 * _PILOT_SITES:
        if _is_large(n, options):
            return [thinned, (neighbors, int(_LARGE_SHARE * n), "fisher")]
        return [thinned, (_FEW_NEIGHBORS, None, "fisher")]
    return [thinned]


def _tolerance(n: int) -> float:
    """Passes over large data are dear, and the last would only confirm the others. So the
    tolerance grows from 500 sites on, as far as ``_LOOSEST_TOLERANCE`` at 50,000."""
    return min(_LOOSEST_TOLERANCE, TOLERANCE * max(1, n / 500) ** 3)
