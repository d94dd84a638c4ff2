"""A model's trainable parameters as one vector, and the model as a pure function of it."""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ._second_order import make_twice_differentiable


@dataclass(frozen=True)
class _Entry:
    label: str
    parameter: nn.Parameter
    constraint: Any


class Parameters:
    """The trainable scalars of ``roots``, in ``named_parameters()`` order, each counted once."""

    def __init__(self, roots: dict[str, nn.Module]) -> None:
        self._roots = list(roots.values())
        self._modules = list({id(m): m for root in self._roots for m in root.modules()}.values())
        entries: dict[int, _Entry] = {}
        for prefix, root in roots.items():
            for name, parameter in root.named_parameters(prefix):
                if parameter.requires_grad and id(parameter) not in entries:
                    path, _, leaf = name.rpartition(".")
                    owner = root.get_submodule(path.removeprefix(prefix).lstrip("."))
                    label = f"{path}.{leaf.removeprefix('raw_')}".lstrip(".")
                    entries[id(parameter)] = _Entry(label, parameter, _constraint(owner, leaf))
        self._entries = list(entries.values())

    @property
    def names(self) -> list[str]:
        names = []
        for entry in self._entries:
            ranges = [range(size) for size in entry.parameter.shape if size != 1]
            names += [entry.label + (str(list(i)) if i else "") for i in itertools.product(*ranges)]
        return names

    def vector(self, raw: bool, dtype: torch.dtype | None = None) -> Tensor:
        parts = []
        for entry in self._entries:
            value = entry.parameter.detach().to(dtype or entry.parameter.dtype)
            parts.append(
                value if raw or not entry.constraint else entry.constraint.transform(value)
            )
        return torch.cat([part.reshape(-1) for part in parts]) if parts else torch.empty(0)

    def bounds(self) -> tuple[list[float], list[float]]:
        """The least and greatest value of each scalar on the natural scale."""
        lower: list[float] = []
        upper: list[float] = []
        for entry in self._entries:
            ends = entry.constraint or torch.tensor([-math.inf, math.inf])
            for side, end in zip((lower, upper), ends, strict=True):
                side += end.expand(entry.parameter.shape).reshape(-1).tolist()
        return lower, upper

    def assign(self, theta: Tensor) -> None:
        """Store natural values. One that rounds to a bound gets the nearest finite raw value."""
        for entry, part in zip(self._entries, self._split(theta), strict=True):
            raw = entry.constraint.inverse_transform(part) if entry.constraint else part
            limit = -math.log(torch.finfo(entry.parameter.dtype).tiny)
            with torch.no_grad():
                entry.parameter.copy_(raw.nan_to_num(posinf=limit, neginf=-limit))

    def _split(self, theta: Tensor) -> list[Tensor]:
        sizes = [entry.parameter.numel() for entry in self._entries]
        if theta.shape != (sum(sizes),):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but the model has {sum(sizes)} trainable "
                "scalars. Start from mll.theta(); mll.names labels its entries."
            )
        parts = zip(self._entries, theta.split(sizes), strict=True)
        return [part.reshape(entry.parameter.shape) for entry, part in parts]

    @contextlib.contextmanager
    def substituted(self, theta: Tensor, raw: bool) -> Iterator[None]:
        """Within this context the model holds ``theta``, in its dtype, and returns its prior.

        Afterwards every attribute of every module is what it was, caches included.
        """
        values = dict(
            zip((id(e.parameter) for e in self._entries), self._split(theta), strict=True)
        )
        naturals = {} if raw else self._to_raw(values)
        snapshots = [(module, dict(vars(module))) for module in self._modules]
        try:
            for module in self._modules:
                _detach_state(module, theta.dtype)
            _enter_training_mode(self._roots, self._modules)
            for module in self._modules:
                _substitute(module, values, naturals, theta.dtype)
            yield
        finally:
            for module, attributes in snapshots:
                vars(module).clear()
                vars(module).update(attributes)

    def _to_raw(self, values: dict[int, Tensor]) -> dict[int, tuple[Any, Tensor]]:
        """Turn ``values`` raw in place. Returns each constraint with the value it must give."""
        naturals = {}
        for entry in self._entries:
            if entry.constraint:
                natural = values[id(entry.parameter)]
                rounded = natural.detach().to(entry.parameter.dtype)
                if entry.constraint.enforced and not entry.constraint.check(rounded):
                    raise ValueError(
                        f"{entry.label} = {natural.tolist()} is outside {entry.constraint}. "
                        "Pass raw=True if theta is on the unconstrained scale."
                    )
                naturals[id(entry.parameter)] = entry.constraint, natural
                values[id(entry.parameter)] = entry.constraint.inverse_transform(natural)
        return naturals


def _constraint(module: nn.Module, name: str) -> Any:
    return getattr(module, "_constraints", {}).get(f"{name}_constraint")


def _detach_state(module: nn.Module, dtype: torch.dtype) -> None:
    """Give ``module`` its own containers and buffers, so that nothing writes to the user's."""
    state = vars(module)
    for name, value in list(state.items()):
        if isinstance(value, dict):
            state[name] = copy.copy(value)
    state.pop("_memoize_cache", None)
    for name, buffer in module._buffers.items():
        module._buffers[name] = None if buffer is None else _cast(buffer, dtype).clone()


def _enter_training_mode(roots: list[nn.Module], modules: list[nn.Module]) -> None:
    """GP modules give the prior, and drop their caches, in training mode. Network layers keep
    their mode, but for dropout, which would make the likelihood random."""
    layers = [(m, m.training) for m in modules if type(m).__module__.startswith("torch.nn")]
    for root in roots:
        root.train()
    for layer, training in layers:
        layer.training = training and not isinstance(layer, nn.modules.dropout._DropoutNd)


def _substitute(
    module: Any, values: dict[int, Tensor], naturals: dict[int, Any], dtype: torch.dtype
) -> None:
    for name, value in list(vars(module).items()):
        vars(module)[name] = _cast(value, dtype)
    for name, parameter in module._parameters.items():
        if parameter is None:
            continue
        module._parameters[name] = values.get(id(parameter), _cast(parameter.detach(), dtype))
        constraint, natural = naturals.get(id(parameter), (None, None))
        if constraint is not None and constraint is _constraint(module, name):
            # The round trip through the raw scale would lose the derivatives at a bound.
            shortcut = copy.copy(constraint)
            shortcut.transform = functools.partial(
                _shortcut, constraint.transform, module._parameters[name], natural
            )
            module._modules[f"{name}_constraint"] = shortcut
    if isinstance(module, gpytorch.kernels.Kernel):
        make_twice_differentiable(module)


def _shortcut(transform: Any, raw: Tensor, natural: Tensor, argument: Tensor) -> Tensor:
    return natural if argument is raw else transform(argument)


def _cast(value: Any, dtype: torch.dtype) -> Any:
    if type(value) in (tuple, list) and any(isinstance(item, Tensor) for item in value):
        return type(value)(_cast(item, dtype) for item in value)
    return value.to(dtype) if isinstance(value, Tensor) and value.is_floating_point() else value
