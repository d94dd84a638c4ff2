"""The exact marginal likelihood of an ExactGP, with its derivatives and Fisher information."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from .._engine.linalg import cholesky
from .dense import densify
from .gaussian import log_density
from .parameters import Parameters
from .private_model import PrivateModel, active_dims_of
from .second_order import guard_second_derivatives

# On a GPU, a Hessian's rows are taken at once while a matrix for each fits in this many entries,
# 256 MB. Beyond that the kernels are long enough to hide their launches.
_VECTORISED_ENTRIES = 2**25


class ExactMarginalLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's ``ExactMarginalLogLikelihood`` by dense Cholesky at every size, with no jitter.

    ``mll(model(x), y)`` is scaled as GPyTorch's is. The other methods treat the total negative log
    density of the training data and priors as a function of ``theta``: the trainable scalars, as
    labelled by ``names``, on their natural scale or, with ``raw=True``, the unconstrained one. They
    default to the current values, and never change the model. A float64 ``theta``
    evaluates a float32 model in float64.
    """

    # Whether the private copy's kernels return unevaluated matrices, for a subclass to inspect.
    _lazy_kernels = False
    # The default serves pickles that were written without this attribute.
    _active_dims: tuple[tuple[Any, Tensor], ...] = ()

    def __init__(self, likelihood: Any, model: Any) -> None:
        super().__init__(likelihood, model)
        self._active_dims = active_dims_of(self)

    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError(
                f"Expected a MultivariateNormal, not a {type(function_dist).__name__}. "
                "Call mll(model(x), y)."
            )
        value = self._log_density(self, function_dist, target, *params, **kwargs)
        for term in self.model.added_loss_terms():
            value = value + term.loss(*params)
        for log_prior in _log_priors(self.model):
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
        return self._total(lambda *at: -self._log_density(*at), self._point(theta, raw), raw)

    def gradient(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        with torch.inference_mode(False):
            point = self._point(theta, raw).clone()
            return torch.autograd.functional.jacobian(lambda t: self.nll(t, raw), point)

    def hessian(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The exact Hessian of ``nll``: the observed information."""
        return _hessian(lambda t: self.nll(t, raw), self._point(theta, raw), self._entries)

    def fisher(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The expected information, tr(S^-1 S_j S^-1 S_k) / 2 + m_j^T S^-1 m_k for covariance S and
        mean m, plus the curvature of the priors."""
        return _hessian(
            lambda t: self._total(self._divergence, t, raw), self._point(theta, raw), self._entries
        )

    def _total(self, loss: Callable[..., Tensor], theta: Tensor, raw: bool) -> Tensor:
        """``loss`` of the training data at ``theta``, summed, less added terms and log priors.
        A prior counts once, however many the batches."""
        private = self._private(theta, raw)
        with private.running():
            prior, inputs = private.training_prior()
            losses = loss(private, prior, private.model.train_targets, *inputs)
            added = (term.loss(*inputs) for term in private.model.added_loss_terms())
            total = losses.sum() - sum(term.expand(losses.shape).sum() for term in added)
            total = total - sum(term.sum() for term in _log_priors(private.model))
        private.check_graph(total)
        return guard_second_derivatives(total)

    # In these methods, ``owner`` has the ``model`` and ``likelihood`` from which ``prior`` comes:
    # it is this object itself, or a private copy.
    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        return log_density(*self._moments(owner, prior, target, *params, **kwargs))

    def _divergence(self, owner: Any, prior: Any, target: Tensor, *params: Any) -> Tensor:
        """The Kullback-Leibler divergence from the present parameters, to second order."""
        covariance, residual = self._moments(owner, prior, target, *params)
        factor = cholesky(covariance.detach())

        def whiten(columns: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor, columns, upper=False)

        spread = whiten(whiten(covariance - covariance.detach()).mT).square().sum((-2, -1))
        shift = whiten((residual - residual.detach()).unsqueeze(-1)).square().sum((-2, -1))
        return spread / 4 + shift / 2

    def _moments(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        """The dense covariance of the observed targets, and their residuals."""
        marginal = owner.likelihood(prior, *params, **kwargs)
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

    @property
    def _entries(self) -> int:
        """About as many as the covariances hold."""
        targets, inputs = self.model.train_targets, self.model.train_inputs
        if targets is None or not inputs:
            return 0
        return targets.numel() * max(targets.shape[-1], inputs[0].shape[-2])

    def _trainable(self) -> Parameters:
        return Parameters(self.model, self.likelihood)

    def _point(self, theta: Any, raw: bool) -> Tensor:
        trainable = self._trainable()
        current = trainable.vector(raw, trainable.dtype)
        if isinstance(theta, Tensor):  # a float32 theta must not round a float64 model's data
            dtype = torch.promote_types(theta.dtype, current.dtype)
            return theta.to(trainable.device_for(dtype)).to(dtype)
        return current if theta is None else current.new_tensor(theta)

    def _private(self, theta: Tensor, raw: bool) -> PrivateModel:
        private = PrivateModel(self.model, self.likelihood, theta, raw, lazy=self._lazy_kernels)
        private.recover_active_dims(self._active_dims)
        return private


def _log_priors(model: Any) -> Iterator[Tensor]:
    for _, module, prior, closure, _ in model.named_priors():
        yield prior.log_prob(closure(module))


def _hessian(function: Any, point: Tensor, entries: int) -> Tensor:
    """``entries`` is the size of the covariance, all batches together."""
    if not len(point):
        return point.new_zeros(0, 0)
    with torch.inference_mode(False):
        hessian = None
        if point.device.type != "cpu" and entries * len(point) <= _VECTORISED_ENTRIES:
            with contextlib.suppress(RuntimeError):  # not every backward pass can be vectorised
                hessian = _rows_at_once(function, point.clone().requires_grad_())
        if hessian is None:
            hessian = torch.autograd.functional.hessian(function, point.clone())
    return (hessian + hessian.T) / 2


def _rows_at_once(function: Any, point: Tensor) -> Tensor:
    """``vectorize=True`` would still launch each matrix product once for each row."""
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad(function(point), point, create_graph=True)
    rows = torch.eye(len(point), dtype=point.dtype, device=point.device)
    return torch.func.vmap(lambda row: torch.autograd.grad(gradient, point, row)[0])(rows)
