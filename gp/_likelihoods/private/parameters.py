"""A model's trainable parameters as one vector."""

import copy
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._device import float64_device, like
from .inversion import round_trip_error, unconstrained

# Smaller values count as zero, since float32 would lose their digits.
_NEGLIGIBLE = 1e-25


@dataclass(frozen=True)
class _Entry:
    label: str
    parameter: nn.Parameter
    constraint: Any

    def constraint_for(self, value: Tensor) -> Any:
        """The constraint, with its bounds on the device of ``value``."""
        if value.device == self.parameter.device:
            return self.constraint
        moved = copy.copy(self.constraint)
        moved._buffers = dict(moved._buffers)  # or moving them would move the user's
        return moved.to(value.device)

    def raw(self, natural: Tensor) -> Tensor:
        if not self.constraint:
            return natural
        return unconstrained(self.constraint_for(natural), natural, self.label)


@dataclass(frozen=True)
class Substitute:
    """``raw`` stands for ``parameter``. If theta gave ``natural``, ``constraint`` maps to that."""

    label: str
    parameter: nn.Parameter
    raw: Tensor
    constraint: Any = None
    natural: Tensor | None = None


class Parameters:
    """The trainable scalars of a model, in ``named_parameters()`` order, each counted once."""

    def __init__(self, model: Any, likelihood: nn.Module) -> None:
        entries: dict[int, _Entry] = {}
        for prefix, root in [("", model), ("likelihood", likelihood)]:
            for name, parameter in root.named_parameters(prefix):
                if parameter.requires_grad and id(parameter) not in entries:
                    path, _, leaf = name.rpartition(".")
                    owner = root.get_submodule(path.removeprefix(prefix).lstrip("."))
                    label = f"{path}.{leaf.removeprefix('raw_')}".lstrip(".")
                    entries[id(parameter)] = _Entry(label, parameter, constraint_of(owner, leaf))
        self._entries = list(entries.values())
        data = [*(model.train_inputs or ()), model.train_targets]
        tensors = [*model.parameters(), *likelihood.parameters(), *data]
        reals = [t for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]
        # The widest type of all, so that neither the data nor a frozen parameter is rounded.
        dtypes = [t.dtype for t in reals] or [torch.get_default_dtype()]
        self.dtype = functools.reduce(torch.promote_types, dtypes)
        self._device = reals[0].device if reals else torch.device("cpu")

    @property
    def names(self) -> list[str]:
        names = []
        for entry in self._entries:
            ranges = [range(size) for size in entry.parameter.shape if size != 1]
            names += [entry.label + (str(list(i)) if i else "") for i in itertools.product(*ranges)]
        return names

    def device_for(self, dtype: torch.dtype | None) -> torch.device:
        """The device on which the model is evaluated in this type."""
        return float64_device(self._device) if dtype == torch.float64 else self._device

    def vector(self, raw: bool, dtype: torch.dtype | None = None) -> Tensor:
        parts = []
        for entry in self._entries:
            value = entry.parameter.detach().to(self.device_for(dtype))
            value = value.to(dtype or value.dtype)
            if entry.constraint and not raw:
                value = entry.constraint_for(value).transform(value)
            parts.append(value.reshape(-1))
        if not parts:
            return torch.empty(0, dtype=dtype or self.dtype, device=self.device_for(dtype))
        return torch.cat(parts)

    def bounds(self) -> tuple[list[float], list[float]]:
        """The least and greatest value of each scalar on the natural scale."""
        lower: list[float] = []
        upper: list[float] = []
        for entry in self._entries:
            ends = entry.constraint or torch.tensor([-math.inf, math.inf], device="cpu")
            for side, end in zip((lower, upper), ends, strict=True):
                side += end.expand(entry.parameter.shape).reshape(-1).tolist()
        return lower, upper

    def assign(self, theta: Tensor) -> None:
        """Store natural values. One that rounds to a bound gets the nearest finite raw value."""
        for entry, part in zip(self._entries, self._split(theta), strict=True):
            raw = entry.raw(part)
            limit = -math.log(torch.finfo(entry.parameter.dtype).tiny)
            with torch.no_grad():
                finite = raw.nan_to_num(posinf=limit, neginf=-limit)
                entry.parameter.copy_(like(finite, entry.parameter))

    def not_holding(self, theta: Tensor) -> list[str]:
        """The labels of the parameters that are not ``theta``, to within their types' rounding."""
        # A value is a bound plus a gap, and so has the rounding of the bound too.
        nearer = theta.new_tensor(self.bounds()).abs().amin(0).nan_to_num(posinf=0)
        errors = (self.vector(False, theta.dtype) - theta).abs()
        shares = self._split(errors / (theta.abs() + nearer).clamp(min=_NEGLIGIBLE))
        return [
            entry.label
            for entry, share in zip(self._entries, shares, strict=True)
            if not (share <= round_trip_error(entry.parameter.dtype)).all()
        ]

    def _split(self, theta: Tensor) -> list[Tensor]:
        sizes = [entry.parameter.numel() for entry in self._entries]
        if theta.shape != (sum(sizes),):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but the model has {sum(sizes)} trainable "
                "scalars. Start from mll.theta(); mll.names labels its entries."
            )
        parts = zip(self._entries, theta.split(sizes), strict=True)
        return [part.reshape(entry.parameter.shape) for entry, part in parts]

    def substitutes(self, theta: Tensor, raw: bool) -> list[Substitute]:
        """What stands for each parameter in a model that holds ``theta``."""
        substitutes = []
        parts = [part.clone() for part in self._split(theta)]  # a model may write to its parameters
        for entry, part in zip(self._entries, parts, strict=True):
            if raw or not entry.constraint:
                substitutes.append(Substitute(entry.label, entry.parameter, part))
                continue
            rounded = like(part.detach(), entry.parameter)
            if entry.constraint.enforced and not entry.constraint.check(rounded):
                raise ValueError(
                    f"{entry.label} = {part.tolist()} is outside {entry.constraint}. "
                    "Pass raw=True if theta is on the unconstrained scale."
                )
            substitutes.append(
                Substitute(entry.label, entry.parameter, entry.raw(part), entry.constraint, part)
            )
        return substitutes


def constraint_of(module: nn.Module, name: str) -> Any:
    return getattr(module, "_constraints", {}).get(f"{name}_constraint")
