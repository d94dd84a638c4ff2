"""Tables with many inputs: simulated ones beside their exact maxima, and the UCI sets."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import torch

import gp
from examples.elevation import scores
from torch_besselk import matern_matrix

from .fitting import in_own_process, timed_fit
from .harness import at_least, at_most, heading, row

ORDERS = (0.5, 1.5, 2.5, 50.0)
INPUTS = (8, 10, 12, 14, 16, 18, 20, 24)
OPTIONS = {"anisotropy": "axes", "neighbors": 30}
# For each set, two pairs of RMSE and NLL: those of the exact GPs of Wang et al. (2019), on other
# splits of the same sizes, and our targets.
LARGE = {
    "elevators": ((0.399, 0.626), (0.37, 0.42)),
    "pol": ((0.088, -0.660), (0.078, -1.20)),
    "kin40k": ((0.080, -0.755), (0.076, -1.25)),
}


def draw_table(seed: int, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """A smooth trend in two thirds of the inputs, a rough field in three of them, and noise."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, d))
    active = x[:, rng.permutation(d)[: 2 * d // 3]]
    slope, wave = (active @ rng.standard_normal((active.shape[1], 2))).T / active.shape[1] ** 0.5
    nu, features = rng.uniform(0.7, 2), 2000
    frequencies = rng.standard_normal((3, features)) / np.sqrt(rng.gamma(nu, 1 / nu, features))
    phases = active[:, :3] / 2 @ frequencies + rng.uniform(0, 2 * np.pi, features)
    rough = np.cos(phases).sum(1) * np.sqrt(2 / features)
    return x, slope + np.sin(wave) + 0.5 * rough + 0.15 * rng.standard_normal(n)


def dense_log_likelihood(x: np.ndarray, y: np.ndarray, params: dict) -> float:
    """Return the exact log-likelihood at ``params``, with the mean profiled out."""
    matrix = matern_matrix(params["nu"], torch.tensor(x / params["rho"])).mul_(params["sigma"] ** 2)
    matrix.diagonal().add_(params["nugget"])
    factor, columns = torch.linalg.cholesky(matrix), np.column_stack([np.ones(len(y)), y])
    ones, white = torch.linalg.solve_triangular(factor, torch.tensor(columns), upper=False).T
    white = white - ones * (ones @ white) / (ones @ ones)
    return -float(factor.diagonal().log().sum() + (white @ white + len(y) * np.log(2 * np.pi)) / 2)


def exact_maximum(x: np.ndarray, y: np.ndarray, start: dict) -> tuple[float, float]:
    """Return the log-likelihood and nu of the exact fit, by Fisher scoring from ``start``."""
    found = timed_fit(x, y, anisotropy="axes", method="fisher", init=start)
    return found["log_likelihood"], found["nu"]


def run_simulated(device: torch.device) -> None:
    """Compare each Vecchia estimate with the exact fit that starts from it."""
    heading("4,000 rows, inputs", "exact log-likelihood lost", "ν", "exact ν", "seconds")
    losses = []
    for seed, d in enumerate(INPUTS):
        x, y = draw_table(seed, 4000, d)
        found = timed_fit(x, y, **OPTIONS)
        maximum, nu = exact_maximum(x, y, found["params"])
        losses.append(maximum - dense_log_likelihood(x, y, found["params"]))
        row(d, losses[-1], found["nu"], nu, found["seconds"])
    row("mean", f"{np.mean(losses):.1f} ({at_most(np.mean(losses), 10)})", "", "", "")


def read(path: Path) -> tuple[np.ndarray, ...]:
    """Training and test rows, standardised by the first, without constant columns."""
    table = pd.read_csv(path)
    train = table.pop("train").to_numpy(bool)
    table = table.loc[:, table[train].nunique() > 1]
    table = (table - table[train].mean()) / table[train].std(ddof=0)
    y, x = table.pop("y").to_numpy(), table.to_numpy()
    return x[train], y[train], x[~train], y[~train]


def rmse_nll_crps(prediction: tuple, y: np.ndarray) -> tuple[float, float, float]:
    rmse, crps, _ = scores(prediction, y)
    return rmse, -scipy.stats.norm.logpdf(y, prediction[0], prediction[1] ** 0.5).mean(), crps


def single_task_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> dict:
    """Fit BoTorch's default model, which expects inputs in the unit cube. Call this in its own
    process, since importing BoTorch changes GPyTorch's settings."""
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    start, unit_cube = time.perf_counter(), Normalize(x.shape[1])
    with warnings.catch_warnings(action="ignore"):
        model = SingleTaskGP(torch.tensor(x), torch.tensor(y)[:, None], input_transform=unit_cube)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    seconds, found = time.perf_counter() - start, model.posterior(torch.tensor(x_new), None, True)
    prediction = gp.Prediction(*(t.detach().numpy().ravel() for t in (found.mean, found.variance)))
    return {"seconds": seconds, "prediction": prediction}


def run_small(folder: Path) -> None:
    names = ["ν learned", *(f"ν = {nu:g}" for nu in ORDERS), "`SingleTaskGP`"]
    heading("Test CRPS (seconds)", "ν", *names, "log-likelihood over the best fixed ν")
    table = []
    for path in sorted((folder / "uci").glob("*.csv.gz")):
        if (name := path.name.partition(".")[0]) in LARGE:
            continue
        *data, y_test = read(path)
        fits = [timed_fit(*data, nu=nu, **OPTIONS) for nu in (None, *ORDERS)]
        gain = fits[0]["log_likelihood"] - max(fit["log_likelihood"] for fit in fits[1:])
        fits.append(in_own_process(single_task_gp, *data))
        table.append([rmse_nll_crps(fit["prediction"], y_test)[2] for fit in fits])
        cells = (f"{c:.4f} ({fit['seconds']:.1f})" for c, fit in zip(table[-1], fits, strict=True))
        row(name, fits[0]["nu"], *cells, f"{gain:.2f}")
    row("geometric mean", "", *(f"{mean:.4f}" for mean in scipy.stats.gmean(table)), "")


def run_large(folder: Path) -> None:
    heading("Set", "ν", "RMSE", "NLL", "published", "fit, s", "prediction, s")
    for name, (published, (rmse, nll)) in LARGE.items():
        *data, y_test = read(folder / "uci" / f"{name}.csv.gz")
        ours = timed_fit(*data, **OPTIONS)
        got = rmse_nll_crps(ours["prediction"], y_test)
        row(
            name,
            f"{ours['nu']:.3g} ± {ours['stderr']['nu']:.2g}",
            f"{got[0]:.4f} ({at_most(got[0], rmse)})",
            f"{got[1]:.3f} ({at_most(got[1], nll)})",
            f"{published[0]:.3g}, {published[1]:.3f}",
            ours["seconds"],
            ours["predicting"],
        )
        if name == "elevators":
            exact = dense_log_likelihood(*data[:2], ours["params"])
    print(f"\nThe exact log-likelihood for elevators: {exact:.1f} ({at_least(exact, -4500)})")


def run_large_fixed(folder: Path) -> None:
    heading("RMSE, NLL (seconds)", *(f"ν = {nu:g}" for nu in ORDERS))
    for name in LARGE:
        *data, y_test = read(folder / "uci" / f"{name}.csv.gz")
        fits = [timed_fit(*data, nu=nu, **OPTIONS) for nu in ORDERS]
        found = [(*rmse_nll_crps(f["prediction"], y_test)[:2], f["seconds"]) for f in fits]
        row(name, *("{:.4f}, {:.3f} ({:.0f})".format(*cell) for cell in found))
