"""Separable fields, and components that depend on some columns only."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

import gp
from gp._engine.thresholds import THRESHOLDS
from tests.reference import assert_close, scipy_matern

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
SPACE_TIME = {"anisotropy": ["space", "space", "time"], "separable": True}
LASTING = {"anisotropy": ["space", "space", "time"], "components": [["x", "y"], ["x", "y", "t"]]}


def product(values, a, b):
    sigma, rho_space, rho_time, nu_space, nu_time = values[:5]
    space = scipy_matern(nu_space, cdist(a[:, :2], b[:, :2]) / rho_space)
    return sigma**2 * space * scipy_matern(nu_time, cdist(a[:, 2:], b[:, 2:]) / rho_time)


def lasting_and_changing(values, a, b):
    lasting, changing, rho, rho_space, rho_time = values[:5]
    scale = [rho_space, rho_space, rho_time]
    first = lasting**2 * scipy_matern(1.5, cdist(a[:, :2], b[:, :2]) / rho)
    return first + changing**2 * scipy_matern(1.5, cdist(a / scale, b / scale))


def stations(model, values):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.tile(rng.random((15, 2)), (8, 1)), np.arange(8).repeat(15)])
    y = np.linalg.cholesky(model(values, x, x) + 0.02 * np.eye(120)) @ rng.standard_normal(120)
    return pd.DataFrame(x, columns=["x", "y", "t"]), y


@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        (product, [1, 0.5, 3, 1.5, 0.4], SPACE_TIME),
        (lasting_and_changing, [1.5, 0.7, 0.3, 0.5, 2], LASTING | {"nu": 1.5}),
    ],
)
def test_the_maximum_and_its_errors_against_scipy(model, truth, options):
    table, y = stations(model, truth)
    result, x = gp.fit_matern(table, y, mean="zero", nugget=0.02, **options), table.to_numpy()
    errors = np.sqrt(np.diag(result.covariance))[:5]
    entries = [np.ravel(result.params[name]) for name in ("sigma", "rho", "nu")]
    values = np.concatenate([each[np.isfinite(each)] for each in entries])[:5]

    def height(step):
        matrix = model(values + step * errors, x, x) + 0.02 * np.eye(len(x))
        return stats.multivariate_normal.logpdf(y, cov=matrix)

    assert result.converged and abs(height(0) - result.log_likelihood) < 1e-8
    steps, hessian = 1e-3 * np.eye(5), np.empty((5, 5))
    for i, j in zip(*np.tril_indices(5), strict=True):
        a, b = steps[i] + steps[j], steps[i] - steps[j]
        hessian[i, j] = hessian[j, i] = (height(b) + height(-b) - height(a) - height(-a)) / 4e-6
    assert_close([(height(s) - height(-s)) / 2e-3 for s in steps], 0, atol=2e-3)
    assert_close(np.diag(np.linalg.inv(hessian)), 1, 2e-3)

    new = x[:6] + 0.1
    weights = np.linalg.solve(model(values, x, x) + 0.02 * np.eye(len(x)), y)
    assert_close(result.predict(new).mean, model(values, new, x) @ weights, 1e-8)
    assert_close(result.model(torch.tensor(new)).mean, model(values, new, x) @ weights, 1e-6)
    assert len(result.plot_variogram().lines) == 2


def test_a_lasting_component_has_no_range_in_time():
    table, y = stations(lasting_and_changing, [1.5, 0.7, 0.3, 0.5, 2])
    result = gp.fit_matern(table, y, nu=1.5, **LASTING)
    assert result.params["rho"][0, 1] == np.inf and np.isnan(result.stderr["rho"][0, 1])
    assert "rho[0, 1]" not in result.names
    assert_close(result.aic, 2 * (7 - result.log_likelihood), 1e-12)
    parts = [result.predict(table, component=c).mean for c in (0, 1, "trend")]
    assert_close(np.ptp(parts[0].reshape(8, 15), axis=0), 0, atol=1e-9)
    assert_close(sum(parts), result.predict(table).mean, atol=1e-9)


def test_large_solvers_and_blocks_serve_a_product(monkeypatch):
    table, y = stations(product, [1, 0.5, 3, 1.5, 0.4])
    exact = gp.fit_matern(table, y, **SPACE_TIME)
    assert exact.local(table[:2])["nu"].shape == (2, 2)
    monkeypatch.setattr(THRESHOLDS, "whole_matrix", 100)
    for options in ({}, {"neighbors": 20}):
        found = gp.fit_matern(table, y, **SPACE_TIME | options)
        assert_close((found.params["nu"] - exact.params["nu"]) / exact.stderr["nu"], 0, atol=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separable": True}, "needs the groups of columns"),
        ({"separable": "yes"}, "True or False"),
        (SPACE_TIME | {"nu": [1, 2, 3]}, r"nu has shape \(3,\)"),
        ({"separable": True, "anisotropy": "full"}, "not served with separable"),
        ({"components": [["x", "y", "t"], ["depth"]]}, "unknown column 'depth'"),
        ({"components": [[0, 1], [3]]}, "unknown column 3"),
        ({"components": [["x"], ["y"]]}, "No component depends on columns 't'"),
        ({"components": [["x", "y", "t"], []]}, "names no column"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(*stations(product, [1, 0.5, 3, 1.5, 0.4]), **options)


def test_components_with_no_column_in_common_have_their_own_units():
    def field(sigma, rho, a):
        parts = zip(sigma, rho, (a[:, :2], a[:, 2:]), strict=True)
        return sum(s**2 * scipy_matern(1.0, cdist(part, part) / r) for s, r, part in parts)

    rng, model = np.random.default_rng(0), {"components": [[0, 1], [2]], "nu": 1.0}
    x = np.c_[rng.random((120, 2)), rng.integers(12, size=120)]
    y = rng.multivariate_normal(np.zeros(120), field([1, 0.7], [0.2, 3], x) + 0.05 * np.eye(120))
    metres = x * [1e6, 1e6, 1]
    plain, found = (gp.fit_matern(sites, y, **model) for sites in (x, metres))
    for name, factor in {"sigma": 1, "rho": [1e6, 1]}.items():
        assert_close(found.params[name], plain.params[name] * factor, 1e-4)
        assert_close(found.stderr[name], plain.stderr[name] * factor, 1e-3)
    sigma, rho, nugget, beta = (found.params[k] for k in ("sigma", "rho", "nugget", "beta"))
    normal = stats.multivariate_normal(cov=field(sigma, rho, metres) + nugget * np.eye(120))
    assert_close(found.log_likelihood, normal.logpdf(y - beta), atol=1e-8)
    for given in ("fixed", "init"):
        again = gp.fit_matern(metres, y, **model, **{given: {"rho": rho}})
        assert_close(again.log_likelihood, found.log_likelihood, atol=1e-4)


@pytest.mark.parametrize("components", [[[0, 1], [0, 1, 2]], 2])
def test_draws_by_blocks_keep_a_lasting_field_between_years(components, monkeypatch):
    monkeypatch.setattr(THRESHOLDS, "tree_sites", 1000)
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random((400, 2)), rng.integers(8, size=400)])
    new = np.column_stack([np.tile(rng.random((700, 2)), (2, 1)), np.repeat([0, 7], 700)])
    fixed = {"sigma": [2, 1], "rho": [[0.1, 1e6], [0.03, 0.05]], "nu": 0.4, "nugget": 0.1}
    options = {"anisotropy": [0, 0, 1], "components": components, "fixed": fixed}
    result = gp.fit_matern(x, rng.standard_normal(400), **options)
    draws = result.simulate(new, draws=300, nugget=False, seed=0)
    assert_close((draws.var(1) / result.predict(new, nugget=False).variance).mean(), 1, 0.03)
    fields = result.simulate(new, draws=300, nugget=False, conditional=False, seed=0)
    assert_close(np.square(fields[:700] - fields[700:]).mean(), 2, 0.05)  # the yearly fields alone
