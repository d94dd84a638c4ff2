"""Check the library on a device against references on the CPU, and time it there.

It installs nothing, goes on after a failure, and exits with 1 if anything failed or did not run.
"""

import argparse
import os
import sys
import time

import torch

from benchmarks.harness import describe_machine

from . import checks, timings
from .supervisor import Job, supervise

# With the imports, that is under nine minutes. A single job that takes a third of it has hung.
_SECONDS, _FOR_ONE_JOB = 510, 170


def jobs(device: torch.device, is_quick: bool) -> list[Job]:
    """Checks come first, so that a slow device loses only timings."""
    found = [
        Job(
            f"{name}, TF32 {'on' if rounds else 'off'}",
            checks.run,
            (name, device, is_quick, rounds),
        )
        for name in checks.CHECKS
        for rounds in (False, True)
    ]
    return found + [Job(name, task, (device,)) for name, task in timings.tasks(is_quick).items()]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.check_gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--quick", action="store_true", help="run the same list at small sizes")
    arguments = parser.parse_args()
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        print("torch finds no CUDA device. To try the list without one, pass --device cpu --quick.")
        return 1
    print(describe_machine(arguments.device), flush=True)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # the profiler, which finds a CPU's peaks
    start, every = time.monotonic(), jobs(arguments.device, arguments.quick)
    failed = supervise(every, _SECONDS, _FOR_ONE_JOB)
    print(
        f"\n{len(every) - len(failed)} of {len(every)} passed in {time.monotonic() - start:.0f} s"
    )
    print(*(f"Failed: {name}\n" for name in failed), sep="", end="")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
