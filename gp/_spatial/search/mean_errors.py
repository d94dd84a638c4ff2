"""F and t tests of combinations L beta, which allow for the covariance's being estimated.

At the state k, of the weight w_k, q combinations have the precision P_k and the estimate b + d_k.
Let P be the mean of the P_k, and E_k = P^-1 P_k - I. Their quadratic form then has the mean 1 + e
and the relative variance s, and the statistic is

    F = b^T (P^-1 (1 + e) / (1 + s) + sum w_k d_k d_k^T)^-1 b / q,

    e = sum w_k tr E_k^2 / q,      s = sum w_k ((tr E_k)^2 + 2 tr E_k^2) / (q (q + 2)).

It has q and m degrees of freedom, where 2 / m = s + 2 / (n - p), as in Satterthwaite (1946). The
last term is that of a scale which is integrated out. So it is exact where the scale alone is
unknown. On small data the states are the posterior's samples. Their weights count twice in e, s and
the sum of d d^T: with the posterior alone, tests at the 5% level rejected 6 to 9%. Otherwise the
states are the restricted likelihood's maximum and steps from it, which give second-order terms like
those of Kenward and Roger (1997).
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..._engine.sites.blocks import USUAL_NEIGHBORS
from ..._engine.thresholds import THRESHOLDS
from ..model.problem import Problem
from .estimates import Estimates
from .posterior import Departure, Posterior, has_a_free_dispersion
from .uncertainty import STEP, Sample, samples_of, size_of, steps_from

# The spread of 2 degrees of freedom. That of a mean under a long range can be far greater, but its
# tails are then nothing like Student's, whose interval at 0.2 would be a million errors wide.
_WIDEST = 1.0


class FTest(NamedTuple):
    statistic: float
    rank: int
    freedom: float

    @property
    def p_value(self) -> float:
        if self.freedom == np.inf:
            return float(scipy.special.chdtrc(self.rank, self.rank * self.statistic))
        return float(scipy.special.fdtrc(self.rank, self.freedom, self.statistic))


class MeanErrors:
    """The errors of a fit's standardised beta."""

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        root, freedom = np.linalg.cholesky(estimates.beta_covariance), problem.count - problem.p
        known = Departure(estimates.parameters(problem), np.zeros(problem.p), np.eye(problem.p))
        samples, steps, has_free_scale = [Sample(1.0, known)], list[Departure](), False
        if problem.is_searched:
            samples, steps, has_free_scale = _states(problem, estimates)
        if has_a_free_dispersion(problem):
            # No state moves a dispersion. It is taken for a scale, as in a quasi-likelihood.
            root, has_free_scale = root * np.sqrt(problem.count / freedom), True
        self._of_the_scale = 2 / freedom * has_free_scale
        self._weights = np.array([each.weight for each in samples])
        self._spread_weights = np.append(2 * self._weights, np.full(len(steps), STEP**-2))
        departures = [each.departure for each in samples]
        self._roots = [root @ each.gain for each in departures + steps]
        shifts = [np.sqrt(2 * w) * d.shift for w, d in samples]
        shifts += [np.sqrt(2) / STEP * (each.shift - departures[0].shift) for each in steps]
        self._shifts = np.column_stack(shifts)

    def of(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix in the statistic, and m, for sets of ``combinations`` (..., q, p)."""
        q, loadings = combinations.shape[-2], (combinations @ root for root in self._roots)
        precisions = np.array([np.linalg.inv(each @ each.mT) for each in loadings])
        mean = np.linalg.inv(np.tensordot(self._weights, precisions[: len(self._weights)], 1))
        errors = mean @ precisions - np.eye(q)
        traces = np.einsum("...ii", errors) ** 2, np.einsum("...ij,...ji", errors, errors)
        of_traces, of_squares = (np.tensordot(self._spread_weights, each, 1) for each in traces)
        spread = (of_traces + 2 * of_squares) / (q * (q + 2))
        mean *= ((1 + of_squares / q) / (1 + spread))[..., None, None]
        moves, spread = (
            combinations @ self._shifts,
            np.minimum(spread, _WIDEST) + self._of_the_scale,
        )
        # Beyond this many degrees of freedom, the spread is only rounding.
        freedom = np.where(spread > 1e-12, 2 / np.maximum(spread, 1e-12), np.inf)
        return mean + moves @ moves.mT, freedom

    def test(self, combinations: np.ndarray, estimates: np.ndarray) -> FTest:
        """Test that independent ``combinations``, which have these ``estimates``, are all zero."""
        matrix, freedom = self.of(combinations)
        statistic = estimates @ np.linalg.solve(matrix, estimates) / len(estimates)
        return FTest(float(statistic), len(estimates), float(freedom))


def _states(problem: Problem, estimates: Estimates) -> tuple[list[Sample], list[Departure], bool]:
    """Return samples, steps from the first of them, and whether a scale is integrated out. A model
    with no field takes steps at any size, since those are exact in a balanced design."""
    size, options = size_of(problem, estimates), problem.options
    if options.components and size < THRESHOLDS.sampled:
        posterior = Posterior(problem, estimates, options.neighbors, is_sampled=True)
        return samples_of(posterior, posterior.mode()), [], posterior.is_profiled
    neighbors = options.neighbors or (USUAL_NEIGHBORS if size > THRESHOLDS.corrected else None)
    posterior = Posterior(problem, estimates, neighbors)
    centre = posterior.estimate
    if options.components or not options.reml:
        posterior.align(options.reml)
        centre = posterior.mode()
    samples = [Sample(1.0, posterior.departure(centre))]
    steps = list(map(posterior.departure, steps_from(posterior, centre, expected=False)))
    return samples, steps, posterior.is_profiled
