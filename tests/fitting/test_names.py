"""Held values are paired with a fit's variables, columns and levels by name."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import gp
from tests.fitting.common import simulate
from tests.reference import assert_close

X, Y, HEIGHT = simulate(n=50, replicates=2)
SITES = pd.DataFrame(X, columns=["east", "north"])
SOIL = pd.Categorical(np.resize(["sand", "clay", "loam"], 50), ["sand", "loam", "clay"])
TABLE = pd.DataFrame({"soil": SOIL, "height": HEIGHT[:, 0], "use": np.resize(["wood", "farm"], 50)})
HELD = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3}


def trend(result):
    return result.predict(X, TABLE, component="trend").mean


@pytest.mark.parametrize("mean", ["constant", "zero"])
@pytest.mark.parametrize("hand_on", [dict, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_coefficients_follow_columns_and_levels(mean, hand_on):
    earlier = gp.fit_matern(X, Y[:, 0], covariates=TABLE, mean=mean, fixed=HELD)
    table = TABLE[["use", "height", "soil"]].astype({"soil": str})
    later = gp.fit_matern(X, Y[:, 0], covariates=table, mean=mean, fixed=hand_on(earlier.params))
    assert_close(trend(later), trend(earlier), 1e-12)


def test_a_level_may_be_absent_and_other_names_are_refused():
    earlier = gp.fit_matern(X, Y[:, 0], covariates=TABLE, fixed=HELD)
    rows, held = SOIL != "sand", earlier.params
    later = gp.fit_matern(X[rows], Y[rows, 0], covariates=TABLE[rows], fixed=held)
    assert_close(
        later.predict(X[rows], TABLE[rows], component="trend").mean, trend(earlier)[rows], 1e-12
    )
    with pytest.raises(ValueError, match="other names .* np.array"):
        gp.fit_matern(X, Y[:, 0], covariates=TABLE.rename(columns={"height": "depth"}), fixed=held)


def test_variables_and_ranges():
    y, options = pd.DataFrame(Y, columns=["lead", "zinc"]), {"joint": True, "anisotropy": "axes"}
    held = HELD | {"sigma": [1, 3], "rho": [[1, 2], [3, 4]], "correlation": 0.5}
    earlier = gp.fit_matern(SITES, y, fixed=held | {"nugget_correlation": 0}, **options)
    later = gp.fit_matern(SITES.iloc[:, ::-1], y.iloc[:, ::-1], fixed=earlier.params, **options)
    assert later.params["rho"].tolist() == [[4, 3], [2, 1]]
    assert_close(later.log_likelihood, earlier.log_likelihood, 1e-10)


def test_angles_need_the_columns_in_their_order():
    held = HELD | {"rho": [3, 1], "angle": 0.3}
    earlier = gp.fit_matern(SITES, Y, anisotropy="full", fixed=held)
    with pytest.raises(ValueError, match="in the earlier order"):
        gp.fit_matern(SITES.iloc[:, ::-1], Y, anisotropy="full", fixed=earlier.params)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_dict_or_a_series_names_its_entries(kind):
    held = HELD | {"rho": kind({"north": 2.0, "east": 5.0}), "beta": kind({"height": 0.7})}
    result = gp.fit_matern(SITES, Y, covariates=TABLE, anisotropy="axes", fixed=held)
    assert result.params["rho"].tolist() == [5, 2]
    assert np.isnan(result.stderr["beta"]).tolist() == [False, False, False, True, False]


def test_params_act_as_plain_arrays():
    beta = gp.fit_matern(X, Y[:, 0], covariates=TABLE, fixed=HELD).params["beta"]
    assert type(2 * beta) is type(beta[::-1]) is np.ndarray and type(beta.sum()) is np.float64
    assert repr(beta) == repr(np.array(beta))
