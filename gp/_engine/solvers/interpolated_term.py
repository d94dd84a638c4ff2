"""A term of a covariance whose products and gradients go through an ``Interpolation``."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .interpolation import ORDER_GAIN, Interpolation, add_products
from .memory import TooSlow, blocks_per_chunk
from .terms import Term, TiledTerm
from .weights import Weights

# So many exact rows cost an eighth of the entries of a plane.
_CHECKED_ROWS = 64


class InterpolatedTerm(TiledTerm):
    """It keeps its entries as far as they fit in ``room`` bytes. Products are in the type of the
    interpolation, which may be narrower than that in which entries are evaluated."""

    def __init__(self, term: TiledTerm, interpolation: Interpolation, room: float) -> None:
        vars(self).update(vars(term))
        self.interpolation, self._room = interpolation, room
        self._entries: dict[int, Tensor] = {}

    def times(self, vectors: Tensor) -> Tensor:
        interpolation = self.interpolation
        moments = list(interpolation.moments(vectors.T))
        sums = [torch.zeros_like(each) for each in moments]
        for number, tile in enumerate(interpolation.tiles):
            if (entries := self._entries.get(number)) is None:
                entries = self._evaluate(*interpolation.rows_and_columns(tile))
                with torch.enable_grad():
                    entries = entries.to(interpolation.dtype)
                if entries.nbytes <= self._room:
                    self._entries[number], self._room = entries, self._room - entries.nbytes
            add_products(tile, entries, moments, sums)
        return interpolation.at_rows(sums).mul_(self._scale).T

    def _low_rank_parts(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        for number, (tile, part) in enumerate(self.interpolation.on_tiles(weights)):
            if (entries := self._entries.pop(number, None)) is None:
                entries = self._evaluate(*self.interpolation.rows_and_columns(tile))
            yield entries, part


def checked_rows(rows: Tensor, most: int = _CHECKED_ROWS) -> Tensor:
    """An even sample of ``rows``."""
    count = min(most, len(rows))
    return rows[(2 * torch.arange(count, device=rows.device) + 1) * len(rows) // (2 * count)]


def exact_rows(term: Term, rows: Tensor, columns: Tensor) -> Tensor:
    """Some ``rows`` of the term's product with ``columns``, which may end before its last row."""
    every = torch.arange(len(columns), device=columns.device)
    size = blocks_per_chunk(len(rows), columns.device)
    pairs = zip(every.split(size), columns.split(size), strict=True)
    return torch.stack([term.between(rows, some) @ part for some, part in pairs]).sum(0)


def highest_order(dtype: torch.dtype) -> int:
    """Beyond it, the bases' own rounding is the larger error."""
    return 18 if dtype == torch.float64 else 11


def raised(order: int, excess: float, dtype: torch.dtype) -> int:
    """The order that should mend an error of ``excess`` times the tolerance, or else TooSlow."""
    if order >= highest_order(dtype) or not math.isfinite(excess):
        raise TooSlow
    return min(highest_order(dtype), order + math.ceil(math.log(excess, ORDER_GAIN)))
