"""The interface of an exact solver for a covariance K. ``choice`` says which serves a task.

A gradient needs K^-1, which is estimated from probes u of random signs (Hutchinson, 1990). With
K = L L^T it is the mean of L^-T u u^T L^-1. From N probes, an estimate then moves by 1 / sqrt(N)
standard errors. The probes are the same at every call.
"""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..thresholds import THRESHOLDS
from .forest import Forest
from .terms import Covariance
from .weights import Weights

# They move an estimate by 0.06 standard errors, and cost a fifth of the factor at 10,000 sites.
DIRECT_PROBES = 256


class Task(NamedTuple):
    """Work on n sites: many solves, or if it ``is_search``, likelihoods with their gradients. Work
    under autograd says whether its ``graph_fits`` in memory with the whole matrix. Some
    ``needs_whole``, as a Hessian by autograd does. A covariance that is made of stationary Matérn
    terms has the number of their ``stationary_inputs``, and may have effects of some ``levels``."""

    n: int
    device: torch.device
    is_search: bool = False
    graph_fits: bool | None = None
    needs_whole: bool = False
    stationary_inputs: int = 0
    levels: int = 0

    @property
    def suits_a_batched_factor(self) -> bool:
        """On an accelerator, a factor serves a whole batch in a few launches, where iterations take
        hundreds for each member, and wait for the host between them."""
        is_small = self.n <= THRESHOLDS.factorised_on_accelerators
        return bool(self.graph_fits) and is_small and self.device.type != "cpu"


class Hints(NamedTuple):
    """Rows that are near in ``places`` are the most correlated, and each place has ``outputs``
    consecutive rows. A solver that ``may_add_jitter`` takes the least that a singular K needs.
    ``on_flaw`` hears of a solve that is not accurate, which otherwise raises NotPSDError. So
    many ``members`` of a batch share the memory. A tree comes from any ``forest``, has fewer digits
    for a search than for predictions, and gives way if it needs more than the ``most_entries``. If
    it ``may_narrow``, its products are in float32 where they pass its check."""

    places: np.ndarray
    outputs: int = 1
    may_add_jitter: bool = False
    on_flaw: Callable[[str], None] | None = None
    members: int = 1
    forest: Forest | None = None
    is_search: bool = False
    most_entries: float = math.inf
    may_narrow: bool = False


class Use(enum.Enum):
    """What an evaluation is for. Each needs more digits than the one before."""

    GRADIENT = enum.auto()
    COMPARED = enum.auto()
    DIFFERENCED = enum.auto()


class Evaluation(Protocol):
    """A likelihood's terms. For each column y, ``squares`` is y^T K^-1 y and ``alphas`` is K^-1 y.
    ``logdet`` is log det K, with the standard error ``logdet_error``. ``flaw`` says what is wrong,
    if anything is."""

    squares: Tensor
    alphas: Tensor
    logdet: Tensor
    logdet_error: float
    probe_count: int
    has_converged: bool
    flaw: str | None

    def sharpened(self) -> tuple[Tensor, float]:
        """``logdet`` and its error, from as many further probes as a final report deserves."""

    def weights(self, of_squares: Tensor, of_logdet: Tensor) -> Weights:
        """The gradient in K of ``squares`` and ``logdet``, each times its factor here:
        G = of_logdet K^-1 - the sum of of_squares alpha alpha^T.
        """


class Solver(ABC):
    """K is the ``covariance``. Costs are counted in products of K with one column."""

    is_direct = False
    is_linear = False  # whether its time grows as n

    def __init__(self, covariance: Covariance, hints: Hints) -> None:
        self.covariance, self.hints = covariance, hints

    @classmethod
    @abstractmethod
    def serves(cls, task: Task) -> bool: ...

    @abstractmethod
    def solve(self, columns: Tensor, is_loose: bool = False) -> Tensor:
        """K^-1 columns. A loose solve only guides a search, or gives a standard error."""

    @abstractmethod
    def evaluate(
        self,
        columns: Tensor,
        budget: float = math.inf,
        probe_count: int | None = None,
        use: Use = Use.GRADIENT,
    ) -> Evaluation:
        """The likelihood of each column, or TooSlow. Values that are compared need one
        ``probe_count`` for all."""

    @abstractmethod
    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        """Pairs of columns whose products v w^T have the mean K^-1."""

    def half_solves(self, columns: Tensor, is_loose: bool = False) -> tuple[Tensor, Tensor]:
        """A and B for which A^T B = columns^T K^-1 columns."""
        return self.solve(columns, is_loose), columns

    def whiten(self, columns: Tensor) -> Tensor:
        """The B of ``half_solves`` alone."""
        return columns

    def inverse_diagonal(self) -> Tensor:
        halves = map(self.half_solves, unit_columns(self.covariance.noise))
        return torch.cat([(left * right).sum(0) for left, right in halves])


class DirectSolver(Solver):
    """A solver by a factor L, with K = L L^T."""

    is_direct = True
    logdet: Tensor

    @classmethod
    @abstractmethod
    def cost(cls, task: Task) -> float:
        """That of a likelihood with its gradient."""

    @classmethod
    @abstractmethod
    def leaves(cls, task: Task) -> float:
        """The budget within which iterations on the whole matrix would beat this solver."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 columns."""

    @abstractmethod
    def unwhiten(self, columns: Tensor) -> Tensor:
        """L^-T columns."""

    def half_solves(self, columns: Tensor, is_loose: bool = False) -> tuple[Tensor, Tensor]:
        white = self.whiten(columns)
        return white, white

    def solve(self, columns: Tensor, is_loose: bool = False) -> Tensor:
        return self.unwhiten(self.whiten(columns))

    def probes(self, count: int) -> tuple[Tensor, Tensor]:
        solved = self.unwhiten(signs(count, self.covariance.noise))
        return solved, solved

    def evaluate(self, columns: Tensor, *_: object, **__: object) -> Evaluation:
        return _Factorised(self, columns)


class _Factorised:
    def __init__(self, solver: DirectSolver, columns: Tensor) -> None:
        self._solver, self.alphas, self.logdet = solver, solver.solve(columns), solver.logdet
        self.squares, self.logdet_error = (self.alphas * columns).sum(0), 0.0
        self.probe_count, self.has_converged = DIRECT_PROBES, True
        self.flaw: str | None = None

    def sharpened(self) -> tuple[Tensor, float]:
        return self.logdet, 0.0

    def weights(self, of_squares: Tensor, of_logdet: Tensor) -> Weights:
        probes = self._solver.probes(DIRECT_PROBES)[0]
        left = torch.cat([-of_squares * self.alphas, of_logdet / DIRECT_PROBES * probes], dim=1)
        return Weights(left, torch.cat([self.alphas, probes], dim=1), of_logdet, [])


def signs(count: int, like: Tensor) -> Tensor:
    """The first ``count`` probes, as long as ``like``, from a generator of their own."""
    generator = torch.Generator("cpu").manual_seed(0)
    bits = torch.randint(2, (count, len(like)), generator=generator, device="cpu")
    return (2 * bits - 1).T.to(like)


def unit_columns(like: Tensor, rows: Tensor | None = None) -> Iterator[Tensor]:
    """The identity's columns for some ``rows`` of ``like``, or for all, a strip at a time."""
    rows = torch.arange(len(like), device=like.device) if rows is None else rows
    for some in rows.split(THRESHOLDS.solved_columns):
        yield like.new_zeros(len(like), len(some)).scatter_(0, some[None], 1.0)
