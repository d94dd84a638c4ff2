"""A backend for ``torch.compile`` that has Inductor write CUDA code, and interprets it on the CPU.

Dynamo and AOTAutograd trace on the CPU, and the graph is then relabelled "cuda".
"""

import contextlib
import functools
from pathlib import Path

from .pretend import kernels_in, triton_helpers  # isort: skip

import numpy as np
import torch
import triton.language as tl
from torch._inductor import compile_fx, graph
from torch._subclasses.fake_tensor import FakeTensor
from triton.runtime.interpreter import TensorHandle

from torch_besselk._tables import compiler

CUDA = torch.device("cuda", 0)
# The interpreter cannot call CUDA's mathematical library, so NumPy stands in for it.
LIBDEVICE = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "pow": np.power,
    "nearbyint": np.rint,
}
launches: list[str] = []


def by_numpy(function, *arguments):
    arguments = tl.broadcast(*arguments) if len(arguments) == 2 else arguments
    first = arguments[0]
    result = function(*(each.handle.data for each in arguments)).astype(first.handle.data.dtype)
    return tl.tensor(TensorHandle(result, first.handle.dtype), first.type)


class Interpreted:
    def __init__(self, name, kernel):
        self.name, self.kernel, self.is_warm = name, kernel, False
        # The interpreter takes the first configuration, and its time goes by the block.
        kernel.configs.sort(key=lambda config: -config.kwargs["XBLOCK"])

    def run(self, *arguments, stream):
        # The first call is the library's example, whose result is not used.
        if self.is_warm:
            launches.append(self.name)
            with np.errstate(all="ignore"):  # masked lanes divide 0 by 0
                self.kernel.run(*arguments, stream=stream)
        self.is_warm = True


class Written(BaseException):
    """Carries the finished function out of Inductor, past the steps that need a GPU."""


def write_and_interpret(lowering, file: Path):
    """Run Inductor's own wrapper of the kernels, on CPU memory."""
    wrapper = lowering.codegen()[0].value
    file.write_text(wrapper)
    body = wrapper[wrapper.index("class Runner") : wrapper.index("def get_args")]
    body = body.replace("torch.cuda._DeviceGuard", "unguarded")
    guards = torch._C._dynamo.guards
    names = {name: Interpreted(name, kernel) for name, kernel in kernels_in(wrapper).items()} | {
        "torch": torch,
        "unguarded": contextlib.nullcontext,
        "get_raw_stream": int,
        "copy_if_misaligned": lambda tensor: tensor,
        "empty_strided_cuda": guards._empty_strided_cpu,
        "assert_size_stride": guards.assert_size_stride,
        "reinterpret_tensor": guards._reinterpret_tensor,
    }
    exec(body.replace("torch.cuda.set_device", "int"), names)
    raise Written(names["call"])


def as_cuda(module, fakes, **options):
    def moved(value):
        if isinstance(value, FakeTensor):
            value.fake_device = CUDA
        return CUDA if isinstance(value, torch.device) else value

    for node in module.graph.nodes:
        parts = node.args, node.kwargs, node.meta.get("val")
        node.args, node.kwargs, _ = torch.utils._pytree.tree_map(moved, parts)
    module.recompile()
    try:
        compile_fx.compile_fx_inner(module, [moved(fake) for fake in fakes], **options)
    except Written as written:
        call = functools.partial(written.args[0])
        call._boxed_call = True
        return call


def install(folder: Path, prefix: str) -> None:
    """Send every ``torch.compile`` this way, and leave each graph's source in ``folder``."""
    real = torch.compile

    def compile_for_cuda(function, **settings):
        def backend(module, inputs, options):
            file = folder / f"{prefix}{function.__name__}-{len(list(folder.glob(prefix + '*')))}.py"
            graph.GraphLowering.compile_to_module = lambda self: write_and_interpret(self, file)
            patches = options | {"force_disable_caches": True}
            return compile_fx.compile_fx(module, inputs, as_cuda, config_patches=patches)

        return real(function, backend=backend, **settings)

    torch.compile, compiler._ON_A_CPU = compile_for_cuda, compiler._ON_A_GPU
    for name, function in LIBDEVICE.items():
        setattr(triton_helpers.libdevice, name, functools.partial(by_numpy, function))
