"""Whether a Hessian is the derivative of its gradient.

Autograd's Hessian is wrong where a backward pass treats something as a constant, as that of
``weight_norm`` does. Along a direction d, the error

    (g(theta + h d) - g(theta)) / h - H d

is then the same at every step h. Rounding makes one that grows as h shrinks, and a third derivative
or a kink one that changes with h too, so neither is taken for a fault.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

WRONG_HESSIAN = (
    "The Hessian disagrees with differences of the gradient, so it gives no standard errors. An "
    "operation in the model has a wrong second derivative, as weight_norm, spectral_norm and "
    "detach() do. Write it in plain torch operations, or fit with method='bfgs'."
)
# Steps are in units of each parameter's scale. A right Hessian nearly always passes at the first.
_STEPS = (1e-4, -1e-3, -1e-5, 1e-6)
# An error below this share of the Hessian is no fault: it is ten times the first step's own error.
_TOLERANCE = 1e-3
# Errors are the same if they differ by less than this share of their size.
_SAME = 0.2


def contradicts(
    hessian: np.ndarray,
    gradient: np.ndarray,
    gradient_at: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    bounds: tuple[Any, Any],
) -> bool:
    """Whether differences of the gradient show the Hessian to be wrong; False if in doubt."""
    if not all(np.isfinite(part).all() for part in (hessian, gradient, theta)):
        return False
    # A parameter's scale is its standard error with the others held, unless that is too far to go.
    room = np.minimum(theta - bounds[0], bounds[1] - theta)
    reach = np.clip(room, 0, np.maximum(np.abs(theta), 1))
    scale = reach / np.maximum(reach * np.sqrt(np.abs(np.diag(hessian))), 1)
    rng = np.random.default_rng(0)
    direction = scale * rng.uniform(0.5, 1, len(theta)) * rng.choice([-1, 1], len(theta))
    # At least 1e-6, since a curvature that small within a scale's reach decides nothing.
    size = max(float(np.linalg.norm(scale[:, None] * hessian * direction)), 1e-6)
    errors = {}
    for step in _STEPS:
        moved = theta + step * direction
        try:
            change = gradient_at(moved) - gradient
        except (RuntimeError, ValueError):  # singular there, say, or outside a prior's support
            return False
        errors[abs(step)] = scale * (change - hessian @ (moved - theta)) / step
        if np.linalg.norm(errors[abs(step)]) <= _TOLERANCE * size:
            return False
    # Three steps in a row must agree, as two would do so by chance too often.
    ordered = np.array([errors[step] for step in sorted(errors)])
    return any(
        np.linalg.norm(np.ptp(run, axis=0)) < _SAME * np.linalg.norm(run, axis=1).min()
        for run in (ordered[:-1], ordered[1:])
    )
