"""All that the engine asks of a covariance."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals

# A chunk of the usual size has room for this many matrices of derivatives.
_MATRICES_PER_LOAD = 12


@dataclass(frozen=True)
class Slopes:
    """The first derivatives V_j of a batch of blocks, reduced to what a likelihood needs of them.
    The notation is that of ``Conditionals``, and traces are summed over the batch."""

    places: list[int]  # each j, as a place among the covariance's parameters
    logdet: Tensor  # tr(D V_j)
    traces: Tensor  # tr(V^-1 V_j V^-1 V_k) - tr(P V_j P V_k), less what knots take
    pushes: Tensor  # V_j [alpha_own, alpha_given], shape (j, blocks, sites, 2 columns)
    knots: Tensor | None = None  # the derivatives of F^T D [F, Z], as in ``knots``


@dataclass(frozen=True)
class Reductions:
    """Less than ``Slopes``, and so much less that no V_j need be formed."""

    places: list[int]
    gradient: Tensor  # <W, V_j>
    pushes: Tensor  # V_j columns, shape (j, blocks, sites, columns)
    bends: Tensor | None = None  # <W, V_jj> at every place, where the information needs it

    @classmethod
    def joined(cls, parts: list["Reductions"]) -> "Reductions":
        places = [place for part in parts for place in part.places]
        gradients, pushes = zip(*((part.gradient, part.pushes) for part in parts), strict=True)
        return cls(places, torch.cat(gradients), torch.cat(pushes))


class BlockCovariance(Protocol):
    """V(theta) on a batch of blocks."""

    def matrix(self, slopes_follow: bool) -> Tensor:
        """V, of shape (blocks, sites, sites). Where slopes follow, they may share its work."""

    def slopes(self, conditionals: Conditionals) -> Slopes:
        """Its first derivatives, through one of the functions in ``slopes``."""

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        """For a symmetric W. A place may occur several times, and its terms then add."""

    def curvature(self, weights: Tensor) -> Tensor:
        """The Hessian of <W, V(theta)> for constant symmetric W, in all the parameters."""


def load_of(matrices: int) -> int:
    """The ``load`` of a covariance that forms so many V_j."""
    return 1 + matrices // _MATRICES_PER_LOAD


class Covariance(Protocol):
    @property
    def size(self) -> int:
        """The number of parameters."""

    @property
    def load(self) -> int:
        """How many times smaller than usual a chunk must be, to hold what ``slopes`` makes."""

    def on(self, sites: Any, rows: Tensor) -> BlockCovariance:
        """``rows`` is (blocks, sites), and indexes ``sites``, which the engine only passes on."""


class Field(Protocol):
    """What kriging needs: the covariance without its noise, at points of shape (..., m, d)."""

    def between(self, left: Tensor, right: Tensor) -> Tensor: ...

    def variance(self, points: Tensor) -> Tensor: ...
