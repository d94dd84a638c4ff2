"""Where work is done, and in which precision."""

import contextlib

import torch
from torch import Tensor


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


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """``tensor`` in the type and on the device of ``other``, even if a device lacks float64."""
    if other.dtype == torch.float64:
        return tensor.to(other.device).double()
    return tensor.to(other.dtype).to(other.device)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """A context that turns autocast off only if it is on, since some devices refuse the call."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()
