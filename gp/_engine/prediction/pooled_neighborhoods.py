"""Kriging neighbourhoods that hold all the sites: the near ones singly, and far ones in pools.

A pool counts as one value at its central site, whose precision is the sum of its sites'. Where
noise is large, far sites inform a prediction only through such averages, and where it is small,
near sites screen them. So the variance of kriging is nearly that of all the sites in either case.
Pools form a tree, and are opened as in Barnes and Hut (1986).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from .cell_neighborhoods import CellNeighborhoods

# With 256 near sites, a pool is opened if its radius is over this share of its distance from a
# cell. The share falls with the root of their number. A set on a plane then has about 400 members.
_ANGLE, _NEAR = 0.3, 256
# Those sites screen the others only if they surround the cell evenly. Where they leave a gap, the
# angle narrows within the ball that they would fill if so many lay within the gap's radius. That
# ball shrinks until the set is at most so many times the near sites.
_IN_A_GAP, _WIDEST = 4, 4
# A pool with this many times the sites that their density would give it also tells the field's
# slope. So it is opened until its pieces have at most this share of it.
_DENSE, _PIECE = 1.5, 0.5
# A pool with under this share of that density is beyond a cluster, where each site counts. It is
# opened if it has at most so many, and is within so many radii of their ball.
_SPARSE, _FEW, _REACH = 0.6, 8, 6
# Cells are this much wider than without pools, which halves their number. Pools keep their angle
# from a cell's edge, so that costs no accuracy.
_CELL_WIDTH = 1.4
# The sites' dimension is judged at so many of them.
_SAMPLE = 64
# A set is padded to at most this many times its size, since its cost is cubic.
_MOST_PADDED = 1.15


class Pools(NamedTuple):
    """The first pool is empty, and pads a set. The second has all the sites."""

    centres: np.ndarray
    radii: np.ndarray
    central: np.ndarray  # the site that is nearest to the centre
    noise: np.ndarray
    sizes: np.ndarray
    children: np.ndarray  # how many it has, which follow those of the pool before


class PooledNeighborhoods(CellNeighborhoods):
    """Its sets number the ``pools``. ``leaves`` has the smallest pool of each site, which has all
    the rows at its place."""

    def __init__(self, places: np.ndarray, noise: np.ndarray, neighbors: int) -> None:
        super().__init__(places, neighbors, np.arange(len(places)), _CELL_WIDTH)
        self._near = min(self._near, len(places))
        self.pools, self.leaves = _pooled(places, noise)
        self._first_child = 2 + np.cumsum(self.pools.children) - self.pools.children
        # A ball of half the radius holds 2^-d of the sites, where d is 2 on the sphere.
        tree, sample = self._trees[0], places[:: len(places) // _SAMPLE + 1]
        halves = tree.query(sample, [self._near])[0][:, 0] / 2
        inner = np.median(tree.query_ball_point(sample, halves, return_length=True))
        self._dimension = max(2, round(np.log2(self._near / inner)))

    def batches(
        self, places: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for sets, rows in super().batches(places, device):
            widths = np.count_nonzero(sets, axis=1)
            kinds = np.log(widths.max() / widths) // np.log(_MOST_PADDED)
            for is_alike in kinds == np.unique(kinds)[:, None]:
                yield sets[is_alike, : widths[is_alike].max()], rows[is_alike]

    def _sets(self, centres: np.ndarray) -> np.ndarray:
        tree, axes = self._trees[0], np.eye(centres.shape[1])
        balls = tree.query(centres, [self._near])[0][:, 0]
        steps = self._share * balls[:, None] * np.vstack([0 * axes[:1], axes, -axes])[:, None]
        gaps = tree.query(centres + steps)[0].max(0)
        gaps *= (self._near / _IN_A_GAP) ** (1 / self._dimension)
        while True:
            cell, pool = self._closed(centres, balls, gaps)
            counts = np.bincount(cell)
            if not (
                is_wide := (counts > _WIDEST * self._near) & (gaps > balls) & (balls > 0)
            ).any():
                break
            gaps[is_wide] *= 0.7
        order = cell.argsort(kind="stable")
        sets = np.zeros((len(centres), counts.max()), dtype=int)
        sets[cell[order], _ranks(counts)] = pool[order]
        return sets

    def _closed(self, centres: np.ndarray, balls: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The pairs of a cell and a pool of its set. ``balls`` has the radius of each cell's near
        sites, and ``gaps`` that within which its angle narrows."""
        pools, near, d = self.pools, self._near, self._dimension
        cell, pool, closed = np.arange(len(centres)), np.ones(len(centres), dtype=int), []
        pieces = np.zeros(len(centres))  # for a pool inside one that the angle would close
        while len(cell):
            ball, radii, sizes = balls[cell], pools.radii[pool], pools.sizes[pool]
            distances = np.linalg.norm(pools.centres[pool] - centres[cell], axis=1)
            widest = _ANGLE * (_NEAR / near) ** 0.5 * (distances - self._share * ball)
            is_open = radii * np.maximum(distances, gaps[cell]) > widest * distances
            is_sparse = sizes * ball**d < _SPARSE * near * radii**d
            is_open |= (distances < ball) | is_sparse & (sizes <= _FEW) & (
                distances < _REACH * ball
            )
            pieces = np.where((pieces > 0) | is_open, pieces, sizes * _PIECE * _NEAR / near)
            is_open |= (sizes * ball**d > _DENSE * near * widest**d) & (sizes > pieces)
            counts = pools.children[pool] * is_open
            closed.append(np.stack([cell, pool])[:, counts == 0])
            pool = np.repeat(self._first_child[pool], counts) + _ranks(counts)
            cell, pieces = np.repeat(cell, counts), np.repeat(pieces, counts)
        return np.hstack(closed)


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... up to each of the ``counts`` in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _pooled(places: np.ndarray, noise: np.ndarray) -> tuple[Pools, np.ndarray]:
    """Halve each pool along its wide axes, until it is one place."""
    least = max(noise.max(), 1.0) * 1e-100  # so that a site without noise has a finite weight
    sites, pool = np.arange(len(places)), np.zeros(len(places), dtype=int)
    zero, leaves, bits = pool[:1], np.empty_like(pool), 2 ** np.arange(places.shape[1])
    levels = [Pools(places[:1], np.zeros(1), zero, np.full(1, np.inf), zero, zero)]
    while len(sites):
        starts, here = np.flatnonzero(np.diff(pool, prepend=-1)), places[sites]
        leaves[sites] = sum(len(level.radii) for level in levels) + pool
        weights = 1 / (noise[sites] + least)
        totals = np.add.reduceat(weights, starts)
        centres = np.add.reduceat((weights / totals[pool])[:, None] * here, starts)
        distances = np.linalg.norm(here - centres[pool], axis=1)
        is_central = distances == np.minimum.reduceat(distances, starts)[pool]
        central = np.maximum.reduceat(sites * is_central, starts)
        low = np.minimum.reduceat(here, starts)
        sides = np.maximum.reduceat(here, starts) - low
        halves = np.where(2 * sides > sides.max(1, keepdims=True), sides / 2, np.inf)
        child = 2 * bits[-1] * pool + (here - low[pool] > halves[pool]) @ bits
        kept = np.flatnonzero(sides.max(1)[pool])
        kept = kept[child[kept].argsort(kind="stable")]
        is_first = np.diff(child[kept], prepend=-1) > 0
        children = np.bincount(pool[kept[is_first]], minlength=len(starts))
        levels.append(
            Pools(
                centres,
                np.maximum.reduceat(distances, starts),
                central,
                1 / totals,
                np.bincount(pool),
                children,
            )
        )
        sites, pool = sites[kept], np.cumsum(is_first) - 1
    return Pools(*map(np.concatenate, zip(*levels, strict=True))), leaves
