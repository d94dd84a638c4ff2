"""A tree of modules as it is now, to be put back later in the same objects."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Snapshot:
    """A record of the attributes of ``modules``, their containers, and their tensors' values."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._containers: dict[int, tuple[Any, Any]] = {}
        self._tensors: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        for module in modules:
            self._keep(vars(module))

    def _keep(self, value: Any) -> None:
        if isinstance(value, Tensor):
            if value.layout == torch.strided and not nn.parameter.is_lazy(value):
                self._tensors[id(value)] = value, value.data, value.detach().clone()
        elif type(value) in (dict, OrderedDict, list) and id(value) not in self._containers:
            self._containers[id(value)] = value, (kept := value.copy())
            self._keep(tuple(kept if isinstance(kept, list) else kept.values()))
        elif type(value) is tuple:
            for item in value:
                self._keep(item)

    def restore(self) -> None:
        """Write back what has changed, and never empty a module that a thread may be reading."""
        for container, kept in self._containers.values():
            if isinstance(container, list):
                container[:] = kept
            elif container or kept:
                container.update(kept)
                for key in container.keys() - kept.keys():
                    del container[key]
        for tensor, memory, values in self._tensors.values():
            if tensor.shape != memory.shape or tensor.data_ptr() != memory.data_ptr():
                tensor.data = memory
            if not (torch.equal(memory, values) or memory.allclose(values, 0, 0, equal_nan=True)):
                memory.copy_(values)
