"""The ways in which a model builds its covariance, and a dense reference for any of them.

Each shape takes the class of its Matérn kernel. With GPyTorch's own at nu = 1.5, no code of ours
is in the reference.
"""

import math

import gpytorch
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator

PAIR = torch.Size([2])
# A float32 constant that no conversion of the model reaches.
SHIFTS = torch.tensor([[0.02, 0.0], [0.0, 0.03]])


class Shaped(gpytorch.models.ExactGP):
    """``build(self, x)`` gives the covariance or the distribution, from the ``parts``."""

    def __init__(self, x, y, build=None, likelihood=None, **parts):
        super().__init__(x, y, likelihood or likelihoods.GaussianLikelihood())
        self.build = build
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        built = self.build(self, x) if self.build else self.k(x)
        if isinstance(built, MultivariateNormal):
            return built
        if isinstance(self.likelihood, likelihoods.MultitaskGaussianLikelihood):
            return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), built)
        return centred(built, x)


def centred(covariance, x):
    return MultivariateNormal(x.new_zeros(covariance.shape[:-1]), to_linear_operator(covariance))


def matern(kind, **options):
    return kind(1.5, **options).initialize(lengthscale=0.4)


def scaled(kind, **options):
    batch = options.get("batch_shape", torch.Size())
    return kernels.ScaleKernel(matern(kind, **options), batch_shape=batch)


def single(build=None, kernel=scaled, **parts):
    def make(kind, x, y):
        made = {name: part() for name, part in parts.items()}
        return Shaped(x, y, build, k=kernel(kind), **made)

    return make


def batched(kind):
    kernel = scaled(kind, batch_shape=PAIR)
    return kernel.initialize(outputscale=torch.tensor([0.7, 1.3]))


def two_tasks(kernel, build=None, **options):
    def make(kind, x, y):
        likelihood, n = likelihoods.MultitaskGaussianLikelihood(2, **options), len(x) // 2
        for name, parameter in likelihood.named_parameters():
            parameter.data *= 0.01 if "factor" in name else 1
            parameter.data -= 9 * ("task_noises" in name)
        targets = torch.stack([y[:n], y[:n] / 2], -1)
        return Shaped(x[:n], targets, build, likelihood, k=kernel(kind))

    return make


def by_axis(self, x):
    return self.k(x.mT.unsqueeze(-1))


def in_blocks(self, x):
    halves = x.chunk(2)
    return torch.cat([torch.cat([self.k(a, b).to_dense() for b in halves], 1) for a in halves])


def areal_means(self, x):
    points = (x.unsqueeze(1) + SHIFTS).flatten(0, 1)
    dtype = self.k.dtype
    weights = torch.eye(len(x), dtype=dtype).repeat_interleave(2, 1) / 2
    return weights @ (self.k(points) @ weights.T)


def between_diagonals(self, x):
    scale = DiagLinearOperator(1 + x[:, 0])
    return scale @ self.k(x) @ scale


def independent(self, x):
    return MultitaskMultivariateNormal.from_batch_mvn(centred(self.k(x), x))


def independent_list(self, x):
    return MultitaskMultivariateNormal.from_independent_mvns([centred(k(x), x) for k in self.k])


def batch(kind, x, y):
    return Shaped(x, torch.stack([y, -y]), k=batched(kind))


def dirichlet(kind, x, y):
    likelihood = likelihoods.DirichletClassificationLikelihood(
        (y > y.median()).long(), learn_additional_noise=True, dtype=x.dtype
    )
    return Shaped(x, likelihood.transformed_targets, None, likelihood, k=batched(kind))


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))


SHAPES = {
    "scaled": single(),
    "sum": single(kernel=lambda kind: scaled(kind) + scaled(kind, active_dims=[1])),
    "plus linear": single(kernel=lambda kind: scaled(kind) + kernels.LinearKernel()),
    "product of sums": single(
        kernel=lambda kind: (scaled(kind) + kernels.LinearKernel()) * kernels.LinearKernel()
    ),
    "network": single(lambda self, x: self.k(self.net(x)), net=network),
    "task index": single(
        lambda self, x: self.k(x).mul(self.task((x[:, :1] > 0.5).long())),
        task=lambda: kernels.IndexKernel(2),
    ),
    "additive": single(lambda self, x: by_axis(self, x).sum(-3), batched),
    "prod": single(lambda self, x: by_axis(self, x).prod(-3), batched),
    "interactions": single(
        lambda self, x: gpytorch.utils.sum_interaction_terms(by_axis(self, x), 2), batched
    ),
    "cat": single(in_blocks),
    "areal means": single(areal_means),
    "between diagonals": single(between_diagonals),
    "grid": single(
        kernel=lambda kind: kernels.GridInterpolationKernel(scaled(kind), 12, 2, [(0, 1)] * 2)
    ),
    "batch": batch,
    "dirichlet": dirichlet,
    "multitask": two_tasks(lambda kind: kernels.MultitaskKernel(matern(kind), 2)),
    "correlated noise": two_tasks(lambda kind: kernels.MultitaskKernel(matern(kind), 2), rank=1),
    "lcm": two_tasks(lambda kind: kernels.LCMKernel([matern(kind), scaled(kind)], 2)),
    "independent": two_tasks(batched, independent),
    "independent list": two_tasks(
        lambda kind: torch.nn.ModuleList([scaled(kind), matern(kind)]), independent_list
    ),
}


def made(shape, kind, x, y, noise):
    """The same parameters at each call, in the type of x."""
    torch.manual_seed(0)
    model = shape(kind, x, y).to(x.dtype)
    for module in model.likelihood.modules():
        if "raw_noise" in module._parameters:
            module.register_constraint("raw_noise", gpytorch.constraints.Positive())
            module.noise = torch.tensor(noise)
    return model


def by_cholesky():
    return settings.fast_computations(False, False, False)


def dense_covariance(normal):
    """With each point's tasks together."""
    with by_cholesky():
        matrix = to_dense(normal.lazy_covariance_matrix)
    if getattr(normal, "_interleaved", True):
        return matrix
    order = torch.arange(matrix.shape[-1]).view(2, -1).T.flatten()
    return matrix[order][:, order]


class Reference:
    """Dense algebra on the prior of a float64 ``model``, whose targets may be missing."""

    def __init__(self, model):
        (x,), self.model = model.train_inputs, model
        with by_cholesky():
            prior = model.forward(x)
            noisy = dense_covariance(model.likelihood(prior, x))
        self.prior, self.rows = dense_covariance(prior), noisy.shape[-1]
        y = model.train_targets.reshape(*noisy.shape[:-1], 1)
        self.seen = ~y.isnan().reshape(-1, self.rows).any(0)
        self.factor = torch.linalg.cholesky(noisy[..., self.seen, :][..., self.seen])
        self.white = torch.linalg.solve_triangular(self.factor, y[..., self.seen, :], upper=False)

    def nll(self):
        halves = self.factor.diagonal(0, -2, -1).log().sum() + self.white.square().sum() / 2
        return halves + self.white.numel() * math.log(math.tau) / 2

    @torch.no_grad()
    def posterior(self, new):
        with by_cholesky():
            joint = self.model.forward(torch.cat([self.model.train_inputs[0], new.double()]))
        joint, n = dense_covariance(joint), self.rows
        across = joint[..., :n, n:][..., self.seen, :]
        cross = torch.linalg.solve_triangular(self.factor, across, upper=False)
        return (cross.mT @ self.white).squeeze(-1), joint[..., n:, n:] - cross.mT @ cross
