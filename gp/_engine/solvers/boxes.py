"""A balanced k-d tree of boxes, and the pairs of them that cover a symmetric matrix.

A product of stationary Matérn correlations is smooth between two boxes that lie apart in the
columns of each of its factors. Such a pair is *far*. Any other is split into its children's pairs,
down to the leaves, whose remaining pairs are *near*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..thresholds import THRESHOLDS

# A far box lies this many of another's radii from its centre. Nearer ones would need more nodes
# than they save in pairs.
SEPARATION = 2.0


class Level(NamedTuple):
    """The boxes of one depth. Box k has the children 2 k and 2 k + 1."""

    centres: Tensor  # (boxes, d)
    radii: Tensor  # (boxes, d): for each column, the radius in the columns of its factor
    far: Tensor  # (2, pairs), each pair once


class Boxes:
    """Boxes around the rows of some ``factors``, each of which is (n, its columns).

    ``rows`` (leaves, size) lists each leaf's. A few are listed twice, so that the leaves are of one
    size, and ``is_real`` marks each row once.
    """

    def __init__(self, factors: Sequence[Tensor]) -> None:
        self.points = torch.cat(list(factors), dim=1)
        widths = torch.tensor([factor.shape[1] for factor in factors])
        factor = torch.arange(len(widths)).repeat_interleave(widths)
        self._same_factor = (factor[:, None] == factor).to(self.points)
        n, device = len(self.points), self.points.device
        depth = max(0, math.ceil(math.log2(n / THRESHOLDS.leaf)))
        spare = -n % 2**depth
        slots = torch.arange(n + spare, device=device)[None]
        row_of = torch.cat([slots[0, :n], slots[0, :spare] * (n // max(spare, 1))])
        pairs, self.levels = slots.new_zeros(2, 1), []
        for level in range(depth + 1):
            points = self.points[row_of[slots]]
            low, high = points.amin(1), points.amax(1)
            centres = (low + high) / 2
            radii = self._norms(points - centres[:, None]).amax(1)
            gaps = (centres[pairs[0]] - centres[pairs[1]]).abs() - (high - centres)[pairs.flip(0)]
            # A factor in which a box is one point needs no gap.
            is_far = (self._norms(gaps.clamp(min=0)) >= SEPARATION * radii[pairs]).all(2).all(0)
            self.levels.append(Level(centres, radii, pairs[:, is_far]))
            pairs = pairs[:, ~is_far]
            if level < depth:
                widest = (high - low).argmax(1)[:, None, None].expand(-1, points.shape[1], 1)
                order = points.gather(2, widest)[..., 0].argsort(dim=1, stable=True)
                slots, pairs = slots.gather(1, order).view(2 ** (level + 1), -1), _children(pairs)
        self.rows, self.is_real, self.near = row_of[slots], slots < n, pairs

    @property
    def near_entries(self) -> int:
        return self.near.shape[1] * self.rows.shape[1] ** 2

    def _norms(self, displacements: Tensor) -> Tensor:
        """For each column, the length in the columns of its factor."""
        return (displacements.square() @ self._same_factor).sqrt()


def _children(pairs: Tensor) -> Tensor:
    offsets = pairs.new_tensor([[0, 0, 1, 1], [0, 1, 0, 1]])
    found = (2 * pairs[:, :, None] + offsets[:, None]).flatten(1)
    return found[:, found[0] <= found[1]]
