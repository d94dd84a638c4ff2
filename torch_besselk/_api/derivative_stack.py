"""Several derivatives of the Matérn correlation from one table look-up."""

import torch
from torch import Tensor

from .._autograd.partials import differentiable, is_traced
from .._device import widen
from .._shapes import broadcast_shape
from .._tables.choice import evaluate
from .._tables.fused_stack import BITS, stack
from .._tables.mixture import Orders, fill_from, table_for
from .._tables.pieces import FORMATS
from .._tables.shared_nodes import integrate_into
from .arguments import Argument, as_float64, check_real


def matern_derivatives(nu: Argument, r2: Tensor, orders: Orders, *, fused: bool = False) -> Tensor:
    """Compute several derivatives of the Matérn correlation at once, outside autograd.

    It serves likelihoods that assemble their own gradients and Hessians. Errors are absolute, as in
    :func:`matern_matrix`; where ``nu`` differs by element they grow to about nu log(nu) ulps.

    :param nu: The smoothness: one value, or a tensor that broadcasts against ``r2``.
    :param r2: The squared scaled distances, (distance / range)^2, as a float32 or float64 tensor.
    :param orders: Pairs ``(a, b)``, each for the a-th derivative in ``nu`` and b-th in ``r2``. So
        ``[(0, 0), (1, 0)]`` asks for the correlation and its derivative in ``nu``.
    :param fused: Whether to look values up by a compiled kernel, if ``nu`` is one value.
    :returns: The derivatives in the type of ``r2``, stacked along a new first axis, with no graph.
    """
    check_real(nu=nu, r2=r2)
    if not isinstance(r2, Tensor) or r2.dtype not in FORMATS:
        raise TypeError("r2 must be a float32 or float64 tensor. Convert it with .double().")
    if not orders or min(min(pair) for pair in orders) < 0:
        raise ValueError("Pass orders as pairs of counts, such as [(0, 0), (1, 0)].")
    nu, r2 = as_float64(nu, r2.device).detach(), r2.detach()
    nu = nu.reshape(()) if nu.numel() == 1 else nu
    shape = broadcast_shape(nu.shape, r2.shape)
    if is_traced():  # a table made here would be recorded with the example's order and range
        rows = [differentiable(nu, widen(r2), "matern_squared", (), a, b) for a, b in orders]
        return torch.stack(rows).to(r2.dtype).to(r2.device)
    q = r2.expand(shape).contiguous().view(-1)
    nu = nu.expand(shape).reshape(-1) if nu.dim() else nu
    result = _tuned(nu, q, orders, fused) if len(q) else None
    if result is None:
        rows = [evaluate(nu, widen(q), "matern_squared", (), a, b) for a, b in orders]
        result = torch.stack(rows).to(q.dtype).to(q.device)
    return result.view(len(orders), *shape)


def _tuned(nu: Tensor, q: Tensor, orders: Orders, fused: bool) -> Tensor | None:
    """The derivatives from shared nodes or from a table, or None if neither can serve."""
    if nu.dim():
        result = nu.new_empty(len(orders), len(q))
        if not integrate_into(result, nu, widen(q), orders):
            return None
        return result.to(q.dtype).to(q.device)
    table = table_for(nu.view(1, 1), q[None], orders, BITS[q.dtype] if fused else None)
    if table is None:
        return None
    if not fused or (compiled := stack(table, q)) is None:
        result = q.new_empty(len(orders), 1, len(q))
        fill_from(table, q[None], result)
        return result
    return compiled
