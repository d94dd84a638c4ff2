"""The parameters as users see them: their names, and their values in the data's units."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from scipy.special import boxcox

from ..._engine.covariances.coupling import Coupling
from ..._engine.covariances.parameters import Parameters
from .continuous import slope_in_power
from .joint_values import coupled_values, hold_coupling
from .problem import Problem
from .shapes import MATRICES, entries, entry_name, stem_of

# The power of y's unit that each of these has.
_DEGREES = {"sigma": 1, "nugget": 2}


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
            name = entry_name(stem, *index[problem.fields == 1 :])
            labels.append(Label(name, stem, index[0], int(place)))
    if problem.is_joint:
        labels += _coupling_labels(problem, Coupling.of(places))
    else:
        labels.append(Label("nugget", "nugget", None, int(places.nugget)))
    if own := problem.own:
        labels.append(Label(own.name, own.name, None, int(places.family[0])))
    return labels


def _coupling_labels(problem: Problem, places: Coupling) -> list[Label]:
    labels = [Label(f"nugget[{v}]", "nugget", v, int(at)) for v, at in enumerate(places.noise)]
    for stem, angles in zip(MATRICES, places[2:4], strict=True):
        for i, j in itertools.combinations(range(problem.fields), 2):
            labels.append(
                Label(entry_name(stem, i, j), stem, None, int(angles[j * (j - 1) // 2 + i]))
            )
    return labels


def parameter_names(problem: Problem) -> list[str]:
    return [name for stem, shape in problem.shapes.items() for name in entries(stem, shape)]


def by_stem(problem: Problem, values: np.ndarray, diagonal: float = 1.0) -> dict[str, Any]:
    """``values``, which follow ``parameter_names``, as in ``MaternFit.params``. Correlation
    matrices get this ``diagonal``."""
    stems, mapping = np.array(list(map(stem_of, parameter_names(problem)))), dict[str, Any]()
    for stem, shape in problem.shapes.items():
        chosen = values[stems == stem]
        if stem in MATRICES:
            mapping[stem] = scipy.spatial.distance.squareform(chosen)
            np.fill_diagonal(mapping[stem], diagonal)
        else:
            mapping[stem] = chosen.reshape(shape) if shape else float(chosen[0])
    return mapping


def in_data_units(problem: Problem, state: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The values of ``covariance_labels``, and their Jacobian in ``state.vector()``."""
    places = state.places()
    values, jacobian = state.vector(), np.eye(len(state.vector()))
    for c, (variance, unit) in enumerate(zip(state.variance, problem.units, strict=True)):
        sigma, shape = places.variance[c], places.shape[c]
        values[sigma] = math.sqrt(variance) * unit
        jacobian[sigma, sigma] = unit / (2 * math.sqrt(variance)) if variance else 0
        values[shape], jacobian[np.ix_(shape, shape)] = problem.geometry.describe(state.shape[c])
    values[places.nugget] *= problem.units[0] ** 2
    jacobian[places.nugget, places.nugget] = problem.units[0] ** 2
    if problem.is_joint:
        values[places.coupling], jacobian[places.coupling] = coupled_values(problem, state)
    if problem.own and problem.own.is_logarithm:
        values[places.family] = jacobian[places.family, places.family] = np.exp(state.family)
    labels = covariance_labels(problem)
    for label in (b for b in labels if b.stem in _DEGREES and problem.options.y_scales):
        log_gain = _DEGREES[label.stem] * math.log(problem.field_scales[label.component or 0])
        gain = math.exp(log_gain * problem.power(state))
        values[label.place] *= gain
        jacobian[label.place] *= gain
        jacobian[label.place, places.family] += log_gain * values[label.place]
    chosen = [label.place for label in labels]
    return values[chosen], jacobian[chosen]


def beta_in_data_units(
    problem: Problem, state: Parameters, standardised: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, and their Jacobians in the ``standardised`` ones and in the state's vector.
    For y's scale g they are g^power times ours, and the constant gains the transform of g."""
    beta = problem.least_squares + problem.to_beta @ standardised
    in_state = np.zeros((len(beta), len(state.vector())))
    if problem.options.y_scales is None:
        return beta, problem.to_beta, in_state
    count, power = problem.shapes["beta"][-1], problem.power(state)
    scales = problem.y_scales[: len(beta) // count].repeat(count)
    gains, is_constant = scales**power, np.arange(len(beta)) % count == 0
    in_power = np.log(scales) * gains * beta + is_constant * slope_in_power(scales, power)
    in_state[:, state.places().family] = in_power[:, None]
    reported = gains * beta + is_constant * boxcox(scales, power)
    return reported, gains[:, None] * problem.to_beta, in_state


def with_held(
    problem: Problem, state: Parameters, fixed: Mapping[str, float]
) -> tuple[Parameters, Parameters]:
    """``state`` with the ``fixed`` values, and the mask of all that a search must leave alone.
    Under full anisotropy, a field's ranges and angles are fixed all together."""
    values, places, geometry = state.vector(), state.places(), problem.geometry
    held = np.zeros(len(values), dtype=bool)
    units = problem.units_at(fixed.get("power", problem.power(state)))
    for label in covariance_labels(problem):
        if label.name not in fixed or label.place in places.coupling:
            continue
        value, unit = fixed[label.name], units[label.component or 0]
        if label.stem == "sigma":
            value = (value / unit) ** 2
        elif label.stem == "nugget":
            value = value / unit**2
        elif label.stem == "rho" and not geometry.planes:
            value = math.log(
                value / geometry.range_units[label.place - places.shape[label.component, 0]]
            )
        elif label.place in places.family and problem.own:
            value = problem.own.coordinate(value)
        values[label.place], held[label.place] = value, True
    for shape in places.shape if geometry.planes else ():
        if held[shape].any():
            assert held[shape].all()
            values[shape] = geometry.coordinates(*np.split(values[shape], [geometry.ranges]))
    absent = places.components(values[places.variance] == 0)
    for each in (absent.variance, absent.shape, absent.nu, absent.variation, places.noise):
        held[each] = True
    if problem.is_joint:
        held[places.nugget] = True
        hold_coupling(problem, fixed, state.with_vector(values), state.with_vector(held))
    return state.with_vector(values), state.with_vector(held)
