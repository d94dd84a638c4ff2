"""From the end of a search to estimates in the data's units, their covariance and any warnings."""

import math
from dataclasses import dataclass

import numpy as np

from .._optimize.information import invert_information
from .._optimize.minimize import pinned
from .problem import Problem
from .search import Maximizer
from .surface import NU, NU_BOUNDS, NUGGET, VARIANCE, Evaluation, Surface

# A field must gain this much log-likelihood over white noise to count as found: half the 95% point
# of chi-squared on the three parameters that it adds.
_LEAST_EVIDENCE = 3.9
# A standard error beyond this on a log scale spans 17 decades: the likelihood is flat.
_FLAT = 10.0


@dataclass(frozen=True)
class Estimates:
    """``values`` and ``covariance`` follow ``parameter_names``. The last four are standardised."""

    log_likelihood: float
    converged: bool
    iterations: int
    at_bound: list[str]
    messages: list[str]
    values: np.ndarray
    covariance: np.ndarray
    state: np.ndarray
    beta: np.ndarray
    beta_covariance: np.ndarray
    metric: np.ndarray
    floor: float = 0.0  # what was added to the nugget's ratio in ``state``


def parameter_names(problem: Problem) -> list[str]:
    geometry = problem.geometry
    ranges = [f"rho[{k}]" for k in range(geometry.ranges)] if geometry.features else ["rho"]
    angles = [f"angle[{k}]" for k in range(len(geometry.planes))]
    return ["sigma", *ranges, *angles, "nu", "nugget", *(f"beta[{k}]" for k in range(problem.p))]


def log_likelihood(problem: Problem, value: float) -> float:
    """In the data's units, from the standardised negative log-likelihood."""
    reml = problem.options.reml
    count = problem.data.y.size - problem.p * reml
    return -value - count * math.log(problem.y_unit) - problem.log_design_volume * reml


def conclude(
    problem: Problem, found: Maximizer, metric: np.ndarray, interrupted: bool, notes: list[str]
) -> Estimates:
    converged = found.search.converged and not interrupted
    end = found.surface.evaluate(found.search.z, 2 if converged else 0)
    values, jacobian = _natural(problem, end, found.surface)
    covariance = np.full((len(values), len(values)), math.nan)
    at_bound: list[str] = []
    if converged:
        at_bound, messages = _assess(problem, found, end, jacobian, covariance)
    else:
        messages = [_why_not_converged(found, end, interrupted)]
    if found.surface.floor and ("nugget" in problem.options.fixed or end.state[NUGGET] == 0):
        at_bound = list(dict.fromkeys([*at_bound, "nugget"]))
        messages.insert(0, _on_the_floor(found.surface.floor))
    return Estimates(
        log_likelihood(problem, end.value),
        bool(converged),
        found.search.iterations,
        at_bound,
        notes + messages,
        values,
        covariance,
        end.state,
        end.beta,
        end.beta_covariance,
        metric,
        found.surface.floor,
    )


def _on_the_floor(floor: float) -> str:
    return (
        f"The nugget is on its floor, {floor:g} sigma^2, and has no standard error: the data are "
        "so smooth and free of noise that below it the covariance is singular to rounding. The "
        "other estimates and the log-likelihood depend on that floor."
    )


def _natural(problem: Problem, end: Evaluation, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The reported parameters, and their Jacobian in the surface's coordinates."""
    nu, ratio, variance = end.state[NU:]
    sigma = math.sqrt(variance) * problem.y_unit
    nugget = problem.options.fixed.get("nugget", ratio * sigma**2) + surface.floor * sigma**2
    shape, shape_jacobian = problem.geometry.describe(end.state[:NU])
    size = len(end.state)
    jacobian = np.zeros((size, size))
    jacobian[0, VARIANCE] = sigma / 2
    jacobian[1:-2, :NU] = shape_jacobian
    jacobian[-2, NU] = nu
    jacobian[-1, [NUGGET, VARIANCE]] = (ratio + surface.offset) * sigma**2, nugget
    # The restricted likelihood has no beta in it, so there the two are taken as independent.
    slopes = problem.to_beta @ end.beta_slopes * (not problem.options.reml)
    beta = problem.least_squares + problem.to_beta @ end.beta
    return np.concatenate([[sigma], shape, [nu, nugget], beta]), np.vstack([jacobian, slopes])


def _assess(
    problem: Problem,
    found: Maximizer,
    end: Evaluation,
    jacobian: np.ndarray,
    covariance: np.ndarray,
) -> tuple[list[str], list[str]]:
    """Fill in the entries of ``covariance`` that exist. Returns names on a bound, and messages."""
    surface, z, names = found.surface, found.search.z, parameter_names(problem)
    stuck = np.zeros_like(surface.searched)
    stuck[surface.searched] = pinned(surface, z, surface.gradient(z))
    coordinate_names = [*names[1 : len(stuck)], "sigma"]
    at_bound = [name for name, is_stuck in zip(coordinate_names, stuck, strict=True) if is_stuck]
    # At these bounds the model is still a proper one, in which the rest can be estimated.
    messages = []
    idle = np.flatnonzero(stuck[:NU] & (end.state[:NU] > 0))
    if problem.options.anisotropy == "axes" and len(idle) < problem.geometry.ranges:
        messages += [
            f"rho[{k}] ran to its bound: the field does not vary on that axis." for k in idle
        ]
    on_floor = bool(stuck[NUGGET] and end.state[NUGGET] == 0 and surface.floor)
    if stuck[NUGGET] and end.state[NUGGET] == 0 and not on_floor:
        messages.append(
            "The nugget is on its bound, 0, and has no standard error. The others are those of "
            "the model without a nugget."
        )
    if stuck[NU] and end.state[NU] > 1:
        messages.append(
            f"nu ran to its bound, {NU_BOUNDS[1]:g}, and has no standard error: the data are as "
            "smooth as under a Gaussian kernel. The others are those of the model with nu fixed."
        )
    free = surface.estimated & ~stuck
    inverse = invert_information(end.hessian[np.ix_(free, free)])
    if _white_noise_value(problem) - end.value < _LEAST_EVIDENCE:
        return at_bound, [
            "The data cannot be told from white noise, the boundary of the model, where rho and nu "
            "mean nothing. No standard errors are given."
        ]
    if len(messages) + on_floor < len(at_bound):
        return at_bound, [
            f"The fit ended on a bound of {', '.join(at_bound)}, so there are no standard "
            "errors. A range that runs off suggests a trend: add it as covariates."
        ]
    if inverse is None or _is_flat(inverse, free):
        return at_bound, [
            "The Hessian is singular, so there are no standard errors: the data cannot separate "
            "the parameters. Fix nu or the nugget, or drop the anisotropy."
        ]
    covariance[:] = jacobian[:, free] @ inverse @ jacobian[:, free].T
    mean = slice(len(end.state), None)
    covariance[mean, mean] += problem.to_beta @ end.beta_covariance @ problem.to_beta.T
    absent = np.isin(names, [*at_bound, *problem.options.fixed])
    covariance[absent] = covariance[:, absent] = math.nan
    return at_bound, messages


def _is_flat(inverse: np.ndarray, free: np.ndarray) -> bool:
    """The nugget's coordinate is left out: near zero it is not a logarithm."""
    logarithmic = (np.arange(-len(free), 0) != NUGGET)[free]
    return bool((np.diag(inverse)[logarithmic] > _FLAT**2).any())


def _white_noise_value(problem: Problem) -> float:
    """The surface's value for independent errors; the design is orthonormal, the residual unit."""
    total, lost = problem.y.size, problem.p * problem.options.reml
    count = total - lost
    return (count * (math.log(math.tau * total / count) + 1) + lost * math.log(total)) / 2


def _why_not_converged(found: Maximizer, end: Evaluation, interrupted: bool) -> str:
    if interrupted:
        cause = "it was interrupted. Pass init=result.params to go on"
    elif found.search.stalled:
        cause = (
            f"it stalled at nu = {end.state[NU]:.3g}: the covariance is singular to rounding. "
            "Fix the nugget at a small positive value, or fix nu"
        )
    else:
        cause = f"{found.search.iterations} iterations were too few. Try another init or method"
    return f"The fit did not converge, and has no standard errors, because {cause}."
