"""Fits to counts and presences, against integration and a dense propagation."""

import functools

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import expit

import gp
from gp._spatial.model.families import Binomial, NegativeBinomial, Poisson
from gp._spatial.model.families.family import Normal, Responses
from tests.fitting.common import covariance, differences, flat, unflatten, with_constant
from tests.fitting.latent import STEPS, draw_case
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
KINDS = ["presence", "binomial", "poisson", "negative_binomial"]
NEW, NEW_COVARIATE = np.array([[2.0, 3.0], [7.5, 8.0], [30.0, 0.0]]), np.array([0.3, -1.0, 0.0])


@functools.cache
def fitted(kind):
    case = draw_case(kind)
    held = {"nu": 1.5} if kind in ("presence", "negative_binomial") else {}
    options = {"covariates": case.covariate, "nugget": False, **case.options, **held}
    return case, gp.fit_matern(case.x, case.y, **options)


@pytest.mark.parametrize(
    ("family", "y", "trials", "log_density"),
    [
        (Binomial(), 1, 1, lambda f: -np.logaddexp(0, -f)),
        (Binomial(), 30, 1000, lambda f: stats.binom.logpmf(30, 1000, expit(f))),
        (Poisson(), 0, 1, lambda f: -np.exp(np.minimum(f, 300))),
        (Poisson(), 40_000, 1, lambda f: stats.poisson.logpmf(40_000, np.exp(np.minimum(f, 300)))),
        (
            NegativeBinomial(0.5),
            7,
            1,
            lambda f: stats.nbinom.logpmf(7, 2, expit(np.log(2) - f.clip(-30, 300))),
        ),
    ],
)
@pytest.mark.parametrize(("mean", "sd"), [(-3, 0.01), (1, 1), (-8, 15), (20, 50)])
def test_moments_for_narrow_and_wide_cavities(family, y, trials, log_density, mean, sd):
    f = np.unique([mean + sd * np.linspace(-90, 90, 60_001), np.linspace(-15, 15, 60_001)])
    logs = log_density(f) + stats.norm.logpdf(f, mean, sd)
    weights = np.exp(logs - logs.max())
    mass, centre = np.trapezoid(weights, f), np.trapezoid(weights * f, f) / np.trapezoid(weights, f)
    variance = np.trapezoid(weights * (f - centre) ** 2, f) / mass
    one = np.ones(1)
    tilt = family.tilted(Responses(y * one, trials * one, 0 * one), Normal(mean * one, sd**2 * one))
    assert_close(tilt.log_mass[0], np.log(mass) + logs.max(), 1e-9, 1e-4)
    assert_close([tilt.mean[0], tilt.variance[0]], [centre, variance], 1e-4, 1e-4 * variance)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_near_the_integral(kind):
    case, result = fitted(kind)
    assert result.converged
    assert_close(result.log_likelihood, case.propagate(result.params)[0], atol=1e-6)
    assert_close(result.log_likelihood, case.integrate(result.params), atol=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_the_maximum_and_its_errors_follow_the_fixed_point(kind):
    case, result = fitted(kind)
    errors = np.nan_to_num(flat(result.stderr))
    gradient, hessian = differences(
        lambda v: -case.propagate(unflatten(v, result.params))[0],
        flat(result.params),
        0.01 * errors,
    )
    assert len(gradient) >= 4 and gradient @ np.linalg.solve(hessian, gradient) < 1e-5
    assert_close(
        np.sqrt(np.diag(np.linalg.inv(hessian))), np.full(len(gradient), 0.01 / 1e-4), 0.01
    )


def dense_latent(case, params, x_new, covariate, rows=slice(None)):
    """Universal kriging of the Gaussian responses."""
    _, z, s = case.propagate(params, rows)
    precision = np.linalg.inv(case.prior(params)[1] + np.diag(s))
    design, cross = with_constant(case.covariate), covariance(params, x_new, case.x)
    spread = np.linalg.inv(design.T @ precision @ design)
    left = with_constant(covariate[:, None]) - cross @ precision @ design
    mean = cross @ precision @ z + left @ spread @ design.T @ precision @ z
    explained = np.diag(cross @ precision @ cross.T - left @ spread @ left.T)
    return mean, params["sigma"] ** 2 - explained


@pytest.mark.parametrize("kind", KINDS[1:])
def test_predictions_are_on_the_scale_of_the_counts(kind):
    case, result = fitted(kind)
    further = {"trials": [5, 12, 40]} if kind == "binomial" else {"offset": [0.0, 1.0, -1.0]}
    mean, variance = dense_latent(case, result.params, NEW, NEW_COVARIATE)
    link = result.predict(NEW, NEW_COVARIATE, link=True, plug_in=True, **further)
    assert_close(link, [mean + further.get("offset", 0), variance], atol=1e-3)

    at_new = type(case)(NEW, None, None, {"family": case.options["family"], **further})
    f = (link.mean - further.get("offset", 0))[:, None] + np.sqrt(link.variance)[:, None] * STEPS
    weights = stats.norm.pdf(STEPS) / stats.norm.pdf(STEPS).sum()
    counts = np.arange(400)
    chances = [
        np.exp(at_new.log_density(result.params, f, np.full(3, k))) @ weights for k in counts
    ]
    below = np.cumsum(chances, axis=0)
    assert_close(
        result.exceedance(NEW, 3, NEW_COVARIATE, plug_in=True, **further), 1 - below[3], atol=1e-5
    )
    quantiles = result.quantile(NEW, [0.1, 0.5, 0.9], NEW_COVARIATE, plug_in=True, **further)
    assert quantiles.tolist() == (below[..., None] < [0.1, 0.5, 0.9]).sum(0).tolist()
    moments = result.predict(NEW, NEW_COVARIATE, plug_in=True, **further)
    assert_close(moments.mean[0], (counts @ chances)[0], 1e-3)
    assert_close(moments.variance[0], (counts**2 @ chances - (counts @ chances) ** 2)[0], 1e-2)
    draws = result.simulate(NEW, NEW_COVARIATE, draws=20_000, seed=0, plug_in=True, **further)
    assert (draws == draws.round()).all()
    assert_close((draws > 3).mean(1), 1 - below[3], atol=0.015)


def test_a_prevalence_has_no_noise_of_its_own():
    result = fitted("binomial")[1]
    mean, variance = result.predict(NEW, NEW_COVARIATE, link=True)
    latent, at = stats.norm(mean, np.sqrt(variance)), {"covariates": NEW_COVARIATE, "nugget": False}
    assert_close(result.exceedance(NEW, 0.2, **at), latent.sf(np.log(0.2 / 0.8)), 1e-12)
    assert_close(result.quantile(NEW, 0.9, **at), expit(latent.ppf(0.9)), 1e-12)
    expected = integrate.quad_vec(lambda f: expit(f) * latent.pdf(f), -30, 30)[0]
    assert_close(result.predict(torch.tensor(NEW), **at).mean, expected, 1e-7)
    with pytest.warns(gp.FitWarning, match="pass nugget=False"):
        result.exceedance(NEW, 0.2, NEW_COVARIATE)
    gaps = result.predict(NEW, NEW_COVARIATE, trials=[np.nan, 0, 2]).mean
    assert_close(gaps, [np.nan, 0, 2 * expected[2]], 1e-7)
    assert result.plot_map()[0].get_title() == "Probability"


def test_folds_do_not_see_their_own_responses():
    (case, result), folds = fitted("poisson"), np.arange(60) % 2
    found, latents = result.cross_validate(folds, plug_in=True), np.empty((2, 60))
    for fold in (0, 1):
        out, params = folds == fold, dict(result.params)
        for _ in range(6):  # beta is estimated again
            _, z, s = case.propagate(params, ~out)
            weighted = np.linalg.solve(
                case.prior(params)[1] + np.diag(s), with_constant(case.covariate)
            )
            params["beta"] = np.linalg.solve(
                weighted.T @ with_constant(case.covariate), weighted.T @ z
            )
        latents[:, out] = dense_latent(case, params, case.x[out], case.covariate[out, 0], ~out)
    assert_close(found.mean, np.exp(latents[0] + case.options["offset"] + latents[1] / 2), 0.02)


@pytest.mark.parametrize("kind", ["presence", "binomial"])
def test_leave_one_out_scores(kind):
    case, result = fitted(kind)
    found, (_, z, s) = result.cross_validate(plug_in=True), case.propagate(result.params)
    design = with_constant(case.covariate)
    precision = np.linalg.inv(case.prior(result.params)[1] + np.diag(s) + 1e5 * design @ design.T)
    spread = 1 / np.diag(precision)
    f = (z - precision @ z * spread)[:, None] + np.sqrt(spread - s)[:, None] * STEPS
    weights, counts = stats.norm.pdf(STEPS) / stats.norm.pdf(STEPS).sum(), np.arange(31)
    chances = np.array([np.exp(case.log_density({}, f, np.full(60, k))) @ weights for k in counts])
    y, trials, p = case.y.astype(int), case.options.get("trials", 1), expit(f) @ weights
    crps = ((chances.cumsum(0) - (y <= counts[:, None])) ** 2).sum(0).mean()
    brier = (y * (1 - p) ** 2 + (trials - y) * p**2).sum() / np.sum(trials + 0 * y)
    log_score = -np.log(chances[y, np.arange(60)]).mean()
    assert_close([found.log_score, found.crps, found.brier], [log_score, crps, brier], 1e-3)
    assert_close(found.mean, trials * p, 1e-3)


def test_intervals_tests_and_storage(tmp_path):
    case, result = fitted("poisson")
    options = {"covariates": case.covariate, "nugget": False, **case.options}
    low = result.confint("nu")[0]
    at_end = gp.fit_matern(case.x, case.y, nu=low, **options)
    assert_close(2 * (result.log_likelihood - at_end.log_likelihood), stats.chi2.ppf(0.95, 1), 1e-3)
    result.save(tmp_path / "fit")
    again = gp.load_fit(tmp_path / "fit")
    assert again.summary() == result.summary()
    assert_close(again.compare(low).p_value, 0.05, 1e-3)
    assert_close(again.predict(NEW, NEW_COVARIATE), result.predict(NEW, NEW_COVARIATE), 1e-12)
    inputs = torch.tensor(np.column_stack([NEW, NEW_COVARIATE]))
    assert_close(again.model(inputs).mean, result.predict(NEW, NEW_COVARIATE, link=True).mean, 1e-5)
    low, high = fitted("negative_binomial")[1].confint("dispersion")
    assert 0 <= low < 1 / 3 < high


def test_two_components():
    case = draw_case("binomial")
    start = {"components": 2, "nu": 1.5, "init": {"rho": [0.7, 5]}, "nugget": False}
    result = gp.fit_matern(case.x, case.y, covariates=case.covariate, **start, **case.options)
    assert result.converged and result.params["sigma"].shape == (2,)
    assert_close(result.log_likelihood, case.propagate(result.params)[0], atol=1e-5)


def test_blocks_with_knots_have_the_right_gradient_and_are_near_the_dense_fit():
    case = draw_case("poisson", n=330)
    options = {"covariates": case.covariate, "nugget": False, "neighbors": 6, **case.options}
    result = gp.fit_matern(case.x, case.y, **options)
    assert 1e-6 < abs(result.log_likelihood - case.propagate(result.params)[0]) < 1
    local = result._profiler._stage.start(result._estimates.parameters(result._problem))
    z, value = local.search.z + 0.2, local.objective.value
    slopes = [(value(z + step) - value(z - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert_close(local.objective.gradient(z), slopes, 5e-3)  # sets this small reach the band
    step = 0.05 * result.stderr["nu"]
    losses = [result.compare(result.params["nu"] + side * step).statistic for side in (-1, 1)]
    assert_close(np.mean(losses), 0.05**2, 0.02)
