"""The interface of a parameter: one key of ``result.params``, which may be an array."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch

from ...._arguments import as_positive
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .prior import LENGTH, PLAIN, VARIANCE, Prior

# A profile interval is open on a side where it still holds at e to this times the estimate.
LOG_REACH = math.log(1e4)

Index = tuple[int, ...]
# For each axis of an array, what its entries stand for, or None. They are plain lists, which
# pickles can hold: a variable's name, the columns of a range, or a covariate with its levels.
AxisLabels = list[list[Any] | None]


class Coordinate(enum.Enum):
    """How a search moves a value of the state. ``search.objective`` has the formulas."""

    PLAIN = enum.auto()
    LOGARITHM = enum.auto()
    VARIANCE = enum.auto()
    LOG_RANGE = enum.auto()


class Entry(NamedTuple):
    """One scalar of a parameter, such as "rho[0, 1]". ``place`` is its index in a state's vector,
    and ``component`` the field that it belongs to, if any."""

    name: str
    parameter: Parameter
    component: int | None
    place: int


class ProfilePath(NamedTuple):
    """An entry's value ``at`` each distance to one side of its estimate, up to ``limit``. Near the
    estimate it changes by ``unit`` times the distance."""

    at: Callable[[float], float]
    unit: float
    limit: float
    open_end: float

    @classmethod
    def linear(cls, estimate: float, side: int, limit: float, open_end: float) -> ProfilePath:
        return cls(lambda distance: estimate + side * distance, 1.0, limit, open_end)

    @classmethod
    def logarithmic(cls, estimate: float, side: int, limit: float, shift: float = 0) -> ProfilePath:
        def at(distance: float) -> float:
            return float(max(0.0, (estimate + shift) * math.exp(side * distance) - shift))

        return cls(at, estimate + shift, limit, math.inf if side > 0 else 0.0)


class Parameter:
    """The defaults describe a positive number that the state holds in the data's units.

    If there are several variables, an array's first axis runs over them.
    """

    name: str
    coordinate = Coordinate.PLAIN
    unit_degree = 0  # the power of f's unit that it has
    needs_a_field = True  # whether it means nothing in data that show no field

    def __init__(self, data: Data, options: Options, shape: Index = ()) -> None:
        self.data, self.options, self.shape = data, options, shape
        self.variable_names = options.variable_names(data)

    @cached_property
    def indices(self) -> dict[str, Index]:
        """The index of each entry, by its name."""
        return {self.entry_name(*index): index for index in np.ndindex(self.shape)}

    def entry_name(self, *index: int) -> str:
        return f"{self.name}{list(map(int, index))}" if index else self.name

    def places(self, layout: Parameters) -> Any:
        """Return the place of each entry in a state's vector, in the order of ``indices``."""
        return layout.others[self.name]

    def component(self, index: Index) -> int | None:
        return None

    def entries(self, layout: Parameters) -> list[Entry]:
        pairs = zip(self.indices.items(), np.ravel(self.places(layout)), strict=True)
        return [Entry(name, self, self.component(index), int(at)) for (name, index), at in pairs]

    def assembled(self, values: np.ndarray, diagonal: float) -> Any:
        """Return the entries' values as users get them. A symmetric matrix has ``diagonal``."""
        return values.reshape(self.shape) if self.shape else float(values[0])

    # What users pass in ``fixed``.

    def read(self, value: Any, called: str) -> dict[str, float]:
        """Check a user's value, and return its entries by name, without those that are None."""
        table = self.shaped(np.array(on_host(value), dtype=object), called)
        cells = {name: table[index] for name, index in self.indices.items()}
        return {name: self.checked(v, called) for name, v in cells.items() if v is not None}

    def shaped(self, table: np.ndarray, called: str) -> np.ndarray:
        """Broadcast a user's array to ``shape``. One number serves for all entries."""
        if table.shape == self.shape:
            return table
        if table.ndim == 0 or table.size == math.prod(self.shape) == 1:
            return np.broadcast_to(table.reshape(()), self.shape)
        remedy = f"shape {self.shape}, or one number" if self.shape else "one number"
        raise ValueError(f"{called} has shape {table.shape}. Pass {remedy}.")

    def checked(self, value: Any, called: str) -> float:
        return as_positive(value, called)

    def check_held(self, fixed: Mapping[str, float]) -> None:
        """Refuse held values that are valid one by one, but not together."""

    def axis_labels(self) -> AxisLabels:
        names = self.data.y_names if self.variable_names else None
        return [None if axis else names for axis in range(len(self.shape))]

    def entry_labels(self) -> list[Any]:
        """Return the keys by which a dict may name the entries of a vector."""
        labels = self.axis_labels()[0] if len(self.shape) == 1 else None
        return [", ".join(label) if isinstance(label, list) else label for label in labels or []]

    def paired(self, array: np.ndarray, axis: int, earlier: list[Any], now: list[Any]) -> Any:
        """Put an axis of another fit's array, labelled ``earlier``, in the order of ``now``."""
        if not all(label in earlier for label in now):
            self.refuse_names()
        return array.take([earlier.index(label) for label in now], axis)

    def refuse_names(self) -> NoReturn:
        raise ValueError(
            f"fixed[{self.name!r}] has other names than this fit's columns or levels. Rename "
            f"those, or pass np.array(params[{self.name!r}]), which is paired by position."
        )

    # Between the data's units and the state. ``Term`` describes ``hold`` and ``report``.

    def to_state(
        self, standard: Standardised, entry: Entry, value: float, units: np.ndarray
    ) -> float:
        """Standardise an entry's value. ``units`` has the unit of each field's sigma."""
        return value

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        for entry in self.entries(standard.layout):
            if entry.name in fixed:
                units = standard.reported_units(values[standard.layout.family])
                values[entry.place] = self.to_state(standard, entry, fixed[entry.name], units)
                held[entry.place] = True

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        pass

    def is_held_as_given(self, standard: Standardised) -> bool:
        """Whether a held entry's estimate is the very number that was given."""
        return True

    # The search, and what its end means.

    def bounds(self, standard: Standardised) -> tuple[float, float] | None:
        """Return the bounds of its values in a state. The search bounds variances itself."""
        return None

    def prior(self) -> Prior:
        """Return the prior of each entry's coordinate, in a state that is ``canonical``."""
        kinds = {Coordinate.PLAIN: PLAIN, Coordinate.VARIANCE: VARIANCE}
        return kinds.get(self.coordinate, LENGTH)

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        """Say what it means that the entry ended on a bound. None means that the model there is
        degenerate, so that no parameter of the covariance has a standard error."""
        has_others = np.count_nonzero(state.variance) > 1 or state.variation.any()
        return ran_to_a_bound(entry) if has_others or self.options.separable else None

    def has_profile(self, entry: Entry) -> bool:
        """Whether the entry is a coordinate of the search, which can be held alone."""
        return True

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        return ProfilePath.logarithmic(estimate, side, LOG_REACH)

    # The summary.

    def column(self, index: Index) -> str:
        """Name the columns of x or of the covariates that an entry belongs to."""
        return ""

    def note(self, index: Index) -> str:
        """Say which variable and which columns an entry belongs to."""
        variable = self.variable_names[index[0]] if self.variable_names and index else ""
        return ", over ".join(filter(None, [variable, self.column(index)]))


def ran_to_a_bound(entry: Entry) -> str:
    return f"{entry.name} ran to a bound. The other errors are those with it fixed there."


def on_host(value: Any) -> Any:
    """Replace tensors by lists, also inside lists."""
    if isinstance(value, list | tuple):
        return list(map(on_host, value))
    return value.tolist() if isinstance(value, torch.Tensor) else value
