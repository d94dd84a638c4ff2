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
# Enough to narrow an octave to the rounding of float64.
_BISECTIONS = 54
# A true inverse returns to within this many times the rounding, however the bounds cancel.
_ROUNDINGS = 1e3


def unconstrained(constraint: Any, natural: Tensor, label: str) -> Tensor:
    """With exact first and second derivatives in ``natural``."""
    if not constraint.enforced or _has_its_inverse(constraint, natural):
        return constraint.inverse_transform(natural)
    root = _bisect(constraint.transform, natural.detach())
    if root is None:
        raise ValueError(
            f"No raw value gives {label} = {natural.tolist()} under its constraint, whose inverse "
            "is not that of its transform. Give the constraint an inv_transform, and the bounds "
            "that its transform reaches."
        )
    # Each step r -= (f(r) - natural) / f'(root) makes one more derivative exact.
    slope = torch.func.grad(lambda r: constraint.transform(r).sum())(root)
    raw, slope = root, slope.where(slope != 0, torch.inf)
    for _ in range(2):
        raw = raw - (constraint.transform(raw) - natural) / slope
    return raw


def _has_its_inverse(constraint: Any, natural: Tensor) -> bool:
    # Positive, since a transform such as the square is inverted on that side only.
    raw = torch.tensor([0.5, 2.0], dtype=natural.dtype, device=natural.device)
    raw = raw.view(2, *[1] * natural.dim())
    error = constraint.inverse_transform(constraint.transform(raw)) - raw
    return bool(error.abs().max() <= _ROUNDINGS * torch.finfo(raw.dtype).eps)


def _bisect(transform: Any, natural: Tensor) -> Tensor | None:
    """The greatest root for each element, or None if one has none."""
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
