"""Distances, look-up and the gradient's sums, each as one compiled kernel.

The kernels call the eager path's own functions. Compiled, these make no temporaries, and so need
neither strips nor symmetry. The tables of all members of a batch lie end to end, with a piece's
coefficients side by side.
"""

import math

import torch
from torch import Tensor

from .compiler import Kernel
from .distances import AdjointSums, differences, sum_of_squares
from .mixture import MixtureTable
from .pieces import locate, look_up, positive_range

# An octave has 2^BITS pieces. The number is fixed, so that one kernel serves every size of work.
BITS = {torch.float64: 7, torch.float32: 6}
# A compiled size of 1 would be a special case, and a matrix this small gains nothing.
LEAST_SIDE = 4
# The kernels unroll the axes. Beyond this many, the eager path's matrix products are quicker.
MOST_DIMENSIONS = 10


def _from_table(table: Tensor, limits: Tensor, offsets: Tensor | int, q: Tensor) -> list[Tensor]:
    piece, place = locate(q, limits[0], limits[1], BITS[q.dtype])
    by_order = table.permute(1, 2, 0)[(slice(None), slice(None), *[None] * (q.dim() - 1))]
    return [look_up(coefficients, piece + offsets, place) for coefficients in by_order]


def _stack(table: Tensor, limits: Tensor, q: Tensor) -> Tensor:
    return torch.stack(_from_table(table, limits, 0, q))


def _values(
    table: Tensor, limits: Tensor, offsets: Tensor, first: Tensor, second: Tensor, scale: Tensor
) -> Tensor:
    q = sum_of_squares(differences(first, second, scale))
    return _from_table(table, limits, offsets, q)[0].clamp(0, 1)


def _row_sums(
    table: Tensor,
    limits: Tensor,
    offsets: Tensor,
    first: Tensor,
    second: Tensor,
    scale: Tensor,
    grad: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums over each row of grad M_nu, S u^2 and S u, where S = grad M_q."""
    u = differences(first, second, scale)
    in_nu, in_q = _from_table(table, limits, offsets, sum_of_squares(u))
    # An axis at a time, so that all the sums run over the same entries, and share one loop.
    weights, axes = grad * in_q, u.unbind(-3)
    squares = torch.stack([(weights * axis * axis).sum(-1) for axis in axes], dim=-1)
    grad_nu = (grad * in_nu).sum(-1)
    return grad_nu, squares, torch.stack([(weights * axis).sum(-1) for axis in axes], dim=-1)


# Each argument's dynamic axes, with the sizes of the example on which a kernel is compiled.
_TILES, _ROWS, _COLUMNS = 2, 300, 500
_TABLE = {0: 4096}
_MATRIX = [_TABLE, {}, {0: _TILES}, {0: _TILES, 2: _ROWS}, {0: _TILES, 2: _COLUMNS}, {0: _TILES}]
# With several look-ups to an entry, gathering into vectors costs more than it saves.
_SCALAR = {"cpp.simdlen": 0}
_stack_kernel = Kernel(_stack, [_TABLE, {}, {0: _ROWS * _COLUMNS}], **_SCALAR)
_values_kernel = Kernel(_values, _MATRIX)
_sums_kernel = Kernel(_row_sums, [*_MATRIX, {0: _TILES, 1: _ROWS, 2: _COLUMNS}])


def _laid_out(table: MixtureTable, which: slice) -> tuple[Tensor, Tensor]:
    """The coefficients as (members x pieces, orders, powers), and the grid's limits."""
    coefficients = table.coefficients[:, which].flatten(2).permute(2, 1, 0).contiguous()
    limits = table.grid.limits(coefficients.dtype)
    return coefficients, torch.tensor(limits, device=coefficients.device)


def stack(table: MixtureTable, q: Tensor) -> Tensor | None:
    """All the table's derivatives for one order and 1-D ``q``; None if nothing can be compiled."""
    return _stack_kernel(*_laid_out(table, slice(None)), q) if len(q) > 1 else None


def distance_bounds(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Bounds on the least positive q and on the greatest, from each axis's sorted coordinates."""
    both = x1 if x2 is x1 else torch.cat([x1, x2.expand(*x1.shape[:-2], -1, -1)], dim=-2)
    ordered, scale = both.mT.contiguous().sort().values, lengthscale.mT
    gaps = (ordered.diff() / scale).square()
    widths = ((ordered[..., -1:] - ordered[..., :1]) / scale).square()
    # A gap that underflows alone may not do so in a sum; 2 covers the sum's own rounding.
    tiny = torch.finfo(gaps.dtype).tiny
    gaps = torch.where(ordered.diff() > 0, gaps.clamp(min=tiny), 0)
    return torch.stack([positive_range([gaps])[0], 2 * widths.sum(-2).amax()])


class Tiles:
    """A batch of matrices for the kernels. A single matrix is cut in two, since a batch of 1 would
    be compiled anew. ``x1`` has the whole batch."""

    def __init__(self, table: MixtureTable, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> None:
        self._table, self._batch = table, x1.shape[:-2]
        self._n, d = x1.shape[-2:]
        *members, _, pieces = table.coefficients.shape[2:]
        offsets = torch.arange(math.prod(members), device=x1.device).view(*members, 1, 1) * pieces
        self._halved = self._batch.numel() == 1
        self._arguments = [
            self._repeated(offsets),
            self._by_rows(x1).mT,
            self._repeated(x2).mT,
            self._repeated(lengthscale.expand(*lengthscale.shape[:-1], d)).mT,
        ]

    def _repeated(self, tensor: Tensor) -> Tensor:
        tiles = tensor.expand(*self._batch, -1, -1).reshape(-1, *tensor.shape[-2:])
        return tiles.expand(2, -1, -1) if self._halved else tiles

    def _by_rows(self, tensor: Tensor) -> Tensor:
        if self._halved and self._n % 2:  # the extra row is dropped again
            tensor = torch.cat([tensor, tensor[..., :1, :]], dim=-2)
        return tensor.reshape(2 if self._halved else self._batch.numel(), -1, tensor.shape[-1])

    def _untiled(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*self._batch, -1, tensor.shape[-1])[..., : self._n, :]

    def values(self) -> Tensor | None:
        values = _values_kernel(*_laid_out(self._table, slice(1)), *self._arguments)
        return None if values is None else self._untiled(values).detach()

    def row_sums(self, grad: Tensor) -> tuple[Tensor, AdjointSums] | None:
        """The gradient in each member's order, and the adjoint's sums but for the columns'."""
        table = _laid_out(self._table, slice(1, None))
        if (sums := _sums_kernel(*table, *self._arguments, self._by_rows(grad))) is None:
            return None
        in_nu, squares, rows = map(self._untiled, (sums[0].unsqueeze(-1), *sums[1:]))
        return in_nu.sum((-2, -1)), AdjointSums(squares.sum(-2, keepdim=True), rows, None)
