"""Check the CUDA code of the fused kernels without a GPU. ``make check-triton`` runs this.

Triton either interprets or compiles, as its environment says on import. So each half has a process
of its own, and the first leaves Inductor's source in a folder for the second.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path("build/triton-source")
ARCHITECTURES = "80", "90"


def start(module: str, *arguments: str, interpret: bool = False) -> subprocess.Popen:
    command = [sys.executable, "-m", f"{__package__}.{module}", str(FOLDER), *arguments]
    return subprocess.Popen(command, env=os.environ | {"TRITON_INTERPRET": str(int(interpret))})


def wait_for(processes: list[subprocess.Popen]) -> None:
    if any([process.wait() for process in processes]):  # noqa: C419, since all must end
        sys.exit("The check failed.")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("dimensions", nargs="*", default=["2", "10", "11"], help="of the points")
dimensions = parser.parse_args().dimensions
shutil.rmtree(FOLDER, ignore_errors=True)
FOLDER.mkdir(parents=True)
wait_for([start("interpret", t, *dimensions, interpret=True) for t in ("float32", "float64")])
wait_for([start("assemble", architecture) for architecture in ARCHITECTURES])
print("All kernels passed.")
