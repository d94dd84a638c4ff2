"""A sum of fields, built up one component at a time.

Searches that start with all components at once tend to end with several at one scale. So each new
one is tried at every scale, and afterwards those that the data do not need are taken out.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.special

from ..._engine.covariances.parameters import Parameters
from ..model.problem import Problem
from . import starts
from .local_search import LocalSearch
from .multistage import MultistageFit, Stage, best_of

# Every scale gets this many steps, and this many of the best go on to their maximum.
_TRIAL_STEPS, _FINALISTS = 6, 2
# With this many sites the scales differ by so much that the best alone goes on.
_DECISIVE_SITES = 10_000
# A component that gains less than this on a pilot is not carried on to the real likelihood.
_HOPELESS = 0.5
# A search may stop once it is predicted to close less than this share of a gap.
_GAP_SHARE = 0.25


def least_evidence(parameters: int) -> float:
    """The log-likelihood that a field must gain to count as found: half the 95% point of
    chi-squared on the parameters that it adds, which is 3.9 for three."""
    return float(scipy.special.chdtri(parameters, 0.05)) / 2


def fit_components(ladder: MultistageFit) -> LocalSearch:
    problem, from_init = ladder.problem, ladder.has_ranges
    fixed = problem.options.fixed
    alike = has_interchangeable_components(problem)
    # Until all components are present, it is unknown which fixed value belongs to which.
    early = fixed if alike else {name: fixed[name] for name in fixed if "[" not in name}
    found, simpler = ladder.first_climb(fixed if from_init else early), []
    for count in range(1, 1 if from_init else problem.options.components):
        last = count == problem.options.components - 1
        grown = _add_component(ladder, found, fixed if last else early, last and not alike)
        if alike and grown.value > found.value - _HOPELESS:
            break
        simpler.append(found.state)
        found = grown
    found = ladder.to_the_top(found)
    while np.count_nonzero(found.state.variance) > 1:
        candidates = [simpler.pop()] if alike and simpler else _each_removed(problem, found.state)
        if (reduced := _if_as_good(ladder, found, candidates)) is None:
            break
        found = ladder.best = reduced
    return found


def has_interchangeable_components(problem: Problem) -> bool:
    is_pinned = problem.holds("sigma", any) or problem.holds("rho", any)
    if problem.is_joint or is_pinned or problem.options.variation:
        return problem.fields == 1
    return len(np.unique(problem.held("nu"))) == 1


def is_in_order(problem: Problem, state: Parameters) -> bool:
    lengths = problem.geometry.mean_range(state.shape)[state.variance > 0]
    return problem.is_joint or bool((np.diff(lengths) >= 0).all())


def by_range(problem: Problem, state: Parameters) -> np.ndarray:
    """The order of the components: shortest range first, and absent ones last."""
    lengths = np.where(state.variance > 0, problem.geometry.mean_range(state.shape), np.inf)
    return lengths.argsort(kind="stable")


def _add_component(
    ladder: MultistageFit, found: LocalSearch, fixed: Mapping[str, float], order_matters: bool
) -> LocalSearch:
    problem, stage, trials = ladder.problem, ladder.stage, []
    brief = replace(stage, method="fisher", max_iterations=_TRIAL_STEPS)
    for length in starts.ranges(problem):
        state = starts.with_new_component(problem, found.state, length)
        state = state.components(by_range(problem, state))
        trials.append(brief.run(stage.start(state, found.surface.floor, fixed)))
    trials.sort(key=lambda trial: trial.value)
    count = _FINALISTS if problem.n < _DECISIVE_SITES else 1
    finalists = [stage.run(trial) for trial in (trials if order_matters else trials[:count])]
    finalists = [trial for trial in finalists if trial.value < math.inf] or [found]
    in_order = [trial for trial in finalists if order_matters and is_in_order(problem, trial.state)]
    return min(in_order or finalists, key=lambda trial: trial.value)


def _each_removed(problem: Problem, state: Parameters) -> list[Parameters]:
    others = 1 - np.eye(len(state.variance))[(state.variance > 0) & np.isnan(problem.held("sigma"))]
    return [replace(state, variance=state.variance * kept) for kept in others]


def _if_as_good(
    ladder: MultistageFit, found: LocalSearch, candidates: list[Parameters]
) -> LocalSearch | None:
    """The best fit with one component fewer, unless the data show that it is worse."""
    stage, as_good = ladder.stage, []
    present = stage.start(found.state).surface.estimated.sum()
    for state in candidates:
        climb = stage.start(state, found.surface.floor)
        lost = max(1, present - climb.surface.estimated.sum())
        if _reaches(stage, climb, found.value + least_evidence(lost)):
            climb.search.iterations += found.search.iterations
            as_good.append(stage.run(climb))
    return best_of(as_good) if as_good else None


def _reaches(stage: Stage, climb: LocalSearch, goal: float) -> bool:
    """Step until the value is at ``goal``, or the rest of the climb is predicted to fall short."""
    while goal < climb.value < math.inf and climb.search.iterations < stage.max_iterations:
        steps, tolerance = climb.search.iterations, _GAP_SHARE * (climb.value - goal)
        replace(stage, method="fisher", tolerance=tolerance, max_iterations=1).run(climb)
        if climb.search.iterations == steps:
            break
    return climb.value <= goal
