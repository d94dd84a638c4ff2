"""Sums over the processes of ``torch.distributed``."""

import atexit
import datetime
import os
import zlib

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

# A rank that dies closes its sockets and is noticed at once. This bounds the wait for one that
# freezes, and must exceed the lead of the quickest rank over the slowest in one pass.
_TIMEOUT = datetime.timedelta(minutes=10)


class Shards:
    """This process's share of the work: all of it, unless ``distributed``."""

    def __init__(self, distributed: bool = False) -> None:
        if distributed and not dist.is_initialized():
            if "RANK" not in os.environ:
                raise ValueError(
                    "distributed=True needs a process group. Launch the script with torchrun, or "
                    "call torch.distributed.init_process_group first."
                )
            dist.init_process_group("gloo", timeout=_TIMEOUT)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def sum_(self, values: Tensor) -> None:
        if self.size == 1:
            return
        buffer = values.to("cuda" if dist.get_backend() == "nccl" else "cpu")
        try:
            dist.all_reduce(buffer)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, so the fit cannot go on. "
                "See that rank's log, and launch the job again."
            ) from error
        values.copy_(buffer)

    def check_same(self, *arrays: np.ndarray) -> None:
        if self.size == 1:
            return
        checksums = torch.zeros(self.size, dtype=torch.int64, device="cpu")
        checksum = 0
        for array in arrays:
            checksum = zlib.crc32(array.tobytes(), checksum)
        checksums[self.rank] = checksum
        self.sum_(checksums)
        if (checksums != checksum).any():
            raise ValueError(
                "The ranks hold different data or options. Give every rank the whole data set and "
                "the same arguments; the work is divided for you."
            )
