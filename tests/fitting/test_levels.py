"""Text, categorical and boolean covariates, against fits to columns encoded by hand."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gp
from tests.fitting.common import flat, simulate
from tests.reference import assert_close

pl = pytest.importorskip("polars")

X, FIELD, DEPTH = simulate(n=60, replicates=1)
DEPTH, CODE = DEPTH[:, 0], np.arange(60) % 3
NAMES = ["clay", "loam", "sand"]
SOIL, INDICATORS = np.array(NAMES)[CODE], np.eye(3)[CODE]
Y = FIELD + CODE**2


def fit(covariates, y=Y, **options):
    return gp.fit_matern(X, y, covariates=covariates, nu=1.0, **options)


def assert_same_fit(result, expected):
    assert_close(flat(result.params), flat(expected.params), 1e-9)


@pytest.fixture(scope="module")
def by_hand():
    return fit(INDICATORS[:, 1:])


@pytest.mark.parametrize(
    "soil",
    [
        SOIL,
        SOIL.tolist(),
        SOIL.astype("S"),
        SOIL.astype(np.dtypes.StringDType()),
        pd.Series(SOIL),
        pd.Series(SOIL, dtype="string"),
        pd.Categorical(SOIL, ["peat", *NAMES]),
        pd.Categorical(CODE * 2.5),
        pd.Categorical(CODE.astype(str)),
        CODE.astype(str),
        pd.cut(CODE, 3),
        pl.Series(SOIL),
        pl.DataFrame({"soil": SOIL}, schema={"soil": pl.Categorical}),
        pl.Series(SOIL, dtype=pl.Enum(["peat", *NAMES])),
    ],
)
def test_levels_become_contrasts(soil, by_hand):
    result = pickle.loads(pickle.dumps(fit(soil)))
    assert_same_fit(result, by_hand)
    expected = by_hand.predict(X[:2] + 1, INDICATORS[1:3, 1:])
    assert_close(result.predict(X[:2] + 1, soil[1:3]), expected, 1e-9)


@pytest.mark.parametrize(
    "soil", [pd.Categorical(SOIL, NAMES[::-1]), pl.Series(SOIL, dtype=pl.Enum(NAMES[::-1]))]
)
def test_a_categorical_keeps_its_order(soil):
    assert_same_fit(fit(soil), fit(INDICATORS[:, [1, 0]]))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("mean", ["constant", "zero"])
def test_a_mixed_table(frame, mean):
    wet, side = DEPTH > 4, np.where(X[:, 0] > 5, "west", "east")
    table = frame({"wet": wet, "depth": DEPTH, "soil": SOIL, "side": side})
    encoded = np.column_stack([wet, DEPTH, INDICATORS[:, int(mean != "zero") :], side == "west"])
    result, expected = fit(table, mean=mean), fit(encoded, mean=mean)
    reopened = pickle.loads(pickle.dumps(result))
    assert_same_fit(reopened, expected)
    assert reopened.summary() == result.summary()
    for term in ("wet = True", "depth", "soil = loam", "soil = sand", "side = west"):
        assert f"covariate {term}\n" in result.summary()
    assert ("soil = clay" in result.summary()) == (mean == "zero")
    new = frame({"side": side, "soil": SOIL, "other": SOIL, "depth": DEPTH, "wet": wet * 1})
    means = expected.predict(X + 1, encoded).mean
    assert_close(reopened.predict(X + 1, new).mean, means, 1e-9)
    assert_close(result.model(torch.tensor(np.hstack([X + 1, encoded]))).mean, means, 1e-8)


def test_rows_of_numbers_and_text():
    rows = list(zip(DEPTH.tolist(), SOIL.tolist(), strict=True))
    assert_same_fit(fit(rows), fit(np.column_stack([DEPTH, INDICATORS[:, 1:]])))


def test_levels_without_a_response_are_dropped():
    soil, y = ["bog", None, *SOIL[2:]], np.r_[np.nan, np.nan, Y[2:]]
    result = fit(soil, y)
    assert_same_fit(result, fit(INDICATORS[:, 1:], y))
    with pytest.raises(ValueError, match="not seen: 'bog'"):
        result.predict(X[:2], ["clay", "bog"])
    means = result.predict([X[0], X[1], [np.nan, 1]], ["clay", None, "bog"]).mean
    assert np.isnan(means).tolist() == [False, True, True]


def test_numbers_and_their_categoricals_serve_for_each_other(by_hand):
    expected = by_hand.predict(X + 1, INDICATORS[:, 1:])
    assert_close(fit(pd.Categorical(CODE)).predict(X + 1, CODE * 1.0), expected, 1e-9)
    result = fit(CODE * 7)
    assert_close(result.predict(X, pd.Categorical(CODE * 7)), result.predict(X, CODE * 7))
    with pytest.raises(ValueError, match="holds text .* made with plain numbers"):
        result.predict(X, SOIL)


DECIMALS = [f"{depth:.2f}" for depth in DEPTH]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (DECIMALS, "numbers read as text"),
        (pd.Categorical(DECIMALS), "numbers read as text"),
        (pl.Series(["1,5", "2,5"] * 30), "numbers read as text, such as '1,5'"),
        (["n/a", *DEPTH[1:]], "numbers read as text.*beside 'n/a'"),
        (["1", "2", "n/a"] * 20, "numbers read as text"),
        (["2020-01-05", "2020-03-01"] * 30, "dates read as text"),
        ([f"plot {min(k, 55)}" for k in range(60)], "56 levels in 60 rows.*identifier"),
        (pd.Categorical(DEPTH), "identifier"),
        (pd.DataFrame({"sandy": CODE == 2, "soil": SOIL}), "column 'soil' .* columns 'sandy'"),
        (pd.Series(["clay"] * 60, name="soil"), "collinear: column 'soil' is the same"),
        (
            pd.DataFrame(
                {"soil": SOIL, "depth": DEPTH, "texture": np.where(CODE, "fine", "rough")}
            ),
            "column 'texture' .* columns 'soil'. Drop",
        ),
        ([None, *SOIL[1:]], "missing values beside a response in rows 0 "),
    ],
)
def test_columns_that_are_no_levels(covariates, message):
    with pytest.raises(ValueError, match=message):
        fit(covariates)


@pytest.mark.parametrize(
    "change",
    [{"levels": ["clay", "loam"]}, {"levels": ["a", "a", "b"]}, {"kind": "?"}, {"baseline": False}],
)
def test_a_damaged_encoding(change, tmp_path):
    path = tmp_path / "fit.npz"
    fit(SOIL).save(path)
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"]))
    header["data"]["covariate_encodings"][0] |= change
    np.savez(path, **{**arrays, "header": json.dumps(header)})
    with pytest.raises(ValueError, match="is damaged"):
        gp.load_fit(path)


@pytest.mark.slow
def test_polars_needs_no_other_library():
    script = """
import datetime, sys
import numpy as np
import gp
assert not {"pandas", "polars", "geopandas", "xarray"} & set(sys.modules)
import polars as pl
start = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
table = pl.DataFrame(
    {"day": [start + datetime.timedelta(k) for k in range(30)], "soil": ["a", "b"] * 15}
)
result = gp.fit_matern(table["day"], np.sin(np.arange(30)), covariates=table[["soil"]], nu=1)
assert np.isfinite(result.predict(table["day"], table).mean).all()
assert not {"pandas", "pyarrow", "geopandas", "xarray"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(gp.__file__).parents[1])
