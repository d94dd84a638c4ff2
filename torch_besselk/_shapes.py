"""Which shapes go together. Operators check them too, since a trace drops Python's checks."""

import torch
from torch import Tensor


def broadcast_shape(*shapes: torch.Size) -> torch.Size:
    """``torch.broadcast_shapes`` at a tenth of its cost, which shows in small training steps."""
    return torch.Size(broadcast_sizes(*shapes))


def broadcast_sizes(*shapes: torch.Size) -> list[int]:
    """The same for compiled code, in which torch 2.6 cannot make a ``torch.Size``."""
    rank = max([len(shape) for shape in shapes])
    result = [1] * rank
    for shape in shapes:
        for dim, size in enumerate(shape, rank - len(shape)):
            if result[dim] == 1:
                result[dim] = size
            elif size != 1 and size != result[dim]:
                raise ValueError(
                    f"The shapes {[tuple(s) for s in shapes]} do not broadcast. "
                    "Align the arguments' dimensions with unsqueeze."
                )
    return result


def check_points(x1: object, x2: object) -> None:
    if not (
        isinstance(x1, Tensor)
        and isinstance(x2, Tensor)
        and min(x1.dim(), x2.dim()) >= 2
        and x1.shape[-1] == x2.shape[-1] > 0
    ):
        raise ValueError(
            "x1 and x2 must be tensors of shapes (..., n, d) and (..., m, d) with one d >= 1. "
            "For points on a line, pass x.unsqueeze(-1)."
        )


def check_lengthscale(lengthscale: Tensor, points: Tensor) -> None:
    """Raise unless ``lengthscale``, of at least two dimensions, suits the points."""
    if lengthscale.shape[-2] != 1 or lengthscale.shape[-1] not in (1, points.shape[-1]):
        raise ValueError(
            f"lengthscale has shape {tuple(lengthscale.shape)}, but the points have "
            f"{points.shape[-1]} coordinates. Pass a number, (d,), (..., 1, d) or (..., 1, 1)."
        )
