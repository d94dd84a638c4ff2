"""The gradient and the Hessian of a scalar function of one vector."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from .private.second_order import explaining_missing_derivatives

# On a GPU, a Hessian's rows are taken at once while a matrix for each fits in this many entries,
# 256 MB. Beyond that the kernels are long enough to hide their launches.
_VECTORISED_ENTRIES = 2**25


def derivatives(function: Any, point: Tensor, entries: int) -> tuple[Tensor, Tensor]:
    """The gradient and the Hessian. ``entries`` is the size of all the covariances together."""
    with torch.inference_mode(False), torch.enable_grad(), explaining_missing_derivatives():
        point = point.detach().clone().requires_grad_()
        gradient = gradient_of(function(point), point, create_graph=True) if len(point) else point
        if not (len(point) and gradient.requires_grad):
            return gradient.detach(), point.new_zeros(len(point), len(point))

        def row(direction: Tensor) -> Tensor:
            return gradient_of(gradient, point, grad_outputs=direction, retain_graph=True)

        hessian, directions = None, torch.eye(len(point), dtype=point.dtype, device=point.device)
        if point.device.type != "cpu" and entries * len(point) <= _VECTORISED_ENTRIES:
            # vectorize=True would still launch each matrix product once for each row.
            with contextlib.suppress(RuntimeError):  # not every backward pass can be vectorised
                hessian = torch.func.vmap(row)(directions)
        if hessian is None:
            hessian = torch.stack([row(direction) for direction in directions])
    return gradient.detach(), (hessian + hessian.T) / 2


def gradient_of(value: Tensor, point: Tensor, **options: Any) -> Tensor:
    """The gradient of ``value`` in ``point``, which is zero if it does not depend on it."""
    if not value.requires_grad:
        return torch.zeros_like(point)
    return torch.autograd.grad(value, point, materialize_grads=True, **options)[0]
