"""Squared scaled distances q between two sets of points, and their adjoint.

With u_ijk = (x1_ik - x2_jk) / lengthscale_k, q_ij = sum_k u_ijk^2. Every gradient of
sum_ij S_ij q_ij follows from the sums of S u^2 over i and j, and of S u over j and over i.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._device import chunk_size, product_type
from .pieces import positive_range

# Up to this many dimensions, differences cost no more than a matrix product and its check.
_FEW_DIMENSIONS = 3
# |a|^2 + |b|^2 - 2 a.b errs by an ulp or two of its terms. Where it is under this share of them, it
# would lose more than three bits, or two of float32's few, and the differences are taken instead.
_NEAR = {torch.float64: 1 / 8, torch.float32: 1 / 3}
# In float64, a pair keeps all the digits of float32 down to this share of one point's term.
_NEAR_IF_WIDENED = 2.0**-24
# On these devices, float64 costs less than looking for the pairs at which float32 would fail.
_WIDENED_ON = ("cpu",)
# A second product costs as much as the differences of this share of the pairs. In fewer dimensions
# than the second number, differences are cheap, and many pairs are near without any clusters.
_NEAR_SHARE, _CLUSTERED_FROM = 1 / 32, 12
# Clusters that hold so large a share of the pairs are few, and about so many points will hit them.
_CANDIDATES = 64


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
    if u.shape[-3] > _FEW_DIMENSIONS:
        return (u * u).sum(-3)
    first, *others = u.unbind(-3)
    total = first * first
    for axis in others:
        total.addcmul_(axis, axis)
    return total


def bounds(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Bounds on the least positive q and on the greatest, from each axis's sorted coordinates.
    ``x1`` has the whole batch."""
    both = torch.cat([x1, x2.expand(*x1.shape[:-2], -1, -1)], dim=-2)
    ordered, scale = both.mT.contiguous().sort().values, lengthscale.mT
    gaps = ordered.diff()
    # A gap that underflows alone may not do so in a sum.
    squares = (gaps / scale).square().clamp(min=torch.finfo(gaps.dtype).tiny)
    widths = ((ordered[..., -1:] - ordered[..., :1]) / scale).square()
    greatest = 2 * widths.sum(-2).amax()  # 2 covers the rounding of q's own sum
    return torch.stack([positive_range([torch.where(gaps > 0, squares, 0)])[0], greatest])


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


class _Normed(NamedTuple):
    """Points (batch, n, d), with their squared norms (batch, n, 1)."""

    points: Tensor
    norms: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "_Normed":
        return cls(points, (points * points).sum(2, keepdim=True))

    def part(self, rows: slice) -> "_Normed":
        return _Normed(self.points[:, rows], self.norms[:, rows])


class _Centred:
    """Squared distances |a|^2 + |b|^2 - 2 a.b between scaled points about a centre, and the pairs
    that are ``far`` enough apart for that. NaN counts as near."""

    def __init__(self, a: _Normed, b: _Normed) -> None:
        self.a, self.b, norms = a.points, b.points, a.norms + b.norms.mT
        self.squares = torch.baddbmm(norms, self.a, self.b.mT, alpha=-2)
        self.far = self.squares > norms.mul_(_NEAR[norms.dtype])


def _product_sums(a: Tensor, b: Tensor, weights: Tensor, rows: bool, columns: bool) -> list[Any]:
    """The sums for centred points, with S = ``weights``. For its row and column sums R and C,

    sum_j S u = R a - S b,      sum_i S u = S^T a - C b,
    sum_ij S u^2 = R.a^2 + C.b^2 - 2 a.S b.
    """
    row_sums, column_sums = weights.sum(2, keepdim=True), weights.sum(1).unsqueeze(2)
    weighted_b = weights @ b
    squares = (a * (row_sums * a - 2 * weighted_b)).sum(1) + (column_sums * b * b).sum(1)
    by_row = (row_sums * a - weighted_b).flatten(0, 1) if rows else None
    by_column = (weights.mT @ a - column_sums * b).flatten(0, 1) if columns else None
    return [squares, by_row, by_column]


class Centrings:
    """Two sets of points, scaled and centred once for all the strips of their matrix. ``x1`` has
    the whole batch. If they are ``symmetric``, x2 is x1."""

    def __init__(self, x1: Tensor, x2: Tensor, lengthscale: Tensor, symmetric: bool) -> None:
        self.given, self.symmetric = (x1, x2, lengthscale), symmetric

    @cached_property
    def inputs(self) -> list[Tensor]:
        """The points and the lengthscale, with one axis for the batch."""
        (*batch, _, d), own, device = (x1 := self.given[0]).shape, x1.dtype, x1.device
        dtype = torch.float64 if device.type in _WIDENED_ON else product_type(own, device)
        return [t.to(dtype).expand(*batch, -1, d).reshape(-1, t.shape[-2], d) for t in self.given]

    @cached_property
    def about_the_mean(self) -> tuple[_Normed, _Normed]:
        x1, x2, scale = self.inputs
        centre = x2.mean(1, keepdim=True)
        b = _Normed.of((x2 - centre).div_(scale))
        return b if self.symmetric else _Normed.of((x1 - centre).div_(scale)), b

    @cached_property
    def extended(self) -> tuple[Tensor, Tensor]:
        """The rows (a, |a|^2, 1) and (-2 b, 1, |b|^2), whose products are the squared distances."""
        (a, left), (b, right) = self.about_the_mean
        ones = torch.ones_like
        return torch.cat([a, left, ones(left)], 2), torch.cat([-2 * b, ones(right), right], 2)

    @cached_property
    def about_clusters(self) -> tuple[_Normed, _Normed, Tensor, Tensor]:
        """Each set about the means of its clusters, and then each set's labels. A point's label is
        the first of some candidates that it is near."""
        (x1, x2, scale), (a, b) = self.inputs, self.about_the_mean
        candidates = _Normed(*(_candidates(each, 1) for each in b))

        def labels_of(points: _Normed) -> Tensor:
            return _Centred(points, candidates).far.view(torch.uint8).argmin(2, keepdim=True)

        columns = labels_of(b)
        rows = columns if self.symmetric else labels_of(a)
        numbers = torch.arange(candidates.points.shape[1], device=x2.device)
        members = (columns == numbers).to(x2.dtype).mT
        means = (members @ x2).div_(members.sum(2, keepdim=True).clamp_(min=1))

        def centred(x: Tensor, labels: Tensor) -> _Normed:
            return _Normed.of((x - means.gather(1, labels.expand_as(x))).div_(scale))

        b = centred(x2, columns)
        a = b if self.symmetric else centred(x1, rows)
        return a, b, rows.to(torch.uint8), columns.to(torch.uint8)

    def distances(self, rows: slice, columns: slice) -> "Differences | Products":
        """Those of one strip, which in a symmetric matrix starts on the diagonal."""
        x1, x2, lengthscale = self.given
        x1, x2 = x1[..., rows, :], x2[..., columns, :]
        is_small = x1.numel() * x2.shape[-2] <= chunk_size(x1.device)
        if is_small or x1.shape[-1] <= _FEW_DIMENSIONS:
            return Differences(x1, x2, lengthscale)
        return Products(self, rows, columns)


def _candidates(tensor: Tensor, dim: int) -> Tensor:
    step = max(1, tensor.shape[dim] // _CANDIDATES)
    return tensor[(*[slice(None)] * dim, slice(None, None, step))]


class Products:
    """A strip's squared distances, by matrix products about the points' mean. Pairs that are too
    near for that take their differences."""

    def __init__(self, points: Centrings, rows: slice, columns: slice) -> None:
        self._like, (x1, x2, scale) = points.given[0], points.inputs
        self._inputs, self._symmetric = [x1[:, rows], x2[:, columns], scale], points.symmetric
        a, b = points.about_the_mean
        self._centred, self._levels = (a.part(rows), b.part(columns)), list[_Centred]()
        by_products = self._in_own_type if x1.dtype == self._like.dtype else self._widened
        q, index = by_products(points, rows, columns)
        size = max(1, chunk_size(q.device) // x1.shape[-1])
        self._near = [self._rows_of(part) for part in index.split(size)] if len(index) else []
        for near_pairs in self._near:
            u = self._differences(near_pairs)
            q.view(-1).index_copy_(0, near_pairs.entry, (u * u).sum(1).to(q.dtype))
        self.squares = q.view(*self._like.shape[:-2], *q.shape[1:])

    def _widened(self, points: Centrings, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        """The distances, and the indices of the near pairs. Those all but coincide, so most rows
        have none."""
        left, right = points.extended
        q = (left[:, rows] @ right[:, columns].mT).to(self._like.dtype)
        norms, diagonal = left[:, rows, -2], q.diagonal(dim1=1, dim2=2)
        limits = (_NEAR_IF_WIDENED * norms).to(q.dtype)
        if self._symmetric:
            diagonal.fill_(torch.inf)
        places = (q.amin(2) > limits).logical_not_().nonzero()
        member, row = places.unbind(1)
        found = (q[member, row] > limits[member, row, None]).logical_not_().nonzero()
        if self._symmetric:
            diagonal.zero_()
        return q, torch.cat([places[found[:, 0]], found[:, 1:]], 1)

    def _in_own_type(self, points: Centrings, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        """The distances, and the indices of the near pairs. If one product leaves many, a second is
        about the means of their clusters, and serves the pairs that share one."""
        self._levels.append(first := _Centred(*self._centred))
        q, far, sample = first.squares, first.far, _candidates(first.far, 2)
        is_wide = first.a.shape[-1] >= _CLUSTERED_FROM
        if is_wide and sample.count_nonzero() < (1 - _NEAR_SHARE) * sample.numel():
            a, b, row_labels, column_labels = points.about_clusters
            self._levels.append(second := _Centred(a.part(rows), b.part(columns)))
            second.far &= row_labels[:, rows] == column_labels[:, columns].mT
            torch.where(second.far, second.squares, q, out=q)
            far, first.far = far | second.far, far > second.far
            del second.squares
        near = ~far
        if self._symmetric:  # a point is at 0 from itself, unless it is not finite
            near.diagonal(dim1=1, dim2=2).zero_()
            q.diagonal(dim1=1, dim2=2).mul_(0).abs_()
        return q, near.nonzero()

    def _rows_of(self, index: Tensor) -> _Pairs:
        member, i, j = index.unbind(1)
        n, m = self._inputs[0].shape[1], self._inputs[1].shape[1]
        row = i.add(member, alpha=n)
        return _Pairs(member, row, j.add(member, alpha=m), j.add(row, alpha=m))

    def _differences(self, pairs: _Pairs) -> Tensor:
        x1, x2, scale = (t.flatten(0, 1) for t in self._inputs)
        u = x1.index_select(0, pairs.row).sub_(x2.index_select(0, pairs.column))
        return u.div_(scale if len(scale) == 1 else scale.index_select(0, pairs.member))

    def adjoint(self, weights: Tensor, rows: bool, columns: bool) -> AdjointSums:
        """The sums for S = ``weights``."""
        ((a, _), (b, _)), batch = self._centred, self._like.shape[:-2]
        weights = weights.reshape(*a.shape[:2], b.shape[1])
        if len(self._levels) > 1:
            parts = [(each.a, each.b, weights * each.far) for each in self._levels]
        else:
            far = weights.to(a.dtype, copy=True, memory_format=torch.contiguous_format)
            if self._symmetric:
                far.diagonal(dim1=1, dim2=2).zero_()
            for pairs in self._near:
                far.view(-1).index_fill_(0, pairs.entry, 0)
            parts = [(a, b, far)]
        by_level = zip(*(_product_sums(*part, rows, columns) for part in parts), strict=True)
        totals: list[Any] = [None if one is None else sum(rest, one) for one, *rest in by_level]
        squares, by_row, by_column = totals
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
