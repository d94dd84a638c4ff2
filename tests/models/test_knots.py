"""VecchiaLikelihood with many inputs."""

import pickle

import pytest
import torch
from gpytorch import kernels, means
from torch.autograd.functional import hessian, jacobian

import gp
from gp._engine.sites.blocks import Blocks, knot_count
from tests.models.common import Model, eye, field, five_halves, plain_nll, squares
from tests.reference import assert_close, assert_matrix_close, implied_covariance


def test_value_and_derivatives_are_those_of_the_dense_model_with_knots():
    x, y = field(100, 1.5, d=5, rho=1.0, replicates=(2,))
    kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=5))
    model = Model(x, y, kernel, means.ConstantMean())
    mll = gp.VecchiaLikelihood(model.likelihood, model, neighbors=1)
    theta = torch.tensor([0.05, 0.3, 1.2, 1.0, 0.8, 1.5, 1.1, 2.0], dtype=torch.float64)
    value = mll.nll(theta)
    blocks = [Blocks(*level) for level in mll._chosen[1]]

    def reference(t):
        matrix = t[2] * five_halves(squares(x, x, t[3:]))
        covariance = implied_covariance(matrix, t[0] * eye(100), blocks, knot_count(1))
        return plain_nll(covariance, y - t[1])

    assert len(blocks) > 1
    assert_close(value, reference(theta), 1e-8)
    assert_matrix_close(mll.gradient(theta), jacobian(reference, theta), 1e-7)
    assert_matrix_close(mll.hessian(theta), hessian(reference, theta), 1e-7)
    exact = gp.ExactMarginalLikelihood(model.likelihood, model).fisher(theta)
    assert_close(mll.fisher(theta).diagonal(), exact.diagonal(), 0.25)
    assert_close(pickle.loads(pickle.dumps(mll)).nll(theta), value, 1e-14)


def test_a_kernel_with_no_variance_at_a_knot():
    x, y = field(100, 1.5, d=5, rho=1.0)
    x = torch.cat([x - x.mean(0), torch.zeros(1, 5)])  # the most central site is the first knot
    model = Model(x, torch.cat([y, y[:1]]), kernels.LinearKernel())
    exact = gp.ExactMarginalLikelihood(model.likelihood, model).nll()
    assert_close(gp.VecchiaLikelihood(model.likelihood, model, 1).nll(), exact, 1e-6)


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
@pytest.mark.slow
def test_a_fit_learns_which_inputs_make_points_near():
    x, y = field(160, 1.0, rho=0.3)
    x = torch.cat([x, torch.rand(160, 3, generator=torch.Generator().manual_seed(0))], dim=1)
    model = Model(x, y, kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=5)))
    mll, first = (gp.VecchiaLikelihood(model.likelihood, model, neighbors=1) for _ in range(2))
    first.nll()
    report = gp.fit(mll)
    exact = gp.ExactMarginalLikelihood(model.likelihood, model).nll().item()
    assert_close(mll.nll(), report.nll, 1e-10)
    assert report.converged and abs(report.nll - exact) < 5 and first.nll() > exact + 20
