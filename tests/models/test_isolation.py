"""Evaluating a likelihood touches neither the user's model nor the process."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch import kernels, settings
from gpytorch.priors import GammaPrior
from linear_operator.operators import LinearOperator, ToeplitzLinearOperator

import gp
from gp._likelihoods.private.private_model import PrivateModel
from tests.models.common import (
    Model,
    check_against_gpytorch,
    field,
    likelihood_of,
    no_global_switch,
    plain_matern,
    squares,
)
from tests.reference import assert_close

X, Y = field(20, 1.0)


def standard(x=X, y=Y, **arguments):
    return Model(x, y, kernels.ScaleKernel(gp.LearnableMaternKernel(**arguments)))


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_fits_in_threads_equal_fits_in_turn():
    def fit(seed):
        data = field(30, 1.0, noise=0.1, replicates=(4,), seed=seed)
        return gp.fit(likelihood_of(standard(*data)))

    with ThreadPoolExecutor(4) as pool:
        together = [report.nll for report in pool.map(fit, range(4))]
    assert_close(together, [fit(seed).nll for seed in range(4)], 1e-12)
    assert settings.lazily_evaluate_kernels.on() and settings.trace_mode.off()


def test_another_thread_can_use_the_model_in_the_middle_of_an_evaluation():
    model, stock, seen = standard().eval(), LinearOperator.to_dense, []
    mll, main = likelihood_of(model), threading.current_thread()
    expected = model(X[:3] / 2).mean, mll.nll()

    user = type("User", (), {"model": model})  # in a hook, `model` itself would be the copy

    def use():
        assert LinearOperator.to_dense is stock and settings.debug.on()
        return user.model(X[:3] / 2).mean, likelihood_of(user.model).nll()

    def pause(module, inputs):
        if threading.current_thread() is main:
            with ThreadPoolExecutor(1) as pool:
                seen.append(pool.submit(use).result())

    model.features.register_forward_pre_hook(pause)
    mll.hessian(2 * mll.theta())
    assert len(seen) == 2  # the Hessian, and the gradient that checks it
    assert all(all(map(torch.equal, results, expected)) for results in seen)


def test_active_dims_survive_a_prediction_in_another_thread():
    model = standard(active_dims=[1])
    mll = likelihood_of(model)
    expected = mll.nll()
    model.kernel.active_dims = None  # with laziness off, the state inside evaluate_kernel
    with settings.lazily_evaluate_kernels(False):
        assert mll.nll() == expected
    assert_close(mll.nll(), likelihood_of(standard()).nll(), 1e-14)


@pytest.mark.parametrize("kind", [gp.ExactMarginalLikelihood, gp.VecchiaLikelihood])
def test_nothing_global_is_switched(kind):
    model = standard(*field(20, 1.0, noise=0.1, replicates=(6,))).eval()
    mll, generator = kind(model.likelihood, model), torch.get_rng_state()
    mll.hessian()  # torch's first use imports modules that filter warnings
    with no_global_switch():
        gp.fit(mll, "fisher")
        mll(model.train()(*model.train_inputs), model.train_targets)
    assert torch.equal(torch.get_rng_state(), generator)


def test_closures_hooks_and_holders_see_theta():
    kernel, other = kernels.MaternKernel(0.5), kernels.RBFKernel()
    held = ToeplitzLinearOperator(0.5 ** torch.arange(20.0).double())

    class Term(gpytorch.mlls.AddedLossTerm):
        def __init__(self):
            self.kernel, self.raw = kernel, [other.raw_lengthscale]

        def loss(self, *inputs):
            return -(self.kernel.lengthscale * self.raw[0]).square().sum()

    class Scripted(Model):
        distant = (other,)  # a class attribute, which no copy can redirect

        def forward(self, x):
            covariance = kernel(self.features(x)) + self.distant[0](x) + held.to_dense()
            return gpytorch.distributions.MultivariateNormal(self.shift(x), covariance)

    model = Scripted(X, Y, kernel + other)
    model.shift = lambda x, mean=model.mean: mean(x)
    model.features.register_forward_hook(lambda module, inputs, x: x**other.lengthscale)
    model.register_prior("scale", GammaPrior(2.0, 1.0), lambda _: model.likelihood.noise)
    model.register_added_loss_term("term")
    model.update_added_loss_term("term", Term())
    check_against_gpytorch(model)
    assert type(held) is ToeplitzLinearOperator


def test_a_function_that_takes_a_parameter_from_outside_is_refused():
    class Scale(torch.autograd.Function):
        forward = staticmethod(lambda ctx, factor: factor * X)
        backward = staticmethod(lambda ctx, grad: (grad * X).sum())

    class Features(torch.nn.Module):
        def forward(self, x):
            return x + Scale.apply(self.outside[0])

    model = Model(X, Y, gp.LearnableMaternKernel(), features=Features())
    Features.outside = (model.mean.raw_constant,)
    with pytest.raises(NotImplementedError, match="Scale"):
        likelihood_of(model).gradient()


def test_a_private_model_serves_any_inputs():
    model = standard().eval()
    theta = (1.5 * likelihood_of(model).theta()).requires_grad_()
    private = PrivateModel(model, model.likelihood, theta)
    for subset in X.view(2, 2, 5, 2):
        with private.running():
            got = private.model(subset).covariance_matrix
        expected = theta[2] * plain_matern(theta[4], squares(subset, subset, theta[3]))
        assert_close(*(torch.autograd.grad(k.sum(), theta)[0] for k in (got, expected)), 1e-11)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda mll: pickle.loads(pickle.dumps(mll))])
def test_likelihoods_copy_and_pickle(clone):
    mll = likelihood_of(standard(active_dims=[1], nu_prior=GammaPrior(2.0, 1.0)))
    expected = mll.hessian()
    assert torch.equal(clone(mll).hessian(), expected)
    del mll._active_dims  # as version 0.1.0 wrote it
    assert torch.equal(clone(mll).hessian(), expected)
