"""Counts, presences, censored and skewed values: simulated, at scale, and published."""

import collections
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

import gp
from torch_besselk import matern_matrix

from .fields import draw
from .fitting import in_own_process, peak_gigabytes
from .harness import at_least, at_most, heading, row

FITS = 200


def quiet_fit(x, y, **options) -> tuple[gp.MaternFit, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        return gp.fit_matern(x, y, progress=False, **options), time.perf_counter() - start


def field(rng: np.random.Generator, n: int, nu: float, rho: float) -> tuple[np.ndarray, np.ndarray]:
    x = rng.random((n, 2))
    correlation = matern_matrix(nu, torch.tensor(x), lengthscale=rho).numpy() + 1e-10 * np.eye(n)
    return x, np.linalg.cholesky(correlation) @ rng.standard_normal(n)


def _binomial(rng, f, trials):
    return rng.binomial(trials, expit(f)), {"family": "binomial", "trials": trials}


def _poisson(rng, f, effort):
    return rng.poisson(effort * np.exp(f)), {"family": "poisson", "offset": np.log(effort)}


def _censored(rng, f):
    values = np.exp(f + 0.2 * rng.standard_normal(len(f)))
    limit = np.quantile(values, rng.uniform(0.2, 0.7))
    return np.maximum(values, limit), {"censored": values < limit, "transform": "log"}


# Each turns a field of unit variance into responses, and the options that fit them.
KINDS = {
    "presences": lambda rng, f: _binomial(rng, 2.5 * f, 1),
    "rare presences": lambda rng, f: _binomial(rng, 2 * f - 4, 1),
    "prevalences": lambda rng, f: _binomial(rng, 1.5 * f - 1, rng.integers(5, 200, len(f))),
    "rare counts": lambda rng, f: _poisson(rng, 1.5 * f - 2.5, rng.uniform(0.5, 2, len(f))),
    "counts of thousands": lambda rng, f: _poisson(rng, f, 10 ** rng.uniform(3, 5, len(f))),
    "negative binomial": lambda rng, f: (
        rng.poisson(np.exp(1.2 * f + 2) * rng.gamma(4, 1 / 4, len(f))),
        {"family": "negative_binomial"},
    ),
    "censored": _censored,
    "a learned power": lambda rng, f: (
        (3 + 0.4 * f + 0.05 * rng.standard_normal(len(f))) ** 4,
        {"transform": "boxcox"},
    ),
}


def draw_case(seed: int) -> tuple[str, float, np.ndarray, np.ndarray, dict]:
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    nu, rho = np.exp(rng.uniform(np.log([0.4, 0.08]), np.log([2.5, 0.3])))
    x, f = field(rng, int(rng.integers(150, 300)), nu, rho)
    return kind, nu, x, *KINDS[kind](rng, f - f.mean())


def run(device: torch.device) -> None:
    """The profile interval holds the truth if the likelihood-ratio test does not reject it."""
    outcomes = collections.defaultdict(list)
    for seed in range(FITS):
        kind, nu, x, y, options = draw_case(seed)
        result, seconds = quiet_fit(torch.tensor(x, device=device), y, **options)
        estimate, error = result.params["nu"], result.stderr["nu"]
        with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
            profile = result.converged and result.compare(nu).p_value > 0.05
        wald = abs(np.log(estimate / nu)) < 1.96 * error / estimate
        for label in (kind, "all"):
            outcomes[label].append((result.converged, profile, error > 0, wald, seconds))
    columns = "converged", "profile covers", "ν has an error", "Wald then covers", "seconds"
    heading("Responses", "fits", *columns)
    for label in [*KINDS, "all"]:
        converged, profile, has_error, wald, seconds = np.array(outcomes[label]).T
        target = f" ({at_least(100 * converged.mean(), 99)})" if label == "all" else ""
        shares = profile.mean(), has_error.mean(), wald.sum() / has_error.sum()
        cells = f"{converged.mean():.1%}{target}", *(f"{share:.1%}" for share in shares)
        row(label, len(wald), *cells, np.median(seconds))


def run_dense(device: torch.device) -> None:
    """The dense fit starts from the approximate one."""
    heading("3,000 presences", "present", "log-likelihood", "dense", "difference", "ν", "dense ν")
    for label, rho, sigma, mean in [("Common", 0.1, 2.0, 0), ("Rare, long range", 0.5, 1.5, -4.5)]:
        rng = np.random.default_rng(0)
        x, f = field(rng, 3000, 1.0, rho)
        y, options = _binomial(rng, sigma * (f - f.mean()) + mean, 1)
        ours = quiet_fit(x, y, neighbors=30, **options)[0]
        dense = quiet_fit(x, y, init=ours.params, **options)[0]
        gap = abs(ours.log_likelihood - dense.log_likelihood)
        logliks = (f"{fit.log_likelihood:.2f}" for fit in (ours, dense))
        orders = ours.params["nu"], dense.params["nu"]
        row(label, f"{y.mean():.1%}", *logliks, f"{gap:.2f} ({at_most(gap, 1)})", *orders)


def large_fit(n: int) -> tuple:
    x, f = draw(n)
    y, options = _binomial(np.random.default_rng(0), 2 * (f - f.mean()), 1)
    result, seconds = quiet_fit(x, y, neighbors=30, **options)
    order = f"{result.params['nu']:.2f} ± {result.stderr['nu']:.2f}"
    return result.converged, order, seconds, peak_gigabytes()


def run_large(device: torch.device) -> None:
    heading("Binary points", "converged", "ν", "seconds", "process peak, GB")
    for n in (25_000, 100_000):
        *cells, seconds, peak = in_own_process(large_fit, n)
        row(
            n,
            *cells,
            f"{seconds:.0f} ({at_most(seconds, 600)})",
            f"{peak:.2f} ({at_most(peak, 3)})",
        )


def gpboost_laplace(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, threads: int) -> tuple:
    import gpboost

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=x,
        likelihood="bernoulli_logit",
        cov_function="matern_estimate_shape",
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=threads,
    )
    model.fit(y, X=np.ones((len(y), 1)))
    seconds = time.perf_counter() - start
    chance = model.predict(gp_coords_pred=x_new, X_pred=np.ones((len(x_new), 1)))["mu"]
    return float(np.ravel(model.get_cov_pars())[-1]), chance, seconds


def run_cloud(folder: Path) -> None:
    table = pd.read_csv(folder / "modis_cloud.csv.gz")
    x, y, train = table[["x", "y"]].to_numpy(float), table.cloud.to_numpy(float), table.train == 1
    result, seconds = quiet_fit(x[train], y[train], family="binomial", neighbors=30)
    radiance = quiet_fit(x[train], table.radiance[train], transform="log", neighbors=30)[0]
    nu, brier = result.params["nu"], np.mean((result.predict(x[~train]).mean - y[~train]) ** 2)
    peer = in_own_process(gpboost_laplace, x[train], y[train], x[~train], torch.get_num_threads())
    heading("Cloud mask", "ν", "test Brier score", "seconds", "times faster")
    order = f"{nu:.3f} ± {result.stderr['nu']:.3f} (gap {at_most(abs(nu - 0.54), 0.15)})"
    speed = f"{peer[2] / seconds:.1f} ({at_least(peer[2] / seconds, 8)})"
    row("ours", order, f"{brier:.4f} ({at_most(brier, 0.083)})", seconds, speed)
    row("GPBoost", peer[0], f"{np.mean((peer[1] - y[~train]) ** 2):.4f}", peer[2], "")
    row("the radiance under it", radiance.params["nu"], "", "", "")


def run_references(folder: Path) -> None:
    """The references of counts are from a dense prototype, and those of powers from profiles."""
    names = "loaloa", "rongelap", "moose", "swiss_rainfall", "jura"
    loaloa, rongelap, moose, swiss, jura = (pd.read_csv(folder / f"{name}.csv") for name in names)
    binomial, poisson = ({"family": name, "nugget": False} for name in ("binomial", "poisson"))
    strata, power = {"covariates": moose.strat}, {"transform": "boxcox"}
    cases = {
        "Loaloa": (loaloa, "npos", binomial | {"trials": loaloa.ntot}, -682.789),
        "Rongelap": (rongelap, "counts", poisson | {"offset": np.log(rongelap.time)}, -1317.545),
        "Moose, presence": (moose, "presence", binomial | strata, -132.077),
        "Moose, count": (moose, "count", poisson | strata, -457.950),
        "Swiss rainfall": (swiss, "rain", power, -2462.398),
        "Jura, copper": (jura, "Cu", power, -1351.651),
    }
    heading("Data", "ν", "power", "log-likelihood", "reference", "seconds")
    for label, (table, column, options, reference) in cases.items():
        sites = table.iloc[:, :2].to_numpy()  # the references take degrees to be planar
        result, seconds = quiet_fit(sites, table[column], **options)
        gap = at_most(abs(result.log_likelihood - reference), 0.01)
        logliks = f"{result.log_likelihood:.3f}", f"{reference} (gap {gap})"
        row(label, result.params["nu"], result.params.get("power", ""), *logliks, seconds)
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        crps = result.cross_validate().crps
    plain = quiet_fit(jura.iloc[:, :2], jura.Cu)[0].cross_validate().crps
    gain = 100 * (1 - crps / plain)
    print(f"\nCopper's leave-one-out CRPS is {crps:.2f}, and {plain:.2f} untransformed:")
    print(f"{gain:.0f}% lower ({at_least(gain, 10)})")
