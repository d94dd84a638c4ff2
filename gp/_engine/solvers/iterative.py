"""The exact Gaussian likelihood without a dense factor, by whitened conjugate gradients.

With a ``Whitener`` W, the matrix A = W K W^T is near I. One run of conjugate gradients solves A for
the whitened data and for probes u of random signs (Gardner et al., 2018). Then

    log det K = -log det W^T W + the mean of u^T log(A) u,
    K^-1      =          W^T W + the mean of W^T (A^-1 u - u) (W^T u)^T.

The first terms are exact, so the probes estimate only what the whitener misses (Wenger et al.,
2022). The second line gives the gradient of log det K. The probes are the same at every call.
"""

import math

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .conjugate_gradients import Run, conjugate_gradients
from .solver import Evaluation, Hints, Solver, Task, TooSlow, signs
from .terms import Covariance
from .weights import Weights
from .whitener import whitener_for

# For the likelihood, a probe's residual is at most this long, where the probe's own length is
# sqrt(n). What is left then moves an estimate by under 0.03 standard errors. The second length
# leaves the value of the likelihood right to about 0.02.
_PROBE_RESIDUAL, _COMPARED_RESIDUAL = 0.5, 0.15
# A solve's residual, as a share of its right-hand side. Predicted variances are small differences.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-7, 1e-2
# A fair whitener needs 3 to 30 iterations, and smooth data in many dimensions about 100.
_MOST_ITERATIONS = 500
# Reading K and applying W cost an iteration as much as this many further columns.
_ITERATION_COST = 48
# Probes are added until they move an estimate by about this many standard errors. Where the most
# probes leave more than the second number, that is a flaw.
_WANTED_ERROR, _TOLERATED_ERROR = 0.09, 0.2
_FIRST_PROBES, _MOST_PROBES = 15, 255
# A first run may take this share of the budget. One that is slower would need many more probes.
_FIRST_SHARE = 1 / 3
# Columns are solved so many at a time, since each takes six vectors of work.
_COLUMNS_AT_ONCE = 256


class Iterations(Solver):
    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        super().__init__(covariance, hints)
        self.whitener = whitener_for(covariance, hints.places, hints.outputs)

    @classmethod
    def serves(cls, task: Task) -> bool:
        return not task.needs_whole

    def run(self, white: Tensor, tolerance: float, iterations: int | None = None) -> Run:
        """Solve A x = ``white`` by conjugate gradients."""

        def times(columns: Tensor) -> Tensor:
            whitener = self.whitener
            return whitener.times(self.covariance.times(whitener.transposed_times(columns)))

        return conjugate_gradients(times, white, tolerance, iterations or _MOST_ITERATIONS)

    def solve(self, columns: Tensor, is_loose: bool = False) -> Tensor:
        tolerance, solutions, residual = _LOOSE_TOLERANCE if is_loose else _TOLERANCE, [], 0.0
        for part in columns.split(_COLUMNS_AT_ONCE, dim=1):
            run = self.run(self.whitener.times(part), tolerance)
            solutions.append(self.whitener.transposed_times(run.solutions))
            residual = max(residual, run.residual)
        if flaw := _unconverged(residual, tolerance):
            if not self.hints.on_flaw:
                raise NotPSDError(f"{flaw} Pass neighbors=30, or hold the nugget higher.")
            self.hints.on_flaw(flaw)
        return torch.cat(solutions, dim=1)

    def evaluate(
        self,
        columns: Tensor,
        budget: float = math.inf,
        probe_count: int | None = None,
        is_compared: bool = False,
    ) -> Evaluation:
        residual = _COMPARED_RESIDUAL if is_compared else _PROBE_RESIDUAL
        found = _Iterated(self, columns, budget, probe_count, residual)
        if budget < math.inf and (found.flaw or found.error > _WANTED_ERROR):
            raise TooSlow
        return found

    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        """The pairs are W^T u and W^T A^-1 u."""
        white = signs(count, self.covariance.noise)
        solved = self.run(white, _LOOSE_TOLERANCE).solutions
        return self.whitener.transposed_times(white), self.whitener.transposed_times(solved)


class _Iterated:
    """An ``Evaluation``. ``error`` is how far the probes are expected to move an estimate, in its
    standard errors. Work that would exceed the ``budget`` is left undone."""

    def __init__(
        self,
        solver: Iterations,
        columns: Tensor,
        budget: float,
        probe_count: int | None,
        probe_residual: float,
    ) -> None:
        self._solver, self._whitener = solver, (whitener := solver.whitener)
        n, count = columns.shape
        self._tolerance = probe_residual / math.sqrt(n)
        white, probes = whitener.times(columns), signs(_FIRST_PROBES, columns)
        iterations = _affordable(_FIRST_SHARE * budget, count + _FIRST_PROBES)
        run = solver.run(torch.cat([white, probes], dim=1), self._tolerance, iterations)
        self.squares = (white * run.solutions[:, :count]).sum(0)
        self.alphas = whitener.transposed_times(run.solutions[:, :count])
        solved, residual = run.solutions[:, count:], run.residual
        nodes, shares = run.quadrature(slice(count, None))
        logs = (shares * nodes.log()).sum(1)

        variance = self._score_variance(nodes, shares, probes)
        needed = probe_count or min(math.ceil(variance / _WANTED_ERROR**2), _MOST_PROBES)
        more = needed - _FIRST_PROBES
        if more > 0 and run.has_converged and _affordable(budget, more) >= len(run.steps):
            probes = signs(needed, columns)
            run = solver.run(probes[:, _FIRST_PROBES:], self._tolerance)
            solved, residual = torch.cat([solved, run.solutions], dim=1), run.residual
            nodes, shares = run.quadrature(slice(None))
            logs = torch.cat([logs, (shares * nodes.log()).sum(1)])

        self.logdet = whitener.logdet + n * float(logs.mean())
        self.logdet_error = n * float(logs.std()) / math.sqrt(len(logs))
        self.probe_count, self.has_converged = len(logs), residual <= self._tolerance
        self._probes, self._misses = probes, solved - probes
        self.error = math.sqrt(variance / len(logs))
        self.flaw = _unconverged(residual, self._tolerance) or self._too_few_probes()

    def weights(self, of_squares: Tensor, of_logdet: Tensor) -> Weights:
        whitener, half = self._whitener, of_logdet / (2 * self._probes.shape[1])
        probes, misses = map(whitener.transposed_times, (self._probes, self._misses))
        low_rank = whitener.low_rank_part()
        left = [-of_squares * self.alphas, -of_logdet * low_rank, half * probes, half * misses]
        right = [self.alphas, low_rank, misses, probes]
        return Weights(torch.cat(left, dim=1), torch.cat(right, dim=1), of_logdet, whitener.roots)

    def _score_variance(self, nodes: Tensor, shares: Tensor, probes: Tensor) -> float:
        """The variance that one probe adds to a score, as a share of its information:

            tr(A - 2 + A^-1) / |I - W N W^T|^2,

        where N is the noise. The denominator counts the directions in which the field outweighs the
        noise. They hold the information, and all of the whitener's miss may lie in them.
        """
        miss = len(probes) * float((shares * (nodes - 1).square() / nodes).sum(1).mean())
        noise = self._solver.covariance.noise[:, None] * self._whitener.transposed_times(probes)
        directions = float((probes - self._whitener.times(noise)).square().sum(0).mean())
        return miss / max(directions, 1)

    def _too_few_probes(self) -> str | None:
        if self.error <= _TOLERATED_ERROR:
            return None
        return (
            "The likelihood's gradient is estimated from random probes, which here may move the "
            f"estimates by about {self.error:.1f} standard errors."
        )


def _affordable(budget: float, columns: int) -> int:
    """How many iterations on so many ``columns`` the ``budget`` pays for, and at least one."""
    return int(max(1, min(_MOST_ITERATIONS, budget / (columns + _ITERATION_COST))))


def _unconverged(residual: float, tolerance: float) -> str | None:
    if residual <= tolerance:
        return None
    return (
        f"Conjugate gradients did not converge: they left a residual of {residual:.0e}, where "
        f"{tolerance:.0e} is needed."
    )
