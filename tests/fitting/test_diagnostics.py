"""Standard errors that exist are given, and bounds are called bounds."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import f_oneway

import gp
from tests.fitting.common import covariance, simulate
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
X, FIELD, _ = simulate(n=60, replicates=1, nugget=1e-6)
FIELD = (FIELD - FIELD.mean()) / FIELD.std()


def test_coefficients_and_factors_under_white_noise():
    variety = np.resize(["a long name of a variety", *"bcdefghijkl"], 60)
    y = np.random.default_rng(0).standard_normal(60) + (variety == "c")
    result = gp.fit_matern(X, y, covariates={"variety": variety}, nu=0.5, reml=True)
    assert "white noise" in result.messages[0] and np.isnan(result.stderr["rho"])
    design = np.c_[np.ones(60), pd.get_dummies(variety, drop_first=True)]
    matrix = covariance(result.params, X, X) + result.params["nugget"] * np.eye(60)
    expected = np.linalg.inv(design.T @ np.linalg.solve(matrix, design))
    assert_close(result.stderr["beta"], np.sqrt(np.diag(expected)), 1e-6)
    summary = result.summary()
    statistic = float(summary.partition("\nvariety: F = ")[2].split()[0].rstrip(","))
    without_the_faint_field = f_oneway(*(y[variety == v] for v in set(variety)))
    assert_close(statistic, without_the_faint_field.statistic, 0.04)
    assert "variety = l" in summary and "only fits with the same covariates" in summary


def test_a_faint_field_under_large_counts():
    y = np.random.default_rng(0).poisson(1e6 * np.exp(0.004 * FIELD))
    result = gp.fit_matern(X, y, family="poisson", nu=1.0, nugget=False)
    logs = gp.fit_matern(X, np.log(y), noise=1 / y, nu=1.0, nugget=False)
    assert_close(result.params["sigma"], logs.params["sigma"], 0.01)
    assert not result.messages


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_level_with_only_zeros_predicts_next_to_none(family):
    west, trials = X[:, 0] < 5, {"trials": 40} if family == "binomial" else {}
    y = np.random.default_rng(0).poisson(np.exp(1 + FIELD / 2)) * ~west
    result = gp.fit_matern(X, y, covariates=west, family=family, nu=1.0, **trials)
    means = (
        result.predict(X, west, **trials).mean,
        *(result.cross_validate(k).mean for k in (None, 3)),
    )
    # Three in all is the 95% bound after seeing none.
    assert not result.converged and all(mean[west].sum() < 3 for mean in means)


def test_repeats_without_a_nugget_do_not_hide_a_field():
    rng, x = np.random.default_rng(0), X.repeat(2, 0)
    for field, is_white in ((FIELD, False), (rng.permutation(FIELD), True)):
        y = rng.poisson(np.exp(5 + field.repeat(2) + 0.2 * rng.standard_normal(120)))
        result = gp.fit_matern(x, y, family="poisson", nugget=False, nu=1.0)
        assert any("white noise" in message for message in result.messages) == is_white


def test_a_singular_correlation_matrix_is_a_bound():
    fields = np.c_[FIELD, simulate(n=60, replicates=2, nugget=1e-6)[1] @ [0.35, -0.35]]
    y = fields @ [[1, 0, 1], [0, 1, 1]] + 0.3 * np.random.default_rng(1).standard_normal((60, 3))
    held = {"rho": 3.0, "nu": 1.1, "nugget": 0.2, "nugget_correlation": 0}
    result = gp.fit_matern(X, y, joint=True, fixed=held)
    assert np.linalg.eigvalsh(result.params["correlation"])[0] < 1e-6
    assert "correlation is singular" in result.messages[0] and len(result.messages) == 1
