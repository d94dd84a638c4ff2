"""What differs between devices: the size of a chunk, and whether float64 exists."""

import contextlib
import functools

import torch

# On a CPU, a few float64 temporaries of this length stay in cache and still fill two threads.
_CPU_CHUNK = 2**17
# An accelerator needs long kernels to hide its launches; this is 128 MB a temporary. A smaller card
# takes one element for so many bytes of its memory, which is 32 MB a temporary in 8 GB.
_ACCELERATOR_CHUNK, _BYTES_AN_ELEMENT = 2**24, 2**11


def chunk_size(device: torch.device) -> int:
    """How many elements to work on at a time."""
    if device.type in ("cuda", "xpu") and (backend := getattr(torch, device.type)).is_available():
        memory = backend.get_device_properties(device).total_memory
        return min(_ACCELERATOR_CHUNK, int(memory) // _BYTES_AN_ELEMENT)
    if device.type != "cpu":
        return _ACCELERATOR_CHUNK
    _keep_temporaries_mapped()
    return _CPU_CHUNK


@functools.cache
def _keep_temporaries_mapped() -> None:
    """Stop glibc from unmapping each chunk's temporaries, which the next would fault in again.

    glibc returns free memory to the system beyond twice the largest block it has seen freed. This
    frees one untouched block just under its 32 MiB cap, as any 2,000 x 2,000 matrix would.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work for tensors on ``device`` is done."""
    return device if has_float64(device) else torch.device("cpu")


def product_type(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """``dtype`` itself, unless the user lets float32 products round to fewer digits."""
    backend = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    is_exact = (precision or torch.get_float32_matmul_precision()) in ("ieee", "none", "highest")
    return dtype if is_exact or not has_float64(device) else torch.float64


def without_autocast() -> contextlib.AbstractContextManager[object]:
    """A context in which autocast is off on every device."""
    return torch._C._DisableAutocast()  # type: ignore[return-value]


def widen(tensor: torch.Tensor) -> torch.Tensor:
    """A differentiable float64 copy, moved first if its device has no such type."""
    return tensor.to(float64_device(tensor.device)).to(torch.float64)
