"""A warning for a loss under ``torch.compile``, whose rewritten frames hide GPyTorch's solver."""

from collections.abc import Callable
from typing import TypeVar

from ..._warnings import warn
from .callers import Callers
from .takeover import REMEDY, is_for_a_solver, is_large

_Function = TypeVar("_Function", bound=Callable[[], object])


def warn_if_solved(rows: int) -> None:
    """Warn if GPyTorch will iterate on a matrix being compiled. The graph is left as it is."""
    if _is_for_a_solver() and is_large(rows):
        _warn()


def _run_while_compiling(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, without the seconds that its import takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@_run_while_compiling
def _is_for_a_solver() -> bool:
    return is_for_a_solver(Callers())


@_run_while_compiling
def _warn() -> None:
    warn(
        "Under torch.compile, GPyTorch solves this model by its own conjugate gradients, which can "
        f"bias nu severely. Compile the model alone, or pass fused=True to the kernel. {REMEDY}"
    )
