"""How often 95% profile intervals hold the truth, for products, components, groups and amounts."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.gaussian_process.kernels import Matern

import gp

from .harness import at_least, heading, row

FITS, SITES, NUGGET, LEAST_COVERAGE = 100, 200, 0.02, 90

# The sites, the responses, further arguments, and the true value of each entry to be checked.
Draw = tuple[np.ndarray, np.ndarray, dict, dict[str, float]]


def normal(rng: np.random.Generator, covariance: np.ndarray, nugget: float = NUGGET) -> np.ndarray:
    root = np.linalg.cholesky(covariance + nugget * np.eye(len(covariance)))
    return root @ rng.standard_normal(len(covariance))


def product(rng: np.random.Generator) -> Draw:
    x = np.column_stack([np.tile(rng.random((12, 2)), (20, 1)), np.arange(20).repeat(12)])
    y = normal(rng, Matern(0.4, nu=1.2)(x[:, :2]) * Matern(4.0, nu=0.6)(x[:, 2:]))
    truth = {"rho[0]": 0.4, "rho[1]": 4.0, "nu[0]": 1.2, "nu[1]": 0.6}
    return x, y, {"anisotropy": [0, 0, 1], "separable": True}, truth


def own_columns(rng: np.random.Generator) -> Draw:
    x = rng.random((SITES, 3))
    y = normal(rng, Matern(0.2, nu=1.0)(x[:, :2]) + Matern(0.1, nu=1.5)(x[:, 2:]))
    truth = {"sigma[1]": 1.0, "rho[1]": 0.1, "nu[1]": 1.5}
    return x, y, {"components": [[0, 1], [2]]}, truth


def crossed(rng: np.random.Generator) -> Draw:
    x, depth = rng.random((SITES, 2)), rng.standard_normal(SITES)
    vessel, year = rng.integers(30, size=SITES), rng.integers(20, size=SITES)
    y = normal(rng, Matern(0.2, nu=1.0)(x))
    y += rng.normal(0, 0.5, 30)[vessel] + depth * rng.normal(0, 0.3, 20)[year]
    groups, truth = {"vessel": vessel, "year": (year, depth)}, [0.5, 0.3]
    return x, y, {"groups": groups}, {f"group_sigma[{g}]": truth[g] for g in range(2)}


def _log_means(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = rng.random((SITES, 2))
    return x, normal(rng, Matern(0.3, nu=1.5)(x), 1e-10)


def grouped_counts(rng: np.random.Generator) -> Draw:
    (x, f), vessel = _log_means(rng), rng.integers(30, size=SITES)
    y = rng.poisson(np.exp(1.5 + f + rng.normal(0, 0.5, 30)[vessel]))
    return x, y, {"family": "poisson", "nugget": False, "groups": vessel}, {"group_sigma[0]": 0.5}


def gamma(rng: np.random.Generator) -> Draw:
    (x, f), dispersion = _log_means(rng), 0.3
    y = rng.gamma(1 / dispersion, dispersion * np.exp(f))
    return x, y, {"family": "gamma"}, {"dispersion": dispersion}


def tweedie(rng: np.random.Generator) -> Draw:
    """A Poisson number of gamma parts. At the power 1.5 they are exponential."""
    (x, f), dispersion = _log_means(rng), 1.5
    y = rng.gamma(rng.poisson(2 * np.exp(f / 2) / dispersion), dispersion * np.exp(f / 2) / 2)
    return x, y, {"family": "tweedie"}, {"dispersion": dispersion, "power": 1.5}


MODELS: list[Callable[[np.random.Generator], Draw]] = [
    product,
    own_columns,
    crossed,
    grouped_counts,
    gamma,
    tweedie,
]


def covers(result: gp.MaternFit, name: str, value: float) -> bool:
    """A fit that gives no interval counts as a miss."""
    try:
        low, high = result.confint(name)
    except ValueError:
        return False
    return low <= value <= high


def run(device: torch.device) -> None:
    heading("Model", "parameter", "converged", "profile covers")
    for model in MODELS:
        outcomes = []
        for seed in range(FITS):
            x, y, options, truth = model(np.random.default_rng(seed))
            with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
                result = gp.fit_matern(torch.tensor(x, device=device), y, progress=False, **options)
                outcomes.append([result.converged, *(covers(result, *e) for e in truth.items())])
        converged, *shares = 100 * np.mean(outcomes, axis=0)
        for name, share in zip(truth, shares, strict=True):
            covered = f"{share:.0f}% ({at_least(share, LEAST_COVERAGE)})"
            row(model.__name__.replace("_", " "), name, f"{converged:.0f}%", covered)
