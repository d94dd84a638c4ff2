"""The parameters as users see them: their names, and their values in the data's units."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._engine.parameters import Parameters
from .problem import Problem


class Label(NamedTuple):
    """``place`` is that of the entry in ``Parameters.vector`` which the parameter stands for. Under
    full anisotropy, a component's ranges and angles stand for its shape only together."""

    name: str
    stem: str
    component: int | None
    place: int


def covariance_labels(problem: Problem) -> list[Label]:
    places, options, ranges = problem.blank().places(), problem.options, problem.geometry.ranges
    by_stem = {
        "sigma": places.variance,
        "rho": places.shape[:, :ranges] if options.anisotropy else places.shape[:, 0],
        "angle": places.shape[:, ranges:],
        "nu": places.nu,
    }
    labels = []
    for stem, table in by_stem.items():
        for index, place in np.ndenumerate(table):
            shown = list(index if options.components > 1 else index[1:])
            labels.append(Label(stem + (str(shown) if shown else ""), stem, index[0], int(place)))
    labels.append(Label("nugget", "nugget", None, int(places.nugget)))
    if own := problem.own:
        labels.append(Label(own.name, own.name, None, int(places.own[0])))
    return labels


def parameter_names(problem: Problem) -> list[str]:
    names = [label.name for label in covariance_labels(problem)]
    return names + [f"beta[{k}]" for k in range(problem.p)]


def by_stem(problem: Problem, values: np.ndarray) -> dict[str, Any]:
    """``values``, which follow ``parameter_names``, as in ``MaternFit.params``."""
    names, mapping = parameter_names(problem), dict[str, Any]()
    stems = np.array([name.partition("[")[0] for name in names])
    for stem in dict.fromkeys([*stems.tolist(), "beta"]):
        chosen = np.flatnonzero(stems == stem)
        if stem in names:
            mapping[stem] = float(values[chosen[0]])
        elif len(chosen) and "," in names[chosen[0]]:
            mapping[stem] = values[chosen].reshape(problem.options.components, -1)
        else:
            mapping[stem] = values[chosen]
    return mapping


def in_data_units(problem: Problem, state: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The values of ``covariance_labels``, and their Jacobian in ``state.vector()``."""
    places, unit = state.places(), problem.y_unit
    values, jacobian = state.vector(), np.eye(len(state.vector()))
    for c, variance in enumerate(state.variance):
        sigma, shape = places.variance[c], places.shape[c]
        values[sigma] = math.sqrt(variance) * unit
        jacobian[sigma, sigma] = unit / (2 * math.sqrt(variance)) if variance else 0
        values[shape], jacobian[np.ix_(shape, shape)] = problem.geometry.describe(state.shape[c])
    values[places.nugget] *= unit**2
    jacobian[places.nugget, places.nugget] = unit**2
    if problem.own and problem.own.is_logarithm:
        values[places.own] = jacobian[places.own, places.own] = np.exp(state.own)
    chosen = [label.place for label in covariance_labels(problem)]
    return values[chosen], jacobian[chosen]


def with_held(
    problem: Problem, state: Parameters, fixed: Mapping[str, float]
) -> tuple[Parameters, Parameters]:
    """``state`` with the ``fixed`` values, and the mask of all that a search must leave alone."""
    values, places = state.vector(), state.places()
    held = np.zeros(len(values), dtype=bool)
    for label in covariance_labels(problem):
        if label.name not in fixed:
            continue
        value = fixed[label.name]
        if label.stem == "sigma":
            value = (value / problem.y_unit) ** 2
        elif label.stem == "nugget":
            value = value / problem.y_unit**2
        elif label.stem == "rho":
            axis = label.place - places.shape[label.component, 0]
            value = math.log(value / problem.geometry.range_units[axis])
        elif label.place in places.own and problem.own:
            value = problem.own.coordinate(value)
        values[label.place], held[label.place] = value, True
    absent = places.components(values[places.variance] == 0)
    for entries in (absent.variance, absent.shape, absent.nu, absent.bumps, places.noise):
        held[entries] = True
    return state.with_vector(values), state.with_vector(held)
