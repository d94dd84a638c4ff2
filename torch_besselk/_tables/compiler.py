"""``torch.compile`` for the fused kernels, with a way back to eager where it cannot work."""

import threading
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from .._device import without_autocast

_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,  # every index into a table has been clamped
    "cpp.dynamic_threads": True,
    "max_fusion_size": 1000,  # a long polynomial would otherwise be cut into several kernels
    "compile_threads": 1,  # a pool of workers would outlive the call
}
# What Inductor needs in order to compile for each kind of device.
_REMEDIES = {"cpu": "Install a C++ compiler", "cuda": "Install Triton", "xpu": "Install Triton"}
# The length of each kind of axis in the example that a kernel is compiled on. Inductor plans for
# that size. On a CPU it must be large, or the kernel would not use threads. On a GPU it must be
# small, or each thread would get more entries than its registers hold.
_ON_A_CPU = {"orders": 1000, "tiles": 3, "rows": 300, "columns": 500, "axes": 40}
_ON_A_CPU |= {"pieces": 4096, "elements": 150_000}
_ON_A_GPU = _ON_A_CPU | {"tiles": 2, "rows": 2, "columns": 32, "elements": 128}
Axes = dict[int, str]

_compiling = threading.RLock()
_failed_devices: set[torch.device] = set()


class Kernel:
    """A function that is compiled once for each type, device, set of constants and fixed shape.

    ``function`` takes tensors, and then constants. For each tensor, ``dynamic`` maps the axes that
    may change to their kinds.
    """

    def __init__(self, function: Callable[..., Any], dynamic: list[Axes], **options: Any) -> None:
        self._function, self._dynamic, self._options = function, dynamic, _OPTIONS | options
        # A variant that torch has given up on is None.
        self._compiled: dict[Any, Callable[..., Any] | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        """The result, or None if it cannot be compiled. Each dynamic axis has at least length 2."""
        tensors, constants = arguments[: len(self._dynamic)], arguments[len(self._dynamic) :]
        device = tensors[0].device
        pairs = list(zip(tensors, self._dynamic, strict=True))
        fixed = [
            (t.dtype, *(s for k, s in enumerate(t.shape) if k not in axes)) for t, axes in pairs
        ]
        key = device, constants, *fixed
        # Autograd and autocast are fixed, since each other state would be compiled anew.
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            if key not in self._compiled and device not in _failed_devices:
                self._compile(key, pairs, constants)
            if (compiled := self._compiled.get(key)) is None:
                return None
            plain = [_plain(t, axes) for t, axes in pairs]
            try:
                return compiled(*plain, *constants)
            except Exception as error:  # each new number of threads, say, recompiles, up to a limit
                if _is_out_of_memory(error):
                    raise
                self._compiled[key] = None
                _warn_of_eager(error, "Keep torch's settings fixed")
                return None

    def _compile(self, key: Any, pairs: list[tuple[Tensor, Axes]], constants: Any) -> None:
        # Each variant has its own code object, or together they would reach the recompile limit.
        source: Any = self._function
        twin = FunctionType(source.__code__.replace(), source.__globals__, source.__name__)
        with _compiling:
            if key in self._compiled or key[0] in _failed_devices:
                return
            try:
                options = _for_the_processor(key[0]) | self._options
                compiled = torch.compile(twin, fullgraph=True, dynamic=False, options=options)
                compiled(*(_plain(_example(t, axes), axes) for t, axes in pairs), *constants)
            except Exception as error:  # its types are private, and differ between versions
                if _is_out_of_memory(error):
                    raise
                _failed_devices.add(key[0])
                _warn_of_eager(error, _REMEDIES.get(key[0].type, "Use a CPU or a CUDA device"))
            else:
                self._compiled[key] = compiled


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an error, or what caused it, is a failed allocation. That says nothing of a kernel.
    On a CPU it is a plain RuntimeError."""
    if error is None:
        return False
    is_refusal = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_refusal or "can't allocate" in str(error) or _is_out_of_memory(error.__cause__)


def _warn_of_eager(error: Exception, remedy: str) -> None:
    cause = " ".join(str(error).strip().splitlines()[:2])
    warnings.warn(
        f"The fused kernels cannot be compiled, so they run eagerly: {cause} {remedy}, or pass "
        "fused=False.",
        RuntimeWarning,
        stacklevel=3,
    )


def _for_the_processor(device: torch.device) -> dict[str, Any]:
    """A CPU takes fused multiply-adds, as a GPU does. Its vector width is an option so that it
    enters the key of torch's disk cache: loops cached for wider vectors would skip entries."""
    if device.type != "cpu":
        return {}
    from torch._inductor import config
    from torch._inductor.cpu_vec_isa import pick_vec_isa

    flag = "cpp.enable_floating_point_contract_flag"  # a bool in older torch, and later a word
    contract = True if config.get_type(flag) is bool else "fast"  # type: ignore[attr-defined]
    return {"cpp.simdlen": pick_vec_isa().bit_width(), flag: contract}


def _example(tensor: Tensor, axes: Axes) -> Tensor:
    sizes = _ON_A_CPU if tensor.device.type == "cpu" else _ON_A_GPU
    return tensor.new_ones([sizes[axes[k]] if k in axes else n for k, n in enumerate(tensor.shape)])


def _plain(tensor: Tensor, axes: Axes) -> Tensor:
    """A tensor that differs from the example in nothing but its marked sizes."""
    usual = tensor.is_contiguous() and not tensor.is_inference()
    tensor = tensor.detach() if usual else tensor.clone(memory_format=torch.contiguous_format)
    tensor = tensor.view(-1).view(tensor.shape).detach()  # resets the strides of axes of length 1
    for axis in axes:
        torch._dynamo.mark_dynamic(tensor, axis)
    return tensor
