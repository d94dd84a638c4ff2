"""Where work is done, and in which precision."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_HALF_TYPES = (torch.float16, torch.bfloat16)


def float64_device(device: torch.device) -> torch.device:
    """``device`` if it has float64, and otherwise the CPU."""
    try:
        torch.empty((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    has_none = device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64
    return torch.device("cpu") if has_none else device


def widen(tensor: Tensor) -> Tensor:
    """A differentiable float64 copy, moved first if its device has no such type."""
    return tensor.to(float64_device(tensor.device)).double()


def like(tensor: Tensor, other: Any) -> Tensor:
    """``tensor`` in the type and on the device of ``other``, even if a device lacks float64."""
    if other.dtype == torch.float64:
        return tensor.to(other.device).double()
    return tensor.to(other.dtype).to(other.device)


def rounds_products(device: torch.device) -> bool:
    """Whether the user lets float32 matrix products round to three digits, as TF32 does."""
    backend = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    return (precision or torch.get_float32_matmul_precision()) not in ("ieee", "none", "highest")


def at_least_float32(tensor: Tensor) -> Tensor:
    """``tensor``, unless it has a type that autocast gives to the output of a network."""
    return tensor.float() if tensor.dtype in _HALF_TYPES else tensor


def cpu_by_default(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """For others' code that makes tensors without naming a device: a context that keeps them on
    the CPU if the work's ``device`` is that. It slows each call, so it is set only if needed."""
    is_needed = device.type == "cpu" and torch.empty(0).device.type != "cpu"
    return device if is_needed else contextlib.nullcontext()


def never_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """``function`` with autocast off on every device, in this thread. A backward pass needs this
    too, since it runs in the context of whoever starts it. Work in float64 does not."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with torch._C._DisableAutocast():
            return function(*args, **kwargs)

    return wrapper


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """For code that may be compiled. It acts only if autocast is on: some devices refuse it."""
    is_on = is_autocast(device)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()
