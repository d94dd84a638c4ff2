"""A symmetric matrix as a list of its pairs, so that each is evaluated once."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

# Layouts are kept up to this size, 19 MB each; beyond it they cost little beside the factorisation.
_CACHED_SIZE = 1100


class Pairs:
    """The pairs on and below the diagonal of a k x k matrix, the diagonal first. Unless
    ``whole_diagonal``, one pair (0, 0) stands for all of it."""

    def __init__(self, k: int, device: torch.device, whole_diagonal: bool = False) -> None:
        self._k, self._on_diagonal = k, k if whole_diagonal else 1
        diagonal = torch.arange(self._on_diagonal, device=device).expand(2, -1)
        self._ends = torch.cat([diagonal, torch.tril_indices(k, k, -1, device=device)], dim=1)
        rows, columns = self._ends
        numbers = torch.arange(len(rows), device=device)
        self._pair_at = numbers.new_zeros(k, k)
        self._pair_at[rows, columns] = self._pair_at[columns, rows] = numbers

    def ends(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Values (..., k) at each pair's two ends."""
        return _take(values, self._ends[0]), _take(values, self._ends[1])

    def rows_and_columns(self, numbers: Tensor) -> Tensor:
        """The two ends of the pairs with these ``numbers``, stacked in front."""
        return self._ends[:, numbers]

    def differences(self, points: Tensor) -> Iterator[Tensor]:
        """Along each axis of points (..., k, d)."""
        for axis in points.movedim(-1, 0).contiguous():
            first, second = self.ends(axis)
            yield first - second if first.requires_grad else first.sub_(second)

    def spread(self, values: Tensor) -> Tensor:
        """The symmetric matrices (..., k, k) that have these ``values`` at the pairs."""
        return _take(values, self._pair_at.view(-1)).unflatten(-1, (self._k, self._k))

    def packed(self, matrix: Tensor) -> Tensor:
        """The entry of a symmetric matrix at each pair."""
        return _take(matrix.flatten(-2), self._ends[1].add(self._ends[0], alpha=self._k))

    def fold(self, matrix: Tensor) -> Tensor:
        """For a symmetric W, the w with <W, spread(v)> = <w, v>. If one pair stands for the whole
        diagonal, v must be 0 there."""
        folded = self.packed(matrix)
        folded[..., self._on_diagonal :] *= 2
        return folded


class CrossPairs(Pairs):
    """The pairs of a rectangular matrix, between the first ``rows`` of some points and the rest."""

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def differences(self, points: Tensor) -> Iterator[Tensor]:
        for axis in points.movedim(-1, 0).contiguous():
            yield (axis[..., : self._rows, None] - axis[..., None, self._rows :]).flatten(-2)

    def spread(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self._rows, -1))

    def fold(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2)


def pairs_of(k: int, device: torch.device, whole_diagonal: bool = False) -> Pairs:
    with torch.inference_mode(False):  # a cached layout may later be saved for a backward pass
        build = _cached if k <= _CACHED_SIZE else Pairs
        return build(k, device, whole_diagonal)


_cached = functools.lru_cache(maxsize=4)(Pairs)


def _take(values: Tensor, index: Tensor) -> Tensor:
    if values.shape[:-1].numel() == 1:  # gather would leave a single row to one thread
        return values.reshape(-1).index_select(0, index).view(*values.shape[:-1], -1)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
