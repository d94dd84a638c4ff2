"""Kriging from all the sites of a large map, in time that is linear in the sites and new points.

The prediction is C V^-1 y, for the covariances C between new points and sites. That product goes
through a tree around both, whose order is raised until exact rows of C confirm it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers.forest import Forest
from ..solvers.interpolated_term import InterpolatedTerm, checked_rows, exact_rows, raised
from ..solvers.memory import TooSlow
from ..solvers.terms import Field, FieldCovariance, TiledTerm
from ..solvers.tree import Tree
from ..thresholds import THRESHOLDS
from .kriging import Factor, Known, Kriged, Kriging, NeighborhoodRule, Points, solver_of
from .pooled_variances import SOLVED, PooledVariances

# At the checked points, a prediction errs by at most this share of its deviation, in the root mean
# square. The worst of all points errs by about ten times that.
_MEAN_ERROR = 1e-3
# A tree takes so many new points at a time, which bounds its memory.
_NEW_POINTS = 2**19


def kriging_for(
    field: Field, known: Known, rule: NeighborhoodRule, order: np.ndarray | None = None
) -> Kriging:
    solver = None if rule.is_local(len(known.points)) else solver_of(field, known)
    if isinstance(solver, Tree):
        return TreeKriging(field, known, solver)
    return Kriging(field, known, rule, solver, order)


class TreeKriging(Kriging):
    """Its ``factors`` are of the pooled neighbourhoods that served the latest prediction, and never
    of halved ones: covariances between points need more sites than variances do."""

    solver: Tree

    def __init__(self, field: Field, known: Known, solver: Tree) -> None:
        super().__init__(field, known, NeighborhoodRule(None), solver)
        self.global_factor, self.variances = None, PooledVariances(field, known, solver)
        self._solved: tuple[Tensor, Tensor] | None = None

    def predict(
        self,
        new: Points,
        advance: Callable[[int], object] = lambda count: None,
        values: Tensor | None = None,
        part: Field | None = None,
    ) -> Kriged:
        variance = self.variances.at(new, advance, part)
        values = self.known.values if values is None else values
        return Kriged(self.interpolate(new, values, part), variance)

    def factors(self, new: Points) -> Iterator[tuple[Factor, np.ndarray]]:
        return self.variances.factors(max(0, self.variances.doublings), new)

    def interpolate(self, new: Points, values: Tensor, part: Field | None = None) -> np.ndarray:
        if self._solved is None or self._solved[0] is not values:
            self._solved = values, self.solver.solve(values)
        return self.products(new, self._solved[1], values, part).cpu().numpy()

    def products(
        self, new: Points, alphas: Tensor, values: Tensor, part: Field | None = None
    ) -> Tensor:
        """C ``alphas``, which are V^-1 ``values``."""
        sites, found = self.known.points, []
        # Each column's size in units of the errors of prediction. It is 1 for the data.
        sizes = (alphas * values).mean(0).clamp(min=torch.finfo(alphas.dtype).tiny).sqrt()
        for rows in np.array_split(np.arange(len(new)), len(new) // _NEW_POINTS + 1):
            some = new[rows]
            inputs = torch.cat([sites.inputs, some.inputs[:, : sites.inputs.shape[1]]])
            both = FieldCovariance(part or self.field, inputs, inputs[:, 0])
            terms = both.split(np.vstack([sites.places, some.places]))[0]
            found.append(
                functools.reduce(torch.add, (self._across(t, some, alphas, sizes) for t in terms))
            )
        return torch.cat(found)

    def _across(self, term: TiledTerm, new: Points, alphas: Tensor, sizes: Tensor) -> Tensor:
        """C alphas, for a ``term`` over the sites and then the ``new`` points."""
        n, m = len(alphas), len(new)
        rows = n + torch.arange(m, device=alphas.device)
        if n * m > THRESHOLDS.tree_entries * (n + m):
            with contextlib.suppress(TooSlow):
                return self._on_a_tree(term, new, alphas, sizes, checked_rows(rows))[n:]
        strips = rows.split(THRESHOLDS.solved_columns)
        return torch.cat([exact_rows(term, some, alphas) for some in strips])

    def _on_a_tree(
        self, term: TiledTerm, new: Points, alphas: Tensor, sizes: Tensor, rows: Tensor
    ) -> Tensor:
        assert term.factors is not None
        exact, checked = exact_rows(term, rows, alphas), new[rows.cpu().numpy() - len(alphas)]
        variances = alphas.new_tensor(self.variances.after(-1, checked))
        units = (variances + SOLVED * self.field.variance(checked.inputs)).sqrt()[:, None] * sizes
        grove = Forest(stays_raised=True).grove(term.factors, alphas)
        # A solve magnifies the errors of products, so it took a higher order than these need.
        order = max(1, *(each.interpolation.order - 1 for each in self.solver.terms))
        while True:
            interpolated = InterpolatedTerm(term, grove.interpolation(order, alphas), 0)
            found = interpolated.times(pad(alphas.T, (0, len(new)))).T
            error = float(((found[rows] - exact) / units).square().mean(0).max().sqrt())
            if error <= _MEAN_ERROR:
                return found
            order = raised(order, error / _MEAN_ERROR, alphas.dtype)
