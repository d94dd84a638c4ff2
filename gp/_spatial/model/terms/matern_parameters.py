"""The parameters of Matérn fields: sigma, rho, angle and nu. Several fields add a first axis."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...._arguments import as_number, as_positive
from ...._engine.covariances.parameters import Parameters
from ...._listing import listing
from ...reading.dataset import Data
from ...reading.encodings import Encoding
from ..families import family_of
from ..options import Options
from ..standardised import Standardised
from .parameter import AxisLabels, Coordinate, Entry, Index, Parameter, ProfilePath, ran_to_a_bound
from .prior import HIDDEN_ORDER, LENGTH, ORDER, Prior

# Below 0.02 the field is all but white; at 50 its correlation is within 0.005 of the Gaussian.
NU_BOUNDS = (0.02, 50.0)
# In units of the sites' spread. Past this, a smooth field is a polynomial to rounding.
_LONGEST_RANGE = 1e4
# A range this share of the closest sites' distance leaves them all but independent at any nu.
_SHORTEST_RANGE_SHARE = 1e-6


class FieldParameter(Parameter):
    """A parameter that each field has, in the shape ``each``."""

    def __init__(self, data: Data, options: Options, each: Index = ()) -> None:
        self.n_fields = options.n_fields(data)
        super().__init__(data, options, (self.n_fields, *each) if self.n_fields > 1 else each)
        # The entries that exist, with a row for each field.
        self.used = np.ones((self.n_fields, math.prod(each)), dtype=bool)

    @cached_property
    def indices(self) -> dict[str, Index]:
        chosen = itertools.compress(np.ndindex(self.shape), self.used.flat)
        return {self.entry_name(*index): index for index in chosen}

    def by_field(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Arrange the entries' values in a row for each field."""
        table = np.full(self.used.shape, absent)
        table[self.used] = values
        return table

    def component(self, index: Index) -> int:
        return index[0] if self.n_fields > 1 else 0

    def shaped(self, table: np.ndarray, called: str) -> np.ndarray:
        """One number for each field serves for all its axes."""
        if len(self.shape) == 2 and table.shape == self.shape[:1]:
            return np.broadcast_to(table[:, None], self.shape)
        return super().shaped(table, called)


class Sigma(FieldParameter):
    """A field's standard deviation. The state holds its standardised variance."""

    name, coordinate, unit_degree = "sigma", Coordinate.VARIANCE, 1

    def places(self, layout: Parameters) -> np.ndarray:
        return layout.variance

    def checked(self, value: Any, called: str) -> float:
        return as_positive(value, called, zero=self.options.components > 1)

    def check_held(self, fixed: Mapping[str, float]) -> None:
        if all(fixed.get(name) == 0 for name in self.indices):
            raise ValueError("fixed['sigma'] is 0 for every component. Pass a positive one.")

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        return (value / units[entry.component]) ** 2

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        for at, unit in zip(standard.layout.variance, standard.field_units, strict=True):
            root = math.sqrt(values[at])
            values[at], jacobian[at, at] = root * unit, unit / (2 * root) if root else 0

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        if state.variance[entry.component] > 1 and standard.family.has_own_noise:
            return (
                f"{entry.name} ran to its bound: the field all but decides each response, as if by "
                "a threshold. The other errors are those with it fixed there."
            )
        return super().bound_message(standard, state, entry)


class GroupParameter(FieldParameter):
    """A parameter that each field has once, or ``by_group`` for each group of columns that it
    depends on. In ``params``, any other group has the value ``absent``."""

    absent = math.nan

    def __init__(self, data: Data, options: Options, by_group: bool) -> None:
        self.groups, self.by_group = options.groups(data.x.shape[1]), by_group
        self.count = max(self.groups) + 1
        self.is_rotated = options.anisotropy == "full" and self.count > 1
        super().__init__(data, options, (self.count,) if by_group else ())
        if by_group and options.columns:
            self.used = options.axes(len(self.groups)) @ np.eye(self.count, dtype=bool)[self.groups]

    def assembled(self, values: np.ndarray, diagonal: float) -> Any:
        # Standard errors come with NaN on the diagonal, and have it for what is absent too.
        return super().assembled(self.by_field(values, self.absent * diagonal).ravel(), diagonal)

    def axis_labels(self) -> AxisLabels:
        labels, names = super().axis_labels(), column_names(self.data)
        if self.by_group and self.options.anisotropy != "full":
            labels[-1] = names and [sorted(self._in_group(names, k)) for k in range(self.count)]
        return labels

    def _in_group(self, columns: list[Any], group: int) -> list[Any]:
        return [column for column, k in zip(columns, self.groups, strict=True) if k == group]

    def column(self, index: Index) -> str:
        options, axes = self.options, self.data.x_columns
        is_named = any(isinstance(axis.label, str) or axis.in_days for axis in axes)
        if options.columns:
            own = options.columns[self.component(index)]
            return _spanned(
                [axes[k] for k in own if not self.by_group or self.groups[k] == index[-1]]
            )
        if self.by_group and not self.is_rotated:
            is_shown = is_named or isinstance(options.anisotropy, list)
            return _spanned(self._in_group(axes, index[-1])) if is_shown else ""
        return ""


class Ranges(GroupParameter):
    """A field's ranges. The state holds the coordinates of ``Geometry``, and under full anisotropy
    each range and angle depends on all of them."""

    name, coordinate, absent = "rho", Coordinate.LOG_RANGE, math.inf

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, options, bool(options.anisotropy))

    def places(self, layout: Parameters) -> np.ndarray:
        return layout.shape[:, : self.count][self.used]

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        super().hold(standard, fixed, values, held)
        unused = standard.layout.shape[:, : self.count][~self.used]
        values[unused], held[unused] = math.log(_LONGEST_RANGE), True

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        if self.is_rotated:  # Angles.hold converts both together
            return value
        group = entry.place - standard.layout.shape[entry.component, 0]
        return math.log(value / standard.field_geometries[entry.component or 0].range_units[group])

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        for at, geometry in zip(standard.layout.shape, standard.field_geometries, strict=True):
            values[at], jacobian[np.ix_(at, at)] = geometry.describe(values[at])

    def bounds(self, standard: Standardised) -> tuple[float, float]:
        return math.log(_SHORTEST_RANGE_SHARE * standard.spacing), math.log(_LONGEST_RANGE)

    def prior(self) -> Prior:
        """Each of several ranges is longer and less sure. Then together they hold a smooth field
        back no more than a single one does."""
        root = math.sqrt(self.used.sum(1).max())
        return LENGTH._replace(centre=LENGTH.centre + math.log(root), width=LENGTH.width * root)

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        if self.count > 1 and state.vector()[entry.place] < 0:
            return ran_to_a_bound(entry)
        return super().bound_message(standard, state, entry)

    def has_profile(self, entry: Entry) -> bool:
        return not self.is_rotated

    def column(self, index: Index) -> str:
        axes = self.data.x_columns
        is_named = any(isinstance(axis.label, str) or axis.in_days for axis in axes)
        if self.options.columns or (self.by_group and not self.is_rotated):
            return super().column(index)
        # Fits of format 1 have no encodings, and keep the summary that they had.
        if not is_named or self.data.x_encodings is None:
            return ""
        return f"a principal axis of {_spanned(axes)}" if self.is_rotated else _spanned(axes)


class Angles(FieldParameter):
    """The rotations of a field's principal axes, under full anisotropy."""

    name = "angle"

    def __init__(self, data: Data, options: Options, ranges: Ranges) -> None:
        super().__init__(data, options, (math.comb(ranges.count, 2),))
        self._ranges = ranges

    def places(self, layout: Parameters) -> np.ndarray:
        return layout.shape[:, self._ranges.count :]

    def checked(self, value: Any, called: str) -> float:
        return as_number(value, called)

    def check_held(self, fixed: Mapping[str, float]) -> None:
        """The search has no coordinate for a principal range or an angle alone."""
        rho, angle = (
            np.reshape([fixed.get(name, np.nan) for name in each.indices], (self.n_fields, -1))
            for each in (self._ranges, self)
        )
        is_free = np.isnan(np.hstack([rho, angle]))
        if (is_free.any(1) != is_free.all(1)).any():
            raise ValueError(
                "Under anisotropy='full', fixed holds a field's ranges and angles all together. "
                "Pass both rho and angle. To hold the direction alone, turn x and pass "
                "anisotropy='axes'."
            )
        if (np.diff(rho) > 0).any():
            raise ValueError(
                "Under anisotropy='full', rho has the longest range first, and angle is that of "
                "its axis. Pass fixed['rho'] in that order."
            )

    def axis_labels(self) -> AxisLabels:
        return [*super().axis_labels()[:-1], column_names(self.data)]

    def entry_labels(self) -> list[Any]:
        return []

    def paired(self, array: np.ndarray, axis: int, earlier: list[Any], now: list[Any]) -> Any:
        if axis < array.ndim - 1:
            return super().paired(array, axis, earlier, now)
        check_order_of_columns(earlier, now, "angles")
        return array

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        super().hold(standard, fixed, values, held)
        for at in standard.layout.shape:
            if held[at].any():
                assert held[at].all()
                rho, angles = np.split(values[at], [self._ranges.count])
                values[at] = standard.geometry.coordinates(rho, angles)

    def has_profile(self, entry: Entry) -> bool:
        return False


class Smoothness(GroupParameter):
    """A field's order nu, or that of each factor of a product."""

    name, coordinate = "nu", Coordinate.LOGARITHM

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, options, options.separable)

    def places(self, layout: Parameters) -> np.ndarray:
        return layout.nu.reshape(self.used.shape)[self.used]

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        super().hold(standard, fixed, values, held)
        held[standard.layout.nu.reshape(self.used.shape)[~self.used]] = True

    def bounds(self, standard: Standardised) -> tuple[float, float]:
        return NU_BOUNDS

    def prior(self) -> Prior:
        return HIDDEN_ORDER if family_of(self.options).has_own_noise else ORDER

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        if state.vector()[entry.place] > 1:
            return (
                f"{entry.name} ran to its bound, {NU_BOUNDS[1]:g}, and is not determined: a "
                "Gaussian kernel fits best, but rough fields may fit nearly as well, as "
                f"confint({entry.name!r}) shows. The other errors are those with it fixed there."
            )
        return super().bound_message(standard, state, entry)

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        limit = abs(math.log(NU_BOUNDS[side > 0] / estimate))
        return ProfilePath.logarithmic(estimate, side, limit)


def column_names(data: Data) -> list[Any] | None:
    labels = [column.label for column in data.x_columns]
    return labels if all(isinstance(label, str) for label in labels) else None


def check_order_of_columns(earlier: list[Any] | None, now: list[Any] | None, what: str) -> None:
    if earlier and now and earlier != now and sorted(earlier) == sorted(now):
        raise ValueError(
            f"fixed holds {what} in the frame of x's columns {earlier}, but they are now {now}. "
            "Pass x's columns in the earlier order."
        )


def _spanned(axes: list[Encoding]) -> str:
    labels = ("chords (km)" if axis.kind == "chord" else axis.terms[0] for axis in axes)
    names = listing(dict.fromkeys(labels))
    if any(isinstance(axis.label, str) for axis in axes):
        return names
    return f"column{'s' if len(axes) > 1 else ''} {names}"
