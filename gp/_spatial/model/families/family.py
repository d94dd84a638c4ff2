"""The interface of a family: the distribution of a response y, given its Gaussian value f."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from ...reading.dataset import Data
from ..options import Options

# A mask of responses that cannot occur, what they are, and the remedy.
Invalid = tuple[np.ndarray, str, str]


class Responses(NamedTuple):
    """Observed responses. ``censored`` is -1 where the value is below y, and 1 where above."""

    y: np.ndarray
    trials: np.ndarray
    censored: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Responses":
        return Responses(*(array[rows] for array in self))


class Normal(NamedTuple):
    """Independent normal distributions, one for each entry of the arrays."""

    mean: np.ndarray
    variance: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Normal":
        return Normal(self.mean[rows], self.variance[rows])

    def survival(self, level: np.ndarray) -> np.ndarray:
        return ndtr((self.mean - level) / np.sqrt(self.variance))

    def quantile(self, q: float) -> np.ndarray:
        return self.mean + ndtri(q) * np.sqrt(self.variance)


class Tilted(NamedTuple):
    """The tilted distribution of expectation propagation: a normal density times a likelihood.
    ``scores`` has a row for each of the family's coordinates, the derivative of ``log_mass``."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    scores: np.ndarray


class FamilyParameter(NamedTuple):
    """A parameter that a family estimates. Its coordinate in the search is its value, or the
    logarithm of that. ``start``, ``bounds`` and ``limits`` are coordinates. The search keeps within
    the bounds, and the family exists between the limits. At the lower bound, it may be a simpler
    family that this one contains."""

    name: str
    is_logarithm: bool
    start: float
    bounds: tuple[float, float]
    lower_bound_message: str | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    contains_a_family: bool = False

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.is_logarithm else value

    def value(self, coordinate: float) -> float:
        return math.exp(coordinate) if self.is_logarithm else float(coordinate)


@dataclass(frozen=True)
class Family(ABC):
    """A subclass has a dataclass field for each of its ``parameters``, under the same name."""

    # Which of fit_matern's trials, censored, transform, noise and joint it serves.
    takes: ClassVar[tuple[str, ...]] = ()
    parameters: ClassVar[tuple[FamilyParameter, ...]] = ()
    # Whether y is random even given f, as a count is. Then f is never observed.
    has_own_noise: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False

    @property
    def is_identity(self) -> bool:
        """Whether y is f itself."""
        return False

    @property
    def unit_exponent(self) -> float:
        """The power of y's unit that f has."""
        return 0.0

    def at(self, coordinates: np.ndarray) -> Self:
        """Return the family whose ``parameters`` have these coordinates."""
        pairs = zip(self.parameters, coordinates, strict=True)
        return replace(self, **{each.name: each.value(coordinate) for each, coordinate in pairs})

    def check_arguments(self, data: Data, options: Options) -> None:
        """Refuse the arguments of ``fit_matern`` that have no meaning for this family."""
        for name in ("trials", "censored", "transform", "noise"):
            value = options.transform if name == "transform" else getattr(data, name)
            if value is not None and name not in self.takes:
                refuse(name, f"family={options.family!r}")

    def why_propagated(self, data: Data, options: Options) -> str | None:
        """Name the argument that calls for expectation propagation, if any does."""
        return f"family={options.family!r}"

    def why_no_nugget(self, responses: Responses) -> str | None:
        """Say why these responses cannot determine a nugget, if they cannot."""
        return None

    def invalid_responses(self, responses: Responses) -> Iterator[Invalid]:
        return iter(())

    def hints(self, responses: Responses, options: Options) -> list[str]:
        """Return messages about responses that are valid, but may not be what was meant."""
        return []

    def y_scales(self, data: Data, options: Options) -> list[float] | None:
        """Return what to divide each column of y by before the fit, if anything."""
        return None

    def adapted(self, parameter: FamilyParameter, responses: Responses) -> FamilyParameter:
        """Return the parameter with a start and bounds that suit the responses."""
        return parameter

    def starting_values(self, responses: Responses) -> dict[str, float]:
        """Return better starts than ``adapted`` gives. Those also set the standard units, on which
        saved fits depend, and these do not."""
        return {}

    @abstractmethod
    def approximate(self, responses: Responses) -> Normal:
        """Return what each response alone says of its f. A variance of 0 means that f is known."""

    @abstractmethod
    def unbounded_sides(self, responses: Responses) -> np.ndarray:
        """Return -1 or 1 where the likelihood rises as f runs off to that side, and elsewhere 0."""

    @abstractmethod
    def tilted(self, responses: Responses, latent: Normal) -> Tilted: ...

    def information(self, responses: Responses, scores: np.ndarray) -> np.ndarray:
        """Guess the information in the coordinates, with the field's variance following the unit
        of f. It only guides the first steps of a search."""
        return scores @ scores.T

    def log_unit_gradient(self, responses: Responses) -> np.ndarray:
        """Return the gradient, in the coordinates, of the logarithm of f's unit."""
        return np.zeros(len(self.parameters))

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """Return log |df / dy|, where f is a function of y."""
        return np.zeros_like(y)

    # The next four describe y when f is ``latent``. Unless ``noisy``, they describe E[y | f].
    @abstractmethod
    def moments(self, latent: Normal, trials: np.ndarray, noisy: bool) -> Normal: ...

    @abstractmethod
    def exceedance(
        self, latent: Normal, trials: np.ndarray, noisy: bool, threshold: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, latent: Normal, trials: np.ndarray, noisy: bool, q: float) -> np.ndarray: ...

    @abstractmethod
    def sample(
        self, f: np.ndarray, trials: np.ndarray, noisy: bool, rng: np.random.Generator
    ) -> np.ndarray: ...

    def crps(self, responses: Responses, latent: Normal) -> np.ndarray:
        """Return the integral over t of (P(Y <= t) - [y <= t])^2, which is twice the mean over q
        of (y - x_q) (q - [y < x_q]), for the quantiles x_q (Gneiting and Ranjan, 2011)."""
        count = 500  # right to about 1e-4, and blind to a tail that has no finite mean
        total = np.zeros(len(responses.y))
        for q in (np.arange(count) + 0.5) / count:
            error = responses.y - self.quantile(latent, responses.trials, True, q)
            total += error * (q - (error < 0))
        return 2 * total / count

    def brier_score(self, responses: Responses, mean: np.ndarray) -> float:
        return math.nan

    @abstractmethod
    def unit_response(self, responses: Responses, offset: np.ndarray) -> np.ndarray:
        """Return each response as it would be for one trial and no offset."""

    def description(self) -> str | None:
        """Return a line for the summary that says what scale the parameters are on."""
        return None

    def map_titles(self) -> tuple[str, str]:
        return "Prediction", "Its standard deviation"

    def moments_caveat(self) -> str | None:
        """Return a warning if ``moments`` gives something else than a mean and a variance."""
        return None


def refuse(argument: str, reason: str, alternative: str = "") -> None:
    raise ValueError(f"{argument} has no meaning with {reason}. Leave it out{alternative}.")
