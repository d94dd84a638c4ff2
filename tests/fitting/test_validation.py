"""Cross-validation against really leaving rows out, and the maps."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import gp
from tests.fitting.common import covariance, simulate, with_constant
from tests.fitting.test_models import TWO_SCALES, awkward
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")


def left_out(params, x, y, design, folds, noise=0.0):
    """Universal kriging of each fold from a bordered system without it. -1 is no fold."""
    y = y.reshape(len(x), -1)
    rows, replicates = np.nonzero(~np.isnan(y))
    matrix = covariance(params, x[rows], x[rows]) * np.equal.outer(replicates, replicates)
    matrix += np.diag(np.broadcast_to(noise, y.shape)[rows, replicates] + params["nugget"])
    mean, variance = np.full((2, *y.shape), np.nan)
    for fold in set(folds[rows]) - {-1}:
        out, terms = folds[rows] == fold, design[rows][folds[rows] != fold]
        system = np.block([[matrix[~out][:, ~out], terms], [terms.T, 0 * terms.T @ terms]])
        sides = np.vstack([matrix[~out][:, out], design[rows][out].T])
        weights = np.linalg.solve(system, sides)
        cells = rows[out], replicates[out]
        mean[cells] = weights[: len(terms)].T @ y[rows, replicates][~out]
        variance[cells] = np.diag(matrix)[out] - (weights * sides).sum(0)
    return mean.squeeze(), variance.squeeze()


@pytest.mark.parametrize("options", [{}, {"reml": True, "components": 2, "nu": 1.5}])
def test_with_gaps_repeats_and_known_noise(options):
    x, y, covariate, noise = (a[:, :3] for a in awkward(**TWO_SCALES))
    result = gp.fit_matern(x, y, covariates=covariate, noise=noise, **options)
    blocks = np.nan_to_num(x[:, 0] // 4)
    for given, folds in [(None, np.arange(76)), (blocks, blocks), (np.arange(76) % 4,) * 2]:
        got = result.cross_validate(given, plug_in=True)
        expected = left_out(result.params, x, y, with_constant(covariate), folds, noise)
        assert_close([got.mean, got.variance], expected, 1e-7)


def test_scores_and_ways_to_name_folds():
    x, y, _ = simulate(n=30, replicates=1)
    result = gp.fit_matern(x, y, mean="zero", nugget=False)
    got = pickle.loads(pickle.dumps(result.cross_validate(plug_in=True)))
    assert_close(
        [got.mean, got.variance], left_out(result.params, x, y, x[:, :0], np.arange(30)), 1e-8
    )
    sd, scores = np.sqrt(got.variance), []
    for value, predictive in zip(y, map(norm, got.mean, sd), strict=True):
        below = quad(lambda t, f=predictive: f.cdf(t) ** 2, -np.inf, value)[0]
        scores.append(below + quad(lambda t, f=predictive: f.sf(t) ** 2, value, np.inf)[0])
    assert_close(got.crps, np.mean(scores), 1e-6)
    assert_close(got.rmse, np.sqrt(np.mean((y - got.mean) ** 2)), 1e-12)
    assert got.coverage == np.mean(np.abs(y - got.mean) < 1.959964 * sd)
    words = np.array(["west", "middle", "east"])[(x[:, 0] // 3.4).astype(int)]
    by_number = result.cross_validate(x[:, 0] // 3.4).crps
    for folds in (words, words.tolist(), pd.Series(words, dtype="category")):
        assert result.cross_validate(folds).crps == by_number
    assert result.cross_validate(30).rmse == got.rmse != result.cross_validate(3).rmse
    assert result.cross_validate(3).crps == result.cross_validate(3).crps
    for bad in (1, 31, 2.5, True, "blocks", np.zeros(30), words[1:], [None, *words[1:]]):
        with pytest.raises(ValueError, match="fold"):
            result.cross_validate(bad)


@pytest.fixture(scope="module")
def large():
    x, y, covariate = simulate(n=700, replicates=1, rho=1.5)
    x[-20:] = x[:20]
    return gp.fit_matern(x, y, covariates=covariate, neighbors=10), x, y, covariate


@pytest.mark.parametrize("kind", ["random", "halves", "blocks"])
def test_with_neighbours(large, kind):
    result, x, y, covariate = large
    by_kind = {
        "random": np.arange(700) % 5,
        "halves": np.arange(700) % 2,
        "blocks": x // 4 @ [1, 3],
    }
    got = result.cross_validate(by_kind[kind])
    mean, variance = left_out(result.params, x, y, with_constant(covariate), by_kind[kind])
    assert 1e-6 < np.mean((got.mean - mean) ** 2 / variance) < 0.003
    assert_close(got.variance, variance, 0.05)


def test_leaving_one_out_with_neighbours(large):
    result, x, y, covariate = large
    got = result.cross_validate()
    for row in (0, 100, 400, 699):
        mean, variance = left_out(
            result.params, x, y, with_constant(covariate), np.where(np.arange(700) == row, 0, -1)
        )
        assert abs(got.mean[row] - mean[row]) < 0.15 * np.sqrt(variance[row])
        assert_close(got.variance[row], variance[row], 0.03)


def test_a_level_that_one_fold_holds_is_not_scored():
    x, y, _ = simulate(n=40, replicates=1)
    result = gp.fit_matern(x, y, covariates=["rare"] + ["common"] * 39, nu=1.0)
    with pytest.warns(gp.FitWarning, match="Rows 0 .* not scored"):
        got = result.cross_validate(np.arange(40) // 10)
    expected = left_out(result.params, x[1:], y[1:], np.ones((39, 1)), np.arange(1, 40) // 10)[0]
    assert np.isnan(got.mean[0]) and np.isfinite(got.rmse)
    assert_close(got.mean[1:10], expected[:9], 1e-8)


def test_the_map_is_the_prediction():
    x, y, covariate = simulate(n=50)
    result = gp.fit_matern(x, y, covariates=np.column_stack([x[:, 0], covariate]), nu=1.0)
    axes, corner = result.plot_map(replicate=1), [x[:, 0].max(), x[:, 1].min()]
    mean, variance = result.predict([corner], [[corner[0], covariate.mean()]], nugget=False)
    assert_close(
        [ax.images[0].get_array()[0, -1] for ax in axes], [mean[0, 1], variance[0, 1] ** 0.5], 1e-9
    )
    assert "covariates at their means" in axes[0].figure.get_suptitle()
    with pytest.raises(ValueError, match="from 0 to 1"):
        result.plot_map(replicate=2)
    plt.close("all")


def test_maps_of_a_line_and_of_a_globe_in_time():
    x, y, _ = simulate(n=50, replicates=1)
    line = gp.fit_matern(x[:, 0], y, nu=1.0)
    along, drawn = line.plot_map()[0].lines[0].get_data()
    assert_close(drawn, line.predict(along).mean, 1e-9)
    lon, lat, days = 175 + x[:, 0], 40 + x[:, 1], np.arange(50.0)
    globe = gp.fit_matern(
        np.column_stack([gp.lonlat_to_xyz(lon, lat), days]), y, nu=1.0, anisotropy=[0, 0, 0, 1]
    )
    image = globe.plot_map()[0].images[0]
    assert_close(image.get_extent(), [lon.min(), lon.max(), lat.min(), lat.max()], 1e-12)
    middle = [[np.linspace(each.min(), each.max(), 120)[k]] for each, k in ((lon, 70), (lat, 50))]
    point = np.append(gp.lonlat_to_xyz(*middle), 24.5)
    assert_close(image.get_array()[50, 70], globe.predict([point]).mean[0], 1e-9)
    plt.close("all")
