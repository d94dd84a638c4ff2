"""A kernel's matrix, marked so that it is recognised in whatever GPyTorch makes of it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._warnings import warn
from ..nearness import Inputs, inverse_lengths
from .callers import Callers, is_observable
from .compiled import warn_if_solved
from .takeover import NOT_TAKEN_OVER, is_for_a_solver, is_large, may_iterate, take_over

_ATTRIBUTES = torch.overrides.get_default_nowrap_functions()


class MarkedMatrix(Tensor):
    """A tensor that remembers its kernels' inputs. So does a result with its rows and columns, such
    as its sum or product with another kernel's matrix. Copies and pickles do not."""

    kernel_inputs: tuple[Inputs, ...]

    def representation(self) -> tuple[Tensor]:
        return (self,)

    def representation_tree(self) -> Callable[[Tensor], Tensor]:
        """Take the solve over. An operator calls this on each part that has a
        ``representation``."""
        take_over(Callers(), self.shape[-1])
        return _unchanged

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not all(issubclass(cls, kind) for kind in types):
            return NotImplemented
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs)
            if type(result) is not Tensor or func in _ATTRIBUTES or not result.is_floating_point():
                return result
            inputs = [
                each
                for source in _marked_among([*args, *kwargs.values()])
                if source.shape[-2:] == result.shape[-2:]
                for each in source.kernel_inputs
            ]
            return mark(result, *inputs) if inputs else result

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(_unmarked(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _unmarked(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _unmarked(self).__deepcopy__(memo)


def mark(matrix: Tensor, *inputs: Inputs) -> Tensor:
    marked = matrix.as_subclass(MarkedMatrix)
    marked.kernel_inputs = tuple(dict.fromkeys(inputs))
    return marked


def is_watched(kernel: Any) -> bool:
    """Whether GPyTorch might iterate on this kernel's matrices."""
    return is_observable(kernel) and may_iterate()


def marked_if_solved(matrix: Tensor, kernel: Any, x: Tensor, diag: bool) -> Tensor:
    """What the ``forward`` of one of our kernels returns, for its ``matrix`` at the points x."""
    if not diag and torch.compiler.is_compiling():
        warn_if_solved(matrix.shape[-1])
    if diag or not is_watched(kernel):
        return matrix
    callers = Callers()
    if not callers.do_inference:
        return matrix
    rows, is_part_of_large = matrix.shape[-1], is_large(callers.largest_operator)
    is_on_grid = callers.include("gpytorch.kernels.grid_kernel")
    if is_part_of_large and is_on_grid and is_for_a_solver(callers):
        warn(NOT_TAKEN_OVER)  # a grid keeps single rows of the matrix, which would lose the mark
    if matrix.shape[-2] != rows or not (is_part_of_large or is_large(rows)):
        return matrix
    # The whole kernel also knows the columns that only its other parts read.
    if (whole := callers.lazy_kernel) is not None and whole.shape[-2:] == matrix.shape[-2:]:
        kernel, x = whole.kernel, whole.x1
    inverse = torch.from_numpy(inverse_lengths(kernel, x.shape[-1]))
    return mark(matrix, Inputs(x.detach(), inverse[None]))


def _unmarked(matrix: MarkedMatrix) -> Tensor:
    return matrix.as_subclass(Tensor)


def _marked_among(values: Any) -> list[MarkedMatrix]:
    nested = [part for value in values if isinstance(value, list | tuple) for part in value]
    return [value for value in (*values, *nested) if isinstance(value, MarkedMatrix)]


def _unchanged(tensor: Tensor) -> Tensor:
    return tensor
