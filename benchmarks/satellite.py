"""Gap filling on the MODIS land temperatures of Heaton et al. (2019).

The file has the columns lon, lat, temp and train. Every nu is learned, and the trend is linear.
``run_choice`` sees the training rows alone. For each kind of anisotropy, AIC chooses the number of
components; the kinds are then compared on cells hidden under a mirror image of the gaps. ``run``
fits the winner, and scores the test rows.
"""

import time
from pathlib import Path

import numpy as np

import gp
from examples.elevation import scores

from .approximation import quiet_fit
from .harness import at_most, heading, row

# What run_choice finds, with one anisotropy common to all.
CHOSEN_COMPONENTS = 4


def read(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites, their temperatures, and a mask of the training rows."""
    table = np.loadtxt(folder / "satellite_temps.csv.gz", delimiter=",", skiprows=1)
    (lon, lat, temp), train = table.T[:3], table[:, 3] == 1
    sites = np.column_stack([lon * np.cos(np.radians(lat[train].mean())), lat])
    return sites - sites[train].mean(0), temp, train


def fit(x: np.ndarray, y: np.ndarray, **options) -> gp.MaternFit:
    return quiet_fit(x, y, covariates=x, neighbors=30, **options)


def to_isotropy(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The matrix that turns and stretches x, keeping areas, so that a single field is isotropic."""
    params = fit(x, y, anisotropy="full").params
    cos, sin = np.cos(params["angle"][0]), np.sin(params["angle"][0])
    return np.array([[cos, -sin], [sin, cos]]) * np.sqrt(params["rho"].prod()) / params["rho"]


def listed(values) -> str:
    return ", ".join(f"{value:.3g}" for value in np.atleast_1d(values))


def mirrored_gaps(sites: np.ndarray) -> np.ndarray:
    """Fold 0 lies under the gaps' image, east for west. The other cells are only there to predict
    from, and their small folds cost least."""
    cells = tuple(np.unique(axis.round(4), return_inverse=True)[1] for axis in sites.T)
    filled = np.zeros([index.max() + 1 for index in cells], dtype=bool)
    filled[cells] = True
    return np.where(np.flip(filled, 0)[cells], 1 + np.arange(len(sites)), 0)


def run_choice(folder: Path) -> None:
    sites, temp, train = read(folder)
    x, y = sites[train], temp[train]
    cell, folds = np.median(np.diff(np.unique(x[:, 1].round(4)))), mirrored_gaps(x)
    kinds = [
        ("none", x, None),
        ("common", x @ to_isotropy(x, y), None),
        ("each its own", x, "full"),
    ]
    heading("Anisotropy", "components", "AIC", "ranges, in cells", "ν", "converged", "RMSE in gaps")
    for label, places, anisotropy in kinds:
        fits = [fit(places, y, anisotropy=anisotropy, components=k) for k in range(1, 5)]
        best = min(fits, key=lambda result: result.aic)
        errors = (y - best.cross_validate(folds, progress=False).mean)[folds == 0]
        for k, result in enumerate(fits, 1):
            ranges = np.exp(np.log(np.reshape(result.params["rho"], (k, -1))).mean(1)) / cell
            row(
                label,
                k,
                f"{result.aic:,.0f}",
                listed(ranges),
                listed(result.params["nu"]),
                "yes" if result.converged else "no",
                f"{np.sqrt(np.mean(errors**2)):.3f}" if result is best else "",
            )


def run(folder: Path) -> None:
    sites, temp, train = read(folder)
    start = time.perf_counter()
    sites = sites @ to_isotropy(sites[train], temp[train])
    result = fit(sites[train], temp[train], components=CHOSEN_COMPONENTS)
    prediction = result.predict(sites[~train], sites[~train], progress=False)
    seconds = time.perf_counter() - start
    rmse, crps, coverage = scores(prediction, temp[~train])
    heading("Model", "MAE", "RMSE", "CRPS", "95% coverage", "seconds")
    row(
        f"{CHOSEN_COMPONENTS} components, common anisotropy",
        f"{np.abs(temp[~train] - prediction.mean).mean():.3f}",
        f"{rmse:.3f} ({at_most(rmse, 1.5)})",
        f"{crps:.3f}",
        f"{coverage:.1%}",
        f"{seconds:.0f} ({at_most(seconds, 300)})",
    )
