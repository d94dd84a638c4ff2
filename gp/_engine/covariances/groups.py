"""Random intercepts and slopes, beside a sum of fields.

Each grouping g puts a row in a level l_g, and gives it a loading v_g, which is 1 for an intercept.
The levels have independent effects of the variance s_g, which add to the covariance of rows i and j

    sum over g of s_g v_gi v_gj, where l_gi = l_gj.

A point has these as further columns: its level in each grouping, and then its loadings. The fit's
levels are numbered in one run from 0, and later numbers are new levels. A point without those
columns has no effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..solvers.effects import Loadings
from .covariance import BlockCovariance, chunk_divisor_for
from .matern import MaternBlocks, MaternSum
from .parameters import Sites

# The key of the variances s in ``Parameters.others``.
VARIANCES = "group_sigma"


def split_points(points: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Loadings]:
    """Return the sites' own columns, and their loadings on the fit's levels, of which each grouping
    has its one of ``sizes``. A new level has none."""
    count = sum(sizes)
    sites, levels, values = points.tensor_split([-2 * len(sizes), -len(sizes)], dim=-1)
    is_known = levels < count
    return sites, Loadings((levels * is_known).long(), values * is_known, count)


@dataclass(frozen=True)
class GroupedSum(MaternSum):
    """The fields of the covariance ``kind``, and effects in groupings that have these ``sizes``."""

    kind: type[MaternSum]
    sizes: tuple[int, ...]

    @cached_property
    def fields(self) -> MaternSum:
        return self.kind(self.geometry, self.parameters, self.wanted, self.fused, axes=self.axes)

    @property
    def chunk_divisor(self) -> int:
        return self.fields.chunk_divisor + chunk_divisor_for(len(self.sizes)) - 1

    @property
    def variances(self) -> np.ndarray:
        return self.parameters.others[VARIANCES]

    @property
    def places(self) -> np.ndarray:
        """The index of each variance among the parameters."""
        return self.parameters.places().others[VARIANCES]

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        d = len(self.geometry.groups)
        levels, values = points[..., d:].tensor_split(2, dim=-1)
        return points[..., :d], levels, values

    def shared(self, left: Tensor, right: Tensor) -> Iterator[Tensor]:
        """The derivative of the covariance in each s_g."""
        (_, ours, v), (_, theirs, w) = self._split(left), self._split(right)
        for g in range(min(v.shape[-1], w.shape[-1])):
            is_shared = ours[..., :, None, g] == theirs[..., None, :, g]
            yield (v[..., :, None, g] * w[..., None, :, g]).mul_(is_shared)

    def add_effects(self, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        for variance, shared in zip(self.variances, self.shared(left, right), strict=False):
            matrix.add_(shared, alpha=float(variance))
        return matrix

    def on(self, sites: Sites, rows: Tensor) -> BlockCovariance:
        if sites.points is None or not self._split(sites.points)[1].shape[1]:
            return self.fields.on(sites, rows)
        own = replace(sites, points=self._split(sites.points)[0])
        return _GroupedBlocks(self, own, rows, sites.points[rows])

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        matrix = self.fields.between(self._split(left)[0], self._split(right)[0])
        return self.add_effects(matrix, left, right)

    def variance(self, points: Tensor) -> Tensor:
        sites, _, values = self._split(points)
        variances = points.new_tensor(self.variances[: values.shape[-1]])
        return self.fields.variance(sites) + values.square() @ variances


class _GroupedBlocks(MaternBlocks):
    """V is linear in the variances, so they add nothing to its second derivatives."""

    def __init__(self, model: GroupedSum, sites: Sites, rows: Tensor, points: Tensor) -> None:
        super().__init__(model.fields, sites, rows)
        self._grouped, self._points = model, points

    def matrix(self, derivatives_follow: bool) -> Tensor:
        matrix = super().matrix(derivatives_follow)
        return self._grouped.add_effects(matrix, self._points, self._points)

    def _derivatives(self, with_shapes: list[bool]) -> Iterator[tuple[int, Tensor]]:
        yield from super()._derivatives(with_shapes)
        model, points = self._grouped, self._points
        yield from zip(model.places.tolist(), model.shared(points, points), strict=True)
