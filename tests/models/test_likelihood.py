"""ExactMarginalLikelihood against dense formulas under plain autograd."""

import contextlib

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.priors import GammaPrior
from linear_operator.utils.errors import NotPSDError
from torch.autograd.functional import hessian, jacobian

import gp
from gp import LearnableMaternKernel
from tests.models.common import (
    Model,
    eye,
    field,
    five_halves,
    likelihood_of,
    plain_matern,
    plain_nll,
    squares,
)
from tests.reference import assert_close, assert_matrix_close, double, load, scipy_matern

X, Y = field(24, 1.0)


def standard():
    def reference(t):
        noise, mean, scale, length, nu = t
        return plain_nll(
            scale * plain_matern(nu, squares(X, X, length)) + noise * eye(24), Y - mean
        )

    return Model(X, Y, kernels.ScaleKernel(LearnableMaternKernel(nu=1.0))), reference


def stock_sum_and_product():
    def reference(t):
        rbf = torch.exp(-squares(X, X, t[2]) / 2)
        covariance = five_halves(squares(X, X, t[1])) + rbf * plain_matern(
            t[4], squares(X, X, t[3])
        )
        return plain_nll(covariance + t[0] * eye(24), Y)

    kernel = kernels.MaternKernel() + kernels.RBFKernel() * LearnableMaternKernel()
    return Model(X, Y, kernel, means.ZeroMean()), reference


def product_of_structured_kernels():
    def reference(t):
        return plain_nll(t[1] * t[2] * (X @ X.T) ** 2 + t[0] * eye(24), Y)

    return Model(X, Y, kernels.LinearKernel() * kernels.LinearKernel(), means.ZeroMean()), reference


def linear_mean_priors_and_fixed_noise():
    noise = torch.linspace(0.1, 0.2, 24, dtype=torch.float64)

    def reference(t):
        covariance = plain_matern(t[5], squares(X, X, t[3:5])) + noise.diag()
        return plain_nll(covariance, Y - X @ t[:2] - t[2]) - (t[5].log() - t[5])

    kernel = LearnableMaternKernel(ard_num_dims=2, nu_prior=GammaPrior(double(2.0), double(1.0)))
    fixed = likelihoods.FixedNoiseGaussianLikelihood(noise)
    return Model(X, Y, kernel, means.LinearMean(2), fixed), reference


def tied_and_frozen():
    def reference(t):
        r2 = squares(X, X, t[1])
        covariance = 2 * plain_matern(double(1.5), r2) + torch.exp(-r2 / 2)
        return plain_nll(covariance + t[0] * eye(24), Y)

    matern, rbf = LearnableMaternKernel(), kernels.RBFKernel()
    matern.raw_nu.requires_grad_(False)
    rbf.raw_lengthscale = matern.raw_lengthscale
    return Model(X, Y, matern + rbf + matern, means.ZeroMean()), reference


def batch():
    y = torch.stack([Y, Y.flip(0)])

    def reference(t):
        parts = [plain_matern(t[3 + k], squares(X, X, t[1 + k])) + t[0] * eye(24) for k in (0, 1)]
        return plain_nll(parts[0], y[0]) + plain_nll(parts[1], y[1])

    kernel = LearnableMaternKernel(double([0.7, 2.0]), batch_shape=torch.Size([2]))
    return Model(X, y, kernel, means.ZeroMean()), reference


def multitask():
    y = torch.stack([Y, Y.flip(0)], dim=-1)

    def reference(t):
        tasks = torch.outer(t[3:5], t[3:5]) + t[5:7].diag()
        noise = (t[:2] + t[2]).repeat(24).diag()
        return plain_nll(
            torch.kron(plain_matern(t[8], squares(X, X, t[7])), tasks) + noise, y.view(-1)
        )

    kernel = kernels.MultitaskKernel(LearnableMaternKernel(), 2, rank=1)
    mean = means.MultitaskMean(means.ZeroMean(), 2)
    return Model(X, y, kernel, mean, likelihoods.MultitaskGaussianLikelihood(2)), reference


def hadamard_tasks():
    """The product is taken in the user's own ``forward``, out of reach of the kernels."""
    tasks = (X[:, :1] > 0.5).long()

    class Hadamard(gpytorch.models.ExactGP):
        def forward(self, x, tasks):
            covariance = self.kernel(x).mul(self.tasks(tasks))
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], covariance)

    def reference(t):
        between = (torch.outer(t[3:5], t[3:5]) + t[5:7].diag())[tasks, tasks.T]
        return plain_nll(plain_matern(t[2], squares(X, X, t[1])) * between + t[0] * eye(24), Y)

    model = Hadamard((X, tasks), Y, likelihoods.GaussianLikelihood())
    model.kernel, model.tasks = LearnableMaternKernel(), kernels.IndexKernel(2)
    return model.double(), reference


def coregionalisation():
    y = torch.stack([Y, Y.flip(0)], dim=-1)

    def reference(t):
        parts = plain_matern(t[8], squares(X, X, t[7])), five_halves(squares(X, X, t[13]))
        tasks = [torch.outer(t[k : k + 2], t[k : k + 2]) + t[k + 2 : k + 4].diag() for k in (3, 9)]
        covariance = sum(map(torch.kron, parts, tasks)) + (t[:2] + t[2]).repeat(24).diag()
        return plain_nll(covariance, y.view(-1))

    kernel = kernels.LCMKernel([LearnableMaternKernel(), kernels.MaternKernel()], 2, rank=1)
    mean = means.MultitaskMean(means.ZeroMean(), 2)
    return Model(X, y, kernel, mean, likelihoods.MultitaskGaussianLikelihood(2)), reference


def sgpr():
    def reference(t):
        z = t[1:7].view(3, 2)
        cross = plain_matern(t[8], squares(X, z, t[7]))
        low_rank = cross @ torch.linalg.solve(plain_matern(t[8], squares(z, z, t[7])), cross.T)
        return plain_nll(low_rank + t[0] * eye(24), Y) + (24 - low_rank.trace()) / t[0] / 2

    noise = likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(LearnableMaternKernel(), X[:3] + 0.05, noise)
    return Model(X, Y, kernel, means.ZeroMean(), noise), reference


def ski():
    kernel = kernels.GridInterpolationKernel(LearnableMaternKernel(), 12, grid_bounds=[(0, 1)])
    model = Model(X[:, :1], Y, kernel, means.ZeroMean())
    indices, values = kernel._compute_grid(X[:, :1])
    weights, grid = torch.zeros(24, 12).double().scatter_add(1, indices, values), kernel.grid[0]

    def reference(t):
        on_grid = plain_matern(t[2], ((grid - grid[0]) / t[1]) ** 2)
        lags = (torch.arange(12)[:, None] - torch.arange(12)).abs()
        return plain_nll(weights @ on_grid[lags] @ weights.T + t[0] * eye(24), Y)

    return model, reference


def above_800_points():
    x, y = field(850, 2.5)

    def reference(t):
        return plain_nll(five_halves(squares(x, x, t[1])) + t[0] * eye(850), y)

    return Model(x, y, kernels.MaternKernel(), means.ZeroMean()), reference


@pytest.mark.parametrize(
    "build",
    [
        standard,
        stock_sum_and_product,
        product_of_structured_kernels,
        linear_mean_priors_and_fixed_noise,
        tied_and_frozen,
        batch,
        multitask,
        hadamard_tasks,
        coregionalisation,
        sgpr,
        ski,
        above_800_points,
    ],
)
def test_value_gradient_and_hessian(build):
    model, reference = build()
    mll = likelihood_of(model.eval())
    theta = mll.theta() * (1 + 0.2 * torch.rand(len(mll.names), dtype=torch.float64))
    with settings.max_cholesky_size(0), settings.lazily_evaluate_kernels(build is not batch):
        assert_close(mll.nll(theta), reference(theta), 1e-11)
        assert_matrix_close(mll.gradient(theta), jacobian(reference, theta), 1e-10)
        assert_matrix_close(mll.hessian(theta), hessian(reference, theta), 1e-10)


@pytest.mark.parametrize(
    "build", [standard, linear_mean_priors_and_fixed_noise, batch, multitask, sgpr]
)
def test_forward_follows_gpytorch(build):
    model = build()[0]
    results = []
    for kind in (gp.ExactMarginalLikelihood, gpytorch.mlls.ExactMarginalLogLikelihood):
        value = kind(model.likelihood, model)(model(X), model.train_targets)
        grads = torch.autograd.grad(value.sum(), list(model.parameters()))
        results.append(torch.cat([t.reshape(-1) for t in (value, *grads)]))
    assert_close(*results, atol=1e-12)


def test_missing_targets():
    model = Model(X, torch.cat([Y[:20], Y[20:] * torch.nan]), LearnableMaternKernel())
    with pytest.raises(ValueError, match="NaN"):
        likelihood_of(model).nll()
    with settings.observation_nan_policy("mask"):
        masked = likelihood_of(model).hessian()
    assert_close(
        masked, likelihood_of(Model(X[:20], Y[:20], LearnableMaternKernel())).hessian(), 1e-10
    )


def test_names_scales_and_users_own_transforms():
    model, reference = standard()
    mll = likelihood_of(model)
    assert mll.names == [
        "likelihood.noise_covar.noise",
        "mean.constant",
        "kernel.outputscale",
        "kernel.base_kernel.lengthscale",
        "kernel.base_kernel.nu",
    ]
    constraints = [constraint for _, _, constraint in model.named_parameters_and_constraints()]

    def from_raw(raw):
        parts = [c.transform(t) if c else t for c, t in zip(constraints, raw, strict=True)]
        return reference(torch.stack(parts))

    assert_matrix_close(mll.hessian(raw=True), hessian(from_raw, mll.theta(raw=True)), 1e-10)
    expected = hessian(reference, mll.theta())
    assert_matrix_close(hessian(mll.nll, mll.theta(), vectorize=True), expected, 1e-10)
    assert_matrix_close(torch.func.hessian(mll.nll)(mll.theta()), expected, 1e-10)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_matrix_close(mll.hessian(), expected, 1e-10)


def test_vectorised_hessian_of_a_matrix_in_several_blocks():
    mll = likelihood_of(Model(*field(400, 1.0), kernels.ScaleKernel(LearnableMaternKernel())))
    expected = torch.func.hessian(mll.nll)(mll.theta())
    assert_matrix_close(hessian(mll.nll, mll.theta(), vectorize=True), expected, 1e-10)
    assert_matrix_close(mll.hessian(), expected, 1e-10)


def test_fisher_information():
    mll = likelihood_of(standard()[0])

    def covariance(t):
        return t[2] * plain_matern(t[4], squares(X, X, t[3])) + t[0] * eye(24)

    inverse = covariance(mll.theta()).inverse()
    slopes = inverse @ torch.func.jacfwd(covariance)(mll.theta()).movedim(-1, 0)
    expected = torch.einsum("jab,kba->jk", slopes, slopes) / 2
    expected[1, 1] = inverse.sum()
    assert_matrix_close(mll.fisher(), expected, 1e-10)


def test_the_papers_hessian_columns():
    data = load("paper_demo")
    exact_noise = likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
    exact_noise.raw_noise.requires_grad_(False).fill_(-torch.inf)
    kernel = kernels.ScaleKernel(LearnableMaternKernel())
    mll = likelihood_of(Model(data[:, :2], data[:, 2:].T, kernel, means.ZeroMean(), exact_noise))

    def in_sigma(t):
        return mll.nll(t ** double([2, 1, 1]))

    assert_close(hessian(in_sigma, double([1, 1, 1]))[2], [-1104.05, -3712.60, 5173.03], atol=0.005)
    at_mle = hessian(in_sigma, double([1.576442, 2.642073, 1.292649]))
    assert_close(at_mle[2], [-23920.01, 18431.04, 145597.79], 2e-5)
    assert_close(torch.linalg.eigvalsh(at_mle)[0], 4.036, atol=5e-4)


@pytest.mark.parametrize("fail", [False, True])
@pytest.mark.parametrize("build", [standard, sgpr, ski])
def test_the_model_is_untouched(build, fail):
    model = build()[0]
    mll, (x,) = likelihood_of(model), model.train_inputs
    mll(model(x), Y).backward()
    before = model.eval()(x[:3] * 0.9).mean

    def state():
        attributes = [(k, id(v)) for m in model.modules() for k, v in vars(m).items()]
        return attributes, [(id(p), p.tolist(), p.grad.tolist()) for p in model.parameters()]

    expected = state()
    if fail:
        model.train_targets[0] = torch.inf
    try:
        with pytest.raises(ValueError) if fail else contextlib.nullcontext():
            mll.hessian(mll.theta() * 1.5)
    finally:
        model.train_targets[0] = field(24, 1.0)[1][0]
    assert state() == expected
    assert torch.equal(model(x[:3] * 0.9).mean, before)
    assert settings.trace_mode.off()


def test_first_order_functions_are_refused_by_name():
    class FirstOrderOnly(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = x.cos()
            return x.sin()

        @staticmethod
        def backward(ctx, grad):
            return grad * ctx.slope

    class Features(torch.nn.Linear):
        def forward(self, x):
            return FirstOrderOnly.apply(super().forward(x))

    mll = likelihood_of(Model(X, Y, LearnableMaternKernel(), features=Features(2, 2)))
    assert mll.gradient().isfinite().all()
    for attempt in (mll.hessian, mll.fisher, lambda: hessian(mll.nll, mll.theta())):
        with pytest.raises(NotImplementedError, match="FirstOrderOnly"):
            attempt()
    model = Model(X, Y, kernels.MaternKernel())
    with pytest.raises(NotImplementedError, match="MaternCovariance"):
        value = likelihood_of(model)(model(X), Y)
        torch.autograd.grad(value, model.parameters(), create_graph=True)


def test_singular_covariances_are_errors_with_a_cause():
    def nll(x, nu):
        model = Model(x, Y, LearnableMaternKernel(nu), means.ZeroMean())
        model.likelihood.noise_covar.register_constraint(
            "raw_noise", gpytorch.constraints.Positive()
        )
        return likelihood_of(model).nll([0.0, 1.0, nu])

    with pytest.raises(NotPSDError, match="rows 0 and 1 are equal"):
        nll(torch.cat([X[:1], X[:-1]]), 1.5)
    with pytest.raises(NotPSDError, match="too smooth"):
        nll(X / 100, 30.0)
    model = sgpr()[0]
    model.kernel.inducing_points.data[:] = 0.5
    with pytest.raises(NotPSDError, match="Inducing points"):
        likelihood_of(model).nll()


def test_a_float32_theta_does_not_round_a_float64_model():
    model, reference = standard()
    assert_close(likelihood_of(model).nll(torch.ones(5)), reference(double([1] * 5)), 1e-12)


def test_bad_theta():
    mll = likelihood_of(standard()[0])
    with pytest.raises(ValueError, match="5 trainable"):
        mll.nll([1.0, 2.0])
    with pytest.raises(ValueError, match="raw=True"):
        mll.nll(mll.theta(raw=True))


def test_the_reference_itself_agrees_with_scipy():
    r = torch.logspace(-3, 1, 20, dtype=torch.float64)
    assert_close(plain_matern(double(0.8), r * r), scipy_matern(0.8, r.numpy()), atol=1e-13)
