"""One response variable, standardised."""

import copy
import math

import numpy as np
from scipy.special import boxcox

from ..reading.dataset import Data
from .families.family import Family, Responses
from .trend import Trend, is_noise, spread


class Variable:
    """``data`` has only this variable, with a column of y for each replicate.

    Its responses are divided by ``y_scale``, put on the link's scale and freed of any offset. ``y``
    is their least-squares residual over ``unit``, with a row for each row that has a response.
    """

    def __init__(
        self,
        data: Data,
        family: Family,
        responses: Responses,
        y_scale: float,
        held_beta: np.ndarray,
        held_sigma: np.ndarray,
    ) -> None:
        self.data, self.y_scale = data, y_scale
        rows = np.flatnonzero(data.fitted_rows)
        observed = data.observed[rows]
        values, y = family.approximate(responses).mean, np.full(observed.shape, np.nan)
        y[observed] = values = values - data.at_cells(data.offset, 0)
        needs_variation = not family.has_own_noise and np.isnan(held_sigma).any()
        if np.ptp(values) == 0 and needs_variation:
            raise ValueError(
                f"y is constant at {values[0]}, so it has no covariance. Check the column."
            )
        self.trend = Trend(data, rows, y, held_beta)
        residual = self.trend.residual
        self.unit = spread(residual[observed])
        has_constant = len(held_beta) > data.covariates.shape[1]
        if family.has_own_noise:  # a link's scale has its own unit
            self.unit = 1.0
        elif is_noise(self.unit, 1e-12 * spread(values - values.mean() * has_constant), values):
            if needs_variation:
                raise ValueError(
                    "y is constant once the mean and covariates are taken out, so it has no "
                    "covariance. Check that y is not among the covariates."
                )
            self.unit = spread(held_sigma) / y_scale**family.unit_exponent
            residual = 0 * residual
        self.y = residual / self.unit
        # What the standardised log-likelihood has over that of the data.
        self.log_volume = len(values) * math.log(self.unit)
        self.log_volume += math.log(y_scale) * (responses.censored == 0).sum()
        self.gain, self._shift = 1.0, 0.0

    def unscaled(self, power: float) -> "Variable":
        """Return a copy that restores values to the Box-Cox transform of y itself, and not of y
        over ``y_scale``. That is ``gain`` times the latter, plus the transform of the scale."""
        twin = copy.copy(self)
        twin.gain, twin._shift = self.y_scale**power, boxcox(self.y_scale, power)
        twin.unit = twin.gain * self.unit
        return twin

    def restore(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Put standardised values, which have a row for each site, on the link's scale."""
        trend = self.gain * self.trend.at(covariates) + self._shift
        return values * self.unit + trend.reshape(-1, *[1] * (values.ndim - 1))
