"""Where searches begin."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..model.problem import Problem

# A new component starts with this share of the variogram at its range.
_NEW_SHARE = 0.3
# Ranges are tried up to this multiple of their columns' standard deviation.
_LONGEST = 10.0
# At a range of this share of the spacing, distinct values are all but independent.
_PLATEAU = 0.1


def first_starts(problem: Problem, init: Mapping[str, Any]) -> list[Parameters]:
    """Return every combination of the terms' starts, which span whatever ``init`` leaves open."""
    if unknown := [name for name in init if name not in problem.parameters]:
        raise ValueError(f"init has unknown names {unknown}. Use {', '.join(problem.parameters)}.")
    starts = [problem.blank()]
    for term in problem.terms_in_order_of_units:
        starts = [each for start in starts for each in term.starts(problem, init, start)]
    return starts


def range_spans(problem: Problem) -> np.ndarray:
    """Return the shortest and the longest log range worth a start, for each field and group: its
    spacing, and a multiple of its extent. Where its values are dense, as a coordinate of a map is,
    the spacing is that of the sites."""
    longest = _LONGEST * np.maximum(problem.range_extents, problem.spacing)
    return np.log(np.stack([problem.range_spacings.clip(problem.spacing, longest), longest], -1))


def off_the_plateau(problem: Problem, state: Parameters) -> Parameters:
    """Lengthen each range that is far below the spacing of its own columns. There the likelihood is
    flat, so a search could not undo what a sample of the data has chosen."""
    if problem.geometry.ranges == 1:
        return state
    shape, spacings = state.shape.copy(), np.log(problem.range_spacings)
    ranges = shape[:, : problem.geometry.ranges]
    is_flat = np.isfinite(spacings) & (ranges < spacings + math.log(_PLATEAU))
    ranges[is_flat] = spacings[is_flat]
    return replace(state, shape=shape)


def shortened(problem: Problem, state: Parameters, factor: float) -> Parameters:
    """Divide the ranges by ``factor``, which makes a covariance better conditioned."""
    shape = state.shape.copy()
    shape[:, : problem.geometry.ranges] -= math.log(factor)
    return replace(state, shape=shape)


def with_new_component(problem: Problem, state: Parameters, length: float) -> Parameters:
    """Give the first absent component the range ``length``, and the largest one's anisotropy."""
    new, largest = int(np.argmin(state.variance > 0)), int(state.variance.argmax())
    lengths = problem.geometry.mean_range(state.shape)
    correlations = problem.field.correlations(state, length / lengths)
    grown = state.with_vector(state.vector())
    grown.variance[new] = _NEW_SHARE * (state.variance @ (1 - correlations) + state.nugget)
    grown.shape[new] = shortened(problem, state, lengths[largest] / length).shape[largest]
    grown.nu[new] = 1.0
    return grown
