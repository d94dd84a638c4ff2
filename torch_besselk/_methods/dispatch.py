"""The one place where elements are routed to methods."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._device import chunk_size

Method = Callable[[Tensor, Tensor], Tensor]
# Rows of (region, method). The first region that holds an element gets it.
Partition = Sequence[tuple[Tensor, Method]]


def dispatch(
    partition: Partition, otherwise: Method, nu: Tensor, x: Tensor, in_chunks: bool = True
) -> Tensor:
    """Apply a partition to 1-D tensors, with one host synchronisation.

    A method sees only its own elements, so it need not be safe anywhere else. It gets them a chunk
    at a time, or all at once if not ``in_chunks``.
    """
    methods = [method for _, method in partition] + [otherwise]
    row = torch.zeros_like(x, dtype=torch.uint8)
    for region, _ in reversed(partition):
        row.add_(1).mul_((~region).view(torch.uint8))
    counts = torch.bincount(row, minlength=len(methods)).tolist()
    size = chunk_size(x.device) if in_chunks else len(x)
    if len(x) in counts and len(x) <= size:
        return methods[counts.index(len(x))](nu, x)
    result = torch.empty_like(x)
    for method, members in zip(methods, row.argsort(stable=True).split(counts), strict=True):
        if not len(members):
            continue
        for part in members.chunk(math.ceil(len(members) / size)):
            result.scatter_(0, part, method(nu.index_select(0, part), x.index_select(0, part)))
    return result


def constant(value: float) -> Method:
    """The method for a region where the result is a limit or undefined."""
    return lambda nu, x: torch.full_like(x, value)
