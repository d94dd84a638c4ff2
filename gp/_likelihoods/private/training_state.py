"""What a training loop leaves in a model besides its parameters: the range of its features, running
statistics, a grid, transformed inputs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .private_model import PrivateModel

# A running average with the usual momentum of 0.1 is within 1e-9 of its limit after 200 passes.
_MAX_PASSES = 200
_SETTLED = 1e-10

# Values by the user's module, the attribute's name, and whether it is a buffer.
State = dict[tuple[nn.Module, str, bool], Any]


def learn_state(private: PrivateModel, call: Callable[[PrivateModel], object]) -> State:
    """``call`` the copy until its state settles, and return what changed."""
    for _, twin in private.pairs:
        if isinstance(twin, nn.modules.batchnorm._NormBase):
            twin.momentum = 1.0  # reaches the batch's own statistics in one pass
    start = latest = _state(private)
    for _ in range(_MAX_PASSES):
        with torch.no_grad(), private.running():
            call(private)
        previous, latest = latest, _state(private)
        if all(key in previous and _settled(previous[key], latest[key]) for key in latest):
            break
    return {key: value for key, value in latest.items() if not _equal(start.get(key), value)}


def store_state(
    roots: list[nn.Module], state: State, dtype: torch.dtype, device: torch.device
) -> None:
    """Store ``state`` in training mode, and put each module back in its own mode. Those changes of
    mode are what drops GPyTorch's caches, and makes BoTorch transform its inputs anew."""
    modes = [(module, module.training) for root in roots for module in root.modules()]
    for root in roots:
        root.train()
    for (module, name, is_buffer), value in state.items():
        own_dtype = next((p.dtype for p in module.parameters(recurse=False)), dtype)
        holder = module._buffers if is_buffer else vars(module)
        holder[name] = _detached(value, own_dtype, device)
    for module, training in modes:  # parents come first, and their children then correct them
        if module.training != training:
            module.train() if training else module.eval()


def _state(private: PrivateModel) -> State:
    return {
        (module, name, is_buffer): _detached(value)
        for module, twin in private.pairs
        for is_buffer, holder in [(True, twin._buffers), (False, vars(twin))]
        for name, value in holder.items()
        if name != "training" and _is_data(value)
    }


def _is_data(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_data, value))
    return isinstance(value, Tensor | int | float)


def _detached(
    value: Any, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_detached(item, dtype, device) for item in value)
    if not isinstance(value, Tensor):
        return value
    value = value.detach().to(dtype if dtype and value.is_floating_point() else value.dtype)
    return value.to(device or value.device, copy=True)


def _equal(old: Any, new: Any, rtol: float = 0.0) -> bool:
    if type(new) in (list, tuple):
        alike = type(old) is type(new) and len(old) == len(new)
        return alike and all(_equal(a, b, rtol) for a, b in zip(old, new, strict=True))
    if not isinstance(new, Tensor):
        return not isinstance(old, Tensor) and old == new
    if not isinstance(old, Tensor) or (old.shape, old.dtype) != (new.shape, new.dtype):
        return False
    return torch.allclose(old.to_dense(), new.to_dense(), rtol=rtol, atol=0, equal_nan=True)


def _settled(old: Any, new: Any) -> bool:
    """Whether a value has stopped changing. Counters never do, so they count as settled."""
    is_counter = not new.is_floating_point() if isinstance(new, Tensor) else isinstance(new, int)
    return is_counter or _equal(old, new, _SETTLED)
