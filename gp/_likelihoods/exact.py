"""The exact marginal likelihood of an ExactGP, with its derivatives and Fisher information."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from .._compiling import never_compiled
from .._device import is_autocast, like, never_autocast, rounds_products, widen
from .._engine.solvers.gaussian import log_density
from .._engine.solvers.linalg import cholesky
from .._kernels.solving.dense import densify
from .._kernels.solving.factors import LIKELIHOOD_MATRICES, check_room
from .._warnings import warn
from .arguments import Given, arguments_for, read_given, warn_if_ambiguous
from .derivatives import derivatives
from .hessian_check import WRONG_HESSIAN, contradicts
from .private.parameters import Parameters
from .private.private_model import PrivateModel, active_dims_of
from .private.second_order import guard_second_derivatives

REMEDY = "Use gp.VecchiaLikelihood, or train with torch.optim and GPyTorch's own loss"


class ExactMarginalLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """The marginal likelihood of an exact GP, with its gradient, Hessian and Fisher information.

    It replaces GPyTorch's ``ExactMarginalLogLikelihood``, by dense Cholesky at every size, with no
    jitter. It serves GPyTorch's and BoTorch's exact models: multitask, batched, derivative, sparse,
    interpolated, deep and heteroskedastic. For a list of models, pass this class as the ``mll_cls``
    of ``SumMarginalLogLikelihood``, and fit each of its ``mlls``.

    :meth:`nll`, :meth:`gradient`, :meth:`hessian` and :meth:`fisher` are functions of ``theta``,
    the vector of the p trainable scalars. They evaluate a private copy of the model at its
    training data, in the widest type among ``theta``, the parameters and the data.

    :param likelihood: The model's Gaussian likelihood.
    :param model: An ``ExactGP``.
    :param likelihood_args: What follows ``y`` in ``mll(model(x), y, ...)``, as a tuple or a dict of
        keywords. By default the likelihood gets the model's training inputs, and a
        ``HadamardGaussianLikelihood`` the one of them that holds the tasks.
    """

    # Whether the private copy's kernels return unevaluated matrices, for a subclass to inspect.
    _lazy_kernels = False
    # The defaults serve pickles that were written without these attributes.
    _active_dims: tuple[tuple[Any, Tensor], ...] = ()
    _given: Given | None = None
    _arguments_checked = False
    # The names of the parameters whose Hessian was checked, and whether it was wrong.
    _hessian_verdict: tuple[list[str], bool] = [], False

    def __init__(self, likelihood: Any, model: Any, *, likelihood_args: Any = None) -> None:
        super().__init__(likelihood, model)
        self._active_dims = active_dims_of(self)
        self._given = read_given(likelihood_args)

    @never_compiled
    @never_autocast
    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The log-likelihood with log priors, divided by the number of targets as in GPyTorch.
        Call it as ``mll(model(x), y)``, which evaluates the model itself and not a copy."""
        if self._given and not (params or kwargs):
            params, kwargs = self._given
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
        """A copy of the trainable scalars, (p,), on the unconstrained scale if ``raw``."""
        return self._trainable().vector(raw)

    def nll(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The total negative log-likelihood less the log priors, as a differentiable scalar.

        It includes the constant, sums over batches, and counts each prior once.

        :param theta: The values (p,) that :attr:`names` labels, by default the model's own.
        :param raw: Whether ``theta`` is on the unconstrained scale, and not the natural one.
        """
        point = self._point(theta, raw)
        is_exposed = is_autocast(point.device) and torch._C._are_functorch_transforms_active()
        if is_exposed and point.dtype != torch.float64:
            # torch.func uses torch's own backward passes, which autocast spares only in float64.
            return like(self.nll(widen(point), raw), point)
        return self._total(lambda *args, **kwargs: -self._log_density(*args, **kwargs), point, raw)

    @never_compiled
    @never_autocast
    def gradient(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The gradient (p,) of :meth:`nll`, with the same arguments."""
        with torch.inference_mode(False):
            point = self._point(theta, raw).clone()
            return torch.autograd.functional.jacobian(lambda t: self.nll(t, raw), point)

    @never_compiled
    @never_autocast
    def hessian(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The exact Hessian (p, p) of :meth:`nll`, with the same arguments.

        It costs a backward pass for each parameter. The first Hessian is checked against a
        difference of gradients; if they disagree, it and all later ones come with a warning.
        """
        point, names = self._point(theta, raw), self.names
        gradient, hessian = derivatives(lambda t: self.nll(t, raw), point, self._entries)
        if self._hessian_verdict[0] != names:
            self._hessian_verdict = names, self._is_contradicted(hessian, gradient, point, raw)
        if self._hessian_is_wrong:
            warn(WRONG_HESSIAN)
        return hessian

    @never_compiled
    @never_autocast
    def fisher(self, theta: Tensor | None = None, raw: bool = False) -> Tensor:
        """The expected information (p, p) plus the priors' curvature, with ``nll``'s arguments.

        For covariance S and mean m, entry j, k is ``tr(S^-1 S_j S^-1 S_k) / 2 + m_j^T S^-1 m_k``.
        """
        point = self._point(theta, raw)
        return derivatives(lambda t: self._total(self._divergence, t, raw), point, self._entries)[1]

    @property
    def _hessian_is_wrong(self) -> bool:
        names, wrong = self._hessian_verdict
        return wrong and names == self.names

    def _is_contradicted(self, hessian: Tensor, gradient: Tensor, point: Tensor, raw: bool) -> bool:
        if point.dtype != torch.float64:  # its rounding is no fault, and would hide one
            with contextlib.suppress(RuntimeError):  # the model may hold on to its own type
                wide = widen(point.detach())
                if self._is_contradicted(widen(hessian), self.gradient(wide, raw), wide, raw):
                    gradient, hessian = derivatives(lambda t: self.nll(t, raw), wide, self._entries)
                    return self._is_contradicted(hessian, gradient, wide, raw)
            return False
        bounds = (-np.inf, np.inf) if raw else self._trainable().bounds()

        def gradient_at(moved: np.ndarray) -> np.ndarray:
            return self.gradient(point.new_tensor(moved), raw).cpu().numpy()

        matrix, vector, theta = (t.detach().cpu().numpy() for t in (hessian, gradient, point))
        return contradicts(matrix, vector, gradient_at, theta, bounds)

    @never_compiled
    @never_autocast
    def _total(self, loss: Callable[..., Tensor], theta: Tensor, raw: bool) -> Tensor:
        """``loss`` of the training data at ``theta``, summed, less added terms and log priors."""
        if not torch.is_grad_enabled():
            # Only a graph shows a path that theta misses. A sound model builds none here.
            constant = theta.clone()
            with torch.inference_mode(False), torch.enable_grad():
                total = self._total(loss, constant, raw)
            return total.clone()
        private = self._private(theta, raw)
        with private.running():
            prior = private.training_prior()
            params, kwargs = self._arguments(private)
            if self._given is None and not self._arguments_checked:
                warn_if_ambiguous(private.likelihood, prior.mean.to(theta.dtype), params)
                self._arguments_checked = True
            losses = loss(private, prior, private.model.train_targets, *params, **kwargs)
            added = (term.loss(*params) for term in private.model.added_loss_terms())
            total = losses.sum() - sum(term.expand(losses.shape).sum() for term in added)
            total = total - sum(term.sum() for term in _log_priors(private.model))
        private.check_graph(total)
        return guard_second_derivatives(total)

    # In these methods, ``owner`` has the ``model`` and ``likelihood`` from which ``prior`` comes:
    # it is this object itself, or a private copy.
    def _arguments(self, owner: Any) -> Given:
        """What the likelihood takes at the training data, for an owner in training mode."""
        model, inputs = owner.model, list(owner.model.train_inputs)
        if hasattr(model, "input_transform") and hasattr(model, "transform_inputs"):
            inputs[0] = model.transform_inputs(inputs[0])  # as BoTorch's own fit does
        given = self._given if owner is self else owner.own(self._given)
        return arguments_for(owner.likelihood, inputs, given)

    def _marginal(self, owner: Any, prior: Any) -> Any:
        params, kwargs = self._arguments(owner)
        return owner.likelihood(prior, *params, **kwargs)

    def _compared_rows(self, inputs: list[Tensor]) -> list[Tensor]:
        """The inputs at which a fit compares the user's own model with its copy."""
        return inputs

    def _description(self, owner: Any, prior: Any) -> dict[str, Tensor]:
        """The moments in which a fit compares the two models, for their ``prior`` at those rows."""
        marginal = self._marginal(owner, prior)
        return {"mean": marginal.mean, "covariance": densify(marginal.lazy_covariance_matrix)}

    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        covariance, residual = self._moments(owner, prior, target, *params, **kwargs)
        if rounds_products(covariance.device):
            return like(log_density(widen(covariance), widen(residual)), residual)
        return log_density(covariance, residual)

    def _divergence(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The Kullback-Leibler divergence from the present parameters, to second order."""
        covariance, residual = self._moments(owner, prior, target, *params, **kwargs)
        factor = cholesky(covariance.detach())

        def whiten(columns: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor, columns, upper=False)

        trace_term = whiten(whiten(covariance - covariance.detach()).mT).square().sum((-2, -1))
        mean_term = whiten((residual - residual.detach()).unsqueeze(-1)).square().sum((-2, -1))
        return trace_term / 4 + mean_term / 2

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
        """The approximate number of entries in all the covariance matrices together."""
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
        if not self._lazy_kernels and self.model.train_inputs:
            shape = torch.Size(self.model.train_inputs[0].shape[-2:-1] * 2)
            check_room(shape, LIKELIHOOD_MATRICES * theta.element_size() / 8, theta.device, REMEDY)
        private = PrivateModel(self.model, self.likelihood, theta, raw, lazy=self._lazy_kernels)
        private.recover_active_dims(self._active_dims)
        return private


def _log_priors(model: Any) -> Iterator[Tensor]:
    for _, module, prior, closure, _ in model.named_priors():
        yield prior.log_prob(closure(module))
