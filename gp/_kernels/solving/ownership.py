"""Which models and covariances are ours to solve."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import nn


class OurKernel(Kernel):
    """The base of our kernels."""

    task_feature: int | None = None  # the column of x that holds tasks, if there is one

    def _as_factor(self) -> Any:
        """The order, lengthscale and ``fused``, if the matrix is one Matérn correlation."""
        return None


class OurOperator(LinearOperator):
    """An operator that is ours, whatever its ``base`` is made of."""

    base: LinearOperator


class _Thread(threading.local):
    is_inside = False  # whether it is at work for a model of ours, so that all operators are ours
    is_promoting = False  # whether it is within ``promotion.promoting``


thread = _Thread()


@contextlib.contextmanager
def inside(state: bool = True) -> Iterator[None]:
    before, thread.is_inside = thread.is_inside, state
    try:
        yield
    finally:
        thread.is_inside = before


def our_kernels(module: nn.Module) -> Iterator[Any]:
    """Those in ``module``. A private copy has exact operators of its own, and holds none."""
    for part in module.modules():
        if isinstance(part, OurKernel) and not hasattr(type(part), "is_private_copy"):
            yield part


def holds_ours(module: nn.Module) -> bool:
    return next(our_kernels(module), None) is not None


def parts_of(operator: Any) -> Iterator[LinearOperator]:
    """An operator, and all that it is made of."""
    if isinstance(operator, LinearOperator):
        yield operator
        for argument in operator._args:
            yield from parts_of(argument)


def is_ours(operator: Any) -> bool:
    return thread.is_inside or any(
        isinstance(part, OurOperator)
        or (isinstance(part, LazyEvaluatedKernelTensor) and holds_ours(part.kernel))
        for part in parts_of(operator)
    )
