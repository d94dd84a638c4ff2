"""GeoPandas points as x, against fits to coordinates worked out by hand."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import gp
from tests.fitting.common import flat, simulate
from tests.reference import assert_close

gpd = pytest.importorskip("geopandas")

X, Y, _ = simulate(n=50, replicates=1)
LON, LAT = X[:, 0], X[:, 1] + 42
XYZ = gp.lonlat_to_xyz(LON, LAT)
POINTS = gpd.GeoSeries.from_xy(LON, LAT, crs=4326)
PARIS = 2.33722917  # degrees east of Greenwich


def fit(x, **options):
    return gp.fit_matern(x, Y, nu=1.0, **options)


@pytest.fixture(scope="module")
def by_hand():
    return fit(XYZ)


@pytest.mark.parametrize("x", [POINTS, POINTS.array, gpd.GeoDataFrame(geometry=POINTS)])
def test_geographic_points_are_chords(x, by_hand):
    result = fit(x)
    assert_close(flat(result.params), flat(by_hand.params), 1e-10)
    assert "WGS 84; distances are chords in kilometres" in result.summary()
    frame = gpd.GeoDataFrame({"longitude": -LON}, geometry=POINTS.to_crs(3857))
    named = pd.DataFrame({"latitude": LAT, "longitude": LON})
    for new in (x, frame, named, XYZ, np.column_stack([LON, LAT])):
        assert_close(result.predict(new), by_hand.predict(XYZ), 1e-8)


def test_grads_from_paris(by_hand):
    result = fit(gpd.GeoSeries.from_xy((LON - PARIS) / 0.9, LAT / 0.9, crs=4807))
    assert_close(result.model.train_inputs[0], XYZ, atol=1e-5)
    assert_close(
        result.predict(POINTS.set_crs(4275, allow_override=True)), by_hand.predict(XYZ), 1e-6
    )


@pytest.mark.parametrize("crs", [None, 32631])
def test_planar_points(crs):
    points = gpd.GeoSeries.from_xy(*X.T * 1000, crs=crs)
    result, expected = fit(points, anisotropy="axes"), fit(X * 1000, anisotropy="axes")
    assert_close(flat(result.params), flat(expected.params), 1e-10)
    for new in (points.to_crs(4326) if crs else points, X * 1000):
        assert_close(result.predict(new), expected.predict(X * 1000), 1e-7)
    with pytest.raises(ValueError, match="has no CRS" if crs else "without a CRS"):
        result.predict(points.set_crs(None if crs else 4326, allow_override=True))


def test_a_saved_fit_needs_no_geopandas(by_hand, monkeypatch):
    content = pickle.dumps(fit(POINTS))
    converted = pickle.loads(content).predict(POINTS.to_crs(3035))
    assert_close(converted, by_hand.predict(XYZ), 1e-6)
    for library in ("geopandas", "pyproj", "shapely"):
        monkeypatch.setitem(sys.modules, library, None)
    grid = np.column_stack([LON, LAT]).reshape(5, 10, 2)
    assert_close(pickle.loads(content).predict(grid).mean.ravel(), by_hand.predict(XYZ).mean, 1e-9)


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_points_and_a_time():
    days = np.arange(50) % 4
    frame = gpd.GeoDataFrame({"when": days.astype("datetime64[D]")}, geometry=POINTS)
    result = fit(frame, anisotropy=[0, 1, 1, 1])
    expected = fit(np.column_stack([days, XYZ]), anisotropy=[0, 1, 1, 1])
    new = frame.assign(y=Y)[["geometry", "y", "when"]]
    assert_close(result.predict(new), expected.predict(np.column_stack([days, XYZ])), 1e-9)
    with pytest.raises(ValueError, match=r"4 columns.*\['time', 'space', 'space', 'space'\]"):
        fit(frame, anisotropy=[0, 1])


def test_gaps_heights_and_points_off_the_sphere(by_hand):
    with pytest.warns(gp.FitWarning, match="heights"):
        result = fit(gpd.GeoSeries.from_xy(LON, LAT, Y, crs=4326))
    new = gpd.GeoSeries.from_wkt([None, "POINT EMPTY", "POINT (3 45)"], crs=4326).to_crs(3857)
    mean = result.predict(new).mean
    assert np.isnan(mean[:2]).all() and np.isnan(result.predict(new[:2]).mean).all()
    assert_close(mean[2:], by_hand.predict(gp.lonlat_to_xyz([3], [45])).mean, 1e-8)
    with pytest.raises(ValueError, match="on the sphere"):
        result.predict([[3.0, 45.0, 100.0]])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (POINTS.to_crs(3857).buffer(1), {}, "Polygon geometries.*centroid"),
        (POINTS.where(POINTS.index > 0), {}, "missing values beside a response in rows 0 "),
        (gpd.GeoDataFrame({"zinc": Y}, geometry=POINTS), {}, "'zinc' beside its geometry"),
        (POINTS.scale(1, 10, origin=(0, 0)), {}, "latitude beyond 90"),
        (POINTS.set_crs("ESRI:104905", allow_override=True), {}, "not on the Earth"),
        (X, {"covariates": POINTS}, "Point values"),
        *((POINTS, {"anisotropy": a}, "share one range") for a in ("axes", "full", [0, 0, 1])),
    ],
)
def test_bad_points(x, options, message):
    with pytest.raises(ValueError, match=message):
        fit(x, **options)
