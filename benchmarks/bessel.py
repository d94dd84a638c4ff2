"""K_nu against SciPy, and covariance assembly against scikit-learn. Both peers use one thread."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.special import kv
from sklearn.gaussian_process.kernels import Matern
from torch import Tensor

import gp
from torch_besselk import besselk

from .harness import Task, at_least, heading, medians, peak_bytes, row

SIZE = 2**20
PAPER_CASES = [(0.5, 1), (1, 1), (3.001, 1), (3.001, 8), *((1.85, x) for x in (1, 8, 14, 29, 35))]


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def with_derivatives(nu: Tensor, x: Tensor, fused: bool = False) -> None:
    """Every element gets its own two derivatives, even when the orders are equal."""
    nu = nu.expand_as(x).clone().requires_grad_()
    (first,) = torch.autograd.grad(besselk(nu, x, fused=fused).sum(), nu, create_graph=True)
    torch.autograd.grad(first.sum(), nu)


def three_calls(nu: np.ndarray, x: np.ndarray) -> None:
    for step in (-1e-4, 0, 1e-4):
        kv(nu + step, x)


def compare(label: str, ours: Task, peer: Task, floor: Task, target: float) -> None:
    mine, theirs, least = medians(ours, peer, floor, rounds=11)
    with one_thread():  # apart from the rest, because resizing the thread pool disturbs it
        alone, again = medians(ours, peer, rounds=3)
    times = (1e3 * t for t in (mine, theirs, least))
    row(label, *times, theirs / mine, at_least(theirs / mine, target), again / alone)


def run(device: torch.device) -> None:
    rng = np.random.default_rng(0)
    x = np.exp(rng.uniform(np.log(0.005), np.log(30), SIZE))
    orders = {"one order": np.array(1.3), "an order per element": rng.uniform(0.25, 10, SIZE)}
    tx = torch.tensor(x, device=device)
    heading("Task", "ours, ms", "peer, ms", "exp, ms", "times faster", "target", "on one thread")
    for (label, nu), targets in zip(orders.items(), [(10, 2), (4, 4)], strict=True):
        pair = torch.tensor(nu, device=device), tx
        compare(f"K, {label}", partial(besselk, *pair), partial(kv, nu, x), tx.exp, targets[0])
        tasks = partial(with_derivatives, *pair), partial(three_calls, nu, x)
        compare(f"K, ∂ν and ∂²ν, {label}", *tasks, tx.exp, targets[1])
    compare(
        "K, the same, fused", partial(besselk, *pair, fused=True), partial(kv, nu, x), tx.exp, 12
    )
    tasks = partial(with_derivatives, *pair, True), partial(three_calls, nu, x)
    compare("K, ∂ν and ∂²ν, the same, fused", *tasks, tx.exp, 10)

    sites = rng.random((2000, 2))
    kernel = gp.LearnableMaternKernel(nu=1.3).to(device, torch.float64).requires_grad_(False)
    kernel.lengthscale = 0.2
    lazy = partial(kernel, torch.tensor(sites, device=device))
    tasks = (lambda: lazy().to_dense()), partial(Matern(0.2, nu=1.3), sites)
    compare("2,000 × 2,000 covariance", *tasks, lazy().to_dense().exp, 15)

    heading("Peak memory", "MB", "times the two inputs")
    peak = peak_bytes(partial(with_derivatives, *pair), device)
    row("K, ∂ν and ∂²ν, an order per element", peak / 1e6, peak / (2 * x.nbytes))


def run_paper_cases(device: torch.device) -> None:
    """The paper's table 1, with each argument spread by 1% over a batch of 2^18."""
    heading("(ν, x)", "K, ns", "SciPy, ns", "ratio", "with ∂ν and ∂²ν, ns", "3 calls, ns", "ratio")
    for nu, centre in PAPER_CASES:
        arrays = np.array(float(nu)), centre * np.linspace(0.99, 1.01, SIZE // 4)
        pair = [torch.tensor(array, device=device) for array in arrays]
        tasks = [(besselk, pair), (kv, arrays), (with_derivatives, pair), (three_calls, arrays)]
        a, b, c, d = (t * 4e9 / SIZE for t in medians(*(partial(f, *args) for f, args in tasks)))
        row(f"({nu}, {centre})", a, b, b / a, c, d, d / c)
