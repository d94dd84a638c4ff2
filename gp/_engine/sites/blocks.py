"""Which sites are conditioned on which.

Any density is a product of conditionals, p(y) = prod p(y_i | y_earlier). Vecchia's (1988)
approximation keeps only a conditioning set of the earlier sites. Here a response set of nearby
sites shares one (Stein, Chi and Welty, 2004), so that each pair is evaluated once for many sites,
and the set is large enough to average noise away. The exact likelihood is a single response set.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..thresholds import THRESHOLDS
from .neighbors import (
    build_tree,
    earlier_neighbors,
    equal_cells,
    first_distinct,
    nearest,
    nearest_to_any,
    ordering,
)
from .repeats import Repeats

# Where no exact path is practical, this is the number that ``neighbors`` takes.
USUAL_NEIGHBORS = 30
# Each level of the ordering ends at this many times its start. At 2 a level is too sparse: its
# cells grow so wide that their members lose their own nearest neighbours.
_GROWTH = 4
# The first level is one exact block, of at most this many cells' worth, unless others are wider.
_HEAD_CELLS = 12
# A cell differs in colour from this many nearest cells. With half as many, cells along transects
# touch others of their colour, and lose more than single sites would.
_ADJACENT_CELLS = 16
# Each member of a cell first names this share of the set's size; the search deepens if it must.
_CANDIDATE_SHARE = 1 / 6
# This share of a conditioning set is divided among the variables, so that a rare one is in it.
_RESERVED_SHARE = 0.4


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape. Each row lists a conditioning set, and then a response set of
    ``n_response`` sites. In a thinned sample, a block stands for ``weight`` blocks. If the first
    block ``has_every_place``, all its sites become knots."""

    rows: np.ndarray
    n_response: int
    weight: float = 1.0
    has_every_place: bool = False

    def also_conditioned_on(self, rows: np.ndarray) -> "Blocks":
        """These blocks with ``rows`` in front of every conditioning set."""
        shared = np.broadcast_to(rows.astype(self.rows.dtype), (len(self.rows), len(rows)))
        return replace(self, rows=np.hstack([shared, self.rows]))


def one_block(n: int) -> list[Blocks]:
    return [Blocks(np.arange(n)[None], n)]


def independent_sites(n: int) -> list[Blocks]:
    return [Blocks(np.arange(n)[:, None], 1)]


def has_many_inputs(places: np.ndarray) -> bool:
    """Whether there are too many inputs for screening, not counting linearly dependent ones."""
    if places.shape[1] < THRESHOLDS.many_inputs:
        return False
    centred = places - places.mean(0)
    return bool(
        np.linalg.matrix_rank(centred / (np.ptp(centred, axis=0) + 1e-300))
        >= THRESHOLDS.many_inputs
    )


def knot_count(neighbors: int) -> int:
    """The number of knots: 186 for 30 neighbours. With 192 a block would be 512 wide, and matrices
    whose rows are a power of two apart take twice as long to factorise."""
    return 6 * (neighbors + 1)


def block_shape(neighbors: int, knots: int = 0) -> tuple[int, int]:
    """The sizes of the response and conditioning sets: 64 and 128 for 30 neighbours. A pass then
    costs less than one that conditions single sites on ``neighbors``, and loses a tenth as much in
    the plane. With ``knots`` they are 128 and 192: at a fixed width, estimates were best with as
    many conditioning sites as knots."""
    unit = neighbors + 2
    return (4 * unit, 6 * unit) if knots else (2 * unit, 4 * unit)


def widest_block(n: int, neighbors: int | None, knots: int = 0) -> int:
    """The most sites in any block, which is n where one exact block costs less than several."""
    if neighbors is None:
        return n
    n_response, n_conditioning = block_shape(neighbors, knots)
    width = n_response + n_conditioning + knots
    if knots:
        return n if n <= THRESHOLDS.exact_multiple * width else width
    return min(n, max(width, min(THRESHOLDS.first_block, _HEAD_CELLS * n_response)))


class Ordering:
    """Sites in max-min order, which is found when it is first needed. If ``variables`` gives each
    site's variable index, each variable has its own order, and they take turns."""

    def __init__(self, places: np.ndarray, variables: np.ndarray | None = None) -> None:
        self._places, self._variables = places, variables

    def __len__(self) -> int:
        return len(self._places)

    @cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        return ordering(self._places, self._variables)

    def shared_sets(self, neighbors: int | None, knots: int = 0) -> list[Blocks]:
        """The blocks of each level of the order. A level is cut into compact cells, the response
        sets. Cells of one colour lie apart, and each is conditioned on the earlier sites nearest to
        its members. The first block has sites enough for the ``knots``."""
        n, largest = len(self._places), widest_block(len(self._places), neighbors, knots)
        if neighbors is None or n == largest:
            return one_block(n)
        n_response, n_conditioning = block_shape(neighbors, knots)
        points, order = self._ordered
        levels = math.ceil(math.log(n / (knots or largest), _GROWTH))
        # The levels' ends are counted back from n in whole cells, so all blocks have one shape.
        later = [int((n - n / _GROWTH**level) / n_response) for level in range(levels + 1)]
        most = (n - n_conditioning) // n_response  # the first block must fill a conditioning set
        ends = sorted({n - n_response * min(count, most) for count in later})
        earlier = order[: ends[0]]
        blocks = [Blocks(earlier[None], len(earlier))]
        for start, stop in itertools.pairwise(ends):
            cells = equal_cells(points, order[start:stop], n_response)
            colours, rows = _colours(points[cells].mean(1)), []
            for colour in range(colours.max() + 1):
                members = cells[colours == colour]
                sets = self._sets(earlier, members, n_conditioning)
                rows.append(np.hstack([sets, members]).astype(np.int32))
                earlier = np.concatenate([earlier, members.ravel()])
            blocks.append(Blocks(np.concatenate(rows), n_response))
        return blocks

    def given_the_places(self, neighbors: int, knots: int) -> list[Blocks]:
        """Blocks that are exact where many rows share few places, or else ``shared_sets``. Given
        the field at every place the rows are independent, so with those knots they need no sets."""
        repeats, n = Repeats(self._places), len(self._places)
        count, is_crowded = len(repeats.first), repeats.is_crowded
        if not (
            is_crowded and count <= THRESHOLDS.first_block and n > widest_block(n, neighbors, knots)
        ):
            return self.shared_sets(neighbors, knots)
        # A row costs (count + size)^3 / size, which is least at this size.
        size = max(block_shape(neighbors)[0], count // 2)
        rest, whole = np.split(repeats.later, [len(repeats.later) % size])
        later = Blocks(rest[None], len(rest)), Blocks(whole.reshape(-1, size), size)
        first = Blocks(repeats.first[None], count, has_every_place=True)
        return [first, *(level for level in later if level.rows.size)]

    def _sets(self, earlier: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
        """A conditioning set for each row of ``members``, with sites of even a rare variable."""
        points = self._ordered[0]

        def nearest_of(pool: np.ndarray, count: int) -> np.ndarray:
            tree, depth = build_tree(points[pool]), math.ceil(count * _CANDIDATE_SHARE)
            return pool[nearest_to_any(tree, points[members], count, depth)]

        if self._variables is None:
            return nearest_of(earlier, size)
        variables = self._variables[earlier]
        pools = [earlier[variables == variable] for variable in np.unique(variables)]
        quota = math.ceil(_RESERVED_SHARE * size / len(pools))
        reserved = [nearest_of(pool, min(quota, len(pool))) for pool in pools]
        return first_distinct(np.hstack([*reserved, nearest_of(earlier, size)]), size)[0]

    def single_sites(self, neighbors: int) -> list[Blocks]:
        """Blocks of one site, given its nearest predecessors, as in fits of format 1."""
        points, order = self._ordered
        head, rest = order[: neighbors + 1], np.arange(neighbors + 1, len(order), dtype=np.int32)
        sets = np.column_stack([earlier_neighbors(points[order], rest, len(head) - 1), rest])
        return [Blocks(head[None], len(head)), Blocks(order[sets], 1)]


def _colours(centres: np.ndarray) -> np.ndarray:
    """A greedy colouring: in max-min order, each cell takes the first that no adjacent cell has."""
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


def thinned(blocks: list[Blocks], most_sites: int, weighted: bool) -> list[Blocks]:
    """An even sample of about ``most_sites`` from each level. The first levels, which say most
    about the range, stay whole. Knots need it not ``weighted``: a block that counted several times
    would seem to pin down their values."""
    sample, weighted = [], weighted and not blocks[0].has_every_place
    for level in blocks:
        stride = min(len(level.rows), math.ceil(len(level.rows) * level.n_response / most_sites))
        rows = level.rows[::stride]
        weight = len(level.rows) / len(rows) if weighted else 1.0
        sample.append(replace(level, rows=rows, weight=weight))
    return sample
