"""The memory and the time that a fit will need, checked before it starts."""

import torch

from ..._engine.sites.blocks import widest_block
from ..._engine.solvers.choice import Choice
from ..._engine.solvers.memory import check_memory, check_numbers
from ..._warnings import warn
from ..model.problem import Problem
from .stages import large_solvers

# Room to ask for, in matrices of the widest block: so many, and so many more for each parameter of
# the covariance. An isotropic fit peaks at 14, and the rest is left to the process.
_MATRICES, _MATRICES_PER_PARAMETER = 8, 3
# A component that varies with place holds its terms' first and second derivatives besides.
_MATRICES_WHERE_VARYING = 24
# From this many sites in a block, a fit takes over a minute and gigabytes.
_SLOW_SITES = 5000
# A large fit holds about so many vectors: probes, their products, and the preconditioner.
_VECTORS = 4000
# It takes about so many steps. These are rough seconds on one core: for each n^3 of a dense factor,
# for each n^2 of a step's derivatives, and for each n^2 of iterations that keep no matrix.
_STEPS, _FACTOR_SECONDS, _PASS_SECONDS, _STRIP_SECONDS = 6, 7e-12, 6e-8, 2e-7
_SLOW_MINUTES = 10
# A default call that would run for over a day on one core is a mistake, and is refused.
_HOPELESS_SECONDS = 86_400
_REMEDY = "Pass neighbors=30 for the Vecchia approximation"


def check_resources(problem: Problem, sites: int) -> None:
    """Refuse a fit that cannot be held, and warn of one that will be slow."""
    if problem.levels:
        _check_levels(problem)
    if choices := large_solvers(problem, sites):
        _check_large(problem, sites, choices)
    else:
        _check_blocks(problem, sites)


def _check_levels(problem: Problem) -> None:
    levels, remedy = sum(problem.levels), "Merge levels, or drop a column of groups"
    matrices = _MATRICES + _MATRICES_PER_PARAMETER * len(problem.blank().vector())
    task = f"Fitting effects for {levels:,} levels"
    check_numbers(matrices * levels**2, problem.device, task, remedy)
    if levels >= _SLOW_SITES and problem.options.neighbors:
        warn(f"{task} may take minutes or hours: the time grows with their cube. {remedy}.")


def _check_large(problem: Problem, n: int, choices: list[Choice]) -> None:
    check_numbers(_VECTORS * n, problem.device, f"Fitting {n:,} points exactly", _REMEDY)
    steps = _STEPS if problem.is_searched else 1
    seconds = (steps + 1) * problem.n_fields * _PASS_SECONDS * n**2
    if choices[-1].kind.is_direct:
        iterates = len(choices) > 1 and not problem.options.many_inputs
        seconds += (1 if iterates else steps) * _FACTOR_SECONDS * n**3
    else:
        seconds += (steps + 1) * _STRIP_SECONDS * n**2
        if seconds > _HOPELESS_SECONDS:
            raise ValueError(
                f"The covariance of {n:,} points does not fit in memory, and an exact fit without "
                f"it would take about {seconds / 3600:,.0f} hours of one processor core. {_REMEDY}."
            )
    minutes = seconds / 60 / torch.get_num_threads()
    if minutes > _SLOW_MINUTES:
        warn(
            f"Fitting {n:,} sites exactly may take about {minutes:,.0f} minutes on this processor. "
            f"{_REMEDY}, which is far faster."
        )


def _check_blocks(problem: Problem, sites: int) -> None:
    options = problem.options
    widest = widest_block(sites, options.neighbors, options.knots(options.neighbors))
    matrices = _MATRICES + _MATRICES_PER_PARAMETER * problem.n_fields * (problem.geometry.size + 2)
    if options.varying:
        matrices += _MATRICES_WHERE_VARYING * options.components
    check_memory(widest, matrices, problem.device, "Fitting")
    if widest >= _SLOW_SITES:
        how = "exactly" if widest == sites else f"in exact blocks of {widest:,}"
        if options.neighbors is not None:
            how += f", as neighbors={options.neighbors} implies,"
        warn(
            f"Fitting {sites:,} sites {how} needs up to about "
            f"{matrices * 8 * widest**2 / 1e9:,.1f} GB of memory, and may take minutes or "
            f"hours. {_REMEDY}, which is far faster."
        )
