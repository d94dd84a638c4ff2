"""The density of each block's own sites, given its others.

Let V = L L^T be a block's covariance with the given sites first, and P the inverse of their part of
it, padded with zeros. Let A be the rows of L^-1 for the own sites. Then

    D = V^-1 - P = A^T A,

and for a column z the conditional density is exp(-(logdet + z^T D z + own log 2 pi) / 2), where
logdet = 2 sum log L_ii over the own sites. Every derivative is that of a Gaussian density on all
the block's sites, less that on the given ones.
"""

from functools import cached_property

import torch
from torch import Tensor

from .linalg import cholesky, cholesky_inverse


class Conditionals:
    """``matrix`` is (blocks, sites, sites), and ``columns`` is Z, (blocks, sites, columns)."""

    def __init__(self, matrix: Tensor, columns: Tensor, own: int) -> None:
        self.given = matrix.shape[-1] - own
        self.factor = cholesky(matrix)
        self.logdet = 2 * self.factor.diagonal(dim1=1, dim2=2)[:, self.given :].log().sum()
        self._load(columns)

    def _load(self, columns: Tensor) -> None:
        self.white = self.whiten(columns)
        self.innovations = self.white[:, self.given :]  # A Z

    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 columns."""
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def unwhiten(self, columns: Tensor) -> Tensor:
        """L^-T columns."""
        return torch.linalg.solve_triangular(self.factor.mT, columns, upper=True)

    def own_rows(self, columns: Tensor) -> Tensor:
        """A columns."""
        return self.root @ columns if self.given else self.whiten(columns)

    @cached_property
    def root(self) -> Tensor:
        """A, of shape (blocks, own, sites)."""
        size = self.factor.shape[-1]
        identity = torch.eye(size, dtype=self.factor.dtype, device=self.factor.device)
        return self.unwhiten(identity[:, self.given :]).mT

    @cached_property
    def precision(self) -> Tensor:
        """D."""
        return self.root.mT @ self.root if self.given else cholesky_inverse(self.factor)

    def precision_diagonal(self) -> Tensor:
        return self.root.square().sum(1) if self.given else self.precision.diagonal(dim1=1, dim2=2)

    @cached_property
    def alphas(self) -> Tensor:
        """[alpha_own, alpha_given] = [D Z, P Z], whose sum is V^-1 Z."""
        own, given = self.white.clone(), self.white.clone()
        own[:, : self.given], given[:, self.given :] = 0, 0
        return self.unwhiten(torch.cat([own, given], dim=-1))

    def weights(self, replicates: int, own: Tensor, given: Tensor) -> Tensor:
        """The gradient in V of (replicates logdet + sum z^T D z) / 2, over columns z for which
        own = D z and given = P z:

            W = (replicates D - own own^T - own given^T - given own^T) / 2.
        """
        left, right = torch.cat([own, given], dim=-1), torch.cat([own + given, own], dim=-1)
        return torch.baddbmm(self.precision, left, right.mT, beta=replicates / 2, alpha=-0.5)

    def curvature(self, own: Tensor, given: Tensor) -> Tensor:
        """The part of the Hessian of sum z^T D z / 2 that has no second derivative of V in it, from
        own = V_j D z and given = V_j P z, each (j, blocks, sites, columns):

            (own + given)_j^T V^-1 (own + given)_k - given_j^T P given_k.
        """
        both = torch.stack([own + given, given]).permute(2, 3, 0, 1, 4)
        white = self.whiten(both.flatten(2)).view(both.shape).permute(2, 3, 0, 1, 4)
        whole, part = white[0].flatten(1), white[1, :, :, : self.given].flatten(1)
        return whole @ whole.T - part @ part.T
