"""The negative log-likelihood with the mean profiled out, from the engine's sums.

Let the covariance be s V, and M = X^T V^-1 X. At the best beta the residual's quadratic form is Q,
and with m observations, less p under REML,

    nll = (logdet V + Q / s + m log(2 pi s) + log det M) / 2,

where only REML has the last term. The best s is Q / m, as in appendix B of Geoga et al. (2022).
Derivatives in log s follow from this formula, and cost the engine nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.sum import Sum
from ..._engine.likelihood.totals import Likelihood
from ..model.problem import Problem

# The error of an entry of V, from its table and its factorisation.
_ENTRY_ERROR = 4e-16
# Rounding can take a quadratic form of 0 this far below it.
_EXACT_FIT = 1e-6


@dataclass(frozen=True)
class Expansion:
    """Derivatives in the covariance's parameters, one of which is replaced by log s."""

    gradient: np.ndarray
    fisher: np.ndarray
    hessian: np.ndarray | None
    beta_jacobian: np.ndarray  # (p, parameters)
    eigenvalue: float  # a typical small one of V: sqrt(m / tr V^-2)
    rounding: float  # of the value: tr(V^-1 E) for random errors E in the entries of V


class Profiled:
    """The negative log-likelihood at one covariance. If ``scale`` is None, the best one is taken.

    ``with_gradient`` takes the first derivatives in the same pass as the value. If ``averaged``,
    they come with the average information in place of Fisher's. A ``prior`` (r, b) adds
    r |beta|^2 / 2 + b . beta to the value, and needs a ``scale``.
    """

    def __init__(
        self,
        problem: Problem,
        likelihood: Likelihood,
        covariance: Sum,
        scale: float | None,
        with_gradient: bool = False,
        averaged: bool = False,
        prior: tuple[float, Any] = (0.0, 0.0),
    ) -> None:
        self._problem, self._likelihood, self._covariance = problem, likelihood, covariance
        self._averaged = averaged
        with_gradient = with_gradient and not self._averaged  # scores need beta first
        self._first = likelihood.derivatives(covariance, None) if with_gradient else None
        sums = self._first.sums if self._first else likelihood.sums(covariance)
        p, reml = problem.p, problem.options.reml
        ridge, linear = ((scale or 0.0) * term for term in prior)
        try:
            factor = np.linalg.cholesky(sums.gram[:p, :p] + ridge * np.eye(p))
            self._root = np.linalg.inv(factor).T  # of M^-1
        except np.linalg.LinAlgError:
            raise NotPSDError("The covariates are collinear under this covariance.") from None
        self._inverse = self._root @ self._root.T
        self.beta = self._inverse @ (sums.gram[:p, p] - linear)
        self._w = np.append(-self.beta, 1)
        squares, self._count = self._w @ sums.gram @ self._w, likelihood.count - p * reml
        # Equal counts, and any values under a held sigma, may be fitted exactly.
        if not squares > (-_EXACT_FIT if problem.is_latent or problem.holds("sigma") else 0):
            raise NotPSDError("The covariance is singular to rounding.")
        self.scale = float(squares / self._count) if scale is None else scale
        self._fit = squares / self.scale
        logdet = sums.logdet - (2 * np.log(np.diag(self._root)).sum() if reml else 0)
        self.value = float(logdet + self._fit + self._count * math.log(math.tau * self.scale)) / 2
        self.value += float((ridge * self.beta / 2 + linear) @ self.beta) / self.scale
        self.beta_covariance = self.scale * self._inverse
        self._expansion: Expansion | None = None

    def expansion(
        self, order: int, scale_place: int, nugget_place: int, wanted: Parameters | None = None
    ) -> Expansion:
        """Return derivatives up to ``order``. Any ``wanted`` limits the Hessian to its entries."""
        known, places = self._expansion, (scale_place, nugget_place)
        if known is None and self._averaged:
            known = self._scored(*places)
        if known is None or (order == 2 and known.hessian is None):
            covariance = self._covariance.wanting(wanted) if wanted else self._covariance
            exact = self._expand(covariance, order, *places)
            if known and self._averaged:
                exact = replace(known, hessian=exact.hessian, beta_jacobian=exact.beta_jacobian)
            known = exact
        self._expansion = known
        return known

    @property
    def mix(self) -> np.ndarray:
        """The combinations of [X, y] whose quadratic forms the derivatives follow."""
        mix = self._w[:, None] / math.sqrt(self.scale)
        if not self._problem.options.reml:
            return mix
        return np.hstack([mix, np.vstack([self._root, np.zeros(self._problem.p)])])

    def _scored(self, scale_place: int, nugget_place: int) -> Expansion:
        """Return the gradient and the average information, with no Jacobian of beta."""
        found = self._likelihood.scores(self._covariance, self.mix)
        gradient, places = found.gradient.copy(), np.arange(len(found.gradient))
        gradient[scale_place], places[scale_place] = (self._count - self._fit) / 2, -1
        information = found.information[np.ix_(places, places)] + np.diag(
            found.second_derivatives.clip(min=0)
        )
        beta_jacobian = np.zeros((self._problem.p, len(places)))
        return self._with_conditioning(gradient, information, None, beta_jacobian, nugget_place)

    def _expand(
        self, covariance: Sum, order: int, scale_place: int, nugget_place: int
    ) -> Expansion:
        """With w = (-beta, 1), and M_j and gram_j the derivatives of M and gram:

            2 gradient_j = logdet_j + w^T gram_j w / s + tr(M^-1 M_j).

        The engine's Hessian holds beta and the M^-1 of that formula fixed. Their changes subtract
        (gram_j w)^T M^-1 (gram_k w) / s, over the rows of X, and tr(M^-1 M_j M^-1 M_k) / 2.
        """
        p, reml = self._problem.p, self._problem.options.reml
        mix = self.mix
        if order == 2:
            found = self._likelihood.derivatives(covariance, mix)
        else:
            found = self._first or self._likelihood.derivatives(covariance, None)
        in_beta = (found.gram @ self._w)[:, :p]
        gradient = (found.logdet + np.einsum("jab,ac,bc->j", found.gram, mix, mix)) / 2
        gradient[scale_place] = (self._count - self._fit) / 2
        fisher = _with_row(found.fisher, scale_place, found.logdet / 2, self._likelihood.count / 2)
        hessian = None
        if order == 2:
            hessian = found.hessian - in_beta @ self._inverse @ in_beta.T / self.scale
            if reml:
                changes = self._inverse @ found.gram[:, :p, :p]
                hessian -= np.einsum("jab,kba->jk", changes, changes) / 2
            cross = -found.gram @ self._w @ self._w / (2 * self.scale)
            hessian = _with_row(hessian, scale_place, cross, self._fit / 2)
        return self._with_conditioning(
            gradient, fisher, hessian, self._inverse @ in_beta.T, nugget_place
        )

    def _with_conditioning(
        self,
        gradient: np.ndarray,
        fisher: np.ndarray,
        hessian: np.ndarray | None,
        beta_jacobian: np.ndarray,
        nugget_place: int,
    ) -> Expansion:
        """Add the eigenvalue and the rounding, from the nugget's information, tr V^-2 / 2."""
        trace = max(2 * fisher[nugget_place, nugget_place], np.finfo(float).tiny)
        eigenvalue = math.sqrt(self._likelihood.count) / math.sqrt(trace)
        rounding = _ENTRY_ERROR * math.sqrt(self._problem.replicates * trace)
        return Expansion(gradient, fisher, hessian, beta_jacobian, eigenvalue, rounding)


def _with_row(matrix: np.ndarray, place: int, row: np.ndarray, corner: float) -> np.ndarray:
    matrix = matrix.copy()
    matrix[place] = matrix[:, place] = row
    matrix[place, place] = corner
    return matrix
