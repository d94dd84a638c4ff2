"""VecchiaLikelihood against dense conditionals under plain autograd."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultivariateNormal
from torch.autograd.functional import hessian, jacobian
from torch.utils._python_dispatch import TorchDispatchMode

import gp
from gp._engine.solvers import memory
from tests.models.common import (
    Model,
    eye,
    field,
    five_halves,
    no_global_switch,
    plain_matern,
    plain_nll,
    squares,
    train,
)
from tests.reference import assert_close, assert_matrix_close

N = 84  # one neighbour makes blocks of 6 given 12, after a first of 24
X, Y = field(N, 1.0, replicates=(2,))
TASKS = (torch.arange(N) % 2)[:, None]


# Each gives a model, and its covariance and mean as a function of theta.
def matern_with_a_linear_mean():
    kernel = kernels.ScaleKernel(gp.LearnableMaternKernel(nu=0.9, ard_num_dims=2))
    return Model(X, Y, kernel, means.LinearMean(2)), lambda t: (
        t[4] * plain_matern(t[7], squares(X, X, t[5:7])) + t[0] * eye(N),
        X @ t[1:3] + t[3],
    )


def sum_and_product_with_fixed_noise():
    noise = torch.linspace(0.1, 0.2, N, dtype=torch.float64)
    product = kernels.RBFKernel(active_dims=[0]) * kernels.LinearKernel(active_dims=[1])
    fixed = likelihoods.FixedNoiseGaussianLikelihood(noise)

    def moments(t):
        rbf = torch.exp(-squares(X[:, :1], X[:, :1], t[2]) / 2)
        linear = t[3] * X[:, 1:] @ X[:, 1:].T
        return five_halves(squares(X, X, t[1])) + rbf * linear + noise.diag(), t[0].expand(N)

    return Model(X, Y, kernels.MaternKernel() + product, likelihood=fixed), moments


class Cauchy(kernels.Kernel):
    """Written for one matrix, as users often do."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, x1, x2, **params):
        return 1 / (1 + self.rate * (x1[:, None] - x2[None]).square().sum(2))


class Wave(means.Mean):
    def __init__(self):
        super().__init__()
        self.frequency = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        return torch.sin(self.frequency * x[..., 0])


def users_own_kernel_and_mean():
    return Model(X, Y, Cauchy(), Wave()), lambda t: (
        1 / (1 + t[2] * squares(X, X, 1.0)) + t[0] * eye(N),
        torch.sin(t[1] * X[:, 0]),
    )


def learned_features():
    """The last layer looks at all the points at once."""

    class Standardise(torch.nn.Module):
        def forward(self, z):
            return z / z.std()

    layers = torch.nn.Sequential(torch.nn.Linear(2, 2, bias=False), torch.nn.Tanh(), Standardise())

    def moments(t):
        z = torch.tanh(X @ t[2:6].view(2, 2).T)
        return five_halves(squares(z, z, t[1] * z.std())) + t[0] * eye(N), 0 * X[:, 0]

    return Model(X, Y, kernels.MaternKernel(), means.ZeroMean(), features=layers), moments


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, x, tasks, y):
        super().__init__((x, tasks), y, likelihoods.GaussianLikelihood())
        self.kernel, self.tasks = kernels.MaternKernel(), kernels.IndexKernel(2)
        self.double()

    def forward(self, x, tasks):
        return MultivariateNormal(0 * x[:, 0], self.kernel(x).mul(self.tasks(tasks)))


def task_index():
    def moments(t):
        between = (torch.outer(t[2:4], t[2:4]) + t[4:6].diag())[TASKS, TASKS.T]
        return five_halves(squares(X, X, t[1])) * between + t[0] * eye(N), 0 * X[:, 0]

    return Hadamard(X, TASKS, Y), moments


BUILDS = [
    matern_with_a_linear_mean,
    sum_and_product_with_fixed_noise,
    users_own_kernel_and_mean,
    learned_features,
    task_index,
]


def signed_sets(mll):
    """Each block, and with the opposite sign its given points."""
    blocks = [(rows, own) for level, own in mll._chosen[1] for rows in level.tolist()]
    assert len(blocks) > 5
    return [(rows, 1) for rows, _ in blocks] + [(rows[:-own], -1) for rows, own in blocks[1:]]


@pytest.mark.parametrize("build", BUILDS)
def test_value_and_derivatives_against_dense_conditionals(build, monkeypatch):
    monkeypatch.setattr(memory, "CPU_ENTRIES", 1500)  # several chunks
    model, moments = build()
    mll = gp.VecchiaLikelihood(model.likelihood, model, neighbors=1)
    theta = mll.theta() * 1.1
    with no_global_switch():
        value, sets = mll.nll(theta), signed_sets(mll)
        gradient, curvature, information = (
            mll.gradient(theta),
            mll.hessian(theta),
            mll.fisher(theta),
        )

    def reference(t):
        matrix, mean = moments(t)
        return sum(sign * plain_nll(matrix[s][:, s], (Y - mean)[:, s]) for s, sign in sets)

    assert_close(value, reference(theta), 1e-12)
    assert_matrix_close(gradient, jacobian(reference, theta), 1e-10)
    assert_matrix_close(curvature, hessian(reference, theta), 1e-10)
    matrix, (slopes, shifts), fisher = moments(theta)[0], torch.func.jacfwd(moments)(theta), 0
    for s, sign in sets:
        inverse = matrix[s][:, s].inverse()
        scaled = inverse @ slopes[s][:, s].movedim(-1, 0)
        fisher += sign * (
            torch.einsum("jab,kba->jk", scaled, scaled) + 2 * shifts[s].T @ inverse @ shifts[s]
        )
    assert_matrix_close(information, fisher, 1e-10)


@pytest.mark.parametrize("build", BUILDS)
def test_a_training_loop_sees_the_same_loss(build):
    model = build()[0]
    mll, parameters = gp.VecchiaLikelihood(model.likelihood, model, 1), list(model.parameters())
    loss = -N * mll(model(*model.train_inputs), Y).sum()
    twice = build is not task_index  # its own forward has used a first-order Function by then
    gradient = torch.autograd.grad(loss, parameters, create_graph=twice)
    assert_close(loss, mll.nll(), 1e-10)
    assert_matrix_close(
        torch.cat([g.view(-1) for g in gradient]).detach(), mll.gradient(raw=True), 1e-8
    )
    if twice:
        row = torch.autograd.grad(gradient[-1].view(-1)[-1], parameters, materialize_grads=True)
        assert_matrix_close(torch.cat([g.view(-1) for g in row]), mll.hessian(raw=True)[-1], 1e-10)


@pytest.mark.parametrize("repeated", [False, True])
def test_all_neighbours_or_few_stations_give_the_exact_likelihood(repeated):
    x = X[torch.arange(N) % 9] if repeated else X
    model = Model(x, Y, kernels.ScaleKernel(gp.LearnableMaternKernel()), means.LinearMean(2))
    exact = gp.ExactMarginalLikelihood(model.likelihood, model)
    vecchia = gp.VecchiaLikelihood(model.likelihood, model, neighbors=1 if repeated else N - 1)
    for name in ("nll", "gradient", "hessian", "fisher"):
        assert_matrix_close(getattr(vecchia, name)(), getattr(exact, name)().detach(), 1e-10)
    assert_close(vecchia(model(x), Y).sum(), exact(model(x), Y).sum(), 1e-12)


def test_repeats_are_found_again_when_the_noise_changes():
    noise = likelihoods.FixedNoiseGaussianLikelihood(torch.full((20,), 0.1))
    model = Model(X[torch.arange(20) % 9], Y[0, :20], kernels.RBFKernel(), likelihood=noise)
    vecchia = gp.VecchiaLikelihood(noise, model)
    vecchia.nll()
    noise.noise = torch.linspace(0.1, 0.5, 20).double()
    assert_close(vecchia.nll(), gp.ExactMarginalLikelihood(noise, model).nll(), 1e-12)


def test_adam_then_newton_in_float32():
    x, y = (t.float() for t in field(600, 0.5))
    model = Model(x, y, kernels.ScaleKernel(gp.LearnableMaternKernel(nu=2.5)))
    model.likelihood.noise = 0.01
    mll = gp.VecchiaLikelihood(model.likelihood, model, neighbors=10)
    train(model, lambda: -mll(model(x), y))
    assert model.kernel.base_kernel.nu < 1
    assert_close(gp.fit(mll).nll, -gp.fit_matern(x, y, neighbors=10).log_likelihood, atol=1e-6)
    assert mll.predict(x[:3]).mean.dtype == torch.float32


@pytest.mark.parametrize("build", [b for b in BUILDS if b is not learned_features])
def test_predictions_against_gpytorch(build):
    model, new = build()[0], (torch.rand(30, 2).double(), TASKS[:30])
    new = new[: len(model.train_inputs)]
    model.set_train_data(targets=Y[0], strict=False)
    whole, local = (gp.VecchiaLikelihood(model.likelihood, model, m).predict(new) for m in (N, 1))
    assert model.training
    with gpytorch.settings.lazily_evaluate_kernels(False):
        expected = model.eval()(*new)
    assert_close(whole.mean, expected.mean, atol=1e-9)
    assert_close(whole.variance, expected.variance, atol=1e-9)
    assert 1e-6 < ((local.mean - whole.mean) ** 2 / whole.variance).mean() < 0.5
    assert (local.variance > whole.variance - 1e-12).all()


def test_predictions_use_the_state_of_the_training_data():
    scaling = gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)
    model = Model(10 * X, Y, gp.LearnableMaternKernel(), features=scaling)
    model(10 * X)
    new = torch.rand(5, 2).double() * 12
    got = gp.VecchiaLikelihood(model.likelihood, model).predict(new)
    assert_close(got.mean, model.eval()(new.expand(2, 5, 2)).mean, atol=1e-9)
    with pytest.raises(ValueError, match=r"shape \(m, 2\)"):
        gp.VecchiaLikelihood(model.likelihood, model).predict(new[:, 0])


def test_no_tensor_grows_as_the_square_of_n():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if torch.is_tensor(result):
                self.size = max(self.size, result.untyped_storage().nbytes() // 8)
            return result

    x, y = torch.rand(2000, 2).double(), torch.randn(2000).double()
    summed = Model(x, y, kernels.RBFKernel() + kernels.RQKernel())
    tasks = Hadamard(x, torch.arange(2000) % 2, y)
    with Largest() as largest:
        gp.VecchiaLikelihood(summed.likelihood, summed, 2)(summed(x), y).backward()
        gp.VecchiaLikelihood(tasks.likelihood, tasks, 2).gradient()
    assert 2000 < largest.size < 2000**2 / 5


def test_what_cannot_be_served_is_refused_by_name():
    class Centred(Cauchy):
        def forward(self, x1, x2, **params):
            return (x1 - x1.mean(-2, keepdim=True)) @ (x2 - x2.mean(-2, keepdim=True)).mT

    noise = likelihoods.GaussianLikelihood()
    several = means.MultitaskMean(means.ZeroMean(), 2), likelihoods.MultitaskGaussianLikelihood(2)
    models = {
        "Centred": Model(X, Y, Centred()),
        "InducingPointKernel": Model(
            X, Y, kernels.InducingPointKernel(kernels.RBFKernel(), X[:3], noise), likelihood=noise
        ),
        "batch": Model(X, Y, kernels.RBFKernel(batch_shape=torch.Size([2]))),
        "Multitask": Model(X, Y.T, kernels.MultitaskKernel(kernels.RBFKernel(), 2), *several),
    }
    for name, model in models.items():
        with pytest.raises(NotImplementedError, match=name):
            gp.VecchiaLikelihood(model.likelihood, model, 5).gradient()


def test_there_is_no_third_derivative():
    model = Model(X, Y, kernels.RBFKernel())
    mll = gp.VecchiaLikelihood(model.likelihood, model, 1)
    theta = mll.theta().requires_grad_()
    with pytest.raises(NotImplementedError, match="no third"):
        hessian(mll.nll, theta, create_graph=True).sum().backward()
