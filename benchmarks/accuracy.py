"""Worst errors against the Arb tables, by the measures of tests/data/README.md.

A table is built for each row, so the elementwise tuned path is measured on every third row.
"""

from functools import partial

import numpy as np
import torch
from scipy.special import kv
from torch import Tensor

import torch_besselk as tb
from tests.reference import errors, load

from .harness import heading, row


def by_row(function, table: Tensor, name: str) -> Tensor:
    return torch.stack([errors(name, function, line) for line in table.split(1)]).amax(0)


def tuned(function, nu: Tensor, x: Tensor) -> Tensor:
    """One point, among enough others of its order for a table to be built."""
    crowd = torch.linspace(0.9, 1.1, 2**14) * x.detach()
    return function(nu, torch.cat([x, crowd], dim=1))[:, :1]


def as_matrix(nu: Tensor, r: Tensor) -> Tensor:
    return tb.matern_matrix(nu[0, 0], r, r.new_zeros(1, 1))


def scipy_differences(table: Tensor) -> list[float]:
    """Central differences, each at a step near the best for its order."""
    nu, x, *true = table.numpy().T
    first = (kv(nu + 1e-5, x) - kv(nu - 1e-5, x)) / 2e-5
    second = (kv(nu + 1e-4, x) - 2 * kv(nu, x) + kv(nu - 1e-4, x)) / 1e-8
    pairs = zip((kv(nu, x), first, second), true, strict=False)
    return [(np.abs(got - t) / np.maximum(np.abs(t), true[0])).max() for got, t in pairs]


def show(label: str, worst) -> None:
    row(label, *(f"{float(error):.0e}" for error in worst), *[""] * (6 - len(worst)))


if __name__ == "__main__":
    heading("Function", "value", "∂ν", "∂²ν", "∂x", "∂²x", "∂ν∂x")
    for function, name in [
        (tb.besselk, "besselk_box"),
        (tb.log_besselk, "log_besselk_wide"),
        (tb.matern_correlation, "matern"),
    ]:
        label, table = f"`{function.__name__}`", load(name)
        show(f"{label}, direct", errors(name, function, table))
        show(f"{label}, tuned", by_row(partial(tuned, function), table[::3], name))
    show("`matern_matrix`", by_row(as_matrix, load("matern"), "matern"))
    box, paper = load("besselk_box"), partial(tb.besselk, partition=tb.PAPER_PARTITION)
    show("`besselk` with `PAPER_PARTITION`", errors("besselk_box", paper, box))
    show("SciPy's `kv` and central differences", scipy_differences(box))
