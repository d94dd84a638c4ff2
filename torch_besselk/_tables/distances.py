"""Squared scaled distances q between two sets of points, and their adjoint.

With u_ijk = (x1_ik - x2_jk) / lengthscale_k, q_ij = sum_k u_ijk^2. Every gradient of
sum_ij S_ij q_ij follows from the sums of S u^2 over i and j, and of S u over j and over i.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._device import chunk_size, float64_device

# Up to this many dimensions, differences cost no more than a matrix product and its check.
_FEW_DIMENSIONS = 3
# |a|^2 + |b|^2 - 2 a.b errs by an ulp or two of its terms. Where it is under this share of them, it
# would lose more than three bits, and the differences are taken instead.
_NEAR = 1 / 8


class AdjointSums(NamedTuple):
    """The sums from which the gradients of sum_ij S_ij q_ij follow, for weights S."""

    squares: Tensor  # sum_ij S u^2, (..., 1, d)
    rows: Tensor | None  # sum_j S u, (..., n, d)
    columns: Tensor | None  # sum_i S u, (..., m, d)


def differences(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    """u, as (..., d, n, m), from coordinates (..., d, n) and (..., d, m) and a scale (..., d, 1).
    Subtracting first is exact for near points, however far they are from the origin."""
    return (first.unsqueeze(-1) - second.unsqueeze(-2)).div_(scale.unsqueeze(-1))


def sum_of_squares(u: Tensor) -> Tensor:
    if u.shape[-3] > _FEW_DIMENSIONS and not torch.compiler.is_compiling():
        return (u * u).sum(-3)
    first, *others = u.unbind(-3)
    total = first * first
    for axis in others:
        total.addcmul_(axis, axis)
    return total


class Differences:
    """Squared distances from u, which is kept: for few dimensions or few points. ``x1`` has the
    whole batch."""

    def __init__(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> None:
        self._u = differences(x1.mT.contiguous(), x2.mT.contiguous(), lengthscale.mT)
        self.squares = sum_of_squares(self._u)

    def adjoint(self, weights: Tensor, rows: bool, columns: bool) -> AdjointSums:
        weighted = weights.unsqueeze(-3) * self._u
        return AdjointSums(
            (weighted * self._u).sum((-2, -1)).unsqueeze(-2),
            weighted.sum(-1).mT if rows else None,
            weighted.sum(-2).mT if columns else None,
        )


class _Pairs(NamedTuple):
    """Places in the batch, and in the flattened batches of x1, of x2 and of their pairs."""

    member: Tensor
    row: Tensor
    column: Tensor
    entry: Tensor


class Products:
    """Squared distances by matrix products of the centred and scaled points a and b, in float64.
    Near pairs alone take differences. ``x1`` has the whole batch. If ``aligned``, x2 begins with
    x1's points."""

    def __init__(self, x1: Tensor, x2: Tensor, lengthscale: Tensor, aligned: bool) -> None:
        self._like = x1
        batch, d = x1.shape[:-2], x1.shape[-1]
        wide = torch.float64 if float64_device(x1.device) == x1.device else x1.dtype
        x1, x2, scale = (
            t.to(wide).expand(*batch, -1, d).reshape(-1, t.shape[-2], d)
            for t in (x1, x2, lengthscale)
        )
        self._inputs = x1, x2, scale
        centre, n = x2.mean(1, keepdim=True), x1.shape[1]
        b = (x2 - centre).div_(scale)
        a = b[:, :n] if aligned else (x1 - centre).div_(scale)
        self._a, self._b, self._b_squared = a, b, b * b
        self._a_squared = self._b_squared[:, :n] if aligned else a * a
        norms = self._a_squared.sum(2, keepdim=True) + self._b_squared.sum(2).unsqueeze(1)
        q = torch.baddbmm(norms, a, b.mT, alpha=-2)
        self._far = q > norms.mul_(_NEAR)  # so NaN counts as near
        near = ~self._far
        if aligned:  # a point is at 0 from itself, unless it is not finite
            near.diagonal(dim1=1, dim2=2).zero_()
            q.diagonal(dim1=1, dim2=2).mul_(0).abs_()
        index, size = near.nonzero(), max(1, chunk_size(q.device) // d)
        self._near = [self._rows_of(part) for part in index.split(size)] if len(index) else []
        for near_pairs in self._near:
            u = self._differences(near_pairs)
            q.view(-1).index_copy_(0, near_pairs.entry, (u * u).sum(1))
        self.squares = q.view(*batch, *q.shape[1:]).to(self._like.dtype)

    def _rows_of(self, index: Tensor) -> _Pairs:
        member, i, j = index.unbind(1)
        n, m = self._a.shape[1], self._b.shape[1]
        row = i.add(member, alpha=n)
        return _Pairs(member, row, j.add(member, alpha=m), j.add(row, alpha=m))

    def _differences(self, pairs: _Pairs) -> Tensor:
        x1, x2, scale = (t.flatten(0, 1) for t in self._inputs)
        u = x1.index_select(0, pairs.row).sub_(x2.index_select(0, pairs.column))
        return u.div_(scale if len(scale) == 1 else scale.index_select(0, pairs.member))

    def adjoint(self, weights: Tensor, rows: bool, columns: bool) -> AdjointSums:
        """The sums for S = ``weights``. With R and C its row and column sums, the far pairs give

        sum_j S u = R a - S b,      sum_i S u = S^T a - C b,
        sum_ij S u^2 = R.a^2 + C.b^2 - 2 a.S b.
        """
        a, b, batch = self._a, self._b, self._like.shape[:-2]
        weights = weights.reshape(self._far.shape).to(a.dtype)
        far = weights * self._far
        row_sums, column_sums = far.sum(2, keepdim=True), far.sum(1).unsqueeze(2)
        far_b = far @ b
        squares = torch.addcmul(row_sums * self._a_squared, a, far_b, value=-2).sum(1)
        squares = squares + (column_sums * self._b_squared).sum(1)
        by_row = (row_sums * a - far_b).flatten(0, 1) if rows else None
        by_column = (far.mT @ a - column_sums * b).flatten(0, 1) if columns else None
        for pairs in self._near:
            u = self._differences(pairs)
            weighted = weights.reshape(-1).index_select(0, pairs.entry).unsqueeze(1) * u
            squares = squares.index_add(0, pairs.member, weighted * u)
            if by_row is not None:
                by_row = by_row.index_add(0, pairs.row, weighted)
            if by_column is not None:
                by_column = by_column.index_add(0, pairs.column, weighted)

        def shaped(sums: Any) -> Any:
            if sums is None:
                return None
            return sums.reshape(*batch, -1, a.shape[-1]).to(self._like.dtype)

        return AdjointSums(shaped(squares), shaped(by_row), shaped(by_column))


def distances(x1: Tensor, x2: Tensor, lengthscale: Tensor, aligned: bool) -> Differences | Products:
    is_small = x1.numel() * x2.shape[-2] <= chunk_size(x1.device)
    if is_small or x1.shape[-1] <= _FEW_DIMENSIONS:
        return Differences(x1, x2, lengthscale)
    return Products(x1, x2, lengthscale, aligned)
