"""The likelihood of the data alone, from the blocks' joint one with the latent values u: any
random effects, and those at the knots.

Split a part's sums into M for the latent values, C between them and the columns, and gram for
those. With r replicates, integrating u out gives

    logdet + r log det M,      gram - C^T M^-1 C,

and for each column the posterior mean -M^-1 C. Derivatives take a second pass, in which the columns
are moved by that mean. Since it minimises the quadratic forms, their first derivatives need no
correction. The knots' prior is one of the blocks, and that of the effects is in ``effect_prior``.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..covariances.covariance import Covariance
from ..covariances.effects import Effects
from ..solvers.latents import Posterior
from ..solvers.linalg import cholesky, lower_inverse
from .block_sums import BlockLikelihood, folded_gram, mixed
from .effect_prior import EffectPrior, prior_variances
from .totals import Derivatives, Scores, Sums


class Integrated(NamedTuple):
    """The latent values' ``posterior``, their term of logdet, and a W with W^T W = C^T M^-1 C."""

    posterior: Posterior
    logdet: float
    white: Tensor


def integrated(sums: Tensor, variances: Tensor) -> Integrated:
    """Integrate over ``sums``, [M, C], whose first latent values still lack their prior
    ``variances``."""
    count = len(sums)
    precision = sums[:, :count].clone()
    precision.diagonal()[: len(variances)] += 1 / variances
    factor = cholesky(precision)
    white = torch.linalg.solve_triangular(factor, sums[:, count:], upper=False)
    mean = -torch.linalg.solve_triangular(factor.T, white, upper=True)
    logdet = 2 * float(factor.diagonal().log().sum()) + float(variances.log().sum())
    return Integrated(Posterior(mean, lower_inverse(factor).T), logdet, white)


class _Latest(NamedTuple):
    covariance: Covariance
    joint: Sums
    marginal: Sums
    posteriors: dict[int, Posterior]


class MarginalLikelihood:
    """The data's ``Likelihood``. Any ``workers`` has ``joint``'s methods, and makes its passes."""

    def __init__(self, joint: BlockLikelihood, workers: Any = None) -> None:
        self.joint = joint
        self._workers: Any = workers or joint
        self.count = round(sum(part.count for part in joint.parts))
        self._latest: _Latest | None = None

    def sums(self, covariance: Covariance) -> Sums:
        self._latest = None
        found, posteriors = self._workers.sums(covariance), {}
        logdet, gram = found.logdet, found.gram
        for number, sums in found.latents.items():
            variances = prior_variances(self._effects(number, covariance))
            posteriors[number], of_latents, white = integrated(sums, variances)
            logdet += self.joint.parts[number].replicates * of_latents
            gram = gram - folded_gram(white[None], white[None], self.joint.terms).numpy()
        self._latest = _Latest(covariance, found, Sums(logdet, gram), posteriors)
        return self._latest.marginal

    def posteriors(self, covariance: Covariance) -> dict[int, Posterior]:
        if not self.joint.needs_sums_first:
            return {}
        if self._latest is None or self._latest.covariance is not covariance:
            self.sums(covariance)
        assert self._latest is not None
        return self._latest.posteriors

    def _effects(self, number: int, covariance: Any) -> Effects | None:
        return covariance.effects if self.joint.with_latents[number].levels else None

    def _effect_prior(self, number: int) -> EffectPrior | None:
        assert self._latest is not None
        covariance, joint, _, posteriors = self._latest
        effects, replicates = self._effects(number, covariance), self.joint.parts[number].replicates
        sums, posterior = joint.latents[number], posteriors[number]
        return EffectPrior(effects, sums, posterior, replicates) if effects else None

    def scores(self, covariance: Covariance, mix: np.ndarray) -> Scores:
        """The joint scores, less the part of the information that a change of u could take up."""
        posteriors = self.posteriors(covariance)
        found = self._workers.scores(covariance, mix, posteriors)
        total = Scores(found.gradient, found.information, found.second_derivatives)
        for number, cross in found.latents.items():
            white = posteriors[number].root.T @ cross
            white[-1] = 0  # a factor on the whole covariance moves no latent value
            nothing = np.zeros_like(found.gradient)
            total += Scores(nothing, -_products(white), nothing)
            if prior := self._effect_prior(number):
                total += prior.scores(cross, mix)
        return total

    def by_row(self, covariance: Covariance, mix: np.ndarray) -> tuple[np.ndarray, ...]:
        """The diagonals of W and of the data's precision Q, and Q Z mix, if ``joint`` is a
        ``PseudoLikelihood``. Q is the sum of the blocks' D, less (D F) (D F)^T of that sum."""
        rows = self._workers.by_row(covariance, mix, self.posteriors(covariance))
        explained = rows[:, 2] ** 2 + np.einsum("ik,ik->i", rows[:, 4:], rows[:, 4:])
        return rows[:, 0], rows[:, 1] - explained, rows[:, 3]

    def derivatives(self, covariance: Covariance, mix: np.ndarray | None) -> Derivatives:
        """The joint derivatives, corrected for u. Let M_j and C_j be the derivatives of M and C at
        the posterior mean, in coordinates in which M = I. Then logdet_j gains r tr M_j, the
        information gains r <M_j, M_k> / 2, and the Hessian loses that and <C_j mix, C_k mix>."""
        found = self._workers.derivatives(covariance, mix, self.posteriors(covariance))
        logdet, fisher, hessian = found.logdet, found.fisher, found.hessian
        for number, first in found.latents.items():
            among, across = first.tensor_split([first.shape[1]], dim=-1)
            r = self.joint.parts[number].replicates
            logdet = logdet + r * among.diagonal(0, 1, 2).sum(1).numpy()
            information = r / 2 * _products(among)
            fisher = fisher + information
            if mix is not None:
                hessian = hessian - information - _products(mixed(across, mix))
        sums = self._latest.marginal if found.latents and self._latest else found.sums
        total = Derivatives(sums, logdet, found.gram, fisher, hessian)
        for number, first in found.latents.items():
            if prior := self._effect_prior(number):
                total = prior.added_to(total, first, mix)
        return total


def _products(stack: Tensor) -> np.ndarray:
    """The inner products of the tensors that are stacked in front."""
    flat = stack.flatten(1)
    return (flat @ flat.T).numpy()
