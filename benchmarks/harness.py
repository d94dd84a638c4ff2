"""Timing, memory and reporting."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

Task = Callable[[], object]


def describe_machine(device: torch.device) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    cpu = f"{models[0]}, {len(models)} cores" if models else platform.processor()
    gpu = f"; {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return (
        f"{cpu}{gpu}; {platform.system()}; torch {torch.__version__} on {device} "
        f"with {torch.get_num_threads()} threads ({torch.backends.cpu.get_cpu_capability()})"
    )


@contextlib.contextmanager
def watch_for_contention() -> Iterator[None]:
    """On a virtual machine, threads wait for each other whenever the host pauses one of them."""

    def ticks() -> list[int]:
        stat = Path("/proc/stat")
        fields = stat.read_text().split() if stat.exists() else ["0"] * 9
        return [int(fields[1]), int(fields[8])]  # user time, stolen time

    before = ticks()
    yield
    used, stolen = (b - a for a, b in zip(before, ticks(), strict=True))
    if stolen > 0.02 * used:
        print(f"\nThe host took {stolen / (used + stolen):.0%} of the processor time.", flush=True)


def seconds(task: Task) -> float:
    start = time.perf_counter()
    task()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def medians(*tasks: Task, rounds: int = 7) -> list[float]:
    """Median seconds after a warm-up. Tasks take turns, so that a busy machine slows them alike."""
    times = [[seconds(task) for task in tasks] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_bytes(task: Task, device: torch.device) -> int:
    """The most that torch's allocator holds during ``task``, beyond what it held before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        task()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.profiler.profile(profile_memory=True) as profile:
        task()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda e: e.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def heading(title: str, *columns: str) -> None:
    print(f"\n| {title} | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}", flush=True)


def row(*cells: object) -> None:
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown).replace('e+03', 'e3')} |", flush=True)


def at_least(value: float, target: float) -> str:
    return f"≥ {target:g}" + ("" if value >= target else " MISSED")


def at_most(value: float, target: float) -> str:
    return f"≤ {target:g}" + ("" if value <= target else " MISSED")
