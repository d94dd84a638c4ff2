"""GPyTorch's own loss and predictions above its Cholesky size, with our kernels."""

import copy
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

import gp
from gp._engine.solvers import iterative, terms, whitener
from gp._engine.solvers.whitener import _blocks_and_knots
from gp._engine.thresholds import THRESHOLDS
from gp._kernels.solving import system
from tests.models.common import Custom, Model, centred, field, likelihood_of, train
from tests.reference import assert_close, assert_matrix_close, scipy_matern, slow
from torch_besselk import matern_matrix

pytestmark = pytest.mark.filterwarnings("error::gp.FitWarning")
F32, F64 = torch.float32, torch.float64
PAIR = torch.Size([2])


def draw(n, d=2, nu=1.2, noise=0.05, seed=0):
    """SciPy would take seconds at these sizes, and no expected value depends on the draw."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, d, dtype=F64, generator=generator)
    matrix = matern_matrix(nu, x, lengthscale=0.2 * d**0.5) + noise * torch.eye(n)
    return x, torch.linalg.cholesky(matrix) @ torch.randn(n, dtype=F64, generator=generator)


def matern(nu=1.2, **options):
    return gp.LearnableMaternKernel(nu, **options).initialize(lengthscale=0.3)


def scaled(**options):
    return kernels.ScaleKernel(matern(**options), batch_shape=options.get("batch_shape"))


def rbf(**options):
    return kernels.RBFKernel(**options).initialize(lengthscale=1.0)


class Squared(gp.LearnableMaternKernel):
    def forward(self, x1, x2, **params):
        return torch.square(super().forward(x1, x2, **params))


class Wrapper(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.inner = scaled()

    def forward(self, x1, x2, **params):
        matrix = self.inner.forward(x1, x2, **params)
        assert torch.is_tensor(matrix)
        return matrix.expm1()


KERNELS = {
    "bare": matern,
    "scaled": scaled,
    "ard": lambda: scaled(ard_num_dims=2),
    "ours + rbf": lambda: scaled() + kernels.ScaleKernel(rbf()),
    "rbf + ours": lambda: kernels.ScaleKernel(rbf() + matern()),
    "ours + linear": lambda: scaled() + kernels.LinearKernel(),
    "linear + ours": lambda: kernels.LinearKernel() + scaled(),
    "ours * periodic": lambda: scaled(active_dims=[0]) * kernels.PeriodicKernel(active_dims=[1]),
    "rbf * ours": lambda: rbf() * scaled(),
    "ours * linear": lambda: matern() * kernels.LinearKernel(),
    "linear * ours": lambda: kernels.LinearKernel() * matern(),
    "ours + ours": lambda: scaled(nu=0.6) + scaled(nu=3.0),
    "ours * ours": lambda: scaled(active_dims=[0]) * matern(0.7, active_dims=[1]),
    "sum * sum": lambda: (scaled() + matern(2.0)) * (matern(0.5) + matern(3.0)),
    "subclass": lambda: kernels.ScaleKernel(Squared()),
    "wrapper": Wrapper,
    "nonstationary": lambda: kernels.ScaleKernel(gp.NonstationaryMaternKernel()),
}


def with_kernel(name):
    return lambda x, y: Model(x, y, KERNELS[name]())


def features(x, y):
    return Model(x, y, scaled(), features=torch.nn.Linear(2, 2, bias=False))


def fixed_noise(x, y):
    noise = 0.02 + 0.1 * x[:, 0]
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    return Model(x, y, scaled(), likelihood=likelihood)


def batch(x, y):
    kernel = scaled(nu=torch.tensor([0.7, 2.0]), batch_shape=PAIR)
    return Model(torch.stack([x, x.flip(0)]), torch.stack([y, y.flip(0)]), kernel)


def batch_of_sums(x, y):
    likelihood = likelihoods.GaussianLikelihood(batch_shape=PAIR)
    return Model(x, torch.stack([y, -y]), rbf() + scaled(batch_shape=PAIR), likelihood=likelihood)


def replicates(x, y):
    return Model(x, torch.stack([y, y.flip(0) / 3, -y]), scaled())


def task_index(x, y):
    def prior(self, x):
        return centred(self.place(x).mul(self.task((x[:, :1] > 0.5).long())))

    return Custom(prior, x, y, place=matern(), task=kernels.IndexKernel(2))


def sum_in_forward(x, y):
    return Custom(lambda self, x: centred(self.a(x) + 2 * self.b(x)), x, y, a=rbf(), b=matern())


def multitask(kernel, tasks=3, **options):
    def build(x, y):
        n = len(x) // tasks
        likelihood = likelihoods.MultitaskGaussianLikelihood(tasks, **options)
        mean = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), tasks)
        return Model(x[:n], y[:n, None] * torch.arange(1, tasks + 1), kernel(), mean, likelihood)

    return build


SERVED = {name: with_kernel(name) for name in KERNELS} | {
    "features": features,
    "fixed noise": fixed_noise,
    "batch": batch,
    "batch of sums": batch_of_sums,
    "replicates": replicates,
    "task index": task_index,
    "sum in forward": sum_in_forward,
    "multivariate": multitask(lambda: gp.MultivariateMaternKernel(3)),
    "gradients": multitask(lambda: kernels.ScaleKernel(gp.LearnableMaternKernelGrad())),
}


def loss_and_gradient(model, kind=ExactMarginalLogLikelihood):
    """Of the total negative log-likelihood, in the raw parameters."""
    prior = model.train()(*model.train_inputs)
    mean = kind(model.likelihood, model)(prior, model.train_targets)
    loss = -mean.sum() * prior.event_shape.numel()
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return loss.detach().double(), torch.cat([g.flatten() for g in gradients]).double()


def in_standard_errors(error, mll):
    """How far an error in the gradient moves any estimate, at most."""
    information = mll.fisher(mll.theta(raw=True), raw=True)
    return float(error @ torch.linalg.pinv(information, 1e-7, hermitian=True) @ error) ** 0.5


def assert_predicts_as_cholesky(model, new):
    with torch.no_grad():
        got = model.eval()(new)
        with settings.fast_computations(False, False, False):
            exact = copy.deepcopy(model).double().eval()(new.double())
        assert ((got.mean - exact.mean) / exact.stddev).abs().max() < 0.02
        assert_close(got.variance, exact.variance, 0.02)


@pytest.fixture
def small_sizes(monkeypatch):
    """A few hundred rows are then solved as many thousands are: in blocks and tiles. The tiles
    of one term in float32 are kept, and larger ones are not."""
    monkeypatch.setattr(THRESHOLDS, "whitener_neighbors", 6)
    monkeypatch.setattr(THRESHOLDS, "whitener_knots", 16)
    monkeypatch.setattr(terms, "_CPU_TILE", (100, 128))
    monkeypatch.setattr(system, "_KEPT_BYTES", 2e5)
    whitener._blocks_and_knots.cache_clear()
    with settings.max_cholesky_size(100):
        yield
    whitener._blocks_and_knots.cache_clear()


@pytest.mark.parametrize("name", SERVED)
def test_just_above_the_cholesky_size_the_loss_is_exact(name):
    model = SERVED[name](*draw(804))
    got, exact = loss_and_gradient(model), loss_and_gradient(model, gp.ExactMarginalLikelihood)
    assert_close(got[0], exact[0], 1e-10)
    assert_close(got[1], exact[1], 1e-7, 1e-7)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize("name", SERVED)
def test_each_kind_of_model_by_iterations(name):
    model = SERVED[name](*draw(270))
    mll = likelihood_of(model)
    narrow = model if isinstance(model, Custom) else copy.deepcopy(model).float()
    loss, gradient = loss_and_gradient(narrow)
    assert abs(loss - mll.nll()) < 1
    assert in_standard_errors(gradient - mll.gradient(mll.theta(raw=True), raw=True), mll) < 0.3
    new = narrow.train_inputs[0][..., :7, :] + 0.01
    assert_predicts_as_cholesky(narrow, new.expand(3, 7, 2) if name == "replicates" else new)


@pytest.mark.parametrize(
    ("d", "nu", "noise", "dtype"),
    [slow(1, 2.5, 2e-4, F32), (2, 0.5, 0.25, F64), slow(2, 1.5, 0.01, F32), (10, 2.5, 1e-3, F32)],
)
def test_default_settings_at_a_size_that_iterates(d, nu, noise, dtype):
    x, y = (t.to(dtype) for t in draw(1600, d, nu, noise))
    model = Model(x, y, scaled(nu=nu), gpytorch.means.ZeroMean())
    model.kernel.base_kernel.lengthscale, model.likelihood.noise = 0.2 * d**0.5, noise
    wide, state = copy.deepcopy(model).double(), torch.get_rng_state()
    loss, gradient = loss_and_gradient(model)
    assert torch.equal(torch.get_rng_state(), state) and loss_and_gradient(model)[0] == loss
    exact = loss_and_gradient(wide, gp.ExactMarginalLikelihood)
    assert abs(loss - exact[0]) < 1
    assert in_standard_errors(gradient - exact[1], likelihood_of(wide)) < 0.3
    for count in (2, 300) if noise > 2e-4 else ():  # by iterations, and by a dense factor
        assert_predicts_as_cholesky(model, torch.rand(count, d, dtype=dtype))


@pytest.mark.usefixtures("small_sizes")
def test_against_scipy():
    x, y = draw(300)
    model = Model(x, y, matern(0.8), gpytorch.means.ZeroMean())
    model.kernel.lengthscale, model.likelihood.noise = x.new_tensor(0.25), x.new_tensor(0.04)
    noise = model.likelihood.noise.item()

    def scipy_loss(nu):
        factor = cho_factor(scipy_matern(nu, cdist(x, x) / 0.25) + noise * np.eye(300))
        logdet = np.log(2 * np.pi * np.diag(factor[0]) ** 2).sum()
        return (logdet + y.numpy() @ cho_solve(factor, y)) / 2

    loss, (*_, in_raw_nu) = loss_and_gradient(model)
    (slope,) = torch.autograd.grad(model.kernel.nu, model.kernel.raw_nu)
    assert 1e-4 < abs(loss - scipy_loss(0.8)) < 0.5
    assert_close(in_raw_nu / slope, (scipy_loss(0.8001) - scipy_loss(0.7999)) / 2e-4, atol=0.5)


@pytest.mark.usefixtures("small_sizes")
def test_adam_ends_where_it_does_under_cholesky():
    model = Model(*(t.float() for t in draw(400, nu=1.5)), scaled())
    twin = copy.deepcopy(model)
    for each, kind in ((model, ExactMarginalLogLikelihood), (twin, gp.ExactMarginalLikelihood)):
        mll = kind(each.likelihood, each)
        train(each, lambda m=each, mll=mll: -mll(m(*m.train_inputs), m.train_targets), steps=60)
    assert_close(model.kernel.base_kernel.nu, twin.kernel.base_kernel.nu, 0.02)


@pytest.mark.parametrize(
    "setting", [settings.max_cholesky_size(1600), settings.fast_computations(log_prob=False)]
)
def test_a_users_choice_of_cholesky_is_obeyed(setting):
    model = Model(*draw(1600), scaled())
    exact = likelihood_of(model).nll()
    assert abs(loss_and_gradient(model)[0] - exact) > 1e-5
    with setting:
        assert_close(loss_and_gradient(model)[0], exact, 1e-11)


class Sizes(TorchDispatchMode):
    """The most entries of any tensor that is made, and of any Cholesky factor's rows."""

    entries = factor = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if "cholesky" in str(op):
            self.factor = max(self.factor, args[0].shape[-1])
        if torch.is_tensor(result):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // result.itemsize)
        return result


@pytest.mark.parametrize("name", ["scaled", "ours + ours", "ours * ours"])
def test_no_whole_matrix_is_made(name):
    model = Model(*(t.float() for t in draw(2100)), KERNELS[name]())
    with Sizes() as sizes:
        loss_and_gradient(model)
    assert 0 < sizes.factor <= 768 and sizes.entries < 2100**2 / 3


def test_a_lowered_cholesky_size_rules_the_dense_factor_out():
    model = Model(*draw(900), scaled())
    with Sizes() as sizes, settings.max_cholesky_size(0):
        loss_and_gradient(model)
        model.eval()(torch.rand(200, 2, dtype=F64))
    assert 0 < sizes.factor < 900


@pytest.mark.filterwarnings("ignore:Dynamo")
@pytest.mark.slow
def test_a_compiled_model_or_loss_is_served():
    model = Model(*draw(810), scaled())
    mll, (x,), y = (
        ExactMarginalLogLikelihood(model.likelihood, model),
        model.train_inputs,
        model.train_targets,
    )
    exact = likelihood_of(model).nll() / -810
    assert_close(mll(torch.compile(model, backend="eager")(x), y), exact, 1e-12)
    assert_close(torch.compile(lambda: mll(model(x), y), backend="eager")(), exact, 1e-12)
    assert_predicts_as_cholesky(torch.compile(model.float(), backend="eager"), x[:9].float() / 2)


def test_gpytorchs_exact_solvers_are_left_alone():
    x, y = draw(810)
    sparse = Model(x, y, scaled())
    sparse.kernel = kernels.InducingPointKernel(sparse.kernel, x[:30].clone(), sparse.likelihood)
    with pytest.warns(gp.FitWarning, match="SGPR"):
        sparse(x)
    kronecker = multitask(lambda: kernels.MultitaskKernel(matern(), 3))(x, y)
    for model in (sparse, kronecker):
        with Sizes() as sizes:
            got = loss_and_gradient(model)
        exact = loss_and_gradient(model, gp.ExactMarginalLikelihood)
        assert sizes.entries < 810**2
        assert_close(got[0], exact[0], 1e-8)
        assert_close(got[1], exact[1], 1e-4, 1e-4)


@pytest.mark.parametrize("name", ["scaled", "rbf * ours"])
def test_kernels_that_are_evaluated_early(name):
    model = with_kernel(name)(*draw(810))
    mll, exact = ExactMarginalLogLikelihood(model.likelihood, model), likelihood_of(model)
    with settings.lazily_evaluate_kernels(False):
        eager = model(*model.train_inputs)
    looked_at, reused = model(*model.train_inputs), model(*model.train_inputs)
    assert looked_at.covariance_matrix.shape == (810, 810)
    expected = exact(reused, model.train_targets)
    for prior in (eager, looked_at, reused, reused):
        assert_close(mll(prior, model.train_targets), expected, 1e-10)
    noisy = model.likelihood(reused).lazy_covariance_matrix.evaluate_kernel().evaluate_kernel()
    assert_close(noisy.logdet(), noisy.to_dense().logdet(), 1e-10)


@pytest.mark.parametrize("lazily", [True, False])
def test_direct_calls_give_plain_tensors(lazily):
    x, kernel = torch.rand(810, 2), scaled()
    expected = np.log(2) * scipy_matern(1.2, cdist(x[:5], x) / 0.3)
    with settings.lazily_evaluate_kernels(lazily):
        for matrix in (kernel.forward(x, x), kernel(x).to_dense()):
            assert type(matrix) is torch.Tensor
            assert_close(matrix[:5], expected, atol=1e-6)


def test_the_operator_serves_other_uses():
    x, kernel = torch.rand(2, 810, 2, dtype=F64), (scaled() + matern(0.5) * matern(2.0)).double()
    matrix, operator = kernel.forward(x, x).to_dense(), kernel(x).evaluate_kernel()
    vector = torch.randn(810, 1, dtype=F64)
    for use in (
        lambda k: k @ vector,
        lambda k: k.diagonal(dim1=-2, dim2=-1),
        lambda k: k[1, 3:9, :4],
        lambda k: k.unsqueeze(0).expand(3, 2, 810, 810).sum(1),
        lambda k: k * 2 - k.mT,
    ):
        got, expected = (use(k).to_dense().square().sum() for k in (operator, matrix))
        gradients = [
            torch.autograd.grad(total, kernel.kernels[0].raw_outputscale, retain_graph=True)[0]
            for total in (got, expected)
        ]
        assert_close(got, expected, 1e-10)
        assert_close(*gradients, 1e-10)
    for stored in (operator, (kernel * kernel)(x).to_dense().sqrt()):
        content = pickle.dumps(stored)
        assert b"gp._" not in content
        assert_close(pickle.loads(content).to_dense(), matrix, 1e-12)


@pytest.mark.usefixtures("small_sizes")
def test_gradients_of_predictions_in_a_batch_of_new_points():
    model, new = Model(*draw(300), scaled()), torch.rand(3, 4, 2, dtype=F64, requires_grad=True)

    def gradients():
        with settings.detach_test_caches(False):
            posterior = model.train().eval()(new)
            total = posterior.mean.sum() + posterior.variance.log().sum()
        return torch.autograd.grad(total, [new, model.kernel.base_kernel.raw_nu])

    with settings.max_cholesky_size(300):
        expected = gradients()
    for pair in zip(gradients(), expected, strict=True):
        assert_close(*pair, 1e-4, 1e-5)


@pytest.mark.usefixtures("small_sizes")
def test_second_derivatives_are_exact():
    model = Model(*draw(300), scaled())

    def hessian(kind):
        loss = kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
        (slope,) = torch.autograd.grad(loss, model.kernel.base_kernel.raw_nu, create_graph=True)
        return torch.stack([g.sum() for g in torch.autograd.grad(slope, list(model.parameters()))])

    assert_matrix_close(
        *map(hessian, (ExactMarginalLogLikelihood, gp.ExactMarginalLikelihood)), 1e-9
    )


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize("name", ["scaled", "ours + rbf", "replicates", "features"])
def test_a_batch_of_backward_passes(name):
    model = SERVED[name](*draw(270))
    mll, parameters = ExactMarginalLogLikelihood(model.likelihood, model), list(model.parameters())
    loss = mll(model(*model.train_inputs), model.train_targets)
    weights = torch.randn(2, *loss.shape, dtype=F64)
    together = torch.autograd.grad(loss, parameters, weights, True, is_grads_batched=True)
    for k, weight in enumerate(weights):
        for got, expected in zip(
            together, torch.autograd.grad(loss, parameters, weight, True), strict=True
        ):
            assert_close(got[k], expected, 1e-9, 1e-12)


def test_a_solver_that_falls_short_goes_on_or_says_so(monkeypatch):
    model = Model(*draw(1600, d=6, nu=2.5, noise=1e-3), scaled(nu=2.5))
    model.kernel.base_kernel.lengthscale, model.likelihood.noise = 0.6, 1e-3
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 2)
    with torch.no_grad():
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        prior, y = model(*model.train_inputs), model.train_targets
        assert_close(-1600 * mll(prior, y), likelihood_of(model).nll(), 1e-9)
        with settings.max_cholesky_size(0):
            with pytest.warns(gp.FitWarning, match="did not converge.*ExactMarginalLikelihood"):
                mll(prior, y)
            with pytest.warns(gp.FitWarning, match="did not converge"):
                model.eval()(torch.rand(2, 6, dtype=F64))
            monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 100)
            monkeypatch.setattr(iterative, "TOLERATED_ERROR", 0.01)
            with pytest.warns(gp.FitWarning, match="random probes"):
                mll(prior, y)


@pytest.mark.usefixtures("small_sizes")
def test_awkward_data():
    x, y = draw(300)
    repeated = Model(x[:20].repeat(15, 1), y, scaled())
    at_one_place = Model(0 * x, y, scaled())
    zeros = Model(x, 0 * y, scaled(), gpytorch.means.ZeroMean())
    for model in (repeated, at_one_place, zeros):
        loss, gradient = loss_and_gradient(model)
        exact = loss_and_gradient(model, gp.ExactMarginalLikelihood)
        assert abs(loss - exact[0]) < 0.5
        assert_close(gradient, exact[1], atol=0.3)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeError, match="NaN"):
        loss_and_gradient(Model(x.index_fill(0, torch.tensor([5]), torch.inf), y, scaled()))
    with pytest.raises(RuntimeError, match="targets hold NaN"):
        loss_and_gradient(Model(x, y.index_fill(0, torch.tensor([5]), torch.nan), scaled()))


def test_learned_points_are_ordered_again_only_when_they_have_moved_far():
    layer = torch.nn.Linear(2, 2, bias=False)
    torch.nn.init.eye_(layer.weight)
    model = Model(*field(100, 1.0), gp.LearnableMaternKernel(), features=layer)
    mll, orderings = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), []
    _blocks_and_knots.cache_clear()
    for shear in 0.0, 0.01, 0.02, 0.5:
        layer.weight.data[0, 1] = shear
        with gpytorch.settings.max_cholesky_size(0):
            mll(model(*model.train_inputs), model.train_targets)
        orderings.append(_blocks_and_knots.cache_info().misses)
    assert orderings == [1, 1, 1, 2]
