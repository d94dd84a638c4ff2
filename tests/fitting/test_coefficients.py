"""Models with no field, tests of coefficients, and comparisons of fits."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gp
from benchmarks import levels
from tests.fitting.common import covariance, simulate
from tests.reference import DATA, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
RNG = np.random.default_rng(0)
# Four varieties in each of six blocks.
X, VARIETY, BLOCK = RNG.random((24, 2)), np.resize(list("abcd"), 24), np.arange(24) // 4
TABLE = pd.DataFrame({"variety": VARIETY})
Y = 0.8 * (VARIETY == "c") + 1.5 * RNG.standard_normal(6)[BLOCK] + RNG.standard_normal(24)
CELLS = Y.reshape(6, 4)


def without_a_field(**options):
    return gp.fit_matern(X, Y, components=0, **options)


def printed_test(result):
    line = re.search(
        r"^variety: F = (\S+) on (\d+) and (\S+) df, p = (\S+)$", result.summary(), re.M
    )
    return list(map(float, line.groups()))


@pytest.mark.parametrize("reml", [False, True])
def test_with_no_field_it_is_least_squares(reml):
    result = without_a_field(covariates=X[:, 0], reml=reml)
    peer, table = stats.linregress(X[:, 0], Y), result.coefficients(0.9)
    assert list(result.params) == ["nugget", "beta"] and "No field" in result.summary()
    assert_close(table["estimate"], [peer.intercept, peer.slope], 1e-9)
    assert_close(table["stderr"], [peer.intercept_stderr, peer.stderr], 1e-9)
    assert_close([table["p"][1], table["df"][1]], [peer.pvalue, 22], 1e-9)
    assert_close(table["upper"][1], peer.slope + stats.t.ppf(0.95, 22) * peer.stderr, 1e-9)
    if not reml:
        left = Y - peer.intercept - peer.slope * X[:, 0]
        assert_close(result.log_likelihood, stats.norm.logpdf(left, 0, left.std()).sum(), 1e-9)


def test_a_factors_test_and_a_comparison_of_means_are_the_analysis_of_variance():
    result, peer = without_a_field(covariates=TABLE), stats.f_oneway(*CELLS.T)
    assert_close(printed_test(result), [peer.statistic, 3, 20, peer.pvalue], 0.02)
    assert_close(result.compare(without_a_field()).p_value, peer.pvalue, 1e-8)
    assert result.compare(without_a_field()) == without_a_field().compare(result)


def test_randomised_blocks_have_their_classical_variances_and_tests():
    result = without_a_field(covariates=TABLE, groups=BLOCK, reml=True)
    error = np.square(CELLS - CELLS.mean(0) - CELLS.mean(1)[:, None] + Y.mean()).sum() / 15
    assert_close(result.params["nugget"], error, 1e-5)
    assert_close(result.params["group_sigma"] ** 2, CELLS.mean(1).var(ddof=1) - error / 4, 1e-5)
    ratio = 6 * CELLS.mean(0).var(ddof=1) / error
    assert_close(printed_test(result), [ratio, 3, 15, stats.f.sf(ratio, 3, 15)], 0.03)
    means, spread = CELLS.mean(0), np.sqrt(error / 3)
    by_name = [{"variety = c": 1, "variety = b": -1}, {"variety = d": 1, "variety = a": -1}]
    for weights in by_name, pd.DataFrame(by_name).fillna(0), [[0, -1, 1, 0], [0, 0, 0, 1]]:
        table = result.contrast(weights)
        assert_close(table["estimate"], [means[2] - means[1], means[3] - means[0]], 1e-8)
        assert_close([table["stderr"], table["df"]], [[spread] * 2, [15] * 2], 0.01)


def test_counts_with_no_field_are_a_generalised_linear_model():
    counts = np.random.default_rng(0).poisson(4, 24)
    result = gp.fit_matern(
        X, counts, covariates=TABLE, family="poisson", nugget=False, components=0
    )
    totals, table = counts.reshape(6, 4).sum(0), result.coefficients()
    assert_close(table["estimate"][1:], np.log(totals[1:] / totals[0]), atol=1e-4)
    assert_close(table["stderr"][1:], np.sqrt(1 / totals[1:] + 1 / totals[0]), 1e-3)
    assert np.isinf(table["df"]).all()


def test_a_known_correlation_gives_generalised_least_squares():
    held = {"rho": 0.3, "nu": 1.0}
    result = gp.fit_matern(X, Y, covariates=X[:, 0], nugget=False, fixed=held)
    root = np.linalg.cholesky(covariance({"sigma": 1.0, **held}, X, X))
    design, y = np.linalg.solve(root, np.c_[np.ones(24), X[:, 0]]), np.linalg.solve(root, Y)
    variances = np.linalg.lstsq(design, y)[1] / 22 * np.diag(np.linalg.inv(design.T @ design))
    table = result.coefficients()
    assert_close([table["stderr"] ** 2, table["df"]], [variances, [22, 22]], 1e-7)
    assert table["name"].tolist() == ["constant", "covariate 0"]


@pytest.mark.parametrize("seed", [3, 9])
def test_a_field_that_reml_cannot_see_does_not_become_the_means_error(seed):
    rng, label = np.random.default_rng(seed), np.repeat(np.arange(20), 6)
    x, y = rng.random((120, 2)), 3 * rng.standard_normal(20)[label] + rng.standard_normal(120)
    result = gp.fit_matern(x, y, groups=label, reml=True)
    table, expected = result.coefficients(), stats.sem(y.reshape(20, 6).mean(1))
    assert_close([result.stderr["beta"], table["stderr"]], [[expected]] * 2, 1e-4)
    assert_close([result.params["beta"], table["df"]], [[y.mean()], [19]], 0.01)


def test_comparisons_allow_for_a_variance_on_its_bound():
    ratio, p = without_a_field(groups=BLOCK).compare(without_a_field())
    assert ratio > 1
    assert_close(p, stats.chi2.sf(ratio, 1) / 2, 1e-10)
    x, y, _ = simulate(50, replicates=1, nugget=1.0)
    result = gp.fit_matern(x, y, nu=2.5)
    ratio, p = result.compare(gp.fit_matern(x, y, nu=2.5, nugget=False))
    assert_close(p, stats.chi2.sf(ratio, 1) / 2, 1e-10)
    ratio, p = result.compare(gp.fit_matern(x, y, nu=2.5, anisotropy="axes"))
    assert_close(p, stats.chi2.sf(ratio, 1), 1e-10)
    free = gp.fit_matern(x, y)
    assert_close(free.compare(result), free.compare(2.5), 1e-3)
    assert free.compare(gp.fit_matern(x, y, components=0)).p_value < 0.01


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"y": Y + 1}, "differ in y"),
        ({}, {"x": X[1:], "y": Y[1:]}, "different rows"),
        ({}, {"reml": True, "groups": BLOCK}, "Only one of the fits is by REML"),
        ({"reml": True}, {"reml": True, "covariates": TABLE}, "same covariates"),
        ({}, {}, "neither has parameters"),
        ({"covariates": X[:, 0]}, {"covariates": TABLE}, "no special case"),
        ({"groups": BLOCK}, {"groups": VARIETY, "covariates": X}, "groups that the larger lacks"),
        ({"components": 1, "nu": 0.5}, {"components": 1, "nu": 1, "covariates": X}, "holds nu"),
        ({"components": 1}, {"components": 1, "x": X**2, "covariates": X}, "different columns"),
        ({"components": 1, "nu": 1}, {"components": 1, "neighbors": 5}, "neighbors="),
        ({"y": Y + 9}, {"y": Y + 9, "transform": "log", "covariates": X}, "different transforms"),
    ],
)
def test_fits_that_cannot_be_compared(first, second, message):
    one, other = (gp.fit_matern(**{"x": X, "y": Y, "components": 0} | k) for k in (first, second))
    with pytest.raises(ValueError, match=message):
        one.compare(other)


def test_bad_arguments():
    for options in {"nu": 1}, {"anisotropy": "axes"}, {"nugget": False}, {"varying": ["nu"]}:
        with pytest.raises(ValueError, match="components=0"):
            without_a_field(**options)
    result = without_a_field(covariates=TABLE)
    for call in lambda: result.compare(1.5), lambda: result.local(X), lambda: result.model:
        with pytest.raises(ValueError, match="needs a field"):
            call()
    refused = {"unknown names": {"c": 1}, "has 2 columns": [1, -1], "only weights of zero": [0] * 4}
    for message, weights in refused.items():
        with pytest.raises(ValueError, match=message):
            result.contrast(weights)
    with pytest.raises(ValueError, match="level is 95"):
        result.coefficients(95)


def test_a_fit_with_no_field_is_saved_and_predicts(tmp_path):
    without_a_field(groups=BLOCK, reml=True).save(tmp_path / "fit")
    result = gp.load_fit(tmp_path / "fit")
    nugget, effects = result.params["nugget"], result.params["group_sigma"][0] ** 2
    found = result.predict(X[:1], groups=[0], plug_in=True)
    shrunk = effects / (effects + nugget / 4) * (CELLS[0].mean() - Y.mean())
    assert_close(found.mean, Y.mean() + shrunk, 1e-8)


def test_stored_chi_squared_tests_give_way():
    """Format 4 had them among its notes."""
    arrays = dict(np.load(DATA / "stored/format_2/table.npz"))
    result, buffer = gp.load_fit(DATA / "stored/format_2/table.npz"), io.BytesIO()
    header = json.loads(str(arrays["header"]))
    header["estimates"]["notes"] = ["Wald tests that a factor's levels are alike:", "  soil: chi"]
    np.savez(buffer, **arrays | {"header": json.dumps(header)})
    result.__setstate__(buffer.getvalue())
    assert "\nsoil: F = " in result.summary() and "chi" not in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_a_factors_test_keeps_its_level_and_finds_differences(reml):
    wald, ours = np.nansum([levels.factor_tests(40, 2, 0, reml, seed) for seed in range(60)], 0)
    assert wald > 12 and ours <= 6
    assert all(levels.factor_tests(24, 3, 1, reml, seed)[1] for seed in range(5))
