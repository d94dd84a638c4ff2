"""Regret in Bayesian optimisation: ``with_priors`` against BoTorch's default kernel."""

import math
import warnings

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

import gp

from .fitting import in_own_process
from .harness import heading, row

# Each is a class of botorch.test_functions, and its dimension where that is free.
REPORTED = [("Branin", None), ("Hartmann", 6), ("Ackley", 5), ("Rosenbrock", 4)]
FOR_CHOICE = [("SixHumpCamel", None), ("StyblinskiTang", 3), ("Levy", 4), ("Michalewicz", 5)]
# The mode and the scale of a log-normal prior on nu.
PRIORS = [(2.5, 0.5), (2.5, 1.0), (8.0, 1.0)]
FIRST_POINTS, STEPS = 10, 30


def kernel_for(choice: str | tuple[float, float], d: int) -> gp.LearnableMaternKernel | None:
    if choice == "default":
        return None
    if choice == "with_priors":
        return gp.LearnableMaternKernel.with_priors(d)
    mode, scale = choice
    prior = LogNormalPrior(math.log(mode) + scale**2, scale)
    return gp.LearnableMaternKernel.with_priors(d, nu=mode, nu_prior=prior)


def searches(function: tuple, choice: str | tuple, seeds: int) -> np.ndarray:
    """For each seed, log10 of the last regret, and the last nu. It runs in its own process, since
    importing BoTorch changes GPyTorch's settings."""
    from botorch import fit_gpytorch_mll, test_functions
    from botorch.acquisition import LogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    name, dimension = function
    problem = getattr(test_functions, name)(**{"dim": dimension} if dimension else {})
    (low, high), d = problem.bounds, problem.dim
    cube, found = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64), []
    for seed in range(seeds):
        torch.manual_seed(seed)
        x = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed).draw(FIRST_POINTS).double()
        for _ in range(STEPS):
            y = -problem(low + (high - low) * x)[:, None]
            model = SingleTaskGP(x, y, covar_module=kernel_for(choice, d))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            improvement = LogExpectedImprovement(model, y.max())
            best, _ = optimize_acqf(improvement, cube, q=1, num_restarts=8, raw_samples=256)
            x = torch.cat([x, best])
        regret = problem(low + (high - low) * x).min().item() - problem.optimal_value
        found.append([math.log10(regret), float(getattr(model.covar_module, "nu", math.inf))])
    return np.array(found)


def mean_and_error(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}"


def run(device: torch.device) -> None:
    heading("log10 of the regret, 10 seeds", "BoTorch's default", "with_priors", "difference", "ν")
    for function in REPORTED:
        default, ours = (
            in_own_process(searches, function, choice, 10) for choice in ("default", "with_priors")
        )
        regrets = default[:, 0], ours[:, 0], ours[:, 0] - default[:, 0]
        orders = f"{ours[:, 1].min():.1f} to {ours[:, 1].max():.1f}"
        row(function[0], *map(mean_and_error, regrets), orders)


def run_choice(device: torch.device) -> None:
    heading("log10 of the regret, 5 seeds", *(name for name, _ in FOR_CHOICE), "mean")
    for prior in PRIORS:
        regrets = np.array([in_own_process(searches, f, prior, 5)[:, 0] for f in FOR_CHOICE])
        label = f"mode {prior[0]}, scale {prior[1]}"
        row(label, *map(mean_and_error, regrets), mean_and_error(regrets.mean(0)))
