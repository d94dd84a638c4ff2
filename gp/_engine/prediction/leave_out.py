"""Kriging of each site from the sites of the other folds.

With Q = V^-1, the errors of predicting a fold f from the rest are Q_ff^-1 (Q z)_f, and their
covariance is Q_ff^-1 (Dubrule, 1983). Setting Q to zero between folds serves all folds at once.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..covariances.covariance import Covariance
from ..likelihood.block_sums import BlockLikelihood, Part
from ..likelihood.marginal import MarginalLikelihood
from ..solvers.latents import LatentConditionals
from ..solvers.linalg import cholesky, cholesky_with_jitter
from ..solvers.solver import Solver, unit_columns
from ..solvers.strips import with_least_jitter
from ..solvers.terms import Field, SplitField
from ..solvers.tree import Tree
from ..thresholds import THRESHOLDS
from .kriging import Known, Kriged, NeighborhoodRule, solver_of, solver_of_sets, take
from .pooled_variances import PooledVariances
from .tree_kriging import kriging_for

# Where its own fold holds more than this share of a site's neighbourhood, too little is left, and
# the site gets a new neighbourhood from the other folds.
_MOST_LEFT_OUT = 0.4
# Cells are this much wider than for prediction. That halves their number, and still leaves two
# rings of sites around every point.
_WIDER = 1.4
# On a tree, a fold costs a fifth of a fit. More folds than this take so many neighbours instead.
_FEW_FOLDS, _WIDE = 20, 62
# Q F has a row for each site, so a pass finds only this many of its entries: 512 MB.
_SLAB_ENTRIES = 2**26


def precision_products(part: Part, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """The diagonal of Q, and Q times the part's columns. Q is the sum of the blocks' D; with latent
    values, less (Q F) (Q F)^T in the notation of ``latents``."""
    joint, rows = BlockLikelihood([part], 0), len(part.columns)
    posteriors = MarginalLikelihood(joint).posteriors(covariance)
    phi = posteriors[0].root.to(part.columns) if posteriors else part.columns.new_zeros(0, 0)
    explained = part.columns.new_zeros(rows)
    for slab in phi.split(max(1, _SLAB_ENTRIES // rows), dim=1):
        diagonal, products = torch.zeros_like(explained), torch.zeros_like(part.columns)
        qf = explained.new_zeros(rows, slab.shape[1])
        for chunk in joint.chunks(covariance, posteriors or None):
            at, found = chunk.rows.flatten(), chunk.conditionals
            diagonal.index_add_(0, at, found.precision_diagonal().flatten())
            products.index_add_(0, at, found.alphas.chunk(2, dim=-1)[0].flatten(0, 1))
            if isinstance(found, LatentConditionals):
                loaded = found.design.own(found.root) @ found.design.times(slab)
                qf.index_add_(0, at, (found.root.mT @ loaded).flatten(0, 1))
        explained += qf.square_().sum(1)
    return (diagonal - explained)[: rows - part.knots], products[: rows - part.knots]


def precision_diagonal(field: Field, known: Known, solver: Solver) -> Tensor:
    """The diagonal of Q, from the ``solver`` of all the sites. No neighbourhood has all the rows of
    an effect, so on a tree, with P the precision without effects and R their root,

        Q = P - P R (I + R^T P R)^-1 R^T P.
    """
    if not isinstance(solver, Tree):
        return solver.inverse_diagonal()
    assert isinstance(field, SplitField)
    if (root := field.shared(known.points.inputs)) is None:
        return PooledVariances(field, known, solver).precision_diagonal()
    sites = known.points.inputs[:, : known.points.places.shape[1]].contiguous()
    plain = replace(known, points=replace(known.points, inputs=sites))
    solved = (solver := solver_of(field, plain)).solve(root)
    among = root.T @ solved
    among.diagonal().add_(1)
    white = torch.linalg.solve_triangular(cholesky(among), solved.T, upper=False)
    return precision_diagonal(field, plain, solver) - white.square().sum(0)


def krige_folds_locally(
    field: Field,
    known: Known,
    folds: np.ndarray,
    rule: NeighborhoodRule,
    advance: Callable[[int], object],
) -> Kriged:
    """Krige every known site from the near sites that are not in its fold."""
    count, device = len(folds), known.noise.device
    result = Kriged(np.empty(known.values.shape), np.empty(count))
    neighborhoods = rule.neighborhoods(known.points, cell_width=_WIDER)
    served = np.zeros(count, dtype=bool)
    for sets, rows in neighborhoods.batches(known.points.places, device):
        matches = rows[:, :, None] == sets[:, None]
        left_out = (folds[rows][:, :, None] == folds[sets][:, None]).mean(-1)
        suits = matches.any(-1) & (left_out <= _MOST_LEFT_OUT)
        cells = suits.any(1)
        if cells.any():
            values, variance = _within(field, known, folds, sets[cells], matches.argmax(-1)[cells])
            chosen = rows[suits]
            result.values[chosen] = values[suits[cells]]
            result.variance[chosen] = variance[suits[cells]]
            served[chosen] = True
            advance(len(np.unique(chosen)))
    _from_the_rest(field, known, folds, ~served, rule, advance, result, neighborhoods.order)
    return result


def suits_trees(folds: np.ndarray) -> bool:
    """Whether the folds are few, or the sites too many for one wide neighbourhood."""
    return len(np.unique(folds)) <= _FEW_FOLDS or NeighborhoodRule(_WIDE).is_local(len(folds))


def krige_folds_on_trees(
    field: Field, known: Known, folds: np.ndarray, advance: Callable[[int], object]
) -> Kriged:
    """Krige each fold from all the others if they are few, and otherwise from wide
    neighbourhoods."""
    if len(np.unique(folds)) > _FEW_FOLDS:
        return krige_folds_locally(field, known, folds, NeighborhoodRule(_WIDE), advance)
    result = Kriged(np.empty(known.values.shape), np.empty(len(folds)))
    every = np.ones(len(folds), dtype=bool)
    _from_the_rest(field, known, folds, every, NeighborhoodRule(None), advance, result)
    return result


def _from_the_rest(
    field: Field,
    known: Known,
    folds: np.ndarray,
    is_wanted: np.ndarray,
    rule: NeighborhoodRule,
    advance: Callable[[int], object],
    result: Kriged,
    order: np.ndarray | None = None,
) -> None:
    """Fill in the wanted rows of ``result``, a fold at a time."""
    for fold in np.unique(folds[is_wanted]):
        rest, wanted = np.flatnonzero(folds != fold), np.flatnonzero((folds == fold) & is_wanted)
        among = None if order is None else _order_among(order, folds != fold)
        kriged = kriging_for(field, known[rest], rule, among).predict(known.points[wanted], advance)
        result.values[wanted], result.variance[wanted] = kriged


def krige_folds(
    solver: Solver,
    known: Known,
    products: Tensor,
    folds: np.ndarray,
    advance: Callable[[int], object],
) -> Kriged:
    """Krige every site exactly, from Q on one large fold or a few small ones at a time.
    ``products`` is Q times the known values."""
    result = Kriged(np.empty(known.values.shape), np.empty(len(folds)))
    sizes = np.bincount(folds)
    batches = ((np.cumsum(sizes) - sizes) // THRESHOLDS.solved_columns)[folds]
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        rows, labels = (torch.as_tensor(a, device=products.device) for a in (chosen, folds[chosen]))

        def strip(start: int, stop: int, rows: Tensor = rows, labels: Tensor = labels) -> Tensor:
            solved = solver.solve(next(unit_columns(known.noise, rows[start:stop])))
            return solved[rows[:stop]].T * (labels[start:stop, None] == labels[:stop])

        factor = with_least_jitter(strip, len(rows), THRESHOLDS.solved_columns)
        errors = factor.unwhiten(factor.whiten(products[rows]))
        whitened = map(factor.whiten, unit_columns(errors))
        variance = torch.cat([each.square().sum(0) for each in whitened]) - known.noise[rows]
        result.values[chosen] = (known.values[rows] - errors).cpu().numpy()
        result.variance[chosen] = variance.clamp(min=0).cpu().numpy()
        advance(len(chosen))
    return result


def _order_among(order: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The order of the sites in the mask ``kept``, as numbered among themselves."""
    return (np.cumsum(kept) - 1)[order[kept[order]]]


def _within(
    field: Field, known: Known, folds: np.ndarray, sets: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Krige the sites at ``positions`` in each of ``sets``, from that set's other folds."""
    precision, values = solver_of_sets(field, known, sets).inverse(), take(known.values, sets)
    labels, index = (torch.as_tensor(a, device=values.device) for a in (folds[sets], positions))
    products = precision @ values
    factor = cholesky_with_jitter(precision.mul_(labels[:, :, None] == labels[:, None]))
    chosen = values.new_zeros(*sets.shape, positions.shape[1]).scatter_(1, index[:, None], 1.0)
    left = torch.linalg.solve_triangular(factor, chosen, upper=False)
    right = torch.linalg.solve_triangular(factor, products, upper=False)
    rows = np.take_along_axis(sets, positions, axis=1)
    variance = (left.square().sum(1) - take(known.noise, rows)).clamp(min=0)
    return (take(known.values, rows) - left.mT @ right).cpu().numpy(), variance.cpu().numpy()
