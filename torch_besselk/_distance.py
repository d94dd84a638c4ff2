"""Weighted squared distances with derivatives of every order, and no n x m x d tensor.

Rows of ``a`` and ``b`` hold the n points of one set and then the m of the other. With
da[i, j, k] = a[i, k] - a[n + j, k], and db likewise, the form

    sum_ijk g[i, j] da[i, j, k] db[i, j, k] w[k]

is linear in each of g, a, b and w. Its gradient in g is the distance matrix, and every derivative
of one of its gradients is another of them. Differences are always taken first, so near points far
from the origin keep their digits.
"""

from typing import Any

import torch
from torch import Tensor

from ._autograd import batch_first, forward_rule, is_idle, is_traced, primal, zeros_like

_G, _A, _B, _W = range(4)


def squared_distances(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """sum_k ((x1[i, k] - x2[j, k]) / lengthscale[k])^2. All three have the same batch shape."""
    # Dividing by a power of two is exact, and keeps powers of an extreme lengthscale in range.
    unit = torch.exp2(lengthscale.detach().abs().log2().round())
    points = torch.cat([x1, x2], dim=-2) / unit
    weights = (lengthscale / unit).pow(-2)
    contract = _Gradient.forward if is_traced() else _Gradient.apply
    return contract(_G, x1.shape[-2], None, points, points, weights)


class _Gradient(torch.autograd.Function):
    """The form's gradient in argument ``slot``, which is passed as None."""

    @staticmethod
    def forward(slot: int, n: int, g: Any, a: Any, b: Any, w: Any) -> Tensor:
        def difference(points: Tensor, k: int) -> Tensor:
            return points[..., :n, k, None] - points[..., None, n:, k]

        dims = range((b if a is None else a).shape[-1])
        if slot == _G:
            return sum(difference(a, k) * w[..., k, None] * difference(b, k) for k in dims)  # type: ignore[return-value]
        if slot == _W:
            sums = [(g * difference(a, k) * difference(b, k)).sum((-2, -1)) for k in dims]
            return torch.stack(sums, dim=-1).unsqueeze(-2)
        products = (g * difference(b if slot == _A else a, k) for k in dims)
        return torch.stack([torch.cat([p.sum(-1), -p.sum(-2)], dim=-1) for p in products], -1) * w

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.slot, ctx.n, *arguments = inputs
        ctx.save_for_backward(*arguments)
        ctx.save_for_forward(*arguments)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if grad is not None and is_idle(grad):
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
