"""An order that training has carried to where the likelihood is flat."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._engine.solvers.linalg import is_batched, is_transformed
from .._warnings import warn
from .solving import gate

# Above this order the likelihood is too flat for a search by gradients to find its way back.
_FLAT_ORDER = 100.0
# nu is stuck if this many gradients in a row favour less. A line search on smooth data gives three.
_STUCK_PASSES = 8
# An order is pressed against a bound if a unit step in raw_nu changes it by under this share.
_LEAST_RATE = 0.02
# A fit starts again from the stock kernel's order, if the constraint admits it.
_RESTART = 2.5


def watched_order(kernel: Any) -> Tensor:
    """``kernel.nu`` for use in ``forward``, with a warning if training has left it too high."""
    nu = kernel.nu
    if torch.compiler.is_compiling():
        return nu
    gate.install()
    is_hidden = (
        torch.jit.is_tracing() or is_transformed() or hasattr(type(kernel), "is_private_copy")
    )
    if not (kernel.training and nu.requires_grad) or is_hidden or nu.is_meta:
        return nu
    if kernel._fused and nu.device.type != "cpu":  # reading nu would make the host wait
        return nu
    is_flat = nu.detach() > _FLAT_ORDER
    if not is_flat.any():
        vars(kernel).pop("_passes_pulled_down", None)
        return nu
    nu = nu.view_as(nu)  # it may be the parameter itself, which would keep the hook
    nu.register_hook(functools.partial(_count_pass, kernel, is_flat))
    return nu


def restart_if_stuck(kernel: Any) -> None:
    """Before a fit, move each trainable order from which no gradient would bring it back."""
    if not kernel.raw_nu.requires_grad:
        return
    constraint, raw = kernel.raw_nu_constraint, kernel.raw_nu.detach()
    nu = constraint.transform(raw)
    rate = (constraint.transform(raw + 0.5) - constraint.transform(raw - 0.5)).abs() / nu
    is_stuck = (nu > _FLAT_ORDER) | ((rate < _LEAST_RATE) & constraint.enforced)
    low, high = constraint
    inner = (low + torch.minimum(high, low + 2 * _RESTART)) / 2
    start = torch.where((low < _RESTART) & (high > _RESTART), _RESTART, inner).to(raw)
    raw.copy_(torch.where(is_stuck, constraint.inverse_transform(start), raw))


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
