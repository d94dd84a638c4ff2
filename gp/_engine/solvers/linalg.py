"""Dense factorisations."""

import math
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._device import never_autocast

# At this size and below, LAPACK's own routines are as quick as recursing further.
_LEAF = 192
# Mirroring half of a symmetric product saves time, but then its rounding errors no longer cancel:
# a Hessian errs by about 1e-16 times the square of the largest variance inflation. Here, 1e-11.
_MIRRORED_UP_TO = 300
# A matrix is written as a difference of terms at most this many times its size: two digits lost.
_MOST_CANCELLED = 100
# Up to this many columns, the transposed product is two to eight times as fast with MKL.
_FEW_COLUMNS = 11
# Shares of the variance to add where a covariance is singular to rounding, least first. The first
# is a thousand times an entry's error, which leaves a log-likelihood right to about 0.01.
JITTERS = (1e-12, 1e-10, 1e-8)
LEAST_PIVOT = JITTERS[0] / 100  # as a share of the variance; a smaller one is mostly rounding


def cholesky(covariance: Tensor) -> Tensor:
    # The transpose of a symmetric matrix is itself in LAPACK's layout, which saves a slow copy.
    factor, info = torch.linalg.cholesky_ex(covariance.mT)
    if info.any() or not factor.detach().diagonal(dim1=-2, dim2=-1).sum() < math.inf:
        raise NotPSDError(
            f"The covariance is not positive definite: {_likely_cause(covariance.detach(), info)} "
            "No jitter was added."
        )
    return factor


def cholesky_with_jitter(covariance: Tensor) -> Tensor:
    """A Cholesky factor for kriging and simulation, where points without noise may all but
    coincide. Each matrix of a batch gets the least of ``JITTERS`` that it needs, in place."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    for jitter in JITTERS:
        factor, info = torch.linalg.cholesky_ex(covariance.mT)
        # A pivot at the level of rounding would magnify the errors of all that follows it.
        pivots = factor.diagonal(dim1=-2, dim2=-1).square()
        singular = (info != 0) | ~(pivots > LEAST_PIVOT * diagonal).all(-1)
        if not singular.any():
            return factor
        diagonal += jitter * diagonal * singular[..., None]
    return cholesky(covariance)


def _likely_cause(covariance: Tensor, info: Tensor) -> str:
    if not covariance.isfinite().all():
        return "it holds NaN or inf. Check the inputs and the parameters."
    member = int(info.argmax())
    matrix = covariance.reshape(-1, *covariance.shape[-2:])[member]
    row = int(info.reshape(-1)[member]) - 1
    twins = (matrix[:row] == matrix[row]).all(-1).nonzero()
    if len(twins):
        return (
            f"rows {int(twins[0])} and {row} are equal, as duplicate points with no noise make "
            "them. Add noise, or merge the duplicates."
        )
    remedy = "Add noise" if matrix.dtype == torch.float64 else "Use float64, add noise"
    return (
        f"point {row} is determined by the earlier ones to within rounding, so the kernel is too "
        f"smooth or long-ranged for so little noise. {remedy}, or bound nu or the lengthscale."
    )


def cholesky_inverse(factor: Tensor) -> Tensor:
    """(L L^T)^-1, without autograd. Recursing on halves puts the work in matrix products that skip
    the zero blocks, which is two to three times faster than ``torch.cholesky_inverse`` on a CPU."""
    if factor.shape[-1] <= _LEAF:
        root = _small_inverse(factor)
        return root.mT @ root
    return square_in_place(lower_inverse(factor))


def lower_inverse(factor: Tensor) -> Tensor:
    inverse = factor.new_zeros(factor.shape)
    _invert_lower(factor, inverse)
    return inverse


def _small_inverse(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _invert_lower(factor: Tensor, out: Tensor) -> None:
    n = factor.shape[-1]
    if n <= _LEAF:
        out.copy_(_small_inverse(factor))
        return
    a, b = slice(n // 2), slice(n // 2, n)
    _invert_lower(factor[..., a, a], out[..., a, a])
    _invert_lower(factor[..., b, b], out[..., b, b])
    # A solve, unlike a product of two inverses, keeps the digits of an ill-conditioned factor.
    corner = _times_lower(factor[..., b, a], out[..., a, a])
    out[..., b, a] = torch.linalg.solve_triangular(factor[..., b, b], corner, upper=False).neg_()


def _times_lower(left: Tensor, lower: Tensor) -> Tensor:
    result = left.new_empty(left.shape)
    for start in range(0, lower.shape[-1], _LEAF):
        columns = slice(start, start + _LEAF)
        result[..., columns] = left[..., start:] @ lower[..., start:, columns]
    return result


def square_in_place(lower: Tensor) -> Tensor:
    """Replace W by W^T W, a block of rows at a time; each needs only the rows from its own on."""
    for start in range(0, lower.shape[-1], _LEAF):
        stop = start + _LEAF
        block = lower[..., start:, start:stop].mT @ lower[..., start:, :stop]
        lower[..., start:stop, :stop] = block
        lower[..., :start, start:stop] = block[..., :start].mT
    return lower


def sandwich(inverse: Tensor, filling: Tensor, covariance: Tensor) -> Tensor:
    """inverse @ filling @ inverse, or its symmetric part, which is all that a covariance sees."""
    inflation = inverse.diagonal(dim1=-2, dim2=-1) * covariance.diagonal(dim1=-2, dim2=-1)
    if parts := _as_multiple_and_diagonal(filling, covariance):
        multiple, diagonal = parts
        if not (multiple or diagonal.any()):
            return torch.zeros_like(inverse)
        half = inverse * diagonal.unsqueeze(-2)
        half.diagonal(dim1=-2, dim2=-1).add_(multiple)
    else:
        half = product(inverse, (filling + filling.mT).mul_(0.5))
    if inflation.max() > _MIRRORED_UP_TO or inverse.dtype != torch.float64:
        return product(half, inverse)
    result, n = torch.empty_like(half), half.shape[-1]
    for start in range(0, n, _LEAF):
        # narrow, because vectorised Hessians cannot take a slice that spans a whole dimension.
        rows, rest = (start, min(_LEAF, n - start)), (start, n - start)
        block = half.narrow(-2, *rows) @ inverse.narrow(-1, *rest)
        result.narrow(-2, *rows).narrow(-1, *rest).copy_(block)
        result.narrow(-2, *rest).narrow(-1, *rows).copy_(block.mT)
    return result


def thin_product(matrices: Tensor, columns: Tensor) -> Tensor:
    """matrices @ columns, which may be few."""
    if columns.shape[-1] > _FEW_COLUMNS:
        return matrices @ columns
    return (columns.mT @ matrices.mT).mT.contiguous()


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for matrices, with derivatives that autocast does not round."""
    is_safe = left.dtype == torch.float64 or not torch.is_grad_enabled()
    if is_safe or is_transformed() or is_batched(left) or is_batched(right):
        return left @ right
    return _Product.apply(left, right)


class _Product(torch.autograd.Function):
    @staticmethod
    @never_autocast
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return left @ right

    @staticmethod
    @never_autocast
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:  # type: ignore[override]
        (left, right), needs = ctx.saved_tensors, ctx.needs_input_grad
        in_left = product(grad, right.mT).sum_to_size(left.shape) if needs[0] else None
        in_right = product(left.mT, grad).sum_to_size(right.shape) if needs[1] else None
        return in_left, in_right


class AddDiagonal(torch.autograd.Function):
    """matrix + diag(diagonal). Autograd's own rule would copy the matrix three more times."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, diagonal: Tensor) -> Tensor:
        total = matrix.to(torch.result_type(matrix, diagonal), copy=True)
        total.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return grad, grad.diagonal(dim1=-2, dim2=-1)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return tangents[0] + torch.diag_embed(tangents[1])


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work."""
    in_forward_mode = torch.autograd.forward_ad._current_level >= 0
    return in_forward_mode or torch._C._are_functorch_transforms_active()


def is_batched(tensor: Tensor) -> bool:
    """Whether vmap may hide a dimension of it."""
    legacy = torch._C._functorch.is_legacy_batchedtensor(tensor)
    return legacy or torch._C._are_functorch_transforms_active()


def _as_multiple_and_diagonal(matrix: Tensor, covariance: Tensor) -> tuple[float, Tensor] | None:
    """c and d, if matrix = c covariance + diag(d), as in a Hessian's rows for the scale, the noise
    and the mean. None also where zeros must still carry derivatives, or vmap hides the values."""
    if torch.is_grad_enabled() or is_batched(matrix):
        return None
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if matrix.count_nonzero() == diagonal.count_nonzero():
        return 0.0, diagonal
    if matrix.dim() > 2 or len(matrix) <= _LEAF:
        return None
    column = int(covariance[0, 1:].abs().argmax()) + 1
    multiple = float(matrix[0, column] / covariance[0, column])
    rest = diagonal - multiple * covariance.diagonal()
    if not rest.abs().max() <= _MOST_CANCELLED * diagonal.abs().min():
        return None
    rounding = 4 * torch.finfo(matrix.dtype).eps * diagonal.abs().min()
    for start in range(0, len(matrix), _LEAF):
        rows = slice(start, start + _LEAF)
        left = matrix[rows].sub(covariance[rows], alpha=multiple)
        left.diagonal(start).zero_()
        if not left.abs_().max() <= rounding:
            return None
    return multiple, rest
