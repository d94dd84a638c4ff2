"""Small GPyTorch models, and a dense likelihood that shares no code with the package."""

import contextlib
import math
import sys
import warnings

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from scipy.spatial.distance import cdist

import gp
from tests.reference import assert_close, assert_matrix_close, scipy_matern


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, mean=None, likelihood=None, features=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean = mean or gpytorch.means.ConstantMean()
        self.kernel = kernel
        self.features = features or torch.nn.Identity()
        self.to(x.dtype)

    def forward(self, x):
        mean, covariance = self.mean(x), self.kernel(self.features(x))
        if isinstance(self.mean, gpytorch.means.MultitaskMean):
            return MultitaskMultivariateNormal(mean, covariance)
        return MultivariateNormal(mean, covariance)


class Custom(gpytorch.models.ExactGP):
    """``prior(self, *inputs)`` is the forward pass, and ``parts`` are its attributes."""

    def __init__(self, prior, x, y, likelihood=None, **parts):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.prior = prior
        for name, part in parts.items():
            setattr(self, name, part)
        self.double()

    def forward(self, *inputs):
        return self.prior(self, *inputs)


def centred(covariance):
    covariance = to_linear_operator(covariance)
    return MultivariateNormal(torch.zeros(covariance.shape[:-1]).double(), covariance)


def field(n, nu, d=2, rho=0.3, noise=0.01, replicates=(), seed=0):
    """Sites and a draw at them, by SciPy."""
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    covariance = scipy_matern(nu, cdist(x, x) / rho) + noise * np.eye(n)
    y = rng.standard_normal((*replicates, n)) @ np.linalg.cholesky(covariance).T
    return torch.tensor(x), torch.tensor(y)


def squares(x1, x2, lengthscale):
    return ((x1[..., :, None, :] - x2[..., None, :, :]) / lengthscale).square().sum(-1)


def plain_matern(nu, r2):
    """By DLMF 10.32.9 on a fixed grid, under plain autograd; for nu < 6 and 1e-4 < z < 40."""
    apart = r2 > 0
    distinct = torch.where(apart, r2, 1.0)
    z = (2 * nu * distinct).sqrt()
    t = torch.arange(0.05, 15, 0.1, dtype=torch.float64)
    k = 0.1 * torch.exp(-z[..., None] * t.cosh()) @ torch.cosh(nu * t)
    # Euler's integral, since torch's second derivative of lgamma has only ten digits.
    u = torch.arange(-40, 5, 0.1, dtype=torch.float64)
    gamma = 0.1 * torch.exp((nu + 1) * u - u.exp()).sum() / nu
    return torch.where(apart, 2 ** (1 - nu) / gamma * z**nu * k, 1.0)


def five_halves(r2):
    z = torch.where(r2 > 0, 5 * r2, 1.0).sqrt()
    return torch.where(r2 > 0, (1 + z + z * z / 3) * torch.exp(-z), 1.0)


def plain_nll(covariance, residual):
    factor = torch.linalg.cholesky(covariance)
    white = torch.linalg.solve_triangular(factor, residual.reshape(-1, len(factor)).T, upper=False)
    constant = residual.numel() * math.log(math.tau) / 2
    return white.square().sum() / 2 + white.shape[1] * factor.diagonal().log().sum() + constant


def eye(n):
    return torch.eye(n, dtype=torch.float64)


def train(model, loss, steps=40, rate=0.1):
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().sum().backward()
        optimizer.step()


def likelihood_of(model):
    return gp.ExactMarginalLikelihood(model.likelihood, model)


def gpytorch_nll(model, raw, kind=gpytorch.mlls.ExactMarginalLogLikelihood):
    """The total loss by GPyTorch's training loop, with ``raw`` written into the model."""
    trainable = [p for p in model.parameters() if p.requires_grad]
    torch.nn.utils.vector_to_parameters(raw.clone(), trainable)
    inputs = model.train().train_inputs
    with gpytorch.settings.fast_computations(False, False, False):
        prior = model(*inputs)
        seen = map(getattr(model, "transform_inputs", lambda x: x), inputs)
        value = kind(model.likelihood, model)(prior, model.train_targets, *seen)
    return -value.sum().detach() * prior.event_shape.numel()


@contextlib.contextmanager
def no_global_switch():
    """Fails if the body enters any of GPyTorch's settings, or ``warnings.catch_warnings``."""
    entered = []

    def watch(frame, event, argument):
        if event == "call" and frame.f_code.co_name == "__enter__":
            owner = frame.f_locals.get("self")
            if isinstance(owner, warnings.catch_warnings) or "settings" in type(owner).__module__:
                entered.append((type(owner).__name__, frame.f_back.f_code.co_filename))

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
    assert not entered


def check_against_gpytorch(model, step=1e-5):
    """The value and its slope against GPyTorch's; the Hessian against differences of gradients.
    Ours are taken under the settings that would make GPyTorch approximate."""
    mll = likelihood_of(model)
    raw = mll.theta(raw=True) + 0.05 * torch.rand_like(mll.theta())
    direction = torch.randn_like(raw)
    ends = raw + step * direction, raw - step * direction
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.max_root_decomposition_size(2):
        hessian = mll.hessian(raw, raw=True)
        ahead, behind = (mll.gradient(end, raw=True) for end in ends)
        with no_global_switch(), torch.no_grad():
            value = mll.nll(raw, raw=True)
    assert_matrix_close(hessian @ direction, (ahead - behind) / (2 * step), 3e-6)
    assert_close(value, gpytorch_nll(model, raw), 1e-7)
    assert_close(value, gpytorch_nll(model, raw, gp.ExactMarginalLikelihood), 1e-7)
    # A longer step, since GPyTorch's distances can have as few as eight digits.
    far = [gpytorch_nll(model, raw + sign * 20 * step * direction) for sign in (1, -1)]
    slope = (far[0] - far[1]) / (40 * step)
    assert_close((ahead + behind) @ direction / 2, slope, 1e-3, atol=1e-4)
