"""The field of one variable: a sum of stationary Matérn components."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_besselk import matern_correlation

from ...._arguments import as_positive
from ...._engine.covariances.geometry import Geometry
from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...._listing import listing
from ...reading.dataset import Data
from ...reading.x_columns import check_anisotropy
from ..options import Options
from ..standardised import Standardised
from .matern_parameters import Angles, Ranges, Sigma, Smoothness
from .parameter import on_host
from .term import Term

# Starting ranges fall from this share of the sites' spread, by this factor each, to their spacing.
# A search finds its way across that factor.
_LONGEST_START, _START_STEP = 0.7, 4.7
# A component that ``init`` gives no variance starts with this share of the largest, so it can grow.
_LEAST_SHARE = 1e-3
# A column that a field does not depend on keeps this share of its distances, to break ties.
_IDLE_SHARE = 1e-4
# At so many ranges, an exponential correlation is under 0.02.
_UNCORRELATED = 4


class MaternFields(Term):
    """Every model has this term or a subclass of it, as ``Problem.field``."""

    covariance_type = MaternSum

    def __init__(self, data: Data, options: Options) -> None:
        check_anisotropy(data.x_columns, options.anisotropy)
        self.data, self.options = data, options
        self.ranges, self.orders = Ranges(data, options), Smoothness(data, options)
        angles = [Angles(data, options, self.ranges)] if self.ranges.is_rotated else []
        self.parameters = [Sigma(data, options), self.ranges, *angles, self.orders]

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        is_plain = not (options.joint or options.separable or options.varying)
        return is_plain and options.components > 0

    def title(self, standard: Standardised) -> str:
        count = standard.options.components
        model = "Matérn field" if count == 1 else f"Sum of {count} Matérn fields"
        return f"{model}, {standard.n:,} sites"

    def with_implied_values(self) -> Options:
        """Return the options, which also hold whatever the data leave no way to estimate."""
        return self.options

    def blank(self, standard: Standardised) -> dict[str, Any]:
        k = standard.n_fields
        shape, variation = np.zeros((k, standard.geometry.size)), np.zeros((k, 0, 0))
        return {"variance": np.zeros(k), "shape": shape, "nu": np.ones(k), "variation": variation}

    def covariance(
        self, standard: Standardised, state: Parameters, wanted: Parameters
    ) -> MaternSum:
        axes = standard.axes if standard.options.columns else None
        return self.covariance_type(state, wanted, standard.geometry, standard.fused, axes=axes)

    def approached_bounds(
        self, standard: Standardised, state: Parameters, vague: list[str]
    ) -> tuple[list[str], list[str]]:
        """Look for columns along which not even neighbours are correlated."""
        ranges, fixed = self.ranges, self.options.fixed
        if ranges.count == 1 or ranges.is_rotated:
            return [], []
        logs, spacings = state.shape[:, : ranges.count], standard.range_spacings
        is_short = np.isfinite(spacings) & (logs < np.log(spacings / _UNCORRELATED))
        is_short &= state.variance[:, None] > 0
        names = itertools.compress(ranges.indices, is_short[ranges.used])
        if not (short := [name for name in names if name not in fixed]):
            return [], []
        return [], [
            f"Along {listing(short)}, the fit leaves neighbouring sites uncorrelated. A Matérn "
            "correlation cannot be negative, so it does so too where neighbours compete."
        ]

    def transforms(self, standard: Standardised, state: Parameters) -> np.ndarray:
        """Return each field's linear map to the distances that say which sites are near."""
        transforms = np.array([standard.geometry.transform(shape) for shape in state.shape])
        return transforms * np.where(standard.axes, 1, _IDLE_SHARE)[:, None]

    def correlations(self, state: Parameters, distances: np.ndarray) -> np.ndarray:
        """Return each field's correlation at its own one of these scaled distances."""
        return matern_correlation(torch.from_numpy(state.nu), torch.from_numpy(distances)).numpy()

    def variogram_shape(
        self, standard: Standardised, state: Parameters, first: int, second: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape that scales the distances in a variogram of two variables, and the
        orders for its legend."""
        return state.shape[state.variance.argmax()], state.nu[state.variance > 0].ravel()

    def has_held_noise(self, state: Parameters) -> bool:
        """Whether the state holds a variance, besides sigma and the nugget, that sets the scale."""
        return False

    def starting_ranges(self, standard: Standardised) -> np.ndarray:
        count = max(3, 1 + math.ceil(math.log(_LONGEST_START / standard.spacing, _START_STEP)))
        return _LONGEST_START / _START_STEP ** np.arange(count)

    def starts(
        self, standard: Standardised, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        """Without ranges in ``init``, there is a start for each of ``starting_ranges``, in which
        only the first component is present. Components with columns of their own all are."""
        geometry, k = standard.geometry, standard.n_fields
        has_columns = bool(standard.options.columns)
        if standard.holds("rho"):
            init = {**init, "rho": self.ranges.by_field(standard.held("rho"), math.inf)}
        if init and k > 1 and "rho" not in init and not has_columns:
            raise ValueError(
                "With several components, init needs a rho for each. Add it, or no init."
            )
        unit = float(standard.reported_units(start.family)[0])
        variance = (_positive(init, "sigma", unit / k**0.5, (k,), zero=k > 1) / unit) ** 2
        if not variance.any():
            raise ValueError("init['sigma'] is 0 for every component. Pass a positive one.")
        variance[variance == 0] = _LEAST_SHARE * variance.max()
        if "rho" in init:
            rho = _positive(init, "rho", None, (k, geometry.ranges), used=self.ranges.used)
            angles = _repeated(init, "angle", 0.0, (k, len(geometry.planes))).astype(float)
            shapes = [
                np.array(list(map(Geometry.coordinates, standard.field_geometries, rho, angles)))
            ]
        elif has_columns:
            shapes = self._own_shapes(standard)
        else:
            lengths = self.starting_ranges(standard)
            shapes = [np.tile(geometry.isotropic(length), (k, 1)) for length in lengths]
            variance = np.eye(k)[0] * variance.sum()
        nu = _positive(init, "nu", 1.0, start.nu.shape, used=self.orders.used)
        return [replace(start, variance=variance, shape=shape, nu=nu) for shape in shapes]

    def _own_shapes(self, standard: Standardised) -> list[np.ndarray]:
        """Each range falls from the extent of its own columns to their spacing. Components with the
        same columns must start apart, or a search could not part them."""
        columns, count = standard.options.columns or [], len(self.starting_ranges(standard))
        repeats = np.array([columns[:c].count(each) for c, each in enumerate(columns)])[:, None]
        shortest = np.log(np.maximum(standard.range_spacings, standard.spacing).clip(max=1))
        longest = np.log(np.maximum(_LONGEST_START * standard.range_extents, standard.spacing))
        return list(np.linspace(longest, shortest, count) - repeats * math.log(_START_STEP))

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        """A component with no variance is absent, and all of it is held."""
        super().hold(standard, fixed, values, held)
        absent = standard.layout.components(values[standard.layout.variance] == 0)
        for places in (absent.variance, absent.shape, absent.nu, absent.variation):
            held[places] = True


def _repeated(init: Mapping[str, Any], name: str, default: Any, shape: tuple[int, ...]) -> Any:
    """Read a value of ``init``. One number serves for all, or one for each component."""
    values = np.ravel(on_host(init.get(name, default)))
    if len(values) not in (1, shape[0], math.prod(shape)):
        raise ValueError(f"init[{name!r}] has {len(values)} values. Pass 1 or {math.prod(shape)}.")
    return np.repeat(values, math.prod(shape) // max(1, len(values))).reshape(shape)


def _positive(
    init: Mapping[str, Any],
    name: str,
    default: Any,
    shape: tuple[int, ...],
    zero: bool = False,
    used: np.ndarray | None = None,
) -> np.ndarray:
    """An entry that is not ``used`` may hold anything, and becomes 1."""
    values = _repeated(init, name, default, shape).ravel().tolist()
    if used is not None:
        values = [
            value if is_used else 1.0 for value, is_used in zip(values, used.flat, strict=True)
        ]
    return np.reshape([as_positive(value, f"init[{name!r}]", zero) for value in values], shape)
