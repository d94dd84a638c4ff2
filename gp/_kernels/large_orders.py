"""Warnings about an order that training has carried to where the likelihood is flat."""

import functools
from typing import Any

from torch import Tensor

from .._engine.solvers.linalg import is_batched
from .._warnings import warn
from .solving.callers import Callers, is_observable

# Above this order the likelihood is too flat for a search by gradients to find its way back.
_FLAT_ORDER = 100.0
# nu is stuck if this many gradients in a row favour less. A line search on smooth data gives three.
_STUCK_PASSES = 8
_INDUCING_POINTS = (
    "gpytorch.kernels.inducing_point_kernel",
    "gpytorch.variational._variational_strategy",
)


def watched_order(kernel: Any) -> Tensor:
    """``kernel.nu`` for use in ``forward``, with a warning if training has left it too high."""
    nu = kernel.nu
    if not (kernel.training and nu.requires_grad and is_observable(kernel)) or nu.is_meta:
        return nu
    if kernel._fused and nu.device.type != "cpu":  # reading nu would make the host wait
        return nu
    is_flat = nu.detach() > _FLAT_ORDER
    if not is_flat.any():
        vars(kernel).pop("_passes_pulled_down", None)
        return nu
    if Callers().include(*_INDUCING_POINTS):
        warn(
            f"nu has run above {_FLAT_ORDER:.0f} in a model with inducing points. Those favour a "
            "smooth kernel whatever the data, so this is not the data's smoothness. For that, "
            "train without inducing points, by GPyTorch's exact loss or by gp.VecchiaLikelihood."
        )
        return nu
    nu = nu.view_as(nu)  # it may be the parameter itself, which would keep the hook
    nu.register_hook(functools.partial(_count_pass, kernel, is_flat))
    return nu


def _count_pass(kernel: Any, is_flat: Tensor, gradient: Tensor | None) -> None:
    if gradient is None or is_batched(gradient):
        return
    favours_lower = (is_flat & (gradient > 0)).any()
    passes = getattr(kernel, "_passes_pulled_down", 0) + 1 if favours_lower else 0
    kernel._passes_pulled_down = passes % _STUCK_PASSES
    if passes == _STUCK_PASSES:
        warn(
            f"nu is above {_FLAT_ORDER:.0f}, and the data favour a lower one. The likelihood is so "
            "flat there that the optimiser may never find it. Set kernel.nu = 2.5 and fit again. "
            "With few points, use LearnableMaternKernel.with_priors."
        )
