"""The search for the maximum: cheap pilot fits, rival starts, and the final climb."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.shards import Team
from ..._engine.solvers.linalg import JITTERS
from ..._optimize.minimize import STALLED_TOLERANCE, Search
from ..model.latent_patterns import LatentObservations, paired_sample
from ..model.neighbor_metric import neighbor_metric
from ..model.parameter_names import with_held
from ..model.patterns import Observations, check_room
from ..model.problem import Problem
from . import starts
from .local_search import LocalSearch
from .objective import NU_BOUNDS
from .stages import StagePlan, rungs

# A start this far from the maximum found, as a ratio of ranges, and this near it in log-likelihood,
# may lead to another. So may any range that beats both its neighbours. So many are tried.
_RIVAL_DISTANCE, _RIVAL_GAP, _RIVALS = 10.0, 8.0, 3
# Which inputs a search finds idle depends on the order that it starts from. So with many ranges,
# the fits at the orders that users would fix are starts too.
_ORDERS = (0.5, 1.5, 2.5, NU_BOUNDS[1])


@dataclass(frozen=True)
class Stage:
    """A likelihood, and how it is climbed."""

    problem: Problem
    likelihood: Any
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
    ) -> LocalSearch:
        fixed = self.problem.options.fixed if fixed is None else fixed
        return LocalSearch(self.problem, self.likelihood, state, fixed, floor, sizes)

    def run(self, climb: LocalSearch) -> LocalSearch:
        """A climb that cannot be evaluated is returned as it is, with the value inf."""
        with contextlib.suppress(NotPSDError):
            climb.run(self.method, self.report, self.max_iterations, self.tolerance)
        return climb


def best_of(climbs: Iterable[LocalSearch]) -> LocalSearch:
    """The first, unless another is better by more than rounding and no less converged."""
    best, *others = climbs
    for other in others:
        settled = other.search.converged or not best.search.converged
        if settled and other.value < best.value - STALLED_TOLERANCE:
            best = other
    return best


class MultistageFit:
    """The stages of one fit, from the cheapest pilot to the real likelihood."""

    def __init__(
        self,
        problem: Problem,
        init: Mapping[str, Any],
        team: Team,
        report: Callable[[Search], None],
        first_starts: list[list[Parameters]] | None = None,
    ) -> None:
        self.problem, self._init, self._team, self._report = problem, init, team, report
        self.starts = first_starts or starts.first_starts(problem, init)
        self.has_ranges = "rho" in init or problem.holds("rho")
        self._observations: Any = (LatentObservations if problem.is_latent else Observations)(
            problem
        )
        check_room(problem, self._observations.most_sites)
        with_pilots = problem.is_searched and not init
        self._rungs = rungs(problem, self._observations.most_sites, with_pilots)
        # Neighbours are the nearest under this linear map.
        self.metric = np.eye(len(problem.centre))
        if self.has_ranges:
            start = with_held(problem, self.starts[0][0], problem.options.fixed)[0]
            self.metric = neighbor_metric(problem, start)
        self.stage = self._next_stage()
        # The best climb of the real likelihood so far, which an interrupted fit returns.
        self.best: LocalSearch | None = None

    def _next_stage(self) -> Stage:
        self._rung = self._rungs.pop(0)
        self.on_top = not self._rungs
        return self.stage_of(self._rung)

    def stage_of(self, rung: StagePlan) -> Stage:
        problem, observations, metric = self.problem, self._observations, self.metric
        if problem.is_latent:
            kept = paired_sample(problem.sites @ metric.T, rung.sites) if rung.sites else None
            found = observations.likelihood(
                self._team, rung.neighbors, metric, rung.tolerance, kept
            )
        else:
            blocks = observations.likelihood(rung.neighbors, metric, rung.sites, rung.weighted)
            found = self._team.shared(blocks)
        return Stage(problem, found, rung.method, self._report, rung.iterations, rung.tolerance)

    def first_climb(self, fixed: Mapping[str, float]) -> LocalSearch:
        """The best maximum of the first stage."""
        found, problem, stage = self._from_the_starts(fixed), self.problem, self.stage
        free_order = problem.options.components == 1 and "nu" not in fixed
        is_cheap = not (self._rung.sites or problem.is_latent)
        if self._init or not (is_cheap and problem.has_many_ranges and free_order):
            return found
        for order in _ORDERS:
            with contextlib.suppress(NotPSDError):
                held = self._from_the_starts({**fixed, "nu": order})
                freed = stage.run(stage.start(held.state, held.surface.floor, fixed))
                found = min(found, freed, key=lambda climb: climb.value)
        return found

    def _from_the_starts(self, fixed: Mapping[str, float]) -> LocalSearch:
        stage = self.stage
        by_range = [best_of([stage.start(s, fixed=fixed) for s in row]) for row in self.starts]
        heights, first = [climb.value for climb in by_range], best_of(by_range)
        if first.value == math.inf:
            is_held = self.problem.holds("rho")
            first = (
                self.resumed(self.starts[0][0], 0.0) if is_held else self._better_conditioned(fixed)
            )
        self.run(first)
        if self._init:
            return first
        found = best_of([first, *map(stage.run, self._rivals(by_range, heights, first))])
        if "nugget" in fixed or found.surface.floor or self._lacks_close_pairs:
            return found
        if found.state.nugget == 0:
            other = stage.start(_with_noise(found), fixed=fixed)
        else:
            # A little noise can hide a mode with none, which only the closest sites tell apart.
            other = stage.start(replace(found.state, nugget=0.0), fixed=fixed)
            if other.value > found.value + _RIVAL_GAP:
                return found
        other.search.iterations = found.search.iterations
        return best_of([found, stage.run(other)])

    @property
    def _lacks_close_pairs(self) -> bool:
        """A sample of a table cannot tell whether there is noise."""
        return self._rung.neighbors is None and self._rung.sites is not None

    def _rivals(
        self, by_range: list[LocalSearch], heights: list[float], first: LocalSearch
    ) -> list[LocalSearch]:
        found = self.problem.geometry.mean_range(first.state.shape[0])
        padded, rivals = [math.inf, *heights, math.inf], []
        for k in np.argsort(heights):
            ratio = starts.ranges(self.problem)[k] / found
            far = max(ratio, 1 / ratio) > _RIVAL_DISTANCE and heights[k] < first.value + _RIVAL_GAP
            if by_range[k] is not first and (far or heights[k] < min(padded[k], padded[k + 2])):
                rivals.append(by_range[k])
        return rivals[:_RIVALS]

    def _better_conditioned(self, fixed: Mapping[str, float]) -> LocalSearch:
        """Shorter ranges are; a range that the user chose is kept."""
        rows = [] if self.has_ranges else self.starts
        shorter = [starts.shortened(self.problem, s, self.problem.n) for row in rows for s in row]
        for state in shorter:
            if (climb := self.stage.start(state, fixed=fixed)).value < math.inf:
                return climb
        raise NotPSDError(
            "The covariance is singular at the starting values: sites nearly coincide, or nu or "
            "rho is too large. Pass nugget=True, a smaller nu, or a shorter rho in init."
        )

    def to_the_top(self, found: LocalSearch) -> LocalSearch:
        """Carry a maximum of the present stage through the rest."""
        while not self.on_top:
            state = found.state
            has_noise = state.nugget or found.surface.floor or self.problem.is_joint
            if self._lacks_close_pairs and not has_noise:
                state = _with_noise(found)
            self.metric = neighbor_metric(self.problem, state)
            self.stage = self._next_stage()
            climb = self.resumed(state, found.surface.floor, self._rung.scoring_steps > 0)
            climb.surface.inherit(found.surface)
            climb.search.scoring_steps = self._rung.scoring_steps
            found = self.run(climb)
        self.best = found
        return found

    def resumed(self, state: Parameters, floor: float, with_slopes: bool = False) -> LocalSearch:
        """Larger blocks can be singular where smaller ones were not, and then need a floor."""
        for least in [floor, *(f for f in JITTERS if f > floor)]:
            with contextlib.suppress(NotPSDError):
                climb = self.stage.start(state, least)
                if climb.surface.nll(climb.search.z, with_slopes).value < math.inf:
                    return climb
        return self._better_conditioned(self.problem.options.fixed)

    def run(self, climb: LocalSearch) -> LocalSearch:
        if self.on_top:
            self.best = climb
        return self.stage.run(climb)


def _with_noise(found: LocalSearch) -> Parameters:
    """A rough field with no noise can hide a second mode, which is smoother and noisy."""
    state = found.state
    smoother = np.where(state.variance > 0, 2, 1) * state.nu
    return replace(state, nu=smoother, nugget=found.eigenvalue * state.variance.max())
