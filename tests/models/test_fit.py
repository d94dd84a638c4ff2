import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import GammaPrior
from scipy.spatial.distance import cdist
from scipy.stats import gamma, multivariate_normal

import gp
from gp._engine.solvers import memory
from tests.models.common import Model, field
from tests.reference import assert_close, scipy_matern


def likelihood_for(x, y, **arguments):
    model = Model(x, y, ScaleKernel(gp.LearnableMaternKernel(**arguments)))
    return gp.ExactMarginalLikelihood(model.likelihood, model)


X, Y = field(70, 1.2, noise=0.05, replicates=(3,))


def scipy_nll(noise, mean, scale, rho, nu):
    covariance = scale * scipy_matern(nu, cdist(X, X) / rho) + noise * np.eye(len(X))
    return -multivariate_normal(np.full(len(X), mean), covariance).logpdf(Y).sum()


@pytest.fixture(scope="module")
def optimum():
    bounds = [(1e-3, 1), (-2, 2), (0.1, 5), (0.05, 2), (0.2, 9)]
    return scipy.optimize.minimize(
        lambda t: scipy_nll(*t), [0.05, 0, 1, 0.3, 1], bounds=bounds, tol=1e-13
    )


@pytest.mark.parametrize("method", ["newton", "fisher", "bfgs"])
def test_every_method_finds_scipys_optimum(method, optimum):
    mll = likelihood_for(X, Y)
    report = gp.fit(mll, method)
    assert report.converged and not report.messages
    assert_close(report.nll, optimum.fun, atol=1e-6)
    assert_close(mll.theta(), optimum.x, rtol=2e-3, atol=1e-4)
    assert_close(list(report.stderr.values()), mll.hessian().inverse().diag().sqrt(), 1e-8)


def test_float32_models_are_fitted_in_float64_and_lose_their_caches(optimum):
    mll = likelihood_for(X.float(), Y.float())
    model, new = mll.model.eval(), torch.rand(3, 4, 2)
    stale = model(new).mean
    assert_close(gp.fit(mll).nll, optimum.fun, atol=1e-4)
    assert mll.theta().dtype == torch.float32 and not model.training
    assert not torch.equal(model(new).mean, stale)
    assert torch.equal(model(new).mean, model.train().eval()(new).mean)


def test_a_bound_is_flagged():
    mll = likelihood_for(*field(60, 1.5, noise=0, replicates=(4,)))
    with pytest.warns(gp.FitWarning, match="bound"):
        report = gp.fit(mll)
    assert report.converged and report.at_bound == ("likelihood.noise_covar.noise",)
    assert np.isnan(list(report.stderr.values())).tolist() == [True] + [False] * 4


def test_a_singular_hessian_gives_no_standard_errors():
    model = Model(X, Y, ScaleKernel(ScaleKernel(gp.LearnableMaternKernel())))
    with pytest.warns(gp.FitWarning, match="singular"):
        report = gp.fit(gp.ExactMarginalLikelihood(model.likelihood, model))
    assert np.isnan(list(report.stderr.values())).all()


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_ctrl_c_keeps_the_best_and_errors_keep_the_start(error, monkeypatch):
    mll, calls = likelihood_for(X, Y), iter(range(3))
    start, hessian = mll.nll().item(), mll.hessian

    def failing(theta):
        if next(calls, None) is None:
            raise error
        return hessian(theta)

    monkeypatch.setattr(mll, "hessian", failing)
    with pytest.raises(error):
        gp.fit(mll)
    assert mll.nll() < start - 10 if error is KeyboardInterrupt else mll.nll() == start


def test_bad_arguments():
    mll = likelihood_for(X, Y)
    with pytest.raises(ValueError, match="newton"):
        gp.fit(mll, "adam")
    with pytest.raises(TypeError, match="ExactMarginalLikelihood"):
        gp.fit(mll.likelihood)


def test_laplace_against_quadrature():
    mll = likelihood_for(X, Y, nu_prior=GammaPrior(3.0, 2.0)).requires_grad_(False)
    mll.model.likelihood.noise, mll.model.kernel.outputscale = 0.05, 1.0
    mll.model.kernel.base_kernel.lengthscale = 0.3
    mll.model.kernel.base_kernel.raw_nu.requires_grad_(True).data += 1
    with pytest.raises(ValueError, match="gp.fit"):
        gp.laplace(mll)
    gp.fit(mll)
    approximation, nu = gp.laplace(mll), np.linspace(0.6, 3, 121)
    density = np.exp([-scipy_nll(0.05, 0, 1, 0.3, v) for v in nu]) * gamma(3, scale=0.5).pdf(nu)
    mean = np.average(nu, weights=density)
    assert_close(approximation.log_evidence, np.log(np.trapezoid(density, nu)), atol=0.05)
    assert_close(approximation.posterior.mean, mean, 0.05)
    assert_close(
        approximation.posterior.variance, np.average((nu - mean) ** 2, weights=density), 0.25
    )


def test_a_covariance_that_fits_in_no_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 16e9)
    mll = likelihood_for(torch.rand(30_000, 5), torch.rand(30_000))
    with pytest.raises(ValueError, match="GB of memory.*VecchiaLikelihood"):
        gp.fit(mll)
