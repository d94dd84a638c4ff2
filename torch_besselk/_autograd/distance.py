"""Weighted squared distances with derivatives of every order, and no n x m x d tensor.

Rows of ``a`` and ``b`` hold the n points of one set and then the m of the other. With
da[i, j, k] = a[i, k] - a[n + j, k], and db likewise, the form

    sum_ijk g[i, j] da[i, j, k] db[i, j, k] w[k]

is linear in each of g, a, b and w. Its gradient in g is the distance matrix, and every derivative
of one of its gradients is another of them. Differences are always taken first, so near points far
from the origin keep their digits.

A trace would record the loop over groups of k, and any arithmetic on shapes, as they are for its
example. So it is shown two operators, which read the shapes each time they run.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._device import chunk_size
from .._shapes import broadcast_shape, check_lengthscale, check_points
from .partials import (
    batch_first,
    forward_rule,
    is_traced,
    is_zero_pass,
    needs_operator,
    primal,
    zeros_like,
)

_G, _A, _B, _W = range(4)


def squared_distances(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """sum_k ((x1[i, k] - x2[j, k]) / lengthscale[k])^2. Batch dimensions broadcast."""
    zeros = _zero_row_operator if needs_operator() else _zero_row
    row = zeros(x1.detach(), x2.detach(), lengthscale.detach())
    x1, x2, lengthscale = x1 + row, x2 + row, lengthscale + row
    # Dividing by a power of two is exact, and keeps powers of an extreme lengthscale in range.
    unit = torch.exp2(lengthscale.detach().abs().log2().round())
    points = torch.cat([x1, x2], dim=-2) / unit
    weights = (lengthscale / unit).pow(-2)
    if needs_operator():
        return _gradient_operator(_G, x1.detach(), None, points, points, weights)
    contract = _Gradient.forward if is_traced() else _Gradient.apply
    return contract(_G, x1.shape[-2], None, points, points, weights)


def _zero_row(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Zeros of shape (*batch, 1, d). Adding them gives each argument the whole batch and all d."""
    check_points(x1, x2)
    check_lengthscale(lengthscale, x1)
    batch = broadcast_shape(x1.shape[:-2], x2.shape[:-2], lengthscale.shape[:-2])
    return x1.new_zeros(*batch, 1, x1.shape[-1])


_zero_row_operator = torch.library.custom_op("torch_besselk::zero_row", _zero_row, mutates_args=())
_zero_row_operator.register_fake(_zero_row)


class _Gradient(torch.autograd.Function):
    """The form's gradient in argument ``slot``, which is passed as None."""

    @staticmethod
    def forward(slot: int, n: int, g: Any, a: Any, b: Any, w: Any) -> Tensor:
        some = b if a is None else a
        *batch, rows, d = some.shape
        # A group has as many dimensions as fit in a chunk, and at least one.
        if is_traced():
            size = 1
        else:
            size = max(1, chunk_size(some.device) // max(1, math.prod(batch) * n * (rows - n)))
        groups = [(start, min(size, d - start)) for start in range(0, d, size)]

        def difference(points: Tensor, group: tuple[int, int]) -> Tensor:
            axes = points.narrow(-1, *group).mT.contiguous()
            return axes.narrow(-1, 0, n).unsqueeze(-1) - axes.narrow(-1, n, rows - n).unsqueeze(-2)

        def weighted(points: Tensor, group: tuple[int, int]) -> Tensor:
            return g.unsqueeze(-3) * difference(points, group)

        if slot == _G:
            terms = (
                difference(a, k) * w.narrow(-1, *k).mT.unsqueeze(-1) * difference(b, k)
                for k in groups
            )
            return sum(t.squeeze(-3) if t.shape[-3] == 1 else t.sum(-3) for t in terms)  # type: ignore[return-value]
        if slot == _W:
            sums = [(weighted(a, k) * difference(b, k)).sum((-2, -1)) for k in groups]
            return torch.cat(sums, dim=-1).unsqueeze(-2)
        products = (weighted(b if slot == _A else a, k) for k in groups)
        return torch.cat([torch.cat([p.sum(-1), -p.sum(-2)], dim=-1) for p in products], -2).mT * w

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.slot, ctx.n, *arguments = inputs
        ctx.save_for_backward(*arguments)
        ctx.save_for_forward(*arguments)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if grad is not None and is_zero_pass(grad):
            return (None, None, *map(zeros_like, ctx.saved_tensors))
        arguments = _replace(ctx.saved_tensors, ctx.slot, grad)
        grads = [
            _Gradient.apply(slot, ctx.n, *_replace(arguments, slot, None))
            if needed and grad is not None
            else None
            for slot, needed in enumerate(ctx.needs_input_grad[2:])
        ]
        return (None, None, *grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        with forward_rule():
            arguments = [t if t is None else primal(t) for t in ctx.saved_tensors]
            terms = [
                _Gradient.apply(ctx.slot, ctx.n, *_replace(arguments, slot, tangent))
                for slot, tangent in enumerate(tangents[2:])
                if tangent is not None
            ]
            return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        arguments = batch_first(inputs[2:], in_dims[2:])
        whole = [t if t is None else t.expand(info.batch_size, *t.shape[1:]) for t in arguments]
        return _Gradient.apply(*inputs[:2], *whole), 0


def _replace(arguments: Any, slot: int, value: Tensor | None) -> list[Tensor | None]:
    return [value if index == slot else old for index, old in enumerate(arguments)]


@torch.library.custom_op(
    "torch_besselk::distance_form",
    mutates_args=(),
    schema="(int slot, Tensor first, Tensor? g, Tensor? a, Tensor? b, Tensor? w) -> Tensor",
)
def _gradient_operator(slot: int, first: Tensor, g: Any, a: Any, b: Any, w: Any) -> Tensor:
    """``_Gradient``, with n as the number of rows of ``first``: a trace would fix an integer."""
    return _Gradient.forward(slot, first.shape[-2], g, a, b, w).contiguous()


@_gradient_operator.register_fake
def _(slot: int, first: Tensor, g: Any, a: Any, b: Any, w: Any) -> Tensor:
    *batch, rows, d = (b if a is None else a).shape
    n = first.shape[-2]
    shapes = {_G: (n, rows - n), _A: (rows, d), _B: (rows, d), _W: (1, d)}
    return first.new_empty(*batch, *shapes[slot])


def _save_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.slot, *tensors = inputs
    ctx.save_for_backward(*tensors)


def _operator_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    first, *operands = ctx.saved_tensors
    arguments = _replace(operands, ctx.slot, grad)
    grads = [
        _gradient_operator(slot, first, *_replace(arguments, slot, None)) if needed else None
        for slot, needed in enumerate(ctx.needs_input_grad[2:])
    ]
    return (None, None, *grads)


_gradient_operator.register_autograd(_operator_backward, setup_context=_save_operands)
