"""How much memory this process may use, so that hopeless work is refused before it starts."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

from ..thresholds import THRESHOLDS

# Smaller requests are not worth the files that the check reads.
_ALWAYS_FITS = 1e6
_PROCESS = Path("/proc/self")
# Matrix entries in a chunk of blocks: enough to hide the torch calls and the table, and about
# 100 MB of working memory on a CPU.
CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**20, 2**24
# An accelerator's strips are so many times a CPU's, to hide their launches.
_TALLER_STRIPS = 4
# A block of derivatives holds about so many matrices, with the indices of its pairs.
_BLOCK_MATRICES = 12


class TooLarge(ValueError):
    """The work may be sound, but the device cannot hold it."""


class TooSlow(Exception):
    """A solver would cost more than its budget, or than another."""


def blocks_per_chunk(entries: int, device: torch.device) -> int:
    """How many blocks of so many ``entries`` each to evaluate at once."""
    return max(1, (CPU_ENTRIES if device.type == "cpu" else _ACCELERATOR_ENTRIES) // entries)


def strip_height(device: torch.device) -> int:
    return THRESHOLDS.strip_height * (1 if device.type == "cpu" else _TALLER_STRIPS)


def cover_width(device: torch.device) -> int:
    """The width of a block of derivatives. An accelerator's is as wide as there is room for."""
    if device.type == "cpu":
        return THRESHOLDS.cover_width
    room = THRESHOLDS.memory_share * available_bytes(device) / (8 * _BLOCK_MATRICES)
    return max(THRESHOLDS.cover_width, int(math.sqrt(room)))


def half_matrix_fits(n: int, device: torch.device) -> bool:
    return 4 * n * (n + strip_height(device)) <= THRESHOLDS.memory_share * available_bytes(device)


def check_memory(n: int, matrices: int, device: torch.device, task: str) -> None:
    """Refuse work on ``matrices`` n x n float64 matrices if the device cannot hold them."""
    remedy = "Pass neighbors=30 for the Vecchia approximation"
    check_numbers(matrices * n * n, device, f"{task} {n:,} points exactly", remedy)


def check_numbers(count: int, device: torch.device, task: str, remedy: str) -> None:
    """Refuse a ``task`` that holds so many float64 numbers if the device cannot."""
    needed = 8 * count
    available = available_bytes(device) if needed > _ALWAYS_FITS else math.inf
    if needed > available:
        raise TooLarge(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {remedy}."
        )


def available_bytes(device: torch.device) -> float:
    if device.type in ("cuda", "xpu"):
        backend = getattr(torch, device.type)
        # What torch has reserved and does not use is free to us, though not to the driver.
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return backend.mem_get_info(device)[0] + cached
    # What other programs use is not taken off, or the same call would choose different solvers.
    return min(psutil.virtual_memory().total, cgroup_limit(_PROCESS), _left_under_ulimit())


def _left_under_ulimit() -> float:
    """The bytes left under ``ulimit -v`` and ``-d``, which count all the gigabytes mapped."""
    if not psutil.LINUX:  # no other system enforces them
        return math.inf
    import resource

    held, left = psutil.Process().memory_info(), [math.inf]
    for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, held.data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(0, limit - used))
    return min(left)


def cgroup_limit(process: Path) -> float:
    """The least limit on the process's control group and its ancestors, as a container or a batch
    scheduler sets it. ``process`` is its folder in /proc."""
    try:
        limits = [file.read_text().strip() for file in _limit_files(process) if file.exists()]
    except OSError:
        return math.inf
    return min((int(limit) for limit in limits if limit.isdigit()), default=math.inf)


def _limit_files(process: Path) -> Iterator[Path]:
    groups: dict[str, PurePosixPath] = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _lines(process / "mountinfo"):
        fields = [_unescaped(field) for field in line.split(" ")]
        root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
        if kind == "cgroup2" and "" in groups:  # version 2 names no controller
            group, name = groups[""], "memory.max"
        elif kind == "cgroup" and "memory" in options and "memory" in groups:
            group, name = groups["memory"], "memory.limit_in_bytes"
        else:
            continue
        # A container sees its own group as the root of the mount.
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount, folder, name) for folder in [below, *below.parents])


def _lines(file: Path) -> list[str]:
    """A file's lines, split as bytes: a name may hold what Python takes for the end of a line."""
    return [os.fsdecode(line) for line in file.read_bytes().split(b"\n") if line]


def _unescaped(field: str) -> str:
    """A field of mountinfo, in which the kernel writes white space and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)
