"""Squared scaled distances q between the sites of blocks, and their derivatives in the ranges."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .geometry import Geometry
from .pairs import Pairs

# Up to this many axes, a tensor of differences for each costs less than the ways around it.
_FEW_AXES = 4
# Expanding (u - u')^2 errs by an ulp of u^2, and dV / dq of a rough field can be as large as 1 / q.
# Pairs with q below this share of u^2 would keep under ten digits, so use their differences.
# For a product of two such squares, that share is the second number.
_LEAST_SHARE, _LEAST_SHARE_OF_MOMENTS = 1e-6, 1e-3
# For q itself, pairs that would lose more than seven bits that way take their differences.
_NEAR = 2.0**-7
# Products of features are taken in pieces that stay in the processor's cache.
_CACHED_ENTRIES = 2**19
# Products of two axes are taken so many at a time, which bounds the copies.
_COLUMNS = 512


class Lags:
    """The displacements between ``points`` (blocks, sites, d), which all components share."""

    def __init__(self, geometry: Geometry, pairs: Pairs, points: Tensor) -> None:
        self.geometry, self.pairs, self.points = geometry, pairs, points
        self.by_products = not geometry.planes and points.shape[-1] > _FEW_AXES

    @cached_property
    def invariants(self) -> Tensor:
        return self.geometry.invariants(self.pairs.differences(self.points))


class SomeLags(Lags):
    """The displacements of any pairs of sites, given as their ``Geometry.invariants``."""

    def __init__(self, geometry: Geometry, invariants: Tensor) -> None:
        self.geometry, self.invariants, self.by_products = geometry, invariants, False


class ScaledLags:
    """The distances q at the coordinates ``z``. With many axes, they need no ``features``."""

    def __init__(self, lags: Lags, z: np.ndarray) -> None:
        self._lags, self._z, self._geometry = lags, z, lags.geometry
        self._u: Tensor | None = None
        if not lags.by_products:
            self.features, self.q = lags.geometry.features(z, lags.invariants)
            return
        self._inverse_ranges = lags.points.new_tensor(np.exp(-z[lags.geometry.groups]))
        self._u = (lags.points - lags.points[:, -1:]) * self._inverse_ranges
        self.q = self._by_products(self._u)

    def _by_products(self, u: Tensor) -> Tensor:
        """q = |u|^2 + |u'|^2 - 2 u.u'."""
        pairs = self._lags.pairs
        norms = torch.add(*pairs.ends(u.square().sum(-1)))
        q = norms.sub(pairs.packed(u @ u.mT), alpha=2)
        near = (q < norms.mul_(_NEAR)).nonzero(as_tuple=True)
        q[near] = self._squares(*near).sum(-1)
        return q

    def _squares(self, block: Tensor, pair: Tensor) -> Tensor:
        """(u - u')^2 on each axis, from the differences of some pairs."""
        first, second = self._lags.points[block, self._lags.pairs.rows_and_columns(pair)]
        return (first - second).mul_(self._inverse_ranges).square_()

    @cached_property
    def features(self) -> Tensor:
        if self._geometry.size == 1:
            return self.q[None]
        lags = self._lags
        squares = self._geometry.invariants(lags.pairs.differences(lags.points))
        return squares.mul_(squares.new_tensor(np.exp(-2 * self._z))[:, None, None])

    def moments(self, weights: Tensor, others: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Sums over pairs: of ``weights`` times dq / dz_i dq / dz_j, and of each of the ``others``
        times each feature."""
        stacked = torch.stack([weights, *others])
        if self.suit_products:
            products, sums = self._moments_by_axis(stacked)
            products, sums = self._by_range(self._by_range(products).T), self._by_range(sums.T).T
        else:
            products, sums = _feature_moments(self.features.flatten(1), stacked.flatten(1))
        in_z = partial(self._geometry.q_derivatives, self._z)
        return in_z(in_z(products).T), sums

    def _moments_by_axis(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``_feature_moments`` for the features f_i = (u_i - u_i')^2. With the weights as a
        symmetric matrix W, and s = u^2, the sums over its pairs are

            sum w f_i     = s_i . W 1 - u_i . W u_i,
            sum w f_i f_j = s_i s_j . W 1 + s_i . W s_j - 2 (s_i u_j . W u_j + s_j u_i . W u_i)
                            + 2 u_i u_j . W (u_i u_j).
        """
        assert self._u is not None
        u, d = self._u - self._u.mean(1, keepdim=True), self._u.shape[-1]
        s = u * u
        close = self.q < _LEAST_SHARE_OF_MOMENTS * s.sum(-1).amax(-1, keepdim=True)
        block, pair = (close & (self.q > 0)).nonzero(as_tuple=True)
        products, sums = _feature_moments(self._squares(block, pair).T, weights[:, block, pair])
        matrix, *others = map(self._lags.pairs.spread, weights.masked_fill(close, 0))
        linear = torch.cat([torch.ones_like(u[..., :1]), u], dim=-1)
        for total, other in zip(sums, others, strict=True):
            ones, once = (other @ linear).split([1, d], dim=-1)
            total += (s * ones - u * once).sum((0, 1))
        ones, once, twice = (matrix @ torch.cat([linear, s], dim=-1)).split([1, d, d], dim=-1)
        half = s.flatten(0, 1).T @ ((s * ones + twice) / 2 - 2 * u * once).flatten(0, 1)
        i, j = torch.triu_indices(d, d, device=u.device)
        for some in zip(i.split(_COLUMNS), j.split(_COLUMNS), strict=True):
            both = u[..., some[0]] * u[..., some[1]]
            half[some] += (both * (matrix @ both)).sum((0, 1)) * (2 - (some[0] == some[1]).to(u))
        return products + half + half.T, sums

    @property
    def suit_products(self) -> bool:
        """Whether ``reduced`` is quicker than a matrix for each range."""
        return self._u is not None and self._geometry.size > 1

    def reduced(self, in_q: Tensor, weights: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """<W, V_j> and V_j columns, for each log range j, where S is dV / dq, ``in_q``.

        An axis with scaled coordinates u adds -2 S_ab (u_a - u_b)^2 to V_j. Expanded, and with *
        for the entrywise product and G = W * S, all axes together cost two matrix products:

            <W, V_j> = -4 (u^2 . G 1 - u . G u),
            V_j c    = -2 (u^2 * S c - 2 u * S (u c) + S (u^2 c)).
        """
        assert self._u is not None
        u, pairs = self._u, self._lags.pairs
        close = self.q < _LEAST_SHARE * u.square().sum(-1).amax(-1, keepdim=True)
        matrix, ones = pairs.spread(in_q.masked_fill(close, 0)), torch.ones_like(u[..., :1])
        sums = (weights * matrix) @ torch.cat([ones, u], dim=-1)
        gradient = -4 * (u * (u * sums[..., :1] - sums[..., 1:])).sum((0, 1))
        powers = torch.cat([ones, u, u * u], dim=-1)[..., None] * columns[:, :, None]
        expanded = (matrix @ powers.flatten(2)).view(powers.shape)
        plain, once, twice = expanded.split([1, u.shape[-1], u.shape[-1]], dim=2)
        products = -2 * (u[..., None] * (u[..., None] * plain - 2 * once) + twice)

        block, pair = (close & (self.q > 0)).nonzero(as_tuple=True)
        a, b = pairs.rows_and_columns(pair)
        entries = -2 * in_q[block, pair, None] * self._squares(block, pair)
        gradient += 2 * weights[block, a, b] @ entries
        for row, column in ((a, b), (b, a)):
            terms = entries[..., None] * columns[block, column, None]
            products.index_put_((block, row), terms, accumulate=True)
        return self._by_range(gradient), self._by_range(products.movedim(2, 0))

    def _by_range(self, by_axis: Tensor) -> Tensor:
        groups = torch.tensor(self._geometry.groups, device=by_axis.device)
        total = by_axis.new_zeros(self._geometry.ranges, *by_axis.shape[1:])
        return total.index_add_(0, groups, by_axis)


def _feature_moments(features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The sums over pairs of the first row of ``weights`` times each product of two ``features``,
    and of each later row times each feature."""
    products, size = features.new_zeros(2 * [len(features)]), _CACHED_ENTRIES // len(features)
    for part, w in zip(features.split(size, dim=1), weights[0].split(size), strict=True):
        products.addmm_(part * w, part.T)
    return products, weights[1:] @ features.T
