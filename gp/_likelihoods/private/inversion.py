"""The raw value that a constraint maps to a natural one.

GPyTorch does not check that a constraint's inverse belongs to its transform:
``Positive(transform=torch.exp)`` keeps the inverse of softplus. Training never notices, as it needs
only the transform. So here the transform is the authority.
"""

from typing import Any

import torch
from torch import Tensor

# A root is sought between neighbours among 0 and ±2^k, for k in this range.
_OCTAVES = range(-40, 41)
# These narrow an octave to the rounding of float64.
_BISECTIONS = 54
# A round trip through a logarithm as large as 230 costs this many roundings of the type. Torch's
# softplus, and bounds held in float32, add an error of their own.
_ROUNDINGS, _LEAST_ERROR = 1e3, 1e-7


def round_trip_error(dtype: torch.dtype) -> float:
    """The share of itself by which a value may move on its way to the raw scale and back."""
    return _ROUNDINGS * torch.finfo(dtype).eps + _LEAST_ERROR


def unconstrained(constraint: Any, natural: Tensor, label: str) -> Tensor:
    """The raw value for ``natural``, with exact first and second derivatives in it."""
    raw, error = constraint.inverse_transform(natural), round_trip_error(natural.dtype)
    returns = constraint.transform(raw.detach()).isclose(natural, error, 0)
    if returns.all():
        return raw
    # An interval's width is rounded, which can leave its very top without an inverse.
    lower, upper = constraint
    at_top = raw.isnan() & ((upper - natural) / (upper - lower) <= error)
    if (returns | at_top).all():
        return raw.masked_fill(at_top, torch.inf)
    root = _bisect(constraint.transform, natural.detach())
    if root is None:
        raise ValueError(
            f"No raw value gives {label} = {natural.tolist()} under its constraint, whose inverse "
            "is not that of its transform. Give the constraint an inv_transform, and the bounds "
            "that its transform reaches."
        )
    # Each step r -= (f(r) - natural) / f'(root) makes one more derivative exact.
    derivative = torch.func.grad(lambda r: constraint.transform(r).sum())(root)
    raw, derivative = root, derivative.where(derivative != 0, torch.inf)
    for _ in range(2):
        raw = raw - (constraint.transform(raw) - natural) / derivative
    return raw


def _bisect(transform: Any, natural: Tensor) -> Tensor | None:
    """The greatest root of transform(r) = natural for each element, or None if one has none."""
    powers = [2.0**k for k in _OCTAVES]
    grid = natural.new_tensor([*reversed(powers), 0, *(-power for power in powers)])
    sides = (transform(grid.view(-1, *[1] * natural.dim())) - natural).sign()
    crossings = sides[:-1] * sides[1:] <= 0
    if not crossings.any(0).all():
        return None
    first = crossings.int().argmax(0)
    high, low, high_side = grid[first], grid[first + 1], sides.gather(0, first[None])[0]
    for _ in range(_BISECTIONS):
        middle = (high + low) / 2
        like_high = (transform(middle) - natural).sign() == high_side
        high, low = middle.where(like_high, high), low.where(like_high, middle)
    return high
