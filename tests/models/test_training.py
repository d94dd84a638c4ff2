"""Whole models trained with Adam: rough data must lower nu, and smooth data raise it."""

import subprocess
import sys

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood

import gp
from gp import LearnableMaternKernel
from tests.models.common import Model, field, train
from tests.reference import assert_close, slow

STRUCTURES = ["exact", "sum", "product", "sgpr", "ski", "deep", "multitask"]


def build(structure, x, y, matern):
    scaled, likelihood = kernels.ScaleKernel(matern), gpytorch.likelihoods.GaussianLikelihood()
    options = {"likelihood": likelihood}
    if structure == "sum":
        scaled = scaled + kernels.LinearKernel()
    elif structure == "product":
        scaled = scaled * kernels.RBFKernel().initialize(lengthscale=3.0)
    elif structure == "sgpr":
        scaled = kernels.InducingPointKernel(scaled, x.clone(), likelihood)
        scaled.inducing_points.requires_grad_(False)
    elif structure == "ski":
        scaled = kernels.GridInterpolationKernel(scaled, grid_size=150, grid_bounds=[(-0.1, 1.1)])
    elif structure == "deep":
        options["features"] = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh())
    elif structure == "multitask":
        scaled, y = kernels.MultitaskKernel(matern, 2, rank=1), torch.stack([y, -y], dim=-1)
        options["mean"] = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 2)
        options["likelihood"] = gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    model = Model(x, y, scaled, **options)
    model.likelihood.noise = 1e-3
    model.likelihood.requires_grad_(False)
    if structure == "multitask":
        model.likelihood.task_noises = torch.full((2,), 1e-3, dtype=x.dtype)
    return model


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("true", "start"), [(0.4, 1.5), (4.0, 0.6)])
@pytest.mark.parametrize("loss", [ExactMarginalLogLikelihood, gp.ExactMarginalLikelihood])
def test_nu_moves_the_right_way(structure, true, start, loss):
    x, y = field(60, true, d=1, rho=0.2, noise=1e-3)
    matern = LearnableMaternKernel(nu=start)
    model = build(structure, x, y, matern)
    mll = loss(model.likelihood, model)
    train(model, lambda: -mll(model(x), model.train_targets), steps=20)
    assert (matern.nu.item() / start) ** (1 if true > start else -1) > 1.4
    assert model.eval()(x[:5] + 0.001).variance.isfinite().all()


def test_each_batch_member_learns_its_own_order_in_float32():
    x, y = (torch.stack(t).float() for t in zip(field(120, 0.4), field(120, 4.0), strict=True))
    batch = torch.Size([2])
    model = Model(x, y, LearnableMaternKernel(batch_shape=batch))
    model.likelihood.noise = 0.01
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    train(model, lambda: -mll(model(x), y))
    assert model.kernel.nu[0] < 0.8 and model.kernel.nu[1] > 2


def test_a_frozen_order_stays():
    model = Model(*field(30, 0.4), LearnableMaternKernel(nu=1.3))
    model.kernel.raw_nu.requires_grad_(False)
    mll = gp.ExactMarginalLikelihood(model.likelihood, model)
    train(model, lambda: -mll(model(*model.train_inputs), model.train_targets), steps=3)
    assert_close(model.kernel.nu, 1.3, 1e-15)


def test_the_default_constraint_survives_a_long_run_on_smooth_data():
    x = torch.linspace(0, 1, 30)
    model = Model(x, torch.sin(6 * x), kernels.ScaleKernel(LearnableMaternKernel()))
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    train(model, lambda: -mll(model(x), model.train_targets), steps=400, rate=0.3)
    assert 20 < model.kernel.base_kernel.nu <= 200
    assert_close(model.eval()(torch.tensor([0.5])).mean, torch.sin(torch.tensor(3.0)), atol=0.01)


def test_variational_classification():
    class Classifier(gpytorch.models.ApproximateGP):
        def __init__(self, inducing):
            distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
            # Adam's steps are as long as the points' spacing, and would make them collide.
            super().__init__(
                gpytorch.variational.VariationalStrategy(
                    self, inducing, distribution, learn_inducing_locations=False
                )
            )
            self.kernel = kernels.ScaleKernel(LearnableMaternKernel(nu=0.4))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    x = torch.linspace(0, 1, 150)[:, None]
    labels, model = (torch.sin(12 * x[:, 0]) > 0).float(), Classifier(x[::10].clone())
    elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.BernoulliLikelihood(), model, 150)
    train(model, lambda: -elbo(model(x), labels), steps=60)
    assert model.kernel.base_kernel.nu > 1
    assert ((model(x).mean > 0) == labels).float().mean() > 0.9


@pytest.mark.parametrize("script", ["botorch_script", slow("botorch_models_script")])
def test_botorch(script):
    """In a process of its own, because importing BoTorch changes GPyTorch's global settings."""
    subprocess.run([sys.executable, "-m", f"tests.models.{script}"], check=True, timeout=300)


def at_the_upper_bound(raw):
    """As after a fit to smooth data, but with rough data."""
    model = Model(*field(80, 0.5, d=1, rho=0.2), kernels.ScaleKernel(LearnableMaternKernel()))
    model.kernel.base_kernel.raw_nu.data.fill_(raw)
    model.kernel.base_kernel.lengthscale, model.likelihood.noise = 0.1, 0.1
    return model


def run_lbfgs(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := -mll(model(*model.train_inputs), model.train_targets)).backward()
        return loss

    optimizer.step(closure)
    return model.kernel.base_kernel.nu


@pytest.mark.filterwarnings("error::gp.FitWarning")
def test_an_order_that_is_stuck_warns_and_the_remedy_works():
    model = at_the_upper_bound(20.0)
    with pytest.warns(gp.FitWarning, match="Set kernel.nu = 2.5"):
        assert run_lbfgs(model) > 199
    model.kernel.base_kernel.nu = 2.5
    assert run_lbfgs(model) < 1
    x = torch.linspace(0, 1, 12).double()
    assert run_lbfgs(Model(x, (6 * x).sin(), kernels.ScaleKernel(LearnableMaternKernel()))) > 100


@pytest.mark.filterwarnings("ignore:On a bound")
@pytest.mark.parametrize("method", ["newton", "fisher", "bfgs"])
@pytest.mark.parametrize("raw", [12.0, 50.0])
def test_a_fit_leaves_the_upper_bound(method, raw):
    model = at_the_upper_bound(raw)
    report = gp.fit(gp.ExactMarginalLikelihood(model.likelihood, model), method)
    expected = gp.fit_matern(*model.train_inputs, model.train_targets)
    assert report.converged
    assert_close(model.kernel.base_kernel.nu, expected.params["nu"], 0.01)
