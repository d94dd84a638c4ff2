"""A pairwise matrix as strips that fit in cache, and that skip half of a symmetric matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._device import chunk_size

# The mirror image of a narrower strip is written a fraction of a cache line at a time.
_LEAST_ROWS = 48


@dataclass(frozen=True)
class Strip:
    """Consecutive rows; of a symmetric matrix, only from the diagonal on."""

    rows: slice
    symmetric: bool

    @property
    def columns(self) -> slice:
        return slice(self.rows.start if self.symmetric else 0, None)

    def store(self, matrix: Tensor, values: Tensor, clamped: bool = True) -> None:
        """Write values to their entries. Correlations are ``clamped`` to [0, 1], for rounding."""
        rows, own = self.rows, matrix[..., self.rows, self.columns]
        if clamped:
            torch.clamp(values, 0, 1, out=own)
        else:
            own.copy_(values)
        if self.symmetric:
            matrix[..., rows.stop :, rows] = own[..., rows.stop - rows.start :].mT

    def fold(self, grad: Tensor) -> Tensor:
        """The adjoint of ``store``."""
        # narrow, because vectorised Hessians cannot take a slice that spans a whole dimension.
        start, stop, n = self.rows.start, self.rows.stop, grad.shape[-1]
        own = grad.narrow(-2, start, stop - start)
        if not self.symmetric:
            return own
        block = own.narrow(-1, start, n - start).clone(memory_format=torch.contiguous_format)
        mirror = grad.narrow(-2, stop, n - stop).narrow(-1, start, stop - start)
        block.narrow(-1, stop - start, n - stop).add_(mirror.mT)
        return block


def entries_per_strip(like: Tensor) -> int:
    """The number of entries that fill a chunk, which is sized for float64."""
    return chunk_size(like.device) * 8 // like.element_size()


def cut(matrix: Tensor, symmetric: bool) -> list[Strip]:
    n, m = matrix.shape[-2:]
    size = entries_per_strip(matrix) // matrix.shape[:-2].numel()
    strips, start = [], 0
    least = min(_LEAST_ROWS, n // 8) if symmetric else 0
    while start < n:
        rows = max(1, size // (m - start if symmetric else m), least)
        strips.append(Strip(slice(start, min(n, start + rows)), symmetric))
        start += rows
    return strips
