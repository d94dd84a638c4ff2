"""Fits of two published data sets, beside reference fits by SciPy's kv and Nelder-Mead."""

import argparse
import math

import numpy as np

import gp

from .harness import heading, row


def show(title: str, got: dict[str, float], reference: dict[str, float]) -> None:
    heading(title, *reference)
    row("reference", *map(str, reference.values()))
    row("fit_matern", *(f"{got[name]:.9g}" for name in reference))


def rainfall(path: str) -> None:
    """Spatial Interpolation Comparison 1997, from R's geoR; columns x_km, y_km, rain."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    x, y = table[:, :2], 2 * (np.sqrt(table[:, 2]) - 1)
    result = gp.fit_matern(x, y)
    got = {**result.params, "mean": result.params["beta"][0], "loglik": result.log_likelihood}
    reference = {"sigma": 10.3178, "rho": 52.570, "nu": 0.94357, "nugget": 6.6758, "mean": 19.998}
    show("Swiss rainfall", got, {**reference, "loglik": -1309.11369})
    print(f"\nWith 30 neighbours, nu = {gp.fit_matern(x, y, neighbors=30).params['nu']:.5f}")


def blackcap(path: str) -> None:
    """From R's spaMM; columns longitude, latitude, means, migStatus."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    result = gp.fit_matern(table[:, :2], table[:, 3], covariates=table[:, 2], nugget=False)
    nu = result.params["nu"]
    got = {
        "nu": nu,
        "scale": math.sqrt(2 * nu) / result.params["rho"],
        "loglik": result.log_likelihood,
    }
    show("Blackcap", got, {"nu": 0.62857, "scale": 0.054467, "loglik": -7.94167})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rainfall_csv")
    parser.add_argument("blackcap_csv")
    arguments = parser.parse_args()
    rainfall(arguments.rainfall_csv)
    blackcap(arguments.blackcap_csv)
