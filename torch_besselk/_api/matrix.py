"""Matérn correlation matrices between sets of points."""

import torch
from torch import Tensor

from .._autograd.blockwise import BlockwiseMatrix, composed_matrix
from .._autograd.partials import is_transformed
from .._device import has_float64
from .._shapes import broadcast_shape, check_lengthscale, check_points
from .arguments import Argument, as_float64, as_tensor, check_real, result_type


def matern_matrix(
    nu: Argument,
    x1: Tensor,
    x2: Tensor | None = None,
    *,
    lengthscale: Argument = 1.0,
    fused: bool = False,
) -> Tensor:
    """Compute the matrix of Matérn correlations between two sets of points.

    The batch dimensions of all arguments broadcast. The result is differentiable in all of them, to
    any order, at coincident points too. Errors are absolute, a few ulps of 1, and a correlation
    below about 1e-20 may be 0. Use :func:`matern_correlation` for the far tail.

    :param nu: The smoothness: a number, or a tensor of the batch shape (...).
    :param x1: Points, (..., n, d).
    :param x2: Points, (..., m, d). By default they are ``x1``.
    :param lengthscale: The range: a number, or a tensor (d,), (..., 1, d) or (..., 1, 1).
    :param fused: Whether to compute the values and their gradients by compiled kernels, which
        serve a whole batch at once. The first call for each type and d takes up to a minute.
    :returns: The correlations, (..., n, m).
    """
    x2 = x1 if x2 is None else x2
    check_real(nu=nu, x1=x1, x2=x2, lengthscale=lengthscale)
    check_points(x1, x2)
    dtype, device = result_type(x1, x2, lengthscale)
    # Integers, such as timestamps, would lose their last digits in float32.
    narrow = (x1.is_floating_point() and x2.is_floating_point()) or not has_float64(device)
    working = torch.promote_types(dtype, torch.float32) if narrow else torch.float64
    # The order keeps any digits that it has, since tables are built from it in float64.
    is_narrow = isinstance(nu, Tensor) and nu.dtype == working == torch.float32
    nu = as_tensor(nu, working, device) if is_narrow else as_float64(nu, device)
    scale = torch.atleast_2d(as_tensor(lengthscale, working, device))
    check_lengthscale(scale, x1)
    batch = broadcast_shape(nu.shape, x1.shape[:-2], x2.shape[:-2], scale.shape[:-2])
    if is_transformed() or x1.is_meta or 0 in (*batch, x1.shape[-2], x2.shape[-2]):
        return composed_matrix(nu, x1, x2, scale).to(dtype)
    x1, x2, recording = x1.to(working), x2.to(working), torch.is_grad_enabled()
    return BlockwiseMatrix.apply(nu, x1, x2, scale, batch, recording, bool(fused)).to(dtype)
