"""The search for the maximum: cheap pilot stages, and the final stage."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.linalg import JITTERS
from ..._engine.solvers.memory import TooSlow
from ..model.neighbor_metric import neighbor_metric
from ..model.units import with_held
from . import proposals
from .inference import Inference, Stage
from .local_search import LocalSearch
from .proposals import Contest, Rule, best_of, challenged
from .resources import check_resources
from .starts import off_the_plateau, shortened

# A search may stop once it is predicted to close less than this share of a gap.
_GAP_SHARE = 0.25
# Two maxima differ if their orders do by this factor.
_OTHER_ORDER = 2.0
# With many inputs, blocks can misjudge the log-likelihoods of two maxima by over a hundred.
_PILOT_GAP = 300.0


def reaches(stage: Stage, local: LocalSearch, goal: float) -> bool:
    """Step until the value is at ``goal``, or the rest of the search is predicted to fall short."""
    while goal < local.value < math.inf and local.search.iterations < stage.plan.iterations:
        steps, tolerance = local.search.iterations, _GAP_SHARE * (local.value - goal)
        stage.with_plan(method="fisher", tolerance=tolerance, iterations=1).run(local)
        if local.search.iterations == steps:
            break
    return local.value <= goal


class MultistageFit:
    """The stages of one fit, from the cheapest pilot to the final likelihood."""

    def __init__(
        self, inference: Inference, init: Mapping[str, Any], starts: list[Parameters]
    ) -> None:
        self.inference, self.problem, self.starts = inference, inference.problem, starts
        problem = self.problem
        self.has_ranges = "rho" in init or problem.holds("rho")
        check_resources(problem, inference.observations.most_sites)
        # Whether the starts are near enough that neither pilots nor other starts are needed.
        self._has_starts = bool(init) or not problem.options.components
        self._plans = inference.plans(with_pilots=problem.is_searched and not self._has_starts)
        self.metric = np.eye(len(problem.centre))
        if self.has_ranges:
            start = with_held(problem, starts[0], problem.options.fixed)[0]
            self.metric = neighbor_metric(problem, start)
        self.stage = self._next_stage()
        self._has_tried_orders = self._has_starts or not problem.has_many_ranges
        # The best search of the final likelihood so far, which an interrupted fit returns.
        self.best: LocalSearch | None = None

    def _next_stage(self) -> Stage:
        return self.inference.stage(self._plans.pop(0), self.metric)

    def first_maximum(self, fixed: Mapping[str, float]) -> LocalSearch:
        """Return the best maximum of the first stage."""
        self._has_tried_orders |= proposals.tries_usual_orders(self.stage)
        with self._or_the_next_stage():
            return self._from_the_starts(fixed, proposals.RULES)
        self.stage = self._next_stage()
        return self._from_the_starts(fixed, proposals.RULES)

    def _or_the_next_stage(self) -> contextlib.suppress:
        """A solver may give way if a stage is left."""
        return contextlib.suppress(*[TooSlow] * bool(self._plans))

    def _from_the_starts(self, fixed: Mapping[str, float], rules: list[Rule]) -> LocalSearch:
        stage = self.stage
        alike = itertools.groupby(self.starts, lambda state: state.shape.tobytes())
        by_range = [best_of([stage.start(s, fixed=fixed) for s in group]) for _, group in alike]
        firsts, first = [(local.value, local) for local in by_range], best_of(by_range)
        if first.value == math.inf and self.problem.holds("rho"):
            first = self.resumed(self.starts[0], 0.0)
        elif first.value == math.inf:
            first = self._better_conditioned(fixed)
        contest = Contest(stage, fixed, firsts, self._contained)
        return challenged(contest, self.run(first), [] if self._has_starts else rules)

    def _contained(self, fixed: Mapping[str, float]) -> LocalSearch:
        return self._from_the_starts(fixed, proposals.OWN_RULES)

    def _better_conditioned(self, fixed: Mapping[str, float]) -> LocalSearch:
        """Start from shorter ranges, at which the covariance can be factorised. Ranges that the
        user chose are not changed."""
        for state in [] if self.has_ranges else self.starts:
            local = self.stage.start(shortened(self.problem, state, self.problem.n), fixed=fixed)
            if local.value < math.inf:
                return local
        raise NotPSDError(
            "The covariance is singular at the starting values: sites nearly coincide, or nu or "
            "rho is too large. Pass nugget=True, a smaller nu, or a shorter rho in init."
        )

    def finish(self, found: LocalSearch) -> LocalSearch:
        """Carry a maximum of the present stage through the remaining ones. A pilot may rank two
        maxima wrongly, so an alternative goes along as long as it might win."""
        maxima = [found]
        while self._plans:
            starts = [(self._for_the_next_stage(each), each) for each in maxima]
            self.metric = neighbor_metric(self.problem, starts[0][0])
            self.stage.release()
            self.stage = self._next_stage()
            with self._or_the_next_stage():
                maxima = self._continued(starts)
            if not (self._has_tried_orders or self.stage.lacks_close_pairs):
                self._has_tried_orders = True
                contest = Contest(self.stage, self.problem.options.fixed, [], self._contained)
                maxima += map(self.stage.run, proposals.opposite_order(contest, maxima[0]))
            maxima = _distinct(maxima)
        self.best = maxima[0]
        return self.best

    def _for_the_next_stage(self, found: LocalSearch) -> Parameters:
        state, settings = found.state, self.inference.settings
        has_noise = state.nugget or found.objective.jitter
        if self.stage.lacks_close_pairs and settings.has_one_nugget and not has_noise:
            state = proposals.with_noise(found)
        return off_the_plateau(self.problem, state) if self.stage.plan.sites else state

    def _continued(self, starts: list[tuple[Parameters, LocalSearch]]) -> list[LocalSearch]:
        """Search from each start, the best first. Another is dropped once it is predicted to fall
        short of that one, or in a pilot stage far short."""
        searches, scoring_steps = [], self.stage.plan.scoring_steps
        for state, earlier in starts:
            local = self.resumed(state, earlier.objective.jitter, with_gradient=scoring_steps > 0)
            local.objective.inherit(earlier.objective)
            local.search.scoring_steps = scoring_steps
            if self.stage.large:  # while it still holds this start's factor
                local.objective.gradient(local.search.z)
            searches.append(local)
        first, *others = sorted(searches, key=lambda local: local.value)
        goal = self.run(first).value + (_PILOT_GAP if self._plans else 0)
        others = [local for local in others if reaches(self.stage, local, goal)]
        return [first, *map(self.stage.run, others)]

    def resumed(self, state: Parameters, jitter: float, with_gradient: bool = False) -> LocalSearch:
        """Start with as little jitter as will do. Larger blocks can need more than smaller ones."""
        for least in [jitter, *(each for each in JITTERS if each > jitter)]:
            with contextlib.suppress(NotPSDError):
                local = self.stage.start(state, least)
                if local.objective.nll(local.search.z, with_gradient).value < math.inf:
                    return local
        return self._better_conditioned(self.problem.options.fixed)

    def run(self, local: LocalSearch) -> LocalSearch:
        if not self._plans:
            self.best = local
        return self.stage.run(local)


def _distinct(maxima: list[LocalSearch]) -> list[LocalSearch]:
    """Put the best first, and keep the others that have another order."""
    best = best_of(maxima)
    others = [each for each in maxima if each is not best and each.value < math.inf]
    ratios = [np.exp(np.abs(np.log(each.state.nu / best.state.nu)).max()) for each in others]
    return [best, *itertools.compress(others, [ratio > _OTHER_ORDER for ratio in ratios])]
