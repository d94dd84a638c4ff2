"""The search for several variables. It starts from each one's own fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.shards import Team
from ..._engine.sites.neighbors import build_tree, nearest
from ..._listing import listing
from ..._optimize.minimize import Search
from ..model.given_values import by_name
from ..model.joint_problem import ADDED_NOISE, JointProblem
from ..model.parameter_names import by_stem, in_data_units, parameter_names, with_held
from ..model.problem import Problem
from ..model.shapes import MATRICES, stem_of
from .components import least_evidence
from .local_search import LocalSearch
from .multistage import MultistageFit, best_of
from .white_noise import white_noise_value

# A fit alone may end on a bound, from which a search is slow to return. So starts keep the order,
# the nugget over the variance, and the range over the sites' spread within these.
_ORDERS, _RATIOS, _LONGEST = (0.3, 4.0), (0.02, 2.0), 2.0
# Correlations start at this share of the residuals' own.
_SHRINKAGE = 0.8
# A start's correlation matrix has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-4
# Up to this many rows, the first stage of a fit alone sees them all.
_SEEN_WHOLE = 1000


def joint_ladder(
    problem: JointProblem, init: Mapping[str, Any], team: Team, report: Callable[[Search], None]
) -> tuple[MultistageFit, list[str]]:
    """And messages about the data."""
    given = by_name(problem.shapes, init, "init")
    known, messages = {**given, **problem.options.fixed}, _never_shared(problem)
    needed = ("sigma", "rho", "angle", "nu")
    units = problem.units_at(known.get("power", problem.family.coordinate))
    if all(name in known for name in parameter_names(problem) if stem_of(name) in needed):
        guesses = [{"nugget": _RATIOS[0] * units**2}]
    else:
        fits = [_alone(each, team, report) for each in problem.alone]
        guesses, messages = _guesses(fits, units), messages + _white(problem, fits)
    correlation = _residual_correlation(problem)
    if dependent := [repr(problem.data.y_labels[v]) for v in problem.dependent]:
        correlation, guesses = correlation / _SHRINKAGE, guesses[-1:]
        messages.append(
            f"The variables {listing(dependent)} are perfectly correlated, so each was given "
            f"known noise of {ADDED_NOISE:g} of its variance. The log-likelihood depends on that. "
            "Drop one of them."
        )
    matrices = dict.fromkeys(MATRICES, _valid(correlation))
    starts = []
    for guess in guesses[: 1 if init or problem.holds("rho") else None]:
        values = by_name(problem.shapes, guess | matrices, "init") | known
        starts.append([with_held(problem, problem.blank(), values)[0]])
    return MultistageFit(problem, init, team, report, starts), messages


def fit_joint(ladder: MultistageFit) -> LocalSearch:
    climbs = [ladder.stage.start(state) for (state,) in ladder.starts]
    if all(climb.value == math.inf for climb in climbs):
        climbs = [ladder.resumed(ladder.starts[0][0], 0.0)]
    return ladder.to_the_top(best_of([ladder.run(climb) for climb in climbs]))


def _alone(problem: Problem, team: Team, report: Callable[[Search], None]) -> LocalSearch:
    return MultistageFit(problem, {}, team, report).first_climb(problem.options.fixed)


def _guesses(fits: list[LocalSearch], units: np.ndarray) -> list[dict[str, Any]]:
    """Each variable with its own range and order; and all with the same, which suits variables that
    are closely correlated."""
    own = [_params(f.surface.problem, f.state, unit) for f, unit in zip(fits, units, strict=True)]
    guess = {stem: np.array([each[stem] for each in own]) for stem in own[0] if stem != "beta"}
    alike = {stem: np.exp(np.log(guess[stem]).mean(0)) + 0 * guess[stem] for stem in ("rho", "nu")}
    if "angle" in guess:
        alike["angle"] = guess["angle"][:1] + 0 * guess["angle"]
    return [guess, guess | alike]


def _params(problem: Problem, state: Parameters, unit: float) -> dict[str, Any]:
    ranges, shape = problem.geometry.ranges, state.shape.copy()
    shape[:, :ranges] = shape[:, :ranges].clip(math.log(problem.spacing), math.log(_LONGEST))
    ratio = np.clip(state.nugget / state.variance[0], *_RATIOS)
    total = min(state.variance[0] + state.nugget, 1 / _RATIOS[0])
    variance = np.array([total / (1 + ratio)])
    tame = replace(state, variance=variance, shape=shape, nu=state.nu.clip(*_ORDERS))
    values = in_data_units(problem, tame)[0]
    params = by_stem(problem, np.append(values, np.zeros(problem.shapes["beta"])))
    return params | {"sigma": unit * variance[0] ** 0.5, "nugget": unit**2 * ratio * variance[0]}


def _residual_correlation(problem: JointProblem) -> np.ndarray:
    """Between each value of a pair's rarer variable and the nearest of the other."""
    matrix, y = np.eye(problem.fields), problem.y[:, 0]
    for pair in problem.pairs:
        rare, common = sorted((np.flatnonzero(problem.variables == v) for v in pair), key=len)
        partners = common[
            nearest(build_tree(problem.sites[common]), problem.sites[rare], 1)[1][:, 0]
        ]
        sizes = np.linalg.norm(y[rare]) * np.linalg.norm(y[partners]) or 1.0
        matrix[pair] = matrix[pair[::-1]] = _SHRINKAGE * y[rare] @ y[partners] / sizes
    return matrix


def _valid(matrix: np.ndarray) -> np.ndarray:
    """A correlation matrix near this one, which is not quite singular."""
    np.fill_diagonal(matrix, 1)
    curvatures, axes = np.linalg.eigh(matrix)
    matrix = axes * np.maximum(curvatures, _LEAST_EIGENVALUE) @ axes.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _never_shared(problem: JointProblem) -> list[str]:
    names = problem.data.y_labels
    apart = [f"{names[i]!r} and {names[j]!r}" for i, j in problem.pairs if not problem.shared[i, j]]
    return [
        f"The variables {listing(apart)} never share a site's row, so their noise is not "
        "correlated, and only near sites show the correlation of their fields. Values from one "
        "sample belong in one row."
    ] * bool(apart)


def _white(problem: JointProblem, fits: list[LocalSearch]) -> list[str]:
    names = [
        repr(name)
        for name, fit in zip(problem.data.y_labels, fits, strict=True)
        if fit.surface.problem.n <= _SEEN_WHOLE
        and white_noise_value(fit) - fit.value < least_evidence(3)
    ]
    return [
        f"Alone, {listing(names)} cannot be told from white noise. Any rho and nu for it rest on "
        "its correlation with the other variables."
    ] * bool(names)
