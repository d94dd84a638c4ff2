"""Blocks that are also conditioned on random effects, which a few rows of each block may share.

Near sites say little of an effect whose rows are scattered. So the effects b are latent values, as
the knots' values u are, and the blocks describe only the data less their effects. All of ``knots``
then holds for the latent values (u, b), with a sparse E: a knot's row has 1 for its own value, and
any other row has minus its loading on each of its effects. A block meets the effects only through
Omega = E M^-1 E^T, so its cost does not grow with their number.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .knots import KnotConditionals, Posterior


@dataclass(frozen=True)
class Loadings:
    """A sparse matrix E with ``count`` columns, or a batch of them. Each row has the same few
    entries: ``values`` in the columns ``indices``, both (..., rows, entries)."""

    indices: Tensor
    values: Tensor
    count: int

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

    def transposed_times(self, columns: Tensor) -> Tensor:
        """E^T columns, summed over the batch."""
        total = columns.new_zeros(self.count, columns.shape[-1])
        for indices, values in self._entries():
            total.index_add_(0, indices.flatten(), (values * columns).flatten(0, -2))
        return total

    def spread(self, matrix: Tensor) -> Tensor:
        """E matrix E^T."""
        total = matrix.new_zeros(*self.values.shape[:-1], self.values.shape[-2])
        for (i, v), (j, w) in itertools.product(self._entries(), repeat=2):
            total.addcmul_(matrix.take(i * self.count + j.mT).mul_(v), w.mT)
        return total

    def add_gathered(self, total: Tensor, matrices: Tensor) -> None:
        """Add E^T matrices E, summed over the batch, to the first columns of ``total``."""
        for i, v in self._entries():
            weighted = v * matrices
            for j, w in self._entries():
                places = i * total.shape[1] + j.mT
                total.view(-1).scatter_add_(0, places.flatten(), (weighted * w.mT).flatten())

    def sums(self, matrices: Tensor, columns: Tensor) -> Tensor:
        """E^T [matrices E, columns], summed over the batch."""
        total = torch.nn.functional.pad(self.transposed_times(columns), (self.count, 0))
        self.add_gathered(total, matrices)
        return total


class EffectConditionals(KnotConditionals):
    """``KnotConditionals`` whose E is ``loadings``, which the caller sets for each pass."""

    loadings: Loadings

    def loaded(self, columns: Tensor) -> Tensor:
        return self.root @ self.loadings.times(columns)

    def projected(self, columns: Tensor) -> Tensor:
        return self.loadings.transposed_times(self.root.mT @ columns)

    def latent_sums(self) -> Tensor:
        return self.loadings.sums(self.root.mT @ self.root, self.root.mT @ self.innovations)

    @cached_property
    def _omega(self) -> Tensor:
        return self.loadings.spread(self.posterior.covariance)

    def _omega_times_root(self) -> Tensor:
        return (self.root @ self._omega).mT

    def latent_terms(self, g: Tensor, yv: Tensor) -> tuple[Tensor, Tensor]:
        """As for knots, but the first is in E, and ``whitened`` turns its sum into that in F.

        The derivative of D is -(A^T T + T^T A), for T = [G_c, G_r / 2] L^-1.
        """
        c, halved = self.n_conditioning, g.clone()
        halved[..., c:] /= 2
        t = self.unwhiten(halved.mT).mT
        left = torch.cat([self.root, t], dim=1).neg_().mT
        among = left @ torch.cat([t, self.root], dim=1)
        across = left @ torch.cat([halved @ self.white, self.innovations], dim=1)
        g_unwhitened = torch.baddbmm(t, halved[..., c:], self.root)
        g_omega = self.whiten((g_unwhitened @ self._omega).mT).mT
        return self.loadings.sums(among, across), self._with_h(g_omega, yv)


def whitened(changes: Tensor, posterior: Posterior) -> Tensor:
    """Turn a stack of derivatives of E^T D [E, Z] into those of F^T D [F, Z], in place."""
    root = posterior.root.to(changes.device)
    for change in changes:
        if change.any():
            change.copy_(root.T @ change)
            change[:, : len(root)] = change[:, : len(root)] @ root
    return changes
