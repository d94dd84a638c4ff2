"""Tensors that lie in a parameter's memory, as its transpose or its ``data`` do. They change with
the parameter, so in a private model they must change with theta."""

import contextlib

import torch
from torch import Tensor

from .parameters import Substitute


class Aliases:
    """A callable from a tensor of the user's to its substitute from theta, or None if it has none.
    The training ``data`` never follow a parameter."""

    def __init__(self, substitutes: list[Substitute], data: list[Tensor]) -> None:
        self.by_id = {id(s.parameter): s.raw for s in substitutes}
        self._data = set(map(id, data))
        self._spans = [(_span(s.parameter), s) for s in substitutes if s.parameter.is_contiguous()]

    def __call__(self, tensor: Tensor) -> Tensor | None:
        if id(tensor) in self.by_id:
            return self.by_id[id(tensor)]
        if id(tensor) in self._data or not (span := _span(tensor)):
            return None
        for whole, substitute in self._spans:
            parameter = substitute.parameter
            inside = span[0] in whole and span[-1] in whole
            if inside and (tensor.dtype, tensor.device) == (parameter.dtype, parameter.device):
                flat = substitute.raw.reshape(-1)[whole.index(span[0]) :]
                return flat.as_strided(tensor.shape, tensor.stride())
        return None


def _span(tensor: Tensor) -> range:
    """The addresses from a tensor's first element to its last; none if it has no plain memory."""
    with contextlib.suppress(RuntimeError):
        if tensor.layout == torch.strided and tensor.numel() and (first := tensor.data_ptr()):
            axes = zip(tensor.shape, tensor.stride(), strict=True)
            count, width = 1 + sum((size - 1) * step for size, step in axes), tensor.element_size()
            return range(first, first + count * width, width)
    return range(0)
