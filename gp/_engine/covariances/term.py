"""The interface of one term of a covariance's ``Sum``."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ..solvers.terms import Factors
from .covariance import Reductions
from .derivatives import reduced
from .parameters import Parameters

# The columns of some points, by name. Each is (..., points, columns of that name).
Columns = Mapping[str, Tensor]


class TermBlocks(ABC):
    """A term on a batch of blocks. The methods are those of a ``BlockCovariance``."""

    by_site = False  # whether its derivatives are ``SiteDerivative``s

    @abstractmethod
    def matrix(self, derivatives_follow: bool) -> Tensor: ...

    @abstractmethod
    def derivatives(self) -> Iterator[Any]:
        """Each wanted index j, with V_j."""

    def reductions(self, weights: Tensor, columns: Tensor) -> list[Reductions]:
        return [reduced(weights, columns, *each) for each in self.derivatives()]

    @abstractmethod
    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None: ...


@dataclass(frozen=True)
class Term(ABC):
    """A term at one value of the ``parameters``. Derivatives that are not ``wanted`` may be left
    out. It adds nothing at points that lack the columns that it ``reads``."""

    parameters: Parameters
    wanted: Parameters
    reads: ClassVar[str] = "sites"

    @property
    @abstractmethod
    def matrices(self) -> int:
        """How many V_j it forms."""

    def stationary_parts(self) -> list[tuple["Term", Factors]] | None:
        """The term as a sum of ``Stationary`` ones, which have ``across``, or None if it is not."""
        return None

    def unlike_parts(self) -> list[tuple["Term", np.ndarray]]:
        """The term as a sum of parts that differ in which sites are near, each with the linear map
        that says so. There are none if one map serves the whole."""
        return []

    def across(self, left: Columns, right: Columns) -> TermBlocks:
        """The term on rectangular blocks."""
        raise NotImplementedError

    @abstractmethod
    def on(self, points: Columns) -> TermBlocks: ...

    @abstractmethod
    def between(self, left: Columns, right: Columns) -> Tensor: ...

    @abstractmethod
    def variance(self, points: Columns) -> Tensor: ...
