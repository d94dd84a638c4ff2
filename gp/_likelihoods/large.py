"""The exact likelihood of a large map, as ``fit`` searches it: by the solver of the one-line swap.

That gives values and gradients. The Hessian is a central difference of gradients, which is smooth
because the search keeps its probes, its blocks and its trees.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor

from .._engine.thresholds import THRESHOLDS
from .._kernels.solving import solvers
from .._kernels.solving.system import Fitting
from .._optimize.minimize import Search, descend, minimize
from .._optimize.secant import UpdatedHessian
from .exact import ExactMarginalLikelihood
from .lazy import LazyLikelihood
from .log_scale import LogScale

# A difference errs by the square of this step, and by the solver's tolerance over it.
_STEP = 5e-3
# BFGS runs until a step gains less than the first. The search ends within the second of the highest
# log-likelihood, which is 0.07 standard errors.
_PILOT_GAIN, _TOLERANCE = 0.3, 0.0025


class TreeLikelihood(LazyLikelihood):
    fitting: Fitting

    @classmethod
    def instead_of(cls, mll: ExactMarginalLikelihood) -> "TreeLikelihood | None":
        """The same likelihood, if a tree serves it."""
        inputs = mll.model.train_inputs
        is_large = inputs and inputs[0].shape[-2] > THRESHOLDS.tree_sites
        if type(mll) is not ExactMarginalLikelihood or not is_large:
            return None
        found = cls(mll.likelihood, mll.model)
        found._given, found._active_dims, found.fitting = mll._given, mll._active_dims, Fitting()
        with torch.inference_mode(False), torch.enable_grad():
            theta = found._trainable().vector(raw=False, dtype=torch.float64)
            private = found._private(theta.requires_grad_(), raw=False)
            with private.running():
                marginal = found._marginal(private, private.training_prior())
                is_served = type(marginal) is MultivariateNormal and solvers.takes_a_tree(
                    marginal.lazy_covariance_matrix
                )
        return found if is_served else None

    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        marginal = owner.likelihood(prior, *params, **kwargs)
        covariance, residual = marginal.lazy_covariance_matrix, self._residual(marginal, target)
        if not (seen := ~residual.isnan().reshape(-1, residual.shape[-1]).any(0)).all():
            covariance, residual = MaskedLinearOperator(covariance, seen, seen), residual[..., seen]
        return solvers.log_density(covariance, residual, self.fitting)


class Differenced(LogScale):
    """A ``LogScale`` whose Hessian is a difference of gradients."""

    def natural_derivative(self, name: str, z: np.ndarray) -> np.ndarray:
        if name == "gradient":
            return super().natural_derivative(name, z)
        return self._cached("hessian", z, lambda: self._natural_differences(z))

    def _natural_differences(self, z: np.ndarray) -> np.ndarray:
        def gradient(moved: np.ndarray) -> np.ndarray:
            return self._mll.gradient(self.natural(moved)[0]).cpu().numpy()

        rows = np.array([gradient(z + h) - gradient(z - h) for h in _STEP * np.eye(len(z))])
        # Near a bound a step hardly moves theta, so the other parameter's row has the digits.
        jacobian = self.natural(z)[1]
        return (rows + rows.T) / (2 * _STEP * (jacobian[:, None] + jacobian))

    def check_hessian(self, z: np.ndarray) -> None:
        """The check is a difference of gradients too."""


def search_on_trees(
    mll: TreeLikelihood,
    objective: LogScale,
    search: Search,
    steps: int,
    show: Callable[[Search], None],
) -> None:
    """Come near by BFGS. Then choose the probes and the blocks for good, and take Newton's steps,
    with a new Hessian only to confirm the end."""
    search.rounding, search.has_drifting_values = lambda z: _TOLERANCE, True
    if mll.fitting.kept is None:
        search.value = objective.value(search.z)
        descend(objective, search, steps, show, _PILOT_GAIN)
        mll.fitting.kept = {}
        objective.forget()
    while not (search.converged or search.stalled or search.iterations >= steps):
        before = search.z
        minimize(UpdatedHessian(objective), search, "newton", len(before), show, _TOLERANCE)
        if not np.array_equal(search.z, before):
            search.converged = search.stalled = False
