"""Kriging from all the sites of a large map, in time that is linear in the sites and new points.

The prediction is C V^-1 y, for the covariances C between new points and sites. That product goes
through a tree around both. A variance would need a solve of its own, so it comes from a pooled
neighbourhood. Each is checked against exact values at some of the new points.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..sites.neighbors import build_tree, nearest
from ..solvers.forest import Forest
from ..solvers.interpolated_term import InterpolatedTerm, checked_rows, exact_rows, raised
from ..solvers.memory import TooSlow
from ..solvers.terms import Field, FieldCovariance, TiledTerm
from ..solvers.tree import Tree
from ..thresholds import THRESHOLDS
from .kriging import (
    ROUNDING,
    Factor,
    Known,
    Kriged,
    Kriging,
    NeighborhoodRule,
    Points,
    solver_of,
    solver_of_sets,
    take,
)
from .pooled_neighborhoods import PooledNeighborhoods

# At the checked points, a variance errs by at most this share, and a mean by this share of its
# deviation, in the root mean square. Elsewhere they may err by twice and ten times that.
_VARIANCE_ERROR, _MEAN_ERROR = 0.02, 1e-3
# A variance is a difference, which a solve leaves uncertain by this share of the field's.
_SOLVED = 1e-11
# So many variances cost little more than one. A third are of the points farthest from any site,
# among a sample of so many.
_CHECKED, _SAMPLE = 18, 2**14
# Pooled neighbourhoods are doubled so many times, after which each point gets its own solve.
_DOUBLINGS = 3
# A tree takes so many new points at a time, which bounds its memory.
_NEW_POINTS = 2**19
# An empty pool has this many times the field's variance as its noise, so it tells nothing.
_EMPTY = 1e12


def kriging_for(
    field: Field, known: Known, rule: NeighborhoodRule, order: np.ndarray | None = None
) -> Kriging:
    solver = None if rule.is_local(len(known.points)) else solver_of(field, known)
    if isinstance(solver, Tree):
        return TreeKriging(field, known, rule, solver)
    return Kriging(field, known, rule, solver, order)


class TreeKriging(Kriging):
    """Its ``factors`` are of the neighbourhoods that served the latest prediction."""

    solver: Tree

    def __init__(self, field: Field, known: Known, rule: NeighborhoodRule, solver: Tree) -> None:
        self.field, self.known, self.rule, self.solver = field, known, rule, solver
        self.global_factor, self.exact = None, Factor(solver, field, known.points.inputs)
        self._pooled: dict[int, tuple[PooledNeighborhoods, Known]] = {}
        self._doublings: int | None = 0  # or None, if none serves
        self._solved: tuple[Tensor, Tensor] | None = None

    def predict(
        self,
        new: Points,
        advance: Callable[[int], object] = lambda count: None,
        values: Tensor | None = None,
        part: Field | None = None,
    ) -> Kriged:
        variance = self.variances(new, advance, part)
        values = self.known.values if values is None else values
        return Kriged(self.interpolate(new, values, part), variance)

    def variances(
        self, new: Points, advance: Callable[[int], object], part: Field | None = None
    ) -> np.ndarray:
        rows = self._checked_points(new)
        exact = self._variances(new[rows], None, part)
        floor = _SOLVED * (part or self.field).variance(take(new.inputs, rows)).cpu().numpy()
        for self._doublings in [*range(_DOUBLINGS + 1), None]:
            if self._doublings is not None:
                errors = np.abs(self._variances(new[rows], self._doublings, part) - exact)
                if DEBUG:
                    print("   variance check", self._doublings, (errors / exact).max())
                if (errors <= _VARIANCE_ERROR * exact + floor).all():
                    break
        if len(rows) < len(new):
            return self._variances(new, self._doublings, part, advance)
        advance(len(new))
        return exact

    def interpolate(self, new: Points, values: Tensor, part: Field | None = None) -> np.ndarray:
        if self._solved is None or self._solved[0] is not values:
            self._solved = values, self.solver.solve(values)
        return self.products(new, self._solved[1], values, part)

    def products(
        self, new: Points, alphas: Tensor, values: Tensor, part: Field | None = None
    ) -> np.ndarray:
        """C ``alphas``, which are V^-1 ``values``."""
        sites, found = self.known.points, []
        # Each column's size in units of the errors of prediction. It is 1 for the data.
        sizes = (alphas * values).mean(0).clamp(min=torch.finfo(alphas.dtype).tiny).sqrt()
        for rows in np.array_split(np.arange(len(new)), len(new) // _NEW_POINTS + 1):
            some = new[rows]
            inputs = torch.cat([sites.inputs, some.inputs[:, : sites.inputs.shape[1]]])
            both = FieldCovariance(part or self.field, inputs, inputs[:, 0])
            terms = both.split(np.vstack([sites.places, some.places]))[0]
            found.append(sum(self._across(term, some, alphas, sizes) for term in terms))
        return torch.cat(found).cpu().numpy()  # type: ignore[arg-type]

    def _across(self, term: TiledTerm, new: Points, alphas: Tensor, sizes: Tensor) -> Tensor:
        """C alphas, for a ``term`` over the sites and then the ``new`` points."""
        n, m = len(alphas), len(new)
        rows = n + torch.arange(m, device=alphas.device)
        if n * m > THRESHOLDS.tree_entries * (n + m):
            with contextlib.suppress(TooSlow):
                return self._on_a_tree(term, new, alphas, sizes, checked_rows(rows))[n:]
        return torch.cat(
            [exact_rows(term, some, alphas) for some in rows.split(THRESHOLDS.strip_height)]
        )

    def _on_a_tree(
        self, term: TiledTerm, new: Points, alphas: Tensor, sizes: Tensor, rows: Tensor
    ) -> Tensor:
        assert term.factors is not None
        exact = exact_rows(term, rows, alphas)
        variances = self._variances(new[rows.cpu().numpy() - len(alphas)], 0, None)
        units = alphas.new_tensor(variances + _SOLVED * variances.max()).sqrt()[:, None] * sizes
        grove, padded = (
            Forest(stays_raised=True).grove(term.factors, alphas),
            pad(alphas, (0, 0, 0, len(new))),
        )
        order = max(each.interpolation.order for each in self.solver.terms)
        while True:
            interpolated = InterpolatedTerm(term, grove.interpolation(order, alphas), 0)
            found = interpolated.times(padded.T).T
            excess = (
                float(((found[rows] - exact) / units).square().mean(0).max().sqrt()) / _MEAN_ERROR
            )
            if DEBUG:
                print("   mean check", order, excess)
            if excess <= 1:
                return found
            order = raised(order, excess, alphas.dtype)

    def _checked_points(self, new: Points) -> np.ndarray:
        if len(new) <= _CHECKED:
            return np.arange(len(new))
        sample = np.random.default_rng(0).permutation(len(new))[:_SAMPLE]
        gaps = nearest(build_tree(self.known.points.places), new.places[sample], 1)[0][:, 0]
        ranks = len(sample) - np.geomspace(1, len(sample), _CHECKED // 3).astype(int)
        return np.union1d(sample[gaps.argsort(kind="stable")[ranks]], sample[: 2 * _CHECKED // 3])

    def _variances(
        self,
        new: Points,
        doublings: int | None,
        part: Field | None,
        advance: Callable[[int], object] = lambda count: None,
    ) -> np.ndarray:
        found = np.empty(len(new))
        for factor, rows in self._factors(new, doublings):
            inputs = take(new.inputs, rows)
            (cross, other), prior = (
                factor.cross(inputs, part),
                (part or self.field).variance(inputs),
            )
            found[rows] = (
                torch.maximum(prior - (cross * other).sum(-2), ROUNDING * prior).cpu().numpy()
            )
            advance(len(np.unique(rows)))
        return found

    def factors(self, new: Points) -> Iterator[tuple[Factor, np.ndarray]]:
        return self._factors(new, self._doublings)

    def _factors(self, new: Points, doublings: int | None) -> Iterator[tuple[Factor, np.ndarray]]:
        if doublings is None:
            batches = np.array_split(np.arange(len(new)), len(new) // _CHECKED + 1)
            yield from ((self.exact, rows) for rows in batches if len(rows))
            return
        if doublings not in self._pooled:
            self._pooled[doublings] = self._pools(doublings)
        neighborhoods, pools = self._pooled[doublings]
        for sets, rows in neighborhoods.batches(new.places, new.inputs.device):
            yield Factor.of(solver_of_sets(self.field, pools, sets)), rows

    def _pools(self, doublings: int) -> tuple[PooledNeighborhoods, Known]:
        known, neighbors = self.known, (THRESHOLDS.whitener_neighbors + 2) * 2**doublings - 2
        found = PooledNeighborhoods(known.points.places, known.noise.cpu().numpy(), neighbors)
        points = known.points[found.central]
        most = _EMPTY * (self.field.variance(points.inputs).max() + known.noise.max())
        noise = known.noise.new_tensor(found.noise).clamp(max=most)
        return found, Known(points, noise, noise[:, None][:, :0])


import os

DEBUG = os.environ.get("DEBUG")
