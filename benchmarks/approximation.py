"""How near Vecchia fits with 30 neighbours come to exact ones."""

import time
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch

import gp

from .fields import draw
from .harness import at_least, at_most, heading, medians, peak_bytes, row

# Exact fits of this many points take half a minute each.
SITES = 4000
# (nu, the noise's standard deviation over sigma)
FIELDS = [(nu, noise) for nu in (0.5, 1.0, 1.5, 2.5) for noise in (0.0, 0.2, 0.5)]


def quiet_fit(x: np.ndarray, y: np.ndarray, **options) -> gp.MaternFit:
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        return gp.fit_matern(x, y, progress=False, **options)


def run_kaust(folder: Path) -> None:
    """The 2021 KAUST competition's data, from exageostatR: columns x, y and z."""
    heading("Data", "log-likelihood", "target", "ν", "seconds")
    table = np.loadtxt(folder / "kaust_10k.csv.gz", delimiter=",", skiprows=1)
    for neighbors, least in (None, -8414.3), (30, -8422.2):
        start = time.perf_counter()
        result = quiet_fit(table[:, :2], table[:, 2], neighbors=neighbors)
        seconds, loglik = time.perf_counter() - start, result.log_likelihood
        nu = f"{result.params['nu']:.3f} ± {result.stderr['nu']:.3f}"
        row(f"kaust_10k, {neighbors=}", f"{loglik:.1f}", at_least(loglik, least), nu, seconds)


def run_fields(device: torch.device) -> None:
    """The exact fit starts from the approximate one, which only saves time."""
    heading(
        "ν, noise / σ",
        "exact ν",
        "ν off by, standard errors",
        "log-likelihood lost",
        "kriging error",
    )
    new, figures = np.random.default_rng(0).random((1000, 2)), []
    for seed, (nu, noise) in enumerate(FIELDS):
        x, y = draw(SITES, seed, nu, rho=0.1, nugget=noise**2, exact=True)
        x = torch.tensor(x, device=device)
        vecchia = quiet_fit(x, y, neighbors=30)
        exact = quiet_fit(x, y, init=vecchia.params)
        gap = abs(vecchia.params["nu"] - exact.params["nu"]) / exact.stderr["nu"]
        mean, variance = exact.predict(new, nugget=False)
        error = np.mean((vecchia.predict(new, nugget=False).mean - mean) ** 2) / variance.mean()
        figures.append((gap, error))
        lost = exact.log_likelihood - vecchia.log_likelihood
        row(f"{nu}, {noise}", exact.params["nu"], gap, f"{lost:.1f}", f"{error:.1%}")
    gap, error = np.mean(figures, axis=0)
    row(
        "mean",
        "",
        f"{gap:.2f} ({at_most(gap, 0.3)})",
        "",
        f"{error:.1%} ({at_most(100 * error, 5)}%)",
    )


def layouts(rng: np.random.Generator) -> dict[str, np.ndarray]:
    centres, stations = rng.random((40, 2)), rng.random((100, 2))
    days = np.repeat(np.arange(SITES // 100), 100) / 100
    return {
        "one dimension": rng.random((SITES, 1)),
        "plane": rng.random((SITES, 2)),
        "transects": np.column_stack([rng.random(SITES), rng.integers(12, size=SITES) / 12]),
        "clusters": centres[rng.integers(40, size=SITES)] + 0.01 * rng.normal(size=(SITES, 2)),
        "space and time": np.column_stack([np.tile(stations, (SITES // 100, 1)), days]),
    }


def run_layouts(device: torch.device) -> None:
    """The Kullback-Leibler divergence of each approximation, which for Vecchia's is half the excess
    of its log-determinant. So it is the nll of zeros, less the exact one."""
    heading("Expected log-likelihood lost at ν = 1.5", "no noise", "noise of σ / 2")
    for label, x in layouts(np.random.default_rng(0)).items():
        cells, sites = [], torch.tensor(x, device=device)
        for nugget in (1e-10, 0.25):
            held = {"sigma": 1.0, "rho": 0.1, "nu": 1.5, "nugget": nugget, "beta": 0.0}
            exact, blocks = (
                quiet_fit(sites, 0 * x[:, 0], neighbors=count, fixed=held) for count in (None, 30)
            )
            cells.append(f"{exact.log_likelihood - blocks.log_likelihood:.2f}")
        row(label, *cells)


def run_averages(device: torch.device) -> None:
    """Regional means over a 64 x 64 grid after local kriging, against those after exact kriging."""
    heading("ν, noise / σ", "regions", "worst error of a mean, in sd", "worst error of an sd")
    side = (np.arange(64) + 0.5) / 64
    grid = np.stack(np.meshgrid(side, side), -1)
    for nu, noise in [(0.5, 0.0), (0.5, 0.5), (1.5, 0.2), (2.5, 0.01)]:
        x, y = draw(SITES, 0, nu, rho=0.1, nugget=noise**2, exact=True)
        held = {"sigma": 1.0, "rho": 0.1, "nu": nu, "nugget": noise**2}
        result = quiet_fit(torch.tensor(x, device=device), y, fixed=held)
        for count in (1, 4, 16):
            labels = (grid * count).astype(int) @ [1, count]
            exact, local = (result.average(grid, labels, neighbors=k) for k in (None, 30))
            shift = np.abs(local.mean - exact.mean) / np.sqrt(exact.variance)
            error = np.abs(np.sqrt(local.variance / exact.variance) - 1)
            row(f"{nu}, {noise}", count**2, shift.max(), f"{error.max():.1%}")


class Model(gpytorch.models.ExactGP):
    def __init__(self, n: int, kernel: gpytorch.kernels.Kernel, device: torch.device) -> None:
        x, y = (torch.tensor(array, device=device) for array in draw(n))
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel
        self.to(x)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def run_loss(device: torch.device) -> None:
    """One gradient of ``VecchiaLikelihood``, as a training loop takes it."""

    def gradient(n: int, *kinds: type):
        parts = [gpytorch.kernels.ScaleKernel(kind()) for kind in kinds]
        model = Model(n, sum(parts[1:], parts[0]), device)
        mll = gp.VecchiaLikelihood(model.likelihood, model)
        return lambda: mll(model(*model.train_inputs), model.train_targets).backward()

    matern, kernels = gp.LearnableMaternKernel, gpytorch.kernels
    seconds_of = {"Matérn": (), "two Matérns": (matern,), "Matérn and RBF": (kernels.RBFKernel,)}
    seconds_of["Matérn and periodic"] = (kernels.PeriodicKernel,)
    tasks = [gradient(20_000, matern, *others) for others in seconds_of.values()]
    times = medians(*tasks, rounds=3)
    heading("Gradient at n = 20,000", "seconds", "times one Matérn", "peak MB", "at n = 80,000")
    for (label, others), task, seconds in zip(seconds_of.items(), tasks, times, strict=True):
        larger = gradient(80_000, matern, *others)
        larger()
        ratio = f"{seconds / times[0]:.2f} ({at_most(seconds / times[0], 4)})"
        row(label, seconds, ratio, *(peak_bytes(t, device) / 1e6 for t in (task, larger)))
