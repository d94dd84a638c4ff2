"""Random effects: sets of independent values, each of which some rows share.

Each set g puts a row in a level l_g, and gives it a loading v_g, which is 1 for an intercept. The
levels have independent effects of the variance s_g, which add to the covariance of rows i and j

    sum over g of s_g v_gi v_gj, where l_gi = l_gj.

A point's last columns are its "levels" and then its "loadings". The fit's levels are numbered in
one run from 0, and later numbers are new levels.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..solvers.loadings import Loadings
from .term import Columns, Term, TermBlocks


def split_points(points: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Loadings]:
    """Return the points without their effects, and their loadings on the fit's levels, of which
    each set has its one of ``sizes``. A new level has none."""
    count, sets = sum(sizes), len(sizes)
    sites, levels, values = points.split([points.shape[-1] - 2 * sets, sets, sets], dim=-1)
    is_known = levels < count
    return sites.contiguous(), Loadings((levels * is_known).long(), values * is_known, count)


@dataclass(frozen=True)
class Effects(Term):
    """Sets with these ``sizes``. ``name`` is that of their variances in ``Parameters.others``."""

    name: str
    sizes: tuple[int, ...]
    reads = "levels"

    @property
    def matrices(self) -> int:
        return len(self.sizes)

    @property
    def variances(self) -> np.ndarray:
        return self.parameters.others[self.name]

    @property
    def places(self) -> np.ndarray:
        """The index of each variance among the parameters."""
        return self.parameters.places().others[self.name]

    def shared(self, left: Columns, right: Columns) -> Iterator[Tensor]:
        """The derivative of the covariance in each s_g."""
        for g in range(len(self.sizes)):
            is_shared = left["levels"][..., :, None, g] == right["levels"][..., None, :, g]
            loadings = left["loadings"][..., :, None, g] * right["loadings"][..., None, :, g]
            yield loadings.mul_(is_shared)

    def on(self, points: Columns) -> TermBlocks:
        return _Blocks(self, points)

    def between(self, left: Columns, right: Columns) -> Tensor:
        each = zip(self.variances.tolist(), self.shared(left, right), strict=True)
        return functools.reduce(Tensor.add_, (shared.mul_(variance) for variance, shared in each))

    def variance(self, points: Columns) -> Tensor:
        return points["loadings"].square() @ points["loadings"].new_tensor(self.variances)


@dataclass
class _Blocks(TermBlocks):
    term: Effects
    points: Columns

    def matrix(self, derivatives_follow: bool) -> Tensor:
        return self.term.between(self.points, self.points)

    def derivatives(self) -> Iterator[tuple[int, Tensor]]:
        matrices = self.term.shared(self.points, self.points)
        return zip(self.term.places.tolist(), matrices, strict=True)

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        """V is linear in the variances."""
