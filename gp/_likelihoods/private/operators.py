"""Linear operators whose algebra is exact and twice differentiable.

GPyTorch's own multiplies through first-order Functions, and chooses between Cholesky and iterative
approximations by process-wide settings.
"""

import functools
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DenseLinearOperator, LinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..._kernels.solving.dense import EntrywiseProduct, densify


def make_exact(operator: Any) -> Any:
    """Give this one operator the exact methods, in place."""
    if not isinstance(operator, ExactOperator):
        operator.__class__ = _exact_class(operator.__class__)
    return operator


@functools.lru_cache(maxsize=256)  # bounded, since a program may define classes without end
def _exact_class(original: type) -> type:
    # In this order only the general methods are replaced: a triangular matrix keeps its solve.
    return type(original.__name__, (original, ExactOperator), {})


class ExactOperator(LinearOperator):
    def to_dense(self) -> Tensor:
        return densify(self)

    def matmul(self, other: Any) -> Any:
        return densify(self) @ other if isinstance(other, Tensor) else super().matmul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        product = EntrywiseProduct(self, other)
        return make_exact(product if _is_lazy(product) else DenseLinearOperator(densify(product)))

    def _prod_batch(self, dim: int) -> LinearOperator:
        product = functools.reduce(torch.mul, densify(self).unbind(dim))
        return make_exact(DenseLinearOperator(product))

    def _choose_root_method(self) -> str:
        return "cholesky"

    def diagonalization(self, method: str | None = None) -> Any:
        return super().diagonalization(method=method or "symeig")

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        columns = _as_columns(right_tensor)
        solution = torch.cholesky_solve(columns, psd_safe_cholesky(densify(self)))
        solution = solution.squeeze(-1) if right_tensor.dim() == 1 else solution
        return solution if left_tensor is None else left_tensor @ solution

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:  # a log-determinant by Lanczos's method
            raise NotImplementedError(
                "The model asks a LinearOperator for a stochastic log-determinant. Call "
                "torch.logdet on its to_dense() instead."
            )
        return ExactOperator.solve(self, rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        # Not through self, since some classes define inv_quad_logdet by inv_quad.
        return ExactOperator.inv_quad_logdet(self, inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Tensor]:
        """|L^-1 b|^2 for each column b, or their sum, and 2 sum log L_ii, where L L^T is this."""
        factor = psd_safe_cholesky(densify(self))
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        if inv_quad_rhs is None:
            return None, log_determinant
        white = torch.linalg.solve_triangular(factor, _as_columns(inv_quad_rhs), upper=False)
        squares = white.square().sum(-2)
        return squares.sum(-1) if reduce_inv_quad else squares, log_determinant


def _is_lazy(operator: Any) -> bool:
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return True
    return isinstance(operator, LinearOperator) and any(map(_is_lazy, operator._args))


def _as_columns(rhs: Any) -> Tensor:
    return rhs.unsqueeze(-1) if rhs.dim() == 1 else densify(rhs)
