"""Amounts that may be zero, with the mean m = e^f and the variance dispersion m^power.

For a power between 1 and 2, let a = power - 1 and b = 2 - power. An amount is the sum of a Poisson
number of gamma parts: the rate is m^b / (dispersion b), and each part has the shape b / a and the
scale dispersion a m^a (Jørgensen, 1987). So a zero has the log-probability -rate. Any other y has,
with t = f - log y, the log-density

    log c(y) - y^b / dispersion ((e^(-a t) - 1) / a + (e^(b t) - 1) / b),

where c(y), the density at m = y, is a sum over the number of parts (Dunn and Smyth, 2005).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from .amounts import DISPERSION, Amounts
from .counts import LARGEST_COUNT
from .family import FamilyParameter, Normal, Responses
from .quadrature import Expansion

# Nearer to 1 the density has a peak at each number of parts, and nearer to 2 zeros cannot occur.
_POWER = FamilyParameter("power", False, start=1.5, bounds=(1.01, 1.99), limits=(1.0, 2.0))
# The terms of c(y) form a bell. So many of them, in steps of about this share of its standard
# deviation, give its sum to rounding.
_TERMS, _STEP_SHARE = 128, 1 / 3.2
# A tail's sum reaches this many standard deviations of the Poisson, and so many terms more. From
# the last rate on its first terms are negligible, and it can skip some.
_TAIL_REACH, _MORE_TERMS, _SKIPS_FROM = 7.0, 10, 50.0
# By Chernoff's bound, a tail beyond this log-likelihood ratio is below 1e-17.
_NEGLIGIBLE = -40.0


@dataclass(frozen=True)
class Tweedie(Amounts):
    dispersion: float = 1.0
    power: float = 1.5
    parameters = (DISPERSION, _POWER)

    @property
    def _exponents(self) -> tuple[float, float]:
        return self.power - 1, 2 - self.power

    def adapted(self, parameter: FamilyParameter, responses: Responses) -> FamilyParameter:
        """The dispersion has the unit of y^b, so its start and bounds follow a typical amount."""
        if parameter.name == "power":
            return parameter
        (low, high), size = parameter.bounds, float(np.log(responses.y[responses.y > 0]).mean())
        start, bounds = self._exponents[1] * size, (low + min(size, 0), high + max(size, 0))
        return parameter._replace(start=parameter.start + start, bounds=bounds)

    def starting_values(self, responses: Responses) -> dict[str, float]:
        """Where most amounts are zero, start at the dispersion that explains their share by itself,
        m^b / (-b log share). From a smaller one, a rough field of great variance explains them."""
        b, share = self._exponents[1], float(np.mean(responses.y == 0))
        if share <= 0.5:
            return {}
        return {"dispersion": float(responses.y.mean()) ** b / (-b * math.log(share))}

    def approximate(self, responses: Responses) -> Normal:
        """As a count gets a half, each amount gets that at which the variance of f would be 2."""
        b = self._exponents[1]
        with np.errstate(divide="ignore"):
            mean = np.logaddexp(np.log(responses.y), math.log(self.dispersion / 2) / b)
        return Normal(mean, self.dispersion * np.exp(-b * mean))

    def _parts(self, y: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return log y, t, y^b / dispersion, e^(-a t) and e^(b t). For a zero these are as for
        y = 1, but e^(-a t) is 0."""
        (a, b), is_positive = self._exponents, y > 0
        log_y = np.log(np.where(is_positive, y, 1))
        t = f - log_y
        fall, rise = is_positive * self.expected(-a * t, y), self.expected(b * t, y)
        return log_y, t, np.exp(b * log_y) / self.dispersion, fall, rise

    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Expansion:
        (a, b), (_, _, size, fall, rise) = self._exponents, self._parts(y, f)
        value = -size * (fall / a + rise / b - (y > 0) / (a * b))
        return value, size * (fall - rise), -size * (a * fall + b * rise)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return _at_the_mean(self, y.tobytes())[0].reshape(y.shape)

    def scores(self, y: np.ndarray, f: np.ndarray) -> list[np.ndarray]:
        (a, b), (log_y, t, size, fall, rise) = self._exponents, self._parts(y, f)
        kernel = -size * (fall / a + rise / b - (y > 0) / (a * b))
        in_power = fall * (t + 1 / a) / a + rise * (t - 1 / b) / b + (y > 0) * (b**-2 - a**-2)
        of_constant = _at_the_mean(self, y.tobytes())[1:, :, None]
        return [of_constant[0] - kernel, of_constant[1] + size * in_power - log_y * kernel]

    def _rate(self, f: np.ndarray) -> np.ndarray:
        b = self._exponents[1]
        return self.expected(b * f, f) / (self.dispersion * b)

    def survival(self, threshold: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Sum the Poisson's probabilities times the upper tails of that many parts."""
        (a, b), rate, is_zero = self._exponents, self._rate(f), threshold == 0
        with np.errstate(divide="ignore"):
            result = np.where(is_zero, -np.expm1(-rate), f > np.log(threshold))
        rows = np.flatnonzero(~is_zero & (self.log_kernel(threshold, f, f) > _NEGLIGIBLE))
        rate, scaled = (
            rate[rows],
            (threshold * self.expected(-a * f, f))[rows] / (self.dispersion * a),
        )
        step = np.where(rate < _SKIPS_FROM, 1, np.maximum(np.sqrt(a * rate) // 1.5, 1))
        count = np.maximum(np.floor(rate - _TAIL_REACH * np.sqrt(rate)), 1)
        last, result[rows] = rate + _TAIL_REACH * np.sqrt(rate) + _MORE_TERMS, 0
        while len(rows):
            chance = step * np.exp(count * np.log(rate) - rate - special.gammaln(count + 1))
            result[rows] += chance * special.gammaincc(count * b / a, scaled)
            goes_on = (count := count + step) <= last
            rows, rate, scaled, step, count, last = (
                each[goes_on] for each in (rows, rate, scaled, step, count, last)
            )
        return np.minimum(result, 1)

    def draw(self, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        a, b = self._exponents
        parts = rng.poisson(np.minimum(mean**b / (self.dispersion * b), LARGEST_COUNT))
        return rng.gamma(parts * b / a) * self.dispersion * a * mean**a

    def description(self) -> str:
        return "Tweedie amounts; the parameters describe the log of their mean"


# Expectation propagation asks for the same rows many times at one dispersion and power.
@functools.lru_cache(maxsize=128)
def _at_the_mean(family: Tweedie, amounts: bytes) -> np.ndarray:
    """Return log c(y), and its derivatives in the log of the dispersion and in the power, as three
    rows. With the rate r at m = y and the shape s = b / a,

        y c(y) = sum over j of exp(-r - r s) r^j (r s)^(j s) / (j! Gamma(j s)).
    """
    y, (a, b) = np.frombuffer(amounts), family._exponents
    result, log_y, shape = np.zeros((3, len(y))), np.log(y[y > 0])[:, None], b / a
    log_rate = b * log_y - math.log(family.dispersion * b)
    rate, log_total = np.exp(log_rate), log_rate + math.log(shape)
    step = np.maximum(np.floor(_STEP_SHARE * np.sqrt(a * rate)), 1)
    j = np.maximum(np.round(rate) - step * _TERMS / 2, 1) + step * np.arange(_TERMS)
    logs = j * (log_rate + shape * log_total) - special.gammaln(j + 1) - special.gammaln(j * shape)
    log_sum = special.logsumexp(logs, axis=1, keepdims=True)
    shares = np.exp(logs - log_sum)
    in_log_rate = (shares * (j - rate)).sum(1, keepdims=True) / a
    in_shape = (shares * (j * (log_total - special.digamma(j * shape)) + j - rate)).sum(1)[:, None]
    in_power = in_log_rate * (1 / b - log_y) - in_shape / a**2
    value = log_sum + np.log(step) - rate / a - log_y
    result[:, y > 0] = np.hstack([value, -in_log_rate, in_power]).T
    return result
