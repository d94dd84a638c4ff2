"""How often 95% intervals hold on small data, by default and with ``plug_in=True``."""

import time
import warnings
from pathlib import Path

import numpy as np
import scipy.stats
import torch
from sklearn.gaussian_process.kernels import Matern

import gp

from .harness import heading, row
from .tables import read

FIELDS, NEW = 200, 100
# The order, the range and the noise's standard deviation, for a field of variance 1.
ROUGH, MIDDLING, SMOOTH = (0.5, 0.25, 0.2), (1.5, 0.25, 0.4), (2.5, 0.25, 0.1)
PAIR = np.array([[1, 0.6], [0.6, 1]])
SMALL_TABLES = "servo", "autos", "machine", "yacht", "autompg"


def field_at(x: np.ndarray, nu: float, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Two independent fields, as columns."""
    root = np.linalg.cholesky(Matern(rho, nu=nu)(x) + 1e-10 * np.eye(len(x)))
    return root @ rng.standard_normal((len(x), 2))


def gaussian(f: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> tuple:
    """The responses, their expected values, and the arguments of the fit."""
    return (f + noise)[:, 0], f[:, 0], {}


def joint(f: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> tuple:
    f = f @ np.linalg.cholesky(PAIR).T
    return f + noise, f, {"joint": True}


def counts(f: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> tuple:
    rate = np.exp(1.5 + f[:, 0])
    return rng.poisson(rate), rate, {"family": "poisson"}


def covered(fit: gp.MaternFit, x: np.ndarray, values: np.ndarray, **keywords) -> float:
    low, high = np.moveaxis(fit.quantile(x, [0.025, 0.975], **keywords), -1, 0)
    return 100 * np.mean((low <= values) & (values <= high))


def log_score(fit: gp.MaternFit, x: np.ndarray, values: np.ndarray, **keywords) -> float:
    mean, variance = fit.predict(x, **keywords)
    return -scipy.stats.norm.logpdf(values, mean, np.sqrt(variance)).mean()


def one_field(model, kind: tuple, n: int, seed: int) -> list[float]:
    """The coverage of observations, of the field and of its mean over a quarter of the region, each
    by plug-in and by default; and the default's gain in the log score. For counts that is of the
    rate's logarithm."""
    rng, (nu, rho, deviation) = np.random.default_rng(seed), kind
    x = rng.random((n + NEW, 2))
    f = field_at(x, nu, rho, rng)
    y, expected, options = model(f, deviation * rng.standard_normal(f.shape), rng)
    fit, new, both = gp.fit_matern(x[:n], y[:n], **options), x[n:], (True, False)
    found = [covered(fit, new, y[n:], plug_in=each) for each in both]
    found += [covered(fit, new, expected[n:], nugget=False, plug_in=each) for each in both]
    inside = (new < 0.5).all(1)
    for each in both:
        mean, variance = fit.average(new[inside], 0, nugget=False, plug_in=each)
        found.append(100 * np.mean((mean - expected[n:][inside].mean(0)) ** 2 < 1.96**2 * variance))
    values, scale = y[n:], {}
    if model is counts:
        values, scale = np.log(expected[n:]), {"link": True, "nugget": False}
    return [*found, np.subtract(*(log_score(fit, new, values, plug_in=p, **scale) for p in both))]


def borehole(unit: np.ndarray) -> np.ndarray:
    """The flow through a borehole (Morris, Mitchell and Ylvisaker, 1993), on the unit cube."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    well, reach, upper, head, lower, foot, length, conductivity = (low + unit * (high - low)).T
    g = np.log(reach / well)
    resistance = g + 2 * length * upper / (well**2 * conductivity) + g * upper / lower
    return 2 * np.pi * upper * (head - foot) / resistance


def held_out(label: str, x: np.ndarray, y: np.ndarray, new: np.ndarray, values: np.ndarray) -> None:
    fit = gp.fit_matern(x, y, anisotropy="axes")
    shares = (f"{covered(fit, new, values, plug_in=each):.0f}" for each in (True, False))
    scores = (f"{log_score(fit, new, values, plug_in=each):.3f}" for each in (True, False))
    row(label, " → ".join(shares), " → ".join(scores))


def run(device: torch.device) -> None:
    heading(
        "Model, ν, sites", "observations, %", "field, %", "a quarter's mean, %", "log score gain"
    )
    cases = [(gaussian, kind, n) for kind in (ROUGH, MIDDLING, SMOOTH) for n in (30, 60, 200)]
    for model, kind, n in [*cases, (counts, (1.0, 0.3, 0), 60), (joint, (1.0, 0.3, 0.3), 60)]:
        with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
            *shares, gain = np.mean([one_field(model, kind, n, seed) for seed in range(FIELDS)], 0)
        cells = (f"{a:.1f} → {b:.1f}" for a, b in np.reshape(shares, (-1, 2)))
        row(f"{model.__name__}, {kind[0]}, {n}", *cells, f"{gain:.3f}")


def run_tables(folder: Path) -> None:
    heading("Data, training rows", "covered, %", "log score")
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        new = np.random.default_rng(0).random((500, 8))
        for seed in range(5):
            x = scipy.stats.qmc.LatinHypercube(8, seed=seed).random(40)
            held_out(f"borehole, design {seed}, 40", x, borehole(x), new, borehole(new))
        for name in SMALL_TABLES:
            x, *others = read(folder / "uci" / f"{name}.csv.gz")
            held_out(f"{name}, {len(x)}", x, *others)


def run_times(device: torch.device) -> None:
    """The medians of five fields. Each fit is new, so the uncertainty's cost is in every one."""
    heading("Sites, new points", "a fit and plug-in kriging, s", "by default, s", "ratio")
    for n, m in [(n, m) for n in (30, 100, 190, 210, 500, 1500) for m in (200, 10_000)]:
        times = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            x, new = rng.random((n, 2)), rng.random((m, 2))
            y = field_at(x, *MIDDLING[:2], rng)[:, 0] + MIDDLING[2] * rng.standard_normal(n)
            with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
                start, fit = time.perf_counter(), gp.fit_matern(x, y)
            marks = [time.perf_counter()]
            for plug_in in True, False:
                fit.predict(new, plug_in=plug_in)
                marks.append(time.perf_counter())
            times.append(np.diff(marks) + marks[0] - start)
        before, after = np.median(times, axis=0)
        row(f"{n:,}, {m:,}", before, after, f"{after / before:.2f}")
