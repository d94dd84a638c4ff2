"""What a distribution or an operator of ours does in place of GPyTorch's own methods."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from ..._device import like, widen
from .dense import EntrywiseProduct, densify
from .exact_covariance import ExactCovariance, evaluated, holds_float64
from .factors import check_room, root
from .ownership import inside, parts_of, thread
from .promotion import widened
from .solvers import log_density, solver_for

Stock = Callable[..., Any]
# GPyTorch's floor under a variance in float32.
_FLOAT32_FLOOR = 1e-6
# A factor holds the matrix, itself and one temporary.
_FACTOR_MATRICES = 3


def log_prob(stock: Stock, normal: MultivariateNormal, value: Tensor) -> Tensor:
    if normal._validate_args:
        normal._validate_sample(value)
    return log_density(normal.lazy_covariance_matrix, value - normal.loc)


def rsample(
    stock: Stock,
    normal: MultivariateNormal,
    sample_shape: torch.Size = torch.Size(),  # noqa: B008
    base_samples: Tensor | None = None,
) -> Tensor:
    """Draws that are made in float64, where no product is rounded to three digits."""
    wide = normal
    if normal.loc.dtype != torch.float64:
        wide = MultivariateNormal(widen(normal.loc), _in_float64(normal.lazy_covariance_matrix))
    with inside():
        return like(stock(wide, sample_shape, widened(base_samples)), normal.loc)


def variance(stock: Stock, normal: MultivariateNormal) -> Tensor:
    """Variances that were found in float64 get its floor, unless the user has set another."""
    covariance = normal.lazy_covariance_matrix
    is_wide = any(isinstance(p, ExactCovariance) and holds_float64(p) for p in parts_of(covariance))
    if not is_wide or settings.min_variance.value(covariance.dtype) != _FLOAT32_FLOOR:
        return stock(normal)
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    if (diagonal >= _FLOAT32_FLOOR).all():
        return diagonal.expand(normal.batch_shape + diagonal.shape[-1:])
    independent = operators.DiagLinearOperator(widen(diagonal))
    return like(stock(MultivariateNormal(widen(normal.loc), independent)), diagonal)


def solve(
    stock: Stock, covariance: LinearOperator, right_tensor: Tensor, left_tensor: Any = None
) -> Tensor:
    solved = solver_for(covariance).solve(_as_columns(right_tensor))
    solved = solved.squeeze(-1) if right_tensor.dim() == 1 else solved
    if left_tensor is not None:
        solved = widen(densify(left_tensor)) @ solved
    return like(solved, right_tensor)


def inv_quad(
    stock: Stock, covariance: LinearOperator, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True
) -> Tensor:
    columns = _as_columns(inv_quad_rhs)
    squares = (columns * solver_for(covariance).solve(columns)).sum(-2)
    return like(squares.sum(-1) if reduce_inv_quad else squares, inv_quad_rhs)


def inv_quad_logdet(
    stock: Stock,
    covariance: LinearOperator,
    inv_quad_rhs: Tensor | None = None,
    logdet: bool = False,
    reduce_inv_quad: bool = True,
) -> tuple[Tensor | None, Tensor | None]:
    squares = log_determinant = None
    if inv_quad_rhs is not None:
        squares = inv_quad(stock, covariance, inv_quad_rhs, reduce_inv_quad)
    if logdet:
        zeros = torch.zeros(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
        deviance = -2 * log_density(covariance, widen(zeros))
        log_determinant = like(deviance - len(zeros) * math.log(math.tau), covariance)
    return squares, log_determinant


@cached(name="cholesky")
def _factor(covariance: LinearOperator, upper: bool) -> LinearOperator:
    wide = _in_float64(covariance)
    if type(wide)._cholesky is LinearOperator._cholesky:
        check_room(wide.shape, _FACTOR_MATRICES, wide.device)
        factor = root(densify(wide))
    else:  # Kronecker products and blocks factorise their parts
        with inside():
            triangle = wide._cholesky(upper=upper)
        if covariance.dtype == torch.float64:
            return triangle
        factor = densify(triangle.mT if upper else triangle)
    return operators.TriangularLinearOperator(
        like(factor.mT if upper else factor, covariance), upper
    )


def cholesky(stock: Stock, covariance: LinearOperator, upper: bool = False) -> LinearOperator:
    return _factor(covariance, upper=upper)


def root_method(stock: Stock, covariance: LinearOperator) -> str:
    return "cholesky"


def diagonalization(stock: Stock, covariance: LinearOperator, method: str | None = None) -> Any:
    return stock(covariance, method=method or "symeig")


def entrywise_product(stock: Stock, covariance: LinearOperator, other: LinearOperator) -> Any:
    """GPyTorch would multiply the factors' square roots, which have jitter or are of low rank."""
    product = EntrywiseProduct(covariance, other)
    is_lazy = any(isinstance(part, LazyEvaluatedKernelTensor) for part in parts_of(product))
    return product if is_lazy and thread.is_inside else _stays_ours(_dense(product))


def batch_product(stock: Stock, covariance: LinearOperator, dim: int) -> LinearOperator:
    return _stays_ours(_dense(covariance).prod(dim))


def add_low_rank(
    stock: Stock, covariance: LinearOperator, low_rank_mat: Any, *_: Any, **__: Any
) -> LinearOperator:
    """The sum alone. GPyTorch would also find its square roots, which no solver of ours needs."""
    return operators.SumLinearOperator(covariance, operators.RootLinearOperator(low_rank_mat))


def promoted_matmul(stock: Stock, covariance: LinearOperator, other: Any) -> Any:
    """GPyTorch's product has a backward pass of its own, in which types must not be mixed."""
    if not isinstance(other, Tensor):
        return stock(covariance, other)
    return stock(evaluated(covariance, True), widen(other))


def evaluate_kernel(stock: Stock, lazy: LazyEvaluatedKernelTensor) -> LinearOperator:
    """A matrix on which GPyTorch would iterate stays ours."""
    kernel, dims = lazy.kernel, lazy.kernel.active_dims
    try:
        with inside():
            matrix = stock(lazy)
    except BaseException:
        if dims is not None:  # GPyTorch clears them while it works
            kernel.active_dims = dims
        raise
    is_large = matrix.is_square and matrix.shape[-1] > settings.max_cholesky_size.value()
    return _stays_ours(matrix) if is_large and type(matrix) in _UNSTRUCTURED else matrix


_UNSTRUCTURED = (operators.DenseLinearOperator, operators.SumLinearOperator)


def _stays_ours(matrix: Any) -> LinearOperator:
    if thread.is_inside:
        return operators.to_linear_operator(matrix)
    return ExactCovariance.like(matrix, matrix)


def _dense(covariance: LinearOperator) -> Tensor:
    return densify(evaluated(covariance, thread.is_promoting))


@cached(name="float64")
def _in_float64(covariance: LinearOperator) -> LinearOperator:
    may_hide_structure = isinstance(covariance, ExactCovariance | LazyEvaluatedKernelTensor)
    is_ready = covariance.dtype == torch.float64 and not may_hide_structure
    return covariance if is_ready else evaluated(covariance, True)


def _as_columns(rhs: Any) -> Tensor:
    return widen(rhs.unsqueeze(-1) if rhs.dim() == 1 else densify(rhs))
