"""A pairwise matrix cut into blocks of rows that fit in cache."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._device import chunk_size


class Blocks:
    """Iterates over (rows, columns). For one set of points, blocks start at the diagonal."""

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        lengthscale: Tensor,
        batch: torch.Size,
        symmetric: bool | None = None,
    ) -> None:
        n, m, d = x1.shape[-2], x2.shape[-2], x1.shape[-1]
        # The chunk is sized for float64; narrower entries fit more to a block.
        size = chunk_size(x1.device) * 8 // x1.element_size() // batch.numel()
        if symmetric is None:
            symmetric = n * m > size and (x1 is x2 or torch.equal(x1, x2))
        self.symmetric = symmetric
        self._rows = []
        start = 0
        while start < n:
            stop = min(n, start + max(1, size // (m - start * symmetric)))
            self._rows.append(slice(start, stop))
            start = stop
        # Coordinates first, so that each is contiguous.
        self._x1 = x1.mT.contiguous().expand(*batch, d, n).unsqueeze(-1).unbind(-3)
        self._x2 = x2.mT.contiguous().expand(*batch, d, m).unsqueeze(-2).unbind(-3)
        self._scales = lengthscale.expand(*lengthscale.shape[:-1], d).split(1, dim=-1)

    def __iter__(self) -> Iterator[tuple[slice, slice]]:
        return ((rows, self._columns(rows)) for rows in self._rows)

    def _columns(self, rows: slice) -> slice:
        return slice(rows.start * self.symmetric, None)

    def differences(self, rows: slice) -> Iterator[Tensor]:
        """Each coordinate's differences over its lengthscale. Subtracting first is exact for near
        points, however far they are from the origin."""
        columns = self._columns(rows)
        for left, right, scale in zip(self._x1, self._x2, self._scales, strict=True):
            yield (left[..., rows, :] - right[..., columns]).div_(scale)

    def squared_distances(self, rows: slice, out: Tensor | None = None) -> Tensor:
        differences = self.differences(rows)
        first = next(differences)
        total = torch.mul(first, first, out=first if out is None else out)
        for difference in differences:
            total.addcmul_(difference, difference)
        return total

    def mirror(self, matrix: Tensor, rows: slice, block: Tensor) -> None:
        """Copy a block to its place below the diagonal."""
        if self.symmetric:
            matrix[..., rows.stop :, rows] = block[..., rows.stop - rows.start :].mT

    def fold(self, grad: Tensor, rows: slice) -> Tensor:
        """The gradient that reaches a block, from its own place and from its mirror image."""
        own = grad.narrow(-2, rows.start, rows.stop - rows.start)
        if not self.symmetric:
            return own
        block = own[..., rows.start :].clone(memory_format=torch.contiguous_format)
        block[..., rows.stop - rows.start :].add_(grad[..., rows.stop :, rows].mT)
        return block
