"""Find clusters of sites that are the same place, but for the rounding of their coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._engine.sites.neighbors import build_tree
from ..._engine.sites.repeats import Repeats

# Tolerances to try in turn, as shares of the greatest rounding. Sites that are close by chance
# at one are far apart at a finer one, where the duplicates of a finer rounding still meet.
_TOLERANCES = (2.0**-18, 2.0**-9, 1.0)
# Where sites are close by chance, at least seven times more lie within this many tolerances.
_SEARCH_RADIUS = 8
# A cluster stands alone if no other site is within this many of its radii. In a dense design, or
# a mesh that is refined towards a point, a cluster has other sites just beyond it.
_CLEARANCE = 4


@dataclass(frozen=True)
class Clusters:
    """The clusters of sites at one tolerance. ``group`` numbers the cluster of each site.
    ``beyond_chance`` is true if more sites have another within the tolerance than just beyond."""

    group: np.ndarray
    beyond_chance: bool
    tree: KDTree

    def stand_alone(self, groups: np.ndarray) -> np.ndarray:
        """Return whether each of these clusters is well clear of all other sites."""
        points, sizes = self.tree.data, np.bincount(self.group)
        first = np.unique(self.group, return_index=True)[1]
        members, radii = np.flatnonzero(np.isin(self.group, groups)), np.zeros(len(sizes))
        own = self.group[members]
        np.maximum.at(radii, own, np.abs(points[members] - points[first[own]]).max(1))
        wanted, places = np.unique(groups, return_inverse=True)
        within = self.tree.query_ball_point(
            points[first[wanted]], _CLEARANCE * radii[wanted], p=np.inf, return_length=True
        )
        return (within <= sizes[wanted])[places]


def clusters(sites: np.ndarray) -> Iterator[Clusters]:
    """Yield the clusters at each tolerance that joins further sites.

    The sites must be distinct, and in units of their rounding. The search looks no further than a
    few units, so it ends after one descent of the tree even in many dimensions.
    """
    tree, gaps = build_tree(sites), np.empty(len(sites))
    order = tree.indices  # querying nearby sites one after another spares the cache
    distances, _ = tree.query(sites[order], [2], p=np.inf, distance_upper_bound=_SEARCH_RADIUS)
    gaps[order] = distances[:, 0]
    for finer, tolerance in pairwise((-1.0, *_TOLERANCES)):
        if ((finer < gaps) & (gaps <= tolerance)).any():
            close, group = np.flatnonzero(gaps <= tolerance), np.arange(len(sites))
            group[close] = len(sites) + _linked(sites[close] / tolerance)
            beyond_chance = 2 * len(close) > np.count_nonzero(gaps <= _SEARCH_RADIUS * tolerance)
            yield Clusters(np.unique(group, return_inverse=True)[1], bool(beyond_chance), tree)


def _linked(points: np.ndarray) -> np.ndarray:
    """Number the groups of points that lie in the same or adjacent unit cells. A grid's row at
    a pole is then one cell, where its pairs of points would be millions."""
    cells = Repeats(np.round(points))
    count = len(cells.first)
    pairs = build_tree(np.round(points[cells.first])).query_pairs(1, np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(links, directed=False)[1][cells.group]
