"""The search for the maximum: cheap pilot stages, alternative starts, and the final stage."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.linalg import JITTERS
from ..._engine.solvers.solver import TooSlow
from ..._optimize.minimize import STALLED_TOLERANCE
from ..model.neighbor_metric import neighbor_metric
from ..model.terms.matern_parameters import NU_BOUNDS
from ..model.units import with_held
from .inference import Inference, Stage
from .local_search import LocalSearch
from .resources import check_resources
from .starts import off_the_plateau, range_spans, shortened

# A start this far from the maximum found, as a ratio of ranges, and this near it in log-likelihood,
# may lead to another. So may any range that beats both its neighbours. So many are tried.
_FAR_RATIO, _NEAR_GAP, _ALTERNATIVES = 10.0, 8.0, 3
# The ranges are scanned again, up to so many times, if that gained this much.
_SCANS, _NEW_MAXIMUM = 3, 0.1
# A scan moves a range by this factor at a time. Its dips count, and its points this near the
# maximum in log-likelihood. So many of the best are searched from.
_SCAN_STEP, _SCAN_GAP, _FROM_A_SCAN = 3.0, 8.0, 2
# A point this near it is the maximum itself, or differs only in a range that does not matter.
_SAME_PLATEAU = 0.01
# A search may stop once it is predicted to close less than this share of a gap.
_GAP_SHARE = 0.25
# Which inputs a search finds idle depends on the order that it starts from. So with many ranges,
# the fits at the orders that users would fix are starts too.
_ORDERS = (0.5, 1.5, 2.5, NU_BOUNDS[1])
# On more data than a sample, a maximum is challenged from the first order if its own is above the
# second, and otherwise from the third. Two maxima differ if their orders do by this factor.
_ROUGH, _MIDDLE, _SMOOTH, _OTHER_ORDER = 0.7, 2.0, 10.0, 2.0
# With many inputs, blocks can misjudge the log-likelihoods of two maxima by over a hundred.
_PILOT_GAP = 300.0


def best_of(searches: Iterable[LocalSearch]) -> LocalSearch:
    """Return the first, unless another is better by more than rounding and no less converged."""
    best, *others = searches
    for other in others:
        settled = other.search.converged or not best.search.converged
        if settled and other.value < best.value - STALLED_TOLERANCE:
            best = other
    return best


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
        problem, self._has_init = self.problem, bool(init)
        self.has_ranges = "rho" in init or problem.holds("rho")
        check_resources(problem, inference.observations.most_sites)
        self._plans = inference.plans(with_pilots=problem.is_searched and not init)
        self.metric = np.eye(len(problem.centre))
        if self.has_ranges:
            start = with_held(problem, starts[0], problem.options.fixed)[0]
            self.metric = neighbor_metric(problem, start)
        self.stage = self._next_stage()
        self._has_tried_orders = self._has_init or not problem.has_many_ranges
        # The best search of the final likelihood so far, which an interrupted fit returns.
        self.best: LocalSearch | None = None

    def _next_stage(self) -> Stage:
        return self.inference.stage(self._plans.pop(0), self.metric)

    def first_maximum(self, fixed: Mapping[str, float]) -> LocalSearch:
        """Return the best maximum of the first stage."""
        try:
            found = self._from_the_starts(fixed)
        except TooSlow:
            self.stage = self._next_stage()
            found = self._from_the_starts(fixed)
        stage = self.stage
        for held in [] if self._has_init else self._contained_models():
            with contextlib.suppress(NotPSDError):
                simpler = self._from_the_starts({**fixed, **held})
                freed = stage.run(stage.start(simpler.state, simpler.objective.jitter, fixed))
                found = min(found, freed, key=lambda local: local.value)
        return found

    def _contained_models(self) -> Iterator[dict[str, float]]:
        """Yield the held values of simpler models whose maxima are starts too."""
        problem = self.problem
        for each in problem.family.parameters:
            if each.contains_a_family and not problem.holds(each.name):
                yield {each.name: each.value(each.bounds[0])}
        is_cheap = not (self.stage.plan.sites or self.inference.settings.has_dear_values)
        if is_cheap and problem.has_many_ranges and self._held_order(1):
            self._has_tried_orders = True
            yield from map(self._held_order, _ORDERS)

    def _held_order(self, order: float) -> dict[str, float]:
        """Hold every order of a single field, if all are free."""
        is_free = self.problem.n_fields == 1 and not self.problem.holds("nu", any)
        return dict.fromkeys(self.problem.parameters["nu"].indices if is_free else (), order)

    def _from_the_starts(self, fixed: Mapping[str, float]) -> LocalSearch:
        stage = self.stage
        alike = itertools.groupby(self.starts, lambda state: state.shape.tobytes())
        by_range = [best_of([stage.start(s, fixed=fixed) for s in group]) for _, group in alike]
        values, first = np.array([local.value for local in by_range]), best_of(by_range)
        if first.value == math.inf and self.problem.holds("rho"):
            first = self.resumed(self.starts[0], 0.0)
        elif first.value == math.inf:
            first = self._better_conditioned(fixed)
        self.run(first)
        if self._has_init:
            return first
        found = best_of([first, *map(stage.run, self._alternatives(by_range, values, first))])
        found = self._after_scans(found, fixed)
        if "nugget" in fixed or found.objective.jitter or self._lacks_close_pairs:
            return found
        if found.state.nugget == 0:
            other = stage.start(_with_noise(found), fixed=fixed)
        else:
            # A little noise can hide a mode with none, which only the closest sites tell apart.
            other = stage.start(replace(found.state, nugget=0.0), fixed=fixed)
            if other.value > found.value + _NEAR_GAP:
                return found
        other.search.iterations = found.search.iterations
        return best_of([found, stage.run(other)])

    def _after_scans(self, found: LocalSearch, fixed: Mapping[str, float]) -> LocalSearch:
        """Move one range at a time away from a maximum, and search again from the best points."""
        problem = self.problem
        has_several = problem.geometry.ranges > 1 or problem.options.columns
        if not has_several or found.value == math.inf:
            return found
        # Components are added one by one, unless they have columns of their own.
        fields = slice(None if problem.options.columns else 1)
        places = problem.layout.shape[fields, : problem.geometry.ranges].ravel()
        spans = range_spans(problem)[fields].reshape(-1, 2)
        for _ in range(_SCANS):
            chosen = []
            for place, span in zip(places, spans, strict=True):
                if found.objective.estimated[place]:
                    chosen += self._scan(found, fixed, place, span)
            chosen.sort(key=lambda local: local.value)
            earlier, found = found, best_of([found, *map(self.stage.run, chosen[:_FROM_A_SCAN])])
            if found.value > earlier.value - _NEW_MAXIMUM:
                break
        return found

    def _scan(
        self, found: LocalSearch, fixed: Mapping[str, float], place: int, span: np.ndarray
    ) -> list[LocalSearch]:
        """Return the starts along one log range that are dips, or near the maximum's value."""
        state, points = found.state, []
        here, step = state.vector()[place], math.log(_SCAN_STEP)
        first, last = np.round((span - here) / step)
        for log_range in here + step * np.union1d(np.arange(first, last + 1), 0):
            vector = state.vector()
            vector[place] = log_range
            moved = state.with_vector(vector)
            is_here = log_range == here
            points.append(
                found if is_here else self.stage.start(moved, found.objective.jitter, fixed)
            )
        values = np.array([local.value for local in points])
        is_chosen = _dips(values) | (values < found.value + _SCAN_GAP)
        is_chosen &= np.abs(values - found.value) > _SAME_PLATEAU
        return list(itertools.compress(points, is_chosen))

    @property
    def _lacks_close_pairs(self) -> bool:
        """A sample of a table cannot tell whether there is noise."""
        return self.stage.plan.neighbors is None and self.stage.plan.sites is not None

    def _alternatives(
        self, by_range: list[LocalSearch], values: np.ndarray, first: LocalSearch
    ) -> list[LocalSearch]:
        """Choose the other starts that are worth a search. ``values`` are those at the starts."""
        found = self.problem.geometry.mean_range(first.state.shape[0])
        ratios = self.problem.field.starting_ranges(self.problem)[: len(values)] / found
        ratios = np.maximum(ratios, 1 / ratios)
        is_chosen = _dips(values) | ((ratios > _FAR_RATIO) & (values < first.value + _NEAR_GAP))
        chosen = [by_range[k] for k in np.argsort(values) if is_chosen[k]]
        return [local for local in chosen if local is not first][:_ALTERNATIVES]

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
            with contextlib.suppress(TooSlow):
                maxima = self._continued(starts)
            if not (self._has_tried_orders or self._lacks_close_pairs):
                self._has_tried_orders = True
                maxima += self._from_another_order(maxima[0])
            maxima = _distinct(maxima)
        self.best = maxima[0]
        return self.best

    def _for_the_next_stage(self, found: LocalSearch) -> Parameters:
        state = found.state
        has_noise = state.nugget or found.objective.jitter
        if self._lacks_close_pairs and self.inference.settings.has_one_nugget and not has_noise:
            state = _with_noise(found)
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

    def _from_another_order(self, found: LocalSearch) -> list[LocalSearch]:
        """Hold a rough order in place of a smooth one, or the reverse, and then free it."""
        stage, fixed, jitter = self.stage, self.problem.options.fixed, found.objective.jitter
        if not (orders := self._held_order(_ROUGH if found.state.nu.max() > _MIDDLE else _SMOOTH)):
            return []
        held = stage.run(stage.start(found.state, jitter, {**fixed, **orders}))
        if held.value == math.inf:
            return []
        return [stage.run(stage.start(held.state, held.objective.jitter))]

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


def _dips(values: np.ndarray) -> np.ndarray:
    """Mark the values that are below both their neighbours."""
    padded = np.pad(values, 1, constant_values=np.inf)
    return values < np.minimum(padded[:-2], padded[2:])


def _distinct(maxima: list[LocalSearch]) -> list[LocalSearch]:
    """Put the best first, and keep the others that have another order."""
    best = best_of(maxima)
    others = [each for each in maxima if each is not best and each.value < math.inf]
    ratios = [np.exp(np.abs(np.log(each.state.nu / best.state.nu)).max()) for each in others]
    return [best, *itertools.compress(others, [ratio > _OTHER_ORDER for ratio in ratios])]


def _with_noise(found: LocalSearch) -> Parameters:
    """A rough field with no noise can hide a second mode, which is smoother and noisy."""
    state = found.state.with_vector(found.state.vector())
    state.nu[state.variance > 0] *= 2
    return replace(state, nugget=found.eigenvalue * state.variance.max())
