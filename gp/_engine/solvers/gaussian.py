"""The Gaussian log-density, with a backward pass that is cheaper than autograd's through Cholesky
and is itself differentiable."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._device import never_autocast
from .linalg import cholesky, cholesky_inverse, is_batched, is_transformed, product, sandwich


def log_density(covariance: Tensor, residual: Tensor) -> Tensor:
    """log N(residual; 0, covariance) for shapes (..., n, n) and (..., n), which broadcast."""
    if is_transformed():
        return _value(cholesky(covariance), residual)
    return _LogDensity.apply(covariance, residual)


def _columns(residual: Tensor, factor: Tensor) -> Tensor:
    """The residuals as right-hand sides. Those that share a covariance need no copies of it."""
    if factor.dim() == 2:
        return residual.reshape(-1, residual.shape[-1]).T
    return residual.unsqueeze(-1)


def _value(factor: Tensor, residual: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(factor, _columns(residual, factor), upper=False)
    squares = white.square().sum(-2)
    squares = squares.view(residual.shape[:-1]) if factor.dim() == 2 else squares.squeeze(-1)
    half_logdet = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return -0.5 * (squares + residual.shape[-1] * math.log(math.tau)) - half_logdet


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residual: Tensor) -> Tensor:
        factor = cholesky(covariance)
        ctx.save_for_backward(covariance, residual, factor)
        return _value(factor, residual)

    @staticmethod
    @never_autocast
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        covariance, residual, factor = ctx.saved_tensors
        inverse, alpha = _Inverse.apply(covariance, _columns(residual, factor), factor)
        is_shared = factor.dim() == 2
        weight = grad.reshape(1, -1) if is_shared else grad[..., None, None]
        scaled = alpha * weight
        # (alpha alpha^T - inverse) / 2 for each residual, summed in place.
        half = -0.5 * weight.sum(-1, keepdim=True)
        in_place = not torch.is_grad_enabled() and inverse.dim() == 2 and not is_batched(grad)
        if in_place:  # a new matrix costs as much as a pass over three old ones
            in_covariance = inverse.mul_(half).addmm_(scaled, alpha.mT, alpha=0.5)
        else:
            in_covariance = product(scaled / 2, alpha.mT).addcmul_(inverse, half)
        in_residual = -(scaled.T.reshape(residual.shape) if is_shared else scaled.squeeze(-1))
        return in_covariance.sum_to_size(covariance.shape), in_residual.sum_to_size(residual.shape)


class _Inverse(torch.autograd.Function):
    """The inverse of the covariance and its product with ``columns``, given its Cholesky factor.
    The product comes from triangular solves, which keep more digits than the inverse has."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, columns: Tensor, factor: Tensor) -> Any:
        inverse = cholesky_inverse(factor)
        white = torch.linalg.solve_triangular(factor, columns, upper=False)
        alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        ctx.save_for_backward(inverse, alpha, covariance)
        ctx.columns_shape = columns.shape
        return inverse, alpha

    @staticmethod
    @never_autocast
    def backward(ctx: Any, in_inverse: Tensor, in_alpha: Tensor) -> Any:  # type: ignore[override]
        inverse, alpha, covariance = ctx.saved_tensors
        in_columns = product(inverse, in_alpha)
        filled = sandwich(inverse, in_inverse, covariance)
        if inverse.dim() == 2 and not (torch.is_grad_enabled() or is_batched(in_columns)):
            filled.addmm_(in_columns, alpha.mT, beta=-1, alpha=-1)
        else:
            filled = filled.add_(product(in_columns, alpha.mT).sum_to_size(inverse.shape)).neg_()
        return filled, in_columns.sum_to_size(ctx.columns_shape), None
