"""One warning, at the first training step, where the user's objective biases the learned order."""

import weakref
from typing import Any

import torch
from gpytorch import kernels, variational
from torch import Tensor, nn

from .._warnings import warn
from .solving.ownership import our_kernels

_UPWARDS = "It penalises all that {} cannot represent, which favours a smooth kernel"
_DOWNWARDS = (
    "It takes the latent values to be independent given the data, which is least untrue of a rough "
    "field, and so favours a rough kernel"
)
# The kernels whose first step has been seen.
_seen: weakref.WeakSet[Any] = weakref.WeakSet()


def warn_if_approximate(model: Any) -> None:
    """For an exact GP, whose kernel may have inducing points or a grid."""
    for part in model.modules():
        if isinstance(part, kernels.GridInterpolationKernel):
            _warn(part, "SKI", _UPWARDS.format("its grid"))
        elif isinstance(part, kernels.InducingPointKernel):
            is_whole = _are_all(part.inducing_points, (model.train_inputs or [None])[0])
            _warn(part, None if is_whole else "SGPR", _UPWARDS.format("the inducing points"))


def warn_if_variational(strategy: Any, model: nn.Module, x: Tensor | None) -> None:
    if isinstance(strategy, variational.NNVariationalStrategy):
        _warn(model, "VNNGP", _DOWNWARDS)
    elif any(kernel not in _seen for kernel in our_kernels(model)):
        name = None if _are_all(strategy.inducing_points, x) else "a sparse variational GP"
        _warn(model, name, _UPWARDS.format("the inducing points"))


def _are_all(inducing_points: Tensor, x: Tensor | None) -> bool:
    """Whether each point is an inducing point, so that nothing is left out."""
    if x is None or x.shape[-2:] != inducing_points.shape[-2:]:
        return False
    return bool((inducing_points == x).all())


def _warn(holder: nn.Module, name: str | None, reason: str) -> None:
    """Warn of the objective called ``name``, or if that is None, only note the first step."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return
    learning = [k for k in our_kernels(holder) if k.raw_nu.requires_grad and k not in _seen]
    _seen.update(learning)
    if learning and name:
        warn(
            f"The nu that {name} learns is biased by its objective, and is not the data's "
            f"smoothness. {reason}. To learn nu, train an ExactGP with no such approximation, by "
            "GPyTorch's own loss or gp.fit, or use gp.fit_matern. Then hold it here, by "
            "kernel.nu = ... and kernel.raw_nu.requires_grad_(False)."
        )
