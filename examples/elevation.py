"""Learn the smoothness of a landscape from a scattered sample, and map it with its uncertainty.

The elevations are the Jacksboro fault grid that ships with matplotlib.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy.stats import norm

import gp

TRAIN, TEST, WINDOW = 1000, 3000, 120
KM_PER_DEGREE = 111.2


def load_window():
    """Sites in kilometres, and their elevations in metres."""
    grid = cbook.get_sample_data("jacksboro_fault_dem.npz")
    elevation = grid["elevation"][:WINDOW, :WINDOW][::-1].astype(float)
    steps = np.arange(WINDOW) * KM_PER_DEGREE
    east = steps * grid["dx"] * np.cos(np.radians(grid["ymin"]))
    return np.stack(np.meshgrid(east, steps * grid["dy"]), -1).reshape(-1, 2), elevation.ravel()


def scores(prediction, truth):
    """RMSE, the continuous ranked probability score, and the coverage of 95% intervals."""
    error, sd = truth - prediction.mean, np.sqrt(prediction.variance)
    z = error / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return np.sqrt(np.mean(error**2)), crps.mean(), np.mean(np.abs(z) < 1.96)


def draw(sites, elevation, train, result, varying, path):
    prediction = result.predict(sites)
    heights = {"cmap": "gist_earth", "vmin": elevation.min(), "vmax": elevation.max()}
    learned = f"Predicted from {len(train):,} points, ν = {result.params['nu']:.2f}"
    panels = [
        ("True elevation", elevation, "m", heights),
        (learned, prediction.mean, "m", heights),
        ("Standard deviation", np.sqrt(prediction.variance), "m", {"cmap": "magma"}),
        ("Smoothness, when it may vary", varying.local(sites)["nu"], "ν", {"cmap": "cividis"}),
    ]
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.9), layout="constrained", sharey=True)
    extent = (0, sites[:, 0].max(), 0, sites[:, 1].max())
    for ax, (title, values, unit, style) in zip(axes, panels, strict=True):
        image = ax.imshow(values.reshape(WINDOW, WINDOW), origin="lower", extent=extent, **style)
        figure.colorbar(image, ax=ax, label=unit, shrink=0.85)
        ax.set(title=title, xlabel="km east")
    axes[0].plot(*sites[train].T, "k.", markersize=1)
    axes[0].set_ylabel("km north")
    figure.savefig(path, dpi=90, bbox_inches="tight")


def main(path="elevation.png"):
    warnings.simplefilter("ignore", gp.FitWarning)  # the summaries repeat them
    sites, elevation = load_window()
    shuffled = np.random.default_rng(0).permutation(len(sites))
    train, test = shuffled[:TRAIN], shuffled[TRAIN : TRAIN + TEST]
    data = sites[train], elevation[train]

    result = gp.fit_matern(*data)
    print(result.summary())
    varying = gp.fit_matern(*data, varying=("sigma", "rho", "nu"))
    print(f"\n{varying.summary()}")

    fits = {f"nu = {nu}, fixed": gp.fit_matern(*data, nu=nu) for nu in (0.5, 1.5, 2.5)}
    fits |= {f"nu = {result.params['nu']:.2f}, learned": result, "sigma, rho, nu vary": varying}
    print(f"\n{TEST:,} held-out points   RMSE (m)  CRPS (m)  95% coverage       AIC")
    for label, fit in fits.items():
        rmse, crps, coverage = scores(fit.predict(sites[test]), elevation[test])
        print(f"{label:22}{rmse:10.2f}{crps:10.2f}{coverage:14.1%}{fit.aic:10.1f}")

    draw(sites, elevation, train, result, varying, path)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
