"""Blocks that are also conditioned on latent values u, which ``marginal`` then integrates out.

Near sites say little of what many far ones share. Two things of that kind become latent values:

- Random effects, whose rows may be scattered. The blocks describe the data less their effects.
- The field's values at a few knots, which carry a smooth trend. Every block lists the knots first
  in its conditioning set, and a first block holds their density. That is the full-scale
  approximation of Gyger, Furrer and Sigrist (2025).

In the notation of ``Conditionals``, the columns are Z + E u. A knot's row of the design E has 1 for
its own value, and any other row has minus its loading on each of its effects. Given the data, u has
the precision M: the sum of E^T D E, and the effects' prior. Its uncertainty enters every derivative
as further columns F = E Phi, where Phi Phi^T = M^-1. They are many, so they are used through

    Y = [Omega_rc, Omega_rr / 2] L^-1,      Omega = L^-1 F (L^-1 F)^T,

which has only a row for each site of the response set, however many latent values there are.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .conditionals import Conditionals
from .loadings import Loadings

# A knot's value has this share of its variance as noise. Without it, a smooth field's knots would
# be singular, and so would a knot beside its own site where there is no nugget. It is the root of
# float64's precision, so it costs as few digits as it changes.
KNOT_NOISE = 1e-8


@dataclass(frozen=True)
class Latents:
    """The effects of so many ``levels``, and then the values at so many ``knots``, which are the
    last rows of the ``design``."""

    levels: int
    knots: int
    design: Loadings

    @classmethod
    def of(cls, effects: Loadings, knots: int) -> "Latents":
        n = len(effects.indices)
        indices, values = (pad(t, (0, 0, 0, knots)) for t in (effects.indices, -effects.values))
        indices[n:, 0], values[n:, 0] = effects.count + torch.arange(knots, device=values.device), 1
        return cls(effects.count, knots, Loadings(indices, values, effects.count + knots))

    def on(self, rows: Tensor) -> Loadings:
        """E for a batch of blocks. Without effects, only their knots have any."""
        return self.design[rows if self.levels else rows[0, : self.knots]]


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of one part's latent values."""

    mean: Tensor  # (latent values, columns), given each of the part's columns
    root: Tensor  # Phi

    @cached_property
    def covariance(self) -> Tensor:
        return self.root @ self.root.T

    def to(self, device: torch.device) -> "Posterior":
        return Posterior(self.mean.to(device), self.root.to(device))


class LatentConditionals(Conditionals):
    """``Conditionals`` for the blocks at ``rows``. Derivatives need the latent values'
    ``posterior``, at whose mean the ``columns`` must be."""

    def __init__(
        self,
        matrix: Tensor,
        columns: Tensor,
        n_response: int,
        latents: Latents,
        rows: Tensor,
        posterior: Posterior | None,
    ) -> None:
        self.knots, self.design, self._posterior = latents.knots, latents.on(rows), posterior
        super().__init__(self.add_knot_noise(matrix), columns, n_response)

    def with_posterior(self, posterior: Posterior | None, columns: Tensor) -> "LatentConditionals":
        """A copy for a second pass, which shares the factor of the first, that had no posterior."""
        other = copy.copy(self)
        other._posterior = posterior
        other._load(columns)
        return other

    def add_knot_noise(self, matrix: Tensor) -> Tensor:
        """Add the knots' noise in place. Being self-adjoint, the map serves V, V_j and W alike."""
        matrix.diagonal(dim1=1, dim2=2)[:, : self.knots] *= 1 + KNOT_NOISE
        return matrix

    def add_sums(self, total: Tensor, left: Tensor, right: Tensor, columns: Tensor) -> Tensor:
        """Add (left E)^T [right E, columns], summed over the blocks."""
        self.design.add_gathered(total, left, right)
        total[:, len(total) :] += self.design.projected(left, columns)
        return total

    @cached_property
    def _spread(self) -> Callable[[Tensor], Tensor]:
        assert self._posterior is not None
        return self.design.spread(self._posterior.covariance)

    def _times_omega(self, left: Tensor) -> Tensor:
        """L^-1 F F^T left^T."""
        product = self._spread(left)
        return self.whiten(pad(product, (0, left.shape[-1] - product.shape[-1])).mT)

    @cached_property
    def correction(self) -> Tensor:
        """Y, of shape (blocks, n_response, sites)."""
        omega = self._times_omega(self.root)
        omega[:, self.n_conditioning :] /= 2
        return self.unwhiten(omega).mT

    def weights(self, replicates: int, alpha_r: Tensor, alpha_c: Tensor) -> Tensor:
        """W, in which the gradient of log det M turns D into D - A^T Y - Y^T A."""
        left = torch.cat([self.root, alpha_r.mT], dim=1)
        right = [replicates * (self.root / 2 - self.correction), -(alpha_r / 2 + alpha_c).mT]
        half = left.mT @ (torch.cat(right, dim=1) / 2)
        return self.add_knot_noise(half + half.mT)

    @cached_property
    def _factor_cc(self) -> Tensor:
        return self.factor[:, : self.n_conditioning, : self.n_conditioning].mT.contiguous().mT

    def latent_terms(self, g: Tensor, yv: Tensor) -> tuple[Tensor, Tensor]:
        """The two terms that F adds for one V_j, from G = A V_j L^-T and ``yv`` = Y V_j.

        The first is the derivative of E^T D [E, Z]. That of D is -(A^T T + T^T A), for
        T = [G_c, G_r / 2] L^-1. The second is the H for which the form in F has the curvature
        <H_j, G_k> + <G_j, H_k>: half of G Omega, plus Y V_j L^-T in the conditioning columns.
        """
        c, halved, count = self.n_conditioning, g.clone(), self.design.count
        halved[..., c:] /= 2
        t = self.unwhiten(halved.mT).mT
        left, right = torch.cat([self.root, t], dim=1).neg_(), torch.cat([t, self.root], dim=1)
        columns = torch.cat([halved @ self.white, self.innovations], dim=1)
        change = self.add_sums(g.new_zeros(count, count + columns.shape[-1]), left, right, columns)
        h = self._times_omega(torch.baddbmm(t, halved[..., c:], self.root)).mT / 2
        h[..., :c] += torch.linalg.solve_triangular(self._factor_cc, yv[..., :c].mT, upper=False).mT
        return change, h


def whiten_changes(changes: Tensor, posterior: Posterior) -> None:
    """Turn a stack of derivatives of E^T D [E, Z] into those of F^T D [F, Z], in place."""
    root = posterior.root.to(changes.device)
    for change in changes:
        if change.any():
            change.copy_(root.T @ change)
            change[:, : len(root)] = change[:, : len(root)] @ root
