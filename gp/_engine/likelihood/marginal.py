"""The likelihood of the data alone, from the blocks' joint one with the values u at the knots.

Split a part's sums into M for the knots, C between them and the columns, and gram for those. With
r replicates, integrating u out gives

    logdet + r log det M,      gram - C^T M^-1 C,

and for each column the posterior mean -M^-1 C. Derivatives take a second pass, in which the columns
hold that mean at the knots. Since it minimises the quadratic forms, their first derivatives need no
correction.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..covariances.covariance import Covariance
from ..solvers.knots import Posterior
from ..solvers.linalg import cholesky
from .block_sums import BlockLikelihood, folded_gram, mixed
from .totals import Derivatives, Scores, Sums


class MarginalLikelihood:
    """The data's ``Likelihood``. Any ``workers`` has ``joint``'s methods, and makes its passes."""

    def __init__(self, joint: BlockLikelihood, workers: Any = None) -> None:
        self.joint = joint
        self._workers: Any = workers or joint
        self.count = round(sum(part.count for part in joint.parts))
        self._latest: tuple[Covariance, Sums, dict[int, Posterior]] | None = None

    def sums(self, covariance: Covariance) -> Sums:
        self._latest = None
        found, posteriors = self._workers.sums(covariance), {}
        logdet, gram = found.logdet, found.gram
        for part, sums in found.knots.items():
            factor = cholesky(sums[:, : len(sums)])
            identity = torch.eye(len(sums), dtype=sums.dtype, device=sums.device)
            root = torch.linalg.solve_triangular(factor.T, identity, upper=True)
            white = torch.linalg.solve_triangular(factor, sums[:, len(sums) :], upper=False)
            logdet += self.joint.parts[part].replicates * 2 * float(factor.diagonal().log().sum())
            gram = gram - folded_gram(white[None], white[None], self.joint.terms).numpy()
            mean = -torch.linalg.solve_triangular(factor.T, white, upper=True)
            posteriors[part] = Posterior(mean, root)
        self._latest = covariance, Sums(logdet, gram), posteriors
        return self._latest[1]

    def posteriors(self, covariance: Covariance) -> dict[int, Posterior]:
        if not self.joint.needs_sums_first:
            return {}
        if self._latest is None or self._latest[0] is not covariance:
            self.sums(covariance)
        assert self._latest is not None
        return self._latest[2]

    def scores(self, covariance: Covariance, mix: np.ndarray) -> Scores:
        """The joint scores, less the part of the information that a change of u could take up."""
        posteriors = self.posteriors(covariance)
        found = self._workers.scores(covariance, mix, posteriors)
        lost = sum(_products(posteriors[part].root.T @ sums) for part, sums in found.knots.items())
        return Scores(found.gradient, found.information - lost, found.second_derivatives)

    def by_row(self, covariance: Covariance, mix: np.ndarray) -> tuple[np.ndarray, ...]:
        """The diagonals of W and of the data's precision Q, and Q Z mix, if ``joint`` is a
        ``PseudoLikelihood``. Q is the sum of the blocks' D, less (D F) (D F)^T of that sum."""
        rows = self._workers.by_row(covariance, mix, self.posteriors(covariance))
        return rows[:, 0], rows[:, 1] - np.einsum("ik,ik->i", rows[:, 3:], rows[:, 3:]), rows[:, 2]

    def derivatives(self, covariance: Covariance, mix: np.ndarray | None) -> Derivatives:
        """The joint derivatives, corrected for u. Let M_j and C_j be the derivatives of M and C at
        the posterior mean, in coordinates in which M = I. Then logdet_j gains r tr M_j, the
        information gains r <M_j, M_k> / 2, and the Hessian loses that and <C_j mix, C_k mix>."""
        found = self._workers.derivatives(covariance, mix, self.posteriors(covariance))
        logdet, fisher, hessian = found.logdet, found.fisher, found.hessian
        for part, first in found.knots.items():
            among, across = first.tensor_split([first.shape[1]], dim=-1)
            r = self.joint.parts[part].replicates
            logdet = logdet + r * among.diagonal(0, 1, 2).sum(1).numpy()
            information = r / 2 * _products(among)
            fisher = fisher + information
            if mix is not None:
                hessian = hessian - information - _products(mixed(across, mix))
        sums = self._latest[1] if found.knots and self._latest else found.sums
        return Derivatives(sums, logdet, found.gram, fisher, hessian)


def _products(stack: Tensor) -> np.ndarray:
    """The inner products of the tensors that are stacked in front."""
    flat = stack.flatten(1)
    return (flat @ flat.T).numpy()
