"""The exact marginal likelihood of an ExactGP, with its derivatives and Fisher information."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ._dense import densify
from ._gaussian import log_density
from ._linalg import cholesky
from ._parameters import Parameters
from ._second_order import dense_operators, guard_second_derivatives


class ExactMarginalLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's ``ExactMarginalLogLikelihood`` by dense Cholesky at every size, with no jitter.

    ``mll(model(x), y)`` is scaled as GPyTorch's is. The other methods treat the total negative log
    density of the training data and priors as a function of ``theta``: the trainable scalars, as
    labelled by ``names``, on their natural scale or, with ``raw=True``, the unconstrained one. They
    default to the current values, and never change the model. A float64 ``theta``
    evaluates a float32 model in float64.
    """

    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError(
                f"Expected a MultivariateNormal, not a {type(function_dist).__name__}. "
                "Call mll(model(x), y)."
            )
        value = self._log_density(function_dist, target, *params, **kwargs)
        for term in self.model.added_loss_terms():
            value = value + term.loss(*params)
        for log_prior in self._log_priors():
            value = value + log_prior.reshape(*log_prior.shape[: value.dim()], -1).sum(-1)
        return guard_second_derivatives(value / function_dist.event_shape.numel())

    @property
    def names(self) -> list[str]:
        """A label for each entry of ``theta``, in ``model.named_parameters()`` order."""
        return self._trainable().names

    def theta(self, raw: bool = False) -> Tensor:
        """A copy of the trainable scalars."""
        return self._trainable().vector(raw)

    def nll(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The negative log-likelihood, with its constant, summed over batches, less log priors."""
        with self._at(self._point(theta, raw), raw) as prior:
            density = self._log_density(prior, self.model.train_targets, *self.model.train_inputs)
            return guard_second_derivatives(self._penalty(density.shape) - density.sum())

    def gradient(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        with torch.inference_mode(False):
            point = self._point(theta, raw).clone()
            return torch.autograd.functional.jacobian(lambda t: self.nll(t, raw), point)

    def hessian(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The exact Hessian of ``nll``: the observed information."""
        return _hessian(lambda t: self.nll(t, raw), self._point(theta, raw))

    def fisher(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The expected information, tr(S^-1 S_j S^-1 S_k) / 2 + m_j^T S^-1 m_k for covariance S and
        mean m, plus the curvature of the priors."""

        def divergence(point: Tensor) -> Tensor:
            with self._at(point, raw) as prior:
                value = self._divergence(prior, self.model.train_targets, *self.model.train_inputs)
                return guard_second_derivatives(self._penalty(value.shape) + value.sum())

        return _hessian(divergence, self._point(theta, raw))

    def _log_density(self, prior: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        return log_density(*self._moments(prior, target, *params, **kwargs))

    def _divergence(self, prior: Any, target: Tensor, *params: Any) -> Tensor:
        """The Kullback-Leibler divergence from the present parameters, to second order."""
        covariance, residual = self._moments(prior, target, *params)
        factor = cholesky(covariance.detach())

        def whiten(columns: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor, columns, upper=False)

        spread = whiten(whiten(covariance - covariance.detach()).mT).square().sum((-2, -1))
        shift = whiten((residual - residual.detach()).unsqueeze(-1)).square().sum((-2, -1))
        return spread / 4 + shift / 2

    def _moments(
        self, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        """The dense covariance of the observed targets, and their residuals."""
        marginal = self.likelihood(prior, *params, **kwargs)
        residual = self._residual(marginal, target)
        if isinstance(marginal, MultitaskMultivariateNormal):
            residual = (residual if marginal._interleaved else residual.mT).flatten(-2)
        covariance = densify(marginal.lazy_covariance_matrix)
        if gpytorch.settings.observation_nan_policy.value() == "mask":
            seen = ~residual.isnan().reshape(-1, residual.shape[-1]).any(0)
            covariance, residual = covariance[..., seen, :][..., seen], residual[..., seen]
        return covariance, residual.to(covariance.dtype)

    def _residual(self, marginal: Any, target: Tensor) -> Tensor:
        event = marginal.event_shape
        if target.shape[-len(event) :] != event:
            raise ValueError(
                f"The targets have shape {tuple(target.shape)}, which must end in {tuple(event)}. "
                "Squeeze a column, and put replicates in front."
            )
        masking = gpytorch.settings.observation_nan_policy.value() == "mask"
        if (target.isinf() if masking else ~target.isfinite()).any():
            raise ValueError(
                "The targets hold NaN or inf. Drop those rows, or for NaN use "
                "gpytorch.settings.observation_nan_policy('mask')."
            )
        return target - marginal.mean

    def _log_priors(self) -> Iterator[Tensor]:
        for _, module, prior, closure, _ in self.model.named_priors():
            yield prior.log_prob(closure(module))

    def _penalty(self, batch: torch.Size) -> Any:
        """What ``nll`` holds besides the density. A prior counts once, however many the batches."""
        added = (term.loss(*self.model.train_inputs) for term in self.model.added_loss_terms())
        return -sum(t.expand(batch).sum() for t in added) - sum(t.sum() for t in self._log_priors())

    def _trainable(self) -> Parameters:
        return Parameters({"": self.model, "likelihood": self.likelihood})

    def _point(self, theta: Any, raw: bool) -> Tensor:
        current = self.theta(raw)
        if isinstance(theta, Tensor):  # a float32 theta must not round a float64 model's data
            return theta.to(current.device, torch.promote_types(theta.dtype, current.dtype))
        return current if theta is None else current.new_tensor(theta)

    @contextlib.contextmanager
    def _at(self, theta: Tensor, raw: bool) -> Iterator[Any]:
        """The prior at the training inputs. Kernels are lazy, so use it inside the context."""
        if self.model.train_inputs is None or self.model.train_targets is None:
            raise ValueError("The model has no training data. Call model.set_train_data first.")
        with (
            self._trainable().substituted(theta, raw),
            dense_operators(),
            gpytorch.settings.trace_mode(True),
            gpytorch.settings.debug(False),
            gpytorch.settings.fast_computations(False, False, False),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("error", ".*added jitter", NumericalWarning)
            try:
                yield self.model(*self.model.train_inputs)
            except NumericalWarning as warning:
                raise NotPSDError(
                    "A matrix inside the model is not positive definite, and GPyTorch would add "
                    "jitter. Inducing points that coincide, or are too many for so smooth a "
                    "kernel, are the likely cause: use fewer."
                ) from warning


def _hessian(function: Any, point: Tensor) -> Tensor:
    with torch.inference_mode(False):
        hessian = torch.autograd.functional.hessian(function, point.clone())
    return (hessian + hessian.T) / 2
