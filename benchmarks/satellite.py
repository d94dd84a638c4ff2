"""Gap filling on the MODIS land temperatures of Heaton et al. (2019).

The file has the columns lon, lat, temp and train. The number of components is chosen by AIC on the
training rows, with every nu learned. Only the chosen model sees the test rows.
"""

import time
from pathlib import Path

import numpy as np

from examples.elevation import scores

from .approximation import quiet_fit
from .harness import at_most, heading, row


def listed(values) -> str:
    return ", ".join(f"{value:.3g}" for value in np.atleast_1d(values))


def run(folder: Path, counts=(1, 2, 3, 4)) -> None:
    table = np.loadtxt(folder / "satellite_temps.csv.gz", delimiter=",", skiprows=1)
    (lon, lat, temp), train = table.T[:3], table[:, 3] == 1
    sites = np.column_stack([lon * np.cos(np.radians(lat[train].mean())), lat])
    sites -= sites[train].mean(0)
    cell = np.median(np.diff(np.unique(lat.round(4))))
    heading("Components", "AIC", "ranges, in cells", "ν", "converged", "seconds")
    fits = []
    for k in counts:
        start = time.perf_counter()
        options = {"anisotropy": "full", "neighbors": 30, "components": k}
        result = quiet_fit(sites[train], temp[train], covariates=sites[train], **options)
        fits.append((result, time.perf_counter() - start, k))
        ranges = listed(np.sqrt(result.params["rho"].prod(-1)) / cell)
        converged = "yes" if result.converged else "no"
        row(k, f"{result.aic:,.0f}", ranges, listed(result.params["nu"]), converged, fits[-1][1])
    result, seconds, k = min(fits, key=lambda fit: fit[0].aic)
    start = time.perf_counter()
    prediction = result.predict(sites[~train], sites[~train], progress=False)
    seconds += time.perf_counter() - start
    rmse, crps, coverage = scores(prediction, temp[~train])
    heading("Chosen", "MAE", "RMSE", "CRPS", "95% coverage", "seconds to fit and predict")
    errors = (
        f"{np.abs(temp[~train] - prediction.mean).mean():.3f}",
        f"{rmse:.3f} ({at_most(rmse, 1.5)})",
    )
    row(
        f"{k} components",
        *errors,
        f"{crps:.3f}",
        coverage,
        f"{seconds:.0f} ({at_most(seconds, 300)})",
    )
