"""Autograd for a function of (nu, x) whose partial derivatives can all be evaluated.

The derivative of the partial (a, b) is the partial (a + 1, b) or (a, b + 1), so one rule serves
every order in both modes, and only the inputs are saved.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tables.choice import evaluate


def differentiable(
    nu: Tensor, x: Tensor, name: str, settings: Sequence[float] = (), a: int = 0, b: int = 0
) -> Tensor:
    """The a-th derivative in nu and b-th in x of the function called ``name``."""
    if needs_operator():
        return _operator(nu, x, name, list(settings), a, b)
    return _Partial.apply(nu, x, name, tuple(settings), a, b)


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def needs_operator() -> bool:
    """Whether to show a trace one opaque operator, which torch.func cannot differentiate."""
    return is_traced() and not torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """Whether a trace, torch.func or forward mode is looking at this call."""
    return (
        is_traced()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def forward_rule() -> Any:
    """A context that turns forward mode on in a ``jvp`` rule. torch turns it off there, so that a
    nested ``jacfwd`` would silently see a constant."""
    return torch.autograd.forward_ad._set_fwd_grad_enabled(True)


def primal(tensor: Tensor) -> Tensor:
    """``tensor`` without the tangent that the running ``jvp`` rule is handling."""
    return torch.autograd.forward_ad.unpack_dual(tensor).primal


def batch_first(tensors: Sequence[Any], dims: Sequence[int | None]) -> list[Any]:
    """The inputs of a ``vmap`` rule with the mapped dimension, or one of length 1, in front."""
    return [
        t if t is None else t.unsqueeze(0) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, dims, strict=True)
    ]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    nu, x, *ctx.selection = inputs
    ctx.partial = _operator
    ctx.save_for_backward(nu, x)


def _chain(ctx: Any, weight: Tensor, nu: Tensor, x: Tensor, slot: int) -> Tensor:
    """``weight`` times the derivative in nu (slot 0) or x (slot 1)."""
    name, settings, a, b = ctx.selection
    a, b = (a + 1, b) if slot == 0 else (a, b + 1)
    derivative = ctx.partial(nu, x, name, settings, a, b)
    if name == "matern_squared":  # finite for any two finite points, and large
        return weight * derivative
    # A zero weight, as a mask gives, silences an infinite or NaN derivative.
    return weight * torch.where((weight == 0) & ~derivative.isfinite(), 0.0, derivative)


def zeros_like(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.new_zeros(()).expand(tensor.shape)


def is_zero_pass(grad: Tensor) -> bool:
    """Whether this is a final pass that carries only zeros, as most rows of a Hessian send to
    most nodes. Under a transform or a trace, its values cannot be read."""
    hidden = is_transformed() or torch._C._functorch.is_legacy_batchedtensor(grad) or grad.is_meta
    if hidden or torch.is_grad_enabled() or type(grad) is not Tensor:
        return False
    return not grad.count_nonzero()


def _backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
    inputs = ctx.saved_tensors
    nu, x = inputs
    if grad is not None and ctx.selection[0] == "matern_squared" and is_zero_pass(grad):
        return (*map(zeros_like, inputs), None, None, None, None)
    grads = [
        _chain(ctx, grad, nu, x, slot).sum_to_size(inputs[slot].shape)
        if grad is not None and ctx.needs_input_grad[slot]
        else None
        for slot in range(2)
    ]
    return (*grads, None, None, None, None)


class _Partial(torch.autograd.Function):
    @staticmethod
    def forward(nu: Tensor, x: Tensor, *selection: Any) -> Tensor:
        # After a graph break, torch.compile would otherwise trace every method on its own.
        # Detaching hides that the result is a view, which users could not change in place.
        return (_operator if is_traced() else evaluate)(nu, x, *selection).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, output)
        ctx.partial = differentiable
        ctx.save_for_forward(*inputs[:2])
        ctx.set_materialize_grads(False)

    backward = staticmethod(_backward)  # type: ignore[assignment]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        with forward_rule():
            nu, x = map(primal, ctx.saved_tensors)
            terms = [
                _chain(ctx, tangent, nu, x, slot)
                for slot, tangent in enumerate(tangents[:2])
                if tangent is not None
            ]
            return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        pair = batch_first(inputs[:2], in_dims[:2])
        rank = max(t.dim() for t in pair)
        nu, x = (t.reshape(t.shape[:1] + (1,) * (rank - t.dim()) + t.shape[1:]) for t in pair)
        return _Partial.apply(nu, x, *inputs[2:]), 0


# torch.compile cannot trace masks, whose sizes depend on the data: it sees one opaque operator.
@torch.library.custom_op(
    "torch_besselk::partial",
    mutates_args=(),
    schema="(Tensor nu, Tensor x, str name, float[] settings, int a, int b) -> Tensor",
)
def _operator(
    nu: Tensor, x: Tensor, name: str, settings: Sequence[float], a: int, b: int
) -> Tensor:
    return evaluate(nu, x, name, tuple(settings), a, b)


@_operator.register_fake
def _(nu: Tensor, x: Tensor, *selection: Any) -> Tensor:
    return x.new_empty(torch.broadcast_shapes(nu.shape, x.shape))


_operator.register_autograd(_backward, setup_context=_save)
