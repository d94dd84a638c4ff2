"""A user's values of parameters, shaped as in ``params``, checked and named one by one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..._arguments import as_number, as_positive
from .joint_values import MATRICES
from .parameter_names import by_stem, parameter_names
from .problem import Problem

# A correlation matrix that was printed and typed in again is valid to within this.
_ROUNDING = 1e-6


def by_name(problem: Problem, given: Any, role: str) -> dict[str, float]:
    """One number serves for all entries, and one for each field serves for all its axes."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{role} is {given!r}. Pass a dict, named as result.params is.")
    names = parameter_names(problem)
    places = by_stem(problem, np.arange(len(names), dtype=float), np.nan)
    if unknown := [stem for stem in given if stem not in places]:
        raise ValueError(f"{role} has unknown names {unknown}. Use {', '.join(places)}.")
    found = {}
    for stem, value in given.items():
        where, called = np.asarray(places[stem]), f"{role}[{stem!r}]"
        entries = _shaped(value, where.shape, called, stem in MATRICES)
        for place, entry in zip(where.flat, entries.flat, strict=True):
            if not np.isnan(place):
                found[names[int(place)]] = _checked(problem, stem, entry, called)
        if stem in MATRICES:
            _check_correlation(entries, called)
    return found


def _shaped(value: Any, shape: tuple[int, ...], name: str, is_matrix: bool) -> np.ndarray:
    entries = np.array(on_host(value), dtype=object)
    if is_matrix and entries.size == 1:
        return np.where(np.eye(shape[0], dtype=bool), 1.0, entries.reshape(()))
    if entries.size == 1 or (len(shape) == 2 and entries.shape == shape[:1] and not is_matrix):
        entries = entries.reshape(entries.shape + (1,) if entries.size > 1 else ())
    elif entries.shape != shape:
        raise ValueError(f"{name} has shape {entries.shape}. Pass shape {shape}, or one number.")
    return np.broadcast_to(entries, shape)


def on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(on_host, value))
    return value.tolist() if isinstance(value, torch.Tensor) else value


def _checked(problem: Problem, stem: str, value: Any, name: str) -> float:
    if stem in ("angle", "beta", "power", *MATRICES):
        return as_number(value, name)
    may_vanish = stem == "nugget" or (stem == "sigma" and problem.options.components > 1)
    return as_positive(value, name, zero=may_vanish)


def _check_correlation(entries: np.ndarray, name: str) -> None:
    matrix = np.reshape([as_number(entry, name) for entry in entries.flat], entries.shape)
    errors = np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()
    if max(*errors, -np.linalg.eigvalsh(matrix).min()) > _ROUNDING:
        raise ValueError(
            f"{name} is no correlation matrix. Pass one that is symmetric and positive "
            "semi-definite, with ones on its diagonal."
        )
