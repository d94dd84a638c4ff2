"""A symmetric matrix of a smooth kernel, from a number of its entries that is linear in its size.

For a far pair of boxes a and b, with the skeletons S and the bases P of ``skeletons``,

    K[a, b] = P_a K[S_a, S_b] P_b^T.

A box's skeleton is chosen among its children's, so the *moments* P^T v of all boxes take one pass
up the tree, and the results one pass down. This is an H² matrix (Hackbusch, Khoromskij and Sauter,
2000), as in the black-box fast multipole method (Fong and Darve, 2009). The bases depend on the
places alone, so they serve any parameters, and the derivatives in them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._device import like
from .boxes import Boxes
from .linalg import thin_product
from .memory import blocks_per_chunk
from .skeletons import skeletons
from .weights import Weights

# Each order divides the tolerance by this, which costs about one more degree.
ORDER_GAIN = 4.0
# A box has twice the rows of its child, and a rougher kernel across it. So its tolerance is smaller
# by this factor, down to what float64 allows. Large boxes are few, and cost little.
_LEVEL_GAIN, _LEAST_TOLERANCE = 1.7, 1e-12
# A tile joins a box to this many others where it can, since small products run slowly.
_PARTNERS = 4


class Tile(NamedTuple):
    """A batch of blocks of the matrix, each between one box and some partners. With the transposes
    of those that are ``mirrored``, the tiles cover it."""

    level: int
    boxes: Tensor  # (blocks,)
    partners: Tensor  # (blocks, count)
    mirrored: bool


class Interpolation:
    """The tiles of one ``order``, with bases in the type and on the device of ``example``."""

    def __init__(self, boxes: Boxes, order: int, example: Tensor) -> None:
        self.order, self.dtype, device, rows = order, example.dtype, example.device, boxes.rows
        self._slots = boxes.is_real.flatten().nonzero()[:, 0]
        self._slots = self._slots[rows.flatten()[self._slots].argsort()].to(device)
        self._rows, self._bases = [rows.to(device)], []
        self.tiles = list(_tiles(0, boxes.near.to(device), rows.shape[1]))
        top = next((k for k, level in enumerate(boxes.levels) if level.far.numel()), None)
        for number, level in enumerate([] if top is None else boxes.levels[top:][::-1], 1):
            rows = rows.reshape(len(level.centres), -1)
            tolerance = max(ORDER_GAIN**-order * _LEVEL_GAIN ** (1 - number), _LEAST_TOLERANCE)
            radii = level.radii.masked_fill(level.radii == 0, 1)[:, None]
            found = skeletons((boxes.points[rows] - level.centres[:, None]) / radii, tolerance)
            rows = rows.gather(1, found.positions)
            self._rows.append(rows.to(device))
            self._bases.append(like(found.basis, example))
            self.tiles += _tiles(number, level.far.to(device), rows.shape[1])

    @property
    def entries(self) -> int:
        return sum(t.partners.numel() * self._rows[t.level].shape[1] ** 2 for t in self.tiles)

    def rows_and_columns(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The indices into the matrix, each (blocks, count)."""
        rows = self._rows[tile.level]
        return rows[tile.boxes], rows[tile.partners].flatten(1)

    def moments(self, columns: Tensor) -> Iterator[Tensor]:
        """The leaves' rows of ``columns``, then P^T columns on each level: (boxes, rank, count)."""
        found = columns.new_zeros(*self._rows[0].shape, columns.shape[1], dtype=self.dtype)
        found.flatten(0, 1).index_copy_(0, self._slots, columns.to(self.dtype))
        yield found
        for basis in self._bases:
            yield (found := basis.mT @ found.view(*basis.shape[:2], -1))

    def on_tiles(self, weights: Weights) -> Iterator[tuple[Tile, Tensor]]:
        """Each tile, with the weights of its entries in <left right^T, matrix>."""
        levels = zip(self.moments(weights.left), self.moments(weights.right), strict=True)
        for number, (left, right) in enumerate(levels):
            for tile in (tile for tile in self.tiles if tile.level == number):
                part = left.index_select(0, tile.boxes) @ _of_partners(tile, right).mT
                yield tile, part.mul_(2) if tile.mirrored else part

    def at_rows(self, sums: list[Tensor]) -> Tensor:
        """The transpose of ``moments``. It overwrites the ``sums``."""
        for level in reversed(range(len(self._bases))):
            basis = self._bases[level]
            sums[level].view(*basis.shape[:2], -1).baddbmm_(basis, sums[level + 1])
        return sums[0].flatten(0, 1).index_select(0, self._slots)


def add_products(tile: Tile, entries: Tensor, moments: list[Tensor], sums: list[Tensor]) -> None:
    """Add a tile's ``entries``, and any mirror image, times the ``moments`` to the ``sums``."""
    level, total = moments[tile.level], sums[tile.level]
    total.index_add_(0, tile.boxes, thin_product(entries, _of_partners(tile, level)))
    if tile.mirrored:
        products = thin_product(entries.mT, level.index_select(0, tile.boxes))
        total.index_add_(0, tile.partners.flatten(), products.view(-1, *total.shape[1:]))


def _of_partners(tile: Tile, moments: Tensor) -> Tensor:
    chosen = moments.index_select(0, tile.partners.flatten())
    return chosen.view(len(tile.boxes), -1, moments.shape[2])


def _tiles(level: int, pairs: Tensor, rank: int) -> Iterator[Tile]:
    alone, others = pairs[0, pairs[0] == pairs[1]], pairs[:, pairs[0] != pairs[1]]
    boxes, partners = others[:, others[0].argsort(stable=True)]
    first, last = (torch.searchsorted(boxes, boxes, right=side) for side in (False, True))
    is_joined = torch.arange(len(boxes), device=boxes.device) < last - (last - first) % _PARTNERS
    kinds = [
        (alone, alone[:, None], False),
        (boxes[is_joined][::_PARTNERS], partners[is_joined].view(-1, _PARTNERS), True),
        (boxes[~is_joined], partners[~is_joined, None], True),
    ]
    for own, theirs, mirrored in (kind for kind in kinds if len(kind[0])):
        size = blocks_per_chunk(rank**2 * theirs.shape[1], pairs.device)
        for part in zip(own.split(size), theirs.split(size), strict=True):
            yield Tile(level, *part, mirrored)
