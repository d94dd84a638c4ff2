"""Dates and durations, against fits to days counted by hand."""

import datetime
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import gp
from tests.fitting.common import flat, simulate
from tests.reference import assert_close

pl = pytest.importorskip("polars")

X, FIELD, _ = simulate(n=50, replicates=1)
DAYS = np.arange(50) * 3.0
RNG = np.random.default_rng(0)
Y = np.sin(DAYS / 15) + 0.2 * RNG.standard_normal(50)
DATES = np.datetime64("2021-03-01") + DAYS.astype("timedelta64[D]")
FIRST_DAY = (datetime.date(2021, 3, 1) - datetime.date(1970, 1, 1)).days
NAIVE = pd.Series(DATES, name="when")
ZONED = NAIVE.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo")  # across a change of the clocks


@pytest.fixture(scope="module")
def by_hand():
    return gp.fit_matern(DAYS, Y, nu=1.5)


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.astype("datetime64[ns]"),
        DATES.tolist(),
        list(DATES.astype("datetime64[ns]")),
        list(DATES.astype("datetime64[ns]")[:, None]),
        DATES - DATES[0],
        (DATES - DATES[0]).tolist(),
        NAIVE,
        NAIVE.astype("category"),
        NAIVE.dt.to_period("D"),
        NAIVE - NAIVE[0],
        ZONED,
        ZONED.tolist(),
        [time.to_pydatetime() for time in ZONED],
        pd.DatetimeIndex(ZONED),
        pl.Series(DATES),
        pl.Series(DATES.astype("datetime64[ms]")).dt.convert_time_zone("Europe/Oslo"),
        pl.DataFrame({"lag": (DATES - DATES[0]).astype("timedelta64[us]")}),
    ],
)
def test_times_are_days(times, by_hand):
    result = pickle.loads(pickle.dumps(gp.fit_matern(times, Y, nu=1.5)))
    assert_close(flat(result.params), flat(by_hand.params), 1e-8)
    assert_close(result.predict(times[4:7]), by_hand.predict(DAYS[4:7]), 1e-8)
    assert "measured in days" in result.summary() and "(days)" in result.summary()


def test_zones_and_gaps(by_hand):
    result, expected = gp.fit_matern(ZONED, Y, nu=1.5), by_hand.predict([0.25]).mean[0]
    time = datetime.datetime(2021, 3, 1, 15, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo"))
    in_tokyo = pl.Series([time, None]).dt.convert_time_zone("Asia/Tokyo")
    for new in ([time, None], [time, pd.NaT], pd.Series([time, pd.NaT]), in_tokyo):
        mean = result.predict(new).mean
        assert_close(mean[0], expected, 1e-8)
        assert np.isnan(mean[1])
    for new, message in [(NAIVE, "without a time zone"), (DAYS, "plain numbers")]:
        with pytest.raises(ValueError, match=f"{message}.*made with dates with a time zone"):
            result.predict(new)
    with pytest.raises(ValueError, match="made with plain numbers"):
        by_hand.predict(DATES)


def test_dates_as_covariates():
    result = gp.fit_matern(X, FIELD, covariates=NAIVE, nu=1.0)
    expected = gp.fit_matern(X, FIELD, covariates=FIRST_DAY + DAYS, nu=1.0)
    assert_close(flat(result.params), flat(expected.params), 1e-9)
    assert "covariate when (days)" in result.summary()


@pytest.mark.filterwarnings("ignore:.*(standard error|bound):gp.FitWarning")
def test_space_and_time():
    x = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "when": NAIVE})
    result = gp.fit_matern(x, FIELD + Y, nu=1.0)
    plain = gp.fit_matern(np.c_[X[:, :2], DAYS], FIELD + Y, nu=1.0, anisotropy=[0, 0, 1])
    assert_close(result.log_likelihood, plain.log_likelihood, 1e-8)
    shared = gp.fit_matern(x, FIELD + Y, nu=1.0, anisotropy=[0, 0, 0])
    assert "east, north, when (days)" in shared.summary()
    apart = gp.fit_matern(x, FIELD + Y, nu=1.0, components=[["east", "north"], ["when"]])
    assert apart.params["rho"].shape == (2,)
    summary = pickle.loads(pickle.dumps(result)).summary()
    assert "  east, north\n" in summary and "  when (days)\n" in summary


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([np.datetime64("NaT", "D"), *DATES[1:]], "missing values beside a response in rows 0 "),
        ([1, *(DATES - DATES[0])[1:]], "durations mixed with plain numbers"),
        ([ZONED[0], *NAIVE[1:]], "without a time zone mixed with dates with"),
        (DATES.astype(str), "holds text"),
        (np.arange(50).astype("timedelta64[M]"), "Months"),
        (DATES[0] + np.arange(50).astype("timedelta64[us]"), "too short a time"),
    ],
)
def test_bad_times(x, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(x, Y)
