"""Kernel launches and host synchronisations, on a simulated device that computes on the CPU."""

import torch

from .fitting import in_own_process
from .harness import heading, row


def report() -> None:
    from tests.devices import standin, tasks

    for by, sizes, unit in [
        (tasks.BY_ORDERS, (2, 16), "orders"),
        (tasks.BY_DIMENSIONS, (4, 100), "dimensions"),
    ]:
        heading("Launches and synchronisations", *(f"{size} {unit}" for size in sizes))
        for name, task in by.items():
            counts = (standin.count(task(size)) for size in sizes)
            row(name, *(f"{count.launches:,} and {count.syncs}" for count in counts))
    heading("Task", "launches and synchronisations")
    for name, task in {
        "A step at 2,000 points": tasks.step(1),
        "The same for a batch of four": tasks.step(4),
        "A matrix of 10,000 points and its gradient": tasks.large_matrix(10_000),
    }.items():
        row(name, "{:,} and {}".format(*standin.count(task)))


def run(device: torch.device) -> None:
    in_own_process(report)
