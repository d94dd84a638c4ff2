"""Kriging neighbourhoods that hold all the sites: the near ones singly, and far ones in pools.

A pool is a compact run of 4, 16, 64 or more sites. It counts as one value at its central site,
whose precision is the sum of theirs. Where noise is large, far sites inform a prediction only
through such averages, and where it is small, near sites screen them. So the variance of kriging is
nearly that of all the sites in either case. Pools are opened as in Barnes and Hut (1986).
"""

import math
from typing import NamedTuple

import numpy as np

from .cell_neighborhoods import CellNeighborhoods, set_size

_BRANCHES = 4
# For a set of 384, so many pools are opened on the lowest levels, and the last number on the rest.
# A pool that stays closed is then at least twice its width away.
_OPENED = np.array([64, 26, 14, 10]) / 384


class _Level(NamedTuple):
    """The last pool is empty, and stands for any child that the level above lacks."""

    first: int  # the number of its first pool among all
    centres: np.ndarray
    radii: np.ndarray


class PooledNeighborhoods(CellNeighborhoods):
    """Its sets number the pools, among which are the single sites. ``central`` has each one's
    central site, and ``noise`` its variance, which is inf if it is empty."""

    def __init__(self, places: np.ndarray, noise: np.ndarray, neighbors: int) -> None:
        super().__init__(places, neighbors, np.arange(len(places)), 1.0)
        self._opened = np.ceil(_OPENED * set_size(neighbors)).astype(int)
        order, n = _in_compact_runs(places), len(places)
        places, noise = places[order], noise[order]
        least = max(noise.max(), 1.0) * 1e-100  # so that a site without noise has a finite weight
        weights, self._levels = 1 / (noise + least), list[_Level]()
        central, noises = list[np.ndarray](), list[np.ndarray]()
        for level in range(math.ceil(math.log(n, _BRANCHES)) + 1):
            pool, starts = np.arange(n) // _BRANCHES**level, np.arange(0, n, _BRANCHES**level)
            totals = np.add.reduceat(weights, starts)
            centres = np.add.reduceat((weights / totals[pool])[:, None] * places, starts)
            distances = np.linalg.norm(places - centres[pool], axis=1)
            is_central = distances == np.minimum.reduceat(distances, starts)[pool]
            chosen = np.maximum.reduceat(np.arange(n) * is_central, starts)
            radii = np.append(np.maximum.reduceat(distances, starts), -1.0)
            first = sum(map(len, central))
            self._levels.append(_Level(first, np.vstack([centres, centres[:1]]), radii))
            central.append(order[np.append(chosen, 0)])
            noises.append(np.append(1 / totals, np.inf))
            if len(starts) <= _BRANCHES * self._opened[-1]:
                break
        self.central, self.noise = np.concatenate(central), np.concatenate(noises)
        self.size = self._sets(places[:1]).shape[1]

    def _sets(self, centres: np.ndarray) -> np.ndarray:
        reach = self._share * self._trees[0].query(centres, [self._near])[0]
        pools, closed = np.tile(np.arange(len(self._levels[-1].radii) - 1), (len(centres), 1)), []
        for number in range(len(self._levels) - 1, 0, -1):
            first, middles, radii = self._levels[number]
            distances = np.linalg.norm(middles[pools] - centres[:, None], axis=-1)
            # The tangent of the angle under which the cell sees a pool, from its nearest point.
            gaps = (
                np.maximum(distances - reach, distances / _BRANCHES**3)
                + np.finfo(float).tiny ** 0.5
            )
            pools = np.take_along_axis(pools, np.argsort(-radii[pools] / gaps, 1, kind="stable"), 1)
            count = self._opened[min(number, len(self._opened)) - 1]
            closed.append(first + pools[:, count:])
            children = _BRANCHES * pools[:, :count, None] + np.arange(_BRANCHES)
            pools = children.reshape(len(centres), -1).clip(
                max=len(self._levels[number - 1].radii) - 1
            )
        return np.hstack([*closed, pools])


def _in_compact_runs(places: np.ndarray) -> np.ndarray:
    """An order in which each run of 2^k sites, from a multiple of 2^k, is a box of a k-d tree."""
    order, n = np.arange(len(places)), len(places)
    for k in range(math.ceil(math.log2(n)), 1, -1):
        whole, rest = np.split(order, [n - n % 2**k])
        for runs in (each for each in (whole.reshape(-1, 2**k), rest[None]) if each.size):
            axes = np.ascontiguousarray(places.T)[:, runs]
            widest = axes[np.ptp(axes, axis=2).argmax(0), np.arange(len(runs))]
            runs[:] = np.take_along_axis(runs, widest.argsort(1, kind="stable"), 1)
    return order
