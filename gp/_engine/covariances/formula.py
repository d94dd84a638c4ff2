"""A term that is given by a formula in torch operations, and differentiated by autograd."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .term import Columns, Term, TermBlocks


@dataclass(frozen=True)
class Formula(Term):
    """``function(left, right, **values)`` is the covariance of sites (..., d) that broadcast. Its
    ``values`` are the arrays of ``Parameters.others`` with these ``names``."""

    function: Callable[..., Tensor]
    names: tuple[str, ...]

    @property
    def places(self) -> np.ndarray:
        others = self.parameters.places().others
        return np.concatenate([np.ravel(others[name]) for name in self.names])

    @property
    def matrices(self) -> int:
        return len(self.places)

    def values(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.parameters.vector()[self.places])

    def at(self, values: Tensor, left: Tensor, right: Tensor) -> Tensor:
        shapes = [np.shape(self.parameters.others[name]) for name in self.names]
        parts = map(Tensor.reshape, values.split([int(np.prod(s)) for s in shapes]), shapes)
        return self.function(left, right, **dict(zip(self.names, parts, strict=True)))

    def on(self, points: Columns) -> TermBlocks:
        return _Blocks(self, points["sites"])

    def between(self, left: Columns, right: Columns) -> Tensor:
        first, second = left["sites"].unsqueeze(-2), right["sites"].unsqueeze(-3)
        return self.at(self.values(first), first, second)

    def variance(self, points: Columns) -> Tensor:
        return self.at(self.values(points["sites"]), points["sites"], points["sites"])


@dataclass
class _Blocks(TermBlocks):
    term: Formula
    sites: Tensor

    def _at(self, values: Tensor) -> Tensor:
        return self.term.at(values, self.sites.unsqueeze(-2), self.sites.unsqueeze(-3))

    def matrix(self, derivatives_follow: bool) -> Tensor:
        return self._at(self.term.values(self.sites))

    def derivatives(self) -> Iterator[tuple[int, Tensor]]:
        jacobian = torch.func.jacfwd(self._at)(self.term.values(self.sites))
        return zip(self.term.places.tolist(), jacobian.movedim(-1, 0).contiguous(), strict=True)

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        at = torch.as_tensor(self.term.places, device=hessian.device)
        second = torch.func.hessian(lambda values: (weights * self._at(values)).sum())
        hessian[at[:, None], at] = second(self.term.values(self.sites))
