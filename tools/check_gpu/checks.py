"""Each check yields errors, as a name, a size and a limit. Its reference is one of Arb's tables, or
the plainest path in float64 on the CPU."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

import gp
import torch_besselk as tb
from benchmarks.fields import draw
from benchmarks.swap import Model
from gp._engine.solvers.iterative import Iterations
from gp._engine.solvers.tree import Tree
from tests.fitting.common import nll
from tests.laws.paths import PATHS, Path
from tests.reference import errors, load

Errors = Iterator[tuple[str, float, float]]
TABLES = {
    "besselk": "besselk_box",
    "log_besselk": "log_besselk_wide",
    "matern_correlation": "matern",
}
# A CPU errs by up to 2e-14 in these, and a GPU's exp and log may round otherwise.
_ARB_LIMIT = 1e-13


def _gap(got: Any, expected: Any) -> float:
    """The largest difference, over the largest size."""
    got, expected = (torch.as_tensor(each).detach().cpu().double() for each in (got, expected))
    return float((got - expected).abs().max() / expected.abs().max())


def _among_others(function: Callable[..., Tensor], nu: Tensor, x: Tensor) -> Tensor:
    """One point, among enough others of its order for a table to be built."""
    crowd = torch.linspace(0.9, 1.1, 2**14, device=x.device) * x.detach()
    return function(nu, torch.cat([x, crowd], dim=1))[:, :1]


def functions(device: torch.device, is_quick: bool) -> Errors:
    for name, file in TABLES.items():
        function, table = getattr(tb, name), load(file).to(device)
        yield name, float(errors(file, function, table).max()), _ARB_LIMIT
        rows = table[:: len(table) // (2 if is_quick else 20)].split(1)
        tuned = [errors(file, functools.partial(_among_others, function), row) for row in rows]
        yield f"{name}, tuned", float(torch.stack(tuned).max()), _ARB_LIMIT


def fused_function(device: torch.device, is_quick: bool) -> Errors:
    table = load("besselk_box").to(device)
    found = errors("besselk_box", functools.partial(tb.besselk, fused=True), table)
    yield "besselk", float(found.max()), _ARB_LIMIT


def matrices(device: torch.device, is_quick: bool, fused: bool) -> Errors:
    """A batch of matrices and its gradient. Each further type would be compiled anew."""

    def results(kernel: Any, x: Tensor) -> list[Tensor]:
        matrix = kernel(x).to_dense()
        return [matrix, *torch.autograd.grad(matrix.square().sum(), list(kernel.parameters()))]

    shapes = [(64, 12)] + [(2, 100 if is_quick else 1500)] * (not (fused and is_quick))
    for count, n in shapes:
        nu, x = torch.linspace(0.5, 3, count), torch.rand(count, n, 2)
        plain, kernel = (
            gp.LearnableMaternKernel(nu, batch_shape=nu.shape, fused=each)
            for each in (False, fused)
        )
        pairs = results(kernel.to(device), x.to(device)), results(plain.double(), x.double())
        yield f"{count} × {n}", max(map(_gap, *pairs)), 2e-5


def _model(n: int) -> Model:
    """In float32, a little way from the maximum, so that the gradient is no small difference."""
    x, y = (torch.tensor(each).float() for each in draw(n))
    model = Model(x, y, gp.LearnableMaternKernel(1.5))
    model.covariance.base_kernel.lengthscale, model.likelihood.noise = 0.3, 0.1
    return model


def _loss_and_prediction(model: Model) -> list[Tensor]:
    (x,), y = model.train_inputs, model.train_targets
    loss = len(y) * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    gradient = torch.cat([g.ravel() for g in torch.autograd.grad(loss, list(model.parameters()))])
    with torch.no_grad():
        posterior = model.eval()(x[:30] + 0.003)
        draws = posterior.sample(torch.Size([4000]))
        return [loss.detach(), gradient, posterior.mean, posterior.variance, draws.var(0)]


@functools.cache
def _by_cholesky(n: int) -> list[Tensor]:
    with gpytorch.settings.fast_computations(False, False, False):
        return _loss_and_prediction(_model(n).double())


def swap(device: torch.device, is_quick: bool, solver: str) -> Errors:
    """Without a dense factor, the loss has the probes' error, and a tree's variances their own."""
    n = {"default": (300, 3000), "iterations": (300, 3000), "tree": (400, 6000)}[solver][
        not is_quick
    ]
    expected, model = _by_cholesky(n), _model(n).to(device)
    with contextlib.ExitStack() as stack:
        if solver != "default":
            thresholds = {"tree_sites": 100} if solver == "tree" else {}
            stack.enter_context(Path(Tree if thresholds else Iterations, thresholds).taken())
            stack.enter_context(gpytorch.settings.max_cholesky_size(0))
        loss, gradient, mean, variance, of_draws = (t.cpu() for t in _loss_and_prediction(model))
    yield "log-likelihood", float((loss - expected[0]).abs()), 2.0
    yield "gradient", _gap(gradient, expected[1]), 0.02
    yield "mean, in sd", float(((mean - expected[2]) / expected[3].sqrt()).abs().max()), 0.02
    yield (
        "variance",
        float((variance / expected[3] - 1).abs().max()),
        0.05 if solver == "tree" else 1e-3,
    )
    yield "draws' variance", float((of_draws / expected[3] - 1).abs().max()), 0.15


def hessians(device: torch.device, is_quick: bool) -> Errors:
    model = _model(100 if is_quick else 1000)
    for kind in gp.ExactMarginalLikelihood, gp.VecchiaLikelihood:
        there, here = copy.deepcopy(model).to(device), copy.deepcopy(model).double()
        pair = [kind(each.likelihood, each).hessian() for each in (there, here)]
        yield kind.__name__, _gap(*pair), 1e-4


def _fitted(x: Any, y: np.ndarray, **options: Any) -> tuple[gp.MaternFit, np.ndarray]:
    result = gp.fit_matern(x, y, progress=False, **options)
    assert result.converged, result.messages
    found = result.predict(x[:30] + 0.003, progress=False)
    return result, np.array([torch.as_tensor(each).cpu().numpy() for each in found])


def _apart(got: tuple, expected: tuple, limit: float) -> Errors:
    (result, (mean, variance)), (plain, (means, variances)) = got, expected
    gaps = np.abs(result.params["beta"] - plain.params["beta"]) / plain.stderr["beta"]
    yield "beta, in errors", float(gaps.max()), limit
    yield "mean, in sd", float(np.abs((mean - means) / np.sqrt(variances)).max()), limit
    yield "variance", float(np.abs(variance / variances - 1).max()), limit


def solver_in_a_fit(device: torch.device, is_quick: bool, name: str) -> Errors:
    """The thresholds are lowered until small data take this path, and the whole matrix on the CPU
    is the reference. Its likelihood, by SciPy, says how far the estimates are from the maximum."""
    (x, y), path = draw(60 if is_quick else 100), PATHS[name]
    plain = _fitted(x, y)
    with path.taken():
        found = _fitted(torch.tensor(x, device=device), y, neighbors=path.neighbors)
    lost = nll(found[0].params, x, y, np.ones((len(y), 1))) + plain[0].log_likelihood
    yield "log-likelihood lost", abs(lost), path.slack + 1e-6
    yield from _apart(found, plain, path.share + path.slack / 2 + 1e-4)


def other_fits(device: torch.device, is_quick: bool) -> Errors:
    n, rng = 30 if is_quick else 300, np.random.default_rng(0)
    x, y = draw(n)
    cases = {
        "counts": (rng.poisson(np.exp(1 + y)), {"family": "poisson", "nugget": False}),
        "joint": (np.column_stack([y, y + rng.standard_normal(n)]), {"joint": True}),
        "groups": (y + np.arange(n) % 5, {"groups": np.arange(n) % 5}),
    }
    for name, (values, options) in cases.items():
        pair = [_fitted(at, values, nu=1.3, **options) for at in (torch.tensor(x).to(device), x)]
        yield name, max(size for _, size, _ in _apart(*pair, 0)), 0.01


def deterministic(device: torch.device, is_quick: bool) -> Errors:
    """With repeated sites, whose sums are scattered. A solver has its worst share of a limit."""
    x, y = draw(100)
    x[50:70], before = x[:20], torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (_fitted(torch.tensor(x).to(device), y, neighbors=5)[1] for _ in range(2))
        yield "two fits", _gap(first, second), 0.0
        for solver in "iterations", "tree":
            yield solver, max(size / limit for _, size, limit in swap(device, True, solver)), 1.0
    finally:
        torch.use_deterministic_algorithms(before)


CHECKS: dict[str, Callable[[torch.device, bool], Errors]] = {
    "K and its derivatives": functions,
    "Matrices and their gradient": functools.partial(matrices, fused=False),
    **{
        f"The swap, by {solver}": functools.partial(swap, solver=solver)
        for solver in ("default", "iterations", "tree")
    },
    "Hessians": hessians,
    **{f"fit_matern, by {name}": functools.partial(solver_in_a_fit, name=name) for name in PATHS},
    "Other fits": other_fits,
    "Deterministic algorithms": deterministic,
    "Fused K": fused_function,
    "Fused matrices and their gradient": functools.partial(matrices, fused=True),
}


@contextlib.contextmanager
def strictly() -> Iterator[None]:
    """A fused kernel that runs eagerly is then a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)
        warnings.filterwarnings("error", "The fused kernels cannot be compiled")
        yield


def run(name: str, device: torch.device, is_quick: bool, rounds_products: bool) -> str:
    torch.manual_seed(0)
    torch.set_float32_matmul_precision("high" if rounds_products else "highest")
    try:
        with strictly():
            found = list(CHECKS[name](device, is_quick))
    finally:
        torch.set_float32_matmul_precision("highest")
    text = "; ".join(
        f"{label} {size:.0e}" + ("" if size <= limit else f" OVER {limit:.0e}")
        for label, size, limit in found
    )
    assert all(size <= limit for _, size, limit in found), text
    return text
