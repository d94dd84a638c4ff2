"""How often tests at the 5% level reject, where they should not and where they should."""

import re
import warnings

import numpy as np
import pandas as pd
import scipy.stats
import torch

import gp

from .harness import heading, row
from .small_data import field_at

TRIALS = 200
AR1_BY_AR1 = {"anisotropy": "axes", "separable": True, "nu": 0.5}


def variety_trial(varieties: int, replicates: int, spread: float, seed: int) -> tuple:
    """Plots in eight rows, correlated by 0.6 and 0.4 along the two axes, with a nugget of 0.3. The
    varieties' effects have the standard deviation ``spread``."""
    rng, columns = np.random.default_rng(seed), varieties * replicates // 8
    plots = np.array([(i, j) for i in range(8) for j in range(columns)])
    lag = abs(plots[:, None] - plots)
    root = np.linalg.cholesky(0.6 ** lag[..., 0] * 0.4 ** lag[..., 1] + 0.3 * np.eye(len(plots)))
    y = root @ rng.standard_normal(len(plots))
    sown = np.concatenate([rng.permutation(varieties) for _ in range(replicates)])
    y += spread * rng.standard_normal(varieties)[sown]
    return plots, y, pd.DataFrame({"variety": [f"G{k:03}" for k in sown]})


def factor_tests(varieties: int, replicates: int, spread: float, reml: bool, seed: int) -> list:
    """Whether the summary's test rejects, and whether Wald's does at the fitted covariance."""
    plots, y, table = variety_trial(varieties, replicates, spread, seed)
    fit = gp.fit_matern(plots, y, covariates=table, reml=reml, **AR1_BY_AR1)
    if not fit.converged:
        return [np.nan, np.nan]
    effects, covariance = fit.params["beta"][1:], fit.covariance[1 - varieties :, 1 - varieties :]
    wald = scipy.stats.chi2.sf(effects @ np.linalg.solve(covariance, effects), varieties - 1)
    return [wald < 0.05, float(re.search(r"df, p = (\S+)", fit.summary())[1]) < 0.05]


def coefficient_tests(seed: int) -> list:
    """Whether the intervals miss the constant, and the slope on a covariate that is a field too."""
    rng = np.random.default_rng(seed)
    x = rng.random((40, 2))
    f, covariate = field_at(x, 1.5, 0.25, rng).T
    fit = gp.fit_matern(x, f + 0.4 * rng.standard_normal(40), covariates=covariate)
    wald = np.abs(fit.params["beta"] / fit.stderr["beta"]) > 1.96
    return np.column_stack([wald, fit.coefficients()["p"] < 0.05])


def comparisons(seed: int) -> list:
    """Whether a field, and whether groups, are found in white noise: by chi-squared on all the
    added parameters, and by ``compare``."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((60, 2)), rng.standard_normal(60)
    plain = gp.fit_matern(x, y, components=0)
    larger = gp.fit_matern(x, y), gp.fit_matern(x, y, components=0, groups=np.arange(60) // 4)
    tests = [fit.compare(plain) if fit.converged else (np.nan, np.nan) for fit in larger]
    pairs = zip(tests, (3, 1), strict=True)
    return [[scipy.stats.chi2.sf(ratio, count) < 0.05, p < 0.05] for (ratio, p), count in pairs]


def report(label: str, outcomes: np.ndarray) -> None:
    row(label, *(f"{100 * share:.1f}" for share in np.nanmean(outcomes, axis=0)))


def run(device: torch.device) -> None:
    heading(f"Rejected of {TRIALS} trials, %", "χ² or z at the estimates", "ours")
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        for design in (40, 2, 0), (24, 3, 0), (24, 3, 1), (80, 3, 0):
            for reml in False, True:
                label = "{} varieties in {} replicates, with effects of sd {}".format(*design)
                found = [factor_tests(*design, reml, seed) for seed in range(TRIALS)]
                report(f"{label}, {'REML' if reml else 'ML'}", np.array(found, float))
        labels = {
            coefficient_tests: ("The constant, from 40 sites", "A smooth covariate's slope"),
            comparisons: ("A field, in 60 values of white noise", "15 groups, in the same"),
        }
        for tests, pair in labels.items():
            found = np.array([tests(seed) for seed in range(TRIALS)], float).swapaxes(0, 1)
            for label, outcomes in zip(pair, found, strict=True):
                report(label, outcomes)
