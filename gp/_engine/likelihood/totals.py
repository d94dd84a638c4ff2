"""What a pass over the blocks adds up. The totals of separate shares of the blocks add too.

Each ``latents`` maps the number of a part that has knots or effects to a tensor on the CPU, which
``marginal`` uses to integrate them out.
"""

from dataclasses import dataclass, field, fields
from typing import Any, Protocol, Self

import numpy as np
from torch import Tensor

from ..covariances.covariance import Covariance


@dataclass(frozen=True)
class _Total:
    def __add__(self, other: Self) -> Self:
        def add(ours: Any, theirs: Any) -> Any:
            by_part = isinstance(ours, dict)
            return {part: ours[part] + theirs[part] for part in ours} if by_part else ours + theirs

        return type(self)(*(add(vars(self)[f.name], vars(other)[f.name]) for f in fields(self)))


@dataclass(frozen=True)
class Sums(_Total):
    """The log-determinant and the Gram matrix that ``block_sums`` defines."""

    logdet: float
    gram: np.ndarray
    latents: dict[int, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Scores(_Total):
    """The gradient and information of (logdet + tr(mix^T gram mix)) / 2 for a constant mix, in the
    covariance's parameters and, last of all, in the log of a factor on the whole covariance."""

    gradient: np.ndarray  # [j], without that factor
    information: np.ndarray  # [j, k], the average information
    second_derivatives: np.ndarray  # [j], as in ``Reductions``
    latents: dict[int, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Derivatives(_Total):
    """The ``Sums`` and their derivatives in the covariance's parameters j and k."""

    sums: Sums
    logdet: np.ndarray  # [j]
    gram: np.ndarray  # [j, :, :]
    fisher: np.ndarray  # [j, k], the expected information
    hessian: np.ndarray  # [j, k], of (logdet + tr(mix^T gram mix)) / 2 for a constant mix
    latents: dict[int, Tensor] = field(default_factory=dict)


class Likelihood(Protocol):
    """Sums over blocks. Each method raises NotPSDError if a block cannot be factorised."""

    count: int  # of the observations

    def sums(self, covariance: Covariance) -> Sums: ...

    def scores(self, covariance: Covariance, mix: np.ndarray) -> Scores: ...

    def derivatives(self, covariance: Covariance, mix: np.ndarray | None) -> Derivatives:
        """All the derivatives. Without ``mix``, the Hessian is not computed and is zero."""
