"""The kernel for observed gradients, against GPyTorch's at 5/2 and mpmath elsewhere."""

import pickle

import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import Matern52KernelGrad, ScaleKernel

import gp
from tests.models.common import Model, check_against_gpytorch, likelihood_of
from tests.reference import assert_close, double


def points(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(("d", "ard"), [(1, None), (3, None), (3, 3)])
def test_equals_the_stock_kernel_at_five_halves(batch, d, ard):
    options = {"ard_num_dims": ard, "batch_shape": torch.Size(batch)}
    ours, stock = gp.LearnableMaternKernelGrad(**options).double(), Matern52KernelGrad(**options)
    ours.lengthscale = stock.double().lengthscale = points(*batch, 1, ard or 1) + 0.3
    x1, x2 = points(*batch, 5, d), points(*batch, 4, d)
    assert_close(ours(x1, x2).to_dense(), stock(x1, x2).to_dense(), atol=1e-12)
    assert_close(ours(x1).to_dense(), stock(x1).to_dense(), atol=1e-12)
    assert_close(ours(x1, diag=True), stock(x1, diag=True), 1e-13)
    assert_close(
        ours(x1)[..., d + 1 :, : d + 1].to_dense(),
        stock(x1[..., 1:, :], x1[..., :1, :]).to_dense(),
        atol=1e-12,
    )


def mpmath_entry(nu, lengths, first, second, i, j, in_nu=0):
    """Output 0 is the value, and output k the derivative along axis k - 1."""

    def correlation(nu, *ends):
        squares = sum(((ends[k] - ends[2 + k]) / lengths[k]) ** 2 for k in range(2))
        z = mpmath.sqrt(2 * nu * squares)
        return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)

    counts = [in_nu, i == 1, i == 2, j == 1, j == 2]
    return float(mpmath.diff(correlation, [nu, *first, *second], list(map(int, counts))))


@pytest.mark.parametrize("nu", [1.05, 1.7, 30.3])
def test_entries_and_their_derivatives_in_nu_against_mpmath(nu):
    lengths, first, second = [0.5, 2.0], [0.1, 0.7], [0.35, 0.2]
    constraint = GreaterThan(1.0, transform=None)
    kernel = gp.LearnableMaternKernelGrad(nu, nu_constraint=constraint, ard_num_dims=2).double()
    kernel.lengthscale = double(lengths)
    matrix = kernel(double([first]), double([second])).to_dense()
    for i, j in [(0, 0), (0, 1), (2, 0), (1, 1), (1, 2)]:
        assert_close(matrix[i, j], mpmath_entry(nu, lengths, first, second, i, j), 1e-11)
    (slope,) = torch.autograd.grad(matrix[1, 1], kernel.raw_nu, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, kernel.raw_nu)
    for count, got in enumerate((slope, curvature), 1):
        assert_close(got, mpmath_entry(nu, lengths, first, second, 1, 1, count), 1e-9)


@pytest.mark.parametrize("nu", [1.1, 2.0, 150.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_coincident_and_near_points(nu, dtype):
    kernel = gp.LearnableMaternKernelGrad(nu).to(dtype).initialize(lengthscale=0.5)
    x = torch.tensor([[0.0, 0.0], [0.0, 0.0], [1e-7, 0.0], [0.3, 0.1]], dtype=dtype)
    matrix = kernel(x.requires_grad_()).to_dense()
    variance = 4 * nu / (nu - 1)
    assert matrix.dtype == dtype
    assert_close(matrix[:3, 3:6], np.diag([1, variance, variance]), 1e-5)
    assert torch.linalg.eigvalsh(matrix.double()).min() > -1e-5 * variance
    assert all(g.isfinite().all() for g in torch.autograd.grad(matrix.sum(), [x, kernel.raw_nu]))


def model_of(x, y, nu=2.5):
    mean = gpytorch.means.ConstantMeanGrad()
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_global_noise=False)
    return Observed(x, y, ScaleKernel(gp.LearnableMaternKernelGrad(nu)), mean, likelihood)


class Observed(Model):
    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


def test_the_hessian_of_a_model():
    check_against_gpytorch(model_of(points(8, 2), points(8, 3), nu=1.4))


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_a_fit_finds_the_order():
    x, truth = points(60, 2), Matern52KernelGrad().double().initialize(lengthscale=0.4)
    covariance = truth(x).to_dense().detach() + 1e-3 * torch.eye(180)
    model = model_of(
        x, (torch.linalg.cholesky(covariance) @ torch.randn(180).double()).view(60, 3), 6.0
    )
    report, name = gp.fit(likelihood_of(model)), "kernel.base_kernel.nu"
    assert report.converged and abs(report.params[name] - 2.5) < 3 * report.stderr[name] < 1.5
    assert_close(
        pickle.loads(pickle.dumps(model)).kernel.base_kernel.nu, report.params[name], 1e-12
    )


def test_orders_without_a_gradient_are_refused():
    for nu in (0.5, 1.0):
        with pytest.raises(ValueError, match="only for nu above 1"):
            gp.LearnableMaternKernelGrad(nu)
    with pytest.raises(ValueError, match="only for nu above 1"):
        gp.LearnableMaternKernelGrad(nu_constraint=Positive())
    with pytest.raises(ValueError, match="lengthscale"):
        gp.LearnableMaternKernelGrad(ard_num_dims=2).forward(points(3, 3), points(3, 3))
