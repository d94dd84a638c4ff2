"""The blocks' likelihood for responses and noise that change many times under one covariance.

Expectation propagation (Minka, 2001) changes its pseudo-observations and their noise at every
iteration. What depends on the covariance alone is kept. With L L^T the knots' covariance, that is
U = K(sites, knots) L^-T and each block's residual covariance, K - U U^T.

The knots' values are then L u, for standard normal u, and a block is that of ``Conditionals`` for
that covariance, with the columns Z - U u. The sums are those of ``latents``, in the coordinates u.
Latent effects b take G b from the columns too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..covariances.sum import Sum
from ..solvers.conditionals import Conditionals
from ..solvers.latents import KNOT_NOISE, Posterior
from ..solvers.linalg import cholesky, square_in_place
from ..solvers.memory import blocks_per_chunk
from .block_sums import BlockLikelihood, Part, Posteriors, folded_gram, mixed
from .totals import Scores, Sums

# At most this many entries of residual covariances are kept, 400 MB, and as many of their factors.
_KEPT_ENTRIES = 50_000_000


@dataclass(frozen=True)
class PseudoObservations:
    """A ``Covariance`` that brings the responses and known noise of all the parts' rows but the
    knots, part after part. As an argument of a pass, it reaches the other ranks."""

    covariance: Sum
    responses: np.ndarray
    noise: np.ndarray

    @property
    def size(self) -> int:
        return self.covariance.size

    @property
    def effects(self) -> Any:
        return self.covariance.effects

    def on(self, sites: Any, rows: Tensor) -> Any:
        return self.covariance.on(sites, rows)


class _Knots(NamedTuple):
    factor: Tensor  # L
    loadings: Tensor  # U


class PseudoLikelihood(BlockLikelihood):
    """The likelihood of the ``PseudoObservations`` that each pass takes; ``sums`` must come first.
    Each part has one replicate, and no known noise of its own."""

    def __init__(self, parts: list[Part], terms: int) -> None:
        super().__init__(parts, terms)
        self._plain, self._parameters, self.needs_sums_first = parts, b"", True
        self._knots: list[_Knots] = []
        self._covariances: list[Tensor] = []
        self._factorised: list[Conditionals] = []

    def sums(self, covariance: Any) -> Sums:
        self._prepare(covariance.covariance)
        self._substitute(covariance)
        logdet, gram = self._like.clone(), self._like.new_zeros(self.terms + 1, self.terms + 1)
        latents = self._for_latents(lambda r, columns: (r, r + columns))
        for number, rows, found in self._conditionals(covariance.covariance):
            logdet += found.logdet
            gram += folded_gram(found.innovations, found.innovations, self.terms)
            if number in latents:
                self._add_latent_sums(latents[number], number, rows, found)
        for number, total in latents.items():
            levels = self.with_latents[number].levels
            total[levels:, :levels] = total[:levels, levels : len(total)].T
            # The rank that has the knots' own block adds it.
            total.diagonal()[levels:] += len(self.parts[number].blocks[0].rows)
        return Sums(float(logdet), gram.cpu().numpy(), {n: t.cpu() for n, t in latents.items()})

    def _add_latent_sums(
        self, total: Tensor, number: int, rows: Tensor, found: Conditionals
    ) -> None:
        """Add the upper blocks of E^T D [E, Z], where E is the sparse -G beside -U."""
        latents, loadings = self.with_latents[number], self._knots[number].loadings
        levels, of_knots = latents.levels, -found.response_rows(loadings[rows])
        both = torch.cat([of_knots, found.innovations], dim=-1)
        total[levels:, levels:] += of_knots.flatten(0, 1).T @ both.flatten(0, 1)
        if levels:
            latents.on(rows).add_gathered(total, found.root, found.root)
            total[:, levels:] += latents.on(rows).projected(found.root, both)

    def by_row(self, covariance: Any, mix: np.ndarray, posteriors: Posteriors) -> np.ndarray:
        """For each row, the sums over blocks of the diagonals of W and D, and of D X. The columns
        X are the residual at the latent posterior mean, and then the knots' columns of F.

        The effects' columns are too many. They enter through their S = F F^T on each block, which
        is exact for W. Their part of the data's precision, (D S D)_ii, is exact in the row's own
        effects, and leaves out only products between the others in different blocks.
        """
        columns = [self._residual(n, mix, posteriors.get(n)) for n in range(len(self.parts))]
        width = 3 + max(x.shape[1] for x in columns)
        totals, given_knots = [x.new_zeros(len(x), width) for x in columns], {}
        for number, latents in self.with_latents.items():
            root = posteriors[number].root[: latents.levels, : latents.levels]
            given_knots[number] = square_in_place(root.T.to(self._like, copy=True))
        for number, rows, found in self._conditionals(covariance.covariance):
            x, c, a = columns[number][rows], found.n_conditioning, found.root
            ax, diagonal = a @ x, a.square().sum(1)
            dx = a.mT @ ax
            forms, own, left = torch.linalg.vecdot(dx, dx), 0 * diagonal, x[:, :c] @ ax.mT
            sums = diagonal
            if len(among := given_knots.get(number, diagonal[:0])):
                design = self.with_latents[number].on(rows)
                spread = design.spread(among)(a)
                of_effects = (a * (spread @ a.mT @ a)).sum(1)
                own = diagonal * design.spread_diagonal(among).sqrt()
                forms, left = forms + of_effects, left + spread.mT[:, :c]
                sums = diagonal - of_effects + own.square()
            if c:  # add twice the diagonal of P F F^T D, by the narrower of its two solves
                is_narrow = x.shape[2] <= a.shape[1] and not len(among)
                left, right = (x[:, :c], dx[:, :c]) if is_narrow else (left, a.mT[:, :c])
                solved = torch.cholesky_solve(left, found.factor[:, :c, :c])
                forms[:, :c] += 2 * torch.linalg.vecdot(solved, right)
            by_row = torch.stack([(diagonal - forms) / 2, sums, own], dim=-1)
            totals[number][:, :3].index_add_(0, rows.flatten(), by_row.flatten(0, 1))
            totals[number][:, 3 : 3 + x.shape[-1]].index_add_(0, rows.flatten(), dx.flatten(0, 1))
        return torch.cat(totals).cpu().numpy()

    def scores(
        self, covariance: Any, mix: np.ndarray, posteriors: Posteriors | None = None
    ) -> Scores:
        """The scores from the general pass, which has the knots' values L u in place of u."""
        assert posteriors is not None
        factors = {number: self._knots[number].factor.cpu() for number in posteriors}
        values = {
            n: Posterior(_on_knots(f, posteriors[n].mean), _on_knots(f, posteriors[n].root))
            for n, f in factors.items()
        }
        found = super().scores(covariance, mix, values)
        crosses = {n: _on_knots(factors[n].T, cross) for n, cross in found.latents.items()}
        return replace(found, latents=crosses)

    def _prepare(self, covariance: Sum) -> None:
        self._factorised = []
        parameters = covariance.parameters.vector().tobytes()
        if parameters != self._parameters:
            self._parameters, self._covariances = b"", []
            self._knots = [_knots_of(part, covariance) for part in self._plain]
            self._parameters = parameters

    def _substitute(self, model: PseudoObservations) -> None:
        self.parts, start = [], 0
        for part in self._plain:
            stop = start + len(part.columns) - part.knots
            responses = pad(part.columns.new_tensor(model.responses[start:stop]), (0, part.knots))
            noise = pad(part.columns.new_tensor(model.noise[start:stop]), (0, part.knots))
            start = stop
            columns = torch.cat([part.columns[:, :-1], responses[:, None]], dim=1)
            sites = replace(part.sites, known_noise=noise)
            self.parts.append(replace(part, columns=columns, sites=sites))

    def share(self, rank: int, ranks: int, device: torch.device) -> "PseudoLikelihood":
        plain = BlockLikelihood(self._plain, self.terms).share(rank, ranks, device)
        return PseudoLikelihood(plain.parts, self.terms)

    def _rows(self) -> Iterator[tuple[int, Tensor, int]]:
        """Chunks without their knots: the part's number, the rows, and ``n_response``."""
        for number, part in enumerate(self._plain):
            device = part.columns.device
            for level in part.blocks[1:] if part.knots else part.blocks:
                rows = level.rows[:, part.knots :]
                size = blocks_per_chunk(rows.shape[1] * max(rows.shape[1], part.knots), device)
                for start in range(0, len(rows), size):
                    chunk = rows[start : start + size].astype(np.int64)
                    yield number, torch.as_tensor(chunk, device=device), level.n_response

    def _conditionals(self, covariance: Sum) -> Iterator[tuple[int, Tensor, Conditionals]]:
        entries = 0
        for k, (number, rows, n_response) in enumerate(self._rows()):
            entries += rows.numel() * rows.shape[1]
            if k < len(self._factorised):
                yield number, rows, self._factorised[k]
                continue
            part, is_kept = self.parts[number], entries <= _KEPT_ENTRIES or not k
            if k < len(self._covariances):
                matrix = self._covariances[k].clone()
            else:
                matrix = self._residual_covariance(covariance, number, rows)
                if is_kept:
                    self._covariances.append(matrix.clone())
            noise = float(covariance.parameters.noise) * part.sites.known_noise[rows]
            matrix.diagonal(dim1=1, dim2=2).add_(noise)
            found = Conditionals(matrix, part.columns[rows], n_response)
            if is_kept:
                self._factorised.append(found)
            yield number, rows, found

    def _residual_covariance(self, covariance: Sum, number: int, rows: Tensor) -> Tensor:
        loadings = self._knots[number].loadings[rows]
        matrix = covariance.on(self._plain[number].sites, rows).matrix(False)
        return matrix.baddbmm_(loadings, loadings.mT, alpha=-1) if loadings.numel() else matrix

    def _residual(self, number: int, mix: np.ndarray, posterior: Posterior | None) -> Tensor:
        part, loadings = self.parts[number], self._knots[number].loadings
        residual = mixed(part.columns[: len(loadings)], mix)
        if posterior is None:
            return residual
        posterior, latents = posterior.to(loadings.device), self.with_latents[number]
        moves = torch.cat([mixed(posterior.mean, mix), posterior.root[:, latents.levels :]], dim=1)
        explained = loadings @ moves[latents.levels :]
        if latents.levels:
            explained -= latents.design[: len(loadings)].times(moves)
        explained[:, :1] -= residual
        return explained.neg_()


def _on_knots(matrix: Tensor, latents: Tensor) -> Tensor:
    """Multiply the knots' rows of ``latents`` by ``matrix``, and leave those of the effects."""
    effects, knots = latents.tensor_split([latents.shape[-2] - len(matrix)], dim=-2)
    return torch.cat([effects, matrix @ knots], dim=-2)


def _knots_of(part: Part, covariance: Sum) -> _Knots:
    sites, knots = part.sites.points.split([len(part.columns) - part.knots, part.knots])
    if not part.knots:
        return _Knots(sites.new_zeros(0, 0), sites[:, :0])
    matrix = covariance.between(knots, knots)
    matrix.diagonal().mul_(1 + KNOT_NOISE)
    factor, cross = cholesky(matrix), covariance.between(sites, knots)
    loadings = torch.linalg.solve_triangular(factor, cross.T, upper=False).T
    return _Knots(factor, loadings.contiguous())
