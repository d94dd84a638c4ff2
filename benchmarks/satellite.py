"""Gap filling on the MODIS land temperatures of Heaton et al. (2019).

The file has the columns lon, lat, temp and train. Every nu is learned, and the trend is linear.
With and without anisotropy, AIC chooses the number of components on the training rows. Each choice
then predicts training cells hidden under a mirror image of the gaps, and last the test cells.
"""

import time
from pathlib import Path

import numpy as np

from examples.elevation import scores

from .approximation import quiet_fit
from .harness import at_most, heading, row


def listed(values) -> str:
    return ", ".join(f"{value:.3g}" for value in np.atleast_1d(values))


def mirrored_gaps(sites: np.ndarray) -> np.ndarray:
    """Fold 0 lies under the gaps' image, east for west. The other cells are only there to predict
    from, and their small folds cost least."""
    cells = tuple(np.unique(axis.round(4), return_inverse=True)[1] for axis in sites.T)
    filled = np.zeros([index.max() + 1 for index in cells], dtype=bool)
    filled[cells] = True
    return np.where(np.flip(filled, 0)[cells], 1 + np.arange(len(sites)), 0)


def best_by_aic(x: np.ndarray, y: np.ndarray, anisotropy: str | None) -> tuple:
    """The fit, and its seconds."""
    cell, fits = np.median(np.diff(np.unique(x[:, 1].round(4)))), []
    title = "Components, with full anisotropy" if anisotropy else "Components, isotropic"
    heading(title, "AIC", "ranges, in cells", "ν", "converged", "seconds")
    for k in range(1, 5):
        start = time.perf_counter()
        result = quiet_fit(x, y, covariates=x, anisotropy=anisotropy, neighbors=30, components=k)
        fits.append((result, time.perf_counter() - start))
        ranges = np.exp(np.log(np.reshape(result.params["rho"], (k, -1))).mean(1)) / cell
        cells = listed(ranges), listed(result.params["nu"]), "yes" if result.converged else "no"
        row(k, f"{result.aic:,.0f}", *cells, fits[-1][1])
    return min(fits, key=lambda fit: fit[0].aic)


def run(folder: Path) -> None:
    table = np.loadtxt(folder / "satellite_temps.csv.gz", delimiter=",", skiprows=1)
    (lon, lat, temp), train = table.T[:3], table[:, 3] == 1
    sites = np.column_stack([lon * np.cos(np.radians(lat[train].mean())), lat])
    sites -= sites[train].mean(0)
    x, y, folds = sites[train], temp[train], mirrored_gaps(sites[train])
    for label, anisotropy in [("isotropic", None), ("full anisotropy", "full")]:
        result, seconds = best_by_aic(x, y, anisotropy)
        hidden = (y - result.cross_validate(folds, progress=False).mean)[folds == 0]
        start = time.perf_counter()
        prediction = result.predict(sites[~train], sites[~train], progress=False)
        seconds += time.perf_counter() - start
        rmse, crps, coverage = scores(prediction, temp[~train])
        heading("Chosen", "RMSE in training gaps", "MAE", "RMSE", "CRPS", "95% coverage", "seconds")
        row(
            f"{np.size(result.params['nu'])} components, {label}",
            f"{np.sqrt(np.mean(hidden**2)):.3f}",
            f"{np.abs(temp[~train] - prediction.mean).mean():.3f}",
            f"{rmse:.3f} ({at_most(rmse, 1.5)})",
            f"{crps:.3f}",
            f"{coverage:.1%}",
            f"{seconds:.0f} ({at_most(seconds, 300)})",
        )
