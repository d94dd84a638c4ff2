"""Conversions between a state, which is standardised, and the values that users see."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from .problem import Problem


def as_params(problem: Problem, values: np.ndarray, diagonal: float = 1.0) -> dict[str, Any]:
    """Arrange ``values``, which follow ``problem.names``, as in ``MaternFit.params``. Correlation
    matrices get this ``diagonal``."""
    parameters = problem.parameters.values()
    parts = np.split(values.copy(), np.cumsum([len(each.indices) for each in parameters])[:-1])
    pairs = zip(parameters, parts, strict=True)
    return {each.name: each.assembled(part, diagonal) for each, part in pairs}


def in_data_units(problem: Problem, state: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of ``problem.entries``, and their Jacobian in ``state.vector()``."""
    values = state.vector()
    jacobian = np.eye(len(values))
    for term in problem.terms:
        term.report(problem, state, values, jacobian)
    if problem.options.y_scales:  # y was divided by g, so f has the unit g^power
        power = problem.family.at(state.family).unit_exponent
        for entry in problem.entries:
            scale = problem.field_scales[entry.component or 0]
            log_gain = entry.parameter.unit_degree * math.log(scale)
            values[entry.place] *= math.exp(log_gain * power)
            jacobian[entry.place] *= math.exp(log_gain * power)
            jacobian[entry.place, problem.layout.family] += log_gain * values[entry.place]
    chosen = [entry.place for entry in problem.entries]
    return values[chosen], jacobian[chosen]


def with_held(
    problem: Problem, state: Parameters, fixed: Mapping[str, float]
) -> tuple[Parameters, Parameters]:
    """Return ``state`` with the ``fixed`` values, and the mask of all that a search must leave."""
    values = state.vector()
    held = np.zeros(len(values), dtype=bool)
    held[problem.layout.noise] = True
    for term in problem.terms_in_order_of_units:
        term.hold(problem, fixed, values, held)
    return state.with_vector(values), state.with_vector(held)
