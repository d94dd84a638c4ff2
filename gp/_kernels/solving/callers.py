"""What the call stack says about the GPyTorch code that is waiting for a matrix."""

import inspect
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators.linear_operator_representation_tree import (
    LinearOperatorRepresentationTree,
)

_BUILDING_A_TREE = LinearOperatorRepresentationTree.__init__.__code__
_EVALUATING_A_KERNEL = inspect.unwrap(LazyEvaluatedKernelTensor.evaluate_kernel).__code__
_CALLING_A_KERNEL = gpytorch.Module.__call__.__code__, Kernel.__call__.__code__
# A matrix that one of these modules has asked for may be on its way to a solver.
_INFERENCE = gpytorch.models.ExactGP.__module__, LinearOperatorRepresentationTree.__module__


def is_observable(kernel: Kernel) -> bool:
    """Whether a kernel is run eagerly by the user's own code: neither under a transform or a trace,
    nor as part of the private copy that our likelihoods evaluate."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or getattr(kernel, "is_private_copy", False)
    )


class Callers:
    """The frames above the function that makes this object, innermost first."""

    def __init__(self) -> None:
        self._frames = list(_frames_from(sys._getframe(2)))

    def include(self, *modules: str) -> bool:
        return any(frame.f_globals.get("__name__") in modules for frame in self._frames)

    @property
    def do_inference(self) -> bool:
        """Whether a matrix may reach a solver. A lazy kernel keeps its matrix for any later use."""
        is_kept = any(frame.f_code is _EVALUATING_A_KERNEL for frame in self._frames)
        return is_kept or self.include(*_INFERENCE)

    @property
    def take_an_operator(self) -> bool:
        """Whether the result of a kernel's ``forward`` goes to GPyTorch alone. Any other code may
        treat it as a tensor."""
        codes = [frame.f_code for frame in self._frames]
        while codes and codes[0] is ScaleKernel.forward.__code__:
            del codes[0]
        return tuple(codes[:2]) == _CALLING_A_KERNEL

    @property
    def lazy_kernel(self) -> Any:
        """The outermost ``LazyEvaluatedKernelTensor`` that is being evaluated, or None."""
        frames = [frame for frame in self._frames if frame.f_code is _EVALUATING_A_KERNEL]
        return frames[-1].f_locals["self"] if frames else None

    @property
    def largest_operator(self) -> int:
        """The rows of the largest square operator that is being evaluated or taken apart."""
        trees = [frame for frame in self._frames if frame.f_code is _BUILDING_A_TREE]
        operators = [self.lazy_kernel, trees[-1].f_locals["linear_op"] if trees else None]
        shapes = [operator.shape for operator in operators if operator is not None]
        return max((shape[-1] for shape in shapes if shape[-1] == shape[-2]), default=0)

    def trees(self) -> tuple[list[tuple[Any, Any]], FrameType]:
        """The nested trees that are being built, outermost first and each with its operator, and
        the frame that asked for them."""
        trees: list[tuple[Any, Any]] = []
        for frame in self._frames:
            if frame.f_code is _BUILDING_A_TREE:
                trees.insert(0, (frame.f_locals["self"], frame.f_locals["linear_op"]))
            elif frame.f_code.co_name != "representation_tree":
                break
        return trees, frame


def _frames_from(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back
