"""Linear operators as dense matrices, without the first-order Functions of ``to_dense``."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from torch import Tensor

from ..._device import at_least_float32, like
from ..._engine.solvers.linalg import AddDiagonal, product
from .ownership import OurOperator


class EntrywiseProduct(operators.LinearOperator):
    """A lazy product, entry by entry. GPyTorch's own takes the factors' square roots at once."""

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        self.left_linear_op, self.right_linear_op = left, right

    def _size(self) -> torch.Size:
        return common_shape(part.shape for part in self._args)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return densify(self) @ rhs

    def _transpose_nonbatch(self) -> Any:
        return type(self)(self.left_linear_op.mT, self.right_linear_op.mT)

    def _diagonal(self) -> Tensor:
        return self.left_linear_op._diagonal() * self.right_linear_op._diagonal()

    def _getitem(self, *indices: Any) -> Any:
        whole = (part.expand(self.shape) for part in self._args)
        return type(self)(*(part._getitem(*indices) for part in whole))


class Deferred(operators.DenseLinearOperator):
    """A matrix whose ``tensor`` is computed when it is first needed. To GPyTorch it is dense."""

    def __new__(cls, *parts: Any, **_: Any) -> Any:
        # The inherited methods wrap what they have computed from ``tensor`` in this class.
        return operators.DenseLinearOperator(*parts) if len(parts) == 1 else super().__new__(cls)

    def __init__(self, *parts: Any, **options: Any) -> None:
        operators.LinearOperator.__init__(self, *parts, **options)

    @functools.cached_property
    def tensor(self) -> Tensor:
        with torch.enable_grad():  # its parts have a graph if they were made with one
            return self._entries()

    def _entries(self) -> Tensor:
        raise NotImplementedError

    def _check_args(self, *args: Any, **kwargs: Any) -> None:
        return None

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Any:
        return operators.LinearOperator._bilinear_derivative(self, left_vecs, right_vecs)

    def _unsqueeze_batch(self, dim: int) -> Any:
        return operators.DenseLinearOperator(self.tensor.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> Any:
        return operators.DenseLinearOperator(self.tensor.permute(*dims, -2, -1))

    def __reduce__(self) -> Any:
        return operators.DenseLinearOperator, (self.tensor,)


def densify(operator: Any) -> Tensor:
    """``operator.to_dense()`` in plain torch operations."""
    match operator:
        case Tensor():
            return operator
        case LazyEvaluatedKernelTensor():
            return densify(evaluate(operator))
        case OurOperator():
            return like(densify(operator.base), operator)
        case operators.DenseLinearOperator():
            return operator.tensor
        case operators.DiagLinearOperator():
            return torch.diag_embed(operator._diagonal())
        case operators.ZeroLinearOperator():
            return operator.to_dense()
        case operators.SumLinearOperator():
            return dense_sum(operator.linear_ops)
        case operators.ConstantMulLinearOperator():
            return densify(operator.base_linear_op) * operator.expanded_constant
        case operators.CholLinearOperator() if operator.upper:
            return product(densify(operator.root).mT, densify(operator.root))
        case operators.RootLinearOperator():
            root = densify(operator.root)
            return product(root, root.mT)
        case operators.MatmulLinearOperator(left_linear_op=operators.DiagLinearOperator() as scale):
            return scale._diagonal().unsqueeze(-1) * densify(operator.right_linear_op)
        case operators.MatmulLinearOperator(right_linear_op=operators.DiagLinearOperator() as by):
            return densify(operator.left_linear_op) * by._diagonal().unsqueeze(-2)
        case operators.MatmulLinearOperator():
            left, right = densify(operator.left_linear_op), densify(operator.right_linear_op)
            dtype = torch.result_type(left, right)  # a permutation is always float32
            return product(left.to(dtype), right.to(dtype))
        case operators.MulLinearOperator() | EntrywiseProduct():
            return densify(operator.left_linear_op) * densify(operator.right_linear_op)
        case operators.KroneckerProductLinearOperator():
            return functools.reduce(_kronecker, map(densify, operator.linear_ops))
        case operators.SumBatchLinearOperator():
            return densify(operator.base_linear_op).sum(-3)
        case operators.BatchRepeatLinearOperator():
            return densify(operator.base_linear_op).repeat(*operator.batch_repeat, 1, 1)
        case operators.InterpolatedLinearOperator() if is_selection(operator):
            return _selected(operator)
        case operators.InterpolatedLinearOperator():
            return _interpolated(operator)
        case operators.BlockDiagLinearOperator():
            return _block_diagonal(densify(operator.base_linear_op), "...bij,bc->...bicj")
        case operators.BlockInterleavedLinearOperator():
            return _block_diagonal(densify(operator.base_linear_op), "...bij,bc->...ibjc")
        case operators.CatLinearOperator():
            blocks = [densify(part).to(operator.device) for part in operator.linear_ops]
            return torch.cat(blocks, operator.cat_dim)
        case operators.MaskedLinearOperator():
            return densify(operator.base)[..., operator.row_mask, :][..., operator.col_mask]
        case operators.ToeplitzLinearOperator():
            steps = torch.arange(operator.shape[-1], device=operator.device)
            return operator.column[..., (steps[:, None] - steps).abs()]
        case operators.TriangularLinearOperator():
            return densify(operator._tensor)
        case operators.KernelLinearOperator():
            return densify(operator.covar_mat)
    if any(isinstance(part, LazyEvaluatedKernelTensor) for part in operator._args):
        operator = operator.evaluate_kernel()  # a lazy kernel has no _matmul
    identity = torch.eye(operator.shape[-1], dtype=operator.dtype, device=operator.device)
    return operator._matmul(identity.expand(*operator.batch_shape, -1, -1))


def dense_sum(parts: Sequence[Any]) -> Tensor:
    return functools.reduce(_add, parts[1:], densify(parts[0]))


def summands(covariance: Any) -> list[Any]:
    """The operators that add up to ``covariance``."""
    if isinstance(covariance, operators.SumLinearOperator):
        return [term for part in covariance.linear_ops for term in summands(part)]
    return [] if isinstance(covariance, operators.ZeroLinearOperator) else [covariance]


def common_shape(shapes: Iterable[torch.Size]) -> torch.Size:
    """``torch.broadcast_shapes``, which is slow, and seldom needed."""
    distinct = {shape for shape in shapes if shape} or {torch.Size()}
    return distinct.pop() if len(distinct) == 1 else torch.broadcast_shapes(*distinct)


def needs_global_switch(kernel: Kernel) -> bool:
    """Whether the kernel needs ``evaluate_kernel``, which turns laziness off for the whole process
    while it runs. Sums and scalings of kernels that hold no others do not."""
    holders = [part for part in (kernel, *kernel.sub_kernels()) if any(part.sub_kernels())]
    own_call = type(kernel).__call__ is not Kernel.__call__
    return own_call or any(type(part) not in (ScaleKernel, AdditiveKernel) for part in holders)


def evaluate(lazy: LazyEvaluatedKernelTensor) -> Any:
    """What the kernel gives: a tensor, or an operator whose parts may still be lazy."""
    if (x1 := at_least_float32(lazy.x1)) is not lazy.x1:  # features that were made under autocast
        lazy = copy.copy(lazy)
        lazy.x1, lazy.x2 = x1, x1 if lazy.x2 is lazy.x1 else at_least_float32(lazy.x2)
    if needs_global_switch(kernel := lazy.kernel):
        return lazy.evaluate_kernel()
    with torch.set_grad_enabled(lazy._is_grad_enabled):
        params = {"diag": False, "last_dim_is_batch": lazy.last_dim_is_batch, **lazy.params}
        return kernel.forward(lazy.x1, lazy.x2, **params)


def _add(total: Tensor, term: Any) -> Tensor:
    diagonal = isinstance(term, operators.DiagLinearOperator) and term.shape == total.shape
    if diagonal and not torch._C._are_functorch_transforms_active():
        return AddDiagonal.apply(total, term._diagonal())
    return total + densify(term)


def _kronecker(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2, -1)


def _block_diagonal(blocks: Tensor, layout: str) -> Tensor:
    """The block-diagonal matrix of ``blocks``, its rows and columns ordered by ``layout``."""
    same = torch.eye(blocks.shape[-3], dtype=blocks.dtype, device=blocks.device)
    return torch.einsum(layout, blocks, same).flatten(-4, -3).flatten(-2, -1)


def is_selection(operator: Any) -> bool:
    """Whether it picks rows and columns of another, as GPyTorch's slice of most operators does."""
    if not isinstance(operator, operators.InterpolatedLinearOperator):
        return False
    return operator.left_interp_indices.shape[-1] == operator.right_interp_indices.shape[-1] == 1


def _selected(operator: Any) -> Tensor:
    matrix = densify(operator.base_linear_op).expand(*operator.batch_shape, -1, -1)
    rows = matrix.take_along_dim(operator.left_interp_indices, -2)
    entries = rows.take_along_dim(operator.right_interp_indices.mT, -1)
    return operator.left_interp_values * entries * operator.right_interp_values.mT


def _interpolated(operator: Any) -> Tensor:
    """W_left K W_right^T. A Kronecker product K is not formed, since a grid can dwarf the data."""
    base = operator.base_linear_op
    left = _dense_weights(operator.left_interp_indices, operator.left_interp_values, base.shape[-2])
    right = _dense_weights(
        operator.right_interp_indices, operator.right_interp_values, base.shape[-1]
    )
    if not isinstance(base, operators.KroneckerProductLinearOperator):
        return product(product(left, densify(base)), right.mT)
    factors = [operators.DenseLinearOperator(densify(factor)) for factor in base.linear_ops]
    return left @ operators.KroneckerProductLinearOperator(*factors)._matmul(right.mT)


def _dense_weights(indices: Tensor, values: Tensor, columns: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], columns).scatter_add(-1, indices, values)
