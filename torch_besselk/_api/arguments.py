"""Type promotion and argument checks, following ``torch.special``."""

import functools
import numbers

import torch
from torch import Tensor

from .._device import float64_device, widen

Argument = Tensor | float


def check_real(**arguments: object) -> None:
    for name, value in arguments.items():
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            raise TypeError(
                f"{name} is complex, and only real input is supported. "
                f"Pass {name}.real if its imaginary part is zero."
            )
        if not isinstance(value, (Tensor, float, int, numbers.Real)):
            raise TypeError(
                f"{name} must be a tensor or a real number, not {type(value).__name__}. "
                f"Convert it with torch.as_tensor({name})."
            )


def result_type(*arguments: Argument) -> tuple[torch.dtype, torch.device]:
    """The dtype and device of a result, by torch's rules; numbers alone give float64."""
    tensors = [value for value in arguments if isinstance(value, Tensor)]
    if not tensors:
        return torch.float64, float64_device(torch.empty(0).device)
    # A 0-dim tensor yields to the others in dtype, and in device if it is on the CPU.
    devices = {t.device for t in tensors if t.dim() > 0 or t.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(
            f"The arguments are on different devices, {sorted(map(str, devices))}. "
            "Move them to one with .to(device)."
        )
    floats = [t for t in tensors if t.is_floating_point()]
    dtypes = [t.dtype for t in floats if t.dim() > 0] or [t.dtype for t in floats]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    return dtype, devices.pop() if devices else tensors[0].device


def as_float64(value: Argument, device: torch.device) -> Tensor:
    """``value`` in float64, ready to be combined with data from ``device``."""
    wide = widen(value) if isinstance(value, Tensor) else value
    return as_tensor(wide, torch.float64, float64_device(device))


def as_tensor(value: Argument, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number is filled in on the device, since an upload would make the host wait."""
    if isinstance(value, Tensor):
        return value.to(dtype).to(device)
    return torch.full((), float(value), dtype=dtype, device=device)
