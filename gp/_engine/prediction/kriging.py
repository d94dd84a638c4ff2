"""Prediction of a field with mean zero, from noisy values at some sites.

With V = L L^T for the sites and c their covariances with a new point, the prediction is
(L^-1 c)^T L^-1 y, and its variance is k - |L^-1 c|^2.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..covariances.covariance import Field
from ..likelihood import large_solvers
from ..sites.blocks import knot_count
from ..sites.neighbors import ordering
from ..solvers.linalg import JITTERS, LEAST_PIVOT, cholesky_inverse, cholesky_with_jitter
from ..solvers.memory import check_memory
from .cell_neighborhoods import CROSS_ENTRIES, CellNeighborhoods, set_size
from .partition_neighborhoods import PartitionNeighborhoods, partition_set_size

# A variance below this share of the field's is lost in rounding. At 0, no log score would exist.
_ROUNDING = 2.0**-52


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


class Factor:
    """The Cholesky factor L of the noisy covariance of the sites in ``rows``, (..., sites)."""

    def __init__(self, field: Field, known: Known, rows: np.ndarray) -> None:
        self._field, self.inputs = field, take(known.points.inputs, rows)
        matrix = field.between(self.inputs, self.inputs)
        matrix.diagonal(dim1=-2, dim2=-1).add_(take(known.noise, rows))
        self._factor = cholesky_with_jitter(matrix)

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def inverse(self) -> Tensor:
        return cholesky_inverse(self._factor)

    def cross(self, inputs: Tensor, part: Field | None = None) -> tuple[Tensor, Tensor]:
        """Two matrices A and B with a column for each new point, of the field or of a ``part``. The
        prediction is A^T times the whitened values, and A^T B is the covariance that it
        explains."""
        return self.half_solves((part or self._field).between(inputs, self.inputs).mT)

    def half_solves(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """A and B for which A^T B = columns^T V^-1 columns."""
        white = self.whiten(columns)
        return white, white

    def weights(self, inputs: Tensor) -> Tensor:
        """V^-1 c for each new point."""
        return torch.linalg.solve_triangular(self._factor.mT, self.cross(inputs)[0], upper=True)


class LargeFactor(Factor):
    """The same for all of many sites, from a factor in strips or, if none fits, by iterations."""

    def __init__(self, field: Field, known: Known) -> None:
        self._field, self.inputs = field, known.points.inputs
        self.solver = large_solver(field, self.inputs, known.noise, known.points.places)

    def whiten(self, columns: Tensor) -> Tensor:
        return self.solver.whiten(columns)

    def half_solves(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return self.solver.half_solves(columns)

    def weights(self, inputs: Tensor) -> Tensor:
        return self.solver.solve(self._field.between(inputs, self.inputs).T)


def large_solver(
    field: Field, inputs: Tensor, noise: Tensor, places: np.ndarray
) -> large_solvers.Solver:
    """A solver for many sites. A dense factor gets the least of ``JITTERS`` that it needs."""
    if not large_solvers.half_matrix_fits(len(inputs), inputs.device):
        return large_solvers.IterativeSolver(field, inputs, noise, places)
    variances = field.variance(inputs) + noise
    for jitter in (0, *JITTERS[:-1]):
        with contextlib.suppress(NotPSDError):
            return large_solvers.DenseSolver(field, inputs, noise + jitter * variances, LEAST_PIVOT)
    return large_solvers.DenseSolver(field, inputs, noise + JITTERS[-1] * variances)


class NeighborhoodRule(NamedTuple):
    """Which sites a point is kriged from: all, or a neighbourhood sized by ``neighbors``."""

    neighbors: int | None
    many_inputs: bool = False

    @property
    def knots(self) -> int:
        return knot_count(self.neighbors) if self.neighbors and self.many_inputs else 0

    def is_local(self, count: int) -> bool:
        """Whether so many sites need neighbourhoods. Up to two sets, one factor costs less."""
        size = partition_set_size if self.many_inputs else set_size
        return self.neighbors is not None and count > 2 * size(self.neighbors)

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
    """Kriging from the ``known`` sites. ``order`` spares finding their max-min order again."""

    def __init__(
        self, field: Field, known: Known, rule: NeighborhoodRule, order: np.ndarray | None = None
    ) -> None:
        self.field, self.known, self.rule = field, known, rule
        count, device = len(known.points), known.noise.device
        self.global_factor: Factor | None = None
        if rule.is_local(count):
            self._neighborhoods = rule.neighborhoods(known.points, order)
        elif count > large_solvers.LARGE_FROM:
            self.global_factor = LargeFactor(field, known)
        else:
            check_memory(count, 3, device, "Conditioning on")
            self.global_factor = Factor(field, known, np.arange(count))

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
        for factor, white, rows in self.batches(new, values):
            inputs = take(new.inputs, rows)
            cross, other = factor.cross(inputs, part)
            prior = (part or self.field).variance(inputs)
            variance = torch.maximum(prior - (cross * other).sum(-2), _ROUNDING * prior)
            result.values[rows] = (cross.mT @ white).cpu().numpy()
            result.variance[rows] = variance.cpu().numpy()
            advance(len(np.unique(rows)))
        return result

    def sites_used(self, new: Points) -> np.ndarray:
        used = np.zeros(len(self.known.points), dtype=bool)
        for sets, _ in self._neighborhoods.batches(new.places, new.inputs.device):
            used[sets] = True
        return np.flatnonzero(used)

    def batches(self, new: Points, values: Tensor) -> Iterator[tuple[Factor, Tensor, np.ndarray]]:
        """Factors, with their whitened values and the new points that they serve."""
        for factor, site_values, rows in self._groups(new, values):
            white = factor.whiten(site_values)
            size = CROSS_ENTRIES // max(1, site_values.shape[-2]) + 1
            for start in range(0, rows.shape[-1], size):
                yield factor, white, rows[..., start : start + size]

    def _groups(self, new: Points, values: Tensor) -> Iterator[tuple[Factor, Tensor, np.ndarray]]:
        if self.global_factor:
            yield self.global_factor, values, np.arange(len(new))
            return
        for sets, rows in self._neighborhoods.batches(new.places, new.inputs.device):
            yield Factor(self.field, self.known, sets), take(values, sets), rows
