"""The one-line swap as a user runs it: GPyTorch's own loss and Adam, with default settings."""

import time
from pathlib import Path

import gpytorch
import numpy as np
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import cho_factor, cho_solve
from sklearn.gaussian_process.kernels import Matern
from torch import Tensor

import gp

from .fitting import in_own_process, peak_gigabytes
from .harness import at_most, heading, medians, row, seconds
from .tables import read

KERNELS = {"stock, ν = 2.5": kernels.MaternKernel, "ours": gp.LearnableMaternKernel}
# (points, inputs, ν, the noise's standard deviation over σ)
FIELDS = [
    (850, 2, 1.5, 0.3),
    (1000, 1, 0.5, 0.01),
    (1200, 10, 2.5, 0.1),
    (1500, 3, 2.5, 0.01),
    (1600, 1, 2.5, 0.01),
    (1600, 6, 0.5, 0.5),
    (1800, 2, 2.5, 0.5),
    (1800, 4, 1.0, 0.03),
    (2000, 1, 1.5, 0.1),
    (2000, 8, 1.5, 0.3),
    (2200, 2, 0.5, 0.01),
    (2200, 3, 2.0, 0.2),
    (2500, 2, 2.5, 0.01),
    (2500, 5, 2.5, 0.05),
    (2500, 1, 0.8, 0.5),
    (3000, 2, 1.2, 0.1),
    (3000, 10, 0.5, 0.01),
    (3500, 3, 0.8, 0.5),
    (4000, 7, 1.5, 0.1),
    (5000, 2, 1.5, 0.03),
]
# (points, inputs, lengthscale, noise, target). None is GPyTorch's initial value, 0.69.
STEPS = [
    (1000, 2, None, None, 1.2),
    (1000, 10, 1.5, 0.01, 1.2),
    (5000, 2, None, None, 0.6),
    (5000, 2, 0.2, 0.01, 0.6),
    (5000, 2, 0.2, 0.001, 0.6),
    (5000, 5, 0.7, 0.01, 0.6),
    (5000, 10, None, None, 0.6),
    (5000, 10, 1.5, 0.01, 0.6),
    (15_000, 2, None, None, 0.6),
    (15_000, 2, 0.2, 0.01, 0.6),
    (15_000, 10, None, None, 0.6),
]


class Model(gpytorch.models.ExactGP):
    """The model of GPyTorch's tutorial."""

    def __init__(self, x: Tensor, y: Tensor, kernel: kernels.Kernel) -> None:
        likelihoods, tasks = gpytorch.likelihoods, y.shape[1:]
        noise = likelihoods.MultitaskGaussianLikelihood if tasks else likelihoods.GaussianLikelihood
        super().__init__(x, y, noise(*tasks))
        self.mean = gpytorch.means.ConstantMeanGrad() if tasks else gpytorch.means.ConstantMean()
        self.covariance = kernels.ScaleKernel(kernel)
        self.to(x)

    def forward(self, x: Tensor) -> MultivariateNormal:
        mean = self.mean(x)
        kind = MultivariateNormal if mean.dim() == 1 else MultitaskMultivariateNormal
        return kind(mean, self.covariance(x))

    @property
    def nu(self) -> float:
        return torch.as_tensor(self.covariance.base_kernel.nu).item()


def stepper(model: Model, rate: float = 0.1, loss: type = ExactMarginalLogLikelihood):
    mll, adam = loss(model.likelihood, model), torch.optim.Adam(model.parameters(), rate)

    def step() -> None:
        adam.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        adam.step()

    return step


def train(model: Model, steps: int, loss: type = ExactMarginalLogLikelihood) -> Model:
    step = stepper(model, loss=loss)
    for _ in range(steps):
        step()
    return model


def correlations(nu: float, x: np.ndarray) -> np.ndarray:
    """Return the correlations of scaled points, by scikit-learn's kernel on a grid of distances."""
    distances = torch.cdist(*[torch.tensor(x)] * 2, compute_mode="donot_use_mm_for_euclid_dist")
    grid = np.append(0, np.geomspace(1e-8, distances.max().item(), 10**6))
    return np.interp(distances.numpy(), grid, Matern(nu=nu)(grid[:, None], [[0.0]])[:, 0])


def draw(n: int, d: int, nu: float, noise: float, seed: int) -> tuple[Tensor, Tensor]:
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    matrix = correlations(nu, x / (0.15 * d**0.8)) + noise**2 * np.eye(n)
    y = np.linalg.cholesky(matrix) @ rng.standard_normal(n)
    return torch.tensor(x).float(), torch.tensor(y).float()


def error_of_nu(model: Model) -> float:
    mll = gp.ExactMarginalLikelihood(model.likelihood, model)
    place = mll.names.index("covariance.base_kernel.nu")
    return mll.fisher().inverse()[place, place].sqrt().item()


def run_fields(device: torch.device) -> None:
    """Both models take the same 100 steps: ours in float32, and the exact one in float64."""
    heading("n, d, ν, noise", "our ν", "exact ν", "difference / std. error")
    for seed, field in enumerate(FIELDS):
        x, y = (t.to(device) for t in draw(*field, seed))
        ours = train(Model(x, y, gp.LearnableMaternKernel()), 100)
        exact = Model(x.double(), y.double(), gp.LearnableMaternKernel())
        shift = ours.nu - train(exact, 100, gp.ExactMarginalLikelihood).nu
        row(field, ours.nu, exact.nu, shift / error_of_nu(exact))


def model_at(n: int, d: int, lengthscale, noise, kind: type, device: torch.device) -> Model:
    torch.manual_seed(0)
    x = torch.rand(n, d, device=device)
    y = (5 * x[:, 0]).sin() + x.sum(1).cos() + (noise or 0.01) ** 0.5 * torch.randn_like(x[:, 0])
    model = Model(x, y, kind(nu=2.5))
    if lengthscale:
        model.covariance.base_kernel.lengthscale, model.likelihood.noise = lengthscale, noise
    return model


def one_large_step(device: torch.device, threads: int) -> tuple[float, float]:
    torch.set_num_threads(threads)
    model = model_at(50_000, 2, 0.2, 0.05, gp.LearnableMaternKernel, device)
    return seconds(stepper(model)), peak_gigabytes()


def run_steps(device: torch.device) -> None:
    heading("A step: n, d, lengthscale, noise", "stock, s", "ours, s", "ours / stock", "target")
    for *case, target in STEPS:
        steps = [stepper(model_at(*case, kind, device), 0.001) for kind in KERNELS.values()]
        stock, ours = medians(*steps, rounds={1000: 15, 5000: 3}.get(case[0], 1))
        row(case, stock, ours, ours / stock, at_most(ours / stock, target))
    heading("One step", "seconds", "peak GB", "target")
    duration, peak = in_own_process(one_large_step, device, torch.get_num_threads())
    row("n = 50,000", duration, peak, at_most(peak, 2))


def run_gradients(device: torch.device) -> None:
    heading("A step with gradients: n, d", "Matern52KernelGrad, ms", "ours / stock", "target")
    for n, d in [(10, 1), (50, 2), (30, 10), (250, 2), (400, 1), (500, 2), (200, 8), (1500, 2)]:
        torch.manual_seed(0)
        x = torch.rand(n, d, device=device)
        y = torch.cat([x.sin().sum(1, keepdim=True), x.cos()], dim=1)
        kinds = kernels.Matern52KernelGrad, gp.LearnableMaternKernelGrad
        steps = [stepper(Model(x, y, kind()), 0.001) for kind in kinds]
        stock, ours = medians(*steps, rounds=41 if n * d <= 500 else 3)
        row((n, d), 1e3 * stock, ours / stock, at_most(ours / stock, 1.5))


def exact_log_likelihood(model: Model) -> float:
    """Return the model's log-likelihood, computed by scikit-learn's kernel and SciPy."""
    x, y = (t.double().numpy() for t in (model.train_inputs[0], model.train_targets))
    kernel = model.covariance
    matrix = correlations(model.nu, x / kernel.base_kernel.lengthscale.detach().double().numpy())
    matrix *= kernel.outputscale.item()
    matrix[np.diag_indices(len(y))] += model.likelihood.noise.item()
    factor, residual = cho_factor(matrix, overwrite_a=True), y - model.mean.constant.item()
    logdet = np.log(2 * np.pi * np.diag(factor[0]) ** 2).sum()
    return -(logdet + residual @ cho_solve(factor, residual)) / 2


def trained(x: Tensor, y: Tensor, name: str, ard: int | None, steps: int, threads: int) -> tuple:
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    start, model = time.perf_counter(), Model(x, y, KERNELS[name](ard_num_dims=ard))
    train(model, steps)
    duration, peak = time.perf_counter() - start, peak_gigabytes()
    return f"{model.nu:.3f}", f"{exact_log_likelihood(model):,.1f}", round(duration), peak


def run_published(folder: Path) -> None:
    heading(
        "Adam from the default start", "steps", "ν", "exact log-likelihood", "seconds", "peak GB"
    )
    kaust = np.loadtxt(folder / "kaust_10k.csv.gz", delimiter=",", skiprows=1)
    pol = read(folder / "uci/pol.csv.gz")[:2]
    for label, x, y, ard, steps, names in [
        ("kaust_10k", kaust[:, :2], kaust[:, 2], None, 100, KERNELS),
        # Until ν has settled. The stock kernel would take half an hour.
        ("kaust_10k", kaust[:, :2], kaust[:, 2], None, 300, ["ours"]),
        ("pol", *pol, pol[0].shape[1], 60, KERNELS),
    ]:
        for name in names:
            data = torch.tensor(x).float(), torch.tensor(y).float()
            found = in_own_process(trained, *data, name, ard, steps, torch.get_num_threads())
            row(f"{label}, {name}", steps, *found)
