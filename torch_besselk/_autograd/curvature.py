"""Second derivatives of one large Matérn matrix in its order and lengthscales, strip by strip.

For an incoming gradient G, the first derivatives are those of <G, M>. Let (a, b) be a direction in
(nu, l), along which q changes by p = -2 sum_k u_k^2 b_k / l_k. Then they change by

    in G      a M_nu + M_q p
    in nu     <G, a M_nunu + M_nuq p>
    in l_k    <G, (a M_nuq + M_qq p - 3 M_q b_k / l_k) u_k^2> (-2 / l_k).
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tables.blocks import cut
from .._tables.choice import evaluate
from .._tables.distances import Centrings
from .partials import is_transformed

# The gradients in nu and the lengthscale, as a function of those two and G.
Gradients = Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]]


class ParameterGradients(torch.autograd.Function):
    """The gradients ``found``, made differentiable. They equal ``composed(nu, lengthscale, grad)``,
    which serves the derivatives that strips cannot. All is float64, with no batch."""

    @staticmethod
    def forward(
        ctx: Any,
        nu: Tensor,
        lengthscale: Tensor,
        grad: Tensor,
        points: tuple[Tensor, Tensor],
        found: Sequence[Tensor],
        composed: Gradients,
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(nu, lengthscale, grad)
        ctx.points, ctx.composed = points, composed
        return tuple(tensor.clone() for tensor in found)

    @staticmethod
    def backward(ctx: Any, a: Tensor, b: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        batched = any(map(torch._C._functorch.is_legacy_batchedtensor, (a, b)))
        if torch.is_grad_enabled() or batched or is_transformed():
            return (*_by_autograd(ctx, a, b), None, None, None)
        (nu, lengthscale, grad), (x1, x2) = ctx.saved_tensors, ctx.points
        return (*_in_strips(nu, lengthscale, grad, x1, x2, a, b), None, None, None)


def _by_autograd(ctx: Any, a: Tensor, b: Tensor) -> Sequence[Tensor]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [
            t.view_as(t) if t.requires_grad else t.detach().requires_grad_()
            for t in ctx.saved_tensors
        ]
        return torch.autograd.grad(ctx.composed(*inputs), inputs, (a, b), create_graph=create_graph)


def _in_strips(
    nu: Tensor, lengthscale: Tensor, grad: Tensor, x1: Tensor, x2: Tensor, a: Tensor, b: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    grad_nu, grad_scale = torch.zeros_like(nu), torch.zeros_like(lengthscale)
    shares = b / lengthscale
    step, axes = float(a), shares.flatten().nonzero().flatten().tolist()
    if not (step or axes):  # as in most rows of a Hessian
        return grad_nu, grad_scale, grad.new_zeros(()).expand(grad.shape)
    in_grad, symmetric = grad.new_empty(grad.shape), torch.equal(x1, x2)
    points = Centrings(x1, x2, lengthscale, symmetric)
    for strip in cut(in_grad, symmetric):
        left, right, g = x1[strip.rows], x2[strip.columns], strip.fold(grad)
        found = points.distances(strip.rows, strip.columns)
        q = found.squares
        changes = [torch.zeros_like(q) for _ in range(3)]  # of M, M_nu and M_q
        q_curvature = torch.zeros_like(grad_scale)
        if step:
            for change, (i, j) in zip(changes, ((1, 0), (2, 0), (1, 1)), strict=True):
                change.add_(evaluate(nu, q, "matern_squared", (), i, j), alpha=step)
        if axes:
            p = _change_in_q(left, right, lengthscale, shares, axes, q)
            in_q = ((0, 1), (1, 1), (0, 2))
            derivatives = [evaluate(nu, q, "matern_squared", (), i, j) for i, j in in_q]
            for change, derivative in zip(changes, derivatives, strict=True):
                change.addcmul_(derivative, p)
            q_curvature = 3 * shares * _by_axis(found, g * derivatives[0], lengthscale)
        strip.store(in_grad, changes[0], clamped=False)
        grad_nu += (g * changes[1]).sum()
        by_axis = _by_axis(found, g * changes[2], lengthscale)
        grad_scale -= 2 * (by_axis - q_curvature) / lengthscale
    return grad_nu, grad_scale, in_grad


def _change_in_q(
    left: Tensor, right: Tensor, lengthscale: Tensor, shares: Tensor, axes: list[int], q: Tensor
) -> Tensor:
    """The change p in q along the direction whose b_k / l_k are ``shares``."""
    if lengthscale.numel() == 1:
        return -2 * shares * q
    p = torch.zeros_like(q)
    for k in axes:
        u = (left[:, k, None] - right[:, k]).div_(lengthscale[0, k])
        p.addcmul_(u, u, value=-2 * float(shares[0, k]))
    return p


def _by_axis(found: Any, weights: Tensor, lengthscale: Tensor) -> Tensor:
    """<weights, u_k^2> for each lengthscale."""
    if lengthscale.numel() == 1:
        return (weights * found.squares).sum()
    return found.adjoint(weights, False, False).squares
