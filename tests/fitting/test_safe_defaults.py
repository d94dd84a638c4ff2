"""Calls that have one sensible reading get it, and the others a message that names the cause."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gp
from tests.fitting.common import covariance, nll, simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("error::gp.FitWarning")
X, Y, _ = simulate(n=50, replicates=1)
HELD = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3}
ON_EARTH = HELD | {"rho": 5000.0}
GLOBE = pd.DataFrame({"LAT": 17 * X[:, 1] - 85, "depth": X.prod(1), "lon": 36 * X[:, 0] - 180})


def chords(longitude, latitude):
    ring, height = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
    around = np.asarray(ring * np.exp(1j * np.radians(longitude)))
    return 6371.0088 * np.column_stack([around.real, around.imag, height])


@pytest.fixture(scope="module")
def globe():
    return gp.fit_matern(GLOBE[["LAT", "lon"]], Y, mean="zero", fixed=ON_EARTH)


def kriged(longitude, latitude):
    sites = chords(GLOBE.lon, GLOBE.LAT)
    alphas = np.linalg.solve(covariance(ON_EARTH, sites, sites) + 0.3 * np.eye(50), Y)
    return covariance(ON_EARTH, chords(longitude, latitude), sites) @ alphas


def test_named_degrees_are_on_the_sphere(globe):
    lon, lat = np.array([-100.0, 260, 179]), np.array([40.0, 40, -5])
    gpd = pytest.importorskip("geopandas")
    points = gpd.GeoSeries.from_xy(lon, lat, crs=4326)
    named = pd.DataFrame({"longitude": lon, "other": 1, "latitude": lat})
    for result in (globe, pickle.loads(pickle.dumps(globe))):
        for new in (named, {"lon": lon, "LAT": lat}, np.c_[lat, lon], points.to_crs(3857)):
            assert_close(result.predict(new).mean, kriged(lon, lat), 1e-7)


def test_degrees_beside_another_column():
    held, sites = ON_EARTH | {"rho": [5000, 40]}, chords(GLOBE.lon, GLOBE.LAT)
    result = gp.fit_matern(GLOBE, Y, anisotropy=["earth", "depth", "earth"], fixed=held)
    scaled = np.column_stack([sites / 5000, GLOBE.depth / 40])
    params = HELD | {"rho": 1.0, "beta": result.params["beta"]}
    assert_close(result.log_likelihood, -nll(params, scaled, Y, np.ones((50, 1))), 1e-9)
    assert_close(result.predict(GLOBE.to_numpy()), result.predict(GLOBE.iloc[:, ::-1]), 1e-12)
    named = gp.fit_matern(GLOBE, Y, components=[["lon", "LAT"], ["depth"]], fixed=held)
    plain = gp.fit_matern(np.c_[sites, GLOBE.depth], Y, components=[[0, 1, 2], [3]], fixed=held)
    assert_close(named.log_likelihood, plain.log_likelihood, 1e-9)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X + 30, {"anisotropy": "axes"}, "tell them apart"),
        ((X - X.mean(0)) / X.std(0), {}, "standardised"),
    ],
)
def test_degrees_that_stay_in_a_plane(x, options, cause):
    with pytest.warns(gp.FitWarning, match=f"planar .* {cause}"):
        result = gp.fit_matern(pd.DataFrame(x, columns=["lon", "lat"]), Y, fixed=HELD, **options)
    assert_close(result.log_likelihood, gp.fit_matern(x, Y, fixed=HELD).log_likelihood, 1e-9)


def test_a_plane_never_tears_the_globe():
    with pytest.raises(ValueError, match="half the globe.* rename"):
        gp.fit_matern(GLOBE, Y, anisotropy="axes")


@pytest.mark.parametrize(("names", "scale"), [(["along", "lateral"], 1), (["lon", "lat"], 1000)])
def test_other_names_and_values_are_plain(names, scale):
    table = pd.DataFrame(scale * X, columns=names)
    result = gp.fit_matern(table, Y, fixed=HELD | {"rho": 3 * scale})
    assert_close(result.log_likelihood, gp.fit_matern(X, Y, fixed=HELD).log_likelihood, 1e-9)


def test_a_grid_of_degrees_is_averaged_by_area(globe):
    ticks = {"lon": np.arange(-170, 180, 20.0), "lat": np.arange(-80, 90, 20.0)}
    lon, lat = (each.ravel() for each in np.meshgrid(*ticks.values()))
    values, areas = kriged(lon, lat), np.cos(np.radians(lat))
    whole = globe.average(xr.Dataset(coords=ticks), 0)
    assert_close(whole.mean, np.average(values, weights=areas), 1e-7)
    is_land = (np.sin(lon + lat) > -0.3) & (lat != 20) & (lat != 60)
    masked = globe.average({"lon": lon[is_land], "lat": lat[is_land]}, 0)
    assert_close(masked.mean, np.average(values, weights=areas * is_land), 1e-7)
    total = globe.average({"lon": lon, "lat": lat}, 0, weights=areas / areas.sum())
    assert_close(whole, total, 1e-7)


def test_points_of_equal_area_count_equally(globe):
    steps = np.arange(200)
    spiral = 137.508 * steps % 360, np.degrees(np.arcsin((steps + 0.5) / 100 - 1))
    lon, sines = (a.ravel() for a in np.meshgrid(np.arange(0, 360, 30), np.arange(-39, 40, 2) / 40))
    for (east, north), tolerance in (spiral, 1e-7), ((lon, np.degrees(np.arcsin(sines))), 2e-3):
        found = globe.average({"lon": east, "lat": north}, 0)
        assert_close(found.mean, kriged(east, north).mean(), tolerance)


def test_an_average_takes_an_offset():
    offset = np.log(1 + X[:, 0])
    counts = np.random.default_rng(0).poisson(np.exp(offset + Y / 5))
    result = gp.fit_matern(X, counts, family="poisson", offset=offset, fixed=HELD)
    found = result.average(X + 0.2, 0, offset=offset)
    assert_close(found.mean, result.predict(X + 0.2, offset=offset).mean.mean(), 1e-7)
    assert_close(found, result.average(X + 0.2, 0, weights=np.exp(offset) / 50), 1e-6)


@pytest.mark.parametrize(("other", "what"), [(100 * Y[::-1], "spreads"), (Y[::-1] + 273, "levels")])
def test_unlike_columns_do_not_pass_for_replicates(other, what):
    y = pd.DataFrame({"temperature": Y, "rainfall": other})
    with pytest.raises(ValueError, match=f"'temperature' and 'rainfall' .* {what}.* joint=True"):
        gp.fit_matern(X, y)
    days = gp.fit_matern(X, y.set_axis(["day 1", "day 2"], axis=1), fixed=HELD)
    assert days.log_likelihood == gp.fit_matern(X, y.to_numpy(), fixed=HELD).log_likelihood


def test_points_in_other_units_warn():
    result = gp.fit_matern(km := X + [400, 5700], Y, fixed=HELD)
    for call in (result.predict, result.simulate, lambda points: result.average(points, 0)):
        for points in (1000 * km, km / 1000):
            with pytest.warns(gp.FitWarning, match="far from the data.* Check their units"):
                call(points)
        call(km + 20)
    result.simulate(1000 * km, conditional=False)


def test_labels_in_another_spelling_warn():
    boats = np.resize(["Alba", "Bora", "Cleo"], 50)
    result = gp.fit_matern(X, Y, groups=boats, fixed=HELD | {"group_sigma": 1.0})
    with pytest.warns(gp.FitWarning, match="No label .* 'ALBA'.* 'Alba'"):
        result.predict(X, groups=np.char.upper(boats))
    result.predict(X[:3], groups=["Alba", "Dune", None])
    result.predict(X)


def test_a_cubic_trend_in_metres_is_told_to_centre():
    def cubic(x):
        powers = [x[:, 0] ** i * x[:, 1] ** (k - i) for k in (1, 2, 3) for i in range(k + 1)]
        return gp.fit_matern(X, Y, covariates=np.column_stack(powers), fixed=HELD)

    metres = 1000 * X + [684_700, 5_017_700]
    with pytest.raises(ValueError, match="centre the values"):
        cubic(metres)
    assert_close(cubic(metres - metres.mean(0)).log_likelihood, cubic(X).log_likelihood, 1e-8)


def test_negative_autocorrelation_is_named():
    plots = np.array([(i, j) for i in range(8) for j in range(10)])
    lags = np.abs(plots[:, None] - plots)
    for correlation in (-0.5, 0.5):
        root = np.linalg.cholesky(correlation ** lags[..., 0] * 0.6 ** lags[..., 1])
        y = root @ np.random.default_rng(0).standard_normal(80)
        with warnings.catch_warnings(action="ignore"):
            result = gp.fit_matern(
                plots, y, anisotropy="axes", separable=True, nu=0.5, nugget=False
            )
        assert ("cannot be negative" in " ".join(result.messages)) == (correlation < 0)
