"""The nuggets and correlations of several variables, to and from their coordinates."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..._engine.covariances.coupling import (
    Coupling,
    correlation_angles,
    correlation_matrix,
    noise_deviations,
    pair_table,
)
from ..._engine.covariances.cross_terms import task_pairs
from ..._engine.covariances.joint import differentiated
from ..._engine.covariances.parameters import Parameters
from .problem import Problem
from .shapes import MATRICES, entry_name


def coupled_values(problem: Problem, state: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """In the layout of ``state.coupling``: each nugget in ``problem.units`` in place of its u, and
    each correlation in place of its angle. And their Jacobian in ``state.vector()``."""
    below = np.tril_indices(problem.fields, -1)

    def values(at: Parameters) -> Tensor:
        coupling, deviations = Coupling.of(at), noise_deviations(at)
        signs = torch.where(deviations < 0, -1.0, 1.0).to(deviations)
        nuggets = (deviations.square() + coupling.floor * at.variance) * torch.from_numpy(
            problem.units**2
        )
        field = correlation_matrix(coupling.angles, problem.fields)
        noise = correlation_matrix(coupling.noise_angles, problem.fields) * signs.outer(signs)
        return torch.cat([nuggets, coupling.held_noise, field[below], noise[below], coupling.floor])

    return differentiated(values, state, 0), differentiated(values, state, 1)


def at_one_place(problem: Problem, state: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of each pair's fields at a distance of 0, and its Jacobian."""
    first, second = np.triu_indices(problem.fields, 1)
    numbers = np.array(task_pairs(problem.fields)[2])[first, second]

    def values(at: Parameters) -> Tensor:
        scales = (at.variance[first] * at.variance[second]) ** 0.5
        return pair_table(problem.geometry, at)[numbers, 0] / scales

    return differentiated(values, state, 0), differentiated(values, state, 1)


def hold_coupling(
    problem: Problem, fixed: Mapping[str, float], state: Parameters, held: Parameters
) -> None:
    """In place. Unless a whole matrix is fixed, an entry stands for the partial correlation given
    the earlier variables, which is the correlation itself for a pair with the first."""
    values, mask = Coupling.of(state), Coupling.of(held)
    mask.held_noise[:], signs = True, np.where(values.noise + values.held_noise < 0, -1.0, 1.0)
    mask.floor[:] = True
    below = list(zip(*np.tril_indices(problem.fields, -1), strict=True))
    for v, unit in enumerate(problem.units_at(problem.power(state))):
        if (name := f"nugget[{v}]") in fixed:
            values.noise[v], mask.noise[v] = 0, True
            values.held_noise[v] = signs[v] * math.sqrt(fixed[name]) / unit
        elif values.held_noise[v]:
            values.noise[v] = math.asinh(values.held_noise[v] / math.sqrt(state.variance[v]))
            values.held_noise[v] = 0
    for stem, angles, is_held in zip(MATRICES, values[2:4], mask[2:4], strict=True):
        given = np.array([fixed.get(entry_name(stem, i, j), np.nan) for j, i in below])
        given *= [signs[i] * signs[j] if stem != "correlation" else 1 for j, i in below]
        is_held[:] = ~np.isnan(given)
        if is_held.all():
            lower = np.zeros((problem.fields, problem.fields))
            lower[np.tril_indices(problem.fields, -1)] = given
            angles[:] = correlation_angles(lower + lower.T + np.eye(problem.fields))
        else:
            angles[is_held] = np.arcsin(given[is_held])
