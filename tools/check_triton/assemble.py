"""Compile every kernel to machine code for one architecture, in each launch configuration."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .pretend import kernels_in  # isort: skip

import triton
from triton.backends.compiler import GPUTarget

PTXAS = Path(triton.__file__).parent / "backends/nvidia/bin/ptxas"


def ptx_of(kernel, config, architecture: int) -> str:
    meta = kernel._create_compile_meta(config)
    parts = meta["signature"], meta["constants"], meta["configs"][0]
    binary = triton.compile(
        triton.compiler.ASTSource(kernel.fn, *parts),
        target=GPUTarget("cuda", architecture, 32),
        options=kernel._create_compile_options(config, meta),
    )
    return binary.asm["ptx"]


def registers_and_spills(ptx: str) -> tuple[int, int]:
    """The registers of a thread, and the bytes that it stores for want of more."""
    target = re.search(r"\.target (\w+)", ptx)[1]
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
        file.write(ptx)
        file.flush()
        command = [PTXAS, "-v", f"-arch={target}", file.name, "-o", os.devnull]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    counts = (re.findall(rf"(\d+) {what}", log) for what in ("registers", "bytes spill stores"))
    return tuple(max(map(int, found)) for found in counts)


if __name__ == "__main__":
    folder, architecture, has_failed = Path(sys.argv[1]), int(sys.argv[2]), False
    for file in sorted(folder.glob("*.py")):
        for name, kernel in kernels_in(file.read_text()).items():
            texts = [ptx_of(kernel, config, architecture) for config in kernel.configs]
            registers, spills = map(max, zip(*map(registers_and_spills, texts), strict=True))
            wide = sum(text.count(".f64") for text in texts) if "float32" in file.name else 0
            has_failed |= bool(spills or wide)
            print(
                f"sm_{architecture} {file.stem} {name.split('_')[1]}: {len(texts)} configurations, "
                f"at most {registers} registers, {spills} bytes spilled"
                + (f", {wide} float64 instructions" if "float32" in file.name else ""),
                flush=True,
            )
    sys.exit(has_failed)
