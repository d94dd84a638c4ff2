"""Rows that are copies to within rounding, against the same data without them."""

import numpy as np
import pandas as pd
import pytest

import gp
from gp._spatial.reading.dataset import Data
from gp._spatial.reading.duplicates import without_duplicates
from tests.fitting.common import covariance, flat, simulate
from tests.reference import assert_close

X, Y, COVARIATE = simulate(n=60, replicates=2)
UTM, AGAIN = 1000 * X + [5e5, 5e6], np.r_[0:60, 0:8]


def through_float32(values):
    return values.astype(np.float32).astype(float)


def copied_rows(x, y, covariates=None, noise=None):
    copies = without_duplicates(Data.read(x, y, covariates, noise=noise), False)[0].duplicates
    return [] if copies is None else np.flatnonzero(copies.any(1)).tolist()


def assert_counted_once(copied, plain):
    with pytest.warns(gp.FitWarning, match="are copies of rows"):
        result = gp.fit_matern(**copied)
    expected = gp.fit_matern(**plain)
    assert_close(flat(result.params), flat(expected.params), 1e-6)
    assert_close(result.log_likelihood, expected.log_likelihood, 1e-9)


def test_the_seam_and_poles_of_a_global_grid():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-180, 181, 40), np.arange(-90, 91, 20)))
    places = np.column_stack([np.where(abs(lat) == 90, 0, lon % 360), lat])
    places, place = np.unique(places, axis=0, return_inverse=True)
    sites, params = gp.lonlat_to_xyz(*places.T), {"sigma": 1, "rho": 8000, "nu": 1.5}
    matrix = covariance(params, sites, sites) + 0.1 * np.eye(len(sites))
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(0).standard_normal(len(sites))
    gpd = pytest.importorskip("geopandas")
    for x in (gpd.GeoSeries.from_xy(lon, lat, crs=4326), gp.lonlat_to_xyz(lon, lat)):
        assert_counted_once({"x": x, "y": y[place], "nu": 1.5}, {"x": sites, "y": y, "nu": 1.5})


@pytest.mark.parametrize("options", [{}, {"nugget": 0.2}, {"noise": 0.05}, {"neighbors": 5}])
def test_a_round_trip_with_replicates_gaps_and_covariates(options):
    gpd = pytest.importorskip("geopandas")
    points = gpd.GeoSeries.from_xy(*UTM.T, crs=32633)
    back = points[:8].to_crs(4326).to_crs(32633)
    y = np.where(np.arange(120).reshape(60, 2) % 7 == 0, np.nan, Y)
    y_again, covariate_again = (np.vstack([a, through_float32(a[:8])]) for a in (y, COVARIATE))
    merged = pd.concat([points, back], ignore_index=True)
    assert_counted_once(
        {"x": merged, "y": y_again, "covariates": covariate_again, **options},
        {"x": points, "y": y, "covariates": COVARIATE, **options},
    )


WIDE = np.random.default_rng(0).standard_normal((60, 30)) * np.geomspace(1e-3, 1e6, 30)
LON_LAT = X + [300, 40]
ROUNDED = {
    "the unit square": (X / 10, through_float32(X / 10)),
    "metres": (UTM, through_float32(UTM)),
    "30 columns": (WIDE, through_float32(WIDE)),
    "degrees": (gp.lonlat_to_xyz(*LON_LAT.T), gp.lonlat_to_xyz(*through_float32(LON_LAT).T)),
    "a small plot": (X / 5 + 5e6, X / 5 + 5e6 + 2e-9),
    "a constant column": (np.insert(X, 2, 0.1, 1), through_float32(np.insert(X, 2, 0.1, 1))),
}


@pytest.mark.parametrize("name", ROUNDED)
@pytest.mark.parametrize("y", [Y[:, 0], Y[:, 0].round()], ids=["fine", "coarse"])
def test_copies_are_found_at_any_scale(name, y):
    x, rounded = ROUNDED[name]
    assert copied_rows(np.vstack([x, rounded[:8]]), y[AGAIN]) == list(range(60, 68))
    assert copied_rows(np.vstack([x, rounded]), np.tile(y, 2)) == list(range(60, 120))


def test_close_sites_that_differ_stay():
    x, y = np.vstack([UTM, UTM[:8] + 1e-9]), Y[AGAIN, 0]
    last = np.arange(68) >= 64
    assert copied_rows(x, y + 1e-5 * (np.arange(68) >= 60)) == []
    assert copied_rows(x, y + 0.3 * last) == [60, 61, 62, 63]
    assert copied_rows(x, y, covariates=COVARIATE[AGAIN, 0] + last) == [60, 61, 62, 63]
    assert copied_rows(x, y, noise=0.1 + last) == [60, 61, 62, 63]
    # Among repeats that differ, coarse values agree by chance.
    assert copied_rows(x, (y > np.median(y)) + 1.0 * last) == []
    assert copied_rows(np.vstack([UTM, UTM[:8] + 30]), y) == []


def test_a_copy_keeps_what_only_it_observed():
    y = Y[AGAIN]
    y[0, 1] = np.nan
    data = without_duplicates(Data.read(np.vstack([X, X[:8] + 1e-13]), y, None), False)[0]
    assert data.duplicates[60:].tolist() == [[True, False]] + [[True, True]] * 7


def test_ordinary_and_dense_designs_have_no_copies():
    rng = np.random.default_rng(0)
    line, refined, survey = rng.random(20_000), np.geomspace(1e-12, 1, 200), rng.random((20_000, 2))
    plot = np.stack(np.meshgrid(*[np.arange(40) / 20] * 2), -1).reshape(-1, 2)
    seconds = np.datetime64("2024-01-01") + np.r_[0:50, 10**7 : 10**7 + 50].astype("m8[s]")
    for x, y in [
        (line, np.sin(5 * line)),
        (refined, np.cos(refined)),
        (plot + 5e6, np.sin(plot).sum(1)),
        (plot + 5e6, np.maximum(plot[:, 0], 1)),
        (1e4 * survey + 5e6, survey[:, 0] > 0.5),
        (1e4 * survey + 5e6, rng.standard_normal(20_000).round(1)),
        (seconds, np.arange(100) // 2),
    ]:
        assert copied_rows(x, y) == []
