"""Blocks that are also conditioned on random effects, which a few rows of each block may share.

Near sites say little of an effect whose rows are scattered. So the effects b are latent values, as
the knots' values u are, and the blocks describe only the data less their effects. All of ``knots``
then holds for the latent values (u, b), with a sparse E: a knot's row has 1 for its own value, and
any other row has minus its loading on each of its effects. A block meets the effects only through
Omega = E M^-1 E^T, so its cost does not grow with their number.
"""

import functools
from collections.abc import Iterator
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

    def _pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each two rows and an entry of each: their place in a flat matrix, and product."""
        entries = self._entries()
        return ((i * self.count + j.mT, v * w.mT) for i, v in entries for j, w in entries)

    def spread(self, matrix: Tensor) -> Tensor:
        """E matrix E^T."""
        terms = (products.mul_(matrix.take(places)) for places, products in self._pairs())
        return functools.reduce(Tensor.add_, terms)

    def gathered(self, matrices: Tensor) -> Tensor:
        """E^T matrices E, summed over the batch."""
        total = matrices.new_zeros(self.count**2)
        for places, products in self._pairs():
            total.scatter_add_(0, places.flatten(), products.mul_(matrices).flatten())
        return total.view(self.count, self.count)


class EffectConditionals(KnotConditionals):
    """``KnotConditionals`` whose E is ``loadings``, which the caller sets for each pass."""

    loadings: Loadings

    def loaded(self, columns: Tensor) -> Tensor:
        return self.root @ self.loadings.times(columns)

    def projected(self, columns: Tensor) -> Tensor:
        return self.loadings.transposed_times(self.root.mT @ columns)

    def latent_sums(self) -> Tensor:
        among = self.loadings.gathered(self.root.mT @ self.root)
        return torch.cat([among, self.projected(self.innovations)], dim=1)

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
        among = self.loadings.gathered(self.root.mT @ t)
        across = self.root.mT @ (halved @ self.white) + t.mT @ self.innovations
        changes = torch.cat([among + among.T, self.loadings.transposed_times(across)], dim=1)
        g_unwhitened = torch.baddbmm(t, halved[..., c:], self.root)
        return changes.neg_(), self._with_h(self.whiten((g_unwhitened @ self._omega).mT).mT, yv)


def whitened(changes: Tensor, posterior: Posterior) -> Tensor:
    """Turn a stack of derivatives of E^T D [E, Z] into those of F^T D [F, Z], in place."""
    root = posterior.root.to(changes.device)
    for change in changes:
        if change.any():
            change.copy_(root.T @ change)
            change[:, : len(root)] = change[:, : len(root)] @ root
    return changes
