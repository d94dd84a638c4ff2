"""The statistics of Vecchia's approximation, in which each site is conditioned on its neighbours.

For one set with matrix V, the site last, let b be the kriging error's weights: its last entry is 1,
and V b is zero elsewhere. The site adds log d and e e^T / d, with d = b^T V b and e = Z^T b.
Derivatives of b take only triangular solves, so a Hessian costs one factorisation a site.
"""

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .exact import Exact
from .neighbors import earlier_neighbors
from .shards import Shards
from .statistics import Correlations, Point, Statistics

# Matrix entries in a chunk of conditioning sets: enough to hide the torch calls and the table,
# and about 100 MB of working memory on a CPU.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**20, 2**24
# In a thinned sample, each tier of sites is this many times longer, and sparser, than the last.
_THINNING = 4


def sets_per_chunk(width: int, device: torch.device, columns: int = 1) -> int:
    entries = _CPU_ENTRIES if device.type == "cpu" else _ACCELERATOR_ENTRIES
    return max(1, entries // (width * max(width, columns)))


class ConditioningSets:
    """This rank's sets, as rows of indices that end in their site; and the ``head`` of the
    ordering, whose sites have all their predecessors as neighbours and so form one exact block.

    ``tiers`` are (weight, sets). With ``dense``, only that many early sites, which say most about
    the range, are all kept; later ones are thinned more and more, and weighted to match.
    """

    def __init__(
        self,
        points: np.ndarray,
        order: np.ndarray,
        neighbors: int,
        shards: Shards,
        dense: int | None = None,
    ) -> None:
        self.head, self.shards = order[: neighbors + 1], shards
        shards.check_same(order)
        ordered, sites = points[order], order.astype(np.int32)
        self.tiers: list[tuple[float, np.ndarray]] = []
        start, stride = len(self.head), 1
        while start < len(order):
            stop = min(len(order), max(start + 1, stride * (dense or len(order))))
            rows = np.arange(start, stop, stride, dtype=np.int32)
            own = rows[shards.rank :: shards.size]
            sets = np.column_stack([earlier_neighbors(ordered, own, len(self.head) - 1), own])
            self.tiers.append(((stop - start) / len(rows), sites[sets]))
            start, stride = stop, stride * _THINNING


class Vecchia:
    def __init__(self, sites: Tensor, columns: Tensor, means: int, sets: ConditioningSets) -> None:
        self._sites, self._columns, self._means = sites, columns, means
        self._tiers = [(w, torch.from_numpy(rows).to(sites.device)) for w, rows in sets.tiers]
        self._shards = sets.shards
        head = torch.from_numpy(sets.head).to(sites.device)
        self._head = Exact(sites[head], columns[head], means)

    def statistics(self, point: Point, order: int) -> Statistics:
        total = Statistics(point, self._means, order, self._sites)
        try:
            if self._shards.rank == 0:
                total.flat += self._head.statistics(point, order).flat
            for weight, sets in self._tiers:
                tier = Statistics(point, self._means, order, self._sites)
                size = sets_per_chunk(sets.shape[1], sets.device, self._columns.shape[1])
                for start in range(0, len(sets), size):
                    self._add_sets(tier, sets[start : start + size], point)
                total.flat += weight * tier.flat
        except NotPSDError:
            total.failures += 1  # raised after the sum, so that every rank rejects the step
        self._shards.sum_(total.flat)
        if total.failures:
            raise NotPSDError(
                "The covariance of a conditioning set is not positive definite: sites coincide, or "
                "the kernel is too smooth, for so little noise. Add noise. No jitter was added."
            )
        return total

    def _add_sets(self, total: Statistics, sets: Tensor, point: Point) -> None:
        points, columns = (
            table.index_select(0, sets.view(-1)).unflatten(0, sets.shape)
            for table in (self._sites, self._columns)
        )
        correlations = Correlations(point.scale(points - points[:, -1:]), point, total.order)
        factor, info = torch.linalg.cholesky_ex(correlations.matrix().mT)
        if info.any():
            raise NotPSDError
        # From here on, b, e and their derivatives are divided by sqrt(d), and those of d by d.
        last = torch.zeros_like(factor[..., :1])
        last[:, -1] = 1
        b = _backward(factor, last).mT
        e = (b @ columns)[:, 0]
        total.add(total.value, 2 * factor[:, -1, -1].log().sum(), e, e)
        if total.order == 0:
            return

        derivatives = [correlations.matrix(j) for j in correlations.varying]
        pushes = torch.cat([b @ matrix for matrix in derivatives] + [b], dim=1)
        size = point.size
        white = torch.linalg.solve_triangular(
            factor, torch.cat([pushes.mT, columns], 2), upper=False
        )
        d1 = white[:, -1, :size].clone()
        white[:, -1] = 0  # what is left is whitened by the neighbours' own factor
        products = white[..., :size].mT @ white
        overlaps, e1 = products[..., :size], -products[..., size:].transpose(0, 1)
        d1_outer, overlap = d1.T @ d1, overlaps.sum(0)
        d1_columns = d1.T[..., None]
        total.add(total.first, d1.sum(0), e, 2 * e1 - d1_columns * e)
        total.traces += d1_outer + 2 * overlap
        if total.order == 1:
            return

        solved = _backward(factor, white)
        b1, alpha = -solved[..., :size].mT, solved[..., size:]
        moved = torch.stack([b1 @ matrix for matrix in derivatives] + [b1], dim=1)
        curved = torch.zeros_like(moved)
        for j, k in correlations.pairs:
            curved[:, j, k] = curved[:, k, j] = (b @ correlations.matrix(j, k))[:, 0]
        d2 = (curved.flatten(1, 2) @ b.mT).view_as(overlaps) - 2 * overlaps
        e2 = -((curved + moved + moved.transpose(1, 2)).flatten(1, 2) @ alpha)
        e2 = e2.transpose(0, 1).unflatten(0, (size, size))
        centred = e1 - d1_columns * e
        total.add(total.second, d2.sum(0) - d1_outer, e, 2 * e2 - d2.movedim(0, -1)[..., None] * e)
        total.add(total.second, d2.new_zeros(()), 2 * centred[:, None], centred)


def _backward(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True)
