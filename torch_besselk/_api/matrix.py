"""Matérn correlation matrices between sets of points."""

import torch
from torch import Tensor

from .._autograd.blockwise import BlockwiseMatrix, composed_matrix
from .._autograd.partials import is_transformed
from .._device import has_float64
from .._shapes import broadcast_shape, check_lengthscale, check_points
from .arguments import Argument, as_float64, check_real, result_type


def matern_matrix(
    nu: Argument,
    x1: Tensor,
    x2: Tensor | None = None,
    *,
    lengthscale: Argument = 1.0,
    fused: bool = False,
) -> Tensor:
    """The Matérn correlation between the rows of ``x1`` and of ``x2``, shape (..., n, m).

    ``x1`` is (..., n, d) and ``x2``, which defaults to ``x1``, is (..., m, d). ``nu`` has the batch
    shape (...), and ``lengthscale`` is a number, (d,), (..., 1, d) or (..., 1, 1). All broadcast,
    and the result is differentiable in all, to any order, at coincident points too.

    Errors are a few ulps of 1: unlike in ``matern_correlation``, correlations far below that have
    no relative accuracy, and may be 0.

    ``fused=True`` runs the values and their gradients as compiled kernels. The first call for each
    type and d compiles them, which takes seconds.
    """
    x2 = x1 if x2 is None else x2
    check_real(nu=nu, x1=x1, x2=x2, lengthscale=lengthscale)
    check_points(x1, x2)
    dtype, device = result_type(x1, x2, lengthscale)
    # Integers, such as timestamps, would lose their last digits in float32.
    narrow = (x1.is_floating_point() and x2.is_floating_point()) or not has_float64(device)
    working = torch.promote_types(dtype, torch.float32) if narrow else torch.float64
    nu = as_float64(nu, device)
    scale = torch.atleast_2d(torch.as_tensor(lengthscale, dtype=working, device=device))
    check_lengthscale(scale, x1)
    batch = broadcast_shape(nu.shape, x1.shape[:-2], x2.shape[:-2], scale.shape[:-2])
    if is_transformed() or x1.is_meta or 0 in (*batch, x1.shape[-2], x2.shape[-2]):
        return composed_matrix(nu, x1, x2, scale).to(dtype)
    arguments = nu, x1.to(working), x2.to(working), scale
    return BlockwiseMatrix.apply(*arguments, batch, torch.is_grad_enabled(), bool(fused)).to(dtype)
