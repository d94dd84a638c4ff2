"""Several variables: the kernel beside GPyTorch's, blocks beside a dense matrix, and real data."""

from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch

import gp

from .fields import draw
from .fitting import in_own_process, peak_gigabytes
from .harness import at_least, at_most, heading, medians, row
from .responses import quiet_fit


class _Model(gpytorch.models.ExactGP):
    def forward(self, x):
        covariance = self.kernel(x).to_dense()
        return gpytorch.distributions.MultivariateNormal(0 * covariance[0], covariance)


def _step(x: torch.Tensor, kernel: gpytorch.kernels.Kernel):
    y = torch.randn(1500, generator=torch.Generator().manual_seed(0)).to(x)
    model = _Model(x, y, gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = kernel
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.to(x))
    optimiser = torch.optim.Adam(model.parameters(), 0.01)

    def step():
        optimiser.zero_grad()
        with gpytorch.settings.max_cholesky_size(len(y)):
            (-mll(model(x), y)).backward()
        optimiser.step()

    return step


def run_kernel(device: torch.device) -> None:
    heading("A step, 3 tasks at 500 sites", "stock, ms", "ours, ms", "ratio")
    x, kernels = torch.tensor(draw(500)[0], device=device), gpytorch.kernels
    indexed = torch.column_stack([x.repeat(3, 1), torch.arange(3).to(x).repeat_interleave(500)])
    by_index = kernels.MaternKernel(active_dims=[0, 1]) * kernels.IndexKernel(3, active_dims=[2])
    cases = {
        "Every task at every site": (x, kernels.MultitaskKernel(kernels.MaternKernel(), 3), None),
        "A column of tasks": (indexed, by_index, 2),
    }
    for label, (points, stock, column) in cases.items():
        ours = gp.MultivariateMaternKernel(3, column)
        theirs, mine = medians(_step(points, stock), _step(points, ours))
        row(label, 1e3 * theirs, 1e3 * mine, f"{mine / theirs:.2f} ({at_most(mine / theirs, 1.5)})")


def draw_pair(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two variables that share a field and some noise, and of which one has a rough field too."""
    x, shared = draw(n, nu=1.5, rho=0.15, nugget=0.03)
    rng = np.random.default_rng(1)
    frequencies = rng.standard_normal((2, 500)) / (0.1 * np.sqrt(rng.gamma(0.7, 1 / 0.7, 500)))
    rough = np.cos(x @ frequencies + rng.uniform(0, 2 * np.pi, 500)).sum(1) / np.sqrt(250)
    return x, np.column_stack([shared, shared + 0.6 * rough]) + 0.2 * rng.standard_normal((n, 2))


def dense_log_likelihood(x: np.ndarray, y: np.ndarray, params: dict) -> float:
    kernel, seen = gp.MultivariateMaternKernel(2).double(), ~np.isnan(y).ravel()
    kernel.nu, kernel.lengthscale = torch.tensor(params["nu"]), torch.tensor(params["rho"])
    kernel.variance, kernel.correlation = (
        params["sigma"] ** 2,
        params["correlation"] + 1e-12 * np.eye(2),
    )
    noise = params["nugget_correlation"] * np.sqrt(np.outer(params["nugget"], params["nugget"]))
    with torch.no_grad():
        matrix = kernel(torch.tensor(x)).to_dense() + torch.tensor(np.kron(np.eye(len(x)), noise))
    residuals = torch.tensor((y - params["beta"][:, 0]).ravel()[seen])
    factor = torch.linalg.cholesky(matrix[seen][:, seen])
    normal = torch.distributions.MultivariateNormal(
        0 * residuals, scale_tril=factor, validate_args=False
    )
    return float(normal.log_prob(residuals))


def run_blocks(device: torch.device) -> None:
    heading(
        "Two variables at 3,000 sites", "log-likelihood", "dense, at the estimate", "difference"
    )
    for label, share in [("Both everywhere", 1.0), ("One at 5% of them", 0.05)]:
        x, y = draw_pair(3000)
        y[np.random.default_rng(2).random(3000) > share, 1] = np.nan
        result = quiet_fit(x, y, joint=True, neighbors=30)[0]
        logliks = result.log_likelihood, dense_log_likelihood(x, y, result.params)
        gap = abs(logliks[0] - logliks[1])
        row(label, *(f"{loglik:.1f}" for loglik in logliks), f"{gap:.1f} ({at_most(gap, 5)})")


def large_fit() -> tuple:
    result, seconds = quiet_fit(*draw_pair(50_000), joint=True, neighbors=30)
    return result.converged, seconds, peak_gigabytes()


def run_large(device: torch.device) -> None:
    heading("Two variables", "converged", "seconds", "process peak, GB")
    converged, seconds, peak = in_own_process(large_fit)
    cells = f"{seconds:.0f} ({at_most(seconds, 180)})", f"{peak:.2f} ({at_most(peak, 2)})"
    row("50,000 sites", converged, *cells)


def run_published(folder: Path) -> None:
    weather, jura = (pd.read_csv(folder / f"{name}.csv") for name in ("weather", "jura"))
    sites, metals, hidden = (
        jura[["Xloc", "Yloc"]],
        np.log(jura[["Cd", "Ni", "Zn"]]),
        jura.train == 0,
    )
    metals.loc[hidden, "Cd"] = np.nan
    errors = weather[["pressure", "temperature"]]
    cases = {
        "Weather": (gp.lonlat_to_xyz(weather.lon, weather.lat), errors, -1262.55, 5),
        "Jura": (sites, metals, -247.5, 20),
    }
    heading("Data", "ν", "log-likelihood", "seconds")
    for label, (x, y, loglik, limit) in cases.items():
        result, seconds = quiet_fit(x, y, joint=True)
        found = f"{result.log_likelihood:.2f} ({at_least(result.log_likelihood, loglik)})"
        orders = ", ".join(f"{nu:.2f}" for nu in result.params["nu"])
        row(label, orders, found, f"{seconds:.1f} ({at_most(seconds, limit)})")
    alone = quiet_fit(sites, metals.Cd)[0].predict(sites[hidden]).mean
    logs = result.predict(sites[hidden]).mean[:, 0], alone
    joint, single = (np.abs(np.exp(log) - jura.Cd[hidden]).mean() for log in logs)
    print(f"\nCadmium's MAE is {joint:.4f} ({at_most(joint, 0.405)}), and {single:.4f} alone.")
