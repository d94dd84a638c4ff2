"""Gap filling on the MODIS land temperatures of Heaton et al. (2019).

The file has the columns lon, lat, temp and train. Test temperatures are used only for the final
scores; ``--select`` compares models by hiding training cells under three mirror images of the gaps.
"""

import argparse
import itertools
import time
import warnings

import numpy as np

import gp
from examples.elevation import scores

from .harness import heading, row

# (linear trend, anisotropy, nu), where an order of None is learned.
CANDIDATES = list(itertools.product((False, True), (None, "full"), (None, 0.5, 0.35)))
# The winner of --select, by mean RMSE.
CHOSEN = (True, "full", 0.35)
COLUMNS = ("MAE", "RMSE", "CRPS", "95% coverage")


def evaluate(
    model: tuple, sites: np.ndarray, temp: np.ndarray, seen: np.ndarray, neighbors: int
) -> tuple:
    """The fit to the rows that are ``seen``, and its scores on the others."""
    trend, anisotropy, nu = model
    known, hidden = (sites[seen], sites[~seen]) if trend else (None, None)
    result = gp.fit_matern(
        sites[seen], temp[seen], covariates=known, nu=nu, anisotropy=anisotropy, neighbors=neighbors
    )
    prediction = result.predict(sites[~seen], hidden, neighbors=30)
    return result, [np.abs(temp[~seen] - prediction.mean).mean(), *scores(prediction, temp[~seen])]


def select(sites: np.ndarray, temp: np.ndarray, candidates: list) -> None:
    cells = tuple(np.unique(axis.round(4), return_inverse=True)[1] for axis in sites.T)
    filled = np.zeros([index.max() + 1 for index in cells], dtype=bool)
    filled[cells] = True
    masks = [np.flip(filled, axes)[cells] for axes in (0, 1, (0, 1))]
    heading("Trend, anisotropy, ν", *COLUMNS)
    for model in candidates:
        figures = np.mean([evaluate(model, sites, temp, seen, 15)[1] for seen in masks], axis=0)
        row(", ".join(map(str, model)), *(f"{figure:.3f}" for figure in figures))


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
        select(sites[train], temp[train], CANDIDATES)
        return
    heading("Trend, anisotropy, ν", *COLUMNS, "ν", "seconds")
    for model in (CHOSEN, (True, None, None)):
        start = time.perf_counter()
        result, figures = evaluate(model, sites, temp, train, 30)
        cells = [f"{figure:.3f}" for figure in (*figures, result.params["nu"])]
        row(", ".join(map(str, model)), *cells, time.perf_counter() - start)


if __name__ == "__main__":
    main()
