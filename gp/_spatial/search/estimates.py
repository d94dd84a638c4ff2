"""From the end of a search to estimates in the data's units, their covariance and any warnings."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..model.families.family import Family, Normal
from ..model.problem import Problem
from ..model.terms.mean import beta_in_data_units
from ..model.terms.multivariate import PERFECT, colocated_correlations
from ..model.units import in_data_units
from .components import by_range, has_interchangeable_components
from .diagnostics import Diagnostics, diagnose
from .inference import Stage
from .local_search import LocalSearch
from .notes import about_the_method, comparisons
from .smoothing import effective_parameters


@dataclass(frozen=True)
class Estimates:
    """What a search found. ``values`` and ``covariance`` follow ``problem.names``. The fields from
    ``state`` on are standardised, and the nugget in that vector includes any ``jitter``."""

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
    jitter: float = 0.0
    # These two have an entry for each component and varying quantity.
    prior_scales: np.ndarray | None = None
    effective_parameters: np.ndarray | None = None
    # Under expectation propagation, their values and variances, which follow the responses.
    pseudo_observations: np.ndarray | None = None
    # For each pair of variables: the correlation of their fields at one place, and its error.
    colocated: np.ndarray | None = None
    # Further lines for the summary. Fits of formats 1 to 3 have none.
    notes: list[str] = field(default_factory=list)

    def aic(self, problem: Problem) -> float:
        effective = 0.0 if self.effective_parameters is None else self.effective_parameters.sum()
        return 2 * (problem.estimated + float(effective) - self.log_likelihood)

    def parameters(self, problem: Problem) -> Parameters:
        return problem.layout.with_vector(self.state)

    def family(self, problem: Problem) -> Family:
        return problem.family.at(self.parameters(problem).family)

    def gaussian(self, problem: Problem) -> Problem:
        """Return the problem with responses that can be kriged."""
        if self.pseudo_observations is None:
            return problem
        return problem.as_gaussian(Normal(*self.pseudo_observations))


def conclude(
    stage: Stage,
    found: LocalSearch,
    metric: np.ndarray,
    interrupted: bool,
    messages: list[str],
) -> Estimates:
    inference, objective = stage.inference, found.objective
    problem, z = found.problem, found.search.z
    state = problem.with_jitter(found.state, objective.jitter, objective.nll(z).scale)
    order = np.arange(problem.n_fields)
    if has_interchangeable_components(problem):
        order = by_range(problem, state)
    # The search's place for each entry of the sorted state.
    source = problem.layout.components(order).vector().astype(int)
    state = _with_absent_components_filled(state.components(order))
    diagnostics = diagnose(inference, found, source, interrupted)
    end = objective.nll(z)  # which the diagnostics may have refined
    change, error = 0.0, 0.0
    if stage.large:
        change, error = stage.large.sharpened(objective.covariance(z)[0])
        stage.release()
    values, jacobian = in_data_units(problem, state)
    for row, entry in enumerate(problem.entries):
        is_held = entry.name in problem.options.fixed and entry.name not in diagnostics.at_bound
        if is_held and entry.parameter.is_held_as_given(problem):
            values[row] = problem.options.fixed[entry.name]  # to the last digit
    beta = beta_in_data_units(problem, state, end.beta)[0]
    covariance = _covariance(found, diagnostics, state, jacobian, source)
    converged = bool(found.search.converged and not interrupted and not problem.separation)
    notes = comparisons(problem, converged)
    varies = bool(problem.options.varying)
    return Estimates(
        log_likelihood=inference.log_likelihood(end.value + change / 2),
        converged=converged,
        iterations=found.search.iterations,
        at_bound=diagnostics.at_bound,
        messages=messages + diagnostics.messages,
        values=np.concatenate([values, beta]),
        covariance=covariance,
        state=state.vector(),
        beta=end.beta,
        beta_covariance=end.beta_covariance,
        metric=metric,
        jitter=objective.jitter,
        prior_scales=found.prior_scales[order] if varies else None,
        effective_parameters=effective_parameters(found)[order] if varies else None,
        pseudo_observations=inference.pseudo_observations(found),
        colocated=_colocated(found, diagnostics, state) if state.coupling.size else None,
        notes=notes + about_the_method(problem, bool(stage.large), error / 2),
    )


def _with_absent_components_filled(state: Parameters) -> Parameters:
    """Give each absent component a neighbour's ranges, so that the ranges stay in order."""
    present = np.flatnonzero(state.variance)
    before = present[np.maximum(np.searchsorted(present, np.arange(len(state.nu)), "right") - 1, 0)]
    return replace(state, shape=state.shape[before])


def _colocated(found: LocalSearch, diagnostics: Diagnostics, state: Parameters) -> np.ndarray:
    values, jacobian = colocated_correlations(found.problem, state)
    if diagnostics.inverse is None:
        return np.array([values, math.nan * values])
    jacobian = jacobian @ found.objective.derivatives(found.search.z, 2).state_jacobian
    jacobian = jacobian[:, diagnostics.free]
    errors = np.sqrt(np.einsum("ia,ab,ib->i", jacobian, diagnostics.inverse, jacobian))
    names = list(found.problem.parameters["correlation"].indices)
    is_open = np.isin(names, diagnostics.without_error) | (np.abs(values) > PERFECT) | (errors == 0)
    return np.array([values, np.where(is_open, math.nan, errors)])


def _covariance(
    found: LocalSearch,
    diagnostics: Diagnostics,
    state: Parameters,
    jacobian: np.ndarray,
    source: np.ndarray,
) -> np.ndarray:
    """Return J H^-1 J^T, for the Hessian H in the coordinates and the estimates' Jacobian J in
    them. As beta is profiled out of H, its covariance at fixed coordinates is added."""
    objective, problem, z = found.objective, found.problem, found.search.z
    if diagnostics.inverse is None:
        return np.full((len(problem.names), len(problem.names)), math.nan)
    derivatives, mean = objective.derivatives(z, 2), slice(len(jacobian), None)
    _, to_beta, beta_in_state = beta_in_data_units(problem, state, objective.nll(z).beta)
    jacobian = np.vstack([jacobian, beta_in_state]) @ derivatives.state_jacobian[source]
    if not problem.options.reml:  # which has no beta in it, so the two are taken as independent
        jacobian[mean] += to_beta @ derivatives.beta_jacobian
    jacobian = jacobian[:, diagnostics.free]
    covariance = jacobian @ diagnostics.inverse @ jacobian.T
    covariance[mean, mean] += to_beta @ objective.beta_covariance(z) @ to_beta.T
    without_error = [*diagnostics.without_error, *diagnostics.at_bound, *problem.options.fixed]
    absent = np.isin(problem.names, without_error)
    covariance[absent] = covariance[:, absent] = math.nan
    return covariance
