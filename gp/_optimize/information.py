"""From a Hessian to a covariance of estimates, or to the verdict that there is none."""

import inspect
import warnings

import numpy as np

# With a unit diagonal, an eigenvalue below this is within the rounding of a Hessian, and would
# mean a variance inflated a billion times.
_SINGULAR = 1e-9
# Ours, and those of the wrappers that keep torch.compile out of our methods.
_OUR_FRAMES = ("gp.", "torch._compile", "torch._dynamo.")


def invert_information(information: np.ndarray) -> np.ndarray | None:
    """The inverse, or None if the matrix is not safely positive definite."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if np.linalg.eigvalsh(information / scale).min(initial=1) < _SINGULAR:
        return None
    return np.linalg.inv(information / scale) / scale


class FitWarning(UserWarning):
    """A fit did not converge, lacks standard errors, or may not have been given what was meant."""


def warn(message: str) -> None:
    """A ``FitWarning`` that points at the user's call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
