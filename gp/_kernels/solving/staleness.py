"""Notices that a model has changed since GPyTorch filled its caches for predictions.

GPyTorch clears them only when a model changes its mode, so that a prediction would mix the old
parameters with the new. It also assigns through ``data``, so only the values show a change.
"""

import weakref
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor, nn

# For each owner of caches, the settings and the values that they were made with. Being kept here,
# they are in no pickle, and so the caches of an unpickled model are made anew.
_STATES: weakref.WeakKeyDictionary[Any, tuple[Any, list[Tensor]]] = weakref.WeakKeyDictionary()


def remember(owner: Any, model: nn.Module) -> None:
    _STATES[owner] = _settings(), [tensor.detach().clone() for tensor in _tensors(model)]


def is_current(owner: Any, model: nn.Module) -> bool:
    """Whether ``model`` is as it was when ``owner`` was last remembered."""
    if owner is None or (state := _STATES.get(owner)) is None or state[0] != _settings():
        return False
    tensors = list(_tensors(model))
    return len(tensors) == len(state[1]) and all(map(_is_same, tensors, state[1]))


def clear_caches(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(module, gpytorch.Module):
            module._clear_cache()


def _settings() -> tuple[str, bool]:
    return gpytorch.settings.observation_nan_policy.value(), torch.is_inference_mode_enabled()


def _tensors(model: nn.Module) -> Iterator[Tensor]:
    for module in model.modules():
        for tensor in (*module._parameters.values(), *module._buffers.values()):
            if tensor is not None:
                yield tensor
        if isinstance(module, FixedGaussianNoise):
            yield module.noise


def _is_same(a: Tensor, b: Tensor) -> bool:
    if a.dtype != b.dtype or a.device != b.device:
        return False
    return torch.equal(a, b) if a.layout == torch.strided else a.shape == b.shape
