"""Run every fused kernel of one type in Triton's interpreter, against Arb's tables."""

import functools
import sys
import warnings
from pathlib import Path

from . import backend  # isort: skip

import torch

import torch_besselk as tb
from tests.reference import errors, load

# In units of the type's epsilon. Those in r also carry the rounding of r^2 and of the lengthscale.
MATRIX_ULPS, GRADIENT_ULPS = 8, 100
ELEMENTWISE = {
    "besselk_box": (tb.besselk, 3e-15),
    "log_besselk_wide": (tb.log_besselk, 3e-15),
    "matern": (tb.matern_correlation, 3e-14),
}


def report(label: str, found: list, limits: list[float]) -> None:
    shown = ", ".join(f"{float(error):.0e}" for error in found)
    print(f"{label}: {len(backend.launches)} launches; errors {shown}", flush=True)
    if not (backend.launches and all(e <= limit for e, limit in zip(found, limits, strict=True))):
        sys.exit(f"{label} is not within {limits}, or launched nothing.")
    backend.launches.clear()


def with_gradients(inputs: list, weights: torch.Tensor, fused: bool) -> list:
    nu, x1, x2, scale = inputs = [t.clone().requires_grad_() for t in inputs]
    matrix = tb.matern_matrix(nu, x1, x2, lengthscale=scale, fused=fused)
    return [matrix.detach(), *torch.autograd.grad(matrix, inputs, weights.to(matrix))]


def check_matrices(dtype: torch.dtype, d: int) -> None:
    """Each row of the table is a batch member: two points that are r apart on the last axis."""
    nu, r, value, in_nu, _, in_r, *_ = load("matern").T
    x, eps = torch.zeros(len(r), 1, d, dtype=dtype), torch.finfo(dtype).eps
    x[:, 0, -1] = r
    inputs = [nu.to(dtype), x, torch.zeros_like(x), torch.ones(d, dtype=dtype)]
    alone = tb.matern_matrix(*inputs[:3], fused=True).flatten()
    matrix, grad_nu, grad_x, *_ = with_gradients(inputs, torch.ones(len(r), 1, 1), True)
    found = [alone - value, matrix.flatten() - value, (grad_nu - in_nu) * nu]
    found.append((grad_x[:, 0, -1] - in_r) / in_r.abs().clamp(min=1))
    limits = [MATRIX_ULPS * eps] * 2 + [GRADIENT_ULPS * eps] * 2
    report(f"{dtype}, d = {d}: M, M, M_nu, M_r", [e.abs().max() for e in found], limits)

    # Whole matrices show that each entry finds its own points. The eager path is checked elsewhere.
    for batch, n, m in ((3,), 21, 13), ((), 5, 700):
        x1, x2 = torch.rand(*batch, n, d), torch.rand(*batch, m, d)
        x2[..., 0, :] = x1[..., 0, :]
        inputs = [0.4 + 3 * torch.rand(batch), x1, x2, 0.3 + torch.rand(*batch, 1, d)]
        weights = torch.rand(*batch, n, m)
        expected = with_gradients([t.double() for t in inputs], weights, False)
        got = with_gradients([t.to(dtype) for t in inputs], weights, True)
        found = [(g - e).abs().max() / e.abs().max() for g, e in zip(got, expected, strict=True)]
        report(f"{dtype}, {(*batch, n, m, d)} beside eager", found, [GRADIENT_ULPS * eps] * 5)


def check_stack(dtype: torch.dtype) -> None:
    found = []
    for nu, r, *true in load("matern")[::40]:
        r2 = (r * r).to(dtype).expand(2)
        got = tb.matern_derivatives(nu, r2, [(0, 0), (1, 0), (2, 0)], fused=True)[:, 0]
        found.append((got - torch.stack(true[:3])).abs() * nu ** torch.arange(3))
    limits = [GRADIENT_ULPS * torch.finfo(dtype).eps] * 3
    report(f"{dtype}, matern_derivatives", list(torch.stack(found).amax(0)), limits)


def check_elementwise() -> None:
    for table, (function, limit) in ELEMENTWISE.items():
        found = errors(table, functools.partial(function, fused=True), load(table))
        report(f"{function.__name__} and its derivatives", list(found), [limit] * len(found))


if __name__ == "__main__":
    folder, name, *dimensions = sys.argv[1:]
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("error", "The fused kernels")  # no way back to eager
    backend.install(Path(folder), f"{name}-")
    for d in dimensions:
        check_matrices(getattr(torch, name), int(d))
    check_stack(getattr(torch, name))
    if name == "float64":  # the elementwise functions compute every type in it
        check_elementwise()
