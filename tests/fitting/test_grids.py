"""New points of any shape and with gaps, against the same points as plain rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gp
from gp._spatial.reading.new_points import read_grid
from tests.fitting.common import simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
X, Y, COVARIATE = simulate(n=60, replicates=2)
GRID = np.stack(np.meshgrid(np.arange(4.0), np.arange(3.0)), -1)
DEPTH = np.arange(12.0).reshape(3, 4)
KEPT = DEPTH % 5 > 0


@pytest.fixture(scope="module")
def result():
    x = pd.DataFrame(X, columns=["east", "north"])
    return gp.fit_matern(x, Y, covariates=COVARIATE, nu=1.0, anisotropy="axes")


@pytest.mark.parametrize("depth", [DEPTH, DEPTH[..., None], DEPTH.tolist()])
@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, np.ndarray.tolist])
def test_a_grid_keeps_its_shape(result, convert, depth):
    got, rows = result.predict(convert(GRID), depth), result.predict(GRID.reshape(-1, 2), range(12))
    assert got.mean.shape == got.variance.shape == (3, 4, 2)
    assert torch.is_tensor(got.mean) == (convert is torch.tensor)
    assert_close(got.mean, rows.mean.reshape(3, 4, 2))


@pytest.mark.parametrize(
    ("grid", "depth"),
    [
        (np.where(KEPT[..., None], GRID, [0, np.nan]), DEPTH),
        (np.ma.masked_array(GRID, np.dstack([~KEPT, ~KEPT])), DEPTH),
        (GRID, np.ma.masked_invalid(np.where(KEPT, DEPTH, np.inf))),
        (GRID, np.where(KEPT, DEPTH, None)),
    ],
)
@pytest.mark.parametrize("neighbors", [None, 1])
def test_a_mask_survives(result, grid, depth, neighbors):
    def outputs(*points):
        draws = result.simulate(*points, draws=3, seed=0, neighbors=neighbors)
        return *result.predict(*points, neighbors=neighbors), draws

    for got, expected in zip(outputs(grid, depth), outputs(GRID[KEPT], DEPTH[KEPT]), strict=True):
        assert np.isnan(got[~KEPT]).all()
        assert_close(got[KEPT], expected)
    assert all(np.isnan(got).all() for got in outputs(GRID * np.nan, DEPTH))


def test_a_single_site(result):
    expected = result.predict([[1.0, 2.0]], [3.0]).mean[0]
    for site in ([1.0, 2.0], pd.Series({"north": 2.0, "east": 1.0})):
        assert result.predict(site, 3.0).mean.shape == (2,)
        assert_close(result.predict(site, [3.0]).mean, expected)
    assert result.local([1.0, 2.0])["nu"].shape == ()


def test_local_parameters_on_a_grid():
    result = gp.fit_matern(X, Y * X[:, :1], nu=1.0, varying=["sigma"], anisotropy="axes")
    local = result.local(np.where(KEPT[..., None], GRID, np.nan))
    assert local["rho"].shape == (3, 4, 2) and np.ptp(local["sigma"][KEPT]) > 0
    for name, expected in result.local(GRID[KEPT]).items():
        assert np.isnan(local[name][~KEPT]).all()
        assert_close(local[name][KEPT], expected)


def test_filling_a_data_array():
    result = gp.fit_matern(X, Y[:, 0], covariates=COVARIATE, nu=1.0)
    depth = xr.DataArray(DEPTH, {"north": np.arange(3.0), "east": np.arange(4.0)}).where(KEPT)
    points = xr.concat(xr.broadcast(depth.east, depth.north), "axis").transpose(*depth.dims, "axis")
    filled = depth.copy(data=result.predict(points, depth).mean)
    assert_close(filled.sel(east=3, north=1).item(), result.predict([[3, 1]], [7]).mean[0], 1e-12)
    assert filled.isnull().equals(depth.isnull())


def test_a_grid_is_read_in_a_few_copies(result):
    grid = np.ma.masked_less(np.random.default_rng(0).random((300, 300, 2)), 0.1)
    tracemalloc.start()
    read_grid(result._problem.data, grid, grid[..., 0], [0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * grid.nbytes


@pytest.mark.parametrize(
    ("grid", "depth", "message"),
    [
        (GRID + [0, np.inf], DEPTH, "x_new holds inf.*'north'"),
        (GRID, DEPTH + np.inf, "covariates holds inf"),
        (GRID, DEPTH.T, r"covariates has shape \(4, 3\).*\(3, 4\)"),
        (GRID, DEPTH.ravel(), r"covariates has shape \(12,\).*\(3, 4\)"),
        (np.moveaxis(GRID, -1, 0), DEPTH, "4 columns, but the fit has 2"),
        (pd.Series([1.0, 2.0], name="east"), [1.0], "1 columns, but the fit has 2"),
    ],
)
def test_bad_grids(result, grid, depth, message):
    with pytest.raises(ValueError, match=message):
        result.predict(grid, depth)
