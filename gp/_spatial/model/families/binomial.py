"""Successes among trials, whose log odds are f."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .counts import Counts
from .family import Invalid, Normal, Responses
from .quadrature import Expansion


def logistic_kernel(y: np.ndarray, total: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return y log p + (total - y) log(1 - p), for p = expit(t)."""
    return y * t - total * (np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t))))


def logistic_derivatives(y: np.ndarray, total: np.ndarray, t: np.ndarray) -> Expansion:
    p, rest = special.expit(t), special.expit(-t)
    return logistic_kernel(y, total, t), y * rest - (total - y) * p, -total * p * rest


class Binomial(Counts):
    takes = ("trials",)

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        yield from super().invalid_responses(responses)
        what, remedy = "more successes than trials", "Pass each row's number of trials as trials="
        yield responses.y > responses.trials, what, remedy

    def why_no_nugget(self, responses: Responses) -> str | None:
        single = (responses.trials <= 1).all()
        return "single trials cannot show noise of their own" if single else None

    def approximate(self, responses: Responses) -> Normal:
        successes, failures = responses.y + 0.5, responses.trials - responses.y + 0.5
        return Normal(np.log(successes / failures), 1 / successes + 1 / failures)

    def log_kernel(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return logistic_kernel(y, trials, f)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)

    def derivatives(self, y: np.ndarray, trials: np.ndarray, f: np.ndarray) -> Expansion:
        return logistic_derivatives(y, trials, f)

    def survival(self, count: np.ndarray, trials: np.ndarray, f: np.ndarray) -> np.ndarray:
        return special.betainc(count + 1, trials - count, special.expit(f))

    def expected(self, f: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return trials * special.expit(f)

    def link(self, mean: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return special.logit((mean / np.maximum(trials, 1e-300)).clip(0, 1))

    def largest(self, trials: np.ndarray) -> np.ndarray:
        return trials

    def draw(self, mean: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(trials.astype(np.int64), mean / np.maximum(trials, 1))

    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal:
        """The means of p and p^2 are the probabilities of one success in one trial, and of two in
        two. They are taken for the rarer outcome, whose digits are not lost beside 1."""
        rarer, ones = Normal(-np.abs(latent.mean), latent.variance), np.ones(len(trials))
        p = np.exp(self.tilted(Responses(ones, ones, 0 * ones), rarer).log_mass)
        square = np.exp(self.tilted(Responses(2 * ones, 2 * ones, 0 * ones), rarer).log_mass)
        variance = trials**2 * np.maximum(square - p**2, 0) + noisy * trials * (p - square)
        return Normal(trials * np.where(latent.mean > 0, 1 - p, p), variance)

    def brier_score(self, responses: Responses, mean: np.ndarray) -> float:
        y, trials, p = responses.y, responses.trials, mean / responses.trials
        return float((y * (1 - p) ** 2 + (trials - y) * p**2).sum() / trials.sum())

    def description(self) -> str:
        return "Binomial responses; the parameters describe their log odds"

    def map_titles(self) -> tuple[str, str]:
        return "Probability", "Its standard deviation"
