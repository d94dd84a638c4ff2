"""Blocks that are also conditioned on the field's values u at a few knots.

With many inputs, the nearest sites say nothing of a smooth trend across the whole table. So every
block lists the same knots first among its given sites, and a first block holds their own density.
The product of the blocks is then a joint density of u and the data, and ``marginal`` integrates u
out. That is the full-scale approximation of Gyger, Furrer and Sigrist (2025): the low-rank part of
the covariance is exact, and only the rest is left to the near sites.

In the notation of ``Conditionals``, let E be the unit columns of the knots. Given the data, u has
the precision M = sum E^T D E. Its uncertainty enters every derivative as further columns F = E Phi,
where Phi Phi^T = M^-1. They are many, so they are used through

    Y = [Omega_(own, given), Omega_(own, own) / 2] L^-1,      Omega = L^-1 F (L^-1 F)^T,

which has only a row for each own site.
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
    """Of the values at one part's knots."""

    mean: Tensor  # (knots, columns), given each of the part's columns
    root: Tensor  # Phi

    def to(self, device: torch.device) -> "Posterior":
        return Posterior(self.mean.to(device), self.root.to(device))


class KnotConditionals(Conditionals):
    """The first ``knots`` sites of each block are the knots. Derivatives need their ``posterior``,
    whose mean the ``columns`` must hold in those rows."""

    def __init__(
        self, matrix: Tensor, columns: Tensor, own: int, knots: int, posterior: Posterior | None
    ) -> None:
        self.knots, self._posterior = knots, posterior
        super().__init__(self.add_knot_noise(matrix), columns, own)

    def under(self, posterior: Posterior | None, columns: Tensor) -> "KnotConditionals":
        """With the same factor, after a pass that had no posterior."""
        other = copy.copy(self)
        other._posterior = posterior
        other._load(columns)
        return other

    def add_knot_noise(self, matrix: Tensor) -> Tensor:
        """In place. The map is linear and its own adjoint, so it serves V, V_j and W alike."""
        matrix.diagonal(dim1=1, dim2=2)[:, : self.knots] *= 1 + KNOT_NOISE
        return matrix

    @property
    def loadings(self) -> Tensor:
        """A E."""
        return self.root[..., : self.knots]

    @property
    def _phi(self) -> Tensor:
        assert self._posterior is not None
        return self._posterior.root

    def _padded(self, columns: Tensor) -> Tensor:
        """E columns."""
        return torch.nn.functional.pad(columns, (0, 0, 0, self.factor.shape[-1] - self.knots))

    @cached_property
    def spread(self) -> Tensor:
        """Y."""
        omega = self.whiten(self._padded((self.loadings @ (self._phi @ self._phi.T)).mT))
        omega[:, self.given :] /= 2
        return self.unwhiten(omega).mT

    def weights(self, replicates: int, own: Tensor, given: Tensor) -> Tensor:
        """The gradient of log det M turns the D in W into D - A^T Y - Y^T A."""
        left = torch.cat([self.root, own.mT], dim=1)
        right = [replicates * (self.root / 2 - self.spread), -(own / 2 + given).mT]
        half = left.mT @ (torch.cat(right, dim=1) / 2)
        return self.add_knot_noise(half + half.mT)

    @cached_property
    def _white_columns(self) -> Tensor:
        """z = L^-1 [F, Z]."""
        return torch.cat([self.whiten(self._padded(self._phi[None])), self.white], dim=-1)

    @cached_property
    def _given_factor(self) -> Tensor:
        return self.factor[:, : self.given, : self.given].mT.contiguous().mT

    def uncertainty(self, half: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What F adds for one V_j, from ``half``, G = A V_j L^-T, and ``spread``, Y V_j.

        First the derivative of F^T D [F, Z]. With R the own rows of z, and T = G z less half of
        what G's own columns give, it is -(R_F^T T + T_F^T R).

        Then G z_F, and the given columns of H = Y V_j L^-T. Over those columns, the curvature of
        the quadratic form in F is <G_j z_F, G_k z_F> + <H_j, G_k> + <G_j, H_k>.
        """
        r, given, z = self.knots, self.given, self._white_columns
        own, pushed = z[:, given:], half @ z
        changes = torch.baddbmm(pushed, half[..., given:], own, alpha=-0.5)
        forward = own.flatten(0, 1).T @ changes.flatten(0, 1)
        white = torch.linalg.solve_triangular(
            self._given_factor, spread[..., :given].mT, upper=False
        )
        return -(forward[:r] + forward[:, :r].T), pushed[..., :r], white.mT
