"""The blocks' likelihood for responses and noise that change many times under one covariance.

Expectation propagation (Minka, 2001) changes its pseudo-observations and their noise at every
iteration. What depends on the covariance alone is kept. With L L^T the knots' covariance, that is
U = K(sites, knots) L^-T and each block's residual covariance, K - U U^T.

The knots' values are then L u, for standard normal u, and a block is that of ``Conditionals`` for
that covariance, with the columns Z - U u. The sums are those of ``knots``, in the coordinates u.
Latent effects b take G b from the columns too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..covariances.covariance import BlockCovariance, Covariance
from ..covariances.matern import MaternSum
from ..solvers.conditionals import Conditionals
from ..solvers.knots import KNOT_NOISE, Posterior
from ..solvers.linalg import cholesky
from ..solvers.memory import blocks_per_chunk
from .block_sums import BlockLikelihood, Part, Posteriors, folded_gram, mixed
from .totals import Scores, Sums

# At most this many entries of residual covariances are kept, 400 MB, and as many of their factors.
_KEPT_ENTRIES = 50_000_000


@dataclass(frozen=True)
class PseudoObservations:
    """A ``Covariance`` that brings the responses and known noise of all the parts' rows but the
    knots, part after part. As an argument of a pass, it reaches the other ranks."""

    covariance: MaternSum
    responses: np.ndarray
    noise: np.ndarray

    @property
    def size(self) -> int:
        return self.covariance.size

    @property
    def chunk_divisor(self) -> int:
        return self.covariance.chunk_divisor

    def on(self, sites: Any, rows: Tensor) -> BlockCovariance:
        return self.covariance.on(sites, rows)


def without_responses(covariance: Any) -> Any:
    return covariance.covariance if isinstance(covariance, PseudoObservations) else covariance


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
        for number, total in latents.items():  # the rank that has the knots' own block adds it
            part = self.parts[number]
            total.diagonal()[: part.knots] += len(part.blocks[0].rows)
        for number, rows, found in self._conditionals(covariance.covariance):
            logdet += found.logdet
            gram += folded_gram(found.innovations, found.innovations, self.terms)
            if number in latents:
                self._add_latent_sums(latents[number], number, rows, found)
        return Sums(float(logdet), gram.cpu().numpy(), {n: t.cpu() for n, t in latents.items()})

    def _add_latent_sums(
        self, total: Tensor, number: int, rows: Tensor, found: Conditionals
    ) -> None:
        """Add E^T D [E, Z], where E is -U beside the sparse -G."""
        part, count = self.parts[number], len(total)
        loadings = -found.response_rows(self._knots[number].loadings[rows])
        both = torch.cat([loadings, found.innovations], dim=-1)
        sums = total.new_zeros(count, both.shape[-1])
        if part.effects:
            sums = part.effects[rows].transposed_times(found.root.mT @ both)
            part.effects[rows].add_gathered(total, found.root.mT @ found.root)
            total[: part.knots, :count] += sums[:, : part.knots].T
        sums[: part.knots] = loadings.flatten(0, 1).T @ both.flatten(0, 1)
        total[:, : part.knots] += sums[:, : part.knots]
        total[:, count:] += sums[:, part.knots :]

    def by_row(self, covariance: Any, mix: np.ndarray, posteriors: Posteriors) -> np.ndarray:
        """For each row, the sums over blocks of the diagonals of W and D, and of D X. The columns
        X are the residual at the latent posterior mean, and then F of ``knots``."""
        columns = [self._residual(n, mix, posteriors.get(n)) for n in range(len(self.parts))]
        width = 2 + max(x.shape[1] for x in columns)
        totals = [x.new_zeros(len(x), width) for x in columns]
        for number, rows, found in self._conditionals(covariance.covariance):
            x, c = columns[number][rows], found.n_conditioning
            ax, diagonal = found.root @ x, found.root.square().sum(1)
            dx = found.root.mT @ ax
            forms = torch.linalg.vecdot(dx, dx)
            if c:  # add twice the diagonal of P X X^T D, by the narrower of its two solves
                left, right = x[:, :c], dx[:, :c]
                if ax.shape[2] > ax.shape[1]:
                    left, right = left @ ax.mT, found.root.mT[:, :c]
                solved = torch.cholesky_solve(left, found.factor[:, :c, :c])
                forms[:, :c] += 2 * torch.linalg.vecdot(solved, right)
            diagonals = torch.stack([(diagonal - forms) / 2, diagonal], dim=-1)
            totals[number][:, :2].index_add_(0, rows.flatten(), diagonals.flatten(0, 1))
            totals[number][:, 2 : 2 + x.shape[-1]].index_add_(0, rows.flatten(), dx.flatten(0, 1))
        return torch.cat(totals).cpu().numpy()

    def scores(
        self, covariance: Covariance, mix: np.ndarray, posteriors: Posteriors | None = None
    ) -> Scores:
        """The scores from the general pass, which has the knots' values L u in place of u."""
        assert isinstance(covariance, PseudoObservations) and posteriors is not None
        factors = {number: self._knots[number].factor.cpu() for number in posteriors}
        values = {
            n: Posterior(_on_knots(f, posteriors[n].mean), _on_knots(f, posteriors[n].root))
            for n, f in factors.items()
        }
        found = super().scores(covariance, mix, values)
        crosses = {n: _on_knots(factors[n].T, cross) for n, cross in found.latents.items()}
        return replace(found, latents=crosses)

    def _prepare(self, covariance: MaternSum) -> None:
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
                size = blocks_per_chunk(rows.shape[1] * max(rows.shape[1], part.latents), device)
                for start in range(0, len(rows), size):
                    chunk = rows[start : start + size].astype(np.int64)
                    yield number, torch.as_tensor(chunk, device=device), level.n_response

    def _conditionals(self, covariance: MaternSum) -> Iterator[tuple[int, Tensor, Conditionals]]:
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

    def _residual_covariance(self, covariance: MaternSum, number: int, rows: Tensor) -> Tensor:
        loadings = self._knots[number].loadings[rows]
        matrix = covariance.on(self._plain[number].sites, rows).matrix(False)
        return matrix.baddbmm_(loadings, loadings.mT, alpha=-1) if loadings.numel() else matrix

    def _residual(self, number: int, mix: np.ndarray, posterior: Posterior | None) -> Tensor:
        part, loadings = self.parts[number], self._knots[number].loadings
        residual = mixed(part.columns[: len(loadings)], mix)
        if posterior is None:
            return residual
        posterior = posterior.to(loadings.device)
        latents = torch.cat([mixed(posterior.mean, mix), posterior.root], dim=1)
        explained = loadings @ latents[: part.knots]
        if part.effects:
            explained -= part.effects[: len(loadings)].times(latents)
        explained[:, :1] -= residual
        return explained.neg_()


def _on_knots(matrix: Tensor, latents: Tensor) -> Tensor:
    """Multiply the knots' rows of ``latents`` by ``matrix``, and leave those of the effects."""
    knots, effects = latents.tensor_split([len(matrix)], dim=-2)
    return torch.cat([matrix @ knots, effects], dim=-2)


def _knots_of(part: Part, covariance: MaternSum) -> _Knots:
    sites, knots = part.sites.points.split([len(part.columns) - part.knots, part.knots])
    if not part.knots:
        return _Knots(sites.new_zeros(0, 0), sites[:, :0])
    matrix = covariance.between(knots, knots)
    matrix.diagonal().mul_(1 + KNOT_NOISE)
    factor, cross = cholesky(matrix), covariance.between(sites, knots)
    loadings = torch.linalg.solve_triangular(factor, cross.T, upper=False).T
    return _Knots(factor, loadings.contiguous())
