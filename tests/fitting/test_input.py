import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import gp
from tests.fitting.common import simulate
from tests.reference import assert_close

X, Y, COVARIATE = simulate(n=120, replicates=1)
# Whole numbers below 2^24 are the same in every type.
X, Y = np.round(X * 100), np.round((Y - 0.7 * COVARIATE[:, 0]) * 100)


@pytest.fixture(scope="module")
def nu():
    return gp.fit_matern(X, Y).params["nu"]


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Int64"),
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
        lambda a: np.asfortranarray(a[::-1])[::-1],
    ],
)
def test_containers_and_types(convert, nu):
    assert gp.fit_matern(convert(X), convert(Y)).params["nu"] == nu


def test_points_on_a_line():
    t = np.linspace(0, 1, 80)
    y = np.random.default_rng(0).standard_normal(80).cumsum()
    result = gp.fit_matern(pd.Series(t), y, nugget=False)
    assert_close(result.predict(t[:3].tolist()).mean, y[:3], 1e-9)


@pytest.mark.parametrize("options", [{}, {"anisotropy": "full"}, {"neighbors": 2}])
def test_units_and_origins_do_not_matter(options):
    grid = np.stack(np.meshgrid(*[np.arange(11) * 0.7] * 2), -1).reshape(-1, 2)
    y = np.random.default_rng(0).standard_normal((11, 11)).cumsum(0).cumsum(1).ravel()
    x, y = (grid, y) if "neighbors" in options else (X, Y)
    fits = [
        gp.fit_matern(a * x + b, c * y + d, nugget="neighbors" not in options, **options)
        for a, b, c, d in [(1, 0, 1, 0), (1e6, 0, 1e-6, 0), (1e-6, 0, 1e6, 0), (1, 1e6, 1, 1e6)]
    ]
    assert_close([fit.params["nu"] for fit in fits], fits[0].params["nu"], 1e-7)
    assert_close(fits[1].stderr["rho"], fits[0].stderr["rho"] * 1e6, 1e-6)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": changed(X, (7, 1), np.nan)}, r"x holds NaN.*rows 7 .*columns 1"),
        ({"y": changed(Y, [3, 9], np.inf)}, "y holds inf in rows 3, 9"),
        ({"covariates": np.ma.masked_array(X[:, 0], np.arange(120) == 5)}, "rows 5"),
        ({"covariates": [None, *X[1:, 0]]}, "rows 0"),
        ({"y": Y[:-1]}, "x has 120, y has 119"),
        ({"x": pd.DataFrame({"east": X[:, 0], "town": "a"})}, "text.*'town'"),
        ({"y": pd.date_range("2020", periods=120)}, "y holds dates"),
        ({"x": X * 1j}, "not real"),
        ({"x": [[1, 2], [3]]}, "differ in length"),
        ({"x": X[None]}, "shape"),
        ({"x": X * 0}, "same site"),
        ({"x": X * [1, 0], "anisotropy": "axes"}, "Columns 1 of x are constant"),
        ({"y": Y * 0 + 0.1}, "y is constant"),
        ({"covariates": Y * 3}, "y is constant once"),
        ({"covariates": np.full(120, 0.1)}, "collinear: column 0"),
        (
            {"covariates": pd.DataFrame({"a": X[:, 0], "b": 3 - X[:, 0] / 7})},
            "collinear: column 'b'",
        ),
        ({"x": X[:4], "y": Y[:4]}, "Too few points"),
        ({"x": [], "y": []}, "Too few points"),
        ({"x": changed(X, 11, X[2]), "nugget": False}, r"duplicate sites in rows \(2, 11\)"),
        (
            {"x": np.arange(400_000), "y": np.arange(400_000) % 7, "neighbors": 400_000},
            "memory.*neighbors=30",
        ),
        ({"mean": "linear"}, "covariates"),
        ({"nu": 0}, "nu is 0"),
        ({"nugget": -1}, "nugget is -1"),
        ({"neighbors": 0}, "neighbors is 0"),
        ({"anisotropy": True}, "axes"),
        ({"method": "adam"}, "newton"),
        ({"init": {"range": 1}}, "unknown names"),
        ({"init": {"rho": -1}}, "rho"),
        ({"distributed": True}, "neighbors=30"),
        ({"distributed": True, "neighbors": 5}, "torchrun"),
    ],
)
def test_errors_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(**{"x": X, "y": Y, **arguments})


def test_new_columns_are_matched_by_name_and_data_are_copied():
    frame = pd.DataFrame(X.copy(), columns=["east", "north"])
    result = gp.fit_matern(frame, Y, covariates=COVARIATE)
    expected = result.predict(X[:3], COVARIATE[:3]).mean
    swapped = frame[["north", "east"]][:3].copy()
    frame[:] = 0
    assert_close(result.predict(swapped, COVARIATE[:3], neighbors=120).mean, expected, 1e-9)
    with pytest.raises(ValueError, match="1 covariates"):
        result.predict(X)
    with pytest.raises(ValueError, match=r"shape \(m, 2\)"):
        result.predict(X[:3, 0], [1.0])


def test_chordal_coordinates():
    xyz = gp.lonlat_to_xyz([0, 90, 179.5, -179.5, 10], [0, 0, 0, 0, 90], radius=1)
    assert_close(xyz[[0, 1, 4]], np.eye(3), atol=1e-15)
    assert_close(np.linalg.norm(xyz[2] - xyz[3]), 2 * np.sin(np.radians(0.5)), 1e-12)
    with pytest.raises(ValueError, match="longitude first"):
        gp.lonlat_to_xyz([40], [-100])


MASKED = np.ma.masked_array(changed(X, (5, 1), -9999), changed(np.zeros(X.shape, bool), (5, 1), 1))


@pytest.mark.parametrize(
    "x", [list(MASKED), tuple(MASKED), [list(row) for row in MASKED], list(MASKED[:, 1])]
)
def test_a_mask_inside_a_list(x):
    with pytest.raises(ValueError, match="rows 5 "):
        gp.fit_matern(x, Y)


TABLE = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "depth": COVARIATE[:, 0], "y": Y})


def test_rows_in_another_order_are_refused():
    x, shuffled = TABLE[["east", "north"]], TABLE.sort_values("depth")
    with pytest.raises(ValueError, match="x and covariates .* different orders"):
        gp.fit_matern(x, TABLE.y, covariates=shuffled[["depth"]])
    result = gp.fit_matern(x, TABLE.y, covariates=shuffled[["depth"]].set_axis(x.index))
    by_position = gp.fit_matern(X, Y, covariates=shuffled.depth.to_numpy())
    assert result.log_likelihood == by_position.log_likelihood
    with pytest.raises(ValueError, match="x_new and covariates .* different orders"):
        result.predict(x, shuffled.depth)
    with pytest.raises(ValueError, match="y and covariates"):
        gp.fit_matern(X, shuffled.y, covariates=TABLE.depth)
    with pytest.raises(ValueError, match="longitude and latitude"):
        gp.lonlat_to_xyz(TABLE.depth, shuffled.depth)
    with warnings.catch_warnings(action="error"):
        result.predict(x[:3], TABLE.depth[5:8])  # other labels say nothing about the order


@pytest.mark.parametrize("fitted", ["depth", ["depth"]])
def test_a_series_of_another_name(fitted):
    result = gp.fit_matern(X, Y, covariates=TABLE[fitted])
    with pytest.raises(ValueError, match="'east', but the fit was made with 'depth'"):
        result.predict(X, TABLE.east)
    got = result.predict(X, TABLE.east.rename("depth"))
    assert_close(got.mean, result.predict(X, X[:, 0]).mean)
