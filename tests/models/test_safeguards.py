"""What is reported of an unusual model is true of that model, or is refused with the cause."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, priors
from torch import nn
from torch.nn.utils import parametrizations

import gp
from gp._likelihoods.own_model import differing_moment
from tests.models.common import (
    Model,
    field,
    gpytorch_nll,
    likelihood_of,
    no_global_switch,
)
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("error:The Hessian disagrees", "ignore:On a bound")
X, Y = field(20, 1.5, noise=0.05)
KINDS = [gp.ExactMarginalLikelihood, gp.VecchiaLikelihood]


def own_nll(model):
    return gpytorch_nll(model, likelihood_of(model).theta(raw=True))


class Tied(nn.Module):
    """Uses its weights a second time, through whatever ``tie`` makes of them."""

    def __init__(self, tie):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([1.0, 0.5]).double())
        self.again = tie(self.weight)

    def forward(self, x):
        again = self.again() if callable(self.again) else self.again
        return x * self.weight + (x * torch.as_tensor(again)).sin() / 3


def tied(tie):
    kernel = kernels.RBFKernel()
    kernel.raw_lengthscale.requires_grad_(False)
    return Model(X, Y, kernel, features=Tied(tie))


FOLLOWED = {
    "slice": lambda w: w[1:],
    "expanded": lambda w: w[0].expand(2),
    "detached": lambda w: w.detach(),
    "frozen": lambda w: nn.Parameter(w.data, requires_grad=False),
    "through_numpy": lambda w: torch.from_numpy(w.detach().numpy()[1:]),
    "closure": lambda w: lambda view=w[:1]: view,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_a_tensor_in_a_parameters_memory_follows_theta(name):
    model = tied(FOLLOWED[name])
    mll = likelihood_of(model)
    theta = mll.theta(raw=True) + 0.2
    value, slope = mll.nll(theta, raw=True), mll.gradient(theta, raw=True).sum()

    def moved_by(step):
        with torch.no_grad():
            for parameter in filter(lambda p: p.requires_grad, model.parameters()):
                parameter += step
            return -20 * gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y)

    assert_close(value, moved_by(0.2), 1e-10)
    assert_close(slope, (moved_by(1e-5) - moved_by(-2e-5)) / 2e-5, 1e-6)
    assert_close(gp.fit(mll).nll, moved_by(0), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_path_that_theta_misses_is_refused(kind, mode):
    model = tied(lambda w: 2 * w)
    with mode(), pytest.raises(NotImplementedError, match="features.weight by a path"):
        kind(model.likelihood, model).nll()


@pytest.mark.parametrize("kind", KINDS)
def test_theta_may_be_made_of_the_parameters(kind):
    model = Model(X, Y, kernels.RBFKernel())
    mll, parameters = kind(model.likelihood, model), list(model.parameters())
    value = mll.nll(nn.utils.parameters_to_vector(parameters), raw=True)
    got = nn.utils.parameters_to_vector(torch.autograd.grad(value, parameters))
    assert_close(got, mll.gradient(raw=True), 1e-12)


def shares_its_data():
    x = X.clone()
    model = Model(x, Y, kernels.RBFKernel())
    model.mean.raw_constant.data = x[0, 0]
    return model


def known_by_identity():
    model = Model(X, Y, kernels.RBFKernel())
    factors = {id(model.features): 3.0}
    model.features.register_forward_hook(lambda module, _, x: x * factors.get(id(module), 1.0))
    return model


UNTRUE = {
    "moved the nll": lambda: tied(lambda w: w.detach().numpy()),
    "did not keep": lambda: tied(lambda w: nn.Parameter(w.data)),
    "training data": shares_its_data,
    "own covariance": known_by_identity,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cause", UNTRUE)
def test_an_untrue_fit_raises_and_leaves_the_model(cause, kind):
    model = UNTRUE[cause]().eval()

    def state():
        attributes = [(k, id(v)) for m in model.modules() for k, v in vars(m).items()]
        return attributes, [t.tolist() for t in (*model.parameters(), *model.train_inputs)]

    before = state()
    with pytest.raises(RuntimeError, match=cause):
        gp.fit(kind(model.likelihood, model), "bfgs")
    assert state() == before


def test_the_check_switches_nothing_and_leaves_no_trace():
    features = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.5), nn.RReLU())
    model = Model(X, Y, kernels.RBFKernel() * kernels.PeriodicKernel(), features=features).eval()
    mll, generator = likelihood_of(model), torch.get_rng_state()
    mll.nll()
    before = [t.tolist() for t in model.state_dict().values()]
    with no_global_switch():
        assert differing_moment(mll) is None
    assert [t.tolist() for t in model.state_dict().values()] == before
    assert not any(m.training for m in model.modules())
    assert torch.equal(torch.get_rng_state(), generator)


CONSTRAINTS = {
    "exp": lambda: constraints.Positive(transform=torch.exp),
    "square": lambda: constraints.GreaterThan(0.01, transform=torch.square),
    "probit": lambda: constraints.Interval(0.05, 3.0, transform=torch.special.ndtr),
    "sharper": lambda: constraints.Positive(transform=nn.Softplus(beta=4)),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint_without_its_inverse(name):
    kernel = kernels.RBFKernel(lengthscale_constraint=CONSTRAINTS[name]())
    kernel.raw_lengthscale.data += 0.5
    kernel.register_prior("on_raw", priors.NormalPrior(0.0, 2.0), lambda k: k.raw_lengthscale)
    mll = likelihood_of(Model(X, Y, kernel))
    report = gp.fit(mll)
    assert report.converged
    assert_close(kernel.lengthscale.item(), report.params["kernel.lengthscale"], 1e-12)
    assert_close(report.nll, own_nll(mll.model), 1e-10)
    theta, step = mll.theta(), torch.tensor([0, 0, 1e-4]).double()
    second = (mll.nll(theta + step) - 2 * mll.nll(theta) + mll.nll(theta - step)) / step[2] ** 2
    assert_close(mll.hessian()[2, 2], second, 1e-5)


def test_a_value_that_a_constraint_cannot_reach_is_refused():
    capped = constraints.Positive(transform=torch.sigmoid)
    mll = likelihood_of(Model(X, Y, kernels.RBFKernel(lengthscale_constraint=capped)))
    with pytest.raises(ValueError, match="No raw value gives kernel.lengthscale"):
        mll.nll([0.1, 0.0, 2.0])


def test_the_top_of_an_interval_is_stored_although_its_width_is_rounded():
    kernel = kernels.RBFKernel(lengthscale_constraint=constraints.Interval(0.01, 0.05))
    lower, upper = kernel.raw_lengthscale_constraint
    assert (upper - lower).double() + lower < upper.double()
    mll = likelihood_of(Model(X.float(), X[:, 0].float(), kernel))
    mll._trainable().assign(torch.tensor([0.1, 0.0, upper], dtype=torch.float64))
    assert_close(kernel.lengthscale.item(), 0.05, 1e-6)


class HalfDetached(nn.Linear):
    def forward(self, x):
        return super().forward(x) / self.weight.detach().clone().norm()


WRONG = {
    "weight_norm": lambda: parametrizations.weight_norm(nn.Linear(2, 3)),
    "spectral_norm": lambda: parametrizations.spectral_norm(nn.Linear(2, 3)),
    "detach": lambda: HalfDetached(2, 3),
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize(
    ("kind", "dtype", "bend"),
    [(KINDS[0], torch.float32, nn.ReLU), (KINDS[1], torch.float64, nn.Tanh)],
)
def test_a_wrong_hessian_warns_each_time(name, kind, dtype, bend):
    features = nn.Sequential(WRONG[name](), bend())
    model = Model(X.to(dtype), Y.to(dtype), kernels.RBFKernel(), features=features)
    mll = kind(model.likelihood, model)
    features.requires_grad_(False)
    mll.hessian()
    features.requires_grad_(True)
    for raw in (False, True):
        with pytest.warns(gp.FitWarning, match="The Hessian disagrees"):
            mll.hessian(raw=raw)


def test_a_wrong_hessian_gives_no_errors():
    layer = parametrizations.weight_norm(nn.Linear(2, 1, bias=False))
    mll = likelihood_of(Model(X, Y, kernels.RBFKernel(), features=layer))
    start = mll.theta()
    with pytest.warns(gp.FitWarning, match="singular"):
        gp.fit(mll, "bfgs")  # at the optimum, the wrong term is zero
    with pytest.warns(gp.FitWarning, match="disagrees") as caught:
        mll.hessian(start)
        reports = [gp.fit(mll, method) for method in ("newton", "bfgs")]
        with pytest.raises(ValueError, match="disagrees"):
            gp.laplace(mll)
    assert {warning.filename for warning in caught} == {__file__} and reports[1].converged
    for report in reports:
        assert any("disagrees" in message for message in report.messages)
        assert torch.tensor(list(report.stderr.values())).isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("origin", [0.0, 1e4])
def test_rounding_raises_no_alarm(dtype, noise, origin):
    x = (torch.linspace(0, 1, 40).double() ** 3 + origin).to(dtype)
    quiet = likelihoods.GaussianLikelihood(noise_constraint=constraints.Positive())
    for kernel, length in [(kernels.RBFKernel(), 0.5), (kernels.MaternKernel(0.5), 1e-4)]:
        mll = likelihood_of(Model(x, (3 * (x - origin)).sin(), kernel, likelihood=quiet))
        quiet.noise, kernel.lengthscale = noise, length
        with warnings.catch_warnings(action="error"):
            theta = mll.theta() if noise > 1e-6 else mll.theta().double()
            assert mll.hessian(theta).isfinite().all()
            assert differing_moment(mll) is None


class ByCdist(kernels.Kernel):
    has_lengthscale = True

    def forward(self, a, b, **_):
        return torch.exp(-torch.cdist(a / self.lengthscale, b / self.lengthscale).square() / 2)


class FirstOrder(kernels.RBFKernel):
    class Same(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: grad.detach())

    def forward(self, a, b, **params):
        return self.Same.apply(super().forward(a, b, **params))


@pytest.mark.parametrize(
    ("kernel", "kind"), [(ByCdist, KINDS[0]), (ByCdist, KINDS[1]), (FirstOrder, KINDS[0])]
)
def test_bfgs_needs_no_second_derivative(kernel, kind):
    model, stock = (Model(X, Y, k()) for k in (kernel, kernels.RBFKernel))
    mll = kind(model.likelihood, model)
    for method in ("newton", "fisher"):
        with pytest.raises(NotImplementedError, match="bfgs"):
            gp.fit(mll, method)
    assert not model.kernel.raw_lengthscale.any()
    with pytest.warns(gp.FitWarning, match="no standard errors"):
        report = gp.fit(mll, "bfgs")
    assert report.converged and torch.tensor(list(report.stderr.values())).isnan().all()
    assert_close(report.nll, gp.fit(likelihood_of(stock)).nll, atol=1e-7)


@pytest.mark.parametrize("method", ["newton", "fisher", "bfgs"])
def test_a_hessian_of_nan_counts_as_none(method):
    """Beyond 25 rows ``cdist`` has a second derivative, which is NaN on the diagonal."""
    model, stock = (Model(*field(30, 1.5, noise=0.05), k()) for k in (ByCdist, kernels.RBFKernel))
    with pytest.warns(gp.FitWarning, match="NaN or inf.*bfgs"):
        report = gp.fit(likelihood_of(model), method)
    assert report.converged == (method == "bfgs")
    if report.converged:
        assert_close(report.nll, gp.fit(likelihood_of(stock)).nll, atol=1e-7)


def test_compiled_parts_run_uncompiled():
    class Bent(nn.Linear):
        @torch.compile(backend="eager")
        def forward(self, x):
            return super().forward(x).tanh()

    parts = nn.Sequential(
        torch.compile(nn.Linear(2, 2), backend="eager"), nn.Linear(2, 2), Bent(2, 2)
    )
    parts[1].compile(backend="eager")
    mll = likelihood_of(Model(X, Y, kernels.RBFKernel(), features=parts))
    with torch.compiler.set_stance("fail_on_recompile"):
        values = [mll.nll() for _ in range(2)]
    with torch.compiler.set_stance("force_eager"):
        assert_close(torch.stack(values), own_nll(mll.model).expand(2), 1e-10)


def test_a_compiled_step():
    model = Model(X, Y, kernels.RBFKernel())
    mll, prior = gp.VecchiaLikelihood(model.likelihood, model), model(X)
    step = torch.compile(lambda: (-20 * mll(prior, Y), mll.nll()), backend="eager")
    assert_close(torch.stack(step()), own_nll(model).expand(2), 1e-10)
