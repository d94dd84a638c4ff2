"""The one place where an exact solver is chosen."""

import contextlib
import math
from typing import NamedTuple

from .iterative import Iterations
from .memory import TooSlow
from .solver import DirectSolver, Hints, Solver, Task
from .strips import Strips
from .terms import Covariance, FieldCovariance, SplitField
from .tree import Tree
from .whole import Whole

# A new solver joins by one line here. Of the direct ones, and of the others, the first that serves
# is taken.
SOLVERS: list[type[Solver]] = [
    Whole,
    Strips,
    Tree,
    Iterations,
]


# For many solves, a tree must have at most this share of the entries, or so many in a row.
_TREE_SHARE, _ROW_ENTRIES = 1 / 6, 2000


class Choice(NamedTuple):
    """A ``kind`` of solver, which gives way to the next choice if it would exceed its budget."""

    kind: type[Solver]
    budget: float = math.inf


def choices_for(task: Task) -> list[Choice]:
    """The solvers to try in turn. Many solves repay a factor, and a search may not. One that takes
    linear time comes first. Where it gives way, only a factor would do better, if there is one."""
    direct = next((k for k in SOLVERS if issubclass(k, DirectSolver) and k.serves(task)), None)
    others = (kind for kind in SOLVERS if not kind.is_direct and kind.serves(task))
    other = next(others, None)
    if other and other.is_linear:
        budget = direct.cost(task) if direct and task.is_search else math.inf
        return [Choice(other, budget), Choice(direct or next(others))]
    if direct and other and task.is_search and (budget := direct.leaves(task)):
        return [Choice(other, budget), Choice(direct)]
    return [Choice(direct or other or Whole)]


def solver_for(covariance: FieldCovariance, hints: Hints) -> Solver:
    """The solver for many solves with one covariance."""
    field, (n, inputs), shared = covariance.source, hints.places.shape, None
    if is_stationary := isinstance(field, SplitField) and bool(field.stationary_parts):
        shared = field.shared(covariance.points[:0])
    task = Task(n, covariance.noise.device, stationary_inputs=inputs * is_stationary)
    choices = choices_for(task if shared is None else task._replace(levels=shared.shape[1]))
    most = n * max(n * _TREE_SHARE, _ROW_ENTRIES)
    return first_of(choices, covariance, hints._replace(most_entries=most))


def first_of(choices: list[Choice], covariance: Covariance, hints: Hints) -> Solver:
    *trials, last = choices
    for choice in trials:
        with contextlib.suppress(TooSlow):
            return choice.kind(covariance, hints)
    return last.kind(covariance, hints)
