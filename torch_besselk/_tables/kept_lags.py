"""The squared differences between a few points, which training asks for again at every step.

With D_k the squared difference of a pair on axis k, its squared distance is sum_k D_k / l_k^2. So
one matrix product gives all the distances, and another the sums for their gradient.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .blocks import triangle
from .distances import product_type

# Pairs times axes: 8 MB in float64. Beyond it, reading them costs as much as finding them anew.
_MOST_ENTRIES = 2**20
# A sum of kernels may read a few sets of columns in turn.
_KEPT_SETS = 3


class Lags(NamedTuple):
    """``squares`` is D, (axes, pairs), for the pairs of ``blocks.triangle``. Each axis is in its
    one of ``units``, so that no square overflows."""

    squares: Tensor
    units: Tensor


class _Points:
    """A copy of some points, as a key that is compared by their values."""

    def __init__(self, points: Tensor) -> None:
        self.values = points.clone()

    def __hash__(self) -> int:
        return hash((self.values.shape, self.values.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Points) and torch.equal(self.values, other.values)


def kept_lags(points: Tensor) -> Lags | None:
    """The lags of points (n, d), or None where they would not pay, or would lose digits. On a GPU,
    comparing the points would make the host wait."""
    is_few = points.dim() == 2 and points.numel() * len(points) <= 2 * _MOST_ENTRIES
    if not (is_few and points.device.type == "cpu" and product_type(points) == points.dtype):
        return None
    return _lags(_Points(points))


@functools.lru_cache(maxsize=_KEPT_SETS)
def _lags(points: _Points) -> Lags | None:
    axes, tiny = points.values.T.contiguous(), torch.finfo(points.values.dtype).tiny
    lower, n = triangle(axes.shape[1], axes.device)[0], axes.shape[1]
    differences = axes.index_select(1, lower // n).sub_(axes.index_select(1, lower % n))
    widths = axes.amax(1, keepdim=True) - axes.amin(1, keepdim=True)
    units = widths.masked_fill(widths == 0, 1).log2().round().exp2()  # dividing by them is exact
    squares = (differences / units).square_()
    is_whole = torch.count_nonzero(squares >= tiny) == torch.count_nonzero(differences)
    return Lags(squares, units.T) if is_whole else None
