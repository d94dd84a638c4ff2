"""From the end of a search to estimates in the data's units, their covariance and any warnings."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..model.family import Family, Normal
from ..model.joint_values import at_one_place
from ..model.parameter_names import (
    beta_in_data_units,
    covariance_labels,
    in_data_units,
    parameter_names,
)
from ..model.problem import Problem
from ..model.shapes import MATRICES
from .comparisons import comparisons
from .components import by_range, has_interchangeable_components
from .diagnostics import Verdict, judge
from .joint_bounds import PERFECT
from .local_search import LocalSearch
from .smoothing import freedom


@dataclass(frozen=True)
class Estimates:
    """``values`` and ``covariance`` follow ``parameter_names``. The rest from ``state`` on is
    standardised. ``state`` is the vector of ``Parameters``, whose nugget includes any ``floor``."""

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
    floor: float = 0.0
    # For each component and varying quantity: its prior size, and effective number of parameters.
    sizes: np.ndarray | None = None
    freedom: np.ndarray | None = None
    # Under expectation propagation: the Gaussian responses that stand in, and their variances.
    # They follow the observed responses row by row.
    stand_ins: np.ndarray | None = None
    # For each pair of variables: the correlation of their fields at one place, and its error.
    at_one_place: np.ndarray | None = None
    # Lines for the summary on the choice of covariates. Fits of formats 1 to 3 have none.
    comparisons: list[str] = field(default_factory=list)

    def aic(self, problem: Problem) -> float:
        effective = 0.0 if self.freedom is None else float(self.freedom.sum())
        return 2 * (problem.estimated + effective - self.log_likelihood)

    def parameters(self, problem: Problem) -> Parameters:
        return problem.blank().with_vector(self.state)

    def family(self, problem: Problem) -> Family:
        return problem.family_at(self.parameters(problem).family)

    def gaussian(self, problem: Problem) -> Problem:
        """The problem, with responses that can be kriged."""
        return problem if self.stand_ins is None else problem.as_gaussian(Normal(*self.stand_ins))


def log_likelihood(problem: Problem, value: float) -> float:
    """In the data's units, from the standardised negative log-likelihood."""
    if not problem.is_latent:
        value -= float(problem.family.log_jacobian(problem.responses.y).sum())
    return -value - problem.log_volume


def conclude(
    found: LocalSearch, metric: np.ndarray, interrupted: bool, notes: list[str]
) -> Estimates:
    surface, problem = found.surface, found.surface.problem
    scale = surface.nll(found.search.z).scale
    state = problem.with_floor(found.state, surface.floor, scale)
    order = np.arange(problem.fields)
    if has_interchangeable_components(problem):
        order = by_range(problem, state)
    # The search's place for each entry of the sorted state.
    source = state.places().components(order).vector().astype(int)
    state = _with_absent_components_filled(state.components(order))
    verdict, end = judge(found, source, interrupted), surface.nll(found.search.z)
    values, jacobian = in_data_units(problem, state)
    for row, label in enumerate(covariance_labels(problem)):
        is_partial = label.stem in MATRICES and not problem.holds(label.stem)
        is_own_value = label.name in verdict.at_bound or is_partial
        if label.name in problem.options.fixed and not is_own_value:
            values[row] = problem.options.fixed[label.name]  # to the last digit
    beta = beta_in_data_units(problem, state, end.beta)[0]
    covariance = _covariance(found, verdict, state, jacobian, source)
    return Estimates(
        log_likelihood(problem, end.value),
        bool(found.search.converged and not interrupted and not problem.separation),
        found.search.iterations,
        verdict.at_bound,
        notes + verdict.messages,
        np.concatenate([values, beta]),
        covariance,
        state.vector(),
        end.beta,
        end.beta_covariance,
        metric,
        surface.floor,
        found.sizes[order] if problem.options.varying else None,
        freedom(found)[order] if problem.options.varying else None,
        end.sites_by_row if problem.is_latent else None,
        _at_one_place(found, verdict, state) if problem.is_joint else None,
        comparisons(problem, beta, covariance[len(values) :, len(values) :]),
    )


def _with_absent_components_filled(state: Parameters) -> Parameters:
    """Their ranges mean nothing, so each takes a neighbour's, which keeps the ranges in order."""
    present = np.flatnonzero(state.variance)
    before = present[np.maximum(np.searchsorted(present, np.arange(len(state.nu)), "right") - 1, 0)]
    return replace(state, shape=state.shape[before])


def _at_one_place(found: LocalSearch, verdict: Verdict, state: Parameters) -> np.ndarray:
    problem = found.surface.problem
    values, jacobian = at_one_place(problem, state)
    if verdict.inverse is None:
        return np.array([values, math.nan * values])
    slopes = (jacobian @ found.surface.local(found.search.z, 2).state_slopes)[:, verdict.free]
    errors = np.sqrt(np.einsum("ia,ab,ib->i", slopes, verdict.inverse, slopes))
    names = [label.name for label in covariance_labels(problem) if label.stem == "correlation"]
    is_open = np.isin(names, verdict.without_error) | (np.abs(values) > PERFECT) | (errors == 0)
    return np.array([values, np.where(is_open, math.nan, errors)])


def _covariance(
    found: LocalSearch,
    verdict: Verdict,
    state: Parameters,
    jacobian: np.ndarray,
    source: np.ndarray,
) -> np.ndarray:
    """J H^-1 J^T, for the Hessian H in the coordinates and the estimates' Jacobian J in them. As
    beta is profiled out of H, its own covariance at fixed coordinates is added."""
    problem, names = found.surface.problem, parameter_names(found.surface.problem)
    if verdict.inverse is None:
        return np.full((len(names), len(names)), math.nan)
    local = found.surface.local(found.search.z, 2)
    _, to_beta, in_state = beta_in_data_units(
        problem, state, found.surface.nll(found.search.z).beta
    )
    # The restricted likelihood has no beta in it, so there the two are taken as independent.
    beta_slopes = to_beta @ local.beta_slopes * (not problem.options.reml)
    beta_slopes += in_state @ local.state_slopes[source]
    slopes = np.vstack([jacobian @ local.state_slopes[source], beta_slopes])[:, verdict.free]
    covariance, mean = slopes @ verdict.inverse @ slopes.T, slice(len(jacobian), None)
    beta_covariance = found.surface.beta_covariance(found.search.z)
    covariance[mean, mean] += to_beta @ beta_covariance @ to_beta.T
    absent = np.isin(names, [*verdict.without_error, *verdict.at_bound, *problem.options.fixed])
    covariance[absent] = covariance[:, absent] = math.nan
    return covariance
