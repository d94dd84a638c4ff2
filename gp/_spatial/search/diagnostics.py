"""Which standard errors exist at the end of a search, and why the others do not."""

import collections
from dataclasses import dataclass, field

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._listing import listing
from ..._optimize.information import invert_information
from ..model.parameter_names import Label, covariance_labels
from ..model.problem import Problem
from .components import is_in_order, least_evidence
from .joint_bounds import joint_bounds
from .local_search import MAX_ITERATIONS, LocalSearch
from .objective import NU_BOUNDS
from .white_noise import white_noise_value

# A standard error beyond this on a log scale spans 17 decades: the likelihood is flat.
_FLAT = 10.0
# Where an ellipse is partly flat, its ranges and angles keep errors below this, in logs or radians.
_DETERMINED = 1.0
# An eigenvalue below this share of the largest is lost in its rounding.
_ROUNDING = 1e-13
_UNSETTLED = "expectation propagation did not settle. Pass more neighbors, or fix nu"


@dataclass
class Verdict:
    """``inverse`` is that of the Hessian in the ``free`` coordinates, or None if no parameter has a
    standard error."""

    at_bound: list[str] = field(default_factory=list)
    without_error: list[str] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    free: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    inverse: np.ndarray | None = None


def judge(found: LocalSearch, source: np.ndarray, interrupted: bool) -> Verdict:
    """``source`` has the search's place for each entry of the parameters as they are reported."""
    surface, problem, verdict = found.surface, found.surface.problem, Verdict()
    state = found.state.with_vector(found.state.vector()[source])
    is_noiseless = state.nugget == 0 or "nugget" in problem.options.fixed
    if surface.floor and is_noiseless:
        verdict.at_bound += [] if problem.is_joint else ["nugget"]
        verdict.messages.append(
            f"The nugget is on its floor, {surface.floor:g} sigma^2, and has no standard error: "
            "the data are so smooth and free of noise that below it the covariance is singular to "
            "rounding. The other estimates and the log-likelihood depend on that floor."
        )
    if problem.separation:
        verdict.messages.append(problem.separation)
        return verdict
    if interrupted or not found.search.converged:
        verdict.messages.append(_why_not_converged(found, interrupted))
        return verdict
    try:
        local = surface.local(found.search.z, 2)
        surface.beta_covariance(found.search.z)
    except NotPSDError:  # only sweeps can fail where the value did not
        verdict.messages.append(f"There are no standard errors, because {_UNSETTLED}.")
        return verdict
    assert local.hessian is not None
    verdict.free = surface.free(found.search.z)
    stuck = surface.estimated & ~verdict.free
    labels = _needed(problem, state, verdict)
    on_bound = [b for b in labels if stuck[source[b.place]] and b.name not in verdict.at_bound]
    verdict.at_bound += [label.name for label in on_bound]
    idle = _idle_ranges(problem, state, on_bound)
    remarks = [_remark(problem, state, label) for label in on_bound if label not in idle]
    if white_noise_value(found) - found.value < least_evidence(3):
        verdict.messages.append(
            "The data cannot be told from white noise, the boundary of the model, where rho and nu "
            "mean nothing. No standard errors are given for the covariance's parameters."
        )
        _hold_the_covariance(found, local.hessian, verdict)
    elif None in remarks:
        verdict.messages.append(
            f"The fit ended on a bound of {listing(verdict.at_bound)}, so there are no standard "
            "errors for the covariance's parameters. A range that runs off suggests a trend: add "
            "it as covariates."
        )
        _hold_the_covariance(found, local.hessian, verdict)
    else:
        hessian = local.hessian[np.ix_(verdict.free, verdict.free)]
        verdict.inverse, flat = _inverse_and_flat(hessian)
        loose = np.zeros_like(stuck)
        loose[verdict.free] = flat
        # A range's coordinate is bent, and near zero a ratio's is not a logarithm at all.
        stretch = np.where(surface.is_range, np.diag(local.state_slopes), ~surface.is_ratio)
        loose[verdict.free] |= np.diag(verdict.inverse) * stretch[verdict.free] ** 2 > _FLAT**2
        loose = loose[source]
        if problem.geometry.planes:
            slopes = local.state_slopes[source][:, verdict.free]
            _judge_ellipses(problem, state, slopes @ verdict.inverse @ slopes.T, loose)
        vague = [label.name for label in labels if loose[label.place]]
        verdict.without_error += vague
        if problem.is_joint:
            names, reasons = joint_bounds(problem, state, vague)
            verdict.at_bound += names
            remarks += reasons
            vague = [name for name in vague if name not in names]
        undetermined = _undetermined([label.name for label in idle], vague)
        verdict.messages += filter(None, [undetermined, *remarks])
    return verdict


def _inverse_and_flat(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the coordinates that a singular Hessian leaves open. Holding some of those would make
    the others seem determined. So each flat direction gets the standard deviation ``_FLAT``, and
    widens every error by as much as it moves that coordinate."""
    if (inverse := invert_information(hessian)) is not None:
        return inverse, np.zeros(len(hessian), dtype=bool)
    curvatures, axes = np.linalg.eigh(hessian)
    least = max(_FLAT**-2, _ROUNDING * curvatures[-1])
    along_flat = np.linalg.norm(axes[:, curvatures < least], axis=1)
    return (axes / np.maximum(curvatures, least)) @ axes.T, along_flat > 1 / _FLAT


def _judge_ellipses(
    problem: Problem, state: Parameters, covariance: np.ndarray, loose: np.ndarray
) -> None:
    """In place. Every principal range and angle depends on all of a component's shape. A long axis
    makes some of its coordinates vague, and yet may leave those well determined."""
    ranges = problem.geometry.ranges
    for shape, places in zip(state.shape, state.places().shape, strict=True):
        if loose[places].any():
            values, jacobian = problem.geometry.describe(shape)
            variances = np.diag(jacobian @ covariance[np.ix_(places, places)] @ jacobian.T)
            sizes = np.append(values[:ranges], np.ones(len(values) - ranges))
            loose[places] = ~(variances < (_DETERMINED * sizes) ** 2)


def _hold_the_covariance(found: LocalSearch, hessian: np.ndarray, verdict: Verdict) -> None:
    """The coefficients still have errors: those at the fitted correlation."""
    places, labels = found.state.places(), covariance_labels(found.surface.problem)
    kept = np.isin(np.arange(len(verdict.free)), [*places.variance, *places.family])
    verdict.free = verdict.free & kept & ~found.surface.is_ratio
    verdict.inverse = _inverse_and_flat(hessian[np.ix_(verdict.free, verdict.free)])[0]
    verdict.without_error += [label.name for label in labels if label.place not in places.family]


def _idle_ranges(problem: Problem, state: Parameters, on_bound: list[Label]) -> list[Label]:
    """Those on their upper bound, in a component that has others."""
    long = [b for b in on_bound if b.stem == "rho" and state.vector()[b.place] > 0]
    counts = collections.Counter(label.component for label in long)
    geometry = problem.geometry
    return [b for b in long if not geometry.planes and counts[b.component] < geometry.ranges]


def _undetermined(idle: list[str], vague: list[str]) -> str | None:
    """One sentence, however many columns there are."""
    clauses = []
    if idle:
        bound, axes = ("its", "that axis") if len(idle) == 1 else ("their", "those axes")
        clauses.append(f"{listing(idle)} ran to {bound} bound: the field does not vary on {axes}")
    if vague:
        lead = "the" if idle else "The"
        clauses.append(f"{lead} data do not determine {listing(vague)}, so no error is given")
    return "; and ".join(clauses) + "." if clauses else None


def _needed(problem: Problem, state: Parameters, verdict: Verdict) -> list[Label]:
    """The labels of the nugget and of the components that are present. The others are flagged."""
    labels, absent = covariance_labels(problem), np.flatnonzero(state.variance == 0).tolist()
    for c in (c for c in absent if f"sigma[{c}]" not in problem.options.fixed):
        verdict.at_bound.append(f"sigma[{c}]")
        verdict.messages.append(
            f"The data do not need component {c}, so sigma[{c}] is 0 and its other parameters mean "
            "nothing. The rest are those of the model without it. Pass fewer components."
        )
    verdict.without_error += [label.name for label in labels if label.component in absent]
    if not (is_in_order(problem, state) or problem.holds("rho", any)):
        held = "sigma" if problem.holds("sigma", any) else "nu"
        verdict.messages.append(
            f"The components follow the order of {held}, and their ranges do not rise in it. Pass "
            f"{held} in another order."
        )
    return [label for label in labels if label.component not in absent]


def _remark(problem: Problem, state: Parameters, label: Label) -> str | None:
    """None unless the model on this bound is a proper one, in which the rest can be estimated."""
    value = state.vector()[label.place]
    if label.stem == "nugget" and value == 0:
        return (
            "The nugget is on its bound, 0, and has no standard error. The others are those of the "
            "model without a nugget."
        )
    if label.stem == "nu" and value > 1:
        return (
            f"{label.name} ran to its bound, {NU_BOUNDS[1]:g}, and has no standard error: the data "
            "are as smooth as under a Gaussian kernel. The others are those of the model with nu "
            "fixed."
        )
    if label.stem == "sigma" and value > 1 and problem.family.is_discrete:
        return (
            f"{label.name} ran to its bound: the field all but decides each response, as if by a "
            "threshold. The other errors are those with it fixed there."
        )
    if label.stem == "dispersion" and value < 0:
        return (
            "The dispersion is on its lower bound, so the counts are Poisson given the field. The "
            "other errors are those of that family."
        )
    one_short_axis = label.stem == "rho" and value < 0 and problem.has_many_ranges
    is_own = label.place in state.places().family
    if is_own or one_short_axis or np.count_nonzero(state.variance) > 1 or state.variation.any():
        return f"{label.name} ran to a bound. The other errors are those with it fixed there."
    return None


def _why_not_converged(found: LocalSearch, interrupted: bool) -> str:
    if interrupted:
        cause = "it was interrupted. Pass init=result.params to go on"
    elif found.surface.problem.is_propagated and found.search.iterations < MAX_ITERATIONS:
        cause = _UNSETTLED
    elif found.search.stalled:
        cause = (
            f"it stalled at nu = {found.state.nu.max():.3g}: the covariance is singular to "
            "rounding. Fix the nugget at a small positive value, or fix nu"
        )
    else:
        cause = f"{found.search.iterations} iterations were too few. Try another init or method"
    return f"The fit did not converge, and has no standard errors, because {cause}."
