"""A Gaussian likelihood as sums over blocks, with exact derivatives, in chunks of fixed size.

Take r replicates with design X and mean response y, and let Z = sqrt(r) [X, y]. With the sums

    logdet = r sum logdet_b,      gram = sum Z_b^T D_b Z_b,

over blocks b, the negative log-likelihood is (logdet + w^T gram w + count log 2 pi) / 2 at
w = (-beta, 1). The replicates' deviations from y are further columns, which add only to gram's last
entry.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..covariances.covariance import BlockCovariance, Covariance
from ..covariances.effects import split_points
from ..sites.blocks import Blocks
from ..solvers import memory
from ..solvers.conditionals import Conditionals
from ..solvers.latents import LatentConditionals, Latents, Posterior, whiten_changes
from ..solvers.loadings import Loadings
from .totals import Derivatives, Scores, Sums

# With latent values, derivatives take a second pass. Up to this many entries, 270 MB, the first
# one's factors are kept for it.
_KEPT_ENTRIES = 2**25


def response_columns(design: Tensor, y: Tensor) -> Tensor:
    """Z and then the deviations, for responses (n, replicates)."""
    replicates, mean = y.shape[1], y.mean(1, keepdim=True)
    columns = replicates**0.5 * torch.cat([design, mean], dim=1)
    return columns if replicates == 1 else torch.cat([columns, y - mean], dim=1)


def folded_gram(left: Tensor, right: Tensor, terms: int) -> Tensor:
    """The symmetric part of left^T right over all blocks, with the deviations folded in."""
    left, right, width = left.flatten(-3, -2), right.flatten(-3, -2), terms + 1
    gram = left[..., :width].mT @ right[..., :width]
    gram[..., -1, -1] += (left[..., width:] * right[..., width:]).sum((-2, -1))
    return (gram + gram.mT) / 2


def mixed(columns: Tensor, mix: np.ndarray) -> Tensor:
    """Z mix, and the deviations with the weight that ``mix`` gives to y."""
    means, deviations = columns[..., : len(mix)], columns[..., len(mix) :]
    scale = float(np.linalg.norm(mix[-1]))
    return torch.cat([means @ columns.new_tensor(mix), scale * deviations], dim=-1)


@dataclass(frozen=True)
class Part:
    """Observations that are independent of those in other parts. ``blocks`` index the rows of
    ``sites`` and ``columns``, of which the last may be knots. ``constant`` is added to the
    log-determinant."""

    sites: Any
    columns: Tensor
    replicates: int
    blocks: list[Blocks]
    constant: float = 0.0
    latents: Latents | None = None

    @property
    def knots(self) -> int:
        return self.latents.knots if self.latents else 0

    @property
    def count(self) -> float:
        """The number of observations that the blocks stand for."""
        sites = sum(level.weight * level.n_response * len(level.rows) for level in self.blocks)
        return self.replicates * (sites - self.knots)

    def with_latents(self, knots: int, sizes: tuple[int, ...] = (), always: bool = False) -> "Part":
        """This part with knots at the first block's first sites, and with the effects of sets of
        these ``sizes`` taken out of its covariance. A single block gets them only ``always``."""
        first, sites, blocks, n = self.blocks[0], self.sites, self.blocks, len(self.columns)
        knots = (first.n_response if first.has_every_place else knots) * (len(blocks) > 1)
        if not (knots or sizes) or (len(blocks) == len(first.rows) == 1 and not always):
            return self
        effects = Loadings.none(self.columns)
        if sizes:
            points, effects = split_points(sites.points, sizes)
            sites = replace(sites, points=points)
        if knots:
            rows, chosen = n + np.arange(knots), first.rows[0, :knots].astype(np.int64)
            blocks = [Blocks(rows[None], knots), *(b.also_conditioned_on(rows) for b in blocks)]
            sites = sites.with_knots(torch.as_tensor(chosen, device=self.columns.device))
        columns = torch.nn.functional.pad(self.columns, (0, 0, 0, knots))
        latents = Latents.of(effects, knots)
        return replace(self, sites=sites, columns=columns, blocks=blocks, latents=latents)

    def to(self, device: torch.device) -> "Part":
        sites, columns = self.sites.to(device), self.columns.to(device)
        latents = self.latents and replace(self.latents, design=self.latents.design.to(device))
        return replace(self, sites=sites, columns=columns, latents=latents)


@dataclass(frozen=True)
class Chunk:
    """A batch of one part's blocks, of one shape, with their covariance and its factors."""

    part: Part
    number: int  # of the part
    rows: Tensor
    weight: float
    covariance: BlockCovariance
    conditionals: Conditionals

    def weights(self, mix: np.ndarray) -> Tensor:
        """W, the gradient of (logdet + tr(mix^T gram mix)) / 2 in each block's V."""
        alpha_r, alpha_c = (mixed(half, mix) for half in self.conditionals.alphas.chunk(2, dim=-1))
        return self.conditionals.weights(self.part.replicates, alpha_r, alpha_c)


Posteriors = Mapping[int, Posterior]


class BlockLikelihood:
    """The joint likelihood of the data and any latent values. X has ``terms`` columns.
    ``keeps_factors`` suits only a covariance whose derivatives do not need its ``matrix`` first."""

    def __init__(self, parts: list[Part], terms: int, keeps_factors: bool = False) -> None:
        self.parts, self.terms, self._keeps_factors = parts, terms, keeps_factors
        self.with_latents = {n: part.latents for n, part in enumerate(parts) if part.latents}
        self.needs_sums_first = bool(self.with_latents)
        self._like = parts[0].columns.new_zeros(())
        self._kept: tuple[Covariance, list[Chunk]] | None = None
        shapes = [level.rows.shape for part in parts for level in part.blocks]
        entries = sum(count * width**2 for count, width in shapes)
        # The chunks of a small likelihood are kept between passes, as they take little memory.
        self._is_small = sum(count for count, _ in shapes) == 1 or entries <= 2 * memory.CPU_ENTRIES
        self._factors: tuple[Covariance, list[Conditionals]] | None = None

    def share(self, rank: int, ranks: int, device: torch.device) -> "BlockLikelihood":
        """One rank's blocks, on its device. The ranks' sums add up to the whole."""
        parts, dealt = [], 0
        for part in self.parts:
            blocks = []
            for level in part.blocks:
                blocks.append(replace(level, rows=level.rows[(rank - dealt) % ranks :: ranks]))
                dealt += len(level.rows)
            parts.append(replace(part.to(device), blocks=blocks, constant=part.constant / ranks))
        return BlockLikelihood(parts, self.terms, self._keeps_factors)

    def chunks(
        self, covariance: Covariance, posteriors: Posteriors | None = None, divisor: int = 1
    ) -> Iterator[Chunk]:
        """The factorised blocks, in chunks ``divisor`` times smaller than usual. Passes for
        derivatives give ``posteriors``, which are empty if there are no latent values."""
        kept = self._factors if posteriors and divisor == 1 else None
        known = iter(kept[1] if kept and kept[0] is covariance else ())
        for number, part in enumerate(self.parts):
            device, posterior = part.columns.device, (posteriors or {}).get(number)
            if posterior and part.latents:
                posterior = posterior.to(device)
                part = replace(
                    part, columns=part.columns + part.latents.design.times(posterior.mean)
                )
            for level in part.blocks:
                width = level.rows.shape[1]
                entries = width * max(width, 4 * part.columns.shape[1])
                size = memory.blocks_per_chunk(divisor * entries, device)
                for start in range(0, len(level.rows), size):
                    indices = level.rows[start : start + size].astype(np.int64)
                    rows = torch.as_tensor(indices, device=device)
                    block, factors = covariance.on(part.sites, rows), next(known, None)
                    if isinstance(factors, LatentConditionals):
                        factors = factors.with_posterior(posterior, part.columns[rows])
                    else:
                        matrix = block.matrix(posteriors is not None)
                        factors = _factorised(matrix, part, rows, level.n_response, posterior)
                    yield Chunk(part, number, rows, level.weight, block, factors)

    def _chunks_again(
        self, covariance: Covariance, posteriors: Posteriors | None, divisor: int = 1
    ) -> Iterable[Chunk]:
        if self._kept and self._kept[0] is covariance:
            return self._kept[1]
        return self.chunks(covariance, posteriors, divisor)

    def _for_latents(self, shape: Any) -> dict[int, Tensor]:
        """Zeros for each part with latent values, in a ``shape`` given those and its columns."""
        sizes = {
            n: (u.design.count, self.parts[n].columns.shape[1])
            for n, u in self.with_latents.items()
        }
        return {n: self._like.new_zeros(shape(*each)) for n, each in sizes.items()}

    def sums(self, covariance: Covariance) -> Sums:
        self._kept = self._factors = None
        keeps = self._keeps_factors and self.with_latents
        factors: list[Conditionals] = []
        if self._is_small and not self.with_latents:  # the derivatives usually follow
            self._kept = covariance, list(self.chunks(covariance))
        latents = self._for_latents(lambda r, columns: (r, r + columns))

        def with_latents(chunk: Chunk) -> Chunk:
            found = chunk.conditionals
            if isinstance(found, LatentConditionals):
                root, total = found.root, latents[chunk.number]
                found.add_sums(total, chunk.weight * root, root, found.innovations)
            if keeps and sum(kept.factor.numel() for kept in factors) < _KEPT_ENTRIES:
                factors.append(found)
            return chunk

        sums = self.sums_over(map(with_latents, self._chunks_again(covariance, None)))
        self._factors = covariance, factors
        return replace(sums, latents=_on_host(latents))

    def sums_over(self, chunks: Iterable[Chunk]) -> Sums:
        logdet = self._like + sum(part.constant for part in self.parts)
        gram = self._like.new_zeros(self.terms + 1, self.terms + 1)
        for chunk in chunks:
            innovations = chunk.conditionals.innovations
            logdet += chunk.weight * chunk.part.replicates * chunk.conditionals.logdet
            gram += chunk.weight * folded_gram(innovations, innovations, self.terms)
        return Sums(float(logdet), gram.cpu().numpy())

    def scores(
        self, covariance: Covariance, mix: np.ndarray, posteriors: Posteriors | None = None
    ) -> Scores:
        """The gradient sum <W, V_j>, and the average information (Gilmour, Thompson and Cullis,
        1995), sum c_j.c_k + r_j.r_k / 2 with c_j = A V_j alpha_c and r_j = A V_j alpha_r. That is
        positive semi-definite, and its mean is Fisher's. For V itself, c = 0 and r = A z."""
        size, extra = covariance.size + 1, mix.shape[1] - len(mix)
        gradient, information = self._like.new_zeros(size - 1), self._like.new_zeros(size, size)
        second = torch.zeros_like(gradient)
        latents = self._for_latents(lambda r, columns: (size, r, 2 * (columns + extra)))
        for chunk in self._chunks_again(covariance, posteriors):
            conditionals = chunk.conditionals
            alpha_r, alpha_c = (mixed(half, mix) for half in conditionals.alphas.chunk(2, dim=-1))
            weights = conditionals.weights(chunk.part.replicates, alpha_r, alpha_c)
            found = chunk.covariance.reductions(weights, torch.cat([alpha_r / 2**0.5, alpha_c], -1))
            j = torch.tensor(found.indices, device=gradient.device)
            gradient.index_add_(0, j, found.gradient, alpha=chunk.weight)
            if found.second_derivatives is not None:
                second += chunk.weight * found.second_derivatives
            products = found.products.new_zeros(size, *found.products.shape[1:])
            products = products.index_add_(0, j, found.products).movedim(0, 2)
            changes = conditionals.response_rows(products.flatten(2))
            changes = changes.unflatten(2, products.shape[2:])
            changes[:, :, -1, : alpha_r.shape[-1]] = mixed(conditionals.innovations, mix) / 2**0.5
            by_parameter = changes.movedim(2, 0).flatten(1)
            information += chunk.weight * by_parameter @ by_parameter.T
            if isinstance(conditionals, LatentConditionals):
                cross = conditionals.design.projected(conditionals.root, changes.flatten(2))
                latents[chunk.number] += chunk.weight * cross.unflatten(1, (size, -1)).movedim(1, 0)
        return Scores(_array(gradient), _array(information), _array(second), _on_host(latents))

    def derivatives(
        self, covariance: Covariance, mix: np.ndarray | None, posteriors: Posteriors | None = None
    ) -> Derivatives:
        """The sums of these terms, in the notation of ``Conditionals`` and ``FirstDerivatives``:

        logdet_j   = r tr(D V_j)
        gram_j     = -Z^T (D V_j D + D V_j P + P V_j D) Z
        fisher_jk  = r traces_jk / 2
        hessian_jk = <W, V_jk> - fisher_jk + the curvature of the quadratic forms
        """
        size, width, zeros = covariance.size, self.terms + 1, self._like.new_zeros
        logdet, gram = zeros(size), zeros(size, width, width)
        fisher, hessian = zeros(size, size), zeros(size, size)
        latents = self._for_latents(lambda r, columns: (size, r, r + columns))

        def differentiated(chunk: Chunk) -> Chunk:
            conditionals, weight, r = chunk.conditionals, chunk.weight, chunk.part.replicates
            first = chunk.covariance.first_derivatives(conditionals)
            j = torch.tensor(first.indices, device=gram.device)
            alpha_r = conditionals.alphas.chunk(2, dim=-1)[0]
            p_r, p_c = first.products.chunk(2, dim=-1)
            logdet.index_add_(0, j, first.logdet, alpha=weight * r)
            gram.index_add_(0, j, folded_gram(alpha_r, p_r + 2 * p_c, self.terms), alpha=-weight)
            fisher.index_put_((j[:, None], j), weight * r / 2 * first.traces, accumulate=True)
            for index, change in zip(first.indices, first.latents or (), strict=False):
                latents[chunk.number][index].add_(change, alpha=weight)
            if mix is not None:
                forms = conditionals.curvature(mixed(p_r, mix), mixed(p_c, mix))
                hessian.index_put_((j[:, None], j), weight * (forms - r / 2 * first.traces), True)
                hessian.add_(weight * chunk.covariance.curvature(chunk.weights(mix)))
            return chunk

        chunks = self._chunks_again(covariance, posteriors, covariance.chunk_divisor)
        self._kept = None
        sums = self.sums_over(map(differentiated, chunks))
        for number, posterior in (posteriors or {}).items():
            whiten_changes(latents[number], posterior)
        return Derivatives(
            sums, _array(logdet), _array(gram), _array(fisher), _array(hessian), _on_host(latents)
        )


def _array(total: Tensor) -> np.ndarray:
    return total.cpu().numpy()


def _on_host(totals: dict[int, Tensor]) -> dict[int, Tensor]:
    return {number: total.cpu() for number, total in totals.items()}


def _factorised(
    matrix: Tensor, part: Part, rows: Tensor, n_response: int, posterior: Posterior | None
) -> Conditionals:
    try:
        if part.latents:
            columns = part.columns[rows]
            return LatentConditionals(matrix, columns, n_response, part.latents, rows, posterior)
        return Conditionals(matrix, part.columns[rows], n_response)
    except NotPSDError:
        raise NotPSDError(
            "The covariance of a block of sites is not positive definite: it holds NaN, sites "
            "coincide, or the kernel is too smooth for so little noise. Add noise. No jitter was "
            "added."
        ) from None
