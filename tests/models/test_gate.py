"""Our wrappers leave other models alone, notice a changed GPyTorch, and keep no stale state."""

import subprocess
import sys
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, variational
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from scipy.spatial.distance import cdist

import gp
from gp._kernels.solving import gate
from tests.models.common import Model, field, likelihood_of, train
from tests.reference import DATA, assert_close, scipy_matern

Ours = gp.LearnableMaternKernel


def test_other_models_keep_their_bits():
    command = [sys.executable, "-m", "tests.models.gate_script", DATA / "stored/kernel.pickle"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert len(lines := done.stdout.split()) == 4 and len(set(lines)) == 1


@pytest.mark.parametrize("entry", gate._WRAPPED[1:], ids=lambda e: f"{e.owner.__name__}.{e.name}")
def test_a_missing_or_changed_method_is_named(entry, monkeypatch):
    kernel = Ours()
    for changed in (None, lambda self, *, unknown: None):
        monkeypatch.setattr(entry.owner, entry.name, changed)
        for use in (Ours, lambda: kernel.forward(torch.ones(1, 1), torch.ones(1, 1))):
            with pytest.raises(RuntimeError, match=f"{entry.name} is missing or has changed"):
                use()


def test_a_changed_strategy_is_named(monkeypatch):
    monkeypatch.setattr(gate, "_installed", {})
    monkeypatch.setattr(DefaultPredictionStrategy, "exact_prediction", lambda self, other: None)
    with pytest.raises(RuntimeError, match="exact_prediction is missing or has changed"):
        Ours()


def test_a_method_that_was_put_back_is_wrapped_again(monkeypatch):
    model = Model(*field(30, 1.0), Ours())
    for owner, name in [(MultivariateNormal, "log_prob"), (LinearOperator, "inv_quad_logdet")]:
        monkeypatch.setattr(owner, name, getattr(owner, name).__wrapped__)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(5):
        loss = mll(model(*model.train_inputs), model.train_targets)
    assert_close(-30 * loss, likelihood_of(model).nll(), 1e-6)


def kriged(x, y, new, nu, length, noise):
    among, cross = (scipy_matern(nu, cdist(a, x) / length) for a in (x, new))
    weights = np.linalg.solve(among + noise * np.eye(len(x)), cross.T)
    return y.numpy() @ weights, 1 - (cross.T * weights).sum(0)


@pytest.mark.parametrize("known_noise", [False, True])
def test_an_assignment_in_eval_mode_changes_the_next_prediction(known_noise):
    (x, y), new = field(50, 1.0), torch.rand(5, 2).double()
    fixed = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(50))
    model = Model(x, y, Ours(2.5), likelihood=fixed if known_noise else None).eval()
    model.kernel.lengthscale, model.likelihood.noise = (
        0.2,
        x.new_full((50 if known_noise else 1,), 0.1),
    )
    earlier = model(new)
    model.kernel.nu = 0.7
    after_nu = model(new)
    model.likelihood.noise = model.likelihood.noise.detach() / 2
    fantasy = model.get_fantasy_model(new[:1], y[:1], noise=x.new_tensor([0.05]))
    fantasy.kernel.raw_lengthscale.data += 0.5
    length, more = (
        fantasy.kernel.lengthscale.item(),
        (torch.cat([x, new[:1]]), torch.cat([y, y[:1]])),
    )
    for got, expected in [
        (earlier, kriged(x, y, new, 2.5, 0.2, 0.1)),
        (after_nu, kriged(x, y, new, 0.7, 0.2, 0.1)),
        (model(new), kriged(x, y, new, 0.7, 0.2, 0.05)),
        (fantasy(new), kriged(*more, new, 0.7, length, 0.05)),
    ]:
        assert_close(torch.stack([got.mean, got.variance]), expected, 1e-5)


def test_a_repeated_prediction_factorises_once(monkeypatch):
    model, sizes, stock = Model(*field(50, 1.0), Ours()).eval(), [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: sizes.append(len(a)) or stock(a))
    for _ in range(2):
        model(new := torch.rand(5, 2).double())
    model.get_fantasy_model(new[:2], new[0])(new)
    assert sizes == [50, 2]


def test_a_grid_that_moves_for_new_points():
    def model():
        return Model(x, y, kernels.GridInterpolationKernel(Ours(), 15, 2)).eval()

    (x, y), moved = field(40, 1.0), 1.5 * torch.rand(9, 2).double()
    used = model()
    used(x[:3] / 2 + 0.2)
    got = used(moved).mean
    joint = used.kernel(torch.cat([x, moved])).to_dense()
    noisy = joint[:40, :40] + used.likelihood.noise * torch.eye(40)
    assert_close(got, joint[40:, :40] @ torch.linalg.solve(noisy, y), 1e-8)


@pytest.mark.parametrize("n", [20, 900])
def test_an_evaluated_kernel_does_not_follow_a_later_edit(n):
    x, kernel = torch.rand(n, 2), Ours(1.2)
    expected, evaluated = (
        scipy_matern(1.2, cdist(x[:3], x) / np.log(2)),
        kernel(x).evaluate_kernel(),
    )
    x.mul_(5)
    kernel.nu = 3.0
    assert_close(evaluated.to_dense()[:3], expected, atol=1e-6)


@pytest.mark.parametrize(
    "build", [Ours, gp.LearnableMaternKernelGrad, lambda **k: Ours.with_priors(1, **k)]
)
def test_a_given_order_beats_a_constraints_initial_value(build):
    for given, expected in [({}, 4.0), ({"nu": 1.5}, 1.5), ({"nu": 2.5}, 2.5)]:
        kernel = build(nu_constraint=Interval(1.1, 9.0, initial_value=4.0), **given)
        assert_close(kernel.nu, expected, 1e-6)


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(
        self, strategy, points, values=variational.MeanFieldVariationalDistribution, **more
    ):
        super().__init__(strategy(self, points, values(len(points)), **more))
        self.covar_module = Ours()

    def forward(self, x):
        return MultivariateNormal(0 * x[..., 0], self.covar_module(x))


def approximate(name, x, y):
    """A model's kernel, its loss as a function, and the model."""
    if name in ("SGPR", "SKI", "whole SGPR"):
        model = Model(x, y, kernel := Ours())
        points = x.clone() if name == "whole SGPR" else x[:9].clone()
        sparse = kernels.InducingPointKernel(kernel, points, model.likelihood)
        model.kernel = kernels.GridInterpolationKernel(kernel, 9, 2) if name == "SKI" else sparse
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
    else:
        if name == "VNNGP":
            model = Sparse(variational.NNVariationalStrategy, x, k=3)
        else:
            model = Sparse(variational.VariationalStrategy, x if name == "whole" else x[:9])
        kernel = model.covar_module
        mll = VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, len(x))
    return kernel, lambda: -mll(model(x), y), model


@pytest.mark.parametrize("name", ["SGPR", "SKI", "VNNGP", "a sparse", "whole", "whole SGPR"])
def test_an_objective_that_biases_nu_says_so_once(name):
    kernel, loss, model = approximate(name, *(t.float() for t in field(30, 1.0)))

    def heard(steps):
        with warnings.catch_warnings(record=True, action="always") as caught:
            train(model, loss, steps)
        return [warning for warning in caught if warning.category is gp.FitWarning]

    if "whole" not in name:
        kernel.raw_nu.requires_grad_(False)
        assert not heard(1)
        kernel.raw_nu.requires_grad_(True)
    first = heard(1)
    assert len(first) == ("whole" not in name) and not heard(2)
    for warning in first:
        assert f"nu that {name}" in str(warning.message) and "gp.fit" in str(warning.message)


@pytest.mark.filterwarnings("ignore:The nu that")
@pytest.mark.parametrize("name", ["SGPR", "SKI", "a sparse"])
def test_an_approximate_model_follows_an_assignment_too(name):
    kernel, loss, model = approximate(name, *(t.float() for t in field(30, 1.0)))
    train(model, loss, 3)
    before = model.eval()(new := torch.rand(4, 2) / 2 + 0.25).mean
    kernel.nu = 0.4
    got = model(new).mean
    assert_close(got, model.train().eval()(new).mean, 1e-5, 1e-6)
    assert (got - before).abs().max() > 0.01


def test_fit_takes_a_model_or_gpytorchs_loss():
    x, y = field(80, 1.0, noise=0.05)
    expected = gp.fit_matern(x.numpy(), y.numpy())
    for wrap in (lambda m: m, lambda m: ExactMarginalLogLikelihood(m.likelihood, m)):
        model = Model(x.float(), y.float(), kernels.ScaleKernel(Ours()))
        report = gp.fit(wrap(model))
        assert_close(model.kernel.base_kernel.nu, expected.params["nu"], 1e-3)
        assert_close(report.stderr["kernel.base_kernel.nu"], expected.stderr["nu"], 0.01)
        assert gp.laplace(wrap(model)).names == list(report.params)
    with pytest.raises(TypeError, match="LeaveOneOut.*Pass an ExactGP"):
        gp.fit(gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model))


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_variational_models_fantasy_is_as_with_the_stock_kernel(fast, dtype):
    def moments(kernel):
        torch.manual_seed(0)
        model = Sparse(
            variational.VariationalStrategy, x[:9], variational.CholeskyVariationalDistribution
        )
        model.covar_module, model.mean_module = kernel, gpytorch.means.ZeroMean()
        model.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        model.to(dtype).eval()(x)
        model.variational_strategy._variational_distribution.chol_variational_covar.data /= 2
        with gpytorch.settings.fast_pred_var(fast):
            posterior = model.train().eval().get_fantasy_model(x[9:12], y[9:12])(x[12:])
        return torch.stack([posterior.mean, posterior.variance])

    x, y = (t.to(dtype) for t in field(20, 1.0))
    assert_close(moments(Ours(1.5)), moments(kernels.MaternKernel(1.5)), atol=1e-3)
