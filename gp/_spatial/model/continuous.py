"""Gaussian responses, which may be censored, and those that a Box-Cox power makes Gaussian."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, erfcx, exprel, log_ndtr, ndtr, roots_legendre

from .family import Family, Normal, Own, Responses, Tilt, chance_above, level_at

# Powers beyond these describe no measurements. A search starts from the best multiple of the step.
_POWERS, _POWER_STEP = 3.0, 0.25
# With y^power below e to this, subtracting 1 from it would leave under eight digits.
_LEAST_LOG = -18.0
# So many standard deviations past a limit, the tail's variance takes its asymptotic form.
_FAR = 200.0
# Moments under a positive power are sums over so many nodes, within so many standard deviations.
_NODES, _REACH = 96, 9.0
# A CRPS from so many quantiles is right to about 1e-4, and ignores a tail that has no finite mean.
_QUANTILES = 500


@dataclass(frozen=True)
class Gaussian(Family):
    coordinate: float = 0.0

    def link(self, y: np.ndarray) -> np.ndarray:
        return y

    def inverse(self, f: np.ndarray) -> np.ndarray:
        return f

    def description(self) -> str | None:
        return None

    def faults(self, responses: Responses) -> Iterator[tuple[np.ndarray, str, str]]:
        return iter(())

    def rough(self, responses: Responses) -> Normal:
        f = self.link(responses.y)
        is_censored = responses.censored != 0
        return Normal(f, is_censored * (np.var(f) if is_censored.any() else 0.0))

    def open_sides(self, responses: Responses) -> np.ndarray:
        return responses.censored

    def tilted(self, responses: Responses, belief: Normal) -> Tilt:
        """A censored value truncates the normal. With t its standardised margin and the ratio
        r = phi(t) / Phi(t), the mean moves by r and the variance becomes 1 - r (r + t)."""
        limit, side, sd = self.link(responses.y), responses.censored, np.sqrt(belief.variance)
        gap = (belief.mean - limit) / sd
        t, is_exact = side * gap, side == 0
        ratio = math.sqrt(2 / math.pi) / erfcx(-t / math.sqrt(2))
        kept = np.where(t < -_FAR, np.minimum(t, -1) ** -2.0, 1 - ratio * (ratio + t))
        density = self.log_jacobian(responses.y) - gap**2 / 2 - np.log(sd * math.sqrt(math.tau))
        mean = np.where(is_exact, limit, belief.mean + side * sd * ratio)
        return Tilt(
            np.where(is_exact, density, log_ndtr(t)),
            mean,
            np.where(is_exact, 0, kept * belief.variance),
            self._own_slope(responses, (belief.mean - mean) / belief.variance),
        )

    def _own_slope(self, responses: Responses, in_limit: np.ndarray) -> np.ndarray:
        return np.zeros_like(in_limit)

    def moments(self, belief: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        return belief

    def exceedance(
        self, belief: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        return chance_above(belief, threshold)

    def quantile(self, belief: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray:
        return self.inverse(level_at(belief, q))

    def drawn(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray:
        return self.inverse(f)

    def crps(self, responses: Responses, belief: Normal) -> np.ndarray:
        """sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), for z = error / sd."""
        sd = np.sqrt(belief.variance)
        z = (responses.y - belief.mean) / sd
        density = np.exp(-np.square(z.clip(-40, 40)) / 2) / math.sqrt(math.tau)  # 0 beyond 40
        return sd * (z * (2 * ndtr(z) - 1) + 2 * density - math.pi**-0.5)

    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        return self.inverse(self.link(responses.y) - offset)


def slope_in_power(y: np.ndarray, power: float) -> np.ndarray:
    """Of the Box-Cox transform: log(y)^2 g(power log y), where g(a) = (e^a - exprel(a)) / a."""
    a = power * np.log(y)
    is_small = np.abs(a) < 1e-4  # where the series has as many digits as the quotient
    g = np.where(is_small, 1 / 2 + a / 3 + a**2 / 8, (np.exp(a) - exprel(a)) / (a + is_small))
    return np.log(y) ** 2 * g


@dataclass(frozen=True)
class BoxCox(Gaussian):
    """f = (y^power - 1) / power, or log y for the power 0. The coordinate is the power. Values of f
    that no y gives stand for 0 under a positive power, and for inf under a negative one."""

    learned: bool = False

    def link(self, y: np.ndarray) -> np.ndarray:
        return boxcox(y, self.coordinate)

    def inverse(self, f: np.ndarray) -> np.ndarray:
        power = self.coordinate
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p(np.maximum(power * f, -1)) / power if power else f)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return (self.coordinate - 1) * np.log(y)

    def description(self) -> str:
        scale = f"Box-Cox power {self.coordinate:.4g} of y" if self.coordinate else "log of y"
        return f"The parameters describe the {scale}; the log-likelihood is that of y itself"

    def faults(self, responses: Responses) -> Iterator[tuple[np.ndarray, str, str]]:
        what, is_bad = "values that the transform cannot take, zero or negative", responses.y <= 0
        yield is_bad & (responses.censored != 0), what, "Put each detection limit in y"
        yield is_bad, what, "Add a constant, or put a detection limit in y and pass censored="
        if not self.learned and self.coordinate * np.log(responses.y).mean() < _LEAST_LOG:
            what = "values that this power rounds to a constant"
            yield responses.y > 0, what, "Change the unit of y, so that its values are near 1"

    def own(self, responses: Responses) -> Own | None:
        """It starts at the best power for independent values, on a grid, so that the same data
        always give the same start."""
        if not self.learned:
            return None
        logs = np.log(responses.y)
        grid = np.arange(-_POWERS, _POWERS + _POWER_STEP / 2, _POWER_STEP)
        grid = grid[grid * logs.mean() >= _LEAST_LOG]
        with np.errstate(over="ignore", invalid="ignore"):
            spreads = [np.var(boxcox(np.exp(logs - logs.mean()), power)) for power in grid]
        return Own("power", False, float(grid[np.nanargmin(spreads)]), (grid[0], grid[-1]))

    def stretch(self, responses: Responses) -> float:
        return float(np.log(responses.y).mean())

    def _own_slope(self, responses: Responses, in_limit: np.ndarray) -> np.ndarray:
        in_power = slope_in_power(responses.y, self.coordinate)
        return in_limit * in_power + np.log(responses.y) * (responses.censored == 0)

    def own_information(self, responses: Responses, tilt: Tilt) -> float:
        """For independent values that are nearly normal, it is 3 / 2 of sum (log y - mean)^2."""
        return 1.5 * len(responses.y) * float(np.log(responses.y).var())

    def crps(self, responses: Responses, belief: Normal) -> np.ndarray:
        """It is twice the mean over q of (y - x_q) (q - [y < x_q]), for the quantiles x_q."""
        total = np.zeros(len(responses.y))
        for q in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
            error = responses.y - self.inverse(level_at(belief, q))
            total += error * (q - (error < 0))
        return 2 * total / _QUANTILES

    def headings(self) -> tuple[str, str]:
        return ("Median", "Half its 68% interval") if self.caveat() else super().headings()

    def caveat(self) -> str | None:
        if self.coordinate >= 0:
            return None
        return (
            "Under a negative power the mean of y is infinite. So `mean` is the median, and "
            "`variance` is the square of half the central 68% interval. Use quantile for others."
        )

    def moments(self, belief: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        power, sd = self.coordinate, np.sqrt(belief.variance)
        if power == 0:
            mean = np.exp(belief.mean + belief.variance / 2)
            return Normal(mean, mean**2 * np.expm1(belief.variance))
        if power < 0:
            low, high = self.inverse(belief.mean - sd), self.inverse(belief.mean + sd)
            half = np.where(np.isinf(high), np.inf, (high - np.minimum(low, 1e300)) / 2)
            return Normal(self.inverse(belief.mean), half**2)
        return self._summed_moments(belief.mean, sd)

    def _summed_moments(self, centre: np.ndarray, sd: np.ndarray) -> Normal:
        """Over standard normal t, from where y leaves 0. The weight of y^2 peaks at the t with
        t (t + margin) = 2 / power. Nodes in u, with t linear in u^2, soften the corner at y = 0."""
        margin = (centre + 1 / self.coordinate) / sd
        low = np.maximum(-margin, -_REACH)
        span = (np.sqrt(margin**2 + 8 / self.coordinate) - margin) / 2 + _REACH - low
        middle, totals = self.inverse(centre), np.zeros((2, *centre.shape))
        for node, weight in zip(*roots_legendre(_NODES), strict=True):
            t = low + span * ((node + 1) / 2) ** 2
            mass = weight * span * (node + 1) / 2 * np.exp(-(t**2) / 2) / math.sqrt(math.tau)
            deviation = self.inverse(centre + sd * t) - middle
            totals += mass * deviation, mass * deviation**2
        at_zero = ndtr(-margin)
        shift, square = totals[0] - at_zero * middle, totals[1] + at_zero * middle**2
        return Normal(middle + shift, square - shift**2)

    def exceedance(
        self, belief: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        return chance_above(belief, np.where(threshold < 0, -np.inf, self.link(threshold)))
