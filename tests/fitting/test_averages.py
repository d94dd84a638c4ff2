"""Averages over regions and single components, against dense kriging with SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from scipy.special import expit

import gp
from gp._engine.prediction import regions as engine
from tests.fitting import test_joint as joint
from tests.fitting.common import covariance, simulate, with_constant
from tests.reference import assert_close, scipy_multivariate_matern

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

X, Y, COVARIATE = simulate(replicates=1)
HELD = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3}
TICKS = np.arange(0.25, 10, 0.5)
GRID = np.stack(np.meshgrid(TICKS, TICKS), axis=-1)
POINTS, HEIGHT = GRID.reshape(-1, 2), 4 + np.sin(GRID[..., 0])
QUARTERS = (GRID[..., 0] > 5) + 2 * (GRID[..., 1] > 3)
BOXES = [shapely.box(*b) for b in ((0, 0, 5, 3), (5, 0, 10, 3), (0, 3, 5, 10), (5, 3, 10, 10))]


def fit(x=X, y=Y, **options):
    return gp.fit_matern(x, y, **{"fixed": HELD} | options)


def kriged(matrix, cross, prior, design, new_design, y):
    """The mean and the covariance, from the bordered system."""
    system = np.block([[matrix, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    sides = np.vstack([cross, new_design.T])
    weights = np.linalg.solve(system, sides)
    return weights[: len(y)].T @ y, prior - sides.T @ weights


def posterior(x=X, y=Y, new=POINTS, params=HELD, part=None, designs=None):
    matrix, part = covariance(params, x, x) + params["nugget"] * np.eye(len(x)), part or params
    designs = designs or (np.ones((len(x), 1)), np.ones((len(new), 1)))
    return kriged(matrix, covariance(part, x, new), covariance(part, new, new), *designs, y)


def summed(mean, matrix, labels, weights=None):
    members = np.unique(labels)[:, None] == np.ravel(labels)
    shares = members / members.sum(1, keepdims=True) if weights is None else members * weights
    return shares @ mean, np.diag(shares @ matrix @ shares.T)


@pytest.mark.parametrize("labels", [QUARTERS, np.arange(400).reshape(20, 20) % 150, 0 * QUARTERS])
@pytest.mark.parametrize("weights", [None, GRID[..., 0] - 2])
def test_against_dense_kriging(labels, weights):
    found = fit(covariates=COVARIATE).average(GRID, labels, HEIGHT, weights)
    dense = posterior(designs=(with_constant(COVARIATE), with_constant(HEIGHT.reshape(-1, 1))))
    assert_close(found, summed(*dense, labels, None if weights is None else weights.ravel()), 1e-9)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).regions, np.unique(labels))


def test_clusters_stand_for_the_far_points_of_a_large_region(monkeypatch):
    monkeypatch.setattr(engine, "_ALL_PAIRS", 1024)
    points = 10 * np.random.default_rng(0).random((1500, 2))
    labels, weights = points[:, 0] > 9, np.exp(points[:, 1] / 3)
    expected = summed(*posterior(new=points), labels, weights)
    assert_close(fit().average(points, labels, weights=weights), expected, 5e-3)


def test_after_local_kriging():
    x, y, _ = simulate(1000, replicates=1)
    found = fit(x, y, neighbors=30).average(GRID, QUARTERS)
    mean, variance = summed(*posterior(x, y), QUARTERS)
    assert_close(found.mean, mean, atol=0.1 * variance.min() ** 0.5)
    assert_close(found.variance, variance, 0.02)


def test_replicates_with_gaps():
    x, y, _ = simulate(replicates=3)
    y[:30, 1], held = np.nan, HELD | {"beta": 0}
    found = fit(x, y, fixed=held).average(torch.tensor(GRID), QUARTERS)
    for k, seen in enumerate(~np.isnan(y.T)):
        dense = posterior(x[seen], y[seen, k], designs=(x[seen, :0], POINTS[:, :0]))
        assert_close(torch.stack(found)[..., k], summed(*dense, QUARTERS), 1e-9)


def test_several_variables():
    truth, (rows, kinds) = joint.TRUTH, np.nonzero(~np.isnan(joint.Y))
    found = fit(joint.X, joint.Y, joint=True, fixed=truth).average(GRID, QUARTERS)
    for v in (0, 1):
        new = POINTS, np.full(400, v)
        cross, prior = (
            scipy_multivariate_matern(truth, *a, *new) for a in ((joint.X[rows], kinds), new)
        )
        matrix, designs = joint.dense(truth, joint.X, rows, kinds), np.eye(2)[kinds]
        dense = kriged(matrix, cross, prior, designs, np.eye(2)[new[1]], joint.Y[rows, kinds])
        assert_close(np.array(found)[..., v], summed(*dense, QUARTERS), 1e-8)


@pytest.mark.parametrize("nugget", [True, False])
@pytest.mark.parametrize("sigma", [2.0, 12.0])
def test_totals_of_a_lognormal_field(sigma, nugget):
    held = HELD | {"sigma": sigma}
    mean, matrix = posterior(params=held)
    mean = np.exp(mean + (np.diag(matrix) + nugget * held["nugget"]) / 2)
    expected = summed(mean, np.outer(mean, mean) * np.expm1(matrix), QUARTERS, 0.25)
    result = fit(y=np.exp(Y), transform="log", fixed=held)
    assert_close(result.average(GRID, QUARTERS, weights=0.25, nugget=nugget), expected, 1e-6)


def test_a_prevalence_is_averaged_and_not_its_logit():
    result = fit(y=Y > 8, family="binomial")
    grid, labels = GRID[::3, ::3], QUARTERS[::3, ::3]
    draws = expit(result.simulate(grid, draws=40_000, nugget=False, link=True, seed=0))
    means = np.array([draws[labels == k].mean(0) for k in range(4)])
    assert_close(result.average(grid, labels, nugget=False), (means.mean(1), means.var(1)), 0.02)


def test_medians_stand_in_under_a_negative_power():
    result = fit(y=Y, transform=-0.5, fixed=HELD | {"sigma": 0.1, "nugget": 0.001})
    with pytest.warns(gp.FitWarning, match="negative power"):
        found, each = (
            result.average(POINTS[:3], [2, 1, 0]),
            result.predict(POINTS[2::-1], nugget=False),
        )
    assert_close(found, each, 1e-9)


def test_labels_are_aligned_sorted_and_may_be_missing():
    names = np.array(["west", "east", None, "north"])[QUARTERS]
    raster = xarray.DataArray(names, {"y": TICKS, "x": TICKS}).isel(y=slice(None, None, -1))
    result = fit(pd.DataFrame(X, columns=["x", "y"]))
    found = result.average(GRID, raster)
    assert found.regions.tolist() == ["east", "north", "west"]
    assert_close(found, np.array(summed(*posterior(), QUARTERS))[:, [1, 3, 0]], 1e-9)


def test_points_that_lack_something_are_left_out_with_a_warning():
    weights = np.where((QUARTERS == 1) | (GRID[..., 1] > 9), np.nan, 1)
    with pytest.warns(gp.FitWarning) as caught:
        found = fit().average(GRID, QUARTERS, weights=weights)
    assert "100 points of the regions 1, 2, 3" in str(caught[0].message)
    assert "regions 1 hold no point" in str(caught[1].message)
    expected = np.array(summed(*posterior(), QUARTERS, np.nan_to_num(weights).ravel()))
    assert_close(found, expected * [1, np.nan, 1, 1], 1e-9)


def test_polygons_may_overlap_and_share_an_edge():
    boxes = [shapely.box(0, 0, 4.75, 10), shapely.box(4.75, 0, 10, 10), shapely.box(0, 0, 10, 10)]
    halves, whole = (summed(*posterior(), k) for k in (POINTS[:, 0] > 5, 0 * QUARTERS))
    assert_close(fit().average(GRID, boxes), np.hstack([halves, whole]), 1e-9)


@pytest.mark.parametrize(("crs", "shift"), [(32632, 500_000), (4326, 175)])
def test_polygons_in_a_reference_system(crs, shift):
    def located(x):
        return geopandas.GeoSeries.from_xy(x[:, 0] + shift, x[:, 1], crs=crs)

    result = fit(located(X), fixed=HELD | {"rho": 300 if crs == 4326 else 3})
    shapes = geopandas.GeoSeries(BOXES, list("dcba"), crs).translate(shift).to_frame("geometry")
    shapes = shapes if crs == 4326 else shapes.to_crs(4326)
    found = result.average(located(POINTS), shapes)
    assert found.regions.tolist() == list("dcba")
    assert_close(found, result.average(located(POINTS), QUARTERS.ravel()), 1e-12)
    with pytest.raises(ValueError, match="regions has no CRS"):
        result.average(located(POINTS), geopandas.GeoSeries(BOXES))


@pytest.mark.parametrize(
    ("regions", "weights", "message"),
    [
        (QUARTERS[:5], None, "regions has shape"),
        (QUARTERS, np.inf, "weights holds inf"),
        ([shapely.Point(1, 1)], None, "points or lines"),
        (geopandas.GeoSeries(BOXES, crs=4326), None, "made without a CRS"),
    ],
)
def test_bad_regions(regions, weights, message):
    with pytest.raises(ValueError, match=message):
        fit().average(GRID, regions, weights=weights)


@pytest.mark.parametrize("sigma", [1.0, 0.0])
def test_components_and_the_trend(sigma):
    params = {"sigma": [sigma, 2.0], "rho": [0.7, 4.0], "nu": [0.5, 2.5], "nugget": 0.3}
    result, new = fit(covariates=COVARIATE, components=2, fixed=params), POINTS[::41]
    height, total = HEIGHT.reshape(-1, 1)[::41], 0
    for component in (0, 1, "trend"):
        part = params | {"sigma": np.multiply(params["sigma"], [component == 0, component == 1])}
        designs = with_constant(COVARIATE), with_constant(height) * (component == "trend")
        mean, matrix = posterior(new=new, params=params, part=part, designs=designs)
        found = result.predict(new, height if component == "trend" else None, component=component)
        assert_close(found, (mean, np.diag(matrix)), 1e-9, 1e-12)
        total += found.mean
    assert_close(total, result.predict(new, height).mean, 1e-12)


def test_components_under_a_family():
    result = fit(y=Y > 8, family="binomial", fixed=HELD | {"beta": 0.4})
    mean, variance = result.predict(POINTS[:2], component="trend")
    assert_close((mean, variance), [[expit(0.4)] * 2, [0, 0]], 1e-9)
    assert result.exceedance(POINTS[:2], [0.59, 0.61], component="trend").tolist() == [1, 0]
    field = result.predict(POINTS[:2], component=0, link=True).mean
    assert_close(field + 0.4, result.predict(POINTS[:2], link=True).mean, 1e-12)
    for component, message in ((0, "link=True"), (1, "from 0 to 0"), ("mean", "Pass 'trend'")):
        with pytest.raises(ValueError, match=message):
            result.predict(POINTS, component=component)
