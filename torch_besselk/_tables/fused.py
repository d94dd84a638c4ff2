"""A batch of Matérn matrices as one compiled kernel, and the sums of its gradient as another.

The kernels call the eager path's own ``expansion``, so they serve any orders and distances without
a look at them. The first also writes M_nu and M_q if a gradient will follow, since they share most
of its work. The second only sums. A second pair of kernels looks up one order's table instead.
"""

import functools
import math

import torch
from torch import Tensor

from .._cache import cached
from .compiler import Kernel
from .distances import AdjointSums
from .expansion import coefficients, correlation, table
from .fused_stack import laid_out, looked_up
from .mixture import MixtureTable

# Up to this many axes, a kernel unrolls them. Further kernels serve all greater numbers.
MOST_UNROLLED = 10
Sums = tuple[Tensor, AdjointSums]


def _scaled(first: Tensor, second: Tensor, scale: Tensor) -> list[Tensor]:
    """u for each axis, (tiles, n, m), from points (tiles, n, d) and (tiles, d, m)."""
    axes = zip(first.unbind(2), second.unbind(1), scale.unbind(1), strict=True)
    return [(a[:, :, None] - b[:, None]) / length[:, None, None] for a, b, length in axes]


def _squares(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    return functools.reduce(torch.add, (u * u for u in _scaled(first, second, scale)))


def _values(
    rows: Tensor, members: Tensor, first: Tensor, second: Tensor, scale: Tensor, derivatives: bool
) -> list[Tensor]:
    return correlation(rows[members], _squares(first, second, scale), derivatives)


def _row_sums(
    first: Tensor, second: Tensor, scale: Tensor, in_nu: Tensor, in_q: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums over each row of grad M_nu, S u^2 and S u, where S = grad M_q."""
    # An infinite distance has no correlation left, and must not give 0 * inf.
    axes = [torch.where(in_q == 0, 0, u) for u in _scaled(first, second, scale)]
    # An axis at a time, so that all the sums run over the same entries, and share one loop.
    squares = torch.stack([(grad * in_q * u * u).sum(-1) for u in axes], dim=-1)
    rows = torch.stack([(grad * in_q * u).sum(-1) for u in axes], dim=-1)
    return (grad * in_nu).sum(-1), squares, rows


def _tabled_values(
    pieces: Tensor, limits: Tensor, first: Tensor, second: Tensor, scale: Tensor
) -> list[Tensor]:
    return [looked_up(pieces, limits, _squares(first, second, scale))[0].clamp(0, 1)]


def _tabled_row_sums(
    pieces: Tensor, limits: Tensor, first: Tensor, second: Tensor, scale: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    in_nu, in_q = looked_up(pieces, limits, _squares(first, second, scale))
    return _row_sums(first, second, scale, in_nu, in_q, grad)


def _wide_squares(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    """q for any number of axes, from ``second`` of shape (tiles, m, d). A GPU shares each sum among
    threads, which would all repeat anything that followed it in the same kernel."""
    return ((first[:, :, None] - second[:, None]) / scale[:, None, None]).square().sum(-1)


def _wide_values(rows: Tensor, members: Tensor, q: Tensor, derivatives: bool) -> list[Tensor]:
    return correlation(rows[members], q, derivatives)


def _wide_row_sums(
    first: Tensor, second: Tensor, scale: Tensor, in_nu: Tensor, in_q: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    u = (first[:, :, None] - second[:, None]) / scale[:, None, None]
    u, weights = torch.where(in_q[..., None] == 0, 0, u), (grad * in_q)[..., None]
    return (grad * in_nu).sum(-1), (weights * u * u).sum(2), (weights * u).sum(2)


# Each argument's dynamic axes.
_ORDERS, _ENTRIES = [{0: "orders"}, {0: "tiles"}], {0: "tiles", 1: "rows", 2: "columns"}
_POINTS = [{0: "tiles", 1: "rows"}, {0: "tiles", 2: "columns"}, {0: "tiles"}]
_WIDE_POINTS = [{0: "tiles", 1: side, 2: "axes"} for side in ("rows", "columns")]
_WIDE_POINTS.append({0: "tiles", 1: "axes"})
_MATRIX, _TABLED = [*_ORDERS, *_POINTS], [{0: "pieces"}, {}, *_POINTS]
# Inductor would otherwise store parts of a long formula, and read them back in a further pass.
_ONE_PASS = {f"realize_{count}_threshold": 10**6 for count in ("opcount", "reads", "acc_reads")}
_coefficients_kernel = Kernel(coefficients, [{}, {0: "orders"}])
_values_kernel = Kernel(_values, _MATRIX)
_sums_kernel = Kernel(_row_sums, [*_POINTS, *[_ENTRIES] * 3], **_ONE_PASS)
_tabled_values_kernel = Kernel(_tabled_values, _TABLED)
_tabled_sums_kernel = Kernel(_tabled_row_sums, [*_TABLED, _ENTRIES])
_wide_squares_kernel = Kernel(_wide_squares, _WIDE_POINTS)
_wide_values_kernel = Kernel(_wide_values, [*_ORDERS, _ENTRIES])
_wide_sums_kernel = Kernel(_wide_row_sums, [*_WIDE_POINTS, *[_ENTRIES] * 3], **_ONE_PASS)


@cached
def _members(orders: torch.Size, batch: torch.Size, device: torch.device) -> Tensor:
    """For each tile, the place of its order among the flattened orders."""
    with torch.inference_mode(False):
        places = torch.arange(orders.numel(), device=device).view(orders).expand(batch).flatten()
        return places.expand(max(2, len(places))).contiguous()


class Tiles:
    """A batch of matrices for the kernels. A size of 1 would be compiled anew, so a single matrix
    is cut in two, and short sides are padded. ``x1`` has the whole batch. The methods return None
    if nothing can be compiled."""

    def __init__(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> None:
        self._batch, (self._n, d), self._m = x1.shape[:-2], x1.shape[-2:], x2.shape[-2]
        self._parts = 2 if self._batch.numel() == 1 else 1
        self._rows = self._parts * max(2, math.ceil(self._n / self._parts))
        self._is_wide = d > MOST_UNROLLED
        second = self._repeated(x2).expand(-1, max(2, self._m), -1)
        self._points = [
            self._tiled(x1).contiguous(),
            (second if self._is_wide else second.mT).contiguous(),
            self._repeated(lengthscale)[:, 0].expand(-1, d).contiguous(),
        ]

    def _repeated(self, tensor: Tensor) -> Tensor:
        tiles = tensor.expand(*self._batch, -1, -1).reshape(-1, *tensor.shape[-2:])
        return tiles.expand(self._parts * len(tiles), -1, -1)

    def _tiled(self, tensor: Tensor, more_columns: int = 0) -> Tensor:
        if more_columns or self._rows > self._n:
            tensor = torch.nn.functional.pad(tensor, (0, more_columns, 0, self._rows - self._n))
        return tensor.reshape(-1, self._rows // self._parts, tensor.shape[-1])

    def _untiled(self, tensor: Tensor) -> Tensor:
        return tensor.view(*self._batch, self._rows, -1)[..., : self._n, :]

    def values(self, nu: Tensor, with_derivatives: bool) -> list[Tensor] | None:
        """M, and perhaps M_nu and M_q, for orders that have the batch's axes."""
        orders = nu.reshape(-1).expand(max(2, nu.numel()))
        if (rows := _coefficients_kernel(table(nu.dtype, nu.device), orders)) is None:
            return None
        members = _members(nu.shape, self._batch, nu.device)
        if not self._is_wide:
            found = _values_kernel(rows, members, *self._points, with_derivatives)
        elif (found := _wide_squares_kernel(*self._points)) is not None:
            found = _wide_values_kernel(rows, members, found, with_derivatives)
        return self._matrices(found)

    def row_sums(self, *matrices: Tensor) -> Sums | None:
        """From M_nu, M_q and the incoming gradient: the gradient in each member's order, and the
        adjoint's sums but for the columns'."""
        kernel = _wide_sums_kernel if self._is_wide else _sums_kernel
        return self._sums(kernel(*self._points, *map(self._tiled_matrix, matrices)))

    def tabled_values(self, one_order: MixtureTable) -> list[Tensor] | None:
        """M from its table, in no more than ``MOST_UNROLLED`` dimensions."""
        return self._matrices(_tabled_values_kernel(*laid_out(one_order, slice(1)), *self._points))

    def tabled_row_sums(self, one_order: MixtureTable, grad: Tensor) -> Sums | None:
        """As ``row_sums``, from a table of M, M_nu and M_q."""
        pieces = laid_out(one_order, slice(1, None))
        return self._sums(_tabled_sums_kernel(*pieces, *self._points, self._tiled_matrix(grad)))

    def _tiled_matrix(self, matrix: Tensor) -> Tensor:
        return self._tiled(matrix, int(self._m == 1))

    def _matrices(self, found: list[Tensor] | None) -> list[Tensor] | None:
        return found and [self._untiled(each)[..., : self._m].detach() for each in found]

    def _sums(self, found: tuple[Tensor, Tensor, Tensor] | None) -> Sums | None:
        if found is None:
            return None
        in_nu, squares, rows = map(self._untiled, found)
        return in_nu.sum((-2, -1)), AdjointSums(squares.sum(-2, keepdim=True), rows, None)
