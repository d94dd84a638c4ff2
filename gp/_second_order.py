"""Keeps Hessians through a user's model right.

Several of GPyTorch's autograd Functions have a backward pass that autograd takes for a constant,
so that a Hessian through them is wrong with no error. This module replaces those of the stock
kernels and operators, and refuses any that remain.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ._dense import densify
from ._kernel import matern_forward


def make_twice_differentiable(kernel: Kernel) -> None:
    """Give a stock kernel equivalent methods that keep second derivatives; the caller undoes it."""
    kernel.covar_dist = _exact_distance
    for stock, forward in [(MaternKernel, matern_forward), (RBFKernel, _rbf_forward)]:
        if type(kernel).forward is stock.forward and "forward" not in vars(kernel):
            kernel.forward = functools.partial(forward, kernel)


def _exact_distance(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **_: Any,
) -> Tensor:
    """``Kernel.covar_dist`` by differences, where GPyTorch expands the square and clamps."""
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    if not diag:
        x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
    squares = functools.reduce(
        torch.add, ((a - b).square() for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True))
    )
    apart = squares != 0
    return squares if square_dist else squares.where(apart, 1.0).sqrt().where(apart, 0.0)


def _rbf_forward(
    kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
) -> Tensor:
    centre = x1.detach().mean(-2, keepdim=True)
    x1, x2 = ((x - centre) / kernel.lengthscale for x in (x1, x2))
    return torch.exp(_exact_distance(x1, x2, diag=diag, square_dist=True, **params) / -2)


@contextlib.contextmanager
def dense_operators() -> Iterator[None]:
    """While a model's own ``forward`` runs, operators densify and multiply in plain torch
    operations. GPyTorch would use a first-order product, and approximate square roots."""

    def multiply(left: LinearOperator, right: LinearOperator) -> LinearOperator:
        return DenseLinearOperator(densify(left) * densify(right))

    stock = LinearOperator.to_dense, LinearOperator._mul_matrix
    LinearOperator.to_dense, LinearOperator._mul_matrix = densify, multiply
    try:
        yield
    finally:
        LinearOperator.to_dense, LinearOperator._mul_matrix = stock


def guard_second_derivatives(value: Tensor) -> Tensor:
    """``value``, which raises if differentiated twice through a Function of unknown quality."""
    if value.grad_fn is None or torch._C._are_functorch_transforms_active():
        return value
    return _Guard.apply(value)


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        if torch.is_grad_enabled():
            refuse_first_order_functions(ctx)
        return grad

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return tangents[0]


def refuse_first_order_functions(root: Any) -> None:
    seen, waiting, foreign = set(), [root], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        waiting += [parent for parent, _ in node.next_functions]
        function = getattr(node, "_forward_cls", None)
        if function and function.__module__.split(".")[0] not in ("gp", "torch_besselk", "torch"):
            foreign.add(f"{function.__module__}.{function.__name__}")
    if foreign:
        raise NotImplementedError(
            f"The model calls {', '.join(sorted(foreign))}, whose second derivatives may be "
            "silently wrong. mll.nll and mll.hessian replace those of GPyTorch's stock kernels. "
            "Write any other part in plain torch operations, or fit it with torch.optim."
        )
