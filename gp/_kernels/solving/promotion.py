"""Runs a float32 model in float64, without copying or changing it.

A predicted variance can be 1e-7 of the prior's, so it needs covariances with more digits than
float32 has. The parameters need none: they are exact as they stand. So the model is given float64
inputs, and each operation that meets both types is done in the wider.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._device import float64_device, widen
from .ownership import thread

_BOTH = {torch.float32, torch.float64}
_WRITERS = ("__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")


def widened(value: Any) -> Any:
    """``value`` in float64, if it is a tensor of reals."""
    return widen(value) if isinstance(value, Tensor) and value.is_floating_point() else value


def in_float64(function: Callable[..., Any], *inputs: Any) -> Any:
    """``function`` of the inputs in float64. TorchScript or a compiled extension may refuse them,
    and then gets them as they are. So does a device without that type."""
    if all(float64_device(x.device) == x.device for x in inputs if isinstance(x, Tensor)):
        with contextlib.suppress(RuntimeError), promoting():
            return function(*map(widened, inputs))
    return function(*inputs)


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """Within this context, and in this thread only, float32 and float64 may be mixed."""
    before, thread.is_promoting = thread.is_promoting, True
    try:
        with contextlib.nullcontext() if before else _Promotion():
            yield
    finally:
        thread.is_promoting = before


class _Promotion(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _types_among(args) | _types_among(kwargs.values()) >= _BOTH:
            name = getattr(func, "__name__", "")
            is_in_place = name in _WRITERS or (name.endswith("_") and not name.endswith("__"))
            target = args[0] if is_in_place else kwargs.get("out")
            dtype = target.dtype if isinstance(target, Tensor) else torch.float64
            args, kwargs = _cast(args, dtype), {k: _cast(v, dtype) for k, v in kwargs.items()}
        return func(*args, **kwargs)


def _types_among(values: Any) -> set[torch.dtype]:
    found = set()
    for value in values:
        if isinstance(value, Tensor):
            found.add(value.dtype)
        elif type(value) in (list, tuple):
            found |= _types_among(value)
        elif isinstance(value, LinearOperator):  # a lazy kernel reports its parameters' type
            found.add(torch.float64)
    return found


def _cast(value: Any, dtype: torch.dtype) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_cast(item, dtype) for item in value)
    return value.to(dtype) if isinstance(value, Tensor) and value.dtype in _BOTH else value
