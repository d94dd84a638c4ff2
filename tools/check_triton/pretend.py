"""Make a CPU build of torch believe that it has an A100, as far as Inductor asks.

Importing this patches private parts of torch 2.13, for the whole process.
"""

import re
import tempfile
import types
from pathlib import Path

import torch
import torch.utils._triton

A100 = types.SimpleNamespace(
    name="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    warp_size=32,
    total_memory=40 << 30,
)
torch.utils._triton.has_triton = lambda: True
torch.utils._triton.triton_hash_with_backend = lambda: "none"
torch.cuda.get_device_properties = lambda *_: A100
torch.cuda.get_device_capability = lambda *_: (A100.major, A100.minor)
torch.cuda.current_device = lambda: 0

# These read the names above when they are imported.
from torch._inductor.runtime import triton_helpers  # noqa: E402
from torch._inductor.runtime.compile_tasks import _reload_python_module  # noqa: E402

triton_helpers.set_driver_to_gpu = lambda: None


def kernels_in(wrapper: str) -> dict:
    """The kernels in Inductor's source, each with the launch configurations that it would try."""
    kernels = {}
    for name, source in re.findall(r"async_compile\.triton\('(\w+)', '''(.*?)'''", wrapper, re.S):
        with tempfile.NamedTemporaryFile("w", suffix=".py") as file:
            file.write(source)
            file.flush()
            kernels[name] = getattr(_reload_python_module(Path(file.name).stem, file.name), name)
    return kernels
