"""Which sites are conditioned on which.

Any density is a product of conditionals, p(y) = prod p(y_own | y_earlier). Vecchia's approximation
keeps only some ``given`` sites of the earlier ones. Here a block of nearby sites shares them, so
that each pair is evaluated once for many sites, and the set is large enough to average noise away.
The exact likelihood is a single block with nothing given.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .neighbors import build_tree, earlier_neighbors, first_distinct, nearest, ordering

# Each level of the ordering ends at this many times its start. At 2 a level is too sparse: its
# cells grow so wide that their members lose their own nearest neighbours.
_GROWTH = 4
# The first level is one exact block, of at most this many sites and this many cells' worth, unless
# the other blocks are wider. Beyond that, its cubic cost would show beside theirs.
_LARGEST_HEAD, _HEAD_CELLS = 768, 12
# A cell differs in colour from this many nearest cells. With half as many, cells along transects
# touch others of their colour, and lose more than single sites would.
_ADJACENT_CELLS = 16
# Of a cell's members, each first names this share of the set's size as candidates.
_CANDIDATE_SHARE = 1 / 6
# Neighbour searches return at most this many indices at a time.
_QUERY_ENTRIES = 2**21


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape. Each row lists the given sites, and then the ``own`` ones. In a thinned
    sample, a block stands for ``weight`` of them."""

    rows: np.ndarray
    own: int
    weight: float = 1.0


def one_block(n: int) -> list[Blocks]:
    return [Blocks(np.arange(n)[None], n)]


def independent_sites(n: int) -> list[Blocks]:
    return [Blocks(np.arange(n)[:, None], 1)]


def block_shape(neighbors: int) -> tuple[int, int]:
    """The numbers of own and given sites: 64 and 128 for 30 neighbours. A pass then costs less than
    one that conditions single sites on ``neighbors``, and loses a tenth as much in the plane."""
    return 2 * (neighbors + 2), 4 * (neighbors + 2)


def widest_block(n: int, neighbors: int | None) -> int:
    if neighbors is None:
        return n
    own, given = block_shape(neighbors)
    return min(n, max(own + given, min(_LARGEST_HEAD, _HEAD_CELLS * own)))


class Ordering:
    """Sites in max-min order, which is found when it is first needed."""

    def __init__(self, places: np.ndarray) -> None:
        self._places = places

    @cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        return ordering(self._places)

    def shared_sets(self, neighbors: int | None) -> list[Blocks]:
        """The order is cut into levels, and each level into compact cells. Cells of one colour lie
        apart, and each is given the earlier sites that are nearest to its members."""
        n, largest = len(self._places), widest_block(len(self._places), neighbors)
        if neighbors is None or n == largest:
            return one_block(n)
        (own, given), (points, order) = block_shape(neighbors), self._ordered
        levels = math.ceil(math.log(n / largest, _GROWTH))
        # Counted back from the end in whole cells, so that all blocks have one shape.
        ends = [n - own * int((n - n / _GROWTH**level) / own) for level in range(levels, -1, -1)]
        ends[0] = max(ends[0], n - own * ((n - given) // own))  # it must have enough to give
        earlier = order[: ends[0]]
        blocks = [Blocks(earlier[None], len(earlier))]
        for start, stop in itertools.pairwise(ends):
            cells = _cells(points, order[start:stop], own)
            colours, rows = _colours(points[cells].mean(1)), []
            for colour in range(colours.max() + 1):
                members = cells[colours == colour]
                sets = earlier[_nearest_to_any(points[earlier], points[members], given)]
                rows.append(np.hstack([sets, members]).astype(np.int32))
                earlier = np.concatenate([earlier, members.ravel()])
            blocks.append(Blocks(np.concatenate(rows), own))
        return blocks

    def single_sites(self, neighbors: int) -> list[Blocks]:
        """Blocks of one site, given its nearest predecessors, as in fits of format 1."""
        points, order = self._ordered
        head, rest = order[: neighbors + 1], np.arange(neighbors + 1, len(order), dtype=np.int32)
        sets = np.column_stack([earlier_neighbors(points[order], rest, len(head) - 1), rest])
        return [Blocks(head[None], len(head)), Blocks(order[sets], 1)]


def _cells(points: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """``rows`` as k-d cells of equal ``size``, one to a row of the result."""
    if len(rows) == size:
        return rows[None]
    coordinates = np.ascontiguousarray(points[rows].T)
    widest = coordinates[np.ptp(coordinates, axis=1).argmax()]
    halves = np.split(rows[widest.argsort(kind="stable")], [len(rows) // size // 2 * size])
    return np.concatenate([_cells(points, half, size) for half in halves])


def _colours(centres: np.ndarray) -> np.ndarray:
    """In max-min order, each cell takes the first colour that no adjacent cell has."""
    count = min(len(centres), _ADJACENT_CELLS + 1)
    adjacent: list[set[int]] = [set() for _ in centres]
    for cell, others in enumerate(nearest(build_tree(centres), centres, count)[1].tolist()):
        adjacent[cell].update(others)
        for other in others:
            adjacent[other].add(cell)
    colours = [-1] * len(centres)
    for cell in ordering(centres)[1]:
        taken = {colours[other] for other in adjacent[cell]}
        colours[cell] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)


def _nearest_to_any(earlier: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """For each cell (cells, members, d), ``count`` of the ``earlier`` points: every member's
    nearest, then every member's second nearest, and so on. Ranking by distance instead would let
    a cell's dense part take them all."""
    tree, result = build_tree(earlier), np.empty((len(cells), count), dtype=np.int32)
    pending, depth = np.arange(len(cells)), math.ceil(count * _CANDIDATE_SHARE)
    while len(pending):
        entries, short = len(pending) * cells.shape[1] * depth, []
        for part in np.array_split(pending, min(len(pending), entries // _QUERY_ENTRIES + 1)):
            index = nearest(tree, cells[part].reshape(-1, cells.shape[2]), depth)[1]
            by_rank = index.reshape(len(part), -1, depth).swapaxes(1, 2).reshape(len(part), -1)
            result[part], enough = first_distinct(by_rank, count)
            short.append(part[~enough])
        pending, depth = np.concatenate(short), min(count, 2 * depth)
    return result


def thinned(blocks: list[Blocks], most_sites: int) -> list[Blocks]:
    """An even sample of about ``most_sites`` from each level. The first levels, which say most
    about the range, stay whole."""
    sample = []
    for level in blocks:
        stride = min(len(level.rows), math.ceil(len(level.rows) * level.own / most_sites))
        rows = level.rows[::stride]
        sample.append(replace(level, rows=rows, weight=len(level.rows) / len(rows)))
    return sample
