"""Whether a fit gains enough over a model with no field."""

import math
from dataclasses import replace

import numpy as np
import scipy.special

from .inference import Inference, Stage
from .local_search import LocalSearch
from .stages import WHITE_NOISE

# With a range of this share of the sites' spacing, distinct sites are independent.
_NO_RANGE = 1e-4


def least_evidence(parameters: int) -> float:
    """Return the log-likelihood that a field must gain to count as found: half the 95% point of
    chi-squared on the parameters that it adds, which is 3.9 for three."""
    return float(scipy.special.chdtri(parameters, 0.05)) / 2


def is_white_noise(inference: Inference, found: LocalSearch) -> bool:
    return _value_without_field(inference, found) - found.value < least_evidence(3)


def _value_without_field(inference: Inference, found: LocalSearch) -> float:
    problem, state = inference.problem, found.state
    if not inference.settings.has_one_nugget:  # each variable is tested alone
        return math.inf
    if not problem.options.components:
        return math.inf
    if problem.holds("sigma", any) or (problem.holds("rho", any) and problem.holds("nugget")):
        return math.inf  # the held values rule it out
    has_repeats = len(np.unique(problem.sites, axis=0)) < problem.n
    takes_a_nugget = not problem.family.why_no_nugget(problem.responses)
    if not (has_repeats and takes_a_nugget and problem.holds("nugget")):
        return inference.value_without_field(found)
    # Rows at one site still share a value. Noise of their own would be a free nugget.
    rho = _NO_RANGE * problem.spacing * problem.geometry.units.min()
    fixed = dict(problem.options.fixed)
    for name, value in {"rho": rho, "angle": 0.0, "nu": 1.0}.items():
        fixed |= {entry.name: value for entry in problem.entries if entry.parameter.name == name}
    start = replace(state, variance=state.variance.sum() * np.eye(len(state.variance))[0])
    plan = WHITE_NOISE._replace(solver=inference.profile_plan().solver)
    stage = Stage(inference, found.objective.likelihood, plan)
    return stage.run(stage.start(start, fixed=fixed)).value
