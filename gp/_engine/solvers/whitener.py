"""An approximate inverse root W of a covariance K, from blocks and knots.

Let U U^T be the part of K that the values at the knots explain. Let B be the sparse inverse factor
of the rest, K - U U^T, under Vecchia's (1988) approximation, and V = B U. Then B K B^T is near
I + V V^T, and so

    W = (I + V V^T)^(-1/2) B

makes W K W^T near I. This is the full-scale approximation of Gyger, Furrer and Sigrist (2025), used
as a preconditioner. With V^T V = R diag(e) R^T, the root is I - V R diag(d) R^T V^T, where
d = 1 / (1 + e + sqrt(1 + e)).
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._device import like, widen
from ..sites.blocks import Blocks, Ordering, has_many_inputs
from ..thresholds import THRESHOLDS
from .conditionals import Conditionals
from .linalg import cholesky
from .memory import blocks_per_chunk
from .terms import Covariance
from .weights import BlockRoots

# From this many sites, a product with K is so dear that blocks with more neighbours repay
# themselves by the iterations that they save.
_MANY_SITES, _MORE_NEIGHBORS = 20_000, 62
# With many inputs, knots carry most of the covariance.
_KNOTS_FOR_MANY_INPUTS = 256
# Choosing blocks can cost as much as the likelihood, so a batch of this many keeps its choices.
_KEPT_CHOICES = 32


def whitener_for(covariance: Covariance, places: np.ndarray, outputs: int = 1) -> "Whitener":
    """A whitener that takes rows that are near in ``places`` for the most correlated. Each place
    has as many consecutive rows as there are ``outputs``."""
    content = np.ascontiguousarray(places, dtype=np.float64).tobytes()
    return Whitener(covariance, *_blocks_and_knots(content, len(places), outputs))


@functools.lru_cache(maxsize=_KEPT_CHOICES)
def _blocks_and_knots(content: bytes, count: int, outputs: int) -> tuple[list[Blocks], int]:
    places = np.frombuffer(content).reshape(count, -1).repeat(outputs, axis=0)
    variables = np.tile(np.arange(outputs), count) if outputs > 1 else None
    neighbors = THRESHOLDS.whitener_neighbors if len(places) < _MANY_SITES else _MORE_NEIGHBORS
    knots = _KNOTS_FOR_MANY_INPUTS if has_many_inputs(places) else THRESHOLDS.whitener_knots
    return Ordering(places, variables).shared_sets(neighbors), knots


class Whitener:
    """The matrix W, whose ``logdet`` is -log det W^T W. The knots are the first ``knots`` sites of
    the first block, or all of its sites if it has fewer."""

    def __init__(self, covariance: Covariance, blocks: list[Blocks], knots: int) -> None:
        device = covariance.noise.device
        explained = _knot_factor(covariance, _indices(blocks[0].rows[0, :knots], device))
        self.roots, self.logdet, whitened = [], covariance.noise.new_zeros(()), []
        for level in blocks:
            width = level.rows.shape[1]
            for sites in _indices(level.rows, device).split(blocks_per_chunk(width**2, device)):
                residual, low_rank = covariance.field(sites, sites), _rows_of(explained, sites)
                # The jitter covers the rounding of the entries. W need not be exact.
                diagonal = residual.diagonal(dim1=1, dim2=2)
                diagonal.mul_(1 + width * covariance.rounding).add_(covariance.noise[sites])
                residual.baddbmm_(low_rank, low_rank.mT, alpha=-1)
                conditionals = Conditionals(residual, low_rank[..., :0], level.n_response)
                self.roots.append(BlockRoots(sites, conditionals.root.contiguous()))
                self.logdet += conditionals.logdet
                whitened.append((conditionals.root @ low_rank).flatten(0, 1))
        v = torch.cat(whitened)
        wide = widen(v)  # V^T V has the square of V's condition number
        values, rotation = (like(part, v) for part in torch.linalg.eigh(wide.T @ wide))
        self._values, self._rotated = values.clamp(min=0), v @ rotation
        self.logdet += self._values.log1p().sum()

    def times(self, columns: Tensor) -> Tensor:
        """W columns."""
        columns = columns.contiguous()
        parts = [
            (root.entries @ _rows_of(columns, root.sites)).flatten(0, 1) for root in self.roots
        ]
        return self._shrunk(torch.cat(parts))

    def transposed_times(self, columns: Tensor) -> Tensor:
        """W^T columns."""
        return self._sparse_transposed_times(self._shrunk(columns))

    def low_rank_part(self) -> Tensor:
        """The Z for which W^T W = B^T B - Z Z^T."""
        return self._sparse_transposed_times(self._rotated / (1 + self._values).sqrt())

    def _shrunk(self, columns: Tensor) -> Tensor:
        """(I + V V^T)^(-1/2) columns."""
        shares = 1 / (1 + self._values + (1 + self._values).sqrt())
        return columns.addmm(self._rotated, shares[:, None] * (self._rotated.T @ columns), alpha=-1)

    def _sparse_transposed_times(self, columns: Tensor) -> Tensor:
        """B^T columns."""
        total = columns.new_zeros(columns.shape)
        sizes = [root.entries.shape[:2].numel() for root in self.roots]
        for root, part in zip(self.roots, columns.split(sizes), strict=True):
            by_site = root.entries.mT @ part.unflatten(0, root.entries.shape[:2])
            total.index_add_(0, root.sites.flatten(), by_site.flatten(0, 1))
        return total


def _knot_factor(covariance: Covariance, knots: Tensor) -> Tensor:
    """The factor U. A knot's value has the root of the rounding as noise, as a share of the largest
    variance. That costs as few digits as it changes."""
    across = covariance.field(knots, torch.arange(len(covariance), device=knots.device))
    among = across[:, knots]
    largest = among.diagonal().max() + covariance.rounding * covariance.noise.max()
    among.diagonal().add_(covariance.rounding**0.5 * largest)
    return torch.linalg.solve_triangular(cholesky(among), across, upper=False).T.contiguous()


def _rows_of(table: Tensor, sites: Tensor) -> Tensor:
    return table.index_select(0, sites.flatten()).unflatten(0, sites.shape)


def _indices(rows: np.ndarray, device: torch.device) -> Tensor:
    return torch.as_tensor(rows.astype(np.int64), device=device)
