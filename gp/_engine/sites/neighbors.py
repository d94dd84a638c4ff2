"""An approximate max-min ordering (Guinness, 2018), and searches for nearest neighbours."""

import numpy as np
import torch
from scipy.spatial import KDTree

# Each round looks at this many unchosen points for each chosen one. The pool's farthest points
# are nearly as far as the whole set's, and the work stays linear in n.
_POOL, _LEAST_POOL = 6, 512
# Of two points chosen in one round, the later is at least this share of its distance from the
# earlier rounds away from the other.
_SEPARATION = 0.8
# Neighbour searches return at most this many indices at a time, which bounds their memory.
_QUERY_ENTRIES = 2**21
# Threads cost more to start than they save on smaller searches.
_THREADED_QUERIES = 2048


def ordering(
    points: np.ndarray, variables: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates to search in, and their max-min order. They lie in a unit box and are rounded
    to 2^-32, so that a change of units cannot reorder the ties of a grid. Several ``variables`` of
    points take turns, each in its own order, so that a rare one comes early."""
    low, high = points.min(0), points.max(0)
    rounded = np.round((points - low) / (float((high - low).max()) or 1.0) * 2**32) / 2**32
    if variables is None:
        return rounded, _maxmin_order(rounded)
    ranks = np.empty(len(points), dtype=int)
    for variable in np.unique(variables):
        rows = np.flatnonzero(variables == variable)
        ranks[rows[_maxmin_order(rounded[rows])]] = np.arange(len(rows))
    return rounded, np.lexsort((variables, ranks))


def nearest(tree: KDTree, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices of each point's nearest, both of shape (len(points), count)."""
    workers = torch.get_num_threads() if len(points) >= _THREADED_QUERIES else 1
    found = tree.query(points, count, workers=workers)
    return found[0].reshape(-1, count), found[1].reshape(-1, count)


def _maxmin_order(points: np.ndarray) -> np.ndarray:
    """A permutation in which each point is about as far from all before it as any that is left.
    A round takes the farthest point of many Voronoi cells at once. Duplicates come last."""
    waiting = np.random.default_rng(0).permutation(len(points))
    centre = np.square(points[waiting] - points.mean(0)).sum(1).round(9).argmin()
    chosen, waiting, duplicates = waiting[[centre]], np.delete(waiting, centre), []
    while len(waiting):
        pool = waiting[: max(_POOL * len(chosen), _LEAST_POOL)]
        gap, cell = (a[:, 0] for a in nearest(build_tree(points[chosen]), points[pool], 1))
        taken = _spread_out(points[pool], gap, cell)
        chosen = np.concatenate([chosen, pool[taken]])
        duplicates.append(pool[gap == 0])
        waiting = np.delete(waiting, np.concatenate([taken, np.flatnonzero(gap == 0)]))
    return np.concatenate([chosen, *duplicates])


def _spread_out(points: np.ndarray, gap: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """A round's points: each cell's farthest, if its gap is wide and it is clear of wider ones."""
    widest = np.zeros(cell.max() + 1)
    np.maximum.at(widest, cell, gap)
    leaders = np.flatnonzero((gap == widest[cell]) & (gap > 0))
    if len(leaders) < 2:
        return leaders
    leaders = leaders[np.argsort(-gap[leaders], kind="stable")]
    leaders = leaders[gap[leaders] >= _SEPARATION * gap[leaders[len(leaders) // 4]]]
    distance, index = nearest(build_tree(points[leaders]), points[leaders], 4)
    is_wider = index < np.arange(len(index))[:, None]
    crowded = is_wider & (distance < _SEPARATION * gap[leaders, None])
    return leaders[~crowded.any(1)]


def build_tree(points: np.ndarray) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)  # quicker to build


def first_distinct(candidates: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` distinct entries of each row, and whether the row has that many."""
    width = candidates.shape[1]
    value, place = np.divmod(np.sort(candidates * width + np.arange(width), axis=1), width)
    is_first = np.diff(value, axis=1, prepend=-1) != 0
    places = np.sort(np.where(is_first, place, width - 1), axis=1)[:, :count]
    return np.take_along_axis(candidates, places, axis=1), is_first.sum(1) >= count


def equal_cells(points: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """``rows`` as k-d cells of equal ``size``, one to a row of the result."""
    if len(rows) == size:
        return rows[None]
    coordinates = np.ascontiguousarray(points[rows].T)
    widest = coordinates[np.ptp(coordinates, axis=1).argmax()]
    halves = np.split(rows[widest.argsort(kind="stable")], [len(rows) // size // 2 * size])
    return np.concatenate([equal_cells(points, half, size) for half in halves])


def nearest_to_any(tree: KDTree, cells: np.ndarray, count: int, depth: int) -> np.ndarray:
    """For each cell (cells, members, d), ``count`` of the tree's points: every member's nearest,
    then every member's second nearest, and so on. Ranking by distance instead would let a cell's
    dense part take them all. The first search goes ``depth`` ranks deep."""
    result, pending = np.empty((len(cells), count), dtype=np.int32), np.arange(len(cells))
    while len(pending):
        entries, short = len(pending) * cells.shape[1] * depth, []
        for part in np.array_split(pending, min(len(pending), entries // _QUERY_ENTRIES + 1)):
            index = nearest(tree, cells[part].reshape(-1, cells.shape[2]), depth)[1]
            by_rank = index.reshape(len(part), -1, depth).swapaxes(1, 2).reshape(len(part), -1)
            result[part], enough = first_distinct(by_rank, count)
            short.append(part[~enough])
        pending, depth = np.concatenate(short), min(count, 2 * depth)
    return result


def earlier_neighbors(points: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each of the sorted ``rows``, its ``count`` nearest predecessors, padded with -1."""
    result = np.full((len(rows), count), -1, dtype=np.int32)
    start = 0
    while start < len(rows):
        # With a tree a third larger than the first row, most of any row's neighbours precede it.
        size = min(len(points), max(4 * count, int(rows[start]) * 4 // 3 + 1))
        stop = int(np.searchsorted(rows, size))
        tree = build_tree(points[:size])
        pending, asked = np.arange(start, stop), count * 4 // 3 + 4
        while len(pending):
            asked = min(asked, size)
            parts = np.array_split(pending, len(pending) * asked // _QUERY_ENTRIES + 1)
            pending = np.concatenate([_fill(result, tree, rows, part, asked) for part in parts])
            asked *= 2
        start = stop
    return result


def _fill(
    result: np.ndarray, tree: KDTree, rows: np.ndarray, part: np.ndarray, asked: int
) -> np.ndarray:
    """Write the predecessors among ``asked`` neighbours; return the part that needs more."""
    index = nearest(tree, tree.data[rows[part]], asked)[1]
    earlier = index < rows[part, None]
    place = earlier.cumsum(1, dtype=np.int32)
    row, column = np.nonzero(earlier & (place <= result.shape[1]))
    result[part[row], place[row, column] - 1] = index[row, column]
    return part[place[:, -1] < np.minimum(result.shape[1], rows[part])]
