"""Vecchia's approximation as a loss for a GPyTorch model."""

from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from .._arguments import as_count
from .._engine.neighbors import ordering
from .._engine.shards import Shards
from .._engine.statistics import DEVIATIONS, GRAM, LOGDET, Point, Statistics, response_columns
from .._engine.vecchia import ConditioningSets, Vecchia
from .._kernels.matern import LearnableMaternKernel
from .exact import ExactMarginalLikelihood
from .stand_ins import original_class

_LINEAR_MEANS = (gpytorch.means.ZeroMean, gpytorch.means.ConstantMean, gpytorch.means.LinearMean)


class VecchiaLikelihood(ExactMarginalLikelihood):
    """``ExactMarginalLikelihood`` with each point conditioned on ``neighbors`` earlier ones.

    The model has one unbatched Matérn kernel, scaled or not, a ``GaussianLikelihood``, and a zero,
    constant or linear mean. Targets are (n,) or (replicates, n). Neighbours are chosen at the first
    call, by the lengthscales of that moment, and kept for as long as the inputs are the same.
    """

    _lazy_kernels = True

    def __init__(self, likelihood: Any, model: Any, neighbors: int = 30) -> None:
        super().__init__(likelihood, model)
        if type(likelihood) is not gpytorch.likelihoods.GaussianLikelihood:
            raise _unsupported(f"a {type(likelihood).__name__}")
        self._neighbors = as_count(neighbors, "neighbors")
        self._chosen: tuple[Tensor, ConditioningSets] | None = None

    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        sums, local, weights, variance = self._expansion(owner, prior, target)
        value = _Sums.apply(local, sums, 0)
        replicates = target.numel() // target.shape[-1]
        squares = replicates * weights @ value[GRAM].view(len(weights), -1) @ weights
        total = replicates * value[LOGDET] + (squares + value[DEVIATIONS]) / variance
        total = -(total + target.numel() * torch.log(2 * torch.pi * variance)) / 2
        # The replicates are summed together; each reports an equal share.
        return (total / replicates).expand(target.shape[:-1]).to(prior.mean.dtype)

    def _divergence(self, owner: Any, prior: Any, target: Tensor, *params: Any) -> Tensor:
        sums, local, weights, variance = self._expansion(owner, prior, target)
        statistics = sums(1)
        step, log_scale = local - local.detach(), (variance / variance.detach()).log()
        shift = weights - weights.detach()
        spread = step @ statistics.traces @ step + target.shape[-1] * log_scale**2
        spread = spread + 2 * log_scale * statistics.first[:, LOGDET] @ step
        offset = shift @ statistics.value[GRAM].view(len(shift), -1) @ shift / variance.detach()
        return (spread / 4 + offset / 2).expand(target.shape[:-1])

    def _expansion(
        self, owner: Any, prior: Any, target: Tensor
    ) -> tuple["_LazySums", Tensor, Tensor, Tensor]:
        """The statistics here; their parameters; the weights of their columns; and sigma^2."""
        sites, kernel, variance = _unpack(prior.lazy_covariance_matrix)
        if owner.likelihood.noise.numel() != 1 or prior.mean.dim() != 1:
            raise _unsupported("a batch of models")
        residual = self._residual(prior, target).detach().double().reshape(-1, len(sites)).T
        if residual.isnan().any():
            raise _unsupported("missing targets")
        design, coefficients = self._linear_mean(owner.model, prior.mean)
        lengthscale = kernel.lengthscale.double().reshape(-1)
        nu = torch.as_tensor(kernel.nu).to(lengthscale)
        ratio = owner.likelihood.noise.double().reshape(()) / variance
        local = torch.cat([(lengthscale.detach() / lengthscale) ** 2, torch.stack([nu, ratio])])

        d = sites.shape[1]
        transform = np.eye(d) / lengthscale.detach().cpu().numpy()
        features = [(k, k) for k in range(d)] if len(lengthscale) > 1 else None
        point = Point(transform, nu.item(), ratio.item(), features)
        columns = response_columns(design, residual)
        engine = Vecchia(sites, columns, design.shape[1] + 1, self._sets(sites, transform))
        weights = torch.cat([coefficients.detach() - coefficients, local.new_ones(1)])
        return _LazySums(engine, point, int(local.requires_grad)), local, weights, variance

    def _linear_mean(self, model: Any, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The design and coefficients whose product is ``mean``, as far as it can be trained."""
        modules = [m for m in model.modules() if isinstance(m, gpytorch.means.Mean)]
        if foreign := [type(m).__name__ for m in modules if type(m) not in _LINEAR_MEANS]:
            raise _unsupported(f"a {foreign[0]}")
        trained = [p for m in modules for p in m.parameters() if p.requires_grad]
        if not mean.requires_grad:
            return mean.new_zeros(len(mean), 0).double(), mean.new_zeros(0).double()
        # The Jacobian, a column at a time, by differentiating a vector-Jacobian product.
        probe = torch.zeros_like(mean, requires_grad=True)
        if not trained or _depends_on_more(mean, trained):
            raise _unsupported("a mean that is not linear in the parameters of its Mean module")
        pulled = torch.autograd.grad(
            mean, trained, probe, create_graph=True, materialize_grads=True
        )
        entries = torch.cat([part.reshape(-1) for part in pulled])
        design = [torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in entries]
        coefficients = torch.cat([p.reshape(-1) for p in trained])
        return torch.stack(design, dim=1).double(), coefficients.double()

    def _sets(self, sites: Tensor, transform: np.ndarray) -> ConditioningSets:
        if not self._chosen or not torch.equal(self._chosen[0].to(sites), sites):
            points, order = ordering(sites.cpu().numpy() @ transform)
            self._chosen = (
                sites.clone(),
                ConditioningSets(points, order, self._neighbors, Shards()),
            )
        return self._chosen[1]


def _unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"VecchiaLikelihood does not support {what}. Use one lazily evaluated Matérn kernel on "
        "fixed inputs, a linear mean and a GaussianLikelihood; or ExactMarginalLikelihood."
    )


def _unpack(covariance: Any) -> tuple[Tensor, Any, Tensor]:
    """The sites, the Matérn kernel and its variance, from a covariance not yet evaluated."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        raise _unsupported(f"a covariance that is a {type(covariance).__name__}")
    kernel, sites = covariance.kernel, covariance.x1
    if sites.dim() != 2 or len(kernel.batch_shape):
        raise _unsupported("a batch of models")
    if sites.requires_grad:
        raise _unsupported("inputs that are learned")
    variance = sites.new_ones((), dtype=torch.float64)
    while original_class(kernel) is ScaleKernel:
        kernel, variance = kernel.base_kernel, variance * kernel.outputscale
    if original_class(kernel) not in (MaternKernel, LearnableMaternKernel):
        raise _unsupported(f"a {type(kernel).__name__}")
    return sites.double(), kernel, variance


# Backward nodes that keep a mean linear in what enters them, if their other input is constant.
_LINEAR_NODES = ("Add", "Expand", "View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "ToCopy")
_PRODUCT_NODES = ("Mm", "Mv", "Mul")


def _depends_on_more(mean: Tensor, trained: list[Tensor]) -> bool:
    """Whether the graph of ``mean`` holds anything but linear steps from ``trained``."""
    ends = {torch.autograd.graph.get_gradient_edge(p).node for p in trained}
    waiting: list[Any] = [mean.grad_fn]
    while waiting:
        if (node := waiting.pop()) in ends:
            continue
        parents = [parent for parent, _ in node.next_functions if parent is not None]
        kind = node.name().partition("Backward")[0]
        if kind not in _LINEAR_NODES and not (kind in _PRODUCT_NODES and len(parents) == 1):
            return True
        waiting += parents
    return False


class _LazySums:
    """The statistics at one point, computed again only when a higher derivative is asked for."""

    def __init__(self, engine: Vecchia, point: Point, least_order: int) -> None:
        self._engine, self._point = engine, point
        self._known = engine.statistics(point, least_order)

    def __call__(self, order: int) -> Statistics:
        if order > 2:
            raise NotImplementedError("VecchiaLikelihood has two derivatives, and no third.")
        if order > self._known.order:
            self._known = self._engine.statistics(self._point, order)
        return self._known


class _Sums(torch.autograd.Function):
    """The ``order``-th derivative of the statistics, whose own derivative is the next."""

    @staticmethod
    def forward(ctx: Any, local: Tensor, sums: _LazySums, order: int) -> Tensor:
        ctx.save_for_backward(local)
        ctx.sums, ctx.order = sums, order
        known = sums(order)
        return (known.value, known.first, known.second)[order].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        slopes = _Sums.apply(*ctx.saved_tensors, ctx.sums, ctx.order + 1)
        return (slopes * grad).reshape(len(slopes), -1).sum(1), None, None
