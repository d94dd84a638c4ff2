"""Blocks that are also conditioned on the field's values u at a few knots.

With many inputs, the nearest sites say nothing of a smooth trend across the whole table. So every
block lists the same knots first in its conditioning set, and a first block holds their density.
The product of the blocks is then a joint density of u and the data, and ``marginal`` integrates u
out. That is the full-scale approximation of Gyger, Furrer and Sigrist (2025): the low-rank part of
the covariance is exact, and only the rest is left to the near sites.

In the notation of ``Conditionals``, let E be the unit columns of the knots. Given the data, u has
the precision M = sum E^T D E. Its uncertainty enters every derivative as further columns F = E Phi,
where Phi Phi^T = M^-1. They are many, so they are used through

    Y = [Omega_rc, Omega_rr / 2] L^-1,      Omega = L^-1 F (L^-1 F)^T,

which has only a row for each site of the response set.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .conditionals import Conditionals

# A knot's value has this share of its variance as noise. Without it, a smooth field's knots would
# be singular, and so would a knot beside its own site where there is no nugget. It is the root of
# float64's precision, so it costs as few digits as it changes.
KNOT_NOISE = 1e-8


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of one part's latent values: those at its knots, and any effects."""

    mean: Tensor  # (latent values, columns), given each of the part's columns
    root: Tensor  # Phi

    @cached_property
    def covariance(self) -> Tensor:
        return self.root @ self.root.T

    def to(self, device: torch.device) -> "Posterior":
        return Posterior(self.mean.to(device), self.root.to(device))


class KnotConditionals(Conditionals):
    """``Conditionals`` whose first ``knots`` sites in each block are the knots. Derivatives need
    the knots' ``posterior``, whose mean the ``columns`` must hold in those rows."""

    def __init__(
        self,
        matrix: Tensor,
        columns: Tensor,
        n_response: int,
        knots: int,
        posterior: Posterior | None,
    ) -> None:
        self.knots, self._posterior = knots, posterior
        super().__init__(self.add_knot_noise(matrix), columns, n_response)

    def with_posterior(self, posterior: Posterior | None, columns: Tensor) -> "KnotConditionals":
        """A copy for a second pass, which shares the factor of the first, that had no posterior."""
        other = copy.copy(self)
        other._posterior = posterior
        other._load(columns)
        return other

    def add_knot_noise(self, matrix: Tensor) -> Tensor:
        """Add the knots' noise in place. Being self-adjoint, the map serves V, V_j and W alike."""
        matrix.diagonal(dim1=1, dim2=2)[:, : self.knots] *= 1 + KNOT_NOISE
        return matrix

    @property
    def posterior(self) -> Posterior:
        assert self._posterior is not None
        return self._posterior

    def loaded(self, columns: Tensor) -> Tensor:
        """A E columns."""
        return self.root[..., : self.knots] @ columns

    def projected(self, columns: Tensor) -> Tensor:
        """E^T A^T columns, summed over the blocks."""
        return self.root[..., : self.knots].flatten(0, 1).T @ columns.flatten(0, 1)

    def latent_sums(self) -> Tensor:
        """E^T D [E, Z], summed over the blocks."""
        return self.projected(torch.cat([self.root[..., : self.knots], self.innovations], dim=-1))

    def _padded(self, columns: Tensor) -> Tensor:
        """The product E columns: ``columns`` in the knots' rows, and zeros below."""
        return torch.nn.functional.pad(columns, (0, 0, 0, self.factor.shape[-1] - self.knots))

    def _omega_times_root(self) -> Tensor:
        """F F^T A^T."""
        return self._padded(self.loaded(self.posterior.covariance).mT)

    @cached_property
    def correction(self) -> Tensor:
        """Y, of shape (blocks, n_response, sites)."""
        omega = self.whiten(self._omega_times_root())
        omega[:, self.n_conditioning :] /= 2
        return self.unwhiten(omega).mT

    def weights(self, replicates: int, alpha_r: Tensor, alpha_c: Tensor) -> Tensor:
        """W, in which the gradient of log det M turns D into D - A^T Y - Y^T A."""
        left = torch.cat([self.root, alpha_r.mT], dim=1)
        right = [replicates * (self.root / 2 - self.correction), -(alpha_r / 2 + alpha_c).mT]
        half = left.mT @ (torch.cat(right, dim=1) / 2)
        return self.add_knot_noise(half + half.mT)

    @cached_property
    def _white_columns(self) -> Tensor:
        """z = L^-1 [F, Z]."""
        return torch.cat([self.whiten(self._padded(self.posterior.root[None])), self.white], -1)

    @cached_property
    def _factor_cc(self) -> Tensor:
        return self.factor[:, : self.n_conditioning, : self.n_conditioning].mT.contiguous().mT

    def latent_terms(self, g: Tensor, yv: Tensor) -> tuple[Tensor, Tensor]:
        """The two terms that F adds for one V_j, from G = A V_j L^-T and ``yv`` = Y V_j.

        The first is the derivative of F^T D [F, Z], which is -(z_rF^T T + T_F^T z_r) for
        T = G z - G_r z_r / 2. The second is the H for which the form in F has the curvature
        <H_j, G_k> + <G_j, H_k>.
        """
        k, c, z = self.knots, self.n_conditioning, self._white_columns
        z_r, gz = z[:, c:], g @ z
        t = torch.baddbmm(gz, g[..., c:], z_r, alpha=-0.5)
        forward = z_r.flatten(0, 1).T @ t.flatten(0, 1)
        return -(forward[:k] + forward[:, :k].T), self._with_h(gz[..., :k] @ z[..., :k].mT, yv)

    def _with_h(self, g_omega: Tensor, yv: Tensor) -> Tensor:
        """Turn G Omega into H: half of it, plus Y V_j L^-T in the conditioning columns."""
        c, h = self.n_conditioning, g_omega.div_(2)
        h[..., :c] += torch.linalg.solve_triangular(self._factor_cc, yv[..., :c].mT, upper=False).mT
        return h
