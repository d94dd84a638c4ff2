"""What a fit and its results ask of the distribution of a response, given its value f on the link's
scale. All arrays are of one shape."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri


class Responses(NamedTuple):
    """``censored`` is -1 where the value is below y, and 1 where it is above."""

    y: np.ndarray
    trials: np.ndarray
    censored: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Responses":
        return Responses(*(array[rows] for array in self))


class Normal(NamedTuple):
    """A belief about f."""

    mean: np.ndarray
    variance: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Normal":
        return Normal(self.mean[rows], self.variance[rows])


class Tilt(NamedTuple):
    """Of a belief times the likelihood: the logarithm of its mass, its mean and variance, and that
    logarithm's slope in the family's own coordinate."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    own_slope: np.ndarray


class Own(NamedTuple):
    """A family's own parameter, with the start and bounds of the coordinate that is searched."""

    name: str
    is_logarithm: bool
    start: float
    bounds: tuple[float, float]

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.is_logarithm else value


class Family(ABC):
    """A frozen dataclass. ``coordinate`` is that of its own parameter, if it has one."""

    coordinate: float
    is_discrete = False

    @abstractmethod
    def description(self) -> str | None:
        """For the summary."""

    @abstractmethod
    def faults(self, responses: Responses) -> Iterator[tuple[np.ndarray, str, str]]:
        """Values that cannot occur: where, what they are, and the remedy."""

    @abstractmethod
    def rough(self, responses: Responses) -> Normal:
        """What each response alone says of f. A variance of 0 says that it is exact."""

    @abstractmethod
    def open_sides(self, responses: Responses) -> np.ndarray:
        """-1 or 1 where f could run off to that side at no cost, and otherwise 0."""

    @abstractmethod
    def tilted(self, responses: Responses, belief: Normal) -> Tilt: ...

    def own(self, responses: Responses) -> Own | None:
        return None

    def stretch(self, responses: Responses) -> float:
        """The slope, in its own coordinate, of the logarithm of f's unit."""
        return 0.0

    def own_information(self, responses: Responses, tilt: Tilt) -> float:
        """A first guess, with the field's variance following that unit."""
        return float(tilt.own_slope @ tilt.own_slope)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """Of the map from a continuous response to f."""
        return np.zeros_like(y)

    def why_no_nugget(self, responses: Responses) -> str | None:
        """If the responses leave it undetermined."""
        return None

    # Without ``noisy``, these describe a response's expected value, given f.
    @abstractmethod
    def moments(self, belief: Normal, trials: np.ndarray, noisy: bool) -> Normal: ...

    @abstractmethod
    def exceedance(
        self, belief: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, belief: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray: ...

    @abstractmethod
    def drawn(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray: ...

    @abstractmethod
    def crps(self, responses: Responses, belief: Normal) -> np.ndarray:
        """The integral over t of (P(Y <= t) - [y <= t])^2."""

    @abstractmethod
    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        """As it would be for one trial and no offset."""

    def headings(self) -> tuple[str, str]:
        """For maps of ``moments`` without noise."""
        return "Prediction", "Its standard deviation"

    def caveat(self) -> str | None:
        """Where ``moments`` gives something else."""
        return None


def chance_above(belief: Normal, level: np.ndarray) -> np.ndarray:
    return ndtr((belief.mean - level) / np.sqrt(belief.variance))


def level_at(belief: Normal, q: float) -> np.ndarray:
    return belief.mean + ndtri(q) * np.sqrt(belief.variance)
