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
DEGREE, ANISOTROPY = 1, None
COLUMNS = ("MAE", "RMSE", "CRPS", "95% coverage")


def trend(sites: np.ndarray, degree: int) -> np.ndarray | None:
    powers = [(i, total - i) for total in range(1, degree + 1) for i in range(total + 1)]
    return np.column_stack([np.prod(sites**power, axis=1) for power in powers]) if degree else None


def fit(sites: np.ndarray, temp: np.ndarray, degree: int, anisotropy: str | None) -> gp.MaternFit:
    covariates = trend(sites, degree)
    return gp.fit_matern(sites, temp, covariates=covariates, anisotropy=anisotropy, neighbors=30)


def score(result: gp.MaternFit, sites: np.ndarray, temp: np.ndarray, degree: int) -> list[str]:
    prediction = result.predict(sites, trend(sites, degree))
    figures = np.abs(temp - prediction.mean).mean(), *scores(prediction, temp)
    return [f"{figure:.3f}" for figure in figures]


def select(sites: np.ndarray, temp: np.ndarray) -> None:
    cells = tuple(np.unique(axis.round(4), return_inverse=True)[1] for axis in sites.T)
    seen = np.zeros([index.max() + 1 for index in cells], dtype=bool)
    seen[cells] = True
    kept = seen[::-1, ::-1][cells]
    heading(f"Trend's degree, anisotropy; {(~kept).sum():,} hidden cells", *COLUMNS)
    for degree, anisotropy in itertools.product(range(4), (None, "full")):
        result = fit(sites[kept], temp[kept], degree, anisotropy)
        row(f"{degree}, {anisotropy}", *score(result, sites[~kept], temp[~kept], degree))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--select", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gp.FitWarning)
    lon, lat, temp, train = np.loadtxt(arguments.path, delimiter=",", skiprows=1).T
    train = train == 1
    sites = np.column_stack([lon * np.cos(np.radians(lat[train].mean())), lat])
    sites -= sites[train].mean(0)
    if arguments.select:
        select(sites[train], temp[train])
        return
    start = time.perf_counter()
    result = fit(sites[train], temp[train], DEGREE, ANISOTROPY)
    figures = score(result, sites[~train], temp[~train], DEGREE)
    print(result.summary())
    heading("Test rows", *COLUMNS, "seconds")
    row("fit_matern", *figures, time.perf_counter() - start)


if __name__ == "__main__":
    main()
