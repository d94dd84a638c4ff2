"""Prediction of a field with mean zero, from noisy values at some sites.

With V = L L^T for the sites and c their covariances with a new point, the prediction is
(L^-1 c)^T L^-1 y, and its variance is k - |L^-1 c|^2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sites.blocks import USUAL_NEIGHBORS, knot_count
from ..sites.neighbors import ordering
from ..solvers.choice import solver_for
from ..solvers.solver import Hints, Solver
from ..solvers.terms import Field, FieldCovariance
from ..solvers.whole import Whole
from ..thresholds import THRESHOLDS
from .cell_neighborhoods import CROSS_ENTRIES, CellNeighborhoods, set_size
from .partition_neighborhoods import PartitionNeighborhoods, partition_set_size

# A variance below this share of the field's is lost in rounding. At 0, no log score would exist.
_ROUNDING = 2.0**-52
# A large factor takes a batch of new points that has one for so many sites. Its products then run a
# fifth faster than on a few points, and a batch has an eighth of the factor's size.
_SITES_A_POINT = 16


@dataclass(frozen=True)
class Points:
    """Points, as the ``inputs`` that a ``Field`` takes and the ``places`` that say which are near.
    ``variables`` has each one's variable index, if there are several variables."""

    inputs: Tensor
    places: np.ndarray
    variables: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: np.ndarray) -> "Points":
        variables = None if self.variables is None else self.variables[rows]
        return Points(take(self.inputs, rows), self.places[rows], variables)


@dataclass(frozen=True)
class Known:
    """The observed sites. ``values`` has a column for each quantity to be interpolated."""

    points: Points
    noise: Tensor
    values: Tensor

    def __getitem__(self, rows: np.ndarray) -> "Known":
        return Known(self.points[rows], take(self.noise, rows), take(self.values, rows))


class Prediction(NamedTuple):
    """A prediction: the ``mean`` and the ``variance`` at each new point. It unpacks as a pair."""

    mean: Any
    variance: Any


class Kriged(NamedTuple):
    values: np.ndarray  # (new points, columns)
    variance: np.ndarray  # (new points,)


def take(table: Tensor, rows: np.ndarray) -> Tensor:
    return table[torch.as_tensor(rows.astype(np.int64), device=table.device)]


def solver_of(field: Field, known: Known) -> Solver:
    """A solver for the noisy covariance of all the sites."""
    covariance = FieldCovariance(field, known.points.inputs, known.noise)
    return solver_for(covariance, Hints(known.points.places, may_add_jitter=True))


def solver_of_sets(field: Field, known: Known, sets: np.ndarray) -> Whole:
    """The same for each of a batch of small ``sets`` of them."""
    covariance = FieldCovariance(field, take(known.points.inputs, sets), take(known.noise, sets))
    return Whole(covariance, Hints(known.points.places, may_add_jitter=True))


class Factor:
    """Some sites, at ``inputs`` (..., sites, d), with the ``solver`` of their noisy covariance."""

    def __init__(self, solver: Solver, field: Field, inputs: Tensor) -> None:
        self.solver, self._field, self.inputs = solver, field, inputs

    @classmethod
    def of(cls, solver: Whole) -> "Factor":
        assert isinstance(solver.covariance, FieldCovariance)
        return cls(solver, solver.covariance.source, solver.covariance.points)

    def cross(self, inputs: Tensor, part: Field | None = None) -> tuple[Tensor, Tensor]:
        """Two matrices A and B with a column for each new point, of the field or of a ``part``. The
        prediction is A^T times the whitened values, and A^T B is the covariance that it
        explains."""
        return self.solver.half_solves((part or self._field).between(inputs, self.inputs).mT)

    def kriged(self, inputs: Tensor, part: Field | None) -> tuple[Tensor, Tensor]:
        """A, and the variance of each prediction."""
        (cross, other), prior = self.cross(inputs, part), (part or self._field).variance(inputs)
        return cross, torch.maximum(prior - (cross * other).sum(-2), _ROUNDING * prior)

    def weights(self, inputs: Tensor) -> Tensor:
        """V^-1 c for each new point."""
        return self.solver.solve(self._field.between(inputs, self.inputs).mT)


class NeighborhoodRule(NamedTuple):
    """Which sites a point is kriged from: all, or a neighbourhood sized by ``neighbors``."""

    neighbors: int | None
    many_inputs: bool = False

    @property
    def knots(self) -> int:
        return knot_count(self.neighbors) if self.neighbors and self.many_inputs else 0

    def for_draws(self, count: int) -> "NeighborhoodRule":
        """On a map, so many points are drawn by blocks even if they are kriged from all sites."""
        is_large = not (self.neighbors or self.many_inputs) and count > THRESHOLDS.tree_sites
        return NeighborhoodRule(USUAL_NEIGHBORS) if is_large else self

    def is_local(self, count: int) -> bool:
        """Whether so many sites need neighbourhoods."""
        size = partition_set_size if self.many_inputs else set_size
        return self.neighbors is not None and count > THRESHOLDS.exact_multiple * size(
            self.neighbors
        )

    def neighborhoods(
        self, sites: Points, order: np.ndarray | None = None, cell_width: float = 1.0
    ) -> CellNeighborhoods | PartitionNeighborhoods:
        assert self.neighbors is not None
        places = sites.places
        order = ordering(places, sites.variables)[1] if order is None else order
        if self.many_inputs:
            return PartitionNeighborhoods(places, self.neighbors, order)
        return CellNeighborhoods(places, self.neighbors, order, cell_width)


class Kriging:
    """Kriging from the ``known`` sites. It uses all if it has their ``solver``, and otherwise
    near ones. ``order`` spares finding their max-min order again."""

    def __init__(
        self,
        field: Field,
        known: Known,
        rule: NeighborhoodRule,
        solver: Solver | None,
        order: np.ndarray | None = None,
    ) -> None:
        self.field, self.known, self.rule, self.solver = field, known, rule, solver
        self.global_factor = solver and Factor(solver, field, known.points.inputs)
        if solver is None:
            self._neighborhoods = rule.neighborhoods(known.points, order)

    def predict(
        self,
        new: Points,
        advance: Callable[[int], object] = lambda count: None,
        values: Tensor | None = None,
        part: Field | None = None,
    ) -> Kriged:
        """Krige at the ``new`` points, and tell ``advance`` how many each step has done. ``values``
        replaces the known ones. A ``part``, one independent field of a sum, is predicted alone."""
        values = self.known.values if values is None else values
        result = Kriged(np.empty((len(new), values.shape[1])), np.empty(len(new)))
        for factor, white, rows in self._batches(new, values):
            cross, variance = factor.kriged(take(new.inputs, rows), part)
            result.values[rows] = (cross.mT @ white).cpu().numpy()
            result.variance[rows] = variance.cpu().numpy()
            advance(len(np.unique(rows)))
        return result

    def interpolate(self, new: Points, values: Tensor) -> np.ndarray:
        """The predictions alone."""
        return self.predict(new, values=values).values

    def sites_used(self, new: Points) -> np.ndarray:
        if self.solver:
            return np.arange(len(self.known.points))
        used = np.zeros(len(self.known.points), dtype=bool)
        for sets, _ in self._neighborhoods.batches(new.places, new.inputs.device):
            used[sets] = True
        return np.flatnonzero(used)

    def factors(self, new: Points) -> Iterator[tuple[Factor, np.ndarray]]:
        """Factors, with the new points that they serve."""
        return ((factor, rows) for factor, _, rows in self._batches(new, self.known.values[:, :0]))

    def _batches(self, new: Points, values: Tensor) -> Iterator[tuple[Factor, Tensor, np.ndarray]]:
        """The same, with their whitened values."""
        for factor, site_values, rows in self._groups(new, values):
            white = factor.solver.whiten(site_values)
            sites = max(1, site_values.shape[-2])
            least = sites // _SITES_A_POINT if factor.solver.is_direct else 0
            size = max(CROSS_ENTRIES // sites + 1, least)
            for start in range(0, rows.shape[-1], size):
                yield factor, white, rows[..., start : start + size]

    def _groups(self, new: Points, values: Tensor) -> Iterator[tuple[Factor, Tensor, np.ndarray]]:
        if self.global_factor:
            yield self.global_factor, values, np.arange(len(new))
            return
        for sets, rows in self._neighborhoods.batches(new.places, new.inputs.device):
            yield Factor.of(solver_of_sets(self.field, self.known, sets)), take(values, sets), rows
