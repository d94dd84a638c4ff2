import copy
import math
import pickle
import unittest

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from gpytorch.test import base_kernel_test_case
from sklearn.gaussian_process.kernels import Matern
from torch.utils._python_dispatch import TorchDispatchMode

from gp import LearnableMaternKernel
from tests.reference import assert_close, double, exact, scipy_matern


class TestGPyTorchContract(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return LearnableMaternKernel(nu=1.3, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return LearnableMaternKernel(nu=0.8, ard_num_dims=num_dims, **kwargs)


def kernel_of(nu, lengthscale=1.0, **arguments):
    kernel = LearnableMaternKernel(nu, **arguments).double()
    kernel.lengthscale = double(lengthscale)
    return kernel


def points(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_equals_the_stock_kernel(nu, device):
    x1, x2 = points(7, 3).to(device), points(5, 3).to(device)
    ours, stock = (c(nu=nu).double().to(device) for c in (LearnableMaternKernel, MaternKernel))
    assert isinstance(ours, MaternKernel)
    assert_close(ours(x1, x2).to_dense(), stock(x1, x2).to_dense(), atol=1e-14)


@pytest.mark.parametrize("nu", [0.2, 1.0, 1.3, 11.0])
def test_equals_scikit_learn(nu):
    x = points(40, 3)
    kernel = kernel_of(nu, [0.4, 2.0], ard_num_dims=2, active_dims=(0, 2))
    assert_close(kernel(x).to_dense(), Matern([0.4, 2.0], nu=nu)(x[:, [0, 2]].numpy()), atol=1e-13)


@pytest.mark.parametrize("diag", [False, True])
@pytest.mark.parametrize("last_dim_is_batch", [False, True])
@pytest.mark.parametrize("input_batch", [(), (3,), (2, 1)])
def test_batches_against_a_loop(diag, last_dim_is_batch, input_batch):
    """Three members, points and dimensions, so that a misaligned axis would still broadcast."""
    nu, scales, batch = double([0.4, 1.0, 2.7]), points(3, 1, 3) + 0.5, torch.Size([3])
    kernel = kernel_of(nu, scales.tolist(), batch_shape=batch, ard_num_dims=3)
    scaled = ScaleKernel(kernel, batch_shape=batch).double()
    x1, x2 = points(*input_batch, 3, 3), points(*input_batch, 3, 3)
    got = scaled.forward(x1, x2, diag=diag, last_dim_is_batch=last_dim_is_batch) / math.log(2)
    offsets = (x1[..., None, :] - x2[..., None, :, :]) / scales[:, None]
    members = []
    for order, offset in zip(nu.tolist(), offsets.unbind(-4), strict=True):
        r = offset.abs().movedim(-1, -3) if last_dim_is_batch else offset.norm(dim=-1)
        members.append(double(scipy_matern(order, r.numpy())))
    expected = torch.stack(members, dim=-4 if last_dim_is_batch else -3)
    assert_close(got, expected.diagonal(dim1=-2, dim2=-1) if diag else expected, atol=1e-13)


def test_indexing_and_expanding_keep_active_dims():
    kernel = kernel_of(double([0.7, 2.0]), batch_shape=torch.Size([2]), active_dims=(0, 2))
    x = points(4, 3)
    whole = kernel(x).to_dense()
    assert kernel.nu.shape == kernel.raw_nu.shape == (2,) and kernel[1].nu.shape == ()
    assert_close(kernel[1](x).to_dense(), whole[1], atol=1e-15)
    expanded = kernel.expand_batch(torch.Size([3, 2]))
    assert_close(expanded(x).to_dense(), whole.expand(3, 2, 4, 4), atol=1e-15)
    expanded.nu = points(3, 2) + 1
    assert_close(kernel.nu, [0.7, 2.0], 1e-15)


@pytest.mark.parametrize(
    "nu", [0, -1.0, math.inf, math.nan, 0.0099, 200.01, 1000, double([1.0, 2.0])]
)
def test_bad_orders_are_refused_and_change_nothing(nu):
    kernel = LearnableMaternKernel(nu=1.25)
    with pytest.raises(ValueError, match="nu"):
        kernel.nu = nu
    assert_close(kernel.nu, 1.25, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("raw", [-200.0, -30.0, -17.0, 0.0, 15.0, 21.5, 40.0, 1e4])
@pytest.mark.parametrize("bounds", [None, (0.3, 7.7), (0.7,)])
def test_any_order_that_a_kernel_holds_can_be_assigned(dtype, raw, bounds):
    def new_kernel(nu):
        constraint = bounds and (Interval if len(bounds) == 2 else GreaterThan)(*bounds)
        return LearnableMaternKernel(nu, nu_constraint=constraint)

    kernel = new_kernel(1.0).to(dtype)
    kernel.raw_nu.data.fill_(raw)
    held = kernel.nu.detach()
    kernel.nu = held
    for other in (kernel, new_kernel(held.item()), new_kernel(held.item()).double()):
        assert other.raw_nu.isfinite()
        assert_close(other.nu, held, 2e-6)


def test_with_priors():
    kernel = LearnableMaternKernel.with_priors(9, batch_shape=torch.Size([2]))
    assert [name for name, *_ in kernel.named_priors()] == ["lengthscale_prior", "nu_prior"]
    assert_close(kernel.nu, [2.5, 2.5], 1e-6)
    assert_close(kernel.nu_prior.mode, 2.5, 1e-6)
    assert_close(kernel.lengthscale, torch.full((2, 1, 9), 3 * math.exp(2**0.5 - 3)), 1e-6)
    own = LearnableMaternKernel.with_priors(2, nu=0.8, nu_prior=None, active_dims=(0, 3))
    assert len(list(pickle.loads(pickle.dumps(own)).named_priors())) == 1
    assert_close(own.nu, 0.8, 1e-6)
    with pytest.raises(ValueError, match="ard_num_dims is 0"):
        LearnableMaternKernel.with_priors(0)


def test_bad_arguments():
    with pytest.raises(TypeError, match="ard_dims"):
        LearnableMaternKernel(ard_dims=2)
    with pytest.raises(ValueError, match="positive"):
        LearnableMaternKernel(nu_constraint=Interval(-1, 3))
    with pytest.raises(TypeError, match="priors"):
        LearnableMaternKernel(nu_prior=1.0)


def test_constraints_and_priors():
    assert_close(LearnableMaternKernel(nu=1000, nu_constraint=Positive()).nu, 1000, 1e-6)
    kernel = LearnableMaternKernel(nu_prior=GammaPrior(400.0, 100.0), batch_shape=torch.Size([2]))
    kernel.sample_from_prior("nu_prior")
    assert_close(kernel.nu, 4, atol=1)


def test_a_trained_order_survives_a_change_of_dtype():
    kernel = LearnableMaternKernel(nu=1.3)
    kernel.raw_nu.data += 0.5
    before = kernel.nu.item()
    assert_close(kernel.double().nu, before, 1e-6)
    assert kernel.float()(torch.rand(3, 1)).to_dense().dtype == torch.float32


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda k: pickle.loads(pickle.dumps(k))])
def test_copies_are_independent(clone):
    kernel = kernel_of(0.9, nu_prior=GammaPrior(2.0, 1.0))
    twin = clone(kernel)
    kernel.nu = 3.0
    ((_, module, _, closure, _),) = twin.named_priors()
    assert_close(closure(module), 0.9, 1e-15)


def test_state_dicts():
    kernel, stock = ScaleKernel(LearnableMaternKernel(nu=2.5)), ScaleKernel(MaternKernel())
    stock.base_kernel.lengthscale, x = 0.3, torch.rand(4, 2)
    with pytest.warns(UserWarning, match="holds no nu"):
        kernel.load_state_dict(stock.state_dict())
    assert_close(kernel(x).to_dense(), stock(x).to_dense(), atol=1e-5)
    other = ScaleKernel(LearnableMaternKernel(nu=0.3, nu_constraint=Interval(0.1, 1)))
    other.load_state_dict(kernel.state_dict())
    assert_close(other.base_kernel.nu, 2.5, 1e-6)


@pytest.mark.parametrize(("offset", "gap"), [(0.0, 1e-10), (5e6, 2.0**-20), (1e13, 1.0)])
def test_near_points_far_from_the_origin(offset, gap):
    x = double([[offset], [offset + gap], [offset], [offset + 1e4]])
    matrix = kernel_of(0.2, 30.0)(x).to_dense()
    assert matrix[0, 2] == 1
    assert_close(matrix[0, 1], exact("matern_correlation", 0.2, gap / 30), atol=1e-15)


def test_integer_timestamps_keep_their_digits():
    matrix = LearnableMaternKernel(nu=0.5)(torch.tensor([10**13, 10**13 + 1])).to_dense()
    assert_close(matrix[0, 1], math.exp(-1 / math.log(2)), 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_torchscript_tracing():
    kernel, x, new = kernel_of(1.3).requires_grad_(False), points(6, 2), points(9, 2)
    traced = torch.jit.trace(lambda z: kernel.forward(z, x), points(4, 2))
    assert_close(traced(new), Matern(nu=1.3)(new.numpy(), x.numpy()), atol=1e-13)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("create_graph", [False, True])
def test_extreme_lengthscales(scale, create_graph):
    def evaluate(x, lengthscale):
        kernel = kernel_of(0.7, lengthscale, lengthscale_constraint=Positive(torch.exp, torch.log))
        matrix = kernel(x).to_dense()
        grads = torch.autograd.grad(matrix.sum(), kernel.parameters(), create_graph=create_graph)
        return torch.cat([t.reshape(-1) for t in (matrix, *grads)])

    x = points(25, 2)
    assert_close(evaluate(x * scale, scale), evaluate(x, 1.0), 1e-12)
    limit = torch.eye(25) if scale < 1 else torch.ones(25, 25)
    assert_close(evaluate(x, scale), torch.cat([limit.view(-1), torch.zeros(2)]), atol=1e-12)


def test_many_dimensions_need_no_three_way_tensor():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if torch.is_tensor(result):
                self.size = max(self.size, result.untyped_storage().nbytes() // 8)
            return result

    x, kernel = points(200, 100).requires_grad_(), kernel_of(1.3, 4.0, ard_num_dims=100)
    with Largest() as largest:
        matrix = kernel(x).to_dense()
        matrix.sum().backward(retain_graph=True)
        torch.autograd.grad(matrix.sum(), x, create_graph=True)[0].square().sum().backward()
    assert 200 * 200 <= largest.size < 200 * 200 * 25  # the largest is a set of tables
    assert_close(matrix, Matern(4.0, nu=1.3)(x.detach().numpy()), atol=1e-13)


def test_unit_diagonal_and_finite_input_gradients_in_float32():
    x = (torch.rand(50, 3) * 100).requires_grad_()
    matrix = LearnableMaternKernel(nu=0.2)(x, x.detach()).to_dense()
    assert (matrix.diagonal() == 1).all()
    assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("diag", [False, True])
@pytest.mark.parametrize(("nu", "rho"), [(5.0, 1.0), (1.2, 0.5)])
def test_mixed_input_derivative_at_one_point(nu, rho, diag):
    kernel, x = kernel_of(nu, rho), points(1, 2)
    hessian = torch.autograd.functional.hessian(
        lambda a, b: kernel(a, b, diag=diag).to_dense().sum(), (x, x.clone())
    )
    assert_close(hessian[0][1].view(2, 2), torch.eye(2).double() * nu / (nu - 1) / rho**2, 1e-13)


@pytest.mark.filterwarnings("ignore")
def test_a_traced_diagonal_takes_a_batch():
    kernel, x1, x2 = kernel_of(1.3).requires_grad_(False), points(2, 5, 3), points(2, 5, 3)
    traced = torch.jit.trace(lambda a, b: kernel.forward(a, b, diag=True), (x1[0], x2[0]))
    got = traced(x1, x2)
    assert got.shape == (2, 5)
    assert_close(got, scipy_matern(1.3, (x1 - x2).norm(dim=-1).numpy()), atol=1e-13)
