"""A large covariance matrix as a solver sees it: a sum of terms, and noise."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..._device import like, widen
from .linalg import AddDiagonal
from .memory import half_matrix_fits
from .weights import Weights

# Rows of a matrix: a slice, or indices (..., count) for a batch of blocks.
Rows = slice | Tensor
# The columns of the places that each factor of a product reads.
Factors = tuple[tuple[int, ...], ...]
# ``formula(rows, columns, *tensors)`` gives those entries of a symmetric matrix.
Formula = Callable[..., Tensor]

# The rows and columns of a tile. On a CPU it is long enough to repay the table that it is looked
# up in, and short enough that the allocator reuses its memory, which it does up to 32 MB.
_CPU_TILE, _ACCELERATOR_TILE = (512, 4096), (4096, 8192)


class Field(Protocol):
    """A covariance without its noise, at points of shape (..., m, d)."""

    def between(self, left: Tensor, right: Tensor) -> Tensor: ...

    def variance(self, points: Tensor) -> Tensor: ...


class Stationary(NamedTuple):
    """A sum of products of stationary Matérn correlations, which all have the same ``factors``."""

    field: Field
    factors: Factors


@runtime_checkable
class SplitField(Field, Protocol):
    """A field that may be the sum of ``stationary_parts`` and of random effects."""

    @property
    def stationary_parts(self) -> Sequence[Stationary]:
        """There are none if it has a term of another kind."""

    def shared(self, points: Tensor) -> Tensor | None:
        """A matrix R, (points, levels), for which any effects have the covariance R R^T."""


class Term(Protocol):
    """A symmetric n x n matrix, which depends on ``tensors``."""

    tensors: list[Tensor]
    rounding: float  # the relative error of the entries

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries (..., a, b) for indices (..., a) and (..., b)."""

    def times(self, vectors: Tensor) -> Tensor:
        """``vectors`` (count, n) times the matrix."""

    def gradients(self, weights: Weights) -> list[Tensor | None]:
        """The gradient of <G, matrix> in each of ``tensors``, or None where none is required."""

    def dense(self) -> Tensor:
        """The whole matrix, with its graph."""


class Covariance:
    """K = the sum of ``terms`` + diag(``noise``). All work is in the type of the noise."""

    def __init__(self, terms: Sequence[Term], noise: Tensor) -> None:
        self.terms, self.noise = terms, noise

    @property
    def rounding(self) -> float:
        return max(term.rounding for term in self.terms)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.noise, *(tensor for term in self.terms for tensor in term.tensors)]

    def __len__(self) -> int:
        return self.noise.shape[-1]

    def field(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries of K without the noise."""
        first, *others = (term.between(rows, columns) for term in self.terms)
        return sum(others, first)

    def strip(self, start: int, stop: int) -> Tensor:
        """K[start:stop, :stop], which may be overwritten."""
        matrix = self._field_strip(start, stop)
        matrix.diagonal(start, -2, -1).add_(self.noise[..., start:stop])
        return matrix

    def _field_strip(self, start: int, stop: int) -> Tensor:
        rows = torch.arange(stop, device=self.noise.device)
        return self.field(rows[start:], rows)

    def times(self, columns: Tensor) -> Tensor:
        # Rows times a matrix is the quicker way round, by up to three times with MKL.
        products = (term.times(columns.T).T for term in self.terms)
        return sum(products, self.noise[:, None] * columns)

    def gradients(self, weights: Weights) -> list[Tensor | None]:
        """The gradient of <G, K> in each of ``tensors``."""
        return [weights.diagonal(), *(g for term in self.terms for g in term.gradients(weights))]

    def split(self, places: np.ndarray) -> tuple[list["TiledTerm"], Tensor | None]:
        """The terms, which must all have ``factors``, and the root R of any random effects."""
        return cast(list[TiledTerm], self.terms), None

    def dense(self) -> Tensor:
        """The whole of K, with its graph."""
        first, *others = (term.dense() for term in self.terms)
        return AddDiagonal.apply(sum(others, first), self.noise)


class FieldCovariance(Covariance):
    """That of a field at ``points``. Only ``strip`` serves a batch of them."""

    def __init__(self, source: Field, points: Tensor, noise: Tensor) -> None:
        self.source, self.points, self.noise = source, points, noise

    @cached_property
    def terms(self) -> Sequence[Term]:  # type: ignore[override]
        return [term_of(self.source, self.points)]

    def split(self, places: np.ndarray) -> tuple[list["TiledTerm"], Tensor | None]:
        assert isinstance(self.source, SplitField)
        terms = [
            term_of(field, self.points, [places[:, columns] for columns in factors])
            for field, factors in self.source.stationary_parts
        ]
        return terms, self.source.shared(self.points)

    def _field_strip(self, start: int, stop: int) -> Tensor:
        earlier = self.points[..., :stop, :]
        return self.source.between(earlier[..., start:, :] if start else earlier, earlier)


def term_of(field: Field, points: Tensor, factors: list[np.ndarray] | None = None) -> "TiledTerm":
    def formula(rows: Rows, columns: Rows) -> Tensor:
        return field.between(points[rows], points[columns])

    keeps = factors is None and half_matrix_fits(len(points), points.device)
    return TiledTerm(len(points), points.new_ones(()), formula, [], keeps, factors)


class SharedTerm:
    """The matrix R R^T, for a constant ``root`` R of few columns."""

    def __init__(self, root: Tensor) -> None:
        self._root, self.rounding = root, torch.finfo(root.dtype).eps
        self.tensors: list[Tensor] = []

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._root[rows] @ self._root[columns].mT

    def times(self, vectors: Tensor) -> Tensor:
        return vectors @ self._root @ self._root.T

    def gradients(self, weights: Weights) -> list[Tensor | None]:
        return []

    def dense(self) -> Tensor:
        return self._root @ self._root.T


class StoredTerm:
    """A matrix that is held whole. It is read in the type of ``example``."""

    def __init__(self, matrix: Tensor, example: Tensor) -> None:
        self.tensors, self._example = [matrix], example
        self.rounding = torch.finfo(matrix.dtype).eps

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        (matrix,) = self.tensors
        rows, columns = rows.to(matrix.device), columns.to(matrix.device)
        return like(matrix[rows[..., None], columns[..., None, :]], self._example)

    def times(self, vectors: Tensor) -> Tensor:
        (matrix,) = self.tensors
        height, width = _tile_shape(vectors.device)
        rows = max(1, height * width // len(matrix))  # so that a change of type copies little
        total = vectors.new_zeros(vectors.shape)
        for part, strip in zip(vectors.split(rows, 1), matrix.split(rows), strict=True):
            total.addmm_(part, like(strip, total))
        return total

    def gradients(self, weights: Weights) -> list[Tensor | None]:
        (matrix,) = self.tensors
        return [like(weights.dense(), matrix) if matrix.requires_grad else None]

    def dense(self) -> Tensor:
        return like(self.tensors[0], self._example)


class TiledTerm:
    """``scale`` times the matrix of a ``formula``, evaluated in tiles on and above its diagonal.

    If it ``keeps`` them, they serve every product and the gradient. Otherwise they are evaluated
    each time, and memory does not grow as n^2. If it is a sum of products of stationary Matérn
    correlations, ``factors`` has the places that each of those reads.
    """

    def __init__(
        self,
        n: int,
        scale: Tensor,
        formula: Formula,
        tensors: Sequence[Tensor],
        keeps: bool,
        factors: list[np.ndarray] | None = None,
    ) -> None:
        self.tensors, self.rounding = [scale, *tensors], torch.finfo(scale.dtype).eps
        self._n, self._formula, self.factors = n, formula, factors
        self._scale = scale.detach().reshape(())
        # A tile's graph ends at these, and not at the user's parameters.
        recording = torch.is_grad_enabled()
        self._leaves = [t.detach().requires_grad_(recording and t.requires_grad) for t in tensors]
        self._kept: dict[tuple[int, int], Tensor] = {}
        self._keeps = keeps

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._scale * self._formula(rows, columns, *self._leaves)

    def times(self, vectors: Tensor) -> Tensor:
        vectors = vectors.contiguous()
        total = torch.zeros_like(vectors)
        for rows, columns in self._tiles():
            if (tile := self._kept.get((rows.start, columns.start))) is None:
                tile = self._evaluate(rows, columns)
                if self._keeps:
                    self._kept[rows.start, columns.start] = tile
            total[:, columns].addmm_(vectors[:, rows], tile)
            if rows != columns:
                total[:, rows].addmm_(vectors[:, columns], tile.T)
        return total.mul_(self._scale)

    def gradients(self, weights: Weights) -> list[Tensor | None]:
        wanted = [leaf for leaf in self._leaves if leaf.requires_grad]
        # The parts are large and all but cancel, so they are added in float64.
        sums = [widen(torch.zeros_like(tensor)) for tensor in (self._scale, *wanted)]
        for entries, part in self._parts(weights):
            found = torch.autograd.grad(entries, wanted, part) if wanted else ()
            for total, term in zip(sums, (part.mul_(entries).sum(), *found), strict=True):
                total += widen(term)
        in_scale, *in_wanted = (like(total, self._scale) for total in sums)
        in_leaves = (self._scale * gradient for gradient in in_wanted)
        in_tensors = [next(in_leaves) if leaf.requires_grad else None for leaf in self._leaves]
        return [in_scale.expand_as(self.tensors[0]), *in_tensors]

    def dense(self) -> Tensor:
        everything = slice(None)
        return self.tensors[0] * self._formula(everything, everything, *self.tensors[1:])

    def _parts(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        """Entries of the formula, each with its weight in <G, matrix>. Kept tiles are let go."""
        yield from self._low_rank_parts(weights)
        for root in weights.roots:
            yield self._evaluate(root.sites, root.sites), weights.on_blocks(root)

    def _low_rank_parts(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        for rows, columns in self._tiles():
            tile = self._kept.pop((rows.start, columns.start), None)
            left = weights.left[rows] * (1 if rows == columns else 2)  # for its mirror image too
            part = left @ weights.right[columns].T
            yield self._evaluate(rows, columns) if tile is None else tile, part

    def _evaluate(self, rows: Rows, columns: Rows) -> Tensor:
        with torch.enable_grad():
            return self._formula(rows, columns, *self._leaves)

    def _tiles(self) -> Iterator[tuple[slice, slice]]:
        height, width = _tile_shape(self._scale.device)
        for top in range(0, self._n, height):
            rows = slice(top, top + height)
            yield rows, rows
            for left in range(top + height, self._n, width):
                yield rows, slice(left, left + width)


def _tile_shape(device: torch.device) -> tuple[int, int]:
    return _CPU_TILE if device.type == "cpu" else _ACCELERATOR_TILE
