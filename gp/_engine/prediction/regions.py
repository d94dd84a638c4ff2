"""The variance of totals over regions, of quantities that each depend on one error of kriging.

If a quantity is the sum over k of b_k times the k-th orthonormal Hermite polynomial of its error,
then by Mehler's (1866) formula the variance of a total is

    sum over pairs (i, j) and k >= 1 of b_ik b_jk r_ij^k,

for the errors' correlations r. A large region has too many pairs. There, each point is paired with
those near it, and with ever larger clusters further off, each of which has the sum of its members'
b and the correlation of one of them.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..sites.neighbors import build_tree, nearest
from .errors import Errors

# Every pair is taken in a region of up to so many points: after exact kriging, and after local
# kriging, whose own error is larger than that of the clusters.
_ALL_PAIRS, _ALL_PAIRS_LOCALLY = 5000, 1024
# This many points are paired at a time. Small regions are joined until they have as many.
_ROWS = 256
# A cluster has this many smaller ones. They replace it if it is among the nearest: those that
# hold this many times the points being paired, and at least this many.
_BRANCHES, _MARGIN, _OPENED = 4, 3, 48


def tree_order(places: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """An order by region, in which each half, quarter and so on of a large region is compact."""
    order = np.argsort(regions, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(regions))[:-1]):
        if len(members) > _ALL_PAIRS_LOCALLY:
            members[:] = members[_halved(places[members])]
    return order


def _halved(places: np.ndarray) -> np.ndarray:
    """An order in which each of the ``_runs`` was cut across its widest axis."""
    order, n = np.arange(len(places)), len(places)
    for cuts in range(int(np.log2(n / 2))):
        bounds, run = _runs(n, 2**cuts)
        now = places[order]
        widths = np.maximum.reduceat(now, bounds[:-1]) - np.minimum.reduceat(now, bounds[:-1])
        order = order[np.lexsort((now[np.arange(n), widths.argmax(1)[run]], run))]
    return order


def _runs(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of ``count`` equal runs of n points, and the run of each point."""
    bounds = np.arange(count + 1) * n // count
    return bounds, np.repeat(np.arange(count), np.diff(bounds))


def variance_of_totals(
    errors: Errors, regions: np.ndarray, series: np.ndarray, advance: Callable[[int], object]
) -> np.ndarray:
    """Each point's share (points, columns) of its region's variance. ``series`` holds the b, with
    the shape (terms, points, columns). The points are in ``tree_order``."""
    limit = _ALL_PAIRS if errors.kriging.global_factor else _ALL_PAIRS_LOCALLY
    sizes = np.bincount(regions)
    bounds = np.append(0, np.cumsum(sizes))
    shares = np.empty(series.shape[1:])
    trees: dict[int, _Clusters] = {}
    for group, correlations in errors.groups():
        for rows, chosen in _batches(group, regions, sizes, limit):
            k = chosen[0]
            if sizes[k] > limit:
                if k not in trees:
                    members = np.arange(bounds[k], bounds[k + 1])
                    trees[k] = _Clusters(members, errors.points.places, series)
                others, terms = trees[k].partners(rows)
            else:
                others = np.concatenate([np.arange(bounds[k], bounds[k + 1]) for k in chosen])
                terms = series[:, others]
            r = correlations(rows, others)
            if len(chosen) > 1:
                r *= r.new_tensor(regions[rows, None] == regions[others])
            shares[rows] = (series[:, rows] * _powers_times(r, r.new_tensor(terms))).sum(0)
        advance(len(group))
    return shares


def _powers_times(r: Tensor, terms: Tensor) -> np.ndarray:
    power = torch.ones_like(r)
    return torch.stack([power.mul_(r) @ term for term in terms]).cpu().numpy()


def _batches(
    group: np.ndarray, regions: np.ndarray, sizes: np.ndarray, limit: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of a ``group`` of points, with their regions: one large or several small ones."""
    present, starts = np.unique(regions[group], return_index=True)
    is_large = sizes[present] > _ROWS
    pack = np.cumsum(sizes[present]) // _ROWS
    firsts = np.flatnonzero(np.append(True, (np.diff(pack) > 0) | is_large[:-1]))[1:]
    for rows, chosen in zip(
        np.split(group, starts[firsts]), np.split(present, firsts), strict=True
    ):
        # Where every pair is taken, more points need no more partners.
        most = _ROWS if sizes[chosen[0]] > limit else _ALL_PAIRS_LOCALLY
        yield from ((part, chosen) for part in np.array_split(rows, -(-len(rows) // most)))


class _Clusters:
    """A tree of clusters, which are runs of a region's points. Its first level has the points
    themselves, and each further one has a quarter as many clusters as the one before."""

    def __init__(self, members: np.ndarray, places: np.ndarray, series: np.ndarray) -> None:
        self._first, self._places, n = members[0], places, len(members)
        terms = series[:, members[0] : members[-1] + 1]
        sizes = np.abs(terms).sum((0, 2)) + np.finfo(float).tiny
        self._levels = [(np.arange(n + 1), members, terms)]
        count = 2 ** int(np.log2(n / 2))
        while len(self._levels[-1][1]) > _BRANCHES * _OPENED:
            bounds, cluster = _runs(n, count)
            weights = sizes / np.bincount(cluster, sizes)[cluster]
            centres = np.add.reduceat(weights[:, None] * places[members], bounds[:-1])
            distances = np.square(places[members] - centres[cluster]).sum(1)
            central = members[np.lexsort((distances, cluster))[bounds[:-1]]]
            self._levels.append((bounds, central, np.add.reduceat(terms, bounds[:-1], axis=1)))
            count //= _BRANCHES

    def partners(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points that stand for the whole region as seen from ``rows``, and their terms."""
        tree, found = build_tree(self._places[rows]), []
        clusters = np.arange(len(self._levels[-1][1]))
        for level in range(len(self._levels) - 1, 0, -1):
            bounds, central, terms = self._levels[level]
            distances = nearest(tree, self._places[central[clusters]], 1)[0][:, 0]
            count = max(_OPENED, _MARGIN * len(rows) * len(central) // bounds[-1])
            is_opened = np.isin(clusters, bounds.searchsorted(rows - self._first, "right") - 1)
            is_opened[distances.argsort(kind="stable")[:count]] = True
            kept, opened = clusters[~is_opened], clusters[is_opened]
            found.append((central[kept], terms[:, kept]))
            children = self._levels[level - 1][0].searchsorted(bounds[np.c_[opened, opened + 1]])
            clusters = np.concatenate([np.arange(start, stop) for start, stop in children])
        found.append((self._levels[0][1][clusters], self._levels[0][2][:, clusters]))
        points, terms_found = zip(*found, strict=True)
        return np.concatenate(points), np.concatenate(terms_found, axis=1)
