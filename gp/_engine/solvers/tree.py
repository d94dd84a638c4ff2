"""Conjugate gradients on products that take linear time, for a stationary covariance of few inputs.

Let E be the error of a term's ``interpolation``. With the whitener W, it moves the log-likelihood
by about |W E W^T|, in Frobenius's norm, and a prediction by that over sqrt(n) times the noise. For
probes u of random signs, exact rows of the term give some entries e_i of E W^T u. Then

    |W E W^T|^2 = n times the mean of e_i^2 (W^T W)_ii

if the errors of rows are independent. They are partly smooth, so that is 2 to 15 times too large.
The order is raised until it is small.
"""

import contextlib
import math

import torch
from torch import Tensor

from ..._device import is_autocast, rounds_products
from ..thresholds import THRESHOLDS
from .forest import Forest
from .interpolated_term import InterpolatedTerm, checked_rows, exact_rows, highest_order, raised
from .iterative import TOLERATED_ERROR, Iterations
from .memory import TooSlow, available_bytes
from .solver import Evaluation, Hints, Solver, Task, Use, signs
from .terms import Covariance, SharedTerm, TiledTerm
from .whitener import Whitener, whitener_for

# The bound on the norm at 10,000 rows. It grows with their root, which keeps a prediction's error
# the same, and stays below the probes' own error in a log-likelihood. Predictions take a share of
# it where rounding allows.
_TOLERANCE, _SHARE_FOR_SOLVES, _CHECKED_PROBES = 0.5, 1 / 32, 4
# A row of a product in float32 errs by up to this share of the variance, times the root of its
# length. Where that should pass the check, products are in float32, which is twice as fast.
_FLOAT32_ERROR = 2e-7
# Where the entries are also evaluated in float32, it errs by a third of this share.
_FLOAT32_ENTRIES_ERROR = 2e-6
# A higher order that gains less than this in float32 has met the rounding.
_LEAST_GAIN = 1.2
# Random effects are dense columns of the whitener, which may have so many entries: 1 GB.
_SHARED_ENTRIES, _MOST_LEVELS = 2**27, 2000
# On a CPU, the entries that are kept take at most this many bytes. The rest are evaluated anew.
_KEPT_BYTES = 4.5e9
# A budget is that of one factor, but the derivatives that follow a factor cost this many more.
_PATIENCE = 3
# The whitener has so many entries for each row.
_WHITENER_ENTRIES = 200


class Tree(Iterations):
    """``covariance`` has the interpolated ``terms``. Raises TooSlow if no order passes the check,
    or if one has more entries than the hints allow."""

    is_linear, gives_way_at = True, TOLERATED_ERROR

    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        Solver.__init__(self, covariance, hints)
        self._stationary, self._shared = covariance.split(hints.places)
        noise, self._forest = covariance.noise, hints.forest or Forest()
        self._local, n = Covariance(self._stationary, noise), len(noise)
        self._tolerance = _tolerance(n)
        whitener = whitener_for(self._local, hints.places, shared=self._shared)
        self._gains, first = whitener.sparse_diagonal().sqrt(), torch.arange(1, device=noise.device)
        ratio = float(self._local.field(first, first) * self._gains.square().mean())
        is_rounded = rounds_products(noise.device) or is_autocast(noise.device)
        may_narrow = hints.may_narrow and noise.dtype == torch.float64 and not is_rounded
        if (
            may_narrow
            and self._forest.serves_float32
            and _FLOAT32_ERROR * ratio * n < self._tolerance
        ):
            with contextlib.suppress(TooSlow):
                whitener.narrow()
                self._interpolate(whitener, noise.float())
                return
            self._forest.give_up_float32()
            whitener = whitener_for(self._local, hints.places, shared=self._shared)
        self._interpolate(whitener, noise)

    def _interpolate(self, whitener: Whitener, noise: Tensor) -> None:
        """Work in the type of the ``noise``."""
        probes = whitener.transposed_times(signs(_CHECKED_PROBES, noise))
        room = THRESHOLDS.memory_share * available_bytes(noise.device)
        room = min(room, _KEPT_BYTES) if noise.device.type == "cpu" else room
        room /= len(self._stationary) * self.hints.members
        self.terms = [self._checked(term, probes, room) for term in self._stationary]
        others = [] if self._shared is None else [SharedTerm(self._shared.to(noise.dtype))]
        self.covariance, self.whitener = Covariance([*self.terms, *others], noise), whitener

    @classmethod
    def serves(cls, task: Task) -> bool:
        has_few_levels = task.levels <= min(_MOST_LEVELS, _SHARED_ENTRIES / max(1, task.n))
        is_map = 0 < task.stationary_inputs < THRESHOLDS.many_inputs
        # A model's predictions often need their covariances or gradients, and so a solve for each.
        least = THRESHOLDS.tree_sites * (2 if task.graph_fits and not task.is_search else 1)
        is_whole = task.needs_whole or task.suits_a_batched_factor
        return is_map and has_few_levels and task.n > least and not is_whole

    def _checked(self, term: TiledTerm, probes: Tensor, room: float) -> InterpolatedTerm:
        """The ``term`` at an order that passes the check."""
        assert term.factors is not None
        n, grove = len(probes), self._forest.grove(term.factors, probes)
        if grove.boxes.near_entries > self.hints.most_entries:
            raise TooSlow
        rows = checked_rows(grove.boxes.rows[grove.boxes.is_real]).to(probes.device)
        exact, gains = exact_rows(term, rows, probes.to(self._gains.dtype)), self._gains[rows, None]
        share = 1.0 if self.hints.is_search else _SHARE_FOR_SOLVES
        ratio = float(term.between(rows[:1], rows[:1]) * gains.square().mean())
        order = max(grove.least_order, _first_order(n * ratio / (share * self._tolerance) ** 2))
        order, before = min(order, highest_order(probes.dtype)), math.inf
        while (
            interpolation := grove.interpolation(order, probes)
        ).entries <= self.hints.most_entries:
            found = InterpolatedTerm(term, interpolation, room)
            errors = (found.times(probes.T).T[rows] - exact) * gains
            excess = math.sqrt(n * float(errors.square().mean())) / self._tolerance
            if excess <= (1 if order == highest_order(probes.dtype) else share):
                return found
            if probes.dtype == torch.float32 and _LEAST_GAIN * excess > before:
                break
            order, before = raised(order, excess / share, probes.dtype), excess
            del found
        raise TooSlow

    def evaluate(
        self,
        columns: Tensor,
        budget: float = math.inf,
        probe_count: int | None = None,
        use: Use = Use.GRADIENT,
    ) -> Evaluation:
        n = len(columns)
        entries = sum(term.interpolation.entries for term in self.terms) + _WHITENER_ENTRIES * n
        return super().evaluate(
            columns, _PATIENCE * budget * n * n / (2 * entries), probe_count, use
        )


def takes_float32_entries(n: int, ratio: float) -> bool:
    """Whether they should pass the check, for this ``ratio`` of the variance to the noise."""
    return _FLOAT32_ENTRIES_ERROR * ratio * n < _tolerance(n)


def _tolerance(n: int) -> float:
    return _TOLERANCE * math.sqrt(n / 10_000)


def _first_order(squared_excess: float) -> int:
    """A guess, from the square of the norm at errors as large as the field, over the tolerance. It
    was fitted to fields of many kinds, most of which then pass."""
    return math.ceil(math.log(max(1.0, squared_excess), 16) + 0.8)
