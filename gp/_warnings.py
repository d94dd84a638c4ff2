"""The package's one kind of warning."""

import inspect
import warnings

# Ours, and those of the libraries through which a user's call reaches ours.
_INNER_FRAMES = (
    "gp.",
    "gpytorch.",
    "linear_operator.",
    "torch._compile",
    "torch._dynamo.",
    "torch._tensor",
    "torch.autograd",
    "torch.overrides",
    "torch.utils._device",
)


class FitWarning(UserWarning):
    """A fit did not converge, lacks standard errors, or may not have been given what was meant."""


def warn(message: str) -> None:
    """A ``FitWarning`` that points at the user's call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INNER_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
