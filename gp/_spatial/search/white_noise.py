"""The least negative log-likelihood of a model with no field, which a fit must beat."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import scipy.optimize
from linear_operator.utils.errors import NotPSDError

from ..._engine.likelihood.shards import Team
from ..model.latent_patterns import LatentObservations
from ..model.parameter_names import covariance_labels
from ..model.problem import Problem
from .local_search import LocalSearch

# In units of y's variance, the nuggets among which a fit of pure noise is sought.
_WHITE_NUGGETS = (1e-12, 1e2)
# The evidence that a field must show is some units of log-likelihood.
_TOLERANCE, _ITERATIONS = 0.05, 30
# With a range of this share of the sites' spacing, distinct sites are independent.
_NO_RANGE = 1e-4


def white_noise_value(found: LocalSearch) -> float:
    problem = found.surface.problem
    if problem.is_joint:  # each variable is tested alone
        return math.inf
    if problem.holds("sigma", any) or (problem.holds("rho", any) and problem.holds("nugget")):
        return math.inf  # the held values rule it out
    repeats = len(np.unique(problem.sites, axis=0)) < problem.n
    takes_a_nugget = not problem.family.why_no_nugget(problem.responses)
    if repeats and takes_a_nugget and problem.holds("nugget"):
        return _with_no_range(found)
    return _by_propagation(found) if problem.is_latent else _by_least_squares(problem)


def _with_no_range(found: LocalSearch) -> float:
    """Rows at one site still share a value. Noise of their own would be a free nugget."""
    problem, state = found.surface.problem, found.state
    rho = _NO_RANGE * problem.spacing * problem.geometry.units.min()
    held = {"rho": rho, "angle": 0.0, "nu": 1.0}
    fixed = {b.name: held[b.stem] for b in covariance_labels(problem) if b.stem in held}
    start = replace(state, variance=state.variance.sum() * np.eye(len(state.variance))[0])
    return _least(
        LocalSearch(problem, found.surface.likelihood, start, problem.options.fixed | fixed)
    )


def _least(climb: LocalSearch) -> float:
    with contextlib.suppress(NotPSDError):
        climb.run("fisher", max_iterations=_ITERATIONS, tolerance=_TOLERANCE)
    return climb.value


def _by_propagation(found: LocalSearch) -> float:
    """Independent sites, on which the first component is the noise."""
    problem, state = found.surface.problem, found.state
    metric = np.eye(len(problem.centre))
    likelihood = LatentObservations(problem).likelihood(Team(), 0, metric, _TOLERANCE)
    fixed = {b.name: 1.0 for b in covariance_labels(problem) if b.stem in ("rho", "angle", "nu")}
    if problem.own and problem.holds(problem.own.name):
        fixed[problem.own.name] = problem.options.fixed[problem.own.name]
    fixed["nugget"], variance = 0.0, state.variance.sum() + state.nugget
    if problem.family.why_no_nugget(problem.responses):
        fixed[covariance_labels(problem)[0].name] = problem.least_sigma
    start = replace(state, variance=variance * np.eye(len(state.variance))[0])
    return _least(LocalSearch(problem, likelihood, start, fixed))


def _by_least_squares(problem: Problem) -> float:
    y, reml = np.nan_to_num(problem.y), problem.options.reml
    count = problem.count - problem.p * reml

    def terms(variances: np.ndarray) -> tuple[float, float]:
        """The log-determinants and the quadratic form."""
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
