"""Subclasses that stand in for GPyTorch's classes in a private model.

They give the same values, keep second derivatives, and switch no process-wide setting. Each goes
directly above its GPyTorch class in the method order, so a user's own overrides still win.
"""

import functools
from types import FunctionType
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import HeteroskedasticNoise
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator, to_linear_operator
from torch import Tensor

from ..._kernels.matern import matern_forward
from .operators import make_exact


@functools.lru_cache(maxsize=256)  # bounded, since a program may define classes without end
def stand_in_class(original: type) -> type:
    """``original`` with the stand-ins for all its bases, under the same name."""
    stand_ins = tuple(s for s in _STAND_INS if issubclass(original, s.__bases__))
    if not stand_ins:
        return original
    bases = stand_ins if issubclass(stand_ins[0], original) else (original, *stand_ins)
    return type(original.__name__, bases, {"_stands_for": original})


def original_class(module: Any) -> type:
    """The class of ``module``, or of the user's module if this is its private copy."""
    return getattr(type(module), "_stands_for", type(module))


class _Setting:
    """A GPyTorch setting that reads as usual, or as ``fixed``. As a context, it does nothing."""

    def __init__(self, name: str, fixed: bool | None) -> None:
        self._name, self._fixed = name, fixed

    def on(self) -> bool:
        return getattr(gpytorch.settings, self._name).on() if self._fixed is None else self._fixed

    def off(self) -> bool:
        return not self.on()

    def value(self, *args: Any) -> Any:
        return getattr(gpytorch.settings, self._name).value(*args)

    def __call__(self, *args: Any, **kwargs: Any) -> "_Setting":
        return self

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        return None


class _Inert:
    """A replacement for the module ``gpytorch.settings`` or ``warnings`` that changes nothing."""

    def __init__(self, **fixed: bool) -> None:
        self._fixed = fixed

    def __getattr__(self, name: str) -> _Setting:
        return _Setting(name, self._fixed.get(name))


def _isolated(method: Any, **fixed: bool) -> Any:
    """GPyTorch's own code for ``method``, but with its own ``settings`` and ``warnings``."""
    inert = _Inert(debug=False, **fixed)
    scope = method.__globals__ | {"settings": inert, "warnings": inert}
    twin = FunctionType(method.__code__, scope, None, method.__defaults__, method.__closure__)
    twin.__kwdefaults__ = method.__kwdefaults__
    return twin


class LazyKernel(LazyEvaluatedKernelTensor):
    """A private kernel's lazy matrix, which is evaluated without a process-wide switch."""

    def evaluate_kernel(self) -> LinearOperator:
        kernel, dims = self.kernel, self.kernel.active_dims
        lazy = [part for part in kernel.modules() if getattr(part, "stays_lazy", False)]
        try:
            kernel.active_dims = None  # the inputs hold no other columns
            for part in lazy:
                part.stays_lazy = False
            with torch.set_grad_enabled(self._is_grad_enabled):
                params = {"last_dim_is_batch": self.last_dim_is_batch, **self.params}
                return to_linear_operator(kernel(self.x1, self.x2, **params))
        finally:
            kernel.active_dims = dims
            for part in lazy:
                part.stays_lazy = True


class _Kernel(kernels.Kernel):
    """A kernel that evaluates at once, since a lazy one switches a process-wide setting."""

    is_private_copy = True  # our kernels then return plain tensors
    stays_lazy = False
    _call_eagerly = _isolated(kernels.Kernel.__call__, lazily_evaluate_kernels=False)
    _call_lazily = _isolated(kernels.Kernel.__call__, lazily_evaluate_kernels=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = (self._call_lazily if self.stays_lazy else self._call_eagerly)(*args, **kwargs)
        if type(result) is LazyEvaluatedKernelTensor:
            result.__class__ = LazyKernel
        return make_exact(result) if isinstance(result, LinearOperator) else result

    def covar_dist(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        square_dist: bool = False,
        **_: Any,
    ) -> Tensor:
        """Distances from differences, where GPyTorch expands the square and clamps."""
        x1, x2 = _as_reals(x1, x2, self)
        if last_dim_is_batch:
            x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
        if not diag:
            x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
        squares = functools.reduce(
            torch.add, ((a - b).square() for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True))
        )
        apart = squares != 0
        return squares if square_dist else squares.where(apart, 1.0).sqrt().where(apart, 0.0)


def _as_reals(x1: Tensor, x2: Tensor, kernel: Any) -> tuple[Tensor, Tensor]:
    """Points as floats, to be subtracted. Integers count from the first, to keep their digits."""
    if x1.is_floating_point() or x2.is_floating_point():
        dtype = torch.result_type(x1, x2)
        return x1.to(dtype), x2.to(dtype)
    origin = x1[..., :1, :].long()
    return (x1.long() - origin).to(kernel.dtype), (x2.long() - origin).to(kernel.dtype)


def _is_euclidean(kernel: Any) -> bool:
    return getattr(kernel.covar_dist, "__func__", None) is _Kernel.covar_dist


class _Matern(kernels.MaternKernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if _is_euclidean(self):
            return matern_forward(self, self.nu, x1, x2, diag, **params)
        return super().forward(x1, x2, diag=diag, **params)


class _RBF(kernels.RBFKernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if _is_euclidean(self):  # centred, so that dividing by the lengthscale loses no digits
            x1, x2 = _as_reals(x1, x2, self)
            centre = x1.detach().mean(-2, keepdim=True)
            x1, x2 = x1 - centre, x2 - centre
        return super().forward(x1, x2, diag=diag, **params)


class _Interpolation(kernels.GridInterpolationKernel):
    """An interpolation kernel whose derivatives include its dynamic grid. That spans the inputs, so
    it moves with learned features, which GPyTorch's derivatives leave out."""

    def forward(self, x1: Tensor, x2: Tensor, *args: Any, **params: Any) -> Any:
        self._spanned = x1, x2
        try:
            return super().forward(x1, x2, *args, **params)
        finally:
            del self._spanned

    def update_grid(self, grid: Any) -> Any:
        if spanned := getattr(self, "_spanned", None):
            points = torch.cat([x.reshape(-1, self.num_dims) for x in spanned])
            grid = list(map(_following, grid, points.amin(0), points.amax(0)))
        return super().update_grid(grid)


def _following(nodes: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """``nodes``, each with the derivatives of low + share (high - low) at its fixed share."""
    share = ((nodes - low) / (high - low)).detach()
    moving = low + share * (high - low)
    return nodes + (moving - moving.detach())


class _Grid(kernels.GridKernel):
    forward = _isolated(kernels.GridKernel.forward)


class _Cylindrical(kernels.CylindricalKernel):
    forward = _isolated(kernels.CylindricalKernel.forward)


class _Heteroskedastic(HeteroskedasticNoise):
    forward = _isolated(HeteroskedasticNoise.forward)


class _ExactGP(ExactGP):
    """An exact GP that, in training mode, gives the prior at any inputs."""

    __call__ = _isolated(ExactGP.__call__, prior_mode=False)


# Each comes before the stand-ins for its own bases.
_STAND_INS = (
    _Matern,
    _RBF,
    _Interpolation,
    _Grid,
    _Cylindrical,
    _Kernel,
    _Heteroskedastic,
    _ExactGP,
)
