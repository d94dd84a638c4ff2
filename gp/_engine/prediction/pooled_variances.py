"""Variances of kriging from all the sites of a large map, without a solve for each point.

They come from ``pooled_neighborhoods``. Solves check the points where those are likeliest to err,
and the neighbourhoods are doubled until they pass.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..sites.neighbors import build_tree, nearest
from ..solvers.interpolated_term import checked_rows
from ..solvers.solver import unit_columns
from ..solvers.terms import Field
from ..solvers.tree import Tree
from ..thresholds import THRESHOLDS
from .kriging import Factor, Known, Points, solver_of_sets, take
from .pooled_neighborhoods import PooledNeighborhoods

# A checked variance errs by at most this share. A halved neighbourhood, which serves an even map in
# half the time, has larger errors beside the checked ones, and so is held to half of it.
_CHECKED_ERROR = 0.03
# The solves that check it have two more digits.
_SOLVED_ERROR = _CHECKED_ERROR / 100
# A site that is left out has its error of prediction times this share as the error of its mean.
_DIAGONAL_ERROR = 2e-3
# A variance is a difference, which a solve leaves uncertain by this share of the field's.
SOLVED = 1e-11
# So many solves cost little more than one. A third are for the points that are far from any site,
# among so many. The rest are for those that halving a neighbourhood changes most, among so many.
_CHECKED, _SEARCHED, _COMPARED = 18, 2**14, 256
# After so many doublings, a point gets its own solve.
_EXACT = 4
# An empty pool has this many times the field's variance as its noise, so it tells nothing.
_EMPTY = 1e12


class PooledVariances:
    """``solver`` is that of all the ``known`` sites. ``doublings`` served the latest points."""

    def __init__(self, field: Field, known: Known, solver: Tree) -> None:
        self._field, self._known, self._solver, self.doublings = field, known, solver, 0
        self._built: dict[int, tuple[PooledNeighborhoods, Known]] = {}

    def at(
        self, new: Points, advance: Callable[[int], object], part: Field | None = None
    ) -> np.ndarray:
        """Those of the field, or of a ``part``, at ``new`` points."""
        if len(new) <= _CHECKED:
            self.doublings = _EXACT
            return self.after(_EXACT, new, part, advance)
        checked = new[self._doubtful_points(new)]
        # Halved neighbourhoods err more at a few points, which only the time of a fine grid repays.
        self.doublings = -1 if len(new) > len(self._known.points) else 0
        exact, floor = self._solved(checked, part or self._field)
        while self.doublings < _EXACT:
            errors = np.abs(self.after(self.doublings, checked, part) - exact)
            if (errors <= _CHECKED_ERROR * min(1, 2**self.doublings) * exact + floor).all():
                break
            self.doublings += 1
        return self.after(self.doublings, new, part, advance)

    def _solved(self, new: Points, part: Field) -> tuple[np.ndarray, np.ndarray]:
        """The variances by solves, and their errors from rounding. Conjugate gradients leave
        c^T V^-1 c with the square of their residual as its error."""
        prior, solver = part.variance(new.inputs).cpu().numpy(), self._solver
        share = max(SOLVED, _SOLVED_ERROR * (self.after(-1, new, part) / prior).min())
        white = solver.whitener.times(part.between(new.inputs, self._known.points.inputs).T)
        explained = (white * solver.run(white, share**0.5).solutions).sum(0)
        return prior - explained.cpu().numpy(), SOLVED * prior

    def after(
        self,
        doublings: int,
        new: Points,
        part: Field | None = None,
        advance: Callable[[int], object] = lambda count: None,
    ) -> np.ndarray:
        """The variances from one size of neighbourhood, unchecked."""
        found = np.empty(len(new))
        for factor, rows in self.factors(doublings, new) if len(new) else ():
            found[rows] = factor.kriged(take(new.inputs, rows), part)[1].cpu().numpy()
            advance(len(np.unique(rows)))
        return found

    def factors(self, doublings: int, new: Points) -> Iterator[tuple[Factor, np.ndarray]]:
        if doublings == _EXACT:
            exact = Factor(self._solver, self._field, self._known.points.inputs)
            batches = np.array_split(np.arange(len(new)), -(-len(new) // _CHECKED))
            yield from ((exact, rows) for rows in batches)
            return
        neighborhoods, pools = self._pools(doublings)
        for sets, rows in neighborhoods.batches(new.places, new.inputs.device):
            yield Factor.of(solver_of_sets(self._field, pools, sets)), rows

    def _doubtful_points(self, new: Points) -> np.ndarray:
        sample = np.random.default_rng(0).permutation(len(new))[:_SEARCHED]
        gaps = nearest(build_tree(self._known.points.places), new.places[sample], 1)[0][:, 0]
        ranks = len(sample) - np.geomspace(1, len(sample), _CHECKED // 3).round().astype(int)
        halved, usual = (self.after(doublings, new[sample[:_COMPARED]]) for doublings in (-1, 0))
        changed = np.abs(halved / usual - 1).argsort(kind="stable")[-2 * _CHECKED // 3 :]
        return sample[np.union1d(gaps.argsort(kind="stable")[ranks], changed)]

    def _pools(self, doublings: int) -> tuple[PooledNeighborhoods, Known]:
        if doublings not in self._built:
            known, neighbors = (
                self._known,
                int((THRESHOLDS.whitener_neighbors + 2) * 2**doublings) - 2,
            )
            found = PooledNeighborhoods(known.points.places, known.noise.cpu().numpy(), neighbors)
            points = known.points[found.pools.central]
            most = _EMPTY * float(self._field.variance(points.inputs).max() + known.noise.max())
            noise = known.noise.new_tensor(found.pools.noise.clip(max=most))
            self._built[doublings] = found, Known(points, noise, noise[:, None][:, :0])
        return self._built[doublings]

    def precision_diagonal(self) -> Tensor:
        """The diagonal of the inverse of the sites' covariance."""
        noise = self._known.noise
        rows = checked_rows(torch.arange(len(noise), device=noise.device), _CHECKED)
        # A loose solve has twice its digits in its own row.
        units = torch.cat(list(unit_columns(noise, rows)), dim=1)
        solved = self._solver.solve(units, is_loose=True)
        for doublings in range(_EXACT):
            shares = self._left_out(rows.cpu().numpy(), doublings) * solved[rows].diagonal()
            if (shares - 1).abs().max() <= _DIAGONAL_ERROR:
                return 1 / self._left_out(np.arange(len(noise)), doublings)
        return self._solver.inverse_diagonal()

    def _left_out(self, sites: np.ndarray, doublings: int) -> Tensor:
        """The variance of each of some ``sites``' values, given all the others. For the pool at its
        place, that is 1 / Q_ii. Any other rows at that place then add their precision."""
        (neighborhoods, pools), noise = self._pools(doublings), take(self._known.noise, sites)
        leaves, of_pool = neighborhoods.leaves[sites], torch.empty_like(noise)
        for sets, rows in neighborhoods.batches(self._known.points.places[sites], noise.device):
            units = noise.new_tensor(sets[:, :, None] == leaves[rows][:, None])
            white = solver_of_sets(self._field, pools, sets).whiten(units)
            of_pool[torch.as_tensor(rows, device=noise.device)] = 1 / white.square().sum(1)
        pooled = take(pools.noise, leaves)
        is_alone = torch.as_tensor(
            np.bincount(neighborhoods.leaves)[leaves] == 1, device=noise.device
        )
        others = (1 / pooled - 1 / noise).clamp(min=0).masked_fill(is_alone, 0)
        return noise + 1 / (1 / (of_pool - pooled).clamp(min=0) + others)
