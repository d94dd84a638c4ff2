"""Sums and products of Matérn kernels, as a field of the engine, which a tree can serve."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.solvers.terms import Factors, Formula, Stationary
from ..nearness import Inputs, places_of

# After its scale, a term has each factor's two sets of points, order and lengthscales. Each of them
# has two axes after those of the batch.
PER_FACTOR = 4


class FormulaTerm(NamedTuple):
    """A term whose first tensor is its scale, and whose others are its formula's. The graph
    of its entries holds so many ``matrices``."""

    formula: Formula
    tensors: list[Tensor]
    matrices: int

    @property
    def factors(self) -> list[list[Tensor]]:
        return [self.tensors[k : k + PER_FACTOR] for k in range(1, len(self.tensors), PER_FACTOR)]


@dataclass(frozen=True)
class MaternField:
    """``points`` has each distinct column that the ``terms`` read, and ``columns`` says which each
    factor of each term reads. A rectangular matrix has its columns' points first."""

    terms: Sequence[FormulaTerm]
    columns: Sequence[Factors]
    points: Tensor

    @classmethod
    def of(cls, terms: Sequence[FormulaTerm]) -> "MaternField | None":
        """None if the points need a gradient, which a tree would put on its skeletons alone."""
        tables = [[factor[:2] for factor in term.factors] for term in terms]
        if not terms or any(x.requires_grad for each in tables for pair in each for x in pair):
            return None
        distinct: list[Tensor] = []

        def number(column: Tensor) -> int:
            same = (k for k, other in enumerate(distinct) if torch.equal(column, other))
            if (found := next(same, len(distinct))) == len(distinct):
                distinct.append(column)
            return found

        def numbers(x1: Tensor, x2: Tensor) -> tuple[int, ...]:
            is_square = torch.equal(x1, x2)
            both = x2 if is_square else torch.cat(_broadcast(x2, x1), -2)
            return tuple(map(number, both.unbind(-1)))

        columns = [tuple(numbers(*pair) for pair in each) for each in tables]
        return cls(terms, columns, torch.stack(torch.broadcast_tensors(*distinct), -1))

    @property
    def inputs(self) -> int:
        """The columns of the points, or of the widest tree if it has more."""
        return max(self.points.shape[-1], *(sum(map(len, set(each))) for each in self.columns))

    def places(self) -> np.ndarray:
        """The points, with each column over the shortest lengthscale that it has."""
        inverse = np.zeros(self.points.shape[-1])
        for term, columns in zip(self.terms, self.columns, strict=True):
            for (*_, lengthscale), own in zip(term.factors, columns, strict=True):
                np.maximum.at(inverse, list(own), 1 / lengthscale.detach().cpu().numpy().ravel())
        return places_of([Inputs(self.points, inverse, len(self.points))], len(self.points))[0]

    @property
    def stationary_parts(self) -> list[Stationary]:
        return [
            Stationary(replace(self, terms=[term], columns=[own]), tuple(sorted(set(own))))
            for term, own in zip(self.terms, self.columns, strict=True)
        ]

    def shared(self, points: Tensor) -> None:
        return None

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        every, found = slice(None), []
        for term, columns in zip(self.terms, self.columns, strict=True):
            tensors: list[Tensor] = []
            for (_, _, *others), own in zip(term.factors, columns, strict=True):
                tensors += [left[..., own], right[..., own], *(t.detach() for t in others)]
            found.append(term.formula(every, every, *tensors).mul_(term.tensors[0].detach()))
        return functools.reduce(Tensor.add_, found)

    def variance(self, points: Tensor) -> Tensor:
        total = functools.reduce(operator.add, (term.tensors[0].detach() for term in self.terms))
        return total.reshape(()).expand(points.shape[:-1])


def _broadcast(*tables: Tensor) -> list[Tensor]:
    batch = torch.broadcast_shapes(*(table.shape[:-2] for table in tables))
    return [table.expand(*batch, -1, -1) for table in tables]
