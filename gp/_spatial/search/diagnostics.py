"""Which standard errors exist at the end of a search, and why the others do not."""

import collections
from dataclasses import dataclass, field

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._listing import listing
from ..._optimize.information import invert_information
from ..model.problem import Problem
from ..model.terms.parameter import Entry
from .components import is_in_order
from .inference import Inference
from .local_search import MAX_ITERATIONS, LocalSearch
from .objective import Derivatives
from .white_noise import is_white_noise

# A standard error beyond this on a log scale spans 17 decades: the likelihood is flat.
_FLAT = 10.0
# Where an ellipse is partly flat, its ranges and angles keep errors below this, in logs or radians.
_DETERMINED = 1.0
# An eigenvalue below this share of the largest is lost in its rounding.
_ROUNDING = 1e-13
WHITE_NOISE_MESSAGE = (
    "The data cannot be told from white noise, the boundary of the model, where rho and nu mean "
    "nothing. No standard errors are given for the covariance's parameters."
)
_UNSETTLED = "expectation propagation did not settle. Pass more neighbors, or fix nu"


@dataclass
class Diagnostics:
    """``inverse`` is that of the Hessian in the ``free`` coordinates, or None if no parameter has a
    standard error."""

    at_bound: list[str] = field(default_factory=list)
    without_error: list[str] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    free: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    inverse: np.ndarray | None = None


def diagnose(
    inference: Inference, found: LocalSearch, source: np.ndarray, interrupted: bool
) -> Diagnostics:
    """``source`` has the search's place for each entry of the state as it is reported."""
    objective, problem, z, result = found.objective, found.problem, found.search.z, Diagnostics()
    state = found.state.with_vector(found.state.vector()[source])
    if objective.jitter and (state.nugget == 0 or "nugget" in problem.options.fixed):
        result.at_bound += [name for name in problem.names if name == "nugget"]
        result.messages.append(
            f"The nugget is on its floor, {objective.jitter:g} sigma^2, and has no standard error: "
            "the data are so smooth and free of noise that below it the covariance is singular to "
            "rounding. The other estimates and the log-likelihood depend on that floor."
        )
    if problem.separation or interrupted or not found.search.converged:
        result.messages.append(problem.separation or _why_not_converged(found, interrupted))
        return result
    try:
        derivatives = objective.derivatives(z, 2)
        objective.beta_covariance(z)
    except NotPSDError:  # only EP can fail where the value did not
        result.messages.append(f"There are no standard errors, because {_UNSETTLED}.")
        return result
    result.free = objective.free(z)
    is_stuck = (objective.estimated & ~result.free)[source]
    entries = _present_entries(problem, state, result)
    on_bound = [e for e in entries if is_stuck[e.place] and e.name not in result.at_bound]
    result.at_bound += [entry.name for entry in on_bound]
    idle = _idle_ranges(problem, state, on_bound)
    remarks = [e.parameter.bound_message(problem, state, e) for e in on_bound if e not in idle]
    if is_white_noise(inference, found):
        result.messages.append(WHITE_NOISE_MESSAGE)
        _hold_the_covariance(found, derivatives, result)
    elif None in remarks:
        result.messages.append(
            f"The fit ended on a bound of {listing(result.at_bound)}, so there are no standard "
            "errors for the covariance's parameters. A range that runs off suggests a trend: add "
            "it as covariates."
        )
        _hold_the_covariance(found, derivatives, result)
    else:
        is_vague = _invert(found, derivatives, state, source, result)
        vague = [entry.name for entry in entries if is_vague[entry.place]]
        result.without_error += vague
        for term in problem.terms:
            names, reasons = term.approached_bounds(problem, state, vague)
            result.at_bound += names
            remarks += reasons
            vague = [name for name in vague if name not in names]
        undetermined = _undetermined([entry.name for entry in idle], vague)
        result.messages += filter(None, [undetermined, *remarks])
    return result


def _invert(
    found: LocalSearch,
    derivatives: Derivatives,
    state: Parameters,
    source: np.ndarray,
    result: Diagnostics,
) -> np.ndarray:
    """Set ``result.inverse``, and mark the entries of the state that it leaves undetermined."""
    objective, free, is_vague = found.objective, result.free, np.zeros_like(result.free)
    result.inverse, is_vague[free] = _inverse_and_flat(derivatives, free)
    # A range's coordinate saturates, and near zero a ratio's is not a logarithm at all.
    to_log = np.where(objective.is_range, np.diag(derivatives.state_jacobian), ~objective.is_ratio)
    is_vague[free] |= np.diag(result.inverse) * to_log[free] ** 2 > _FLAT**2
    is_vague = is_vague[source]
    if found.problem.geometry.planes:
        jacobian = derivatives.state_jacobian[source][:, free]
        _judge_ellipses(found.problem, state, jacobian @ result.inverse @ jacobian.T, is_vague)
    return is_vague


def _inverse_and_flat(derivatives: Derivatives, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the Hessian, and mark the coordinates that it leaves open if it is singular.

    Holding some of those would make the others seem determined. So each flat direction gets the
    standard deviation ``_FLAT``, and widens every error by as much as it moves that coordinate.
    """
    assert derivatives.hessian is not None
    hessian = derivatives.hessian[np.ix_(free, free)]
    if (inverse := invert_information(hessian)) is not None:
        return inverse, np.zeros(len(hessian), dtype=bool)
    curvatures, axes = np.linalg.eigh(hessian)
    least = max(_FLAT**-2, _ROUNDING * curvatures[-1])
    along_flat = np.linalg.norm(axes[:, curvatures < least], axis=1)
    return (axes / np.maximum(curvatures, least)) @ axes.T, along_flat > 1 / _FLAT


def _judge_ellipses(
    problem: Problem, state: Parameters, covariance: np.ndarray, is_vague: np.ndarray
) -> None:
    """Correct ``is_vague`` for principal ranges and angles, which depend on all of a shape. A long
    axis makes some of its coordinates vague, and yet may leave those well determined."""
    ranges = problem.geometry.ranges
    for shape, places in zip(state.shape, state.places().shape, strict=True):
        if is_vague[places].any():
            values, jacobian = problem.geometry.describe(shape)
            variances = np.diag(jacobian @ covariance[np.ix_(places, places)] @ jacobian.T)
            sizes = np.append(values[:ranges], np.ones(len(values) - ranges))
            is_vague[places] = ~(variances < (_DETERMINED * sizes) ** 2)


def _hold_the_covariance(found: LocalSearch, derivatives: Derivatives, result: Diagnostics) -> None:
    """Leave only the errors of what needs no field, at the fitted correlation."""
    entries, kept = found.problem.entries, np.zeros_like(result.free)
    kept[found.problem.layout.variance] = True
    kept &= ~found.objective.is_ratio
    kept[[entry.place for entry in entries if not entry.parameter.needs_a_field]] = True
    result.free = result.free & kept
    result.inverse = _inverse_and_flat(derivatives, result.free)[0]
    result.without_error += [entry.name for entry in entries if entry.parameter.needs_a_field]


def _idle_ranges(problem: Problem, state: Parameters, on_bound: list[Entry]) -> list[Entry]:
    """Find the ranges on their upper bound, in a component that has others."""
    long = [e for e in on_bound if e.parameter.name == "rho" and state.vector()[e.place] > 0]
    counts = collections.Counter(entry.component for entry in long)
    totals = problem.field.ranges.used.sum(1)
    return [
        e for e in long if not problem.geometry.planes and counts[e.component] < totals[e.component]
    ]


def _undetermined(idle: list[str], vague: list[str]) -> str | None:
    """Name idle and vague entries in one sentence, however many there are."""
    clauses = []
    if idle:
        bound, axes = ("its", "that axis") if len(idle) == 1 else ("their", "those axes")
        clauses.append(f"{listing(idle)} ran to {bound} bound: the field does not vary on {axes}")
    if vague:
        lead = "the" if idle else "The"
        clauses.append(f"{lead} data do not determine {listing(vague)}, so no error is given")
    return "; and ".join(clauses) + "." if clauses else None


def _present_entries(problem: Problem, state: Parameters, result: Diagnostics) -> list[Entry]:
    """Flag the absent components in ``result``, and return all entries but theirs."""
    entries, absent = problem.entries, np.flatnonzero(state.variance == 0).tolist()
    for c in (c for c in absent if f"sigma[{c}]" not in problem.options.fixed):
        result.at_bound.append(f"sigma[{c}]")
        result.messages.append(
            f"The data do not need component {c}, so sigma[{c}] is 0 and its other parameters mean "
            "nothing. The rest are those of the model without it. Pass fewer components."
        )
    result.without_error += [entry.name for entry in entries if entry.component in absent]
    if not (is_in_order(problem, state) or problem.holds("rho", any) or problem.options.columns):
        held = "sigma" if problem.holds("sigma", any) else "nu"
        result.messages.append(
            f"The components follow the order of {held}, and their ranges do not rise in it. Pass "
            f"{held} in another order."
        )
    return [entry for entry in entries if entry.component not in absent]


def _why_not_converged(found: LocalSearch, interrupted: bool) -> str:
    if interrupted:
        cause = "it was interrupted. Pass init=result.params to go on"
    elif found.problem.is_latent and found.search.iterations < MAX_ITERATIONS:
        cause = _UNSETTLED
    elif found.search.stalled:
        cause = (
            f"it stalled at nu = {found.state.nu.max():.3g}: the covariance is singular to "
            "rounding. Fix the nugget at a small positive value, or fix nu"
        )
    else:
        cause = f"{found.search.iterations} iterations were too few. Try another init or method"
    return f"The fit did not converge, and has no standard errors, because {cause}."
