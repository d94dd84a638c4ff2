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


def as_batch(table: Tensor) -> list[Tensor]:
    """Without a graph of the gradient, as in training, first derivatives are the expansion's."""
    nu, r = (table[:, k].clone().requires_grad_() for k in range(2))
    value = tb.matern_matrix(nu, r[:, None, None], r.new_zeros(1, 1)).flatten()
    in_nu, in_r = torch.autograd.grad(value.sum(), (nu, r))
    found = value - table[:, 2], (in_nu - table[:, 3]) * nu, in_r - table[:, 5]
    sizes = 1, 1, table[:, 5].abs().clamp(min=1)
    first, second, third = ((f / s).detach().abs().max() for f, s in zip(found, sizes, strict=True))
    return [first, second, None, third]


def scipy_differences(table: Tensor) -> list[float]:
    """Central differences, each at a step near the best for its order."""
    nu, x, *true = table.numpy().T
    first = (kv(nu + 1e-5, x) - kv(nu - 1e-5, x)) / 2e-5
    second = (kv(nu + 1e-4, x) - 2 * kv(nu, x) + kv(nu - 1e-4, x)) / 1e-8
    pairs = zip((kv(nu, x), first, second), true, strict=False)
    return [(np.abs(got - t) / np.maximum(np.abs(t), true[0])).max() for got, t in pairs]


def show(label: str, worst) -> None:
    row(label, *("" if e is None else f"{float(e):.0e}" for e in [*worst, *[None] * 6][:6]))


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
        show(f"{label}, fused", errors(name, partial(function, fused=True), table))
    show("`matern_matrix`", by_row(as_matrix, load("matern"), "matern"))
    show("`matern_matrix`, a batch of orders", as_batch(load("matern")))
    box, paper = load("besselk_box"), partial(tb.besselk, partition=tb.PAPER_PARTITION)
    show("`besselk` with `PAPER_PARTITION`", errors("besselk_box", paper, box))
    show("SciPy's `kv` and central differences", scipy_differences(box))
