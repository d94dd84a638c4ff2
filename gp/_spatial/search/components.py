"""A sum of fields, built up one component at a time.

Searches that start with all components at once tend to end with several at one scale. So each new
one is tried at every scale, and afterwards those that the data do not need are taken out.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..model.problem import Problem
from .local_search import LocalSearch
from .multistage import MultistageFit, reaches
from .proposals import best_of
from .starts import with_new_component
from .white_noise import least_evidence

# Every scale gets this many steps, and this many of the best go on to their maximum.
_TRIAL_STEPS, _FINALISTS = 6, 2
# With this many sites the scales differ by so much that the best alone goes on.
_DECISIVE_SITES = 10_000
# A component that gains less than this on a pilot is not carried on to the final likelihood.
_HOPELESS = 0.5


def fit_components(fit: MultistageFit) -> LocalSearch:
    problem, from_init = fit.problem, fit.has_ranges
    fixed, all_at_once = problem.options.fixed, from_init or bool(problem.options.columns)
    alike = has_interchangeable_components(problem)
    # Until all components are present, it is unknown which fixed value belongs to which.
    early = fixed if alike else {name: fixed[name] for name in fixed if "[" not in name}
    found, simpler = fit.first_maximum(fixed if all_at_once else early), []
    for count in range(1, 1 if all_at_once else problem.options.components):
        last = count == problem.options.components - 1
        grown = _add_component(fit, found, fixed if last else early, last and not alike)
        if alike and grown.value > found.value - _HOPELESS:
            break
        simpler.append(found.state)
        found = grown
    found = fit.finish(found)
    while np.count_nonzero(found.state.variance) > 1:
        candidates = [simpler.pop()] if alike and simpler else _each_removed(problem, found.state)
        if from_init and np.count_nonzero(found.state.variance) == problem.n_fields:
            # An earlier fit's absent component starts small, and may have led the search astray.
            candidates += _each_removed(problem, fit.starts[0], only_the_smallest=True)
        if (reduced := _if_as_good(fit, found, candidates)) is None:
            break
        found = fit.best = reduced
    return found


def has_interchangeable_components(problem: Problem) -> bool:
    """Whether nothing that is held tells the fields apart, so that they can be sorted."""
    is_pinned = problem.holds("sigma", any) or problem.holds("rho", any)
    is_pinned = is_pinned or bool(problem.options.columns)
    if problem.options.components == 1 or is_pinned or problem.options.variation:
        return problem.n_fields == 1
    return len(np.unique(problem.held("nu"))) == 1


def is_in_order(problem: Problem, state: Parameters) -> bool:
    lengths = problem.geometry.mean_range(state.shape)[state.variance > 0]
    return problem.options.components == 1 or bool((np.diff(lengths) >= 0).all())


def by_range(problem: Problem, state: Parameters) -> np.ndarray:
    """Return the order of the components: shortest range first, and absent ones last."""
    lengths = np.where(state.variance > 0, problem.geometry.mean_range(state.shape), np.inf)
    return lengths.argsort(kind="stable")


def _add_component(
    fit: MultistageFit, found: LocalSearch, fixed: Mapping[str, float], order_matters: bool
) -> LocalSearch:
    problem, stage, trials = fit.problem, fit.stage, []
    brief = stage.with_plan(method="fisher", iterations=_TRIAL_STEPS)
    for length in problem.field.starting_ranges(problem):
        state = with_new_component(problem, found.state, length)
        state = state.components(by_range(problem, state))
        trials.append(brief.run(stage.start(state, found.objective.jitter, fixed)))
    trials.sort(key=lambda trial: trial.value)
    count = _FINALISTS if problem.n < _DECISIVE_SITES else 1
    finalists = [stage.run(trial) for trial in (trials if order_matters else trials[:count])]
    finalists = [trial for trial in finalists if trial.value < math.inf] or [found]
    in_order = [trial for trial in finalists if order_matters and is_in_order(problem, trial.state)]
    return min(in_order or finalists, key=lambda trial: trial.value)


def _each_removed(
    problem: Problem, state: Parameters, only_the_smallest: bool = False
) -> list[Parameters]:
    may_go = (state.variance > 0) & np.isnan(problem.held("sigma"))
    if only_the_smallest:
        may_go &= state.variance == state.variance.min()
    others = 1 - np.eye(len(state.variance))[may_go]
    return [replace(state, variance=state.variance * kept) for kept in others]


def _if_as_good(
    fit: MultistageFit, found: LocalSearch, candidates: list[Parameters]
) -> LocalSearch | None:
    """Return the best fit with one component fewer, unless the data show that it is worse."""
    stage, as_good = fit.stage, []
    present = stage.start(found.state).objective.estimated.sum()
    for state in candidates:
        local = stage.start(state, found.objective.jitter)
        lost = max(1, present - local.objective.estimated.sum())
        if reaches(stage, local, found.value + least_evidence(lost)):
            local.search.iterations += found.search.iterations
            as_good.append(stage.run(local))
    return best_of(as_good) if as_good else None
