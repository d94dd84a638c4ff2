"""Gap filling on the MODIS land temperatures of Heaton et al. (2019).

The file has the columns lon, lat, temp and train. Test temperatures are used only for the final
scores; ``--select`` compares models by hiding training cells under the mirror image of the gaps.
"""

import argparse
import itertools
import time
import warnings

import numpy as np

import gp
from examples.elevation import scores

from .harness import heading, row

# The winner of --select, by RMSE.
CHOSEN = {"trend": True, "anisotropy": "full", "neighbors": 60}
COLUMNS = ("MAE", "RMSE", "CRPS", "95% coverage")


def fit(sites: np.ndarray, temp: np.ndarray, trend: bool, anisotropy: str | None) -> gp.MaternFit:
    covariates = sites if trend else None
    return gp.fit_matern(sites, temp, covariates=covariates, anisotropy=anisotropy, neighbors=30)


def score(result: gp.MaternFit, sites: np.ndarray, temp: np.ndarray, neighbors: int) -> tuple:
    covariates = sites if len(result.params["beta"]) > 1 else None
    prediction = result.predict(sites, covariates, neighbors=neighbors)
    return np.abs(temp - prediction.mean).mean(), *scores(prediction, temp)


def select(sites: np.ndarray, temp: np.ndarray) -> None:
    cells = tuple(np.unique(axis.round(4), return_inverse=True)[1] for axis in sites.T)
    seen = np.zeros([index.max() + 1 for index in cells], dtype=bool)
    seen[cells] = True
    kept = seen[::-1, ::-1][cells]
    heading(f"Trend, anisotropy, neighbours; {(~kept).sum():,} hidden cells", *COLUMNS)
    for trend, anisotropy in itertools.product((False, True), (None, "full")):
        result = fit(sites[kept], temp[kept], trend, anisotropy)
        for neighbors in (30, 60, 120):
            label = f"{trend}, {anisotropy}, {neighbors}"
            row(label, *(f"{s:.3f}" for s in score(result, sites[~kept], temp[~kept], neighbors)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--select", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gp.FitWarning)
    lon, lat, temp, train = np.loadtxt(arguments.path, delimiter=",", skiprows=1).T
    train = train == 1
    sites = np.column_stack([lon * np.cos(np.radians(lat[train].mean())), lat])
    if arguments.select:
        select(sites[train], temp[train])
        return
    start = time.perf_counter()
    result = fit(sites[train], temp[train], CHOSEN["trend"], CHOSEN["anisotropy"])
    figures = score(result, sites[~train], temp[~train], CHOSEN["neighbors"])
    print(result.summary())
    heading("Test rows", *COLUMNS, "seconds")
    row("fit_matern", *(f"{s:.3f}" for s in figures), time.perf_counter() - start)


if __name__ == "__main__":
    main()
