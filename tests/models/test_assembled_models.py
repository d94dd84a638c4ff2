"""Models built from parts at random. Each has GPyTorch's value and gradient, or is refused."""

import gpytorch
import hypothesis
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.grid import ScaleToBounds
from hypothesis import strategies
from linear_operator.operators import DiagLinearOperator
from torch import nn
from torch.nn.utils import parametrizations

import gp
from gp._likelihoods.own_model import differing_moment
from tests.models.common import Custom, field
from tests.reference import assert_close, assert_matrix_close

N = 12
X, Y = field(N, 1.0, noise=0.1)
TASKS = (torch.arange(N) % 2)[:, None]


class Tied(nn.Module):
    def __init__(self, tie):
        super().__init__()
        self.layer = nn.Linear(2, 2).double()
        self.back = tie(self.layer.weight)

    def forward(self, x):
        return self.layer(x).tanh() @ self.back


def scaled(matrix, z):
    scale = DiagLinearOperator(1 + z[:, 0].double().square() / 9)
    return scale @ matrix @ scale


PARTS = {
    "inputs": {
        "reals": lambda: X,
        "repeats": lambda: X[torch.arange(N) % 5],
        "int64": lambda: (6 * X).long(),
        "int16": lambda: (6 * X).short() - 3,
    },
    "constraint": {
        "default": lambda: None,
        "interval": lambda: constraints.Interval(0.1, 4.0),
        "exp": lambda: constraints.Positive(transform=torch.exp),
        "paired": lambda: constraints.GreaterThan(0.1, torch.exp, torch.log),
    },
    "kernel": {
        "rbf": lambda **k: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, **k)),
        "matern": lambda **k: gp.LearnableMaternKernel(nu_prior=priors.GammaPrior(2.0, 1.0), **k),
        "rational": kernels.RQKernel,
        "sum": lambda **k: kernels.RBFKernel(active_dims=[1], **k) + kernels.PeriodicKernel(),
        "product": lambda **k: kernels.RBFKernel(**k) * kernels.CosineKernel(active_dims=[0]),
        "structure": lambda **k: kernels.ProductStructureKernel(kernels.RBFKernel(**k), 2),
        "random": lambda **k: kernels.RFFKernel(3, num_dims=2, **k),
    },
    "mean": {
        "zero": means.ZeroMean,
        "constant": means.ConstantMean,
        "linear": lambda: means.LinearMean(2),
    },
    "likelihood": {
        "gaussian": likelihoods.GaussianLikelihood,
        "fixed": lambda: likelihoods.FixedNoiseGaussianLikelihood(0.1 + X[:, 0], True),
        "tasks": lambda: likelihoods.HadamardGaussianLikelihood(2),
    },
    "network": {
        "none": nn.Identity,
        "normalised": lambda: nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Tanh()),
        "weight_norm": lambda: parametrizations.weight_norm(nn.Linear(2, 2)),
        "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(2, 2)),
        "bounded": lambda: ScaleToBounds(-1.0, 1.0),
        "view": lambda: Tied(lambda weight: weight.T),
        "kept": lambda: Tied(lambda weight: 2 * weight),
    },
    "transform": {
        "none": lambda: lambda matrix, z: matrix,
        "dense": lambda: lambda matrix, z: matrix.to_dense(),
        "jitter": lambda: lambda matrix, z: (2 * matrix).add_jitter(0.01),
        "scaled": lambda: scaled,
    },
}


def prior(self, x, tasks):
    z = x if isinstance(self.network, nn.Identity) else self.network(x.double())
    if isinstance(self.kernel, kernels.RFFKernel):  # the only kernel here that needs reals
        z = z.double()
    covariance = self.transform(self.kernel(z), z) + DiagLinearOperator(0.01 + 0 * Y)
    return MultivariateNormal(self.mean(x.double()), covariance)


def assembled(names):
    torch.manual_seed(0)
    build = {part: PARTS[part][name] for part, name in names.items()}
    kernel = build["kernel"](lengthscale_constraint=build["constraint"]())
    parts = {part: build[part]() for part in ("mean", "network", "transform")}
    inputs = build["inputs"](), TASKS
    return Custom(prior, inputs, Y, build["likelihood"](), kernel=kernel, **parts)


def refusal(names, kind):
    is_lazy = kind is gp.VecchiaLikelihood and names["transform"] != "dense"
    if is_lazy and names["kernel"] == "random":
        return "RFFKernel"
    return "network.layer.weight" if names["network"] == "kept" else None


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::gp.FitWarning")
@hypothesis.settings(max_examples=40)
@hypothesis.given(
    strategies.fixed_dictionaries({k: strategies.sampled_from(list(v)) for k, v in PARTS.items()})
)
def test_gpytorchs_value_and_gradient_or_a_refusal(names):
    model = assembled(names)
    stock = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.2 * torch.rand_like(parameter)
    with gpytorch.settings.fast_computations(False, False, False):
        value = -N * stock(model(*model.train_inputs), Y, TASKS)
    gradient = torch.autograd.grad(value, model.parameters(), materialize_grads=True)
    for kind in (gp.ExactMarginalLikelihood, gp.VecchiaLikelihood):
        mll = kind(model.likelihood, model)
        if name := refusal(names, kind):
            with pytest.raises(NotImplementedError, match=name):
                mll.nll()
            continue
        # GPyTorch's distances between repeated points have only eight digits.
        assert_close(mll.nll(), value, 1e-6)
        assert_matrix_close(
            mll.gradient(raw=True), torch.cat([g.flatten() for g in gradient]), 1e-5
        )
        assert differing_moment(mll) is None
