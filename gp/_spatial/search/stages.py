"""The likelihoods that a fit climbs, from the cheapest pilot to the real one."""

from typing import NamedTuple

import numpy as np

from ..._optimize.minimize import TOLERANCE
from ..model.problem import Problem
from .local_search import MAX_ITERATIONS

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
# With many inputs, few neighbours mislead. The first pilot is exact: on all the sites up to this
# many, and otherwise on a sample. The second keeps this share of the sites in each level.
_WHOLE, _SAMPLE, _TABLE_SHARE = 1000, 600, 0.2
# Many ranges take more steps. A pilot on all the sites chooses among maxima, so it must come near.
_TABLE_ITERATIONS, _WHOLE_TOLERANCE, _SAMPLE_TOLERANCE = 60, 0.01, 1
# With dozens of ranges or a hundred bumps, Vecchia's approximation itself costs an estimate several
# times this much log-likelihood.
_TABLE_TOLERANCE, _BUMPS_TOLERANCE = 0.1, 0.5
# Of each level, so many sites put a cell under each of the narrow bumps.
_VARIATION_SITES = 4000
# Under expectation propagation, a first sample has so many sites, and so many of the rarer outcome.
# Each further one is this many times larger.
_LATENT_SITES, _EVENTS, _LATENT_GROWTH = 1500, 150, 8
# Its value is known no better than this, for the rounding of its quadrature.
_LATENT_TOLERANCE = 1e-7
# On large data each step takes several passes, and the approximation itself loses far more.
_SWEPT_TOLERANCE, _LATENT_PILOT_TOLERANCE = 0.03, 0.2


class StagePlan(NamedTuple):
    """With ``neighbors``, it keeps about ``sites`` of each level; without, that many in all. In
    a ``weighted`` sample, a block counts for those that were left out."""

    neighbors: int | None
    sites: int | None
    method: str
    iterations: int
    tolerance: float
    scoring_steps: int = 0
    weighted: bool = False


def rungs(problem: Problem, n: int, with_pilots: bool) -> list[StagePlan]:
    """For ``n`` distinct sites. Each must cost much less than the next."""
    options = problem.options
    top = StagePlan(options.neighbors, None, options.method, MAX_ITERATIONS, _tolerance(n))
    if stops_early(problem):
        top = top._replace(tolerance=_BUMPS_TOLERANCE if options.varying else _TABLE_TOLERANCE)
    if problem.is_latent:
        top = top._replace(tolerance=max(top.tolerance, latent_tolerance(problem)))
    if not with_pilots:
        return [top]
    if problem.is_latent:
        return [*_latent_pilots(problem, n), top]
    if problem.averages_information and n <= _WHOLE:
        method = "newton" if problem.is_joint else "fisher"
        return [StagePlan(None, None, method, _TABLE_ITERATIONS, _WHOLE_TOLERANCE), top]
    if options.many_inputs:
        return [*_table_pilots(n, options.neighbors), top]
    # Several components need all the data, and the exact Hessian, to be told apart.
    large = n >= _LARGE and options.components == 1
    pilots = [_pilot(n, problem, *p) for p in _map_pilots(n, options.neighbors, large)]
    return [*pilots, top._replace(scoring_steps=_SCORING_STEPS * (large and not problem.is_joint))]


def stops_early(problem: Problem) -> bool:
    """Where passes are dear and parameters many."""
    options = problem.options
    is_table = options.many_inputs and options.neighbors is not None and problem.n > _WHOLE
    return is_table or problem.varies_widely


def variation_rungs(problem: Problem) -> list[StagePlan]:
    """One step at a time. Their blocks count once, or their noise would pass for variation."""
    neighbors = problem.options.neighbors or _MANY_NEIGHBORS
    few = min(neighbors, _FEW_NEIGHBORS)
    choices = dict.fromkeys([(few, _VARIATION_SITES), (few, None), (neighbors, None)])
    return [StagePlan(*choice, "fisher", 1, _SAMPLE_TOLERANCE) for choice in choices]


def latent_tolerance(problem: Problem) -> float:
    is_large = problem.is_propagated and problem.options.neighbors and problem.n > _WHOLE
    return _SWEPT_TOLERANCE if is_large else _LATENT_TOLERANCE


def _latent_pilots(problem: Problem, n: int) -> list[StagePlan]:
    """Here ``sites`` counts all that a sample keeps. It must hold enough of the rarer outcome.
    Few neighbours would cost more in further sweeps than they save."""
    options, sides = problem.options, problem.family.open_sides(problem.responses)
    rarer = min(np.mean(sides <= 0), np.mean(sides >= 0))
    sample, neighbors = int(max(_LATENT_SITES, _EVENTS / rarer)), options.neighbors
    sizes: list[int | None] = []
    while sample <= n / 2:
        sizes, sample = [*sizes, sample], _LATENT_GROWTH * sample
    if neighbors is None and n > _WHOLE:
        sizes.append(None)
    how = "fisher", 2 * _PILOT_ITERATIONS * problem.fields, _LATENT_PILOT_TOLERANCE
    return [StagePlan(neighbors or _MANY_NEIGHBORS, sites, *how) for sites in sizes]


def _table_pilots(n: int, neighbors: int | None) -> list[StagePlan]:
    choices: list[tuple[int | None, int]] = [(None, _SAMPLE)]
    if _TABLE_SHARE * n > _SAMPLE:
        choices.append((neighbors or _MANY_NEIGHBORS, int(_TABLE_SHARE * n)))
    return [
        StagePlan(*choice, "fisher", _TABLE_ITERATIONS, _SAMPLE_TOLERANCE) for choice in choices
    ]


def _map_pilots(n: int, neighbors: int | None, large: bool) -> list[tuple[int, int | None, str]]:
    if n < _PILOT_FROM:
        return []
    thinned = _FEW_NEIGHBORS, max(_PILOT_SITES, int(_PILOT_SHARE * n)), "fisher"
    if neighbors is None and n >= 2 * _PILOT_FROM:
        return [thinned, (_MANY_NEIGHBORS, None, "newton")]
    if neighbors is not None and neighbors >= 2 * _FEW_NEIGHBORS and n >= 2 * _PILOT_SITES:
        if large:
            return [thinned, (neighbors, int(_LARGE_SHARE * n), "fisher")]
        return [thinned, (_FEW_NEIGHBORS, None, "fisher")]
    return [thinned]


def _pilot(n: int, problem: Problem, neighbors: int, sites: int | None, method: str) -> StagePlan:
    """Fisher scoring crawls where one of several components trades off against another."""
    stride, method = (
        max(1, n / (sites or n)),
        "newton" if problem.options.components > 1 else method,
    )
    iterations = _PILOT_ITERATIONS * problem.fields
    return StagePlan(
        neighbors, sites, method, iterations, _PILOT_TOLERANCE * stride**0.5, weighted=True
    )


def _tolerance(n: int) -> float:
    """Passes over large data are dear, and the last would only confirm the others. So the
    tolerance grows from 500 sites on, as far as ``_LOOSEST_TOLERANCE`` at 50,000."""
    return min(_LOOSEST_TOLERANCE, TOLERANCE * max(1, n / 500) ** 3)
