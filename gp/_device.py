"""Where work is done, and in which precision."""

import contextlib

import torch
from torch import Tensor


def float64_device(device: torch.device) -> torch.device:
    """``device`` if it has the type, and otherwise the CPU."""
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
    """In the type of ``other`` and on its device, with no float64 on a device that lacks it."""
    if other.dtype == torch.float64:
        return tensor.to(other.device).double()
    return tensor.to(other.dtype).to(other.device)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Within it, matrix products keep their type. Some devices refuse even to turn autocast off."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()
