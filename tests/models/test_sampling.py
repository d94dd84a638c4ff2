"""The kernel's setter, as Pyro uses it."""

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import GammaPrior
from scipy.spatial.distance import cdist

from gp import LearnableMaternKernel
from tests.models.common import Model, eye, field, plain_matern, plain_nll, squares
from tests.reference import assert_close, double, scipy_matern

pyro = pytest.importorskip("pyro")
initialize_model = pytest.importorskip("pyro.infer.mcmc.util").initialize_model
potential_grad = pytest.importorskip("pyro.ops.integrator").potential_grad

X, Y = field(15, 1.0)


def test_the_potential_of_nuts():
    prior = GammaPrior(double(2.0), double(1.0))
    model = Model(X, Y, LearnableMaternKernel(nu_prior=prior, nu_constraint=Interval(0.01, 40)))

    def program():
        sampled = model.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(X)), obs=Y)

    potential = initialize_model(program)[1]
    log_nu = double(0.3).requires_grad_()
    matrix = plain_matern(log_nu.exp(), squares(X, X, model.kernel.lengthscale))
    expected = plain_nll(matrix + model.likelihood.noise * eye(15), Y) - 2 * log_nu + log_nu.exp()
    slopes, energy = potential_grad(potential, {"kernel.nu_prior": double(0.3)})
    assert_close(energy, expected, 1e-11)
    assert_close(slopes["kernel.nu_prior"], torch.autograd.grad(expected, log_nu)[0], 1e-10)
    # A step that leaves the constraint is rejected, and does not end the chain.
    assert potential_grad(potential, {"kernel.nu_prior": double(5.0)})[1].isnan()


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize("sampled", ["nu", "lengthscale"])
def test_loaded_samples_can_be_indexed(sampled, samples):
    kernel = LearnableMaternKernel(0.8, **{f"{sampled}_prior": GammaPrior(2.0, 1.0)})
    model = Model(X, Y, ScaleKernel(kernel))
    values = {"nu": 0.8, "lengthscale": kernel.lengthscale.item()}
    draws = 0.5 + torch.rand(samples, *getattr(kernel, sampled).shape).double()
    model.pyro_load_from_samples({f"kernel.base_kernel.{sampled}_prior": draws})
    values[sampled] = draws[-1].item()
    expected = scipy_matern(values["nu"], cdist(X, X) / values["lengthscale"])
    assert kernel.nu.shape == (samples,)
    assert_close(kernel(X)[samples - 1].to_dense(), expected, atol=1e-13)
    assert model.eval()(X[:2].expand(samples, 2, 2) / 2).mean.shape == (samples, 2)


@pytest.mark.parametrize("nu", [-1.0, 300.0])
def test_a_refusal_is_also_gpytorchs(nu):
    with pytest.raises(RuntimeError, match="out of bounds of its current constraints"):
        LearnableMaternKernel().nu = nu
