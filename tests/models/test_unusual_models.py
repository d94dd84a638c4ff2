"""Likelihoods with arguments, integer inputs, hooks, and kernels that tell rows apart."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator

import gp
from tests.models.common import Custom, Model, centred, eye, field, plain_nll, squares
from tests.reference import assert_close, assert_matrix_close

pytestmark = pytest.mark.filterwarnings("error::gp.FitWarning", "ignore:Sparse invariant")
N = 30
X, Y = field(N, 1.5, d=1, noise=0.1)
TASKS = (torch.arange(N) % 2)[:, None]
KINDS = [gp.ExactMarginalLikelihood, gp.VecchiaLikelihood]
NOISE = torch.tensor([0.05, 0.4]).double()
LENGTH = torch.tensor(2.0).double().log()  # GPyTorch's initial lengthscale


def rbf(a, b=None):
    return torch.exp(-squares(a.double(), (a if b is None else b).double(), LENGTH) / 2)


class Inputs(gpytorch.models.ExactGP):
    """A field over its one input of reals."""

    def __init__(self, inputs, likelihood):
        super().__init__(inputs, Y, likelihood)
        self.kernel = kernels.RBFKernel()
        self.double()

    def forward(self, *inputs):
        return centred(self.kernel(next(x for x in inputs if x.is_floating_point())[:, :1]))


def by_task(**arguments):
    likelihood = likelihoods.HadamardGaussianLikelihood(2, **arguments).double()
    likelihood.noise = NOISE
    return likelihood


class ByGroup(likelihoods.GaussianLikelihood):
    def marginal(self, prior, groups, *_):
        noise = DiagLinearOperator(NOISE[groups.long().flatten()])
        return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix + noise)


BY_TASK = {
    "last": lambda: (Inputs((X, TASKS), by_task()), None),
    "first": lambda: (Inputs((TASKS, X), by_task()), None),
    "reals": lambda: (Inputs((X, TASKS.double()), by_task()), None),
    "column": lambda: (Inputs(torch.cat([X, TASKS], 1), by_task(task_feature_index=1)), None),
    "outside": lambda: (Inputs(X, by_task()), TASKS),
    "one_of_two": lambda: (Inputs((X, 1 - TASKS, TASKS), by_task()), [TASKS]),
    "own": lambda: (Inputs((X, TASKS), ByGroup()), (TASKS,)),
    "keyword": lambda: (Inputs(X, likelihoods.GaussianLikelihood()), {"noise": NOISE[TASKS[:, 0]]}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", BY_TASK)
def test_a_noise_for_each_task(name, kind):
    model, given = BY_TASK[name]()
    mll = pickle.loads(pickle.dumps(kind(model.likelihood, model, likelihood_args=given)))
    covariance = rbf(X) + NOISE[TASKS[:, 0]].diag()
    assert_close(mll.nll(), plain_nll(covariance, Y), 1e-10)
    assert mll.fisher()[-1, -1] > 0
    if given is not None:
        assert_close(-N * mll(mll.model(*model.train_inputs), Y), plain_nll(covariance, Y), 1e-10)
    if kind is gp.VecchiaLikelihood:
        new = [x[:4] for x in model.train_inputs]
        assert_close(mll.predict(new).mean, rbf(X[:4], X) @ covariance.inverse() @ Y, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_each_tasks_noise_is_fitted(kind):
    model = Inputs((X, TASKS), by_task())
    report = gp.fit(kind(model.likelihood, model))
    stock = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = -N * stock(model(X, TASKS), Y, [TASKS])
    assert_close(report.nll, loss, 1e-10)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, model.parameters())) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_arguments_that_cannot_be_told_are_asked_for(kind):
    for name in ("outside", "one_of_two"):
        model = BY_TASK[name]()[0]
        mll = kind(model.likelihood, model)
        with pytest.raises(ValueError, match="likelihood_args"):
            mll.nll()
        expected = plain_nll(rbf(X) + NOISE[TASKS[:, 0]].diag(), Y)
        assert_close(-N * mll(model(*model.train_inputs), Y, TASKS), expected, 1e-10)
    model = BY_TASK["own"]()[0]
    with pytest.warns(gp.FitWarning, match="likelihood_args"):
        kind(model.likelihood, model).nll()
    with pytest.raises(TypeError, match="tuple"):
        kind(model.likelihood, model, likelihood_args=TASKS.numpy())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64])
@pytest.mark.parametrize("kind", KINDS)
def test_integer_inputs_targets_and_means(kind, dtype):
    days, counts = torch.arange(N, dtype=dtype)[:, None], (3 * Y).long()
    model = Custom(lambda self, x: MultivariateNormal(0 * x[:, 0], self.kernel(x)), days, counts)
    model.kernel = kernels.RBFKernel()
    mll = kind(model.likelihood, model.double())
    covariance = rbf(days) + model.likelihood.noise * eye(N)
    for value in (mll.nll(), -N * mll(model(days), counts)):
        assert_close(value, plain_nll(covariance, counts.double()), 1e-10)
    if kind is gp.VecchiaLikelihood:
        for new in (torch.tensor([[3.5], [-0.25]]), torch.tensor([[4.0]]), torch.tensor([[259]])):
            expected = rbf(new, days) @ covariance.inverse() @ counts.double()
            assert_close(mll.predict(new).mean, expected, atol=1e-10)


def test_each_gradient_hook_runs_once():
    x, y = field(84, 1.0)
    kernel = kernels.ScaleKernel(gp.LearnableMaternKernel())

    def prior(self, x):
        covariance = self.kernel(self.features(x)) * self.mean.bias.exp().squeeze()
        return MultivariateNormal(self.mean(x), covariance)

    parts = {"kernel": kernel, "mean": means.LinearMean(2), "features": torch.nn.Linear(2, 2)}
    model = Custom(prior, x, y, **parts)
    model.mean.bias = kernel.base_kernel.raw_lengthscale = torch.nn.Parameter(x[0, :1].clone())
    mll, calls = gp.VecchiaLikelihood(model.likelihood, model, 1), []
    expected, parameters = mll.gradient(raw=True).asinh(), list(model.parameters())
    first = torch.autograd.grad(-84 * mll(model(x), y), model.mean.bias, create_graph=True)
    second = torch.cat([g.view(-1) for g in torch.autograd.grad(first, parameters)])
    assert_matrix_close(
        second, mll.hessian(raw=True)[mll.names.index("kernel.base_kernel.lengthscale")], 1e-9
    )
    for parameter in model.parameters():
        parameter.register_hook(lambda grad: calls.append(1) or grad.asinh())
    (-84 * mll(model(x), y)).backward()
    assert_matrix_close(torch.cat([p.grad.view(-1) for p in model.parameters()]), expected, 1e-9)
    assert len(calls) == len(parameters)


class White(kernels.Kernel):
    def __init__(self, is_same, root=0.6):
        super().__init__()
        self.is_same, self.root = is_same, torch.nn.Parameter(torch.tensor(root))

    def forward(self, a, b, **_):
        zeros = a.new_zeros(*a.shape[:-1], b.shape[-2])
        return zeros + self.root**2 * eye(a.shape[-2]) if self.is_same(a, b) else zeros


WHITE = {
    "equal": lambda: White(torch.equal),
    "shape": lambda: White(lambda a, b: a.shape == b.shape),
    "size": lambda: White(lambda a, b: a.shape[-2] == N),
    "zero_for_now": lambda: White(torch.equal, 0.0),
}


@pytest.mark.parametrize("name", WHITE)
def test_repeats_that_a_kernel_tells_apart_are_not_merged(name):
    x = X[torch.arange(N) % 10]
    model = Model(x, Y, kernels.RBFKernel() + WHITE[name](), means.ZeroMean())
    mll = gp.VecchiaLikelihood(model.likelihood, model)
    assert_close(mll.nll([0.1, LENGTH, 0.5]), plain_nll(rbf(x) + 0.35 * eye(N), Y), 1e-10)


def test_a_kernel_that_knows_the_training_set_by_its_size_is_not_split():
    model = Model(*field(84, 1.0), kernels.RBFKernel() + White(lambda a, b: a.shape[-2] == 84))
    with pytest.raises(NotImplementedError, match="whole training set"):
        gp.VecchiaLikelihood(model.likelihood, model, 1).nll()


def test_noise_that_comes_with_a_call_tells_repeats_apart():
    x, noise = X[torch.arange(N) % 10], torch.linspace(0.1, 0.5, N).double()
    model = Model(x, Y, kernels.RBFKernel())
    value = gp.VecchiaLikelihood(model.likelihood, model)(model(x), Y, noise=noise)
    assert_close(-N * value, plain_nll(rbf(x) + noise.diag(), Y), 1e-10)


def test_a_kernel_between_diagonals_stays_lazy_and_equals_its_dense_form():
    def between(self, x):
        scale = DiagLinearOperator((self.slope * x[:, 0]).exp())
        return centred(scale @ self.kernel(x) @ scale)

    def dense(self, x):
        scale = (self.slope * x).exp()
        return centred(scale * self.kernel(x).to_dense() * scale.T)

    parts = {"kernel": kernels.RBFKernel(), "slope": torch.nn.Parameter(torch.tensor(0.3))}
    data = field(84, 1.5, d=1)
    models = [Custom(prior, *data, **copy.deepcopy(parts)) for prior in (between, dense)]
    lazy, formed = (gp.VecchiaLikelihood(model.likelihood, model, 1) for model in models)
    assert_matrix_close(lazy.hessian(), formed.hessian(), 1e-10)
    assert_close(lazy.predict(X[:3] / 2).mean, formed.predict(X[:3] / 2).mean, 1e-10)
    tables = lazy._prior_near(None, 0.0)[2].tables
    assert max(table.numel() for table in tables) == 84
