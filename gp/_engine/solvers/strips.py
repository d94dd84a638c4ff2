"""A Cholesky factor in strips of rows, which holds only n^2 / 2 numbers.

Strip i has the columns up to the diagonal. It comes from the same strip of K = L L^T, by forward
substitution with the earlier strips (the up-looking method; Golub and Van Loan, 2013, section 4.2).
"""

import contextlib
from collections.abc import Callable

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..thresholds import THRESHOLDS
from .linalg import JITTERS, LEAST_PIVOT
from .memory import half_matrix_fits, strip_height
from .solver import DirectSolver, Hints, Task
from .terms import Covariance

# ``strip(start, stop)`` gives K[start:stop, :stop], which may be overwritten.
Strip = Callable[[int, int], Tensor]


class Strips(DirectSolver):
    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        super().__init__(covariance, hints)
        height = strip_height(covariance.noise.device)
        factorise = with_least_jitter if hints.may_add_jitter else StripCholesky
        self._factor = factorise(covariance.strip, len(covariance), height=height)
        self.logdet = covariance.noise.new_tensor(self._factor.logdet)

    @classmethod
    def serves(cls, task: Task) -> bool:
        return task.graph_fits is None and half_matrix_fits(task.n, task.device)

    @classmethod
    def cost(cls, task: Task) -> float:
        return task.n / 6

    @classmethod
    def leaves(cls, task: Task) -> float:
        """Iterations need a whitener, and as much again."""
        left = cls.cost(task) - THRESHOLDS.whitener_cost
        return left if left > THRESHOLDS.whitener_cost else 0.0

    def whiten(self, columns: Tensor) -> Tensor:
        return self._factor.whiten(columns)

    def unwhiten(self, columns: Tensor) -> Tensor:
        return self._factor.unwhiten(columns)


def with_least_jitter(strip: Strip, n: int, height: int) -> "StripCholesky":
    for jitter in (0, *JITTERS[:-1]):
        with contextlib.suppress(NotPSDError):
            return StripCholesky(strip, n, jitter, LEAST_PIVOT, height)
    return StripCholesky(strip, n, JITTERS[-1], height=height)


class StripCholesky:
    """The diagonal grows by the share ``jitter``. A pivot below ``least_pivot`` times its diagonal
    entry counts as singular. Strips have a CPU's ``height`` by default."""

    def __init__(
        self,
        strip: Strip,
        n: int,
        jitter: float = 0,
        least_pivot: float = 0,
        height: int | None = None,
    ) -> None:
        height = height or THRESHOLDS.strip_height
        # For each strip: its rows, what lies left of the diagonal, and the triangle on it.
        self._strips: list[tuple[slice, Tensor, Tensor]] = []
        self.logdet = 0.0
        for start in range(0, n, height):
            rows = slice(start, min(start + height, n))
            whole = strip(rows.start, rows.stop)
            whole.diagonal(start).mul_(1 + jitter)
            left, corner = self._substitute(whole[:, :start].T).T, whole[:, start:]
            factor, info = torch.linalg.cholesky_ex(corner.addmm(left, left.T, alpha=-1))
            if info or not (factor.diagonal().square() > least_pivot * corner.diagonal()).all():
                raise NotPSDError("The covariance is singular to rounding. No jitter was added.")
            self._strips.append((rows, left, corner.copy_(factor)))
            self.logdet += 2 * float(factor.diagonal().log().sum())

    def _substitute(self, columns: Tensor) -> Tensor:
        for rows, left, corner in self._strips:
            rest = columns[rows].addmm_(left, columns[: rows.start], alpha=-1)
            columns[rows] = torch.linalg.solve_triangular(corner, rest, upper=False)
        return columns

    def whiten(self, columns: Tensor) -> Tensor:
        """Return L^-1 columns."""
        return self._substitute(columns.clone())

    def unwhiten(self, columns: Tensor) -> Tensor:
        """Return L^-T columns."""
        columns = columns.clone()
        for rows, left, corner in reversed(self._strips):
            columns[rows] = torch.linalg.solve_triangular(corner.T, columns[rows], upper=True)
            columns[: rows.start].addmm_(left.T, columns[rows], alpha=-1)
        return columns
