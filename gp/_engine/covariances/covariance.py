"""The interface between the engine and a covariance V(theta). V_j is dV / dtheta_j."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals

# A chunk of the usual size has room for this many matrices of derivatives.
_MATRICES_PER_CHUNK = 12


@dataclass(frozen=True)
class FirstDerivatives:
    """The first derivatives V_j of a batch of blocks, reduced to what a likelihood needs of them.
    The notation is that of ``Conditionals``, and traces are summed over the batch."""

    indices: list[int]  # each j, as an index into the parameters; the terms of a repeated one add
    logdet: Tensor  # tr(D V_j)
    traces: Tensor  # tr(V^-1 V_j V^-1 V_k) - tr(P V_j P V_k), less the latent terms
    products: Tensor  # V_j [alpha_r, alpha_c], shape (j, blocks, sites, 2 columns)
    latents: Sequence[Tensor] | None = None  # the derivatives of F^T D [F, Z], as in ``latents``


@dataclass(frozen=True)
class Reductions:
    """What a gradient and the average information need, for which no V_j need be formed."""

    indices: list[int]
    gradient: Tensor  # <W, V_j>
    products: Tensor  # V_j columns, shape (j, blocks, sites, columns)
    second_derivatives: Tensor | None = None  # <W, V_jj> for every j, if the information needs it

    @classmethod
    def joined(cls, parts: list["Reductions"]) -> "Reductions":
        indices = [index for part in parts for index in part.indices]
        gradient = torch.cat([part.gradient for part in parts])
        products = torch.cat([part.products for part in parts])
        return cls(indices, gradient, products, parts[0].second_derivatives)


class BlockCovariance(Protocol):
    """V(theta) on a batch of blocks."""

    def matrix(self, derivatives_follow: bool) -> Tensor:
        """V, of shape (blocks, sites, sites). Derivatives that follow may share its work."""

    def first_derivatives(self, conditionals: Conditionals) -> FirstDerivatives:
        """The V_j, reduced by ``derivatives.from_matrices`` or ``derivatives.from_sites``."""

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        """The ``Reductions`` for symmetric ``weights`` W. The terms of a repeated index add."""

    def curvature(self, weights: Tensor) -> Tensor:
        """The Hessian of <W, V(theta)> for constant symmetric W, in all the parameters."""


def chunk_divisor_for(matrices: int) -> int:
    """The ``chunk_divisor`` of a covariance that forms so many V_j."""
    return 1 + matrices // _MATRICES_PER_CHUNK


class Covariance(Protocol):
    """A covariance at one value of its parameters, which can be evaluated on any blocks."""

    @property
    def size(self) -> int:
        """The number of parameters."""

    @property
    def chunk_divisor(self) -> int:
        """How many times smaller than usual a chunk must be, to hold its first derivatives."""

    def on(self, sites: Any, rows: Tensor) -> BlockCovariance:
        """V at ``rows`` (blocks, sites), which index ``sites``. The engine only passes those on."""
