"""The Gaussian likelihood of a model with no field."""

import math

import numpy as np
import scipy.optimize

from ..model.problem import Problem

# In units of y's variance, the nuggets among which a fit of pure noise is sought.
_WHITE_NUGGETS = (1e-12, 1e2)


def independent_noise_value(problem: Problem) -> float:
    """Return the least negative log-likelihood, by weighted least squares."""
    y, reml = np.nan_to_num(problem.y), problem.options.reml
    count = problem.count - problem.p * reml

    def terms(variances: np.ndarray) -> tuple[float, float]:
        """Return the log-determinants and the quadratic form."""
        weights = np.where(problem.observed, 1 / variances, 0)
        information = problem.design.T @ (weights.sum(1, keepdims=True) * problem.design)
        beta = np.linalg.solve(information, problem.design.T @ (weights * y).sum(1))
        squares = (weights * np.square(y - (problem.design @ beta)[:, None])).sum()
        restricted = np.linalg.slogdet(information)[1] if reml else 0.0
        return restricted - np.log(weights[problem.observed]).sum(), squares

    if (noise := problem.noise) is None:
        logdet, squares = terms(np.ones(1))
        return (logdet + count * (math.log(math.tau * squares / count) + 1)) / 2
    best = scipy.optimize.minimize_scalar(
        lambda z: sum(terms(noise + math.exp(z))), bounds=np.log(_WHITE_NUGGETS)
    )
    return (best.fun + count * math.log(math.tau)) / 2
