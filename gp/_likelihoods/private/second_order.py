"""Refuses derivatives that would be silently wrong.

Several of GPyTorch's autograd Functions have a backward pass that autograd takes for a constant,
so that a Hessian through them is wrong with no error. A private model does without those of the
stock kernels and operators; any that remain are refused here.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_FIRST_ORDER = "fit it by BFGS, with gp.fit(mll, method='bfgs'), or with torch.optim"


class NoSecondDerivative(NotImplementedError):
    """The model has a gradient, but no Hessian."""


@contextlib.contextmanager
def explaining_missing_derivatives() -> Iterator[None]:
    """Turn torch's error about a missing derivative into ``NoSecondDerivative``."""
    try:
        yield
    except RuntimeError as error:
        if not re.search("derivative for .* is not implemented", str(error)):
            raise
        raise NoSecondDerivative(
            f"The model has no second derivative: {str(error).rstrip('.')}. Write that operation "
            f"in simpler ones, or {_FIRST_ORDER}."
        ) from error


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


def graph_nodes(root: Any, start: Any = None) -> Iterator[Any]:
    """Each node of the autograd graph that ends in ``root``, and comes after ``start``."""
    seen, waiting = {start}, [root]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
            yield node


def refuse_first_order_functions(root: Any) -> None:
    foreign = set()
    for node in graph_nodes(root):
        function = getattr(node, "_forward_cls", None)
        if function and function.__module__.split(".")[0] not in ("gp", "torch_besselk", "torch"):
            foreign.add(f"{function.__module__}.{function.__name__}")
    if foreign:
        raise NoSecondDerivative(
            f"The model calls {', '.join(sorted(foreign))}, whose second derivatives may be "
            "silently wrong. mll.nll and mll.hessian replace those of GPyTorch's stock kernels. "
            f"Write any other part in plain torch operations, or {_FIRST_ORDER}."
        )
