"""The density of each block's response set, given its conditioning set.

Let V = L L^T be a block's covariance with the conditioning set first, and P the inverse of that
set's part of it, padded with zeros. Let A be the rows of L^-1 for the response set. Then

    D = V^-1 - P = A^T A,

and for a column z the conditional density is exp(-(logdet + z^T D z + n_response log 2 pi) / 2),
where logdet = 2 sum log L_ii over the response set. Every derivative is that of a Gaussian density
on all the block's sites, less that on the conditioning set. Subscripts r and c mark the two sets.
"""

from functools import cached_property

import torch
from torch import Tensor

from .linalg import cholesky, cholesky_inverse


class Conditionals:
    """The factors of ``matrix``, V (blocks, sites, sites). ``columns`` is Z (blocks, sites, k)."""

    def __init__(self, matrix: Tensor, columns: Tensor, n_response: int) -> None:
        self.n_conditioning = matrix.shape[-1] - n_response
        self.factor = cholesky(matrix)
        self.logdet = 2 * self.factor.diagonal(dim1=1, dim2=2)[:, self.n_conditioning :].log().sum()
        self._load(columns)

    def _load(self, columns: Tensor) -> None:
        self.white = self.whiten(columns)
        self.innovations = self.white[:, self.n_conditioning :]  # A Z

    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 columns."""
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def unwhiten(self, columns: Tensor) -> Tensor:
        """L^-T columns."""
        return torch.linalg.solve_triangular(self.factor.mT, columns, upper=True)

    def response_rows(self, columns: Tensor) -> Tensor:
        """The product A columns: the response rows of L^-1 columns."""
        return self.root @ columns if self.n_conditioning else self.whiten(columns)

    @cached_property
    def root(self) -> Tensor:
        """A, of shape (blocks, n_response, sites)."""
        size = self.factor.shape[-1]
        identity = torch.eye(size, dtype=self.factor.dtype, device=self.factor.device)
        return self.unwhiten(identity[:, self.n_conditioning :]).mT

    @cached_property
    def precision(self) -> Tensor:
        """D, of shape (blocks, sites, sites)."""
        return self.root.mT @ self.root if self.n_conditioning else cholesky_inverse(self.factor)

    def precision_diagonal(self) -> Tensor:
        if self.n_conditioning:
            return self.root.square().sum(1)
        return self.precision.diagonal(dim1=1, dim2=2)

    @cached_property
    def alphas(self) -> Tensor:
        """[alpha_r, alpha_c] = [D Z, P Z], whose sum is V^-1 Z."""
        white_r, white_c = self.white.clone(), self.white.clone()
        white_r[:, : self.n_conditioning], white_c[:, self.n_conditioning :] = 0, 0
        return self.unwhiten(torch.cat([white_r, white_c], dim=-1))

    def weights(self, replicates: int, alpha_r: Tensor, alpha_c: Tensor) -> Tensor:
        """The gradient in V of (replicates logdet + sum z^T D z) / 2, over columns z for which
        alpha_r = D z and alpha_c = P z:

            W = (replicates D - alpha_r alpha_r^T - alpha_r alpha_c^T - alpha_c alpha_r^T) / 2.
        """
        left = torch.cat([alpha_r, alpha_c], dim=-1)
        right = torch.cat([alpha_r + alpha_c, alpha_r], dim=-1)
        return torch.baddbmm(self.precision, left, right.mT, beta=replicates / 2, alpha=-0.5)

    def curvature(self, p_r: Tensor, p_c: Tensor) -> Tensor:
        """The part of the Hessian of sum z^T D z / 2 that has no second derivative of V in it, from
        the products p_r = V_j D z and p_c = V_j P z, each (j, blocks, sites, columns):

            (p_r + p_c)_j^T V^-1 (p_r + p_c)_k - (p_c)_j^T P (p_c)_k.
        """
        both = torch.stack([p_r + p_c, p_c]).permute(2, 3, 0, 1, 4)
        white = self.whiten(both.flatten(2)).view(both.shape).permute(2, 3, 0, 1, 4)
        whole, part = white[0].flatten(1), white[1, :, :, : self.n_conditioning].flatten(1)
        return whole @ whole.T - part @ part.T
