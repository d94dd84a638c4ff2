"""Sites that are one place, but for the rounding of their coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._engine.sites.neighbors import build_tree
from ..._engine.sites.repeats import Repeats

# Each reach is tried in turn, as a share of the greatest rounding. Sites that are close by chance
# within one are far apart within the next, where the copies of a finer rounding still meet.
_REACHES = (2.0**-18, 2.0**-9, 1.0)
# Where sites are close by chance, at least seven times more lie within this many reaches.
_RING = 8
# A cluster stands alone if no other site is within this many of its radii. Those of a dense design
# or of a mesh that is refined towards a point have others just beyond.
_CLEARANCE = 4


@dataclass(frozen=True)
class Clusters:
    """``group`` numbers the cluster of each site. ``beyond_chance`` says that more sites have
    another within reach than a little beyond it."""

    group: np.ndarray
    beyond_chance: bool
    tree: KDTree

    def stand_alone(self, groups: np.ndarray) -> np.ndarray:
        """Whether each of these clusters is well clear of all other sites."""
        points, sizes = self.tree.data, np.bincount(self.group)
        first = np.unique(self.group, return_index=True)[1]
        members, radii = np.flatnonzero(np.isin(self.group, groups)), np.zeros(len(sizes))
        own = self.group[members]
        np.maximum.at(radii, own, np.abs(points[members] - points[first[own]]).max(1))
        asked, places = np.unique(groups, return_inverse=True)
        within = self.tree.query_ball_point(
            points[first[asked]], _CLEARANCE * radii[asked], p=np.inf, return_length=True
        )
        return (within <= sizes[asked])[places]


def clusters(sites: np.ndarray) -> Iterator[Clusters]:
    """At each reach that joins further sites. They are distinct, and in units of their rounding.

    The search looks no further than a few units, so it ends after one descent of the tree even in
    many dimensions.
    """
    tree, gaps = build_tree(sites), np.empty(len(sites))
    order = tree.indices  # neighbours are asked about one after another, which spares the cache
    gaps[order] = tree.query(sites[order], [2], p=np.inf, distance_upper_bound=_RING)[0][:, 0]
    for finer, reach in zip((-1.0, *_REACHES), _REACHES, strict=False):
        if ((finer < gaps) & (gaps <= reach)).any():
            close, group = np.flatnonzero(gaps <= reach), np.arange(len(sites))
            group[close] = len(sites) + _linked(sites[close] / reach)
            beyond_chance = 2 * len(close) > np.count_nonzero(gaps <= _RING * reach)
            yield Clusters(np.unique(group, return_inverse=True)[1], bool(beyond_chance), tree)


def _linked(points: np.ndarray) -> np.ndarray:
    """Joins those in the same or adjacent unit cells. A pole's row is then one cell, where its
    pairs would be millions."""
    cells = Repeats(np.round(points))
    count = len(cells.first)
    pairs = build_tree(np.round(points[cells.first])).query_pairs(1, np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(links, directed=False)[1][cells.group]
