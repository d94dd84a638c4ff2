"""The multivariate Matérn kernel, against SciPy and GPyTorch's multitask kernel."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gp
from tests.models.common import Model, train
from tests.reference import assert_close, scipy_multivariate_matern

PARAMS = {
    "sigma": np.array([1.0, 2.0, 0.5]),
    "rho": np.array([[0.2, 0.5], [0.6, 0.3], [0.4, 0.4]]),
    "nu": np.array([0.4, 1.3, 3.0]),
    "correlation": np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]]),
}
RNG = np.random.default_rng(0)
X, NEW, TASKS, NEW_TASKS = (
    RNG.random((30, 2)),
    RNG.random((7, 2)),
    RNG.integers(3, size=30),
    np.arange(7) % 2,
)


def kernel_of(task_feature=None, **options):
    kernel = gp.MultivariateMaternKernel(3, task_feature, ard_num_dims=2, **options).double()
    kernel.nu, kernel.lengthscale = torch.tensor(PARAMS["nu"]), torch.tensor(PARAMS["rho"])
    kernel.variance, kernel.correlation = PARAMS["sigma"] ** 2, PARAMS["correlation"]
    return kernel


def with_tasks(x, tasks):
    return torch.tensor(np.column_stack([tasks, x]))


def all_tasks(x):
    return x.repeat(3, axis=0), np.tile(np.arange(3), len(x))


def test_both_layouts_against_scipy():
    cross = scipy_multivariate_matern(PARAMS, *all_tasks(X), *all_tasks(NEW))
    assert_close(kernel_of()(torch.tensor(X), torch.tensor(NEW)).to_dense(), cross, atol=1e-13)
    assert_close(kernel_of()(torch.tensor(X), diag=True), np.tile(PARAMS["sigma"] ** 2, 30), 1e-13)
    x, new, kernel = with_tasks(X, TASKS), with_tasks(NEW, NEW_TASKS), kernel_of(0)
    cross = scipy_multivariate_matern(PARAMS, X, TASKS, NEW, NEW_TASKS)
    assert_close(kernel(x, new).to_dense(), cross, atol=1e-13)
    assert_close(kernel(x[:7], new, diag=True), np.diag(cross), atol=1e-13)
    square = scipy_multivariate_matern(PARAMS, X, TASKS, X, TASKS)
    assert_close(kernel(x).to_dense(), square, atol=1e-13)
    assert_close(
        pickle.loads(pickle.dumps(kernel)).float()(x.float()).to_dense(), square, atol=1e-5
    )


def test_tasks_that_are_alike_give_gpytorchs_kernel():
    stock = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.MaternKernel(1.5), 3).double()
    ours, x = gp.MultivariateMaternKernel(3).double(), torch.tensor(X)
    tasks = stock.task_covar_module.covar_matrix.to_dense().detach()
    ours.variance, ours.correlation = tasks.diag(), tasks / tasks.diag().outer(tasks.diag()).sqrt()
    assert_close(ours(x).to_dense(), stock(x).to_dense(), atol=1e-7)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(1, 4), st.integers(1, 3))
def test_any_parameters_are_positive_definite(seed, tasks, d):
    rng, kernel = np.random.default_rng(seed), gp.MultivariateMaternKernel(tasks, ard_num_dims=d)
    for parameter in kernel.double().parameters():
        parameter.data += torch.tensor(3 * rng.standard_normal(parameter.shape))
    eigenvalues = torch.linalg.eigvalsh(kernel(torch.tensor(rng.random((25, d)))).to_dense())
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


@pytest.mark.parametrize("column", [None, 0])
def test_batches_of_parameters_and_of_points(column):
    kernel = kernel_of(column, batch_shape=torch.Size([2]))
    kernel.raw_nu.data[1] += 0.5
    x = with_tasks(X, TASKS).view(3, 1, 10, 3)[..., column is None :]
    matrices, diagonals = kernel(x).to_dense(), kernel(x, diag=True)
    for i, j in np.ndindex(3, 2):
        assert_close(matrices[i, j], kernel[j](x[i, 0]).to_dense(), atol=1e-13)
    assert_close(diagonals, matrices.diagonal(0, -2, -1), 1e-13)


class Multitask(gpytorch.models.ExactGP):
    def forward(self, x):
        mean = x.new_zeros(*x.shape[:-1], 3)
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.kernel(x))


def responses(x, tasks):
    matrix = scipy_multivariate_matern(PARAMS, x, tasks, x, tasks) + 0.05 * np.eye(len(x))
    normals = np.random.default_rng(1).standard_normal(len(x))
    return torch.tensor(np.linalg.cholesky(matrix) @ normals)


def test_a_multitask_model_trains_fits_and_predicts():
    priors = {
        "nu_prior": gpytorch.priors.GammaPrior(4.0, 3.0),
        "lengthscale_prior": gpytorch.priors.GammaPrior(4.0, 10.0),
        "variance_prior": gpytorch.priors.GammaPrior(2.0, 1.0),
        "correlation_prior": gpytorch.priors.LKJPrior(3, torch.tensor(2.0)),
    }
    x, y = torch.tensor(X), responses(*all_tasks(X)).view(30, 3)
    noise = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_task_noise=False)
    model = Multitask(x, y, noise)
    model.kernel = gp.MultivariateMaternKernel(3, **priors)
    mll = gp.ExactMarginalLikelihood(noise, model.double())
    before = mll.nll().item()
    train(model, lambda: -mll(model(x), y), 3)
    theta, step = mll.theta(), 1e-5 * torch.linspace(-1, 1, len(mll.names)).double()
    change = (mll.gradient(theta + step) - mll.gradient(theta - step)) / 2
    assert mll.nll() < before
    assert_close(mll.hessian() @ step, change, 1e-5, 1e-9)
    assert gp.fit(mll).converged
    assert (model.eval()(x + 1e-6).mean - y).square().mean() < 0.1


def test_vecchias_likelihood_with_a_column_of_tasks():
    sites, tasks = np.random.default_rng(2).random((260, 2)), np.arange(260) % 3
    model = Model(with_tasks(sites, tasks), responses(sites, tasks), kernel_of(0))
    model.likelihood.noise, new = 0.05, with_tasks(NEW, NEW_TASKS)
    exact = gp.ExactMarginalLikelihood(model.likelihood, model)
    blocks = gp.VecchiaLikelihood(model.likelihood, model, neighbors=6)
    assert 0.01 < abs(blocks.nll() - exact.nll()) < 4
    theta, step = blocks.theta(), 1e-5 * torch.linspace(-1, 1, len(blocks.names)).double()
    slope = (blocks.nll(theta + step) - blocks.nll(theta - step)) / 2
    assert_close(blocks.gradient() @ step, slope, 1e-5)
    near, whole = blocks.predict(new), copy.deepcopy(model).eval()(new)
    assert 1e-4 < ((near.mean - whole.mean) / whole.stddev).abs().max() < 0.5


def test_bad_input():
    with pytest.raises(ValueError, match="whole numbers from 0 to 2"):
        kernel_of(0)(with_tasks(X, TASKS + 0.5)).to_dense()
    with pytest.raises(ValueError, match="ard_num_dims"):
        kernel_of(0)(with_tasks(np.hstack([X, X]), TASKS)).to_dense()
    kernel = kernel_of()
    with pytest.raises(ValueError, match="positive definite 3 x 3"):
        kernel.correlation = np.ones((3, 3))
    with pytest.raises(RuntimeError, match="out of bounds"):
        kernel.variance = [1, -1, 1]
    with pytest.raises(ValueError, match="for each task"):
        kernel.nu = torch.ones(2)
    assert_close(kernel.correlation, PARAMS["correlation"], 1e-14)
