"""Steers the GPyTorch code that a private model calls, in the calling thread alone.

A model's ``forward`` can build operators and call GPyTorch's functions directly, out of reach of
any subclass. GPyTorch's own switches for them are process-wide. A torch function mode belongs to
one thread, and it sees each tensor operation together with the code that asked for it.
"""

import sys
import weakref
from types import FrameType
from typing import Any

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .operators import ExactOperator, make_exact

_STOCK_FORWARDS = (MaternKernel.forward.__code__, RBFKernel.forward.__code__)
_READ_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]


class _WouldAddJitter(Exception):
    """Not a RuntimeError, which GPyTorch would catch in order to try an approximation."""


class Interception(TorchFunctionMode):
    """A mode that makes operators exact, and replaces parameters by ``substitutes``, by id."""

    def __init__(self, substitutes: dict[int, Tensor], dtype: torch.dtype) -> None:
        super().__init__()
        self._substitutes, self._dtype = substitutes, dtype
        self._adopted: list[tuple[weakref.ref[Any], type]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        caller = sys._getframe(1)
        while caller.f_code.co_name == "__torch_function__" and caller.f_back:  # another mode
            caller = caller.f_back
        if _module_of(caller).startswith("linear_operator.operators."):
            self._adopt_operators(caller)
        kwargs = {name: self._substituted(value) for name, value in kwargs.items()}
        return self._call(func, self._substituted(args), kwargs, caller)

    def _call(self, func: Any, args: Any, kwargs: Any, caller: FrameType) -> Any:
        source = _module_of(caller)
        if func == _READ_REQUIRES_GRAD and caller.f_code in _STOCK_FORWARDS:
            return True  # for such inputs these kernels do without their first-order Functions
        if source == "gpytorch.models.exact_prediction_strategies" and func is Tensor.detach:
            return args[0]  # the prediction of an inner GP, such as a noise model, keeps its graph
        if source == "gpytorch.kernels.newton_girard_additive_kernel" and func is torch.empty:
            return func(*args, **kwargs | {"dtype": self._dtype})  # or its sums would be float32
        if source == "linear_operator.utils.cholesky" and func is torch.linalg.cholesky_ex:
            return _without_jitter(func(*args, **kwargs))
        if func is functional.dropout:  # it would make the likelihood random
            return func(*args, **kwargs | {"training": False})
        if func is functional.embedding and kwargs.get("max_norm") is not None:
            # torch would shorten the rows in place, unseen by autograd.
            rows = _shortened(args[1], kwargs["max_norm"], kwargs["norm_type"])
            return func(args[0], rows, **kwargs | {"max_norm": None})
        return func(*args, **kwargs)

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        for reference, original in self._adopted:  # one that outlives the call may be the user's
            if (operator := reference()) is not None:
                operator.__class__ = original
        if isinstance(error, _WouldAddJitter):
            raise NotPSDError(
                "A matrix inside the model is not positive definite, and GPyTorch would add "
                "jitter. Inducing points that coincide, or are too many for so smooth a "
                "kernel, are the likely cause: use fewer."
            ) from error

    def _substituted(self, value: Any) -> Any:
        """``value`` with substitutes for any parameters that the copy could not redirect."""
        if type(value) in (list, tuple):
            return type(value)(map(self._substituted, value))
        return self._substitutes.get(id(value), value)

    def _adopt_operators(self, frame: FrameType | None) -> None:
        """Make the operators on the call stack exact. Each asks its tensors for their sizes before
        it chooses an algorithm, so this is in time. A first-order Function is still refused."""
        while frame and _module_of(frame).startswith("linear_operator."):
            for value in frame.f_locals.values():
                if isinstance(value, LinearOperator) and not isinstance(value, ExactOperator):
                    self._adopted.append((weakref.ref(value), type(value)))
                    make_exact(value)
            frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _without_jitter(factorisation: Any) -> Any:
    if factorisation.info.any():
        raise _WouldAddJitter
    return factorisation


def _shortened(rows: Tensor, max_norm: float, norm_type: float) -> Tensor:
    """Each row times max_norm / (its norm + 1e-7), as in torch, if its norm is above max_norm."""
    norms = torch.linalg.vector_norm(rows, norm_type, dim=-1, keepdim=True)
    return rows * torch.where(norms > max_norm, max_norm / (norms + 1e-7), 1.0)
