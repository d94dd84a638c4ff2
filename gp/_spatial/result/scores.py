"""How well held-out responses were predicted, on their own scale."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ..._warnings import warn
from ..model.family import Family, Normal, Responses
from ..model.options import Options
from ..model.responses import responses_of
from ..reading.dataset import Data

# Each tail of a 95% interval.
_TAIL = 0.025


@dataclass(frozen=True)
class CrossValidation:
    """``mean`` and ``variance`` are shaped like y, and predict each response with its noise; they
    are NaN where there is none. ``coverage`` is that of 95% intervals. ``log_score`` is the mean
    negative log of the predicted density or probability, and the only score that counts censored
    values. ``brier`` is the mean squared error of a binomial's probability over single trials.
    For several variables, each score has an entry for each."""

    mean: np.ndarray
    variance: np.ndarray
    rmse: float
    crps: float
    coverage: float
    log_score: float = math.nan
    brier: float = math.nan


def scored(
    data: Data, options: Options, family: Family, belief: Normal, scale: float
) -> CrossValidation:
    """``belief`` is about each response's value on the link's scale, and NaN where it has none.
    The family describes y over ``scale``."""
    known = ~np.isnan(belief.mean)
    if not known.any():
        raise ValueError("No row can be predicted from the other folds. Choose smaller folds.")
    responses = responses_of(data, scale).take(known)
    belief = Normal(belief.mean[known], np.maximum(belief.variance[known], np.finfo(float).tiny))
    if caveat := family.caveat():
        warn(caveat)
    moments, shaped = family.moments(belief, responses.trials, True), []
    for values in (scale * moments.mean, scale**2 * moments.variance):
        table = np.full(data.y.shape, np.nan)
        table.flat[np.flatnonzero(data.observed)[known]] = values
        shaped.append(table[:, 0] if len(table.T) == 1 else table)
    exact = responses.censored == 0
    with np.errstate(over="ignore", invalid="ignore"):  # a variance may be all but zero
        log_score = -family.tilted(responses, belief).log_mass.mean()
    log_score += math.log(scale) * exact.mean()
    rmse, crps, coverage = _of_exact_values(
        family, responses.take(exact), belief.take(exact), moments.mean[exact]
    )
    is_binomial = options.family == "binomial"
    brier = _brier(responses, moments.mean) if is_binomial else math.nan
    scores = scale * rmse, scale * crps, coverage, float(log_score), brier
    return CrossValidation(shaped[0], shaped[1], *scores)


def side_by_side(results: list[CrossValidation]) -> CrossValidation:
    """With a last axis for the variables."""
    stacks: Any = (np.stack(each, axis=-1) for each in zip(*map(astuple, results), strict=True))
    return CrossValidation(*stacks)


def _of_exact_values(
    family: Family, responses: Responses, belief: Normal, mean: np.ndarray
) -> tuple[float, float, float]:
    """RMSE, CRPS and coverage."""
    y, trials = responses.y, responses.trials
    if not len(y):
        return math.nan, math.nan, math.nan
    above, from_y = (
        family.exceedance(belief, trials, True, t) for t in (y, y - family.is_discrete)
    )
    covered = (above < 1 - _TAIL) & (from_y > _TAIL)
    rmse = math.sqrt(np.mean(np.square(y - mean)))
    return rmse, float(family.crps(responses, belief).mean()), float(covered.mean())


def _brier(responses: Responses, mean: np.ndarray) -> float:
    y, trials, p = responses.y, responses.trials, mean / responses.trials
    return float((y * (1 - p) ** 2 + (trials - y) * p**2).sum() / trials.sum())
