"""The sparse design of latent values."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Loadings:
    """A sparse matrix E with ``count`` columns, or a batch of them. Each row has the same few
    entries: ``values`` in the columns ``indices``, both (..., rows, entries).

    In products with a batch of blocks, an E without a batch serves all. Its rows are the blocks'
    first, and the others are 0.
    """

    indices: Tensor
    values: Tensor
    count: int

    @classmethod
    def none(cls, like: Tensor) -> "Loadings":
        """No loadings, for as many rows as ``like`` has."""
        zeros = like.new_zeros(len(like), 1)
        return cls(zeros.long(), zeros, 0)

    def __getitem__(self, rows: Tensor | slice) -> "Loadings":
        return Loadings(self.indices[rows], self.values[rows], self.count)

    def to(self, device: torch.device) -> "Loadings":
        return Loadings(self.indices.to(device), self.values.to(device), self.count)

    def _entries(self) -> list[tuple[Tensor, Tensor]]:
        """The indices and values of each row's first entry, then of its second, and so on."""
        pairs = zip(self.indices.unbind(-1), self.values.unbind(-1), strict=True)
        return [(indices[..., None], values[..., None]) for indices, values in pairs]

    def dense(self) -> Tensor:
        matrix = self.values.new_zeros(*self.values.shape[:-1], self.count)
        return matrix.scatter_add_(-1, self.indices, self.values)

    def times(self, columns: Tensor) -> Tensor:
        """E columns."""
        total = columns.new_zeros(*self.values.shape[:-1], columns.shape[1])
        for indices, values in self._entries():
            total.addcmul_(columns[indices[..., 0]], values)
        return total

    def own(self, blocks: Tensor) -> Tensor:
        """The columns of ``blocks`` that meet the rows of E."""
        return blocks[..., : self.indices.shape[-2]]

    def _products(self, left: Tensor, right: Tensor) -> Tensor:
        """left^T right for each block, or their sum if one E serves all."""
        if self.indices.dim() == 2:
            return left.flatten(0, 1).T @ right.flatten(0, 1)
        return left.mT @ right

    def _scaled(self, blocks: Tensor) -> Tensor:
        """``own``, with the values in it if each row has one. That saves passes over squares."""
        is_single = self.values.shape[-1] == 1
        return self.own(blocks) * self.values.mT if is_single else self.own(blocks)

    def _weighted(self, matrix: Tensor, *values: Tensor) -> Tensor:
        """``matrix`` times those ``values`` that ``_scaled`` has left out."""
        return matrix if self.values.shape[-1] == 1 else functools.reduce(torch.mul, values, matrix)

    def projected(self, left: Tensor, columns: Tensor) -> Tensor:
        """(left E)^T columns, summed over the batch."""
        total = columns.new_zeros(self.count, columns.shape[-1])
        products = self._products(self._scaled(left), columns)
        for i, v in self._entries():
            total.index_add_(0, i.flatten(), self._weighted(products, v).flatten(0, -2))
        return total

    def add_gathered(self, total: Tensor, left: Tensor, right: Tensor) -> None:
        """Add (left E)^T right E, summed over the batch, to the first columns of ``total``."""
        products = self._products(self._scaled(left), self._scaled(right))
        for i, v in self._entries():
            by_row = self._weighted(products, v)
            for j, w in self._entries():
                places = torch.add(j.mT, i, alpha=total.shape[1]).flatten()
                total.view(-1).scatter_add_(0, places, self._weighted(by_row, w.mT).flatten())

    def spread(self, matrix: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from blocks B to B E matrix E^T, in the columns that meet the rows of E."""
        total: Any = None
        for (i, v), (j, w) in itertools.product(self._entries(), repeat=2):
            part = matrix.take(torch.add(j.mT, i, alpha=len(matrix)))
            if total is None:
                total = self._weighted(part, v, w.mT)
            else:
                total.addcmul_(part.mul_(v), w.mT)
        return lambda blocks: self._scaled(self._scaled(blocks) @ total)

    def spread_diagonal(self, matrix: Tensor) -> Tensor:
        """The diagonal of E matrix E^T."""
        among = matrix[self.indices[..., :, None], self.indices[..., None, :]]
        weighted = self.values[..., :, None] * among * self.values[..., None, :]
        return weighted.sum((-2, -1)).clamp(min=0)
