"""Kriging neighbourhoods for few inputs: the sites from which a new point is predicted.

Space is halved, an axis at a time, until each cell is small beside the ball that holds its centre's
nearest sites. A cell's points share those sites, and the nearest of ever sparser samples, which
carry information across gaps. The cells depend on the sites alone, so a prediction does not depend
on which others were asked for.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..sites.neighbors import build_tree, first_distinct, nearest
from ..solvers.memory import blocks_per_chunk
from ..thresholds import THRESHOLDS

# Entries in a block of covariances between sites and new points: 32 MB.
CROSS_ENTRIES = 2**22
# The sparser samples together take this share of a set, and each has a quarter of the last's sites.
_SPARSE_SHARE, _THINNING = 1 / 3, 4
# A cell's half-diagonal is at most this share of the ball's radius, which leaves a margin of sites
# around every point in it.
_CELL_SHARE = 0.5
# Halving stops here, where a site that is repeated many times would leave the ball no radius.
_HALVINGS = 40


def set_size(neighbors: int) -> int:
    return THRESHOLDS.neighborhood * (neighbors + 2)


class _Cells(NamedTuple):
    """Cells of new points. Cell i holds ``points[starts[i]:][:counts[i]]``."""

    centres: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    points: np.ndarray


class CellNeighborhoods:
    """Neighbourhoods of cells ``cell_width`` times the usual width. ``order`` is max-min."""

    def __init__(
        self, places: np.ndarray, neighbors: int, order: np.ndarray, cell_width: float
    ) -> None:
        self.size, self._share = set_size(neighbors), _CELL_SHARE * cell_width
        self._low, self._width = places.min(0), float(np.ptp(places, axis=0).max()) or 1.0
        self.order = order
        self._near = int(self.size * (1 - _SPARSE_SHARE))
        # Prefixes of the max-min order are evenly spread samples.
        lengths = [len(places)]
        while lengths[-1] > self.size:
            lengths.append(lengths[-1] // _THINNING)
        self._trees = [build_tree(places[self.order[:length]]) for length in lengths]

    def batches(
        self, places: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of cells: their sets of sites, and their rows of ``places``. A cell that has
        fewer than the others in its batch repeats its last."""
        cells, start = self._cells(places, CROSS_ENTRIES // self.size), 0
        while start < len(cells.counts):
            most = int(cells.counts[start])
            stop = start + blocks_per_chunk(self.size * max(self.size, most) // 2, device)
            offsets = np.minimum(np.arange(most), cells.counts[start:stop, None] - 1)
            rows = cells.points[cells.starts[start:stop, None] + offsets]
            yield self._sets(cells.centres[start:stop]), rows
            start = stop

    def _sets(self, centres: np.ndarray) -> np.ndarray:
        """The neighbourhood of each centre, as ``size`` sites."""
        everything, *samples = self._trees
        closest = nearest(everything, centres, self.size)[1]
        candidates = [closest[:, : self._near]]
        # The samples take turns, each with its nearest site that has not been taken.
        depth = min(self._near, samples[-1].n)
        by_rank = np.stack([nearest(tree, centres, depth)[1] for tree in samples], axis=-1)
        candidates += [by_rank.reshape(len(centres), -1), closest[:, self._near :]]
        return self.order[first_distinct(np.hstack(candidates), self.size)[0]]

    def _cells(self, places: np.ndarray, most: int) -> _Cells:
        """The cells that hold ``places``, fullest first, cut so that none holds over ``most``."""
        cell, centres = self._locate(places)
        counts = np.bincount(cell, minlength=len(centres))
        pieces = -(-counts // most)
        owner = np.repeat(np.arange(len(centres)), pieces)
        skipped = most * (np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner])
        starts = (np.cumsum(counts) - counts)[owner] + skipped
        sizes = np.minimum(most, counts[owner] - skipped)
        rank = np.argsort(-sizes, kind="stable")
        return _Cells(centres[owner[rank]], starts[rank], sizes[rank], np.argsort(cell))

    def _locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each place's cell, and the cells' centres."""
        d = places.shape[1]
        # The first cells are a lattice of boxes as wide as the sites' own, so any place is in one.
        corners = np.floor((places - self._low) / self._width)
        outside = corners.any(1)
        far, far_box = np.unique(corners[outside], axis=0, return_inverse=True)
        box = np.zeros(len(places), dtype=np.int64)
        box[outside] = 1 + far_box.ravel()
        centres = self._low + self._width * (np.vstack([np.zeros(d), far]) + 0.5)
        half_sides, waiting = np.full(d, self._width / 2), np.arange(len(places))
        cell, found = np.empty_like(box), [centres[:0]]
        for step in range(_HALVINGS * d + 1):
            radius = self._trees[0].query(centres, [self._near])[0][:, 0]
            small = (np.linalg.norm(half_sides) <= self._share * radius) | (step == _HALVINGS * d)
            done = small[box]
            cell[waiting[done]] = sum(map(len, found)) + (np.cumsum(small) - 1)[box[done]]
            found.append(centres[small])
            waiting, box, axis = waiting[~done], box[~done], step % d
            if not len(waiting):
                break
            half_sides[axis] /= 2
            child = 2 * box + (places[waiting, axis] >= centres[box, axis])
            occupied = np.bincount(child) > 0
            parent, is_upper = np.divmod(np.flatnonzero(occupied), 2)
            box, centres = (np.cumsum(occupied) - 1)[child], centres[parent]
            centres[:, axis] += half_sides[axis] * (2 * is_upper - 1)
        return cell, np.concatenate(found)
