"""Kriging neighbourhoods for many inputs: the sites from which a new point is predicted.

With many inputs, no small cell holds two new points, and a few hundred sites do not screen the
rest. So the sites are partitioned into a few large cells, and a new point joins that of its nearest
site. A cell's points share thousands of sites around it, and a sparse sample of all. The cells
depend on the sites alone, so a prediction does not depend on which others were asked for.
"""

from collections.abc import Iterator

import numpy as np
import torch

from ..sites.neighbors import build_tree, equal_cells, first_distinct, nearest
from ..thresholds import THRESHOLDS

# The shares of a set that are its cell and its sparse sample: 512 and 128 sites for 30 neighbours.
_CELL, _SPARSE = 16 / 94, 4 / 94
# A set is chosen among so many times its size around the cell's centre, and so many sites
# around each member, which may lie far from that centre.
_CANDIDATES, _PER_MEMBER = 8, 4


def partition_set_size(neighbors: int) -> int:
    return THRESHOLDS.wide_neighborhood * (neighbors + 2)


class PartitionNeighborhoods:
    """Neighbourhoods of a few large cells, with the interface of ``CellNeighborhoods``."""

    def __init__(self, places: np.ndarray, neighbors: int, order: np.ndarray) -> None:
        self.size, self._places, self.order = partition_set_size(neighbors), places, order
        self._sparse, self._tree = self.order[: round(_SPARSE * self.size)], build_tree(places)
        count = -(-len(places) // round(_CELL * self.size))
        members = -(-len(places) // count)
        # A few sites are listed twice, so that the cells are of one size.
        self._members = equal_cells(places, np.resize(self.order, count * members), members)
        self._cell = np.empty(len(places), dtype=np.int64)
        self._cell[self._members] = np.arange(count)[:, None]

    def batches(
        self, places: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One cell at a time: its set of sites, and its rows of ``places``."""
        home = self._cell[nearest(self._tree, places, 1)[1][:, 0]]
        for cell in np.unique(home):
            around = self._around(self._places[self._members[cell]])
            sites = first_distinct(np.concatenate([self._sparse, around])[None], self.size)[0]
            yield sites, np.flatnonzero(home == cell)[None]

    def _around(self, members: np.ndarray) -> np.ndarray:
        """Sites in the order of their distance from the nearest of ``members``."""
        centre, count = members.mean(0), min(len(self._places), _CANDIDATES * self.size)
        candidates = np.union1d(
            nearest(self._tree, centre[None], count)[1],
            nearest(self._tree, members, _PER_MEMBER)[1],
        )
        first, second = (torch.from_numpy(a - centre) for a in (self._places[candidates], members))
        return candidates[torch.cdist(first, second).amin(1).numpy().argsort(kind="stable")]
