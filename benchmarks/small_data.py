"""How often 95% intervals hold on small data, and how much is lost by estimating parameters."""

import warnings

import numpy as np
import torch
from sklearn.gaussian_process.kernels import Matern

import gp

from .harness import heading, row

SEEDS, NEW = 60, 100
FIELD = {"sigma": 1.0, "rho": 0.3, "nu": 1.0}
PAIR = np.array([[1, 0.6], [0.6, 1]])


def joint(f: np.ndarray, rng: np.random.Generator) -> tuple:
    """The responses, what intervals aim at, and the arguments of the fit and of ``quantile``."""
    y = f @ np.linalg.cholesky(PAIR).T + 0.3 * rng.standard_normal(f.shape)
    truth = {"nugget": 0.09, "correlation": PAIR, "nugget_correlation": 0}
    return y, y, {"joint": True}, truth, {}


def counts(f: np.ndarray, rng: np.random.Generator) -> tuple:
    rate = np.exp(1.5 + f[:, 0])
    return rng.poisson(rate), rate, {"family": "poisson"}, {"nugget": 0}, {"nugget": False}


def shares(model, n: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    x = rng.random((n + NEW, 2))
    root = np.linalg.cholesky(Matern(FIELD["rho"], nu=FIELD["nu"])(x) + 1e-10 * np.eye(len(x)))
    y, target, options, truth, keywords = model(root @ rng.standard_normal((len(x), 2)), rng)
    found = []
    for fixed in (FIELD | truth, None):
        result = gp.fit_matern(x[:n], y[:n], fixed=fixed, **options)
        low, high = np.moveaxis(result.quantile(x[n:], [0.025, 0.975], **keywords), -1, 0)
        found.append(np.mean((low < target[n:]) & (target[n:] < high)))
    return found


def run(device: torch.device) -> None:
    heading("Model, sites", "true covariance, %", "estimated, %")
    for model in (joint, counts):
        for n in (60, 200):
            with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
                found = 100 * np.array([shares(model, n, seed) for seed in range(SEEDS * 60 // n)])
            errors = found.std(0) / len(found) ** 0.5
            cells = (f"{m:.1f} ± {e:.1f}" for m, e in zip(found.mean(0), errors, strict=True))
            row(f"{model.__name__}, {n}", *cells)
