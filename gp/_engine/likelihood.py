"""A Gaussian likelihood as sums over blocks, with exact derivatives, in chunks of fixed size.

Take r replicates with design X and mean response y, and let Z = sqrt(r) [X, y]. With the sums

    logdet = r sum logdet_b,      gram = sum Z_b^T D_b Z_b,

over blocks b, the negative log-likelihood is (logdet + w^T gram w + count log 2 pi) / 2 at
w = (-beta, 1). The replicates' deviations from y are further columns, which add only to gram's last
entry.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .blocks import Blocks
from .conditionals import Conditionals
from .covariance import BlockCovariance, Covariance

# Matrix entries in a chunk of blocks: enough to hide the torch calls and the table, and about
# 100 MB of working memory on a CPU.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**20, 2**24


def blocks_per_chunk(entries: int, device: torch.device) -> int:
    """For blocks that have so many ``entries`` each."""
    return max(1, (_CPU_ENTRIES if device.type == "cpu" else _ACCELERATOR_ENTRIES) // entries)


def response_columns(design: Tensor, y: Tensor) -> Tensor:
    """Z and then the deviations, for responses (n, replicates)."""
    replicates, mean = y.shape[1], y.mean(1, keepdim=True)
    columns = replicates**0.5 * torch.cat([design, mean], dim=1)
    return columns if replicates == 1 else torch.cat([columns, y - mean], dim=1)


@dataclass(frozen=True)
class Part:
    """Observations that are independent of those in other parts. ``blocks`` index the rows of
    ``sites`` and ``columns``; ``constant`` is added to the log-determinant."""

    sites: Any
    columns: Tensor
    replicates: int
    blocks: list[Blocks]
    constant: float = 0.0


@dataclass(frozen=True)
class _Total:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass(frozen=True)
class Sums(_Total):
    logdet: float
    gram: np.ndarray


@dataclass(frozen=True)
class Derivatives(_Total):
    """In the covariance's parameters j and k."""

    sums: Sums
    logdet: np.ndarray  # [j]
    gram: np.ndarray  # [j, :, :]
    fisher: np.ndarray  # [j, k], the expected information
    hessian: np.ndarray  # [j, k], of (logdet + tr(mix^T gram mix)) / 2 for a constant mix


class Likelihood(Protocol):
    """Both methods raise NotPSDError if a block's covariance cannot be factorised."""

    def sums(self, covariance: Covariance) -> Sums: ...

    def derivatives(self, covariance: Covariance, mix: np.ndarray | None) -> Derivatives:
        """Without ``mix``, the Hessian is not computed and is zero."""


@dataclass(frozen=True)
class Chunk:
    part: Part
    rows: Tensor
    weight: float
    covariance: BlockCovariance
    conditionals: Conditionals


class BlockLikelihood:
    """``terms`` is the number of columns in X. Chunks are ``load`` times smaller than usual, for a
    covariance with very many parameters."""

    def __init__(self, parts: list[Part], terms: int, load: int = 1) -> None:
        self.parts, self.terms, self._load = parts, terms, load
        self._like = parts[0].columns.new_zeros(())
        self._kept: tuple[Covariance, list[Chunk]] | None = None
        shapes = [level.rows.shape for part in parts for level in part.blocks]
        entries = sum(count * width**2 for count, width in shapes)
        self._is_small = sum(count for count, _ in shapes) == 1 or entries <= 2 * _CPU_ENTRIES

    def share(self, rank: int, ranks: int, device: torch.device) -> "BlockLikelihood":
        """One rank's blocks, on its device. The ranks' sums add up to the whole."""
        parts, dealt = [], 0
        for part in self.parts:
            blocks = []
            for level in part.blocks:
                blocks.append(replace(level, rows=level.rows[(rank - dealt) % ranks :: ranks]))
                dealt += len(level.rows)
            columns, constant = part.columns.to(device), part.constant / ranks
            parts.append(Part(part.sites.to(device), columns, part.replicates, blocks, constant))
        return BlockLikelihood(parts, self.terms, self._load)

    def chunks(self, covariance: Covariance) -> Iterator[Chunk]:
        for part in self.parts:
            for level in part.blocks:
                width = level.rows.shape[1]
                entries = self._load * width * max(width, 4 * part.columns.shape[1])
                size = blocks_per_chunk(entries, part.columns.device)
                for start in range(0, len(level.rows), size):
                    yield _factorised(covariance, part, level, level.rows[start : start + size])

    def sums(self, covariance: Covariance) -> Sums:
        self._kept = None
        if not self._is_small:
            return self.sums_over(self.chunks(covariance))
        # The derivatives usually follow, and need the same factors.
        self._kept = covariance, list(self.chunks(covariance))
        return self.sums_over(self._kept[1])

    def sums_over(self, chunks: Iterable[Chunk]) -> Sums:
        logdet = self._like + sum(part.constant for part in self.parts)
        gram = self._like.new_zeros(self.terms + 1, self.terms + 1)
        for chunk in chunks:
            innovations = chunk.conditionals.innovations
            logdet += chunk.weight * chunk.part.replicates * chunk.conditionals.logdet
            gram += chunk.weight * self._gram(innovations, innovations)
        return Sums(float(logdet), gram.cpu().numpy())

    def derivatives(self, covariance: Covariance, mix: np.ndarray | None) -> Derivatives:
        kept, self._kept = self._kept, None
        size, width = covariance.size, self.terms + 1
        shapes = (size,), (size, width, width), (size, size), (size, size)
        totals = [self._like.new_zeros(shape) for shape in shapes]
        chunks = kept[1] if kept and kept[0] is covariance else self.chunks(covariance)
        sums = self.sums_over(self._differentiated(chunk, mix, *totals) for chunk in chunks)
        return Derivatives(sums, *(total.cpu().numpy() for total in totals))

    def _differentiated(
        self,
        chunk: Chunk,
        mix: np.ndarray | None,
        logdet: Tensor,
        gram: Tensor,
        fisher: Tensor,
        hessian: Tensor,
    ) -> Chunk:
        """Add the chunk's terms to the totals. In the notation of ``Conditionals`` and ``Slopes``:

        logdet_j   = r tr(D V_j)
        gram_j     = -Z^T (D V_j D + D V_j P + P V_j D) Z
        fisher_jk  = r traces_jk / 2
        hessian_jk = <W, V_jk> - fisher_jk + the curvature of the quadratic forms
        """
        conditionals, weight, r = chunk.conditionals, chunk.weight, chunk.part.replicates
        slopes = chunk.covariance.slopes(conditionals)
        j = torch.tensor(slopes.places, device=gram.device)
        alpha_own = conditionals.alphas.chunk(2, dim=-1)[0]
        push_own, push_given = slopes.pushes.chunk(2, dim=-1)
        logdet[j] += weight * r * slopes.logdet
        gram[j] -= weight * self._gram(alpha_own, push_own + 2 * push_given)
        fisher[j[:, None], j] += weight * r / 2 * slopes.traces
        if mix is not None:
            forms = conditionals.curvature(self._mixed(push_own, mix), self._mixed(push_given, mix))
            hessian[j[:, None], j] += weight * (forms - r / 2 * slopes.traces)
            hessian += weight * chunk.covariance.curvature(self.weights(chunk, mix))
        return chunk

    def weights(self, chunk: Chunk, mix: np.ndarray) -> Tensor:
        """The gradient of (logdet + tr(mix^T gram mix)) / 2 in each block's V."""
        own, given = (self._mixed(half, mix) for half in chunk.conditionals.alphas.chunk(2, dim=-1))
        return chunk.conditionals.weights(chunk.part.replicates, own, given)

    def _gram(self, left: Tensor, right: Tensor) -> Tensor:
        """The symmetric part of left^T right over all blocks, with the deviations folded in."""
        left, right, width = left.flatten(-3, -2), right.flatten(-3, -2), self.terms + 1
        gram = left[..., :width].mT @ right[..., :width]
        gram[..., -1, -1] += (left[..., width:] * right[..., width:]).sum((-2, -1))
        return (gram + gram.mT) / 2

    def _mixed(self, columns: Tensor, mix: np.ndarray) -> Tensor:
        """Z mix, and the deviations with the weight that ``mix`` gives to y."""
        means, deviations = columns[..., : len(mix)], columns[..., len(mix) :]
        scale = float(np.linalg.norm(mix[-1]))
        return torch.cat([means @ columns.new_tensor(mix), scale * deviations], dim=-1)


def _factorised(covariance: Covariance, part: Part, level: Blocks, indices: np.ndarray) -> Chunk:
    rows = torch.as_tensor(indices.astype(np.int64), device=part.columns.device)
    block = covariance.on(part.sites, rows)
    try:
        conditionals = Conditionals(block.matrix(), part.columns[rows], level.own)
    except NotPSDError:
        raise NotPSDError(
            "The covariance of a block of sites is not positive definite: it holds NaN, sites "
            "coincide, or the kernel is too smooth for so little noise. Add noise. No jitter was "
            "added."
        ) from None
    return Chunk(part, rows, level.weight, block, conditionals)
