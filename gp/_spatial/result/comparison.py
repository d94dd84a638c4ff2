"""The test of a fit against a larger one that contains it.

Where they differ in the mean alone, it is the F test of the larger fit's coefficients. Otherwise
the likelihood ratio of k further parameters, of which the smaller fit has b on their bounds, is a
mixture: chi-squared on k - j degrees of freedom, with j binomial(b, 1/2) (Self and Liang, 1987).
"""

import numpy as np
import scipy.special

from ..._warnings import warn
from ..model.nesting import Nesting, check_same_data, nesting_of
from ..model.problem import Problem
from ..search.estimates import Estimates
from .contrasts import Contrasts
from .profile import BETTER, LikelihoodRatio

# A parameter that means nothing in the smaller fit, as the range of an absent field, counts for
# this share of a degree of freedom. It was found by simulation, since it has no general value.
_IDLE_SHARE = 0.5
# Coefficients that take up more than this share of the responses inflate an unrestricted ratio.
_FEW_COEFFICIENTS = 0.1

Fit = tuple[Problem, Estimates, Contrasts]


def compare_fits(first: Fit, second: Fit) -> LikelihoodRatio:
    (small, lower, _), (large, upper, contrasts) = sorted((first, second), key=_size)
    check_same_data(small, large)
    _check_likelihoods(small, large)
    for estimates in (lower, upper):
        if not estimates.converged:
            raise ValueError(f"There is no maximum to compare. {' '.join(estimates.messages)}")
    nesting, gain = nesting_of(small, large), upper.log_likelihood - lower.log_likelihood
    if large.options.reml and not _has_the_same_design(small, large, nesting):
        raise ValueError(
            "Under REML, likelihoods compare only fits with the same covariates, in the same "
            "units. Pass reml=False to both, or test coefficients with contrast."
        )
    if gain < -BETTER:
        warn(
            f"The larger fit is the worse by {-gain:.2g}, so it is a local optimum or an "
            "approximate one. Fit it again from another init."
        )
    statistic = 2 * max(0.0, float(gain))
    if not nesting.added:
        estimates = nesting.combinations @ upper.beta + nesting.constants
        return LikelihoodRatio(
            statistic, contrasts.errors.test(nesting.combinations, estimates).p_value
        )
    left = (1 - large.p / large.count) / (1 - _FEW_COEFFICIENTS)
    return LikelihoodRatio(
        statistic, _tail(statistic * (1 if large.options.reml else min(1, left)), nesting)
    )


def _size(fit: Fit) -> int:
    return fit[0].estimated


def _check_likelihoods(small: Problem, large: Problem) -> None:
    ours, theirs = small.options, large.options
    if ours.reml != theirs.reml:
        raise ValueError("Only one of the fits is by REML. Pass the same reml to both.")
    if ours.components and theirs.components and ours.neighbors != theirs.neighbors:
        raise ValueError(
            f"The fits have neighbors={ours.neighbors} and {theirs.neighbors}, and so approximate "
            "the likelihood differently. Pass the same to both."
        )


def _has_the_same_design(small: Problem, large: Problem, nesting: Nesting) -> bool:
    volumes = [sum(v.trend.log_determinant for v in each.variables) for each in (small, large)]
    return not len(nesting.constants) and abs(volumes[0] - volumes[1]) < 1e-6


def _tail(statistic: float, nesting: Nesting) -> float:
    bounds = np.arange(nesting.on_bounds + 1)
    weights = scipy.special.binom(nesting.on_bounds, bounds) / 2**nesting.on_bounds
    freedom = len(nesting.constants) + nesting.added - (1 - _IDLE_SHARE) * nesting.idle - bounds
    # With no degree of freedom, the statistic is 0, or above it only by the searches' tolerance.
    at_zero = statistic < 1e-6
    return float(weights @ np.where(freedom > 0, scipy.special.chdtrc(freedom, statistic), at_zero))
