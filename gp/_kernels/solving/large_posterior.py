"""A posterior at many new points from many sites, with no matrix between the two.

Its mean and its variances are those of ``tree_kriging``. Its covariances, and any gradient in the
parameters, take a solve for each point, which waits until they are asked for.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._device import never_autocast
from ..._engine.prediction.kriging import Known, Points
from ..._engine.prediction.tree_kriging import TreeKriging
from ..._engine.solvers.tree import Tree
from .dense import Deferred, densify
from .factors import CROSS_MATRICES, check_room
from .matern_operator import MaternOperator
from .solvers import Iterated, Solver
from .stationary import MaternField

# Up to this many new points, a solve for each costs little more than the checks of a tree.
_FEW_POINTS = 32


class LargePosterior:
    """``cross`` is the covariance of the new points with the sites."""

    def __init__(
        self, cross: MaternOperator, field: MaternField, solver: Solver, tree: Tree
    ) -> None:
        self._cross, self._solver, noise = cross, solver, tree.covariance.noise.detach()
        n, places = len(noise), field.places()
        known = Known(Points(field.points[:n], places[:n]), noise, noise[:, None][:, :0])
        self._new = Points(field.points[n:], places[n:])
        self._kriging = TreeKriging(field, known, tree)

    @classmethod
    def of(cls, cross: Any, solver: Solver) -> "LargePosterior | None":
        """None unless a tree serves the sites, and the new points are many and not in a batch."""
        if not (isinstance(cross, MaternOperator) and isinstance(solver, Iterated)):
            return None
        if cross.batch_shape or cross.shape[-2] <= _FEW_POINTS or not (tree := solver.only_tree()):
            return None
        field = MaternField.of(cross.formula_terms)
        is_served = (
            field and len(field.points) == sum(cross.shape) and field.points.isfinite().all()
        )
        return cls(cross, field, solver, tree) if field and is_served else None

    def mean(self, weights: Tensor) -> Tensor:
        """``cross`` times the ``weights``, which are K^-1 times the residuals."""
        with torch.no_grad():
            residuals = self._kriging.solver.covariance.times(weights)
            found = self._kriging.products(self._new, weights, residuals)
        return self._tied(found, lambda: self._dense_cross() @ weights)

    def covariance(self, prior: Any) -> Deferred:
        return _Covariance(prior, self._cross, posterior=self)

    @functools.cached_property
    def explained_variances(self) -> Tensor:
        with torch.no_grad():
            prior = self._kriging.field.variance(self._new.inputs)
            found = prior - prior.new_tensor(
                self._kriging.variances.at(self._new, lambda count: None)
            )
        return self._tied(found, lambda: torch.mul(*self.halves()).sum(-2))

    def halves(self) -> tuple[Tensor, Tensor]:
        left = self._dense_cross().mT
        return left, self._solver.solve(left)

    def _dense_cross(self) -> Tensor:
        check_room(self._cross.shape, CROSS_MATRICES, self._cross.device)
        return self._cross._entries()

    def _tied(self, value: Tensor, exactly: Callable[[], Tensor]) -> Tensor:
        with torch.enable_grad():  # the parameters have a graph if they were read with one
            return _Recomputed.apply(
                value, exactly, *(t for t in self._cross._args if t.requires_grad)
            )


class _Covariance(Deferred):
    def __init__(self, prior: Any, cross: Any, posterior: LargePosterior) -> None:
        super().__init__(prior, cross, posterior=posterior)
        self._prior, self._posterior = prior, posterior

    def _entries(self) -> Tensor:
        check_room(self.shape, CROSS_MATRICES, self.device)
        left, right = self._posterior.halves()
        return densify(self._prior) - left.mT @ right

    def _diagonal(self) -> Tensor:
        return self._prior._diagonal() - self._posterior.explained_variances

    def _size(self) -> torch.Size:
        return self._prior.shape


class _Recomputed(torch.autograd.Function):
    """A ``value`` with the gradient of a function that gives it ``exactly``."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, exactly: Callable[[], Tensor], *tensors: Tensor) -> Tensor:
        ctx.exactly, ctx.tensors = exactly, tensors
        return value.clone()

    @staticmethod
    @never_autocast
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        is_nested = torch.is_grad_enabled()
        with torch.enable_grad():
            found = torch.autograd.grad(ctx.exactly(), ctx.tensors, grad, create_graph=is_nested)
        return None, None, *found
