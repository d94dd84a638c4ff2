"""Every public path on a second device, against the CPU. test_devices.py runs this on its own."""

import contextlib
import copy
import functools
import itertools

import gpytorch
import numpy as np
import pytest
import torch

import gp
import torch_besselk as tb
from gp._engine.thresholds import THRESHOLDS
from tests.devices import tasks
from tests.devices.kernels import KERNELS
from tests.devices.target import DEVICE, compiling, count, launches, without_float64
from tests.fitting.common import flat, simulate
from tests.laws.paths import PATHS
from tests.models.common import Model, field, train
from tests.reference import COLUMNS, MPMATH, assert_close, derivative, slow

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
CPU = torch.device("cpu")


def assert_same(there, here, tolerance=1e-9, device=DEVICE):
    assert there.device == device
    assert_close(
        there, here, tolerance, tolerance * float(here.detach().abs().nan_to_num(0, 0).max())
    )


def test_the_stand_in_refuses_mixed_devices():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2).to(DEVICE) + torch.ones(2)


@pytest.mark.parametrize(
    ("name", "tuned"), [*itertools.product(MPMATH, [False, True]), ("paper", False)]
)
def test_elementwise_functions(name, tuned):
    paper = functools.partial(tb.besselk, partition=tb.PAPER_PARTITION)
    function = getattr(tb, name, paper)
    nu = torch.tensor([[0.01], [2.5], [30.0]], dtype=torch.float64)
    x = torch.logspace(-1, 2, 2**14 if tuned else 40, dtype=torch.float64)
    # The paper's series take thousands of calls for each further derivative.
    for a, b in COLUMNS[:2] if name == "paper" else COLUMNS[:: 2 if tuned else 1]:
        there = derivative(function, nu.to(DEVICE), x.to(DEVICE), a, b)
        assert there.device == DEVICE
        assert_close(there, derivative(function, nu, x, a, b), 1e-9, 1e-13)


@pytest.mark.parametrize(("n", "d"), [(20, 2), (300, 60), (2100, 1)])
def test_matrices(n, d):
    def everything(nu, x, scale):
        inputs = [t.clone().requires_grad_() for t in (nu, x, scale)]
        matrix = tb.matern_matrix(inputs[0], inputs[1], lengthscale=inputs[2])
        stacks = [tb.matern_derivatives(v, x[:, 0], [(0, 0), (1, 1)]) for v in (nu, nu + x[:, 0])]
        return matrix, *torch.autograd.grad(matrix.square().sum(), inputs), *stacks

    inputs = torch.tensor(1.3).double(), torch.rand(n, d).double(), torch.rand(d).double() + d**0.5
    for pair in zip(everything(*(t.to(DEVICE) for t in inputs)), everything(*inputs), strict=True):
        assert_same(*pair)


def models(kind, dtype=torch.float64):
    x, y = (t.to(dtype) for t in field(60, 1.0, noise=0.05, replicates=(3,)))
    nonstationary = gp.NonstationaryMaternKernel(nu=torch.nn.Linear(2, 1, bias=False))
    kernel = nonstationary if kind == "nonstationary" else gp.LearnableMaternKernel()
    scaling = gpytorch.utils.grid.ScaleToBounds(0.0, 1.0)
    here = Model(x, y, gpytorch.kernels.ScaleKernel(kernel), features=scaling)
    loss = (
        functools.partial(gp.VecchiaLikelihood, neighbors=1)
        if kind == "vecchia"
        else gp.ExactMarginalLikelihood
    )
    return [loss(m.likelihood, m) for m in (copy.deepcopy(here).to(DEVICE), here)]


def loop(mll):
    train(mll.model, lambda: -mll(mll.model(*mll.model.train_inputs), mll.model.train_targets), 2)


@pytest.mark.parametrize("kind", ["exact", "vecchia", "nonstationary"])
def test_likelihoods(kind):
    there, here = pair = models(kind)
    for mll in pair:
        loop(mll)
    for name in ("nll", "gradient", "hessian", "fisher"):
        assert_same(getattr(there, name)(), getattr(here, name)(), 1e-7)
    if kind == "vecchia":
        assert_same(
            there.predict(tasks.rand(4, 2)).mean, here.predict(tasks.rand(4, 2).cpu()).mean, 1e-7
        )


def without_a_factor(model, points=4):
    """The loss, its gradient, and the predictions at so many points."""
    x, y = model.train_inputs[0], model.train_targets
    with gpytorch.settings.max_cholesky_size(0):
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        loss.backward()
        posterior = model.eval()(x[:points] + 0.01)
        return loss, *(p.grad for p in model.parameters()), posterior.mean, posterior.variance


@pytest.mark.parametrize("kind", ["tiled", "stored"])
@pytest.mark.parametrize("has_float64", [True, False])
def test_the_iterative_solver(kind, has_float64):
    kernel = gpytorch.kernels.ScaleKernel(gp.LearnableMaternKernel())
    kernel = kernel if kind == "tiled" else gpytorch.kernels.ConstantKernel() + kernel
    here = Model(*(t.float() for t in field(100, 1.0)), kernel)
    there = copy.deepcopy(here).to(DEVICE)
    with contextlib.nullcontext() if has_float64 else without_float64():
        got = without_a_factor(there)
    for pair in zip(got, without_a_factor(here), strict=True):
        assert_same(*pair, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("has_float64", [True, False])
def test_a_tree(has_float64, monkeypatch):
    def results(model):
        x, y = model.train_inputs[0], model.train_targets
        of_the_swap = without_a_factor(model, 40)
        held = {"sigma": 1.0, "nu": 1.1, "nugget": 0.1}
        result = gp.fit_matern(x, y, fixed=held, init={"rho": 0.3})
        left_out = result.cross_validate()
        numbers = result.params["rho"], result.stderr["rho"], left_out.rmse
        return *of_the_swap, x.new_tensor(numbers)

    for name, size in PATHS["tree"].thresholds.items():
        monkeypatch.setattr(THRESHOLDS, name, size)
    kernel = gpytorch.kernels.ScaleKernel(gp.LearnableMaternKernel())
    here = Model(*(t.float() for t in field(100, 1.0, noise=0.1)), kernel)
    there = copy.deepcopy(here).to(DEVICE)
    with contextlib.nullcontext() if has_float64 else without_float64():
        got = results(there)
    for pair in zip(got, results(here), strict=True):
        assert_same(*pair, 1e-2)


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
@pytest.mark.parametrize("has_float64", [slow(True), False])
def test_fit_and_laplace(kind, has_float64):
    def results(mll):
        loop(mll)
        report, new = gp.fit(mll), mll.model.train_inputs[0][:4] + 0.01
        predicted = mll.predict(new) if kind == "vecchia" else mll.model.eval()(new.expand(3, 4, 2))
        return report.nll, gp.laplace(mll).log_evidence, mll.theta(), predicted.mean

    there, here = models(kind, torch.float32)
    with contextlib.nullcontext() if has_float64 else without_float64():
        got = results(there)
    expected = results(here)
    assert_close(got[:2], expected[:2], atol=1e-3)
    for pair in zip(got[2:], expected[2:], strict=True):
        assert_same(*pair, 2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 1, "anisotropy": "full", "reml": True, "nu": 1.1},
        slow({"components": 2, "nu": 1.1, "noise": np.full(60, 0.01), "init": {"rho": [1, 4]}}),
        slow({"varying": ["nu"], "method": "fisher"}),
    ],
    ids=lambda options: "-".join(options),
)
def test_fit_matern(options, tmp_path):
    x, y, covariate = simulate(n=60)
    x[-1], y[3, 0] = x[0], np.nan
    start = {"init": {"rho": torch.tensor(3.0).to(DEVICE), "nu": [torch.tensor(1.0).to(DEVICE)]}}
    there, here = (
        gp.fit_matern(
            torch.tensor(x).to(d), torch.tensor(y).to(d), covariates=covariate, **start | options
        )
        for d in (DEVICE, "cpu")
    )
    assert_close(flat(there.params), flat(here.params), 1e-4, 1e-7)
    new = tasks.rand(30, 2) * 10
    for call in [
        lambda fit, at: fit.predict(at, at[:, 0]).variance,
        lambda fit, at: fit.simulate(at, at[:, 0], seed=0),
        lambda fit, at: fit.simulate(at, at[:, 0], seed=0, conditional=False),
        lambda fit, at: fit.average(at, np.arange(30) % 3, at[:, 0]).variance,
        lambda fit, at: fit.predict(at, component=0).variance,
        lambda fit, at: fit.local(at)["nu"],
        lambda fit, at: fit.model(torch.cat([at, at[:, :1]], 1)).mean,
    ]:
        assert_same(call(there, new), call(here, new.cpu()), 1e-3)
    there.save(tmp_path / "fit")
    assert gp.load_fit(tmp_path / "fit").summary() == there.summary()
    assert len(there.plot_variogram().lines) == 2
    for folds in (None, 3):
        assert_close(there.cross_validate(folds).rmse, here.cross_validate(folds).rmse, 1e-4)
    if not options:
        assert len(there.plot_map()) == 2
        grid = torch.tensor([3.0]).to(DEVICE)
        assert_close(there.profile(grid, grid[0] / 2), here.profile([3], [1.5]), 1e-6)
        assert_close(there.compare(grid[0]), here.compare(3.0), 1e-3)
        assert_close(there.confint(level=0.2), here.confint(level=0.2), 1e-3)


@pytest.mark.parametrize("options", [{"family": "poisson", "neighbors": 1}, {"joint": True}])
def test_counts_and_several_variables(options):
    x, y, _ = simulate(n=30, replicates=2 if "joint" in options else 1)
    held = {"nu": 1.1, "nugget": False, "init": {"rho": 3.0, "sigma": 1.0}, **options}
    there, here = (gp.fit_matern(torch.tensor(x).to(d), y.round(), **held) for d in (DEVICE, "cpu"))
    new = tasks.rand(5, 2) * 10
    assert_same(there.predict(new).mean, here.predict(new.cpu()).mean, 1e-3)


@pytest.mark.parametrize("options", [{}, slow({"neighbors": 1, "family": "poisson"})])
def test_groups(options):
    x, y, _ = simulate(n=90, replicates=1)
    held = {"rho": 3.0, "nu": 1.1, "nugget": 0.1}
    options = options | {"groups": np.arange(90) % 4, "fixed": held, "init": {"sigma": 1.0}}
    y, new = y.round() + 3 * (options["groups"] % 2), tasks.rand(5, 2) * 10
    there, here = (gp.fit_matern(torch.tensor(x).to(d), y, **options) for d in (DEVICE, "cpu"))
    assert_close(flat(there.params), flat(here.params), 1e-3)
    for call in [
        lambda fit, at: fit.predict(at, groups=[0, 1, 9, 9, None]).variance,
        lambda fit, at: fit.simulate(at, seed=0, link=True),
        lambda fit, at: fit.average(at, 0, groups=1).variance,
    ]:
        assert_same(call(there, new), call(here, new.cpu()), 1e-2)
    assert_close(*(fit.group_effects[0]["stderr"] for fit in (there, here)), 1e-3)


def test_the_multivariate_kernel():
    kernel, x = gp.MultivariateMaternKernel(2, task_feature=0).double(), tasks.rand(20, 3).round()
    assert_same(copy.deepcopy(kernel).to(DEVICE)(x).to_dense(), kernel(x.cpu()).to_dense())


def test_fit_matern_moves_to_the_cpu_without_float64():
    x, y, _ = (torch.tensor(array).float() for array in simulate(n=40))
    with without_float64():
        mean = gp.fit_matern(x.to(DEVICE), y.to(DEVICE)).predict(x.to(DEVICE)).mean
    assert_same(mean, gp.fit_matern(x, y).predict(x).mean, device=torch.device("cpu"))


@contextlib.contextmanager
def as_default():
    with without_float64(), DEVICE:
        yield


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("device", [DEVICE, CPU], ids=str)
def test_kernels_under_a_default_device_without_float64(kind, device):
    def results(device):
        kernel, x = KERNELS[kind]().to(device), points.to(device)
        matrices = kernel(x).to_dense(), kernel(x, x[:2]).to_dense(), kernel(x, diag=True)
        total = sum(matrix.square().sum() for matrix in matrices)
        return *matrices, *torch.autograd.grad(total, list(kernel.parameters()))

    points = torch.rand(6, 2)
    with as_default():
        got = results(device)
    for pair in zip(got, results(CPU), strict=True):
        assert_same(*pair, 1e-5, device)


class DefaultZeros(gpytorch.means.Mean):
    def forward(self, x):
        return torch.zeros(x.shape[:-1])


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
def test_a_cpu_copy_under_a_default_device_without_float64(kind):
    """The priors' tensors and the mean's are made on the default device."""

    def results(x, y):
        model = Model(x, y, gp.LearnableMaternKernel.with_priors(1), DefaultZeros())
        if kind == "exact":
            mll = gp.ExactMarginalLikelihood(model.likelihood, model)
            return gp.fit(mll).nll, gp.laplace(mll).log_evidence, mll.theta()
        mll = gp.VecchiaLikelihood(model.likelihood, model, neighbors=2)
        return mll(model(x), y), mll.nll(), mll.hessian(), *mll.predict(x[:3] + 0.01)

    x, y = (t.float() for t in field(20, 1.0, d=1, noise=0.1))
    with as_default():
        got = results(x.to(DEVICE), y.to(DEVICE))
    assert got[-1].device == DEVICE
    for pair in zip(got, results(x, y), strict=True):
        assert_close(*pair, 1e-4, 1e-5)


@pytest.mark.parametrize("is_large", [False, True])
def test_fit_matern_under_a_default_device_without_float64(is_large, monkeypatch):
    def results():
        fit = gp.fit_matern(x, y, nu=1.1)
        return flat(fit.params), flat(fit.stderr), *fit.predict(new), fit.model(new).mean

    if is_large:
        monkeypatch.setattr(THRESHOLDS, "whole_matrix", 10)
    x, y, _ = simulate(n=30, replicates=1)
    new = torch.tensor(x[:3] + 0.1)
    with as_default():
        got = results()
    for pair in zip(got, results(), strict=True):
        assert_close(*pair, 1e-9)


def test_the_regressor_takes_tensors_on_a_device():
    def results(device):
        x, y = (torch.tensor(a).float().to(device) for a in simulate(n=20, replicates=1)[:2])
        regressor = gp.MaternRegressor(nu=1.1).fit(x, y)
        return *regressor.predict(x[:3]), regressor.score(x, y, y.abs())

    with without_float64():
        assert_close(results(DEVICE), results(CPU), 1e-9)


@pytest.mark.parametrize("name", [*tasks.BY_ORDERS, *tasks.BY_DIMENSIONS])
def test_costs_do_not_grow(name):
    task = (tasks.BY_ORDERS | tasks.BY_DIMENSIONS)[name]
    few, many = (count(task(size)) for size in ((2, 16) if name in tasks.BY_ORDERS else (4, 100)))
    assert 0 < many.launches <= 1.1 * few.launches and many.syncs <= few.syncs


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("orders", "d"), [(1, 2), (1024, 2), (33, 11)])
def test_a_warm_fused_step_never_waits_for_the_host(orders, d, dtype):
    assert count(tasks.matrices(orders, dtype=dtype, d=d)).syncs == 0
    assert [n for name, n in launches.items() if name.endswith(("_values", "_sums"))] == [1, 1]


@pytest.mark.slow
def test_a_batchs_members_are_solved_together():
    one, four = (count(tasks.step(members)) for members in (1, 4))
    assert 0 < four.launches <= 1.3 * one.launches and four.syncs <= one.syncs


@pytest.mark.slow
def test_a_large_matrix_and_its_gradient_take_few_launches():
    assert 0 < count(tasks.large_matrix(10_000)).launches <= 500


def test_a_fused_function_takes_few_launches():
    for function in (tb.besselk, tb.log_besselk):
        assert count(tasks.elementwise(functools.partial(function, fused=True))(16)).launches <= 5


def test_uploads_count_as_synchronisations():
    assert count(lambda: torch.ones(2).to(DEVICE)).syncs == 1


def test_functions_on_a_default_device_without_float64():
    x = torch.rand(20, 6, 2)
    expected = tb.matern_matrix(torch.linspace(0.5, 3, 20), x)
    with without_float64(), DEVICE, compiling():
        assert_close(tb.besselk(0.5, 2.0), np.sqrt(np.pi / 4) * np.exp(-2), 1e-15)
        for fused in (False, True):
            got = tb.matern_matrix(torch.linspace(0.5, 3, 20), x.to(DEVICE), fused=fused)
            assert_same(got, expected, 1e-6)
