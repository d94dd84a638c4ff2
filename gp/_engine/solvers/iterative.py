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
from .memory import TooSlow
from .solver import Evaluation, Hints, Solver, Task, Use, signs
from .terms import Covariance
from .weights import Weights
from .whitener import whitener_for

# For the likelihood, a probe's residual is at most this long, where the probe's own length is
# sqrt(n). What is left then moves an estimate by under 0.03 standard errors. The second length
# leaves the value of the likelihood right to about 0.02, and the third a difference of gradients.
_PROBE_RESIDUALS = {Use.GRADIENT: 0.5, Use.COMPARED: 0.15, Use.DIFFERENCED: 2e-3}
# A solve's residual, as a share of its right-hand side. Predicted variances are small differences.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-7, 1e-2
# A fair whitener needs 3 to 30 iterations, and smooth data in many dimensions about 100.
_MOST_ITERATIONS = 500
# Reading K and applying W cost an iteration as much as this many further columns.
_ITERATION_COST = 48
# Probes are added until they move an estimate by about this many standard errors. Once they have so
# many entries, the second number will do. Where the most probes leave more, that is a flaw.
_WANTED_ERROR, TOLERATED_ERROR, _PROBED_ENTRIES = 0.09, 0.2, 2**23
_FIRST_PROBES, _MOST_PROBES = 15, 255
# A log-determinant that is reported gets probes until it has this error, or they so many entries.
_REPORTED_ERROR, _REPORTED_ENTRIES = 0.4, 2**22
# A first run may take this share of the budget. One that is slower would need many more probes.
_FIRST_SHARE = 1 / 3
# From this many sites, a product with K is so dear that wider blocks repay themselves by the
# iterations that they save.
_MANY_SITES = 20_000
# Columns are solved about so many at a time, since each takes six vectors of work. On many rows,
# they are as many as have so many entries, and at least so many.
_COLUMNS_AT_ONCE, _ENTRIES_AT_ONCE, _LEAST_COLUMNS = 256, 2**21, 16


class Iterations(Solver):
    gives_way_at = _WANTED_ERROR  # the error from the probes, if there is another solver

    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        super().__init__(covariance, hints)
        widening = 1 if len(covariance) < _MANY_SITES else 2
        self.whitener = whitener_for(covariance, hints.places, hints.outputs, widening)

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
        for part in _in_batches(columns):
            run = self.run(self.whitener.times(part), tolerance)
            solutions.append(self.whitener.transposed_times(run.solutions))
            residual = max(residual, run.residual)
        if flaw := _unconverged(residual, tolerance):
            if not self.hints.on_flaw:
                raise NotPSDError(f"{flaw} Pass neighbors=30, or hold the nugget higher.")
            self.hints.on_flaw(flaw)
        return torch.cat(solutions, dim=1).to(columns.dtype)

    def evaluate(
        self,
        columns: Tensor,
        budget: float = math.inf,
        probe_count: int | None = None,
        use: Use = Use.GRADIENT,
    ) -> Evaluation:
        found = _Iterated(self, columns, budget, probe_count, _PROBE_RESIDUALS[use])
        if budget < math.inf and (found.flaw or found.error > self.gives_way_at):
            raise TooSlow
        return found

    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        """The pairs are W^T u and W^T A^-1 u."""
        white = signs(count, self.covariance.noise)
        runs = (self.run(part, _LOOSE_TOLERANCE) for part in _in_batches(white))
        solved = torch.cat([run.solutions for run in runs], dim=1)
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
        white = whitener.times(columns)
        # A run on a few columns costs nearly as much as one on many.
        first = probe_count if probe_count and probe_count <= 2 * _FIRST_PROBES else _FIRST_PROBES
        probes, iterations = signs(first, white), _affordable(_FIRST_SHARE * budget, count + first)
        run = solver.run(torch.cat([white, probes], dim=1), self._tolerance, iterations)
        self.squares = (white * run.solutions[:, :count]).to(columns.dtype).sum(0)
        self.alphas = whitener.transposed_times(run.solutions[:, :count]).to(columns.dtype)
        solved, residual = run.solutions[:, count:], run.residual
        self._logs = _logs(run, slice(count, None))

        variance = self._score_variance(*run.quadrature(slice(count, None)), probes)
        wanted = min(variance / _WANTED_ERROR**2, _PROBED_ENTRIES / n)
        needed = math.ceil(min(max(wanted, variance / TOLERATED_ERROR**2), _MOST_PROBES))
        more = (probe_count or needed) - first
        if more > 0 and run.has_converged and _affordable(budget, more) >= len(run.steps):
            probes = signs(first + more, white)
            runs = [solver.run(u, self._tolerance) for u in _in_batches(probes[:, first:])]
            solved = torch.cat([solved, *(run.solutions for run in runs)], dim=1)
            residual = max(run.residual for run in runs)
            self._logs = torch.cat([self._logs, *map(_logs, runs)])

        self.logdet, self.logdet_error = self._estimate(self._logs)
        self.probe_count, self.has_converged = len(self._logs), residual <= self._tolerance
        self._probes, self._misses = probes, solved - probes
        self.error = math.sqrt(variance / self.probe_count)
        self.flaw = _unconverged(residual, self._tolerance) or self._too_few_probes()

    def _estimate(self, logs: Tensor) -> tuple[Tensor, float]:
        n = len(self.alphas)
        error = n * float(logs.std()) / math.sqrt(len(logs))
        return self._whitener.logdet + n * float(logs.mean()), error

    def sharpened(self) -> tuple[Tensor, float]:
        wanted = self.probe_count * (self.logdet_error / _REPORTED_ERROR) ** 2
        count = min(math.ceil(wanted), _MOST_PROBES, _REPORTED_ENTRIES // len(self.alphas))
        if count <= self.probe_count:
            return self.logdet, self.logdet_error
        probes = signs(count, self._probes)[:, self.probe_count :]
        logs = (_logs(self._solver.run(u, self._tolerance)) for u in _in_batches(probes))
        return self._estimate(torch.cat([self._logs, *logs]))

    def weights(self, of_squares: Tensor, of_logdet: Tensor) -> Weights:
        whitener, half = self._whitener, of_logdet / (2 * self._probes.shape[1])
        probes, misses = (
            torch.cat([whitener.transposed_times(part) for part in _in_batches(each)], dim=1)
            for each in (self._probes, self._misses)
        )
        low_rank = whitener.low_rank_part()
        scaled, alphas = (
            each.to(probes.dtype) for each in (-of_squares * self.alphas, self.alphas)
        )
        # The smooth terms come first. They are so small that float32 would drop each one that was
        # added to the others, and with the same sign in every entry.
        left = [-of_logdet * low_rank, scaled, half * probes, half * misses]
        right = [low_rank, alphas, misses, probes]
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
        if self.error <= TOLERATED_ERROR:
            return None
        return (
            "The likelihood's gradient is estimated from random probes, which here may move the "
            f"estimates by about {self.error:.1f} standard errors."
        )


def _in_batches(columns: Tensor) -> tuple[Tensor, ...]:
    most = min(_COLUMNS_AT_ONCE, max(_LEAST_COLUMNS, _ENTRIES_AT_ONCE // len(columns)))
    return columns.tensor_split(max(1, round(columns.shape[1] / most)), dim=1)


def _logs(run: Run, columns: slice = slice(None)) -> Tensor:
    """u^T log(A) u / n for the probes u among the ``columns`` of a run."""
    nodes, shares = run.quadrature(columns)
    return (shares * nodes.log()).sum(1)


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
