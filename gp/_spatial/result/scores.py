"""How well held-out responses were predicted, on their own scale."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ..._warnings import warn
from ..model.families.family import Family, Normal, Responses
from ..model.responses import responses_of
from ..reading.dataset import Data

# Each tail of a 95% interval.
_TAIL = 0.025


@dataclass(frozen=True)
class CrossValidation:
    """The result of :meth:`MaternFit.cross_validate`. For several variables, each score is an
    array.

    :ivar mean: The prediction of each response, shaped like y, and NaN where there is none.
    :ivar variance: The variance of that prediction, with the response's noise.
    :ivar rmse: The root mean squared error.
    :ivar crps: The mean continuous ranked probability score.
    :ivar coverage: The share of the responses that lie in their 95% intervals.
    :ivar log_score: The mean negative log-density. It is the only score that counts censored
        values.
    :ivar brier: For a binomial, the mean squared error of the probability over single trials.
    """

    mean: np.ndarray
    variance: np.ndarray
    rmse: float
    crps: float
    coverage: float
    log_score: float = math.nan
    brier: float = math.nan


def scored(data: Data, family: Family, latent: Normal, scale: float) -> CrossValidation:
    """Score one variable. ``latent`` predicts each response on the link's scale, or is NaN.
    The family describes y over ``scale``."""
    known = ~np.isnan(latent.mean)
    if not known.any():
        raise ValueError("No row can be predicted from the other folds. Choose smaller folds.")
    responses = responses_of(data, scale).take(known)
    latent = Normal(latent.mean[known], np.maximum(latent.variance[known], np.finfo(float).tiny))
    if caveat := family.moments_caveat():
        warn(caveat)
    moments, shaped = family.moments(latent, responses.trials, True), []
    for values in (scale * moments.mean, scale**2 * moments.variance):
        table = np.full(data.y.shape, np.nan)
        table.flat[np.flatnonzero(data.observed)[known]] = values
        shaped.append(table[:, 0] if len(table.T) == 1 else table)
    exact = responses.censored == 0
    with np.errstate(over="ignore", invalid="ignore"):  # a variance may be all but zero
        log_score = -family.tilted(responses, latent).log_mass.mean()
    log_score += math.log(scale) * exact.mean()
    rmse, crps, coverage = _of_exact_values(
        family, responses.take(exact), latent.take(exact), moments.mean[exact]
    )
    (mean, variance), brier = shaped, family.brier_score(responses, moments.mean)
    return CrossValidation(
        mean, variance, scale * rmse, scale * crps, coverage, float(log_score), brier
    )


def side_by_side(results: list[CrossValidation]) -> CrossValidation:
    """Stack the results of several variables on a last axis."""
    stacks: Any = (np.stack(each, axis=-1) for each in zip(*map(astuple, results), strict=True))
    return CrossValidation(*stacks)


def _of_exact_values(
    family: Family, responses: Responses, latent: Normal, mean: np.ndarray
) -> tuple[float, float, float]:
    """Return the RMSE, the CRPS and the coverage of responses that are not censored."""
    y, trials = responses.y, responses.trials
    if not len(y):
        return math.nan, math.nan, math.nan
    # The two differ where y itself has a chance, as a count or a zero amount has.
    above, from_y = (
        family.exceedance(latent, trials, True, t) for t in (y, np.nextafter(y, -np.inf))
    )
    covered = (above < 1 - _TAIL) & (from_y > _TAIL)
    rmse = math.sqrt(np.mean(np.square(y - mean)))
    return rmse, float(family.crps(responses, latent).mean()), float(covered.mean())
