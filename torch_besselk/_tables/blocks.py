"""A pairwise matrix as blocks that fit in cache, and that skip half of a symmetric matrix."""

import functools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._device import chunk_size

# The mirror image of a narrower strip is written a fraction of a cache line at a time.
_LEAST_ROWS = 48


class Block:
    """Some pairs of points, as a tensor of shape (*batch, rows, columns)."""

    def differences(self) -> Iterable[Tensor]:
        """Each coordinate's differences over its lengthscale, in fresh tensors. Subtracting first
        is exact for near points, however far they are from the origin."""
        raise NotImplementedError

    def store(self, matrix: Tensor, values: Tensor) -> None:
        """Write correlations to their entries, held to [0, 1] against rounding."""
        raise NotImplementedError

    def fold(self, grad: Tensor) -> Tensor:
        """The adjoint of ``store``."""
        raise NotImplementedError

    def squared_distances(self, matrix: Tensor | None = None) -> Tensor:
        """If ``matrix`` is given, they may be left in the block's part of it."""
        differences = iter(self.differences())
        first = next(differences)
        total = torch.mul(first, first, out=self._scratch(matrix, first))
        for difference in differences:
            total.addcmul_(difference, difference)
        return total

    def _scratch(self, matrix: Tensor | None, otherwise: Tensor) -> Tensor:
        return otherwise


class Strip(Block):
    """Consecutive rows; of a symmetric matrix, only from the diagonal on."""

    def __init__(self, axes: list[tuple[Tensor, ...]], rows: slice, symmetric: bool) -> None:
        self._axes, self._rows, self._symmetric = axes, rows, symmetric
        self._columns = slice(rows.start * symmetric, None)

    def differences(self) -> Iterator[Tensor]:
        for left, right, scale in self._axes:
            yield (left[..., self._rows, :] - right[..., self._columns]).div_(scale)

    def _scratch(self, matrix: Tensor | None, otherwise: Tensor) -> Tensor:
        return otherwise if matrix is None else matrix[..., self._rows, self._columns]

    def store(self, matrix: Tensor, values: Tensor) -> None:
        rows = self._rows
        own = torch.clamp(values, 0, 1, out=matrix[..., rows, self._columns])
        if self._symmetric:
            matrix[..., rows.stop :, rows] = own[..., rows.stop - rows.start :].mT

    def fold(self, grad: Tensor) -> Tensor:
        # narrow, because vectorised Hessians cannot take a slice that spans a whole dimension.
        start, stop, n = self._rows.start, self._rows.stop, grad.shape[-1]
        own = grad.narrow(-2, start, stop - start)
        if not self._symmetric:
            return own
        block = own.narrow(-1, start, n - start).clone(memory_format=torch.contiguous_format)
        mirror = grad.narrow(-2, stop, n - stop).narrow(-1, start, stop - start)
        block.narrow(-1, stop - start, n - stop).add_(mirror.mT)
        return block


class Triangle(Block):
    """All pairs of a small symmetric matrix in one row, after one pair that is the diagonal."""

    def __init__(self, x: Tensor, lengthscale: Tensor, batch: torch.Size) -> None:
        self._coordinates = x.mT.expand(*batch, -1, -1)
        self._scale = lengthscale.mT
        self._ends, self._pair_at = _triangle(x.shape[-2], x.device)

    def differences(self) -> Iterable[Tensor]:
        shape = (*self._coordinates.shape[:-1], -1)
        first, second = (self._coordinates.gather(-1, end.expand(shape)) for end in self._ends)
        return first.sub_(second).div_(self._scale).split(1, dim=-2)

    def store(self, matrix: Tensor, values: Tensor) -> None:
        rows = values.clamp(0, 1).expand(*matrix.shape[:-1], -1)
        torch.gather(rows, -1, self._pair_at.expand_as(matrix), out=matrix)

    def fold(self, grad: Tensor) -> Tensor:
        flat = grad.reshape(*grad.shape[:-2], 1, -1)
        total = flat.new_zeros(*flat.shape[:-1], len(self._ends[0]))
        return total.scatter_add(-1, self._pair_at.view(-1).expand_as(flat), flat)


@functools.lru_cache(maxsize=8)
def _triangle(n: int, device: torch.device) -> tuple[tuple[Tensor, ...], Tensor]:
    """The two points of each pair, and the pair at each entry of the matrix."""
    index = torch.arange(n, device=device)
    low, high = torch.minimum(index[:, None], index), torch.maximum(index[:, None], index)
    pair_at = (high * (high - 1) // 2 + low + 1) * (low != high)
    return torch.nn.functional.pad(
        torch.tril_indices(n, n, -1, device=device), (1, 0)
    ).unbind(), pair_at


def cut(
    x1: Tensor, x2: Tensor, lengthscale: Tensor, batch: torch.Size, symmetric: bool
) -> list[Block]:
    n, m, d = x1.shape[-2], x2.shape[-2], x1.shape[-1]
    # The chunk is sized for float64; narrower entries fit more to a block.
    size = chunk_size(x1.device) * 8 // x1.element_size() // batch.numel()
    if symmetric and n * n <= size and n * n * d <= 4 * size:
        return [Triangle(x1, lengthscale, batch)]
    left = x1.mT.contiguous().expand(*batch, d, n).unsqueeze(-1).unbind(-3)
    right = x2.mT.contiguous().expand(*batch, d, m).unsqueeze(-2).unbind(-3)
    scales = lengthscale.expand(*lengthscale.shape[:-1], d).split(1, dim=-1)
    axes: list[tuple[Tensor, ...]] = list(zip(left, right, scales, strict=True))
    strips: list[Block] = []
    start = 0
    while start < n:
        rows = max(1, size // (m - start * symmetric), symmetric * min(_LEAST_ROWS, n // 8))
        strips.append(Strip(axes, slice(start, min(n, start + rows)), symmetric))
        start += rows
    return strips
