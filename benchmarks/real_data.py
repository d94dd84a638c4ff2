"""Fits of published data sets, beside reference fits by SciPy's kv and Nelder-Mead."""

import math
import time
from pathlib import Path

import numpy as np

import gp
from examples.elevation import scores

from .approximation import quiet_fit
from .harness import at_least, at_most, heading, row


def show(title: str, got: dict[str, float], reference: dict[str, float]) -> None:
    heading(title, *reference)
    row("reference", *map(str, reference.values()))
    row("fit_matern", *(f"{got[name]:.9g}" for name in reference))


def estimates(result: gp.MaternFit) -> dict[str, float]:
    return {**result.params, "mean": result.params["beta"][0], "loglik": result.log_likelihood}


def rainfall(path: Path) -> None:
    """Spatial Interpolation Comparison 1997, from R's geoR; columns x_km, y_km, rain."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    x, y = table[:, :2], 2 * (np.sqrt(table[:, 2]) - 1)
    reference = {"sigma": 10.3178, "rho": 52.570, "nu": 0.94357, "nugget": 6.6758, "mean": 19.998}
    show("Swiss rainfall", estimates(gp.fit_matern(x, y)), {**reference, "loglik": -1309.11369})


def blackcap(path: Path) -> None:
    """The blackcap data of R's spaMM; columns longitude, latitude, means, migStatus."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    result = gp.fit_matern(table[:, :2], table[:, 3], covariates=table[:, 2], nugget=False)
    nu = result.params["nu"]
    got = {
        "nu": nu,
        "scale": math.sqrt(2 * nu) / result.params["rho"],
        "loglik": result.log_likelihood,
    }
    show("Blackcap", got, {"nu": 0.62857, "scale": 0.054467, "loglik": -7.94167})


def ozone(path: Path) -> None:
    """The ozone data of R's fields; columns lon, lat, and a day each, with gaps."""
    table = np.genfromtxt(path, delimiter=",", skip_header=1)
    result = gp.fit_matern(gp.lonlat_to_xyz(table[:, 0], table[:, 1]), table[:, 2:])
    reference = {"sigma": 19.260, "rho": 727.3, "nu": 0.30436, "nugget": 32.493, "mean": 44.270}
    show("Ozone", estimates(result), {**reference, "loglik": -49230.909})


def american_rainfall(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites and the named columns of the North American rainfall of R's fields."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    return gp.lonlat_to_xyz(table["lon"], table["lat"]), table


def rainfall_trend(path: Path) -> None:
    x, table = american_rainfall(path)
    result = quiet_fit(x, table["trend"], noise=table["trend_se"] ** 2)
    reference = {"sigma": 4.406, "rho": 282.8, "nu": 24, "nugget": 1e-4, "mean": 2.767}
    show("Rainfall trend, known noise", estimates(result), {**reference, "loglik": -5656.563})


def varying_rainfall(path: Path) -> None:
    """Log precipitation: 1,000 random stations are fitted, and the other 720 scored."""
    x, table = american_rainfall(path)
    y = np.log(table["precip"])
    heading("Split", "stationary CRPS", "all three vary", "lower by, %", "seconds")
    for seed in range(3):
        train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [1000])
        start = time.perf_counter()
        varying = quiet_fit(x[train], y[train], varying=("sigma", "rho", "nu"))
        seconds, fits = time.perf_counter() - start, (quiet_fit(x[train], y[train]), varying)
        plain, free = (scores(fit.predict(x[test]), y[test])[1] for fit in fits)
        gain = 100 * (1 - free / plain)
        timed = f"{seconds:.0f} ({at_most(seconds, 120)})"
        row(seed, f"{plain:.4f}", f"{free:.4f}", f"{gain:.1f} ({at_least(gain, 10)})", timed)


def winds(path: Path) -> None:
    """Jason-3 wind speeds from R's GpGp; columns windspeed, lon, lat, and time in seconds."""
    speed, lon, lat, seconds = np.loadtxt(path, delimiter=",", skiprows=1).T
    x = np.column_stack([gp.lonlat_to_xyz(lon, lat), seconds / 3600])
    start = time.perf_counter()
    result = quiet_fit(x, speed, anisotropy=[0, 0, 0, 1], neighbors=30)
    print(
        f"\nJason-3, in km and hours, in {time.perf_counter() - start:.0f} s\n\n{result.summary()}"
    )


def run_references(folder: Path) -> None:
    rainfall(folder / "swiss_rainfall.csv")
    blackcap(folder / "blackcap.csv")
    ozone(folder / "ozone.csv")
    rainfall_trend(folder / "american_rainfall.csv")
    winds(folder / "jason3.csv.gz")


def run_varying(folder: Path) -> None:
    varying_rainfall(folder / "american_rainfall.csv")
