"""The one place where an exact solver is chosen."""

import math
from typing import NamedTuple

from .iterative import Iterations
from .solver import Hints, Solver, Task
from .strips import Strips
from .terms import Covariance
from .whole import Whole

# A new solver joins by one line here. Of the direct ones, and of the others, the first that serves
# is taken.
SOLVERS: list[type[Solver]] = [
    Whole,
    Strips,
    Iterations,
]


class Choice(NamedTuple):
    """A ``kind`` of solver, which gives way to the next choice if it would exceed its budget."""

    kind: type[Solver]
    budget: float = math.inf


def choices_for(task: Task) -> list[Choice]:
    """The solvers to try in turn. Many solves repay a factor, and a search may not."""
    direct = next((kind for kind in SOLVERS if kind.is_direct and kind.serves(task)), None)
    other = next((kind for kind in SOLVERS if not kind.is_direct and kind.serves(task)), None)
    if direct and other and task.is_search and (budget := direct.leaves(task)):
        return [Choice(other, budget), Choice(direct)]
    return [Choice(direct or other or Whole)]


def solver_for(covariance: Covariance, hints: Hints) -> Solver:
    """The solver for many solves with one covariance."""
    (choice,) = choices_for(Task(len(covariance), covariance.noise.device))
    return choice.kind(covariance, hints)
