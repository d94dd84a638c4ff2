"""Positive responses that a power makes Gaussian (Box and Cox, 1964)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, exprel, ndtr, roots_legendre

from ...reading.dataset import Data
from ..options import Options
from .family import FamilyParameter, Invalid, Normal, Responses, Tilted, refuse
from .gaussian import Gaussian

# Powers beyond this describe no measurements. A search starts from the best multiple of the step.
_LARGEST_POWER, _POWER_STEP = 3.0, 0.25
# With y^power below e to this, subtracting 1 from it would leave under eight digits.
_LEAST_LOG = -18.0
# Moments under a positive power are sums over so many nodes, within so many standard deviations.
_NODES, _REACH = 96, 9.0


@dataclass(frozen=True)
class BoxCox(Gaussian):
    """f = (y^power - 1) / power, or log y for the power 0. Values of f that no y gives stand for
    y = 0 under a positive power, and for y = inf under a negative one."""

    power: float = 1.0

    @property
    def unit_exponent(self) -> float:
        return self.power

    def link(self, y: np.ndarray) -> np.ndarray:
        return boxcox(y, self.power)

    def inverse(self, f: np.ndarray) -> np.ndarray:
        power = self.power
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p(np.maximum(power * f, -1)) / power if power else f)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(y)

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        what, is_bad = "values that the transform cannot take, zero or negative", responses.y <= 0
        yield is_bad & (responses.censored != 0), what, "Put each detection limit in y"
        yield is_bad, what, "Add a constant, or put a detection limit in y and pass censored="
        if self.power * np.log(responses.y).mean() < _LEAST_LOG:
            what = "values that this power rounds to a constant"
            yield responses.y > 0, what, "Change the unit of y, so that its values are near 1"

    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        sd = np.sqrt(latent.variance)
        if self.power == 0:
            mean = np.exp(latent.mean + latent.variance / 2)
            return Normal(mean, mean**2 * np.expm1(latent.variance))
        if self.power < 0:
            low, high = self.inverse(latent.mean - sd), self.inverse(latent.mean + sd)
            half = np.where(np.isinf(high), np.inf, (high - np.minimum(low, 1e300)) / 2)
            return Normal(self.inverse(latent.mean), half**2)
        return self._moments_by_quadrature(latent.mean, sd)

    def _moments_by_quadrature(self, centre: np.ndarray, sd: np.ndarray) -> Normal:
        """Integrate over standard normal t, from where y leaves 0. The weight of y^2 peaks where
        t (t + margin) = 2 / power. Nodes in u, with t linear in u^2, soften the corner at y = 0."""
        margin = (centre + 1 / self.power) / sd
        low = np.maximum(-margin, -_REACH)
        span = (np.sqrt(margin**2 + 8 / self.power) - margin) / 2 + _REACH - low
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
        self, latent: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        return latent.survival(np.where(threshold < 0, -np.inf, self.link(threshold)))

    def description(self) -> str:
        scale = f"Box-Cox power {self.power:.4g} of y" if self.power else "log of y"
        return f"The parameters describe the {scale}; the log-likelihood is that of y itself"

    def map_titles(self) -> tuple[str, str]:
        return ("Median", "Half its 68% interval") if self.power < 0 else super().map_titles()

    def moments_caveat(self) -> str | None:
        if self.power >= 0:
            return None
        return (
            "Under a negative power the mean of y is infinite. So `mean` is the median, and "
            "`variance` is the square of half the central 68% interval. Use quantile for others."
        )


@dataclass(frozen=True)
class LearnedBoxCox(BoxCox):
    """The same transform, with the power as a parameter."""

    power: float = 0.0
    parameters = (FamilyParameter("power", False, 0.0, (-_LARGEST_POWER, _LARGEST_POWER)),)

    def check_arguments(self, data: Data, options: Options) -> None:
        super().check_arguments(data, options)
        alternative = ", or fix the power with transform="
        if options.reml and not data.is_censored:
            refuse("reml", "transform='boxcox'", alternative)
        on_the_scale_of_f = {
            "noise or a fixed nugget": data.noise is not None or any(options.held("nugget")),
            "A fixed sigma or beta": options.held("sigma") or options.held("beta"),
            "offset": data.offset is not None,
        }
        for argument, is_given in on_the_scale_of_f.items():
            if is_given and not options.held("power"):
                refuse(argument, "a scale that is yet unknown", alternative)

    def why_propagated(self, data: Data, options: Options) -> str:
        return super().why_propagated(data, options) or "transform='boxcox'"

    def y_scales(self, data: Data, options: Options) -> list[float] | None:
        """Return geometric means. Far from 1, a power all but rounds y to a constant, and changing
        it moves every variance by decades. A free constant takes up the shift of dividing."""
        has_own_scale = options.held("beta") or data.offset is not None or data.noise is not None
        if options.mean == "zero" or has_own_scale:
            return None
        logs = np.ma.masked_array(np.log(np.where(data.observed, data.y, 1)), ~data.observed)
        means = logs.mean(0).filled(0) if options.joint else np.full(logs.shape[1], logs.mean())
        return np.exp(means).tolist()

    def adapted(self, parameter: FamilyParameter, responses: Responses) -> FamilyParameter:
        """Start at the best power for independent values. It is taken from a grid, so that the
        same data always give the same start."""
        logs = np.log(responses.y)
        grid = np.arange(-_LARGEST_POWER, _LARGEST_POWER + _POWER_STEP / 2, _POWER_STEP)
        grid = grid[grid * logs.mean() >= _LEAST_LOG]
        with np.errstate(over="ignore", invalid="ignore"):
            spreads = [np.var(boxcox(np.exp(logs - logs.mean()), power)) for power in grid]
        start = float(grid[np.nanargmin(spreads)])
        return parameter._replace(start=start, bounds=(grid[0], grid[-1]))

    def tilted(self, responses: Responses, latent: Normal) -> Tilted:
        tilted = super().tilted(responses, latent)
        in_f = (latent.mean - tilted.mean) / latent.variance
        of_jacobian = np.log(responses.y) * (responses.censored == 0)
        scores = in_f * derivative_in_power(responses.y, self.power) + of_jacobian
        return tilted._replace(scores=scores[None])

    def information(self, responses: Responses, scores: np.ndarray) -> np.ndarray:
        """Independent values that are nearly normal give 3 / 2 of sum (log y - mean)^2."""
        return np.array([[1.5 * len(responses.y) * np.log(responses.y).var()]])

    def log_unit_gradient(self, responses: Responses) -> np.ndarray:
        return np.log(responses.y).mean(keepdims=True)


def derivative_in_power(y: np.ndarray, power: float) -> np.ndarray:
    """Differentiate the transform: log(y)^2 g(power log y), where g(a) = (e^a - exprel(a)) / a."""
    a = power * np.log(y)
    is_small = np.abs(a) < 1e-4  # where the series has as many digits as the quotient
    g = np.where(is_small, 1 / 2 + a / 3 + a**2 / 8, (np.exp(a) - exprel(a)) / (a + is_small))
    return np.log(y) ** 2 * g
