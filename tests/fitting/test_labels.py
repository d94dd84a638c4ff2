"""Labelled input in any order, against the same numbers as plain arrays in the fit's order."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn import model_selection

import gp
from tests.fitting.common import flat, simulate
from tests.reference import assert_close

gpd = pytest.importorskip("geopandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
shapely = pytest.importorskip("shapely")

# A warning where all is in order is a fault too.
pytestmark = pytest.mark.filterwarnings("error::gp.FitWarning")
X, Y, _ = simulate(n=50, replicates=1)
SITES = pd.DataFrame(X, columns=["east", "north"])
TABLE = pd.DataFrame({"height": X[:, 1] + np.sin(3 * X[:, 0]), "wet": np.cos(X[:, 1])})
SHUFFLE = np.random.default_rng(0).permutation(50)

# Square, and with as many cells a side as there are layers, so that no shape betrays a mistake.
EAST, NORTH = np.array([1.1, 4.3]), np.array([2.7, 8.9])
MESH, LAYERS = np.stack(np.meshgrid(EAST, NORTH), -1), np.arange(8.0).reshape(2, 2, 2) ** 2
CELLS = {"north": NORTH, "east": EAST}
GRID = xr.DataArray(MESH, CELLS, ["north", "east", "axis"])
STACK = xr.DataArray(LAYERS, CELLS | {"layer": ["height", "wet"]})
DATASET = STACK.to_dataset("layer")
BACK = slice(None, None, -1)


def fit(x=SITES, y=Y, **options):
    return gp.fit_matern(x, y, nu=1.0, **options)


def assert_same_fit(result, expected):
    assert_close(flat(result.params), flat(expected.params), 1e-9)


@pytest.fixture(scope="module")
def result():
    return pickle.loads(pickle.dumps(fit(covariates=TABLE)))


@pytest.fixture(scope="module")
def plain():
    return fit(X)


RASTERS = {
    "north first": STACK.isel(north=BACK),
    "transposed": STACK.transpose("east", "north", "layer"),
    "layers first and swapped": STACK.transpose("layer", ...).isel(layer=BACK, east=BACK),
    "unnamed bands first": STACK.drop_vars("layer").transpose("layer", ...),
    "named x and y": STACK.rename(north="y", east="x").transpose("x", "y", ...).isel(y=BACK),
    "named otherwise": STACK.rename(north="row", east="column").isel(row=BACK),
    "float32": STACK.assign_coords(north=NORTH.astype("f4")).isel(north=BACK),
    "larger": STACK.reindex(north=[20, 8.9, 5, 2.7], east=[0, 1.1, 4.3]),
    "dataset": DATASET[["wet", "height"]].assign(crs=0, other=DATASET.wet).isel(north=BACK),
    "dict": {"wet": DATASET.wet.T, "height": DATASET.height.isel(north=BACK)},
    "dict of arrays": {"wet": LAYERS[..., 1], "height": LAYERS[..., 0].tolist()},
    "list": [DATASET.wet.isel(east=BACK), DATASET.height.T],
    "unnamed list": [DATASET.height.rename(None).T, DATASET.wet.rename(None)],
}
GRIDS = {
    "xarray": GRID,
    "meshgrid": MESH,
    "no coordinates": GRID.drop_vars(["north", "east"]),
    "axes first": GRID.assign_coords(axis=["east", "north"])[..., BACK].transpose("axis", ...),
    "dataset": DATASET,
    "dict": {"north": GRID.north, "east": GRID.east},
    "broadcast": xr.broadcast(GRID.north, GRID.east),
}


@pytest.mark.parametrize("raster", RASTERS)
def test_rasters_are_aligned_with_the_grid(result, raster):
    expected = result.predict(MESH.reshape(4, 2), LAYERS.reshape(4, 2)).mean.reshape(2, 2)
    for grid in GRIDS.values():
        assert_close(result.predict(grid, RASTERS[raster]).mean, expected, 1e-12)
    draws = [result.simulate(*new, seed=0) for new in ((GRID, RASTERS[raster]), (MESH, LAYERS))]
    assert_close(*draws, 1e-12)


def test_a_layer_is_repeated_along_what_it_lacks(result):
    layers = np.stack([np.broadcast_to(NORTH[:, None], (2, 2)), np.full((2, 2), 0.5)], -1)
    got = result.predict(GRID, {"height": GRID.north[::-1], "wet": 0.5})
    assert_close(got, result.predict(MESH, layers), 1e-12)


def test_a_list_of_plain_layers(result):
    mesh = np.stack(np.meshgrid(np.arange(4.0), np.arange(3.0)), -1)
    height, wet = np.arange(24.0).reshape(2, 3, 4)
    assert_close(
        result.predict(mesh, [height, wet]), result.predict(mesh, np.dstack([height, wet]))
    )


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (STACK.assign_coords(north=NORTH + 3.1), "coordinates of covariates along 'north'"),
        (STACK.isel(east=[0]), "along 'east'"),
        (STACK.expand_dims(time=2), "do not fit the points of x_new"),
        (DATASET[["wet"]], r"lacks the fitted columns \['height'\]"),
        ({"height": STACK, "wet": 0}, r"covariates\['height'\] has 2 values for each point"),
    ],
)
def test_rasters_that_do_not_fit(result, raster, message):
    with pytest.raises(ValueError, match=message):
        result.predict(GRID, raster)


def test_labels_that_cannot_be_followed_are_refused(result):
    curved = GRID.drop_vars(["north", "east"]).assign_coords(depth=DATASET.wet.variable)
    for grid, raster, message in [
        (GRID, STACK.assign_coords(layer=["wet", "other"]), "named 'wet'.* with 'height'"),
        (GRID, STACK.rename(north="row").assign_coords(row=[0, 1]), "to pair by position"),
        (MESH, STACK.assign_coords(north=NORTH + 3.1), "to pair by position"),
        (curved, STACK.assign_coords(depth=DATASET.wet.variable[::-1]), "coordinate 'depth'"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(grid, raster)
        assert_close(result.predict(grid, raster.values), result.predict(MESH, LAYERS), 1e-12)


def test_a_flattened_raster_in_another_order_is_refused(result):
    cells = STACK.stack(cell=["north", "east"])
    expected = result.predict(MESH, LAYERS).mean.ravel()
    assert_close(result.predict(MESH.reshape(4, 2), cells).mean, expected, 1e-12)
    with pytest.raises(ValueError, match="differ in their coordinate"):
        result.predict(MESH.reshape(4, 2), cells.isel(cell=BACK))


def test_a_geotiff_after_a_fit_without_names(result):
    bands = xr.DataArray(LAYERS.transpose(2, 0, 1), {"band": [1, 2], "y": NORTH, "x": EAST})
    got = fit(X, covariates=TABLE.to_numpy()).predict(MESH, bands.isel(y=BACK))
    assert_close(got, result.predict(MESH, LAYERS), 1e-9)


def test_a_raster_on_a_globe():
    result = fit(gp.lonlat_to_xyz(20 * X[:, 0], 8 * X[:, 1]), covariates=TABLE.wet)
    lon, lat, wet = np.array([0.0, 120, 240]), np.array([-10.0, 50]), np.arange(6.0).reshape(2, 3)
    grid, raster = gp.lonlat_to_xyz(*np.meshgrid(lon, lat)), xr.DataArray(wet, {"y": lat, "x": lon})
    turned = raster.assign_coords(x=[0.0, 120, -120]).sortby("x").isel(y=BACK).T
    assert_close(result.predict(grid, turned), result.predict(grid, wet), 1e-12)


def test_xarray_in_a_fit(result):
    stations = xr.Dataset.from_dataframe(pd.concat([SITES, TABLE], axis=1).assign(y=Y))
    shuffled = stations.isel(index=SHUFFLE)
    for x in (stations[["east", "north"]], stations[["east", "north"]].to_dataarray()):
        got = fit(x, shuffled.y, covariates=shuffled[["height", "wet"]].to_dataarray())
        assert_same_fit(got, result)
        assert_close(got.predict(DATASET, DATASET), result.predict(MESH, LAYERS), 1e-9)


def test_the_regressor_follows_names(plain):
    x = xr.DataArray(X, {"axis": ["east", "north"]}, ["site", "axis"])
    model = gp.MaternRegressor(nu=1.0).fit(x, Y)
    assert_close(model.predict(x.isel(axis=BACK)), plain.predict(X).mean, 1e-9)


def test_columns_of_noise_follow_those_of_y():
    y = pd.DataFrame(simulate(n=50)[1], columns=[2020, 2021])
    noise = pd.DataFrame({2021: np.full(50, 0.1), 2020: 0.01})
    assert_same_fit(fit(y=y, noise=noise), fit(y=y, noise=np.tile([0.01, 0.1], (50, 1))))


def test_one_number_for_the_noise():
    expected = fit(noise=np.full(50, 0.05))
    assert_same_fit(fit(noise=0.05), expected)
    assert_same_fit(gp.MaternRegressor(nu=1.0).fit(X, Y, np.array(0.05)).result_, expected)
    for bad in (-1, np.nan, True, np.ma.masked, "low"):
        with pytest.raises(ValueError, match="noise"):
            fit(noise=bad)


def test_every_argument_refuses_another_order(result):
    blocks = SITES.east // 5
    for folds in (blocks[SHUFFLE], blocks[SHUFFLE].to_frame(), blocks[SHUFFLE].to_xarray()):
        with pytest.raises(ValueError, match="x and folds .* different orders"):
            result.cross_validate(folds)
    assert result.cross_validate(blocks).rmse == result.cross_validate(blocks.tolist()).rmse
    with pytest.raises(ValueError, match="x and noise"):
        fit(noise=(0.01 * SITES.east)[SHUFFLE])
    with pytest.raises(ValueError, match=r"x_new and covariates\['wet'\]"):
        result.predict(SITES, {"height": TABLE.height, "wet": TABLE.wet[SHUFFLE]})


def test_numbered_columns(plain):
    frame = pd.DataFrame(X, columns=[3, 7])
    assert_close(fit(frame).predict(frame[[7, 3]]), plain.predict(X), 1e-12)
    with pytest.raises(ValueError, match="named 1, but the fit was made with 0"):
        plain.predict(pd.DataFrame(X)[[1, 0]])


@pytest.mark.parametrize(
    "names", [("northing", "easting"), ("y_km", "x_km"), ("N", "E"), ("utmNorth", "utmEast")]
)
def test_points_go_into_the_columns_that_they_are_named_for(names, plain):
    result = fit(pd.DataFrame(X[:, ::-1], columns=names))
    for points in (gpd.GeoSeries.from_xy(*X.T + 1), shapely.points(X + 1)):
        assert_close(result.predict(points), plain.predict(X + 1), 1e-7)


@pytest.mark.parametrize("names", [["depth", "north", "east"], ["depth", "a", "b"]])
def test_points_beside_another_column(names):
    x = np.column_stack([TABLE.wet, X[:, ::-1] if "east" in names else X])
    result = fit(pd.DataFrame(x, columns=names))
    new = gpd.GeoDataFrame({"depth": TABLE.wet}, geometry=shapely.points(X))
    assert_close(result.predict(new), result.predict(x), 1e-12)
    if "east" in names:
        assert_close(result.predict(new.to_numpy()), result.predict(x), 1e-12)


def test_points_that_are_probably_astray_warn():
    with pytest.warns(gp.FitWarning, match="would be near if swapped"):
        fit(X + [38, -121]).predict(shapely.Point(-118, 40))
    with pytest.warns(gp.FitWarning, match="taken to be in WGS 84 / UTM zone 33N"):
        fit(gpd.GeoSeries.from_xy(*(X + [5e5, 5e6]).T, crs=32633)).predict(shapely.Point(15, 45))


def test_longitude_and_latitude_by_their_names():
    result, degrees = fit(gpd.GeoSeries.from_xy(*X.T, crs=4326)), {"lat": NORTH, "lon": EAST}
    expected = result.predict(MESH).mean
    named = GRID.assign_coords(axis=["lon", "lat"]).isel(axis=BACK)
    for new in (xr.Dataset(coords=degrees), named, shapely.points(MESH)):
        assert_close(result.predict(new).mean, expected, 1e-12)
    with pytest.raises(ValueError, match="swapped"):
        gp.lonlat_to_xyz(pd.Series(NORTH, name="lat"), pd.Series(EAST, name="lon"))


@pytest.mark.parametrize("convert", [list, np.array, pd.Series, shapely.MultiPoint])
def test_shapely_points(convert, plain):
    result = fit(convert(list(shapely.points(X))))
    assert_same_fit(result, plain)
    assert_close(result.predict(shapely.Point(1, 2)), plain.predict([1, 2]), 1e-9)
    got = plain.predict([shapely.Point(1, 2), None, shapely.Point()]).mean
    assert np.isnan(got).tolist() == [False, True, True]
    with pytest.raises(ValueError, match="LineString geometries in rows 1"):
        result.predict([shapely.Point(1, 2), shapely.LineString(X)])


def test_degrees_as_users_have_them():
    assert_close(gp.lonlat_to_xyz([375, -400], 10), gp.lonlat_to_xyz([15, -40], [10, 10]), 1e-13)
    rows = gp.lonlat_to_xyz(*MESH.reshape(4, 2).T)
    for sparse in (False, True):
        assert_close(
            gp.lonlat_to_xyz(*np.meshgrid(EAST, NORTH, sparse=sparse)), rows.reshape(2, 2, 3)
        )
    assert_close(gp.lonlat_to_xyz(GRID[..., 0], GRID[::-1, :, 1].T), rows.reshape(2, 2, 3))
    assert_close(gp.lonlat_to_xyz(*MESH.reshape(4, 2).T[..., None]), rows)
    assert_close(gp.lonlat_to_xyz(EAST[0], NORTH[0]), rows[0])
    with pytest.raises(ValueError, match="Pass degrees"):
        gp.lonlat_to_xyz([5e5], [10])


def test_categories_held_by_arrow_and_xarray():
    codes = np.resize([70, 10, 20], 50)
    frame = pd.DataFrame({"soil": pd.Categorical(codes)})
    table, expected = pa.table(frame), fit(covariates=np.column_stack([codes == 20, codes == 70]))
    chunks = pa.chunked_array([pa.array(part).dictionary_encode() for part in np.split(codes, 2)])
    arrow_frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    for soil in (table, table["soil"], arrow_frame, frame.to_xarray()):
        result = fit(covariates=soil)
        assert_same_fit(result, expected)
        assert_close(result.predict(X, chunks), result.predict(X, codes), 1e-12)
    assert result.cross_validate(pa.array(X[:, 0] // 5).dictionary_encode()).rmse == (
        result.cross_validate(X[:, 0] // 5).rmse
    )
    gap = pa.array([10, None]).dictionary_encode()
    assert np.isnan(result.predict(X[:2], gap).mean).tolist() == [False, True]


@pytest.mark.parametrize("convert", [pa.table, pl.DataFrame, dict, pd.DataFrame.to_records])
def test_other_tables_are_matched_by_name(convert, result):
    table = pd.concat([TABLE, SITES], axis=1).iloc[:, ::-1]
    assert_close(result.predict(convert(table), convert(table)), result.predict(SITES, TABLE))


@pytest.mark.parametrize(
    ("x", "label"),
    [
        (np.insert(X * 0.4 + [5e5, 5.5e6], 2, TABLE.wet, 1), "column 0"),
        (np.insert(X * 0.4, 1, 5.5e6, 1), "column 0"),  # all but equally far from the origin
        (gp.lonlat_to_xyz(*(X * 1e-4 + 45).T), "longitude"),
        (gp.lonlat_to_xyz(*X.T, radius=1), "longitude"),
    ],
)
def test_only_a_sphere_is_mapped_as_one(x, label):
    result = fit(x)
    assert result.plot_map()[0].get_xlabel() == label
    plt.close("all")


def test_splitters_give_their_folds():
    y = np.where(np.arange(50) == 7, np.nan, Y)
    result, groups = fit(y=y), X[:, 0] // 2
    splitter = model_selection.KFold(4, shuffle=True, random_state=1)
    labels = np.empty(50)
    for fold, (_, test) in enumerate(splitter.split(X)):
        labels[test] = fold
    for folds, same in [
        (splitter, labels),
        (list(splitter.split(X)), labels),
        (model_selection.PredefinedSplit(labels), 2**60 + labels.astype(int)),
        (model_selection.LeaveOneGroupOut().split(X, groups=groups), groups),
        (model_selection.LeaveOneOut(), None),
    ]:
        assert result.cross_validate(folds).rmse == result.cross_validate(same).rmse
    for folds, message in [
        (model_selection.ShuffleSplit(random_state=0), "no row twice"),
        (model_selection.RepeatedKFold(random_state=0), "no row twice"),
        ([(range(30), range(29, 40))], "which it also tests"),
        ([(range(0), range(29, 40))], "trains on no response"),
        (model_selection.GroupKFold(), "groups=groups"),
        (splitter.split(np.arange(60)), "among the 50 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.cross_validate(folds)
