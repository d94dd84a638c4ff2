"""The uncertainty of a covariance's parameters, as a few other states with weights.

A quantity has the estimate m and the variance v at known parameters, and m_k and v_k at the state
k. Its mean squared error is then taken as

    own v + sum over samples of w_k (c v_k + (m_k - m)^2) + sum over steps of b (m_j - m)^2.

On small data, the samples stand for the posterior, and c turns the restricted estimate of a scale
that was integrated out into its mean. On larger data, the steps give the second-order correction of
Kackar and Harville (1984), which is twice the variance that the parameters' errors give m.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.thresholds import THRESHOLDS
from ..._optimize.minimize import value_or_inf
from ..likelihood.patterns import patterns_of
from ..model.families.family import Normal
from ..model.problem import Problem
from ..model.terms.parameter import Coordinate
from .estimates import Estimates
from .posterior import Departure, Posterior

# Each sample costs a prediction. So many put a typical variance within 3% of what 300 give.
_SAMPLES = 32
# Where they are about to fade out, this share of them is left.
_FEWEST = 0.3
# They spread this much wider than the curvature at the mode says, to reach skewed tails.
_WIDER = 1.1
# A sample of less weight than this is not worth its prediction.
_LEAST_WEIGHT = 1e-9
# Weights are flattened until the samples are worth this share of equal ones. Then they are cut to
# this multiple of their mean, or one sample in a heavy tail would rule (Ionides, 2008).
_LEAST_EFFECTIVE, _HEAVIEST = 0.25, 3.0
# A step is this share of a standard error: short enough for a derivative, and far above rounding.
STEP = 0.02
# A covariance that varies with place is dear, and takes only so many of the best determined steps.
_VARYING_STEPS = 8
# A direction in which the data have less than this share of the prior's information moves nothing.
_LEAST_INFORMATION = 0.05


class Sample(NamedTuple):
    weight: float
    departure: Departure


class Uncertainty(NamedTuple):
    """The terms of the formula above, in which ``scale`` is c and ``step_weight`` is b. Errors at
    different points are correlated as at the ``typical`` state, if there is one."""

    own: float = 1.0
    samples: tuple[Sample, ...] = ()
    scale: float = 1.0
    steps: tuple[Parameters, ...] = ()
    step_weight: float = 0.0
    typical: Departure | None = None

    def mean_of(self, at_estimate: Any, at_samples: list[Any]) -> Any:
        """Return the mean of a variance."""
        pairs = zip(self.samples, at_samples, strict=True)
        return self.own * at_estimate + self.scale * sum(s.weight * v for s, v in pairs)

    @property
    def roots(self) -> np.ndarray:
        """The root of the weight of each squared difference, for the samples and then the steps."""
        return np.sqrt([s.weight for s in self.samples] + [self.step_weight] * len(self.steps))

    def widened(self, found: Normal, at: Callable[[Parameters], Normal], known: Any) -> Normal:
        """Apply the formula to what was ``found`` at the estimate. The ``known`` part of its
        variance stays as it is."""
        others = list(map(at, [s.departure.state for s in self.samples] + list(self.steps)))
        at_samples = [each.variance - known for each in others[: len(self.samples)]]
        variance = known + self.mean_of(found.variance - known, at_samples)
        moves = (root * (m - found.mean) for root, (m, _) in zip(self.roots, others, strict=True))
        return Normal(found.mean, variance + sum(move**2 for move in moves))


def uncertainty_of(problem: Problem, estimates: Estimates) -> Uncertainty:
    """Each method fades out linearly with the data's size, so that no variance jumps."""
    if not problem.is_searched:
        return Uncertainty()
    size, freedom = size_of(problem, estimates), problem.count - problem.p
    last = THRESHOLDS.corrected_on_blocks if problem.options.neighbors else THRESHOLDS.corrected
    sampled, corrected = _share(size, THRESHOLDS.sampled), _share(size, last)
    # A variance on so many degrees of freedom has this mean over its restricted estimate.
    scale = freedom / max(1, freedom - 2)
    own = scale * (1 if problem.options.reml else problem.count / freedom)
    own = own if _has_a_free_variance(problem) else 1.0
    found = Uncertainty((1 - sampled) * own, scale=scale)
    try:
        return _with_states(found, problem, estimates, sampled, corrected) if corrected else found
    except NotPSDError:  # a search that stalled may have ended on the edge of singular covariances
        return Uncertainty(own)


def _with_states(
    found: Uncertainty, problem: Problem, estimates: Estimates, sampled: float, corrected: float
) -> Uncertainty:
    neighbors = problem.options.neighbors
    if sampled < 1:
        posterior = Posterior(problem, estimates, neighbors, averaged=not sampled)
        most = _VARYING_STEPS if problem.fits_variation else None
        steps = tuple(map(posterior.state, steps_from(posterior, posterior.estimate, True)[:most]))
        found = found._replace(steps=steps, step_weight=2 * (corrected - sampled) / STEP**2)
    if sampled:
        posterior = Posterior(problem, estimates, neighbors, is_sampled=True)
        mode = posterior.mode()
        # As their share falls and their predictions get dearer, fewer samples serve.
        samples = samples_of(posterior, mode, _FEWEST + (1 - _FEWEST) * sampled**2)
        found = found._replace(
            typical=_on_the_way(posterior.fitted, posterior.departure(mode), sampled),
            samples=tuple(Sample(sampled * w, each) for w, each in samples),
            scale=found.scale if posterior.is_profiled else 1.0,
        )
    return found


def _on_the_way(start: Parameters, end: Departure, share: float) -> Departure:
    state = start.with_vector(share * end.state.vector() + (1 - share) * start.vector())
    return Departure(
        state, share * end.shift, share * end.gain + (1 - share) * np.eye(len(end.gain))
    )


def size_of(problem: Problem, estimates: Estimates) -> float:
    """Count each variable's responses. Rows that the likelihood averages count once."""
    patterns = patterns_of(estimates.gaussian(problem))
    return sum(len(each.places) * len(each.replicates) for each in patterns) / problem.n_variables


def _share(size: float, last: int) -> float:
    """1 up to half of ``last``, and 0 from there on."""
    return float(np.clip(2 - 2 * size / last, 0, 1))


def _has_a_free_variance(problem: Problem) -> bool:
    variances = (e for e in problem.entries if e.parameter.coordinate is Coordinate.VARIANCE)
    return any(entry.name not in problem.options.fixed for entry in variances)


def steps_from(posterior: Posterior, centre: np.ndarray, expected: bool) -> list[np.ndarray]:
    """Return a step along each axis of the information, the best determined first, and no
    more of them than there would be samples. None is longer than the prior allows."""
    if not len(centre):
        return []
    curvatures, axes = np.linalg.eigh(posterior.curvature(centre, expected))
    informations, ends = curvatures[::-1][:_SAMPLES] - 1, []
    for information, axis in zip(informations, axes.T[::-1], strict=False):
        if information > _LEAST_INFORMATION:
            both = centre + np.outer([STEP, -STEP], axis) / math.sqrt(max(information, 1))
            beyond = np.abs(both - both.clip(posterior.lower, posterior.upper)).sum(1)
            ends.append(both[beyond.argmin()])
    return ends


def samples_of(posterior: Posterior, mode: np.ndarray, kept: float = 1.0) -> list[Sample]:
    """Sample by importance, from a normal distribution around the mode. Only the share ``kept`` of
    the points serves, of which the last pair counts in part."""
    curvatures, axes = np.linalg.eigh(posterior.curvature(mode, True))
    normals, found, log_weights = _normals(len(mode))[:, posterior.ranks(mode)], [], []
    parts = (kept * _SAMPLES / 2 - np.arange(_SAMPLES) // 2).clip(0, 1) * bool(len(mode))
    for normal, part in zip(normals[parts > 0], parts, strict=False):
        point = mode + axes @ (_WIDER / np.sqrt(curvatures.clip(min=1)) * (normal @ axes))
        if (value := value_or_inf(posterior, point)) < math.inf:
            found.append(Sample(part, posterior.departure(point)))
            log_weights.append(normal @ normal / 2 - value)
    if not found:  # there is no parameter but a scale, or all lie beyond a singular edge
        return [Sample(1.0, posterior.departure(mode))]
    weights = _flattened(np.array(log_weights), np.array([each.weight for each in found]))
    pairs = zip(weights, found, strict=True)
    return [each._replace(weight=weight) for weight, each in pairs if weight > _LEAST_WEIGHT]


def _normals(count: int) -> np.ndarray:
    """Return fixed points that have the mean and the covariance of ``count`` standard normals, or
    as nearly as so few can."""
    drawn = np.random.default_rng(0).standard_normal((_SAMPLES // 2, count))
    left, _, right = np.linalg.svd(drawn, full_matrices=False)
    half = math.sqrt(max(drawn.shape)) * left @ right
    return np.stack([half, -half], axis=1).reshape(_SAMPLES, count)


def _flattened(log_weights: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the weights, to the greatest power up to 1 that leaves enough effective samples. Each
    sample counts for its one of ``parts``."""

    def to_the(log_power: float) -> np.ndarray:
        weights = np.exp(math.exp(log_power) * (log_weights - log_weights.max()))
        return weights / np.average(weights, weights=parts)

    def surplus(log_power: float) -> float:
        return 1 / np.average(to_the(log_power) ** 2, weights=parts) - _LEAST_EFFECTIVE

    power = 0 if surplus(0) >= 0 else scipy.optimize.brentq(surplus, -100, 0)
    weights = parts * to_the(power).clip(max=_HEAVIEST)
    return weights / weights.sum()
