"""Separable fields, components with their own columns and Tweedie amounts, on published data."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp

import gp
from tests.laws.dense import STEPS, WEIGHTS, tweedie_log_density
from torch_besselk import matern_matrix

from .fitting import in_own_process
from .harness import at_least, at_most, heading, row
from .responses import quiet_fit

SPACE_TIME = {"anisotropy": ["space", "space", "time"]}
TRAINING_DAYS, DAYS_KNOWN, CELL_AREA = 3650, 3, 4.0
DEPTHS = ["depth_scaled", "depth_scaled2"]


def over_days(sites: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.tile(sites, (count, 1)), np.arange(count).repeat(len(sites))])


def forecast_score(params: dict, sites: np.ndarray, days: np.ndarray) -> float:
    """The stations' mean RMSE of forecasts of each day from the few before it."""
    x, known = torch.tensor(over_days(sites, DAYS_KNOWN + 1)), DAYS_KNOWN * len(sites)
    matrix = params["nugget"] * np.eye(len(x))
    rho, nu = (np.reshape(params[name], (-1, 2)) for name in ("rho", "nu"))
    for sigma, ranges, orders in zip(np.ravel(params["sigma"]), rho, nu, strict=True):
        space = matern_matrix(orders[0], x[:, :2], lengthscale=ranges[0])
        matrix += (
            sigma**2 * (space * matern_matrix(orders[1], x[:, 2:], lengthscale=ranges[1])).numpy()
        )
    past = np.hstack([days[k : k - DAYS_KNOWN] for k in range(DAYS_KNOWN)])
    errors = days[DAYS_KNOWN:] - past @ np.linalg.solve(
        matrix[:known, :known], matrix[:known, known:]
    )
    return float(np.sqrt(np.mean(errors**2, axis=0)).mean())


def run_products(folder: Path) -> None:
    heading("Separable fit", "ρ", "ν", "result", "reference", "seconds")

    def show(label: str, result: gp.MaternFit, *cells: object) -> None:
        values = (", ".join(f"{v:.4g}" for v in np.ravel(result.params[k])) for k in ("rho", "nu"))
        row(label, *values, *cells)

    trial = pd.read_csv(folder / "stroup_nin.csv").dropna(subset="yield")
    options = {"anisotropy": "axes", "separable": True, "nu": 0.5, "nugget": False, "reml": True}
    result, seconds = quiet_fit(
        trial[["col", "row"]], trial["yield"], covariates=trial.gen, **options
    )
    show("Nebraska, −2 log L", result, f"{-2 * result.log_likelihood:.3f}", "1107.411", seconds)

    sites = pd.read_csv(folder / "wind_sites.csv")[["east_km", "north_km"]].to_numpy()
    days = pd.read_csv(folder / "wind_anomalies.csv.gz").to_numpy()
    options = SPACE_TIME | {"separable": True, "mean": "zero"}
    year = days[TRAINING_DAYS - 365 : TRAINING_DAYS]
    result, seconds = quiet_fit(over_days(sites, 365), year.ravel(), **options)
    show("A year of wind, log L", result, f"{result.log_likelihood:.2f}", "-207.49", seconds)
    x, y = over_days(sites, TRAINING_DAYS), days[:TRAINING_DAYS].ravel()
    for count, reference in (1, "0.4822"), (2, "0.4746"):
        result, seconds = quiet_fit(x, y, components=count, neighbors=30, **options)
        score = forecast_score(result.params, sites, days[TRAINING_DAYS:])
        cells = [f"{score:.4f}", reference, f"{seconds:.0f}"]
        if count == 2:
            cells[0] += f" ({at_most(score, 0.476)})"
            cells[2] += f" ({at_most(seconds, 180)})"
        show(f"Ten years, {count} product(s), score", result, *cells)


def log_score(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, *parameters: float) -> float:
    f = mean[:, None] + np.sqrt(variance)[:, None] * STEPS
    return -logsumexp(tweedie_log_density(y[:, None], f, *parameters), axis=1, b=WEIGHTS).mean()


def gpboost_tweedie(train: pd.DataFrame, test: pd.DataFrame, threads: int) -> tuple[float, float]:
    import gpboost

    def design(table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(table)), table[DEPTHS]])

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=train[["X", "Y"]].to_numpy(),
        likelihood="tweedie",
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=threads,
    )
    model.fit(train.density.to_numpy(), X=design(train))
    seconds, sites = time.perf_counter() - start, test[["X", "Y"]].to_numpy()
    found = model.predict(
        gp_coords_pred=sites, X_pred=design(test), predict_var=True, predict_response=False
    )
    parameters = np.ravel(model.get_aux_pars())
    return log_score(test.density.to_numpy(), found["mu"], found["var"], *parameters), seconds


def run_cod(folder: Path) -> None:
    tows, grid = (pd.read_csv(folder / f"{name}.csv.gz") for name in ("pcod", "qcs_grid"))
    yearly = SPACE_TIME | {"components": [["X", "Y"], ["X", "Y", "year"]]}
    heading("Cod", "log-likelihood", "dispersion", "power", "seconds")
    x = tows[["X", "Y", "year"]]
    result, seconds = quiet_fit(
        x, tows.present, covariates=tows[DEPTHS], family="binomial", neighbors=30, **yearly
    )
    height = f"{result.log_likelihood:.1f} ({at_least(result.log_likelihood, -1008)})"
    row("Presence, a lasting and a yearly field", height, "", "", seconds)

    def density(table: pd.DataFrame) -> tuple[gp.MaternFit, float]:
        options = {"covariates": table[DEPTHS], "family": "tweedie", "neighbors": 30}
        return quiet_fit(table[["X", "Y"]], table.density, **options)

    result, seconds = density(tows)
    cells = f"{result.log_likelihood:.1f}", result.params["dispersion"], result.params["power"]
    row("Density, one field", *cells, f"{seconds:.0f} ({at_most(seconds, 9)})")

    heading("Every fifth tow held out", "log score", "seconds")
    train, test = tows[tows.index % 5 > 0], tows[tows.index % 5 == 0]
    result, seconds = density(train)
    latent = result.predict(test[["X", "Y"]], test[DEPTHS], link=True)
    parameters = result.params["dispersion"], result.params["power"]
    ours = log_score(test.density.to_numpy(), *latent, *parameters)
    peer = in_own_process(gpboost_tweedie, train, test, torch.get_num_threads())
    row("ours", f"{ours:.4f} ({at_most(ours, round(peer[0], 4))})", seconds)
    row("GPBoost, ν = 1.5", f"{peer[0]:.4f}", peer[1])
    biomass_index(tows, grid, yearly)


def biomass_index(tows: pd.DataFrame, grid: pd.DataFrame, yearly: dict) -> None:
    def covariates(table: pd.DataFrame) -> pd.DataFrame:
        return table[DEPTHS].assign(year=pd.Categorical(table.year, np.unique(tows.year)))

    options = yearly | {"covariates": covariates(tows), "family": "tweedie", "neighbors": 30}
    result, seconds = quiet_fit(tows[["X", "Y", "year"]], tows.density, **options)
    cells = pd.concat([grid.assign(year=year) for year in np.unique(tows.year)], ignore_index=True)
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        new, table = cells[["X", "Y", "year"]], covariates(cells)
        total = result.average(new, cells.year, table, CELL_AREA / 1e3)
        draws = result.simulate(new, table, draws=1000, nugget=False, seed=0)
    totals = CELL_AREA / 1e3 * draws.reshape(len(total.mean), len(grid), -1).sum(1)
    ends = np.exp(result.params["nugget"] / 2) * np.quantile(totals, [0.025, 0.975], axis=1)
    heading(
        f"Biomass, t (fitted in {seconds:.0f} s)", "index", "95% interval", "mean density × area"
    )
    plain = tows.groupby("year").density.mean() * len(grid) * CELL_AREA / 1e3
    for year, mean, low, high in zip(total.regions, total.mean, *ends, strict=True):
        row(year, f"{mean:,.0f}", f"{low:,.0f} to {high:,.0f}", f"{plain[year]:,.0f}")
