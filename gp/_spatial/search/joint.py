"""The search for several variables. It starts from each one's own fit."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..._engine.sites.neighbors import build_tree, nearest
from ..._listing import listing
from ..model.dependence import ADDED_NOISE
from ..model.given_values import by_name
from ..model.problem import Problem
from ..model.units import as_params, in_data_units, with_held
from .inference import Inference, inference_for
from .local_search import LocalSearch
from .multistage import MultistageFit
from .proposals import best_of
from .starts import first_starts
from .white_noise import is_white_noise

# A fit alone may end on a bound, from which a search is slow to return. So starts keep the order,
# the nugget over the variance, and the range over the sites' spread within these.
_ORDERS, _RATIOS, _LONGEST = (0.3, 4.0), (0.02, 2.0), 2.0
# Correlations start at this share of the residuals' own.
_SHRINKAGE = 0.8
# A start's correlation matrix has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-4
# Up to this many rows, the first stage of a fit alone sees them all.
_SEEN_WHOLE = 1000


def joint_starts(
    inference: Inference, init: Mapping[str, Any]
) -> tuple[list[Parameters], list[str]]:
    """Return the starts, and messages about the data."""
    problem = inference.problem
    known = by_name(problem.parameters, init, "init") | problem.options.fixed
    units = problem.reported_units(_family_start(problem, known))
    messages = _never_shared(problem)
    of_fields = [e for e in problem.entries if e.parameter.name in ("sigma", "rho", "angle", "nu")]
    if all(entry.name in known for entry in of_fields):
        guesses = [{"nugget": _RATIOS[0] * units**2}]
    else:
        fits = [_alone(inference, v) for v in range(problem.n_variables)]
        guesses = _guesses([found for _, found in fits], units)
        messages += _white(problem, fits)
    correlation = _residual_correlation(problem)
    if dependent := [repr(problem.data.y_labels[v]) for v in problem.dependent]:
        correlation, guesses = correlation / _SHRINKAGE, guesses[-1:]
        messages.append(
            f"The variables {listing(dependent)} are perfectly correlated, so each was given "
            f"known noise of {ADDED_NOISE:g} of its variance. The log-likelihood depends on that. "
            "Drop one of them."
        )
    matrices = dict.fromkeys(("correlation", "nugget_correlation"), _valid(correlation))
    starts = []
    for guess in guesses[:1] if init or problem.holds("rho") else guesses:
        values = by_name(problem.parameters, guess | matrices, "init") | known
        starts.append(with_held(problem, problem.blank(), values)[0])
    return starts, messages


def _family_start(problem: Problem, known: Mapping[str, float]) -> np.ndarray:
    """Return the family's coordinates: those that are ``known``, and otherwise their starts."""
    pairs = zip(problem.family.parameters, problem.blank().family, strict=True)
    return np.array([p.coordinate(known[p.name]) if p.name in known else at for p, at in pairs])


def fit_joint(fit: MultistageFit) -> LocalSearch:
    searches = [fit.stage.start(state) for state in fit.starts]
    if all(local.value == math.inf for local in searches):
        searches = [fit.resumed(fit.starts[0], 0.0)]
    return fit.finish(best_of([fit.run(local) for local in searches]))


def _alone(inference: Inference, v: int) -> tuple[Inference, LocalSearch]:
    """Fit one variable, with its own held values and with any power at its start."""
    problem, options, held = inference.problem, inference.problem.options, {}
    for parameter in problem.parameters.values():
        for name, index in parameter.indices.items():
            if name in options.fixed and index[:1] == (v,) and "correlation" not in name:
                held[parameter.entry_name(*index[1:])] = options.fixed[name]
    options = replace(
        options,
        joint=False,
        fixed=held,
        transform=None if options.transform is None else problem.family.unit_exponent,
        y_scales=options.y_scales and [options.y_scales[v]],
    )
    with problem.naming_the_variable(v):
        alone = Problem(problem.variables[v].data, options, problem.device)
    inference = inference_for(alone, inference.team, inference.report)
    return inference, MultistageFit(inference, {}, first_starts(alone, {})).first_maximum(held)


def _guesses(fits: list[LocalSearch], units: np.ndarray) -> list[dict[str, Any]]:
    """Return guesses: each variable with its own range and order, and all with the same, which
    suits variables that are closely correlated."""
    each = [_params(fit.problem, fit.state, unit) for fit, unit in zip(fits, units, strict=True)]
    guess = {name: np.array([one[name] for one in each]) for name in each[0] if name != "beta"}
    alike = {name: np.exp(np.log(guess[name]).mean(0)) + 0 * guess[name] for name in ("rho", "nu")}
    if "angle" not in guess:
        return [guess, guess | alike]
    # Angles have no mean, so each variable's are tried for all.
    return [guess, *(guess | alike | {"angle": a + 0 * guess["angle"]} for a in guess["angle"])]


def _params(problem: Problem, state: Parameters, unit: float) -> dict[str, Any]:
    """Return the values of a fit alone, moved away from any bound."""
    ranges, shape = problem.geometry.ranges, state.shape.copy()
    shape[:, :ranges] = shape[:, :ranges].clip(math.log(problem.spacing), math.log(_LONGEST))
    ratio = np.clip(state.nugget / state.variance[0], *_RATIOS)
    total = min(state.variance[0] + state.nugget, 1 / _RATIOS[0])
    variance = np.array([total / (1 + ratio)])
    tame = replace(state, variance=variance, shape=shape, nu=state.nu.clip(*_ORDERS))
    values = in_data_units(problem, tame)[0]
    params = as_params(problem, np.append(values, problem.held("beta")))
    return params | {"sigma": unit * variance[0] ** 0.5, "nugget": unit**2 * ratio * variance[0]}


def _residual_correlation(problem: Problem) -> np.ndarray:
    """Correlate each value of a pair's rarer variable with the nearest of the other."""
    matrix, y = np.eye(problem.n_fields), problem.y[:, 0]
    for pair in itertools.combinations(range(problem.n_variables), 2):
        rare, common = sorted((np.flatnonzero(problem.variable_index == v) for v in pair), key=len)
        tree = build_tree(problem.sites[common])
        partners = common[nearest(tree, problem.sites[rare], 1)[1][:, 0]]
        sizes = np.linalg.norm(y[rare]) * np.linalg.norm(y[partners]) or 1.0
        matrix[pair] = matrix[pair[::-1]] = _SHRINKAGE * y[rare] @ y[partners] / sizes
    return matrix


def _valid(matrix: np.ndarray) -> np.ndarray:
    """Return a correlation matrix near this one, which is not quite singular."""
    np.fill_diagonal(matrix, 1)
    curvatures, axes = np.linalg.eigh(matrix)
    matrix = axes * np.maximum(curvatures, _LEAST_EIGENVALUE) @ axes.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _never_shared(problem: Problem) -> list[str]:
    names, observed = problem.data.y_labels, problem.data.observed
    pairs = itertools.combinations(range(problem.n_variables), 2)
    apart = [
        f"{names[i]!r} and {names[j]!r}" for i, j in pairs if not observed[:, i] @ observed[:, j]
    ]
    if not apart:
        return []
    return [
        f"The variables {listing(apart)} never share a site's row, so their noise is not "
        "correlated, and only near sites show the correlation of their fields. Values from one "
        "sample belong in one row."
    ]


def _white(problem: Problem, fits: list[tuple[Inference, LocalSearch]]) -> list[str]:
    names = [
        repr(name)
        for name, (inference, found) in zip(problem.data.y_labels, fits, strict=True)
        if found.problem.n <= _SEEN_WHOLE and is_white_noise(inference, found)
    ]
    if not names:
        return []
    return [
        f"Alone, {listing(names)} cannot be told from white noise. Any rho and nu for it rest on "
        "its correlation with the other variables."
    ]
