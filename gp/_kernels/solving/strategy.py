"""Exact predictions, in float64, from a factor or a solver that is kept between them.

For the noisy covariance K of the training rows, their residuals r, and their covariance C with the
new rows, the posterior has the mean m + C^T K^-1 r and the covariance K_new - C^T K^-1 C.
"""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._device import like, widen
from .dense import Deferred, common_shape, densify, is_selection
from .exact_covariance import ExactCovariance, evaluated
from .factors import CROSS_MATRICES, check_room, root
from .large_posterior import LargePosterior
from .matern_operator import MaternOperator
from .ownership import parts_of
from .solvers import Dense, Solver, solver_for

# A missing target is a zero with this many times the prior's variance as its noise, so it tells
# nothing. Unlike dropping its row, that lets each member of a batch miss different ones.
_MISSING_NOISE = 1e12
# So many entries cost less than the torch calls of a second evaluation, even if nobody reads them.
_FEW_ENTRIES = 2**12


@dataclass
class _Conditioned:
    """What the training data leave: a solver for K, and ``weights``. Those are L^-1 r if the
    solver has a factor L, and otherwise K^-1 r."""

    solver: Solver
    weights: Tensor
    has_graph: bool
    is_spent: bool = False  # whether a backward pass has freed its graph


class _Reduced(Deferred):
    """The posterior covariance, as prior - left^T right. Its diagonal needs no other entry."""

    def _entries(self) -> Tensor:
        prior, left, right = self._args
        return densify(prior) - left.mT @ right

    def _diagonal(self) -> Tensor:
        prior, left, right = self._args
        return prior._diagonal() - (left * right).sum(-2)

    def _size(self) -> torch.Size:
        batch = common_shape(part.shape[:-2] for part in self._args)
        return batch + self._args[0].shape[-2:]


class ExactStrategy(DefaultPredictionStrategy):
    """GPyTorch's prediction strategy for a model of ours. ``fast_pred_var`` does not change it."""

    lik_train_train_covar: LinearOperator

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._noisy, prior = self.lik_train_train_covar, self.train_prior_dist
        base = getattr(prior.lazy_covariance_matrix, "base", None)
        if isinstance(base, operators.KroneckerProductLinearOperator):
            # BoTorch's higher-order model takes this attribute apart.
            plain = type(prior)(prior.mean, evaluated(base, True).to(prior.loc))
            self.lik_train_train_covar = self.likelihood(plain, self.train_inputs)._covar
        self._may_have_graph = torch.is_grad_enabled()
        self._conditioned: _Conditioned | None = None
        # For a fantasy: the factor of the earlier rows, and the noisy covariance of the added ones.
        self._border: tuple[Dense, LinearOperator] | None = None

    @property
    def lacks_graph(self) -> bool:
        """Whether a prediction now needs a graph through the training data, and this has none."""
        is_spent = self._conditioned is not None and self._conditioned.is_spent
        return _wants_graph() and (is_spent or not self._may_have_graph)

    def exact_prediction(self, *joint: Any, **parts: Any) -> tuple[Tensor, LinearOperator]:
        if len(joint) == 2:  # until version 1.15.2, GPyTorch passes the joint mean and covariance
            (mean, covariance), n = joint, self.num_train
            joint = mean[..., n:], covariance[..., n:, n:], covariance[..., n:, :n]
        return self._posterior(*joint, **parts)

    def _posterior(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        cross, prior = _together(test_train_covar, test_test_covar) or (test_train_covar, None)
        cross, (solver, weights) = evaluated(cross, True), self._solver_and_weights()
        large = LargePosterior.of(cross, solver)
        if settings.skip_posterior_variances.on():
            if isinstance(solver, Dense):
                weights = torch.linalg.solve_triangular(solver.factor.mT, weights, upper=True)
            kriged = large.mean(weights) if large else cross @ weights
            mean = like(widen(test_mean) + kriged.squeeze(-1), test_mean)
            shape, options = test_test_covar.shape, {"dtype": mean.dtype, "device": mean.device}
            return mean, operators.ZeroLinearOperator(*shape, **options)
        if large:
            mean = like(widen(test_mean) + large.mean(weights).squeeze(-1), test_mean)
            covariance = large.covariance(evaluated(test_test_covar, True))
            return mean, ExactCovariance.like(covariance, mean)
        check_room(cross.shape, CROSS_MATRICES, weights.device)
        left = densify(cross).mT
        if isinstance(solver, Dense):
            left = right = solver.whiten(left)
        else:
            right = solver.solve(left)
        mean = like(widen(test_mean) + (left.mT @ weights).squeeze(-1), test_mean)
        prior = evaluated(test_test_covar, True) if prior is None else prior
        prior = operators.to_linear_operator(prior)
        if any(map(is_selection, parts_of(prior))):  # GPyTorch finds its diagonal in m^3 memory
            prior = operators.DenseLinearOperator(densify(prior))
        return mean, ExactCovariance.like(_Reduced(prior, left, right), mean)

    def _solver_and_weights(self) -> tuple[Solver, Tensor]:
        wants_graph, kept = _wants_graph(), self._conditioned
        if kept is None or kept.has_graph != wants_graph:
            with torch.set_grad_enabled(wants_graph):
                kept = self._conditioned = self._condition(wants_graph)
        return kept.solver, kept.weights

    def _condition(self, has_graph: bool) -> _Conditioned:
        covariance = self._noisy
        residuals = widen(self.train_labels) - widen(self.train_prior_dist.loc)
        if (missing := _missing(residuals)) is not None:
            noise = _MISSING_NOISE * covariance._diagonal().detach().max()
            covariance = covariance + operators.DiagLinearOperator(noise * like(missing, noise))
            residuals = residuals.masked_fill(missing, 0)
        is_bordered = self._border is not None and missing is None and not has_graph
        solver = self._bordered() if is_bordered else solver_for(covariance)
        if isinstance(solver, Dense):
            solver = Dense(factor=solver.factor)  # the matrix is let go
        weigh = solver.whiten if isinstance(solver, Dense) else solver.solve
        kept = _Conditioned(solver, weigh(residuals.unsqueeze(-1)), has_graph)
        if kept.weights.requires_grad:
            kept.weights.register_hook(lambda _: setattr(kept, "is_spent", True))
        return kept

    def _bordered(self) -> Dense:
        """The factor [[L, 0], [V^T, chol(K_added - V^T V)]], where V = L^-1 C."""
        assert self._border is not None
        earlier, added = self._border
        n = earlier.factor.shape[-1]
        cross = self.train_prior_dist.lazy_covariance_matrix[..., n:, :n]
        white = earlier.whiten(densify(evaluated(cross, True)).mT)
        corner = root(densify(evaluated(added, True)) - white.mT @ white)
        factor = corner.new_zeros(*corner.shape[:-2], self.num_train, self.num_train)
        factor[..., :n, :n], factor[..., n:, :n] = earlier.factor, white.mT
        factor[..., n:, n:] = corner
        return Dense(factor=factor)

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "ExactStrategy":
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        fantasy = ExactStrategy(full_inputs, full_output, full_targets, likelihood)
        kept, n = self._conditioned, self.num_train
        if kept is not None and isinstance(kept.solver, Dense):
            mean = full_output.loc[..., n:].unflatten(-1, (-1, *self.train_shape[1:]))
            added = type(full_output)(mean, full_output.lazy_covariance_matrix[..., n:, n:])
            noisy = likelihood(added, inputs, **kwargs)
            fantasy._border = kept.solver, noisy.lazy_covariance_matrix
        return fantasy

    def __reduce__(self) -> Any:
        return type(None), ()  # a pickled model makes its factor anew, as a copied one does


def _together(cross: Any, among: Any) -> Any:
    """A Matérn kernel's two covariances of a few new points, from one evaluation."""
    first: Any = getattr(cross, "base", None)
    second: Any = getattr(among, "base", None)
    if not all(isinstance(part, LazyEvaluatedKernelTensor) for part in (first, second)):
        return None
    if first.kernel is not second.kernel or first.x2.shape[:-2] != second.x2.shape[:-2]:
        return None
    if torch.jit.is_tracing() or among.shape.numel() > _FEW_ENTRIES:
        return None
    columns = torch.cat([first.x2, second.x2], -2)
    both = LazyEvaluatedKernelTensor(first.x1, columns, first.kernel, first.last_dim_is_batch)
    if (matern := MaternOperator.of(both, wide=True)) is None:
        return None
    return matern.tensor.split([first.x2.shape[-2], second.x2.shape[-2]], -1)


def _wants_graph() -> bool:
    return torch.is_grad_enabled() and settings.detach_test_caches.off()


def _missing(residuals: Tensor) -> Tensor | None:
    """Which targets are left out, if any. A mask leaves a row out of the whole batch."""
    policy = settings.observation_nan_policy.value()
    if policy == "ignore" or not (missing := residuals.isnan()).any():
        return None
    return missing.reshape(-1, missing.shape[-1]).any(0) if policy == "mask" else missing
