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
from .linalg import cholesky, thin_product
from .memory import blocks_per_chunk
from .terms import Covariance
from .weights import BlockRoots, Weights

# With many inputs, knots carry most of the covariance.
_KNOTS_FOR_MANY_INPUTS = 256
# Choosing blocks can cost as much as the likelihood, so a batch of this many keeps its choices.
_KEPT_CHOICES = 32


def whitener_for(
    covariance: Covariance,
    places: np.ndarray,
    outputs: int = 1,
    widening: int = 1,
    shared: Tensor | None = None,
) -> "Whitener":
    """A whitener that takes rows that are near in ``places`` for the most correlated. Each place
    has as many consecutive rows as there are ``outputs``. Its blocks are ``widening`` times the
    usual size."""
    content = np.ascontiguousarray(places, dtype=np.float64).tobytes()
    neighbors = widening * (THRESHOLDS.whitener_neighbors + 2) - 2
    blocks, knots = _blocks_and_knots(content, len(places), outputs, neighbors)
    return Whitener(covariance, blocks, knots, shared)


@functools.lru_cache(maxsize=_KEPT_CHOICES)
def _blocks_and_knots(
    content: bytes, count: int, outputs: int, neighbors: int
) -> tuple[list[Blocks], int]:
    places = np.frombuffer(content).reshape(count, -1).repeat(outputs, axis=0)
    variables = np.tile(np.arange(outputs), count) if outputs > 1 else None
    knots = _KNOTS_FOR_MANY_INPUTS if has_many_inputs(places) else THRESHOLDS.whitener_knots
    return Ordering(places, variables).shared_sets(neighbors), knots


class Whitener:
    """The matrix W, whose ``logdet`` is -log det W^T W. The knots are the first ``knots`` sites of
    the first block, or all of its sites if it has fewer. With a ``shared`` root R, it
    whitens K + R R^T, and R joins U."""

    def __init__(
        self, covariance: Covariance, blocks: list[Blocks], knots: int, shared: Tensor | None = None
    ) -> None:
        self.roots, self.logdet = list[BlockRoots](), covariance.noise.new_zeros(())
        v = self._factorise(covariance, blocks, knots)
        if shared is not None:
            v = torch.cat([v, self._sparse_times(shared)], dim=1)
        wide = widen(v)  # V^T V has the square of V's condition number
        values, rotation = (like(part, v) for part in torch.linalg.eigh(wide.T @ wide))
        self._values, self._rotated = values.clamp(min=0), v @ rotation
        self.logdet += self._values.log1p().sum()

    def _factorise(self, covariance: Covariance, blocks: list[Blocks], knots: int) -> Tensor:
        """Find B and its ``logdet``, and return V. Results go into large arrays: small ones between
        the temporaries would fragment the memory."""
        device = covariance.noise.device
        explained = _knot_factor(covariance, _indices(blocks[0].rows[0, :knots], device))
        v, done = torch.empty_like(explained), 0
        for level in blocks:
            (count, width), rows = level.rows.shape, _indices(level.rows, device)
            roots, size = (
                v.new_empty(count, level.n_response, width),
                blocks_per_chunk(width**2, device),
            )
            for sites, root in zip(rows.split(size), roots.split(size), strict=True):
                residual, low_rank = covariance.field(sites, sites), _rows_of(explained, sites)
                # The jitter covers the rounding of the entries. W need not be exact.
                diagonal = residual.diagonal(dim1=1, dim2=2)
                diagonal.mul_(1 + width * covariance.rounding).add_(covariance.noise[sites])
                residual.baddbmm_(low_rank, low_rank.mT, alpha=-1)
                conditionals = Conditionals(residual, low_rank[..., :0], level.n_response)
                self.roots.append(BlockRoots(sites, root.copy_(conditionals.root)))
                self.logdet += conditionals.logdet
                start, done = done, done + len(sites) * level.n_response
                v[start:done] = (root @ low_rank).flatten(0, 1)
        return v

    def narrow(self) -> None:
        """Work in float32 from now on."""
        self._values, self._rotated = self._values.float(), self._rotated.float()
        self.roots = [BlockRoots(root.sites, root.entries.float()) for root in self.roots]

    def times(self, columns: Tensor) -> Tensor:
        """W columns."""
        return self._shrunk(self._sparse_times(columns))

    def transposed_times(self, columns: Tensor) -> Tensor:
        """W^T columns."""
        return self._sparse_transposed_times(self._shrunk(columns))

    def low_rank_part(self) -> Tensor:
        """The Z for which W^T W = B^T B - Z Z^T."""
        return self._sparse_transposed_times(self._rotated / (1 + self._values).sqrt())

    def sparse_diagonal(self) -> Tensor:
        """The diagonal of B^T B, which is just above that of W^T W."""
        nothing = self._rotated[:, :0]
        return Weights(nothing, nothing, nothing.new_ones(()), self.roots).diagonal()

    def _sparse_times(self, columns: Tensor) -> Tensor:
        """B columns."""
        columns = columns.to(self.roots[0].entries.dtype).contiguous()
        parts = (thin_product(root.entries, _rows_of(columns, root.sites)) for root in self.roots)
        return torch.cat([part.flatten(0, 1) for part in parts])

    def _shrunk(self, columns: Tensor) -> Tensor:
        """(I + V V^T)^(-1/2) columns."""
        shares = 1 / (1 + self._values + (1 + self._values).sqrt())
        removed = shares[:, None] * thin_product(self._rotated.T, columns)
        return columns.addmm(self._rotated, removed, alpha=-1)

    def _sparse_transposed_times(self, columns: Tensor) -> Tensor:
        """B^T columns."""
        total = columns.new_zeros(columns.shape)
        sizes = [root.entries.shape[:2].numel() for root in self.roots]
        for root, part in zip(self.roots, columns.split(sizes), strict=True):
            by_site = thin_product(root.entries.mT, part.unflatten(0, root.entries.shape[:2]))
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
