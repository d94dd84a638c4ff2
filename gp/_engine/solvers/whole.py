"""The solver that holds the whole matrix. Exact Hessians and autograd need it."""

import torch
from torch import Tensor

from ..thresholds import THRESHOLDS
from .linalg import cholesky, cholesky_inverse, cholesky_with_jitter
from .solver import DirectSolver, Hints, Task
from .terms import Covariance

# By autograd, a likelihood's gradient costs as much as products with this multiple of n columns.
_AUTOGRAD_COST = 0.65


class Whole(DirectSolver):
    """LAPACK's factor of one covariance, or of a batch."""

    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        super().__init__(covariance, hints)
        factorise = cholesky_with_jitter if hints.may_add_jitter else cholesky
        self._factor = factorise(covariance.strip(0, len(covariance)))
        self.logdet = 2 * self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @classmethod
    def serves(cls, task: Task) -> bool:
        is_small = task.graph_fits is None and task.n <= THRESHOLDS.whole_matrix
        return bool(task.needs_whole or task.graph_fits or is_small)

    @classmethod
    def cost(cls, task: Task) -> float:
        return _AUTOGRAD_COST * task.n

    @classmethod
    def leaves(cls, task: Task) -> float:
        is_dear = task.graph_fits and task.n > THRESHOLDS.always_factorised
        is_dear = is_dear and not task.suits_a_batched_factor
        return cls.cost(task) if is_dear else 0.0

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def unwhiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, columns, upper=True)

    def inverse(self) -> Tensor:
        return cholesky_inverse(self._factor)

    def inverse_diagonal(self) -> Tensor:
        return self.inverse().diagonal(dim1=-2, dim2=-1)
