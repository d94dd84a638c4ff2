"""A user's values of parameters, shaped as in ``params``, checked and named one by one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._arguments import as_number, as_positive
from ..._engine.solvers.linalg import JITTERS
from ..._listing import listing
from ..reading.dataset import Data
from .labelled_values import check_order_of_columns, column_names, paired
from .options import Options
from .shapes import MATRICES, Shapes, entries, shapes_of, stem_of
from .variation import VaryingParams

# A correlation matrix that was printed and typed in again is valid to within this.
_ROUNDING = 1e-6


def with_fixed(data: Data, options: Options, fixed: Any) -> Options:
    """``options.fixed``, which has what ``nu=`` and ``nugget=`` hold, gains these values."""
    shapes = shapes_of(data, options)
    given = by_name(
        shapes, paired(fixed, data, options) if isinstance(fixed, Mapping) else fixed, "fixed"
    )
    # A fit with nugget=False reports any floor that it needed as its nugget.
    floor = 2 * JITTERS[-1] * max(given.get(k, 0) for k in entries("sigma", shapes["sigma"])) ** 2
    for name, value in given.items():
        stem = stem_of(name)
        other = options.fixed.get(name, options.fixed.get(stem, value))
        if other != value and not (other == 0 and value < floor):
            raise ValueError(
                f"fixed holds {name} at {value}, but {stem}= holds it at {other}. Pass only one."
            )
    if not any(given.get(name, 1) for name in entries("sigma", shapes["sigma"])):
        raise ValueError("fixed['sigma'] is 0 for every component. Pass a positive one.")
    if "angle" in shapes:
        _check_ellipses(shapes, given)
    variation = fixed._variation if isinstance(fixed, VaryingParams) and options.varying else None
    if variation and variation["model"] != [options.varying, options.groups(data.x.shape[1])]:
        raise ValueError(
            "fixed comes from a fit with other columns, anisotropy or varying. Pass the same, or "
            "dict(params) to hold only its typical values."
        )
    if variation:
        check_order_of_columns(variation.get("columns"), column_names(data), "a variation")
    return replace(options, fixed=options.fixed | given, variation=variation)


def _check_ellipses(shapes: Shapes, given: dict[str, float]) -> None:
    """The search has no coordinate for a principal range or an angle alone."""
    rho, angle = (
        np.reshape([given.get(name, np.nan) for name in entries(stem, shape)], (-1, shape[-1]))
        for stem, shape in (("rho", shapes["rho"]), ("angle", shapes["angle"]))
    )
    is_free = np.isnan(np.hstack([rho, angle]))
    if (is_free.any(1) != is_free.all(1)).any():
        raise ValueError(
            "Under anisotropy='full', fixed holds a field's ranges and angles all together. Pass "
            "both rho and angle. To hold the direction alone, turn x and pass anisotropy='axes'."
        )
    if (np.diff(rho) > 0).any():
        raise ValueError(
            "Under anisotropy='full', rho has the longest range first, and angle is that of its "
            "axis. Pass fixed['rho'] in that order."
        )


def by_name(shapes: Shapes, given: Any, role: str) -> dict[str, float]:
    """One number serves for all entries, and one for each field serves for all its axes. An entry
    that is None is left out."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{role} is {given!r}. Pass a dict, named as result.params is.")
    if unknown := [repr(stem) for stem in given if stem not in shapes]:
        raise ValueError(f"{role} has unknown names {listing(unknown)}. Use {', '.join(shapes)}.")
    found = {}
    for stem, value in given.items():
        if value is None:
            continue
        called = f"{role}[{stem!r}]"
        table = _shaped(value, shapes[stem], called, stem)
        if stem in MATRICES:
            _check_correlation(table, called)
        for name, index in entries(stem, shapes[stem]).items():
            if table[index] is not None:
                found[name] = _checked(shapes, stem, table[index], called)
    return found


def _shaped(value: Any, shape: tuple[int, ...], name: str, stem: str) -> np.ndarray:
    table = np.array(on_host(value), dtype=object)
    if stem in MATRICES and table.size == 1:
        return np.where(np.eye(shape[0], dtype=bool), 1.0, table.reshape(()))
    if table.shape == shape:
        return table
    if stem in ("rho", "angle") and len(shape) == 2 and table.shape == shape[:1]:
        return np.broadcast_to(table[:, None], shape)
    if table.ndim == 0 or table.size == np.prod(shape) == 1:
        return np.broadcast_to(table.reshape(()), shape)
    remedy = f"shape {shape}, or one number" if shape else "one number"
    raise ValueError(f"{name} has shape {table.shape}. Pass {remedy}.")


def on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(on_host, value))
    return value.tolist() if isinstance(value, torch.Tensor) else value


def _checked(shapes: Shapes, stem: str, value: Any, name: str) -> float:
    if stem in ("angle", "beta", "power", *MATRICES):
        return as_number(value, name)
    is_sum = bool(shapes["sigma"]) and "correlation" not in shapes
    return as_positive(value, name, zero=stem == "nugget" or (stem == "sigma" and is_sum))


def _check_correlation(table: np.ndarray, name: str) -> None:
    matrix = np.reshape([as_number(entry, name) for entry in table.flat], table.shape)
    errors = np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()
    if max(*errors, -np.linalg.eigvalsh(matrix).min()) > _ROUNDING:
        raise ValueError(
            f"{name} is no correlation matrix. Pass one that is symmetric and positive "
            "semi-definite, with ones on its diagonal."
        )
