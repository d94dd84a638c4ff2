"""The law of the swap: whatever a model of ours returns is exact, however it builds its covariance,
and GPyTorch's conjugate gradients and Lanczos's method never run on it."""

import contextlib
import copy
import io
import math
import pickle

import gpytorch
import linear_operator
import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.utils._python_dispatch import TorchDispatchMode

import gp
from gp._engine.solvers import memory
from gp._kernels.solving import solvers
from tests.models.common import likelihood_of
from tests.models.shapes import SHAPES, Reference, Shaped, made, matern, network, scaled, single
from tests.reference import assert_close, assert_matrix_close, slow

pytestmark = pytest.mark.filterwarnings(
    "ignore:The nu that", "error::linear_operator.utils.warnings.NumericalWarning:gpytorch"
)
Ours, Stock = gp.LearnableMaternKernel, kernels.MaternKernel
F32, F64 = torch.float32, torch.float64
# The noise's variance at a standard deviation of 1 / 300 and of 1 / 2 of the field's.
FAINT, LOUD = 1e-5, 0.2


@pytest.fixture(autouse=True)
def no_loose_solver(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("GPyTorch iterated.")

    monkeypatch.setattr(linear_operator.utils, "linear_cg", refuse)
    monkeypatch.setattr(linear_operator.utils.lanczos, "lanczos_tridiag", refuse)


@pytest.fixture
def small_sizes(monkeypatch):
    """GPyTorch would then iterate on a hundred rows, and we factorise them as we do a thousand."""
    monkeypatch.setattr(solvers, "_DEFAULT_CHOLESKY_SIZE", 10)
    with settings.max_cholesky_size(10), settings.max_eager_kernel_size(10):
        yield


def data(n, noise, dtype=F32):
    generator = torch.Generator().manual_seed(n)
    x = torch.rand(n, 2, generator=generator)
    y = (3 * x).sin().sum(1) + noise**0.5 * torch.randn(n, generator=generator)
    return x.to(dtype), y.to(dtype)


def pair(shape, n, noise, dtype=F32, missing=False):
    """A model of ours, and the reference for it."""
    x, y = data(n, noise, dtype)
    y = y.index_fill(0, torch.tensor([3, 17]), math.nan) if missing else y
    model, twin = made(shape, Ours, x, y, noise), made(shape, Stock, x.double(), y.double(), noise)
    return model, Reference(twin)


def nll(model):
    (x,), y = model.train_inputs, model.train_targets
    prior = model.train()(x)
    mean = ExactMarginalLogLikelihood(model.likelihood, model)(prior, y, x)
    return -mean.sum() * prior.event_shape.numel()


def slopes(value, model):
    lengths = [p for name, p in model.named_parameters() if name.endswith("raw_lengthscale")]
    return torch.cat([slope.flatten() for slope in torch.autograd.grad(value, lengths)])


def draws_covariance(normal):
    """Exactly, since draws are linear in their base samples."""
    rows, shape = normal.loc.shape[-1], normal.mean.shape
    units = torch.eye(rows, dtype=normal.loc.dtype).view(rows, *[1] * len(normal.batch_shape), -1)
    base = units.expand(rows, *normal.loc.shape).reshape(rows, *shape)
    scale = 2.0**12  # so that the draws' rounding about the mean does not count
    root = (normal.sample(base_samples=scale * base) - normal.mean).double() / scale
    root = root.reshape(rows, *normal.loc.shape).movedim(0, -1)
    return root @ root.mT


def assert_posterior(got, expected):
    mean, covariance = expected
    variance = covariance.diagonal(0, -2, -1)
    assert ((got.loc.detach() - mean) / variance.sqrt()).abs().max() < 0.01
    assert_close(got.variance.detach().reshape(variance.shape), variance, 0.005)


def check(model, reference, points=30, tolerance=0.05):
    value, exact = nll(model), reference.nll()
    assert value.dtype == model.train_targets.dtype
    assert_close(value, exact, 1e-6, tolerance)
    assert_close(slopes(value, model), slopes(exact, reference.model), 2e-3, 4 * tolerance)
    x, new = model.train_inputs[0], torch.rand(points, 2).to(value)
    expected = reference.posterior(new)
    with torch.no_grad():
        assert_matrix_close(draws_covariance(model(x)), reference.prior, 1e-4)
        for fast in (True, False):
            with settings.fast_pred_var(fast):
                got = model.eval()(new)
            assert got.mean.dtype == got.variance.dtype == got.sample().dtype == value.dtype
            assert_posterior(got, expected)
        assert_matrix_close(got.covariance_matrix, expected[1], 1e-3)
        assert_matrix_close(draws_covariance(got), expected[1], 1e-3)
        assert model.likelihood(got, noise=torch.ones(points)).log_prob(got.mean).isfinite().all()


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize(("dtype", "noise"), [(F32, FAINT), (F32, LOUD), slow(F64, FAINT)])
@pytest.mark.parametrize("name", SHAPES)
def test_each_shape(name, dtype, noise):
    check(*pair(SHAPES[name], 100, noise, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_with_default_settings(name):
    check(*pair(SHAPES[name], 1620, 1e-3), points=810, tolerance=1)


@pytest.mark.parametrize("n", [800, 801, slow(5000)])
def test_sizes_around_gpytorchs_threshold(n):
    check(*pair(SHAPES["scaled"], n, FAINT), tolerance=0.05 if n < 1500 else 1)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize("name", ["scaled", "plus linear", "cat", "batch", "multitask"])
def test_masked_targets(name):
    with settings.observation_nan_policy("mask"):
        check(*pair(SHAPES[name], 100, FAINT, missing=True))


@pytest.mark.parametrize("name", ["scaled", "plus linear", "independent"])
def test_masked_targets_by_iterations(name):
    with settings.observation_nan_policy("mask"), settings.max_cholesky_size(10):
        check(*pair(SHAPES[name], 100, 1e-3, missing=True), tolerance=0.3)


def test_filled_targets_differ_between_members():
    x, y = data(60, 0.01)
    model, new = made(SHAPES["batch"], Ours, x, y, 0.01).eval(), torch.rand(5, 2)
    model.train_targets[0, :20] = model.train_targets[1, 40:] = math.nan
    with settings.observation_nan_policy("fill"):
        got = model(new)
    for member, rows in enumerate([slice(20, None), slice(40)]):
        twin = made(SHAPES["batch"], Stock, x[rows].double(), y[rows].double(), 0.01)
        assert_posterior(got[member], [part[member] for part in Reference(twin).posterior(new)])


class ThreeDigits(TorchDispatchMode):
    """Rounds the inputs of float32 matrix products, as TF32 does on a GPU."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "baddbmm"):
            *others, left, right = args
            if left.dtype == F32:
                bits = (
                    (t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF for t in (left, right)
                )
                args = (*others, *(each.view(F32) for each in bits))
        return op(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with ThreeDigits():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("context", [tf32, lambda: torch.autocast("cpu")], ids=["tf32", "autocast"])
@pytest.mark.parametrize(
    ("name", "largest"),
    [("scaled", 10), ("multitask", 10)]
    + [(name, 800) for name in ("scaled", "plus linear", "areal means", "lcm")],
)
def test_rounded_products_change_nothing(name, largest, context):
    model, reference = pair(SHAPES[name], 100, 1e-3)
    with context(), settings.max_cholesky_size(largest):
        check(model, reference)


def test_our_own_loss_with_rounded_products():
    model, reference = pair(SHAPES["scaled"], 300, 1e-3)
    with tf32():
        value = -300 * likelihood_of(model)(model(*model.train_inputs), model.train_targets)
        assert_close(slopes(value, model), slopes(reference.nll(), reference.model), 2e-3)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize(
    "setting",
    [
        lambda: settings.lazily_evaluate_kernels(False),
        lambda: gpytorch.beta_features.checkpoint_kernel(30),
    ],
    ids=["eager", "checkpoints"],
)
@pytest.mark.filterwarnings("ignore:.*checkpoint")
def test_settings_for_evaluating_kernels(setting):
    model, reference = pair(SHAPES["plus linear"], 100, FAINT)
    with setting():
        check(model, reference)


@pytest.mark.usefixtures("small_sizes")
def test_a_network_that_refuses_float64():
    shape = single(lambda self, x: self.k(self.net(x)), net=network)
    model, reference = pair(shape, 100, 1e-3)
    model.net = torch.jit.script(model.net)
    check(model, reference)


@pytest.mark.usefixtures("small_sizes")
def test_a_kernel_that_is_not_among_the_models_modules():
    model, reference = pair(SHAPES["scaled"], 100, 0.01, F64)
    kernel, new = model._modules.pop("k"), torch.rand(20, 2).double()
    model.build = lambda self, x: kernel(x)
    assert_close(nll(model), reference.nll(), 1e-9)
    with settings.fast_pred_var():
        assert_posterior(model.eval()(new), reference.posterior(new))


@pytest.mark.usefixtures("small_sizes")
def test_sgpr_keeps_its_own_predictions():
    def predict(kind, dtype):
        x, y = data(100, 1e-3, dtype)
        model = made(SHAPES["scaled"], kind, x, y, 1e-3)
        model.k = kernels.InducingPointKernel(model.k, x[:12].clone(), model.likelihood)
        return nll(model), model.eval()(new.to(dtype))

    new = torch.rand(30, 2)
    with settings.max_cholesky_size(800):
        exact, expected = predict(Stock, F64)
    value, got = predict(Ours, F32)
    assert got.mean.dtype == got.sample().dtype == F32
    assert_close(value, exact, 1e-4)
    assert_posterior(got, (expected.mean.detach(), expected.covariance_matrix.detach()))


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_kernels_own_matrix(dtype):
    x, y = data(810, 0.01, dtype)
    kernel, matrix = scaled(Ours).to(dtype), scaled(Stock).double()(x.double()).to_dense().detach()
    with torch.no_grad():
        assert_matrix_close(draws_covariance(MultivariateNormal(0 * y, kernel(x))), matrix, 1e-5)
        noisy = matrix + 0.01 * torch.eye(810)
        for covariance in (kernel(x), kernel(x).evaluate_kernel()):
            covariance = covariance.add_jitter(0.01).evaluate_kernel()
            assert_matrix_close(covariance.solve(y), torch.linalg.solve(noisy, y.double()), 1e-3)
            assert_close(covariance.logdet(), noisy.logdet(), 1e-5)


def test_draws_without_base_samples():
    model, reference = pair(SHAPES["scaled"], 100, FAINT)
    new = torch.linspace(0, 1, 810)[:, None].expand(-1, 2)
    covariance = reference.posterior(new)[1]
    steps = covariance.diff(dim=0).diff(dim=1).diagonal()
    with torch.no_grad():
        draws = model.eval()(new).sample(torch.Size([1000])).double()
    assert_close((draws.var(0) / covariance.diagonal()).mean(), 1, 0.03)
    assert_close((draws.diff().var(0) / steps).mean(), 1, 0.02)


def test_a_variance_below_gpytorchs_floor_for_float32():
    x, y = data(100, FAINT)
    x, y, new = x / 20, y / 100, x[:9] / 20 + 1e-3
    model = made(SHAPES["scaled"], Ours, x, y, 1e-6)
    expected = Reference(made(SHAPES["scaled"], Stock, x.double(), y.double(), 1e-6)).posterior(new)
    assert expected[1].diagonal().min() < 9e-7
    assert_posterior(model.eval()(new), expected)
    with settings.min_variance(float_value=1e-3), pytest.warns(Warning, match="Negative"):
        assert_close(model(new).variance, 1e-3, 1e-6)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.parametrize("name", ["scaled", "cat", "grid", "batch", "multitask", "independent"])
def test_fantasies(name):
    whole, reference = pair(SHAPES[name], 100, FAINT)
    (x,), y, new = whole.train_inputs, whole.train_targets, torch.rand(20, 2)
    axis = int(name == "batch")
    whole.set_train_data(x[:-8], y.narrow(axis, 0, len(x) - 8), strict=False)
    with settings.fast_pred_var(), torch.no_grad():
        fantasy = whole.eval()
        fantasy(new)
        for start in (len(x) - 8, len(x) - 4):
            added = x[start : start + 4].expand(*y.shape[:axis], 4, 2)
            fantasy = fantasy.get_fantasy_model(added, y.narrow(axis, start, 4))
            got = fantasy(new)
    assert_posterior(got, reference.posterior(new))


@pytest.mark.parametrize("detach", [True, False])
def test_gradients_through_a_batch_of_fantasies_with_known_noise(detach):
    def results(kind):
        x, y = data(40, 0.01, F64)
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.01 + x[:, 0] / 50)
        model = Shaped(x, y, None, likelihood, k=scaled(kind)).double().eval()
        model(new)
        fantasy = model.get_fantasy_model(added, targets, noise=x.new_full((3, 2), 0.02))
        with settings.detach_test_caches(detach):
            posterior = fantasy(new)
        total = posterior.mean.square().sum() + posterior.variance.log().sum()
        inputs = [new] if detach else [new, added, model.k.raw_outputscale]
        return posterior.mean, posterior.variance, *torch.autograd.grad(total, inputs)

    new, added = (torch.rand(*s, 2, dtype=F64, requires_grad=True) for s in [(4,), (3, 2)])
    targets = torch.randn(5, 3, 2, dtype=F64)
    for got, expected in zip(results(Ours), results(Stock), strict=True):
        assert_close(got, expected, 1e-6, 1e-8)


@pytest.mark.usefixtures("small_sizes")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:likelihood.num_data")
@pytest.mark.parametrize("name", ["scaled", "plus linear", "network"])
def test_traces_copies_pickles_and_reloaded_states(name):
    class Moments(torch.nn.Module):
        def forward(self, points):
            posterior = self.model(points)
            return posterior.mean, posterior.variance

    (model, reference), moments = pair(SHAPES[name], 100, FAINT), Moments()
    example, new, file = torch.rand(20, 2), torch.rand(20, 2), io.BytesIO()
    expected, moments.model = reference.posterior(new), model.eval()
    with torch.no_grad(), settings.fast_pred_var(), settings.trace_mode():
        model(example)
        torch.jit.save(torch.jit.trace(moments, example), file)
    mean, variance = torch.jit.load(io.BytesIO(file.getvalue()))(new)
    assert_posterior(MultivariateNormal(mean, variance.diag()), expected)
    reloaded = made(SHAPES[name], Ours, *data(100, FAINT), LOUD).eval()
    reloaded(new)
    reloaded.load_state_dict(model.state_dict())
    for twin in (reloaded, copy.deepcopy(model)):
        assert_posterior(twin(new), expected)
    if model.build is None:
        with torch.no_grad():
            content = pickle.dumps((model, model(new)))
        twin, posterior = pickle.loads(content)
        assert b"gp._" not in content
        assert_posterior(twin(new), expected)
        assert_matrix_close(draws_covariance(posterior), expected[1], 1e-3)


def test_many_new_points_need_no_matrix_among_them():
    model, reference = pair(SHAPES["scaled"], 30, 0.01)
    new = torch.rand(200_000, 2)
    with torch.no_grad():
        got = model.eval()(new)
    assert_close(got.variance[:9], reference.posterior(new[:9])[1].diagonal(), 1e-5)
    with pytest.raises(ValueError, match="GB of memory.*fewer points"):
        got.sample()


@pytest.mark.parametrize("name", ["additive", "cat"])
def test_what_fits_in_no_memory_is_refused(name, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 5e7)
    monkeypatch.setattr(solvers, "available_bytes", lambda device: 5e7)
    model = made(SHAPES[name], Ours, *data(9000, 0.1), 0.1)
    with pytest.raises(ValueError, match="GB of memory.*VecchiaLikelihood"):
        nll(model)


def test_a_variational_models_draws():
    class Sparse(gpytorch.models.ApproximateGP):
        def forward(self, x):
            return MultivariateNormal(0 * x[:, 0], self.kernel(x))

    model, new = Sparse(None), torch.rand(810, 2)
    model.kernel = matern(Ours)
    model.variational_strategy = gpytorch.variational.VariationalStrategy(
        model, new[:9] / 2, gpytorch.variational.CholeskyVariationalDistribution(9)
    )
    with torch.no_grad():
        normal = model.eval()(new)
        assert_matrix_close(draws_covariance(normal), normal.covariance_matrix.double(), 1e-4)
