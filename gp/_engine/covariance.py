"""All that the engine asks of a covariance."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from .conditionals import Conditionals


@dataclass(frozen=True)
class Slopes:
    """The first derivatives V_j of a batch of blocks, reduced to what a likelihood needs of them.
    The notation is that of ``Conditionals``, and traces are summed over the batch."""

    places: list[int]  # each j, as a place among the covariance's parameters
    logdet: Tensor  # tr(D V_j)
    traces: Tensor  # tr(V^-1 V_j V^-1 V_k) - tr(P V_j P V_k)
    pushes: Tensor  # V_j [alpha_own, alpha_given], shape (j, blocks, sites, 2 columns)


class BlockCovariance(Protocol):
    """V(theta) on a batch of blocks."""

    def matrix(self) -> Tensor:
        """V, of shape (blocks, sites, sites)."""

    def slopes(self, conditionals: Conditionals) -> Slopes:
        """Its first derivatives, through one of the functions in ``slopes``."""

    def curvature(self, weights: Tensor) -> Tensor:
        """The Hessian of <W, V(theta)> for constant symmetric W, in all the parameters."""


class Covariance(Protocol):
    @property
    def size(self) -> int:
        """The number of parameters."""

    def on(self, sites: Any, rows: Tensor) -> BlockCovariance:
        """``rows`` is (blocks, sites), and indexes ``sites``, which the engine only passes on."""


class Field(Protocol):
    """What kriging needs: the covariance without its noise, at points of shape (..., m, d)."""

    def between(self, left: Tensor, right: Tensor) -> Tensor: ...

    def variance(self, points: Tensor) -> Tensor: ...
