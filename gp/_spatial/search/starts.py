"""Where searches begin."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_besselk import matern_correlation

from ..._arguments import as_number, as_positive
from ..._engine.covariances.parameters import Parameters
from ..model.given_values import on_host
from ..model.problem import Problem

# Starting ranges fall from this share of the sites' spread, by this factor each, to their spacing.
# A search finds its way across that factor.
_LONGEST, _STEP = 0.7, 4.7
# The nugget's share of the variance: little noise, and much.
_RATIOS = (0.01, 0.3)
# A new component starts with this share of the variogram at its range.
_NEW_SHARE = 0.3
# One that ``init`` gives no variance starts with this share of the largest, so that it can grow.
_LEAST_SHARE = 1e-3


def ranges(problem: Problem) -> np.ndarray:
    """From the whole region down to the nearest neighbours."""
    count = max(3, 1 + math.ceil(math.log(_LONGEST / problem.spacing, _STEP)))
    return _LONGEST / _STEP ** np.arange(count)


def first_starts(problem: Problem, init: Mapping[str, Any]) -> list[list[Parameters]]:
    """For each range, starts that agree with ``init`` and span whatever it leaves open. Without
    ranges in ``init``, only the first component is present."""
    geometry, k, known = problem.geometry, problem.options.components, problem.shapes
    if unknown := [name for name in init if name not in known]:
        raise ValueError(f"init has unknown names {unknown}. Use {', '.join(known)}.")
    if problem.holds("rho"):
        init = {**init, "rho": problem.held("rho")}
    if init and k > 1 and "rho" not in init:
        raise ValueError("With several components, init needs a rho for each. Add it, or no init.")
    start = problem.blank()
    if (own := problem.own) and own.name in init and not problem.holds(own.name):
        read = as_positive if own.is_logarithm else as_number
        value = own.coordinate(read(init[own.name], f"init[{own.name!r}]"))
        start = replace(start, family=np.clip([value], *own.bounds))
    unit = float(problem.units_at(problem.power(start))[0])
    variance = (_read(init, "sigma", unit / k**0.5, k, zero=k > 1) / unit) ** 2
    if not variance.any():
        raise ValueError("init['sigma'] is 0 for every component. Pass a positive one.")
    variance = np.maximum(variance, _LEAST_SHARE * variance.max() * (variance == 0))
    if "rho" in init:
        rho = _read(init, "rho", None, k, geometry.ranges)
        angles = _entries(init, "angle", 0.0, (k, len(geometry.planes))).astype(float)
        shapes = [np.array(list(map(geometry.coordinates, rho, angles)))]
    else:
        shapes = [np.tile(geometry.isotropic(length), (k, 1)) for length in ranges(problem)]
        variance = np.eye(k)[0] * variance.sum()
    nuggets = [ratio * variance.sum() for ratio in _RATIOS]
    if (nugget := problem.options.fixed.get("nugget", init.get("nugget"))) is not None:
        nuggets = [as_positive(nugget, "init['nugget']", zero=True) / unit**2]
    start = replace(start, variance=variance, nu=_read(init, "nu", 1.0, k))
    return [[replace(start, shape=shape, nugget=nugget) for nugget in nuggets] for shape in shapes]


def _entries(init: Mapping[str, Any], name: str, default: Any, shape: tuple[int, ...]) -> Any:
    """One value serves for all, and with several components, one for each serves all its axes."""
    values = np.ravel(on_host(init.get(name, default)))
    if len(values) not in (1, shape[0], math.prod(shape)):
        raise ValueError(f"init[{name!r}] has {len(values)} values. Pass 1 or {math.prod(shape)}.")
    return np.repeat(values, math.prod(shape) // max(1, len(values))).reshape(shape)


def _read(init: Mapping[str, Any], name: str, default: Any, *shape: int, zero: bool = False) -> Any:
    values = _entries(init, name, default, shape).ravel().tolist()
    return np.reshape([as_positive(value, f"init[{name!r}]", zero) for value in values], shape)


def shortened(problem: Problem, state: Parameters, factor: float) -> Parameters:
    """With shorter ranges, at which a covariance is better conditioned."""
    shape = state.shape.copy()
    shape[:, : problem.geometry.ranges] -= math.log(factor)
    return replace(state, shape=shape)


def with_new_component(problem: Problem, state: Parameters, length: float) -> Parameters:
    """The first absent component takes the range ``length``, and the largest one's anisotropy."""
    geometry, new = problem.geometry, int(np.argmin(state.variance > 0))
    lengths = geometry.mean_range(state.shape)
    largest = int(state.variance.argmax())
    correlations = matern_correlation(*map(torch.from_numpy, (state.nu, length / lengths))).numpy()
    grown = state.with_vector(state.vector())
    grown.variance[new] = _NEW_SHARE * (state.variance @ (1 - correlations) + state.nugget)
    grown.shape[new] = shortened(problem, state, lengths[largest] / length).shape[largest]
    grown.nu[new] = 1.0
    return grown
