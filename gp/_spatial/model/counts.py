"""Families of counts. Each gives its log-likelihood in f, and ``Counts`` integrates it."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from . import quadrature
from .family import Family, Normal, Own, Responses, Tilt, chance_above, level_at

# Rows are integrated this many at a time, so that their nodes stay in the processor's cache.
_ROWS = 2048
# Exponents are held below this, where e^f is far beyond any count, and still finite when squared.
_LARGEST_EXPONENT = 300.0
# Beyond 2^53 a float holds no odd counts, and NumPy draws none much larger.
_LARGEST_COUNT = 2.0**53
# For a tail's chance: nodes over a narrow belief, and over the step where the belief is wide.
_HERMITE, _STEP = special.roots_hermitenorm(40), np.linspace(-4.5, 4.5, 73)
# From a Poisson, to rounding in the gamma functions, to counts that are nearly all zero.
_DISPERSIONS = 1e-6, 1e3
# A CRPS takes so many counts, between tails whose squared chances add nothing.
_THRESHOLDS, _TAIL = 128, 1e-4

Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Counts(Family):
    coordinate: float = 0.0
    is_discrete = True

    @abstractmethod
    def kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The log-likelihood, less ``constant``."""

    @abstractmethod
    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Slopes:
        """``kernel``, and its first two derivatives in f."""

    @abstractmethod
    def tail(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The chance of more than ``count``."""

    @abstractmethod
    def step(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The logarithm of the slope of ``tail`` in f, but for a constant."""

    @abstractmethod
    def sampled(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        pass

    def own_slope(self, y: np.ndarray, f: np.ndarray) -> np.ndarray | float:
        """Of the log-likelihood, in the family's own coordinate."""
        return 0.0

    def expected(self, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(f, _LARGEST_EXPONENT))

    def link(self, mean: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, 0))

    def most(self, trials: np.ndarray) -> np.ndarray:
        return np.full(trials.shape, _LARGEST_COUNT)

    def faults(self, responses: Responses) -> Iterator[tuple[np.ndarray, str, str]]:
        y = responses.y
        yield y < 0, "negative counts", "Mark missing values with NaN"
        remedy = "Pass the counts themselves, with trials= or the log of the effort as offset="
        yield y != np.round(y), "fractional counts", remedy

    def open_sides(self, responses: Responses) -> np.ndarray:
        return 1.0 * (responses.y == self.most(responses.trials)) - (responses.y == 0)

    def tilted(self, responses: Responses, belief: Normal) -> Tilt:
        starts = range(0, max(1, len(responses.y)), _ROWS)
        slices = (slice(start, start + _ROWS) for start in starts)
        parts = [self._tilted(responses.take(rows), belief.take(rows)) for rows in slices]
        return Tilt(*map(np.concatenate, zip(*parts, strict=True)))

    def _tilted(self, responses: Responses, belief: Normal) -> Tilt:
        y, trials, rough = responses.y[:, None], responses.trials[:, None], self.rough(responses)
        bend = rough.mean, np.minimum(np.sqrt(rough.variance), 1)
        f, logs = quadrature.nodes(
            lambda f: self.slopes(y, trials, f), *(a[:, None] for a in (*belief, *bend))
        )
        logs += self.kernel(y, trials, f)
        top = logs.max(1, keepdims=True)
        weights = np.exp(logs - top)
        mass = weights.sum(1, keepdims=True)
        weights /= mass
        mean = np.einsum("ik,ik->i", weights, f)
        return Tilt(
            (top + np.log(mass) + self.constant(y, trials))[:, 0],
            mean,
            np.einsum("ik,ik->i", weights, np.square(f - mean[:, None])),
            (weights * self.own_slope(y, f)).sum(1),
        )

    def exceedance(
        self, belief: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray:
        if not noisy:
            with np.errstate(divide="ignore"):
                return chance_above(belief, self.link(threshold, trials))
        most = self.most(trials)
        chance = self._mean_tail(
            belief, trials, np.floor(threshold).clip(0, np.maximum(most - 1, 0))
        )
        return np.select([threshold < 0, threshold >= most], [1.0, 0.0], chance)

    def _mean_tail(self, belief: Normal, trials: np.ndarray, count: np.ndarray) -> np.ndarray:
        """``tail`` rises as a step in f, and so is the chance that f exceeds some variable T. The
        sum runs over the narrower of f and T, on whose scale the other's distribution is smooth."""
        trials = np.maximum(trials, 1)
        step = self.rough(Responses(count + 0.5, trials, count))
        narrow, chance = belief.variance < np.minimum(step.variance, 1), np.empty(count.shape)
        (mean, variance), at = belief.take(narrow), (count[narrow], trials[narrow])
        terms = zip(*_HERMITE, strict=True)
        sums = sum(w * self.tail(*at, mean + np.sqrt(variance) * t) for t, w in terms)
        chance[narrow] = sums / math.sqrt(math.tau)
        wide, at = belief.take(~narrow), (count[~narrow], trials[~narrow])
        centre, variance = step.take(~narrow)
        top, totals = self.step(*at, centre), np.zeros((2, len(centre)))
        for t in _STEP:
            level = centre + np.sqrt(variance) * math.sinh(t)
            weight = math.cosh(t) * np.exp(self.step(*at, level) - top)
            totals += weight * chance_above(wide, level), weight
        chance[~narrow] = totals[0] / totals[1]
        return chance

    def quantile(self, belief: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray:
        """The least count whose distribution function reaches q, by doubling and then halving."""
        guess, most = self.expected(level_at(belief, q), trials), self.most(trials)
        if not noisy:
            return guess
        low, high, probe = np.full(guess.shape, -1.0), most.copy(), np.floor(guess)
        while (open_ := high - low > 1).any():
            count = probe[open_].clip(low[open_] + 1, high[open_] - 1)
            reached = self._mean_tail(belief.take(open_), trials[open_], count) <= 1 - q
            low[open_] = np.where(reached, low[open_], count)
            high[open_] = np.where(reached, count, high[open_])
            probe = np.minimum(
                np.floor((low + high) / 2), np.where(high < most, np.inf, 2 * low + 2)
            )
        return high

    def drawn(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray:
        mean = self.expected(f, trials)
        return self.sampled(mean, trials, rng).astype(float) if noisy else mean

    def crps(self, responses: Responses, belief: Normal) -> np.ndarray:
        """A sum over counts, whose terms g are interpolated where the likely counts are many.
        From a up to but not including b, they add (b - a) (g_a + g_b) / 2 + (g_a - g_b) / 2."""
        y, trials = responses.y, responses.trials
        low, high = (np.log1p(self.quantile(belief, trials, True, q)) for q in (_TAIL, 1 - _TAIL))
        spaced = np.expm1(np.linspace(low, high, _THRESHOLDS)).round()
        counts = np.sort([spaced[0] - 1, *spaced, spaced[-1] + 1, y - 1, y], axis=0)
        terms = np.zeros(counts.shape)
        for k, count in enumerate(counts):
            terms[k], new = terms[k - 1], count != (counts[k - 1] if k else np.nan)
            above = self.exceedance(belief.take(new), trials[new], True, count[new])
            terms[k, new] = np.square(above - (y > count)[new])
        return np.trapezoid(terms, counts, axis=0) + (terms[0] + terms[-1]) / 2

    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            f = self.link(responses.y, responses.trials) - offset
        return self.expected(f, np.ones(len(f)))


def _logistic(y: np.ndarray, total: np.ndarray, t: np.ndarray) -> np.ndarray:
    """y log p + (total - y) log(1 - p), for p = expit(t)."""
    return y * t - total * (np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t))))


def _logistic_slopes(y: np.ndarray, total: np.ndarray, t: np.ndarray) -> Slopes:
    p, rest = special.expit(t), special.expit(-t)
    return _logistic(y, total, t), y * rest - (total - y) * p, -total * p * rest


@dataclass(frozen=True)
class Binomial(Counts):
    """Successes among trials, whose log odds are f."""

    def description(self) -> str:
        return "Binomial responses; the parameters describe their log odds"

    def headings(self) -> tuple[str, str]:
        return "Probability", "Its standard deviation"

    def faults(self, responses: Responses) -> Iterator[tuple[np.ndarray, str, str]]:
        yield from super().faults(responses)
        what, remedy = "more successes than trials", "Pass each row's number of trials as trials="
        yield responses.y > responses.trials, what, remedy

    def why_no_nugget(self, responses: Responses) -> str | None:
        single = (responses.trials <= 1).all()
        return "single trials cannot show noise of their own" if single else None

    def rough(self, responses: Responses) -> Normal:
        successes, failures = responses.y + 0.5, responses.trials - responses.y + 0.5
        return Normal(np.log(successes / failures), 1 / successes + 1 / failures)

    def kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return _logistic(y, trials, f)

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)

    def slopes(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Slopes:
        return _logistic_slopes(y, trials, f)

    def tail(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return special.betainc(count + 1, trials - count, special.expit(f))

    def step(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return _logistic(count + 1, trials + 1, f)

    def expected(self, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return trials * special.expit(f)

    def link(self, mean: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return special.logit((mean / np.maximum(trials, 1e-300)).clip(0, 1))

    def most(self, trials: np.ndarray) -> np.ndarray:
        return trials

    def sampled(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(trials.astype(np.int64), mean / np.maximum(trials, 1))

    def moments(self, belief: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        """The means of p and p^2 are the chances of one success in one trial, and two in two. They
        are taken for the rarer outcome, whose digits are not lost beside 1."""
        rarer, ones = Normal(-np.abs(belief.mean), belief.variance), np.ones(len(trials))
        p, square = (
            np.exp(self.tilted(Responses(k, k, k), rarer).log_mass) for k in (ones, 2 * ones)
        )
        variance = trials**2 * np.maximum(square - p**2, 0) + noisy * trials * (p - square)
        return Normal(trials * np.where(belief.mean > 0, 1 - p, p), variance)


@dataclass(frozen=True)
class Poisson(Counts):
    """Counts whose mean is e^f."""

    @property
    def dispersion(self) -> float:
        return 0.0

    def description(self) -> str:
        return "Poisson counts; the parameters describe the log of their rate"

    def headings(self) -> tuple[str, str]:
        return "Rate", "Its standard deviation"

    def rough(self, responses: Responses) -> Normal:
        return Normal(np.log(responses.y + 0.5), 1 / (responses.y + 0.5) + self.dispersion)

    def kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return y * f - self.expected(f, trials)

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def slopes(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Slopes:
        mean = self.expected(f, trials)
        return y * f - mean, y - mean, -mean

    def tail(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return special.gammainc(count + 1, self.expected(f, trials))

    def step(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return self.kernel(count + 1, trials, f)

    def sampled(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(mean, _LARGEST_COUNT))

    def moments(self, belief: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        mean = np.exp(belief.mean + belief.variance / 2)
        own = mean + self.dispersion * mean**2 * np.exp(belief.variance)
        return Normal(mean, mean**2 * np.expm1(belief.variance) + noisy * own)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with mean m = e^f and variance m + dispersion m^2. The coordinate is the log of the
    dispersion. With the size r = 1 / dispersion, they are logistic in t = f - log r."""

    @property
    def dispersion(self) -> float:
        return math.exp(self.coordinate)

    def description(self) -> str:
        return "Negative binomial counts; the parameters describe the log of their rate"

    def own(self, responses: Responses) -> Own:
        low, high = map(math.log, _DISPERSIONS)
        return Own("dispersion", True, -1.0, (low, high))

    def why_no_nugget(self, responses: Responses) -> str:
        return "the dispersion already is the counts' own noise"

    def kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return _logistic(y, y + 1 / self.dispersion, f + self.coordinate)

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.betaln(y + 1, 1 / self.dispersion) - np.log(y + 1 / self.dispersion)

    def slopes(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Slopes:
        return _logistic_slopes(y, y + 1 / self.dispersion, f + self.coordinate)

    def own_slope(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        r, t = 1 / self.dispersion, f + self.coordinate
        gammas = special.digamma(y + r) - special.digamma(r)
        return y - (y + r) * special.expit(t) + r * (np.logaddexp(0, t) - gammas)

    def tail(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return special.betainc(count + 1, 1 / self.dispersion, special.expit(f + self.coordinate))

    def sampled(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        factors = rng.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        return super().sampled(mean * factors, trials, rng)
