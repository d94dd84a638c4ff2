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
# For each set: the RMSE and NLL of the exact GPs of Wang et al. (2019), on other splits of the same
# sizes; and our targets for the log-likelihood, the RMSE and the minutes of the default fit.
LARGE = {
    "elevators": ((0.399, 0.626), (-4390, 0.355, 3)),
    "pol": ((0.088, -0.660), (9642, 0.0762, 1.5)),
    "kin40k": ((0.080, -0.755), (-np.inf, 0.069, 10)),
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


def run_simulated(device: torch.device) -> None:
    """Compare the default fit with Vecchia's, which is scored by the exact likelihood."""
    columns = "ν", "log-likelihood", "seconds", "Vecchia's ν", "its loss", "its seconds"
    heading("4,000 rows, inputs", *columns, "ratio of the times")
    for seed, d in enumerate(INPUTS):
        x, y = draw_table(seed, 4000, d)
        exact, fast = timed_fit(x, y, anisotropy="axes"), timed_fit(x, y, **OPTIONS)
        loss = exact["log_likelihood"] - dense_log_likelihood(x, y, fast["params"])
        ratio = exact["seconds"] / fast["seconds"]
        row(
            d,
            f"{exact['nu']:.2f} ± {exact['stderr']['nu']:.2f}",
            f"{exact['log_likelihood']:.2f}",
            exact["seconds"],
            fast["nu"],
            loss,
            fast["seconds"],
            f"{ratio:.1f} ({at_most(ratio, 3)})",
        )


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
    columns = "ν", "log-likelihood", "RMSE", "NLL", "fit, minutes", "prediction, s"
    heading("Set, fit", *columns)
    for name, (published, (least, rmse, minutes)) in LARGE.items():
        *data, y_test = read(folder / "uci" / f"{name}.csv.gz")
        for neighbors in (None, 30):
            fit = timed_fit(*data, anisotropy="axes", neighbors=neighbors)
            got, duration = rmse_nll_crps(fit["prediction"], y_test), fit["seconds"] / 60
            if neighbors is None and len(np.unique(data[0], axis=0)) < len(data[0]):
                # A fit may count identical rows once, and the target counts all.
                fit["log_likelihood"] = dense_log_likelihood(*data[:2], fit["params"])
            cells = [
                f"{fit['log_likelihood']:.1f}",
                f"{got[0]:.4f}",
                f"{got[1]:.3f}",
                f"{duration:.1f}",
            ]
            if neighbors is None:
                cells[0] += f" ({at_least(fit['log_likelihood'], least)})"
                cells[1] += f" ({at_most(got[0], rmse)})"
                cells[3] += f" ({at_most(duration, minutes)})"
            nu = f"{fit['nu']:.3g} ± {fit['stderr']['nu']:.2g}"
            row(f"{name}, {neighbors=}", nu, *cells, fit["predicting"])
        row(f"{name}, published", 1.5, "", *published, "", "")


def run_large_fixed(folder: Path) -> None:
    heading("RMSE, NLL (seconds)", *(f"ν = {nu:g}" for nu in ORDERS))
    for name in LARGE:
        *data, y_test = read(folder / "uci" / f"{name}.csv.gz")
        fits = [timed_fit(*data, nu=nu, **OPTIONS) for nu in ORDERS]
        found = [(*rmse_nll_crps(f["prediction"], y_test)[:2], f["seconds"]) for f in fits]
        row(name, *("{:.4f}, {:.3f} ({:.0f})".format(*cell) for cell in found))
