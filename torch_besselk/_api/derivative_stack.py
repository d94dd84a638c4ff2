"""Several derivatives of the Matérn correlation from one table look-up."""

import torch
from torch import Tensor

from .._autograd.partials import differentiable, is_traced
from .._device import widen
from .._shapes import broadcast_shape
from .._tables.choice import evaluate
from .._tables.mixture import Orders, tabulate_into
from .._tables.pieces import FORMATS
from .._tables.shared_nodes import integrate_into
from .arguments import Argument, as_float64, check_real


def matern_derivatives(nu: Argument, r2: Tensor, orders: Orders) -> Tensor:
    """Derivatives of the Matérn correlation, together and without autograd.

    For each ``(a, b)`` in ``orders``, the result stacks the a-th derivative in ``nu`` and b-th in
    the squared scaled distance ``r2``. ``nu`` is one order, or broadcasts against ``r2``. Errors
    are absolute, as in ``matern_matrix``; with several orders they grow to about nu log(nu) ulps.
    It serves likelihoods that assemble their own gradients and Hessians.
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
        rows = [differentiable(nu, widen(r2), "matern_squared", (), *o) for o in orders]
        return torch.stack(rows).to(r2.dtype).to(r2.device)
    q = r2.expand(shape).contiguous().view(-1)
    result = q.new_empty(len(orders), len(q))
    if nu.dim():
        nu, q, fill = nu.expand(shape).reshape(-1), widen(q), integrate_into
    else:
        fill = tabulate_into
    if len(q) and not fill(result, nu, q, orders):
        for row, (a, b) in zip(result, orders, strict=True):
            row.copy_(evaluate(nu, widen(q), "matern_squared", (), a, b).to(row.dtype))
    return result.view(len(orders), *shape)
