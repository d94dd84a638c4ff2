"""Two ways to solve with a field's covariance K at many sites: a dense factor, and iterations.

Both estimate K^-1, which a gradient needs, from probes u of random signs (Hutchinson, 1990). With
K = L L^T it is the mean of L^-T u u^T L^-1. From N probes, an estimate then moves by 1 / sqrt(N)
standard errors. ``iterative`` describes the other way. The probes are the same at every call.
"""

import math
from typing import Protocol

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..covariances.covariance import Field
from ..solvers import memory
from ..solvers.strips import HEIGHT, StripCholesky
from ..solvers.terms import Covariance, TiledTerm
from ..solvers.weights import Weights
from ..solvers.whitener import whitener_for
from . import iterative

# Up to this many sites, the exact Hessian's dozens of n x n matrices are cheap enough.
LARGE_FROM = 3000
# They move an estimate by 0.06 standard errors, and cost a fifth of the factor at 10,000 sites.
DENSE_PROBES = 256
# A factor, or the tiles of K, may take this share of the memory. A result may hold two at once.
_MEMORY_SHARE = 0.45
# A residual of this length leaves the value of the likelihood right to about 0.02.
_RESIDUAL = 0.15
# A solve that only guides a search, or gives a standard error, needs this relative residual.
_LOOSE_TOLERANCE = 1e-2


class TooSlow(Exception):
    """Iterations would cost more than a dense factor."""


class Solver(Protocol):
    def half_solves(self, columns: Tensor, is_loose: bool = False) -> tuple[Tensor, Tensor]:
        """Return A and B for which A^T B = columns^T K^-1 columns."""

    def whiten(self, columns: Tensor) -> Tensor:
        """Return the B of ``half_solves`` alone."""

    def solve(self, columns: Tensor) -> Tensor: ...


def half_matrix_fits(n: int, device: torch.device) -> bool:
    return 4 * n * (n + HEIGHT) <= _MEMORY_SHARE * memory.available_bytes(device)


class DenseSolver:
    def __init__(self, field: Field, points: Tensor, noise: Tensor, least_pivot: float = 0) -> None:
        def strip(start: int, stop: int) -> Tensor:
            matrix = field.between(points[start:stop], points[:stop])
            matrix.diagonal(start).add_(noise[start:stop])
            return matrix

        self.factor, self._noise = StripCholesky(strip, len(points), least_pivot), noise

    def half_solves(self, columns: Tensor, is_loose: bool = False) -> tuple[Tensor, Tensor]:
        white = self.factor.whiten(columns)
        return white, white

    def whiten(self, columns: Tensor) -> Tensor:
        return self.factor.whiten(columns)

    def solve(self, columns: Tensor) -> Tensor:
        return self.factor.unwhiten(self.factor.whiten(columns))

    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        """Return pairs of columns whose products v w^T have the mean K^-1."""
        solved = self.factor.unwhiten(iterative.signs(count, self._noise[:, None]))
        return solved, solved

    def inverse(self) -> Weights:
        solved = self.probes(DENSE_PROBES)[0]
        return Weights(solved / DENSE_PROBES, solved, solved.new_zeros(()), [])


class IterativeSolver:
    """Sites that are near in ``places`` share the preconditioner's blocks."""

    def __init__(self, field: Field, points: Tensor, noise: Tensor, places: np.ndarray) -> None:
        def formula(rows: Tensor | slice, columns: Tensor | slice) -> Tensor:
            return field.between(points[rows], points[columns])

        keeps = half_matrix_fits(len(points), points.device)
        term = TiledTerm(len(points), noise.new_ones(()), formula, [], keeps)
        self.covariance = Covariance([term], noise)
        self.whitener = whitener_for(self.covariance, places)

    def likelihood(
        self, columns: Tensor, probes: int | None, budget: float
    ) -> iterative.Likelihood:
        found = iterative.Likelihood(
            self.covariance, self.whitener, columns, budget, probes, _RESIDUAL
        )
        if budget < math.inf and not found.is_accurate:
            raise TooSlow
        if not found.has_converged:
            raise NotPSDError(found.flaw)
        return found

    def half_solves(self, columns: Tensor, is_loose: bool = False) -> tuple[Tensor, Tensor]:
        return self.solve(columns, is_loose), columns

    def whiten(self, columns: Tensor) -> Tensor:
        return columns

    def solve(self, columns: Tensor, is_loose: bool = False) -> Tensor:
        tolerance = _LOOSE_TOLERANCE if is_loose else iterative.SOLVE_TOLERANCE
        found = iterative.Solve(self.covariance, self.whitener, columns, tolerance=tolerance)
        if found.flaw:
            raise NotPSDError(f"{found.flaw} Pass neighbors=30, or hold the nugget higher.")
        return found.solutions

    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        """With A = W K W^T, the pairs are W^T u and W^T A^-1 u."""
        signs = iterative.signs(count, self.covariance.noise[:, None])
        run = iterative.whitened_run(self.covariance, self.whitener, signs, _LOOSE_TOLERANCE)
        return self.whitener.transposed_times(signs), self.whitener.transposed_times(run.solutions)
