"""The stages of a fit, from the cheapest pilot to the final likelihood."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..._engine.solvers.choice import Choice, choices_for
from ..._engine.solvers.memory import TooSlow
from ..._engine.solvers.solver import DIRECT_PROBES, Task
from ..._engine.solvers.whole import Whole
from ..._engine.thresholds import THRESHOLDS
from ..._optimize.minimize import TOLERANCE
from ..model.problem import Problem
from .local_search import MAX_ITERATIONS
from .settings import Settings

# Pilots are Vecchia fits: the first on a thinned sample with few neighbours, the second on more.
_FEW_NEIGHBORS, _MANY_NEIGHBORS = 10, 30
# The first keeps this many sites of each level, or this share of all sites if that is more.
_PILOT_SITES, _PILOT_SHARE = 1000, 0.02
# From this many sites on, a sample with all the neighbours is a better second pilot than all the
# sites with few. And Fisher's information is so near the Hessian that it serves the first steps.
_LARGE, _LARGE_SHARE, _SCORING_STEPS = 40_000, 0.06, 5
# A pilot's tolerance grows with the root of its thinning, as its own errors do.
_PILOT_ITERATIONS, _PILOT_TOLERANCE = 20, 0.05
# This is 0.045 standard errors, less than Vecchia's approximation itself moves an estimate.
_LOOSEST_TOLERANCE = 1e-3
# With many inputs, few neighbours mislead. The first pilot is exact: on all the sites up to this
# many, and otherwise on a sample. The second keeps this share of the sites in each level.
_WHOLE, _SAMPLE, _TABLE_SHARE = 1000, 600, 0.2
# Many ranges take more steps. A pilot on all the sites chooses among maxima, so it must come near.
_TABLE_ITERATIONS, _WHOLE_TOLERANCE, _SAMPLE_TOLERANCE = 60, 0.01, 1
# With dozens of ranges or a hundred coefficients, Vecchia's approximation itself costs an estimate
# several times this much log-likelihood.
_TABLE_TOLERANCE, _VARIATION_TOLERANCE = 0.1, 0.5
# Of each level, so many sites put a cell under each of the narrow basis functions.
_VARIATION_SITES = 4000
# Under expectation propagation, a first sample has so many sites, and so many of the rarer outcome.
# Each further one is this many times larger.
_EP_SITES, _EVENTS, _EP_GROWTH = 1500, 150, 8
# A smaller one keeps this share of the sites, if those are enough to show a field. It serves only
# one range and no groups: with more, it can lead to a lower maximum, as in the ``cod`` benchmark.
_EP_SHARE, _LEAST_EP_SITES = 0.25, 500
# Its value is known no better than this, for the rounding of its quadrature.
_EP_TOLERANCE = 1e-7
# On large data each step takes several passes, and the approximation itself loses far more.
_LARGE_EP_TOLERANCE, _EP_PILOT_TOLERANCE = 0.03, 0.2
# A large exact fit ends this near its maximum, 0.2 standard errors, or as near as its probes allow.
_LARGE_TOLERANCE = 0.02
# On a tree steps are cheap, so it leaves this share of that: 0.07 standard errors. The share grows
# to 1 at so many sites, where the probes are few.
_TREE_SHARE, _FEW_PROBES_FROM = 1 / 8, 800_000
# It takes about so many steps. These are rough seconds on one core: for each n^3 of a dense factor,
# for each n^2 of a step's derivatives, and for each n^2 of iterations that keep no matrix.
_STEPS, _FACTOR_SECONDS, _PASS_SECONDS, _STRIP_SECONDS = 6, 7e-12, 6e-8, 2e-7
# A default call that would take longer on one core takes the blocks.
_PRACTICAL_SECONDS = 7200
# From this many rows, a pass over all the blocks costs far less than an exact one.
_ALL_BLOCKS_FROM = 7000
# A profile within the first of its height puts an interval's ends within a millionth of its width.
# Where passes are dear, the second puts them within a thousandth.
PROFILE_TOLERANCE, _LOOSE_PROFILE_TOLERANCE = 1e-6, 2e-3


_Result = TypeVar("_Result")


class StagePlan(NamedTuple):
    """Which data a stage sees, and how long it is searched. With ``neighbors`` it keeps about
    ``sites`` of each level, and without, that many in all. In a ``weighted`` sample, a block counts
    for those that were left out."""

    neighbors: int | None
    sites: int | None
    method: str
    iterations: int
    tolerance: float
    scoring_steps: int = 0
    weighted: bool = False
    solver: Choice | None = None  # or else it is a sum over blocks


# The evidence that a field must show is some units of log-likelihood, so this is near enough.
WHITE_NOISE = StagePlan(None, None, "fisher", 30, 0.05)


def gaussian_plans(
    problem: Problem, settings: Settings, n: int, with_pilots: bool
) -> list[StagePlan]:
    """Plan the stages for ``n`` distinct sites. Each must cost much less than the next."""
    options, final = problem.options, _final(problem, settings, n)
    if exact := _large_plans(problem, n):
        return (_large_pilots(problem, n) if with_pilots else []) + exact
    if not with_pilots:
        return [final]
    if settings.average_information and n <= _WHOLE:
        method = "fisher" if settings.trusts_scoring else "newton"
        return [StagePlan(None, None, method, _TABLE_ITERATIONS, _WHOLE_TOLERANCE), final]
    if options.many_inputs:
        return [*_table_pilots(n, options.neighbors), final]
    # Several components need all the data, and the exact Hessian, to be told apart.
    large = n >= _LARGE and options.components == 1
    if large and settings.trusts_scoring:
        final = final._replace(scoring_steps=_SCORING_STEPS)
    return [*(_pilot(n, problem, *p) for p in _map_pilots(n, options.neighbors, large)), final]


def ep_plans(problem: Problem, settings: Settings, n: int, with_pilots: bool) -> list[StagePlan]:
    if exact := _large_plans(problem, n):
        return (_ep_pilots(problem, n) if with_pilots else []) + exact
    final = _final(problem, settings, n)
    final = final._replace(tolerance=max(final.tolerance, _ep_tolerance(problem)))
    return [*_ep_pilots(problem, n), final] if with_pilots else [final]


def gaussian_profile_plan(problem: Problem, settings: Settings, n: int) -> StagePlan:
    if exact := _large_plans(problem, n):
        assert exact[-1].solver
        return exact[-1]._replace(solver=Choice(exact[-1].solver.kind))  # with no budget
    plan = StagePlan(problem.options.neighbors, None, "newton", MAX_ITERATIONS, PROFILE_TOLERANCE)
    if stops_early(problem, settings):
        return plan._replace(method="fisher", tolerance=_LOOSE_PROFILE_TOLERANCE)
    return plan


def ep_profile_plan(problem: Problem, settings: Settings, n: int) -> StagePlan:
    plan = gaussian_profile_plan(problem, settings, n)
    if plan.solver:
        return plan
    tolerance = min(max(plan.tolerance, _ep_tolerance(problem)), _LOOSE_PROFILE_TOLERANCE)
    return plan._replace(method="fisher", tolerance=tolerance)


def variation_plans(problem: Problem) -> list[StagePlan]:
    """Plan single steps. Their blocks count once, or their noise would pass for variation."""
    neighbors = problem.options.neighbors or _MANY_NEIGHBORS
    few = min(neighbors, _FEW_NEIGHBORS)
    choices = dict.fromkeys([(few, _VARIATION_SITES), (few, None), (neighbors, None)])
    return [StagePlan(*choice, "fisher", 1, _SAMPLE_TOLERANCE) for choice in choices]


def large_solvers(problem: Problem, n: int) -> list[Choice]:
    """Return the solvers that an exact fit of ``n`` sites takes in turn, unless it is on blocks. A
    tree stands alone: a factor after it would add little, and cost more than all the fit."""
    options = problem.options
    if options.neighbors is not None:
        return []
    needs_whole = bool(problem.n_variables > 1 or options.varying or problem.is_latent)
    blank = problem.blank()
    everything = blank.with_vector(np.ones(len(blank.vector()), dtype=bool))
    is_stationary = (
        problem.allows_trees
        and not needs_whole
        and problem.covariance(blank, everything).stationary_parts
    )
    inputs, levels = problem.sites.shape[1] if is_stationary else 0, sum(problem.levels)
    choices = choices_for(
        Task(n, problem.device, problem.is_searched, None, needs_whole, inputs, levels)
    )
    choices = choices[:1] if choices[0].kind.is_linear else choices
    return [choice for choice in choices if choice.kind is not Whole]  # which is one block


def is_practical(problem: Problem, n: int, choices: list[Choice]) -> bool:
    """An accelerator's speed is unknown, so there a fit is practical if its factor has room."""
    if choices[0].kind.is_linear:
        return True
    if problem.device.type != "cpu":
        return choices[-1].kind.is_direct
    return core_seconds(problem, n, choices) <= _PRACTICAL_SECONDS


def core_seconds(problem: Problem, n: int, choices: list[Choice]) -> float:
    """The rough time of a fit by solvers that read the whole matrix."""
    steps = _STEPS if problem.is_searched else 1
    seconds = (steps + 1) * problem.n_fields * _PASS_SECONDS * n**2
    if not choices[-1].kind.is_direct:
        return seconds + (steps + 1) * _STRIP_SECONDS * n**2
    iterates = len(choices) > 1 and not problem.options.many_inputs
    return seconds + (1 if iterates else steps) * _FACTOR_SECONDS * n**3


def by_any_solver(problem: Problem, work: Callable[[Problem], _Result]) -> _Result:
    """Do some ``work``, and do it again without a tree if one gives way."""
    if is_on_a_tree(problem):
        with contextlib.suppress(TooSlow):
            return work(problem)
        problem = problem.replaced(allows_trees=False)
    return work(problem)


def is_on_a_tree(problem: Problem) -> bool:
    return any(choice.kind.is_linear for choice in large_solvers(problem, problem.n))


def _large_plans(problem: Problem, n: int) -> list[StagePlan]:
    tolerance = max(_LARGE_TOLERANCE, (problem.estimated - problem.p) / DIRECT_PROBES)
    plan = StagePlan(None, None, "fisher", MAX_ITERATIONS, tolerance)
    choices = large_solvers(problem, n)
    if choices and choices[0].kind.is_linear:
        plan = plan._replace(
            tolerance=tolerance * float(np.clip(n / _FEW_PROBES_FROM, _TREE_SHARE, 1))
        )
    return [plan._replace(solver=choice) for choice in choices]


def _large_pilots(problem: Problem, n: int) -> list[StagePlan]:
    if not problem.options.many_inputs:
        is_large = n >= _LARGE and problem.options.components == 1
        choices = _map_pilots(n, _MANY_NEIGHBORS if is_large else None, is_large)
        return [_pilot(n, problem, *p) for p in choices]
    on_all = StagePlan(_MANY_NEIGHBORS, None, "fisher", _TABLE_ITERATIONS, _SAMPLE_TOLERANCE)
    return [*_table_pilots(n, None), on_all] if n >= _ALL_BLOCKS_FROM else _table_pilots(n, None)


def stops_early(problem: Problem, settings: Settings) -> bool:
    """Whether passes are so dear, and parameters so many, that the tolerance is loose."""
    options = problem.options
    is_table = options.many_inputs and options.neighbors is not None and problem.n > _WHOLE
    return is_table or settings.has_large_variation


def _final(problem: Problem, settings: Settings, n: int) -> StagePlan:
    """Passes over large data are dear, and the last would only confirm the others. So the
    tolerance grows from 500 sites on, as far as ``_LOOSEST_TOLERANCE`` at 50,000."""
    options, tolerance = problem.options, min(_LOOSEST_TOLERANCE, TOLERANCE * max(1, n / 500) ** 3)
    if stops_early(problem, settings):
        tolerance = _VARIATION_TOLERANCE if options.varying else _TABLE_TOLERANCE
    return StagePlan(options.neighbors, None, options.method, MAX_ITERATIONS, tolerance)


def _ep_tolerance(problem: Problem) -> float:
    is_large = problem.is_latent and problem.options.neighbors and problem.n > _WHOLE
    return _LARGE_EP_TOLERANCE if is_large else _EP_TOLERANCE


def _ep_pilots(problem: Problem, n: int) -> list[StagePlan]:
    """Here ``sites`` counts all that a sample keeps. It must hold enough of the rarer outcome.
    Few neighbours would cost more in further EP iterations than they save."""
    options, sides = problem.options, problem.family.unbounded_sides(problem.responses)
    rarer = min(np.mean(sides <= 0), np.mean(sides >= 0))
    is_plain = problem.n_fields == problem.geometry.size == 1 and not problem.levels
    may_shrink = is_plain and not options.many_inputs and _EP_SHARE * n >= _LEAST_EP_SITES
    sites = min(_EP_SITES, _EP_SHARE * n) if may_shrink else _EP_SITES
    sample, neighbors = int(max(sites, _EVENTS / rarer)), options.neighbors
    sizes: list[int | None] = []
    while sample <= n / 2:
        sizes, sample = [*sizes, sample], _EP_GROWTH * sample
    if neighbors is None and n > _WHOLE:
        sizes.append(None)
    neighbors, iterations = neighbors or _MANY_NEIGHBORS, 2 * _PILOT_ITERATIONS * problem.n_fields
    return [StagePlan(neighbors, n, "fisher", iterations, _EP_PILOT_TOLERANCE) for n in sizes]


def _table_pilots(n: int, neighbors: int | None) -> list[StagePlan]:
    choices: list[tuple[int | None, int]] = [(None, _SAMPLE)]
    if _TABLE_SHARE * n > _SAMPLE:
        choices.append((neighbors or _MANY_NEIGHBORS, int(_TABLE_SHARE * n)))
    return [
        StagePlan(*choice, "fisher", _TABLE_ITERATIONS, _SAMPLE_TOLERANCE) for choice in choices
    ]


def _map_pilots(n: int, neighbors: int | None, large: bool) -> list[tuple[int, int | None, str]]:
    if n < THRESHOLDS.pilots:
        return []
    thinned = _FEW_NEIGHBORS, max(_PILOT_SITES, int(_PILOT_SHARE * n)), "fisher"
    if neighbors is None and n >= 2 * THRESHOLDS.pilots:
        return [thinned, (_MANY_NEIGHBORS, None, "newton")]
    if neighbors is not None and neighbors >= 2 * _FEW_NEIGHBORS and n >= 2 * _PILOT_SITES:
        if large:
            return [thinned, (neighbors, int(_LARGE_SHARE * n), "fisher")]
        return [thinned, (_FEW_NEIGHBORS, None, "fisher")]
    return [thinned]


def _pilot(n: int, problem: Problem, neighbors: int, sites: int | None, method: str) -> StagePlan:
    """Fisher scoring crawls where one of several components trades off against another."""
    method = "newton" if problem.options.components > 1 else method
    tolerance = _PILOT_TOLERANCE * max(1, n / (sites or n)) ** 0.5
    iterations = _PILOT_ITERATIONS * problem.n_fields
    return StagePlan(neighbors, sites, method, iterations, tolerance, weighted=True)
