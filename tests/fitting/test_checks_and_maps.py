"""Residuals, and what the plots show."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gp
from tests.fitting.common import covariance, simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
TRUTH = {"sigma": 2.0, "rho": 3.0, "nu": 1.1, "nugget": 0.3}
X, Y, COVARIATE = simulate(60, replicates=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_gaussian_residuals_are_the_standardised_errors_of_leaving_one_out():
    y = np.where(np.arange(60) == 0, np.nan, Y)
    found = gp.fit_matern(X, y, mean="zero", fixed=TRUTH).residuals()
    inverse = np.linalg.inv(covariance(TRUTH, X[1:], X[1:]) + 0.3 * np.eye(59))
    assert np.isnan(found[0])
    assert_close(found[1:], inverse @ Y[1:] / np.sqrt(np.diag(inverse)), 1e-8)


def test_residuals_of_counts_lie_within_their_steps_and_show_a_wrong_family():
    rng = np.random.default_rng(0)
    x, options = rng.random((300, 2)), {"family": "poisson", "nugget": False, "components": 0}
    counts = rng.poisson(2, 300)
    result = gp.fit_matern(x, counts, fixed={"beta": [np.log(2)]}, **options)
    chances = stats.norm.cdf(result.residuals())
    places = (chances - stats.poisson.cdf(counts - 1, 2)) / stats.poisson.pmf(counts, 2)
    assert places.min() > -0.01 and places.max() < 1.01
    assert stats.kstest(places, "uniform").pvalue > 0.01
    assert np.array_equal(result.residuals(), result.residuals(seed=0))
    assert not np.array_equal(result.residuals(), result.residuals(seed=1))
    assert gp.fit_matern(x, rng.negative_binomial(1, 0.2, 300), **options).residuals().std() > 1.5


def test_censored_residuals_are_drawn_from_their_tails():
    rng = np.random.default_rng(0)
    x, values = rng.random((300, 2)), rng.standard_normal(300)
    sides, held = 1 * (values > 1) - (values < 0), {"beta": [0.0], "nugget": 1.0}
    found = gp.fit_matern(
        x, values.clip(0, 1), censored=sides, components=0, fixed=held
    ).residuals()
    assert_close(found.clip(0, 1), values.clip(0, 1), atol=1e-4)
    assert stats.kstest(found, "norm").pvalue > 0.01


def test_the_residuals_plots():
    result = gp.fit_matern(X, pd.Series(Y, name="depth"), fixed=TRUTH)
    quantiles, against, on_the_map = result.plot_residuals()
    assert_close(quantiles.lines[0].get_ydata(), np.sort(result.residuals()))
    assert_close(against.lines[1].get_xdata(), result.cross_validate().mean, 1e-12)
    assert against.get_xlabel().endswith("of depth")
    assert len(on_the_map.collections[0].get_offsets()) == 60


def test_a_map_is_masked_far_from_the_data_or_to_a_region():
    shapely = pytest.importorskip("shapely")
    x = np.where(X.sum(1, keepdims=True) > 10, 10 - X, X)  # a triangle
    result = gp.fit_matern(x, Y, fixed=TRUTH)
    is_masked = result.plot_map()[0].images[0].get_array().mask
    assert is_masked[-1, -1] and not is_masked[30, 30] and 0.15 < is_masked.mean() < 0.5
    image = result.plot_map(region=shapely.Point(9, 9).buffer(4))[0].images[0]
    assert_close(image.get_extent(), [5, 13, 5, 13], 1e-9)
    assert_close(image.get_array().mask.mean(), 1 - np.pi / 4, atol=0.02)
    with pytest.raises(ValueError, match="holds no polygons"):
        result.plot_map(region=[1, 2])


def test_a_map_takes_the_covariates_that_are_given():
    result = gp.fit_matern(X, pd.Series(Y, name="zinc"), covariates=COVARIATE, fixed=TRUTH)
    grid = np.stack(np.meshgrid(np.arange(10.0), np.arange(8.0)), axis=-1)
    layer = np.where(np.eye(8, 10), np.nan, grid.prod(-1) / 10)
    for points, values in (grid, layer), (grid.reshape(-1, 2)[::-1], layer.ravel()[::-1]):
        ax = result.plot_map(points, values, label="zinc (mg/kg)")[0]
        image = ax.images[0]
        assert_close(image.get_array().filled(np.nan), result.predict(grid, layer).mean, 1e-10)
        assert_close(image.get_extent(), [-0.5, 9.5, -0.5, 7.5], 1e-12)
        assert image.colorbar.ax.get_ylabel() == "zinc (mg/kg)" and not ax.figure.get_suptitle()
    ax = result.plot_map(X)[0]  # scattered points
    assert ax.figure.get_suptitle() == "With the covariates at their means"
    assert ax.collections[0].colorbar.ax.get_ylabel() == "zinc"
    with pytest.raises(ValueError, match="Pass that too"):
        result.plot_map(covariates=layer)


def test_dates_read_as_dates():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(60) * 6, "D")
    ax = gp.fit_matern(pd.DataFrame({"day": days}), Y, fixed=TRUTH).plot_map()[0]
    ax.figure.canvas.draw()
    assert {"2020", "Jul"} <= {label.get_text() for label in ax.get_xticklabels()}
    table = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "day": days})
    assert (
        gp.fit_matern(table, Y, fixed=TRUTH)
        .plot_map()[0]
        .figure.get_suptitle()
        .endswith("day at 2020-06-26")
    )
