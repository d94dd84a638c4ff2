"""The memory and the time that a fit will need, checked before it starts."""

import torch

from ..._engine.sites.blocks import widest_block
from ..._engine.solvers.choice import Choice
from ..._engine.solvers.memory import TooSlow, check_memory, check_numbers
from ..._warnings import warn
from ..model.problem import Problem
from .stages import core_seconds, is_practical, large_solvers

# Room to ask for, in matrices of the widest block: so many, and so many more for each parameter of
# the covariance. An isotropic fit peaks at 14, and the rest is left to the process.
_MATRICES, _MATRICES_PER_PARAMETER = 8, 3
# A component that varies with place holds its terms' first and second derivatives besides.
_MATRICES_WHERE_VARYING = 24
# From this many sites in a block, a fit takes over a minute and gigabytes.
_SLOW_SITES = 5000
# A large fit holds about so many vectors: probes, their products, and the preconditioner. A tree
# keeps only as many entries as there is room for.
_VECTORS, _VECTORS_ON_A_TREE = 4000, 1000
_SLOW_MINUTES = 10
_REMEDY = "Pass neighbors=30 for the Vecchia approximation"


def check_resources(problem: Problem, sites: int) -> None:
    """Refuse a fit that cannot be held, and warn of one that will be slow. Raises TooSlow if it is
    to be exact, and no such path is practical."""
    if problem.levels:
        _check_levels(problem)
    if choices := large_solvers(problem, sites):
        _check_large(problem, sites, choices)
    else:
        _check_blocks(problem, sites)


def _is_on_a_cpu(problem: Problem) -> bool:
    """The times here are a CPU's. On another device, only memory limits a fit."""
    return problem.device.type == "cpu"


def _check_levels(problem: Problem) -> None:
    levels, remedy = sum(problem.levels), "Merge levels, or drop a column of groups"
    matrices = _MATRICES + _MATRICES_PER_PARAMETER * len(problem.blank().vector())
    task = f"Fitting effects for {levels:,} levels"
    check_numbers(matrices * levels**2, problem.device, task, remedy)
    if levels >= _SLOW_SITES and problem.options.neighbors and _is_on_a_cpu(problem):
        warn(f"{task} may take minutes or hours: the time grows with their cube. {remedy}.")


def _check_large(problem: Problem, n: int, choices: list[Choice]) -> None:
    if not is_practical(problem, n, choices):
        raise TooSlow
    vectors = _VECTORS_ON_A_TREE if choices[0].kind.is_linear else _VECTORS
    check_numbers(vectors * n, problem.device, f"Fitting {n:,} points exactly", _REMEDY)
    minutes = core_seconds(problem, n, choices) / 60 / torch.get_num_threads()
    if minutes > _SLOW_MINUTES and _is_on_a_cpu(problem) and not choices[0].kind.is_linear:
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
    is_slow = widest >= _SLOW_SITES and _is_on_a_cpu(problem)
    if options.neighbors is None and is_slow:
        raise TooSlow
    check_memory(widest, matrices, problem.device, "Fitting")
    if is_slow:
        how = "exactly" if widest == sites else f"in exact blocks of {widest:,}"
        how += f", as neighbors={options.neighbors} implies,"
        warn(
            f"Fitting {sites:,} sites {how} needs up to about "
            f"{matrices * 8 * widest**2 / 1e9:,.1f} GB of memory, and may take minutes or "
            f"hours. {_REMEDY}, which is far faster."
        )
