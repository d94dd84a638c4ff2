"""The distances in a small symmetric matrix, with each pair of points once.

With D_k the squared difference of a pair on axis k, its squared distance is sum_k D_k / l_k^2.
Pair k n + i is point i with the point k places on, as if the n points stood in a ring. So all the
differences are one subtraction from a sliding window.
"""

import functools
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._cache import cached
from .._device import product_type

# Pairs times axes: 8 MB in float64. Beyond it, reading them costs as much as finding them anew.
_MOST_KEPT_ENTRIES = 2**20
# A sum of kernels may read a few sets of columns in turn.
_KEPT_SETS = 3
# On more axes, a matrix product is quicker than differences that are used only once.
_MOST_AXES = 12


class Places(NamedTuple):
    """Each pair's two entries in the flattened matrix, and each entry's pair."""

    forward: Tensor
    backward: Tensor
    pair: Tensor


@cached
def places(n: int, device: torch.device) -> Places:
    pair = torch.arange(n * (n + 1) // 2, device=device)
    i, j = pair % n, (pair % n + pair // n) % n
    forward, backward = i * n + j, j * n + i
    by_entry = torch.cat([forward, backward[n:]]).argsort()  # the first n pairs are the diagonal
    return Places(forward, backward, torch.cat([pair, pair[n:]])[by_entry])


def picked(tensor: Tensor, index: Tensor) -> Tensor:
    """``tensor[..., index]``, by the one operation that shares its rows among threads."""
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


class PairDistances(Protocol):
    squares: Tensor  # q, (..., 1, pairs)

    def by_axis(self, weights: Tensor) -> Tensor:
        """The sums of ``weights`` D_k / l_k^2 over the pairs, (..., 1, d)."""


def pair_distances(points: Tensor, lengthscale: Tensor, may_repeat: bool) -> PairDistances | None:
    """Those of ``points`` (..., n, d), or None if there is no quick way to them. If the same points
    ``may_repeat``, as in training, their D is kept. On a GPU, comparing them would make the host
    wait."""
    dtype, device, (n, d) = points.dtype, points.device, points.shape[-2:]
    is_few = points.dim() == 2 and n * n * d <= 2 * _MOST_KEPT_ENTRIES
    keeps = may_repeat and is_few and device.type == "cpu" and product_type(dtype, device) == dtype
    if keeps and (lags := _lags(_Points(points))):
        return _FromKeptLags(*lags, lengthscale)
    return _FromDifferences(points, lengthscale) if d <= _MOST_AXES else None


def _differences(points: Tensor) -> Tensor:
    """(..., d, pairs)."""
    axes, n = points.mT.contiguous(), points.shape[-2]
    windows = torch.cat([axes, axes[..., : n // 2]], -1).unfold(-1, n, 1)
    found = torch.sub(windows, axes.unsqueeze(-2), out=axes.new_empty(windows.shape))
    return found.flatten(-2)[..., : n * (n + 1) // 2]


class _FromDifferences:
    def __init__(self, points: Tensor, lengthscale: Tensor) -> None:
        self._terms = (_differences(points) / lengthscale.mT).square_()
        self.squares = self._terms.sum(-2, keepdim=True)

    def by_axis(self, weights: Tensor) -> Tensor:
        return (weights * self._terms).sum(-1).unsqueeze(-2)


class _FromKeptLags:
    """One matrix product gives all the distances, and another the sums for their gradient."""

    def __init__(self, lags: Tensor, units: Tensor, lengthscale: Tensor) -> None:
        self._lags, self._rates = lags, (units / lengthscale).square()
        self.squares = self._rates @ lags

    def by_axis(self, weights: Tensor) -> Tensor:
        return (weights @ self._lags.T) * self._rates


class _Points:
    """A copy of some points, as a key that is compared by their values."""

    def __init__(self, points: Tensor) -> None:
        self.values = points.clone()

    def __hash__(self) -> int:
        return hash((self.values.shape, self.values.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Points) and torch.equal(self.values, other.values)


@functools.lru_cache(maxsize=_KEPT_SETS)
def _lags(points: _Points) -> tuple[Tensor, Tensor] | None:
    """D, (d, pairs), and the unit of each axis, in which no square overflows. None if a square
    would underflow."""
    differences, tiny = _differences(points.values), torch.finfo(points.values.dtype).tiny
    widths = points.values.amax(0, keepdim=True) - points.values.amin(0, keepdim=True)
    units = widths.masked_fill(widths == 0, 1).log2().round().exp2()  # dividing by them is exact
    squares = (differences / units.T).square_()
    is_whole = torch.count_nonzero(squares >= tiny) == torch.count_nonzero(differences)
    return (squares, units) if is_whole else None
