"""The search for the maximum: cheap pilot stages, alternative starts, and the final stage."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.linalg import JITTERS
from ..._optimize.minimize import STALLED_TOLERANCE
from ..likelihood.patterns import check_room
from ..model.neighbor_metric import neighbor_metric
from ..model.terms.matern_parameters import NU_BOUNDS
from ..model.units import with_held
from .inference import Inference, Stage
from .local_search import LocalSearch
from .starts import shortened

# A start this far from the maximum found, as a ratio of ranges, and this near it in log-likelihood,
# may lead to another. So may any range that beats both its neighbours. So many are tried.
_FAR_RATIO, _NEAR_GAP, _ALTERNATIVES = 10.0, 8.0, 3
# Which inputs a search finds idle depends on the order that it starts from. So with many ranges,
# the fits at the orders that users would fix are starts too.
_ORDERS = (0.5, 1.5, 2.5, NU_BOUNDS[1])


def best_of(searches: Iterable[LocalSearch]) -> LocalSearch:
    """Return the first, unless another is better by more than rounding and no less converged."""
    best, *others = searches
    for other in others:
        settled = other.search.converged or not best.search.converged
        if settled and other.value < best.value - STALLED_TOLERANCE:
            best = other
    return best


class MultistageFit:
    """The stages of one fit, from the cheapest pilot to the final likelihood."""

    def __init__(
        self, inference: Inference, init: Mapping[str, Any], starts: list[Parameters]
    ) -> None:
        self.inference, self.problem, self.starts = inference, inference.problem, starts
        problem, self._has_init = self.problem, bool(init)
        self.has_ranges = "rho" in init or problem.holds("rho")
        check_room(problem, inference.observations.most_sites)
        self._plans = inference.plans(with_pilots=problem.is_searched and not init)
        self.metric = np.eye(len(problem.centre))
        if self.has_ranges:
            start = with_held(problem, starts[0], problem.options.fixed)[0]
            self.metric = neighbor_metric(problem, start)
        self.stage = self._next_stage()
        # The best search of the final likelihood so far, which an interrupted fit returns.
        self.best: LocalSearch | None = None

    def _next_stage(self) -> Stage:
        return self.inference.stage(self._plans.pop(0), self.metric)

    def first_maximum(self, fixed: Mapping[str, float]) -> LocalSearch:
        """Return the best maximum of the first stage."""
        found, problem, stage = self._from_the_starts(fixed), self.problem, self.stage
        free_order = problem.options.components == 1 and "nu" not in fixed
        is_cheap = not (stage.plan.sites or self.inference.settings.has_dear_values)
        if self._has_init or not (is_cheap and problem.has_many_ranges and free_order):
            return found
        for order in _ORDERS:
            with contextlib.suppress(NotPSDError):
                held = self._from_the_starts({**fixed, "nu": order})
                freed = stage.run(stage.start(held.state, held.objective.jitter, fixed))
                found = min(found, freed, key=lambda local: local.value)
        return found

    def _from_the_starts(self, fixed: Mapping[str, float]) -> LocalSearch:
        stage = self.stage
        alike = itertools.groupby(self.starts, lambda state: state.shape.tobytes())
        by_range = [best_of([stage.start(s, fixed=fixed) for s in group]) for _, group in alike]
        values, first = [local.value for local in by_range], best_of(by_range)
        if first.value == math.inf and self.problem.holds("rho"):
            first = self.resumed(self.starts[0], 0.0)
        elif first.value == math.inf:
            first = self._better_conditioned(fixed)
        self.run(first)
        if self._has_init:
            return first
        found = best_of([first, *map(stage.run, self._alternatives(by_range, values, first))])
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

    @property
    def _lacks_close_pairs(self) -> bool:
        """A sample of a table cannot tell whether there is noise."""
        return self.stage.plan.neighbors is None and self.stage.plan.sites is not None

    def _alternatives(
        self, by_range: list[LocalSearch], values: list[float], first: LocalSearch
    ) -> list[LocalSearch]:
        """Choose the other starts that are worth a search. ``values`` are those at the starts."""
        found = self.problem.geometry.mean_range(first.state.shape[0])
        ratios = self.problem.field.starting_ranges(self.problem) / found
        padded, chosen = [math.inf, *values, math.inf], []
        for k in np.argsort(values):
            is_far = max(ratios[k], 1 / ratios[k]) > _FAR_RATIO
            is_promising = is_far and values[k] < first.value + _NEAR_GAP
            is_a_dip = values[k] < min(padded[k], padded[k + 2])
            if by_range[k] is not first and (is_promising or is_a_dip):
                chosen.append(by_range[k])
        return chosen[:_ALTERNATIVES]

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
        """Carry a maximum of the present stage through the remaining ones."""
        while self._plans:
            state, jitter = found.state, found.objective.jitter
            is_noiseless = self.inference.settings.has_one_nugget and not (state.nugget or jitter)
            if self._lacks_close_pairs and is_noiseless:
                state = _with_noise(found)
            self.metric = neighbor_metric(self.problem, state)
            self.stage = self._next_stage()
            local = self.resumed(state, jitter, with_gradient=self.stage.plan.scoring_steps > 0)
            local.objective.inherit(found.objective)
            local.search.scoring_steps = self.stage.plan.scoring_steps
            found = self.run(local)
        self.best = found
        return found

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


def _with_noise(found: LocalSearch) -> Parameters:
    """A rough field with no noise can hide a second mode, which is smoother and noisy."""
    state = found.state.with_vector(found.state.vector())
    state.nu[state.variance > 0] *= 2
    return replace(state, nugget=found.eigenvalue * state.variance.max())
