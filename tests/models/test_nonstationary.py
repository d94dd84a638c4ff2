import pickle

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from scipy.spatial.distance import cdist
from torch import nn

import gp
from tests.models.common import Model, check_against_gpytorch, field, likelihood_of
from tests.reference import assert_close, assert_matrix_close, double, scipy_nonstationary

X, Y = field(25, 1.0)


def linear_factors(d=2, scale=1.0, **arguments):
    kernel = gp.NonstationaryMaternKernel(*(nn.Linear(d, 1) for _ in range(3)), **arguments)
    for module in (kernel.sigma_module, kernel.rho_module, kernel.nu_module):
        module.weight.data *= scale
    return kernel.double()


def test_against_scipy():
    kernel, other = linear_factors(ard_num_dims=2), torch.rand(7, 2).double()
    kernel.lengthscale, kernel.nu = double([0.3, 0.6]), 0.9

    def local(x):
        sigma, rho, nu = (
            m(x)[:, 0].exp().detach().numpy() for m in kernel.children() if isinstance(m, nn.Linear)
        )
        return sigma, rho, 0.9 * nu

    for x2 in (X, other):
        squares = cdist(X / double([0.3, 0.6]), x2 / double([0.3, 0.6]), "sqeuclidean")
        expected = scipy_nonstationary(squares, local(X), local(x2), 2)
        assert_close(kernel(X, x2).to_dense(), expected, atol=1e-13)
    assert_close(kernel(X, diag=True), local(X)[0] ** 2, 1e-14)
    assert_close(pickle.loads(pickle.dumps(kernel))(X, other).to_dense(), expected, atol=1e-13)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("modules", [False, True])
def test_constant_factors_give_the_stationary_kernel(batch, modules):
    arguments = {"batch_shape": torch.Size(batch), "active_dims": (0, 2)}
    kernel = (
        linear_factors(scale=0, **arguments)
        if modules
        else gp.NonstationaryMaternKernel(**arguments)
    )
    kernel.double().nu = torch.rand(batch).double() + 0.5
    sigma, rho, nu = [
        m.bias.exp().item() for m in kernel.children() if isinstance(m, nn.Linear)
    ] or [1, 1, 1]
    plain = gp.LearnableMaternKernel(**arguments).double()
    plain.nu, plain.lengthscale = kernel.nu.detach() * nu, kernel.lengthscale.detach() * rho
    x1, x2 = torch.rand(3, 3, 3).double(), torch.rand(3, 3).double()
    for inputs in [(x1,), (x1, x2), (x2,)]:
        assert_close(kernel(*inputs).to_dense(), sigma**2 * plain(*inputs).to_dense(), atol=1e-13)
    assert_close(kernel(x1, x1 + 1, diag=True), sigma**2 * plain(x1, x1 + 1, diag=True), atol=1e-13)


@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("scale", [3.0, 40.0])
def test_positive_definite_for_wild_modules(d, scale):
    class Wild(nn.Linear):
        def forward(self, x):
            return scale * torch.sin(50 * super().forward(x))[..., 0]

    kernel = gp.NonstationaryMaternKernel(None, Wild(d, 1), Wild(d, 1)).double()
    matrix = kernel(torch.rand(60, d).double()).to_dense().detach()
    assert_close(matrix.diagonal(), 1, atol=1e-10)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-10


@pytest.mark.parametrize("order_varies", [False, True])
def test_second_derivatives(order_varies):
    kernel = linear_factors()
    kernel.nu_module = kernel.nu_module if order_varies else None
    model = Model(torch.cat([X, X[:1]]), torch.cat([Y, Y[1:2]]), ScaleKernel(kernel))
    check_against_gpytorch(model)
    mll = likelihood_of(model)
    assert_matrix_close(torch.func.hessian(mll.nll)(mll.theta()), mll.hessian(), 1e-9)
    vecchia = gp.VecchiaLikelihood(model.likelihood, model)
    assert_matrix_close(vecchia.hessian(), mll.hessian(), 1e-10)


def test_second_derivatives_in_the_points():
    kernel = linear_factors(scale=0.3)
    kernel.nu, x = 6.0, X[:3].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda a, b: kernel(a, b).to_dense(), (x, x.detach().clone().requires_grad_())
    )


def test_float32_and_bad_arguments():
    assert linear_factors().float()(X.float()).to_dense().dtype == torch.float32
    with pytest.raises(TypeError, match="assign kernel.nu"):
        gp.NonstationaryMaternKernel(nu=1.5)
    with pytest.raises(ValueError, match="one log-factor a point"):
        gp.NonstationaryMaternKernel(nn.Identity()).double()(X).to_dense()
