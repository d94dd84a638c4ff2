"""Kriging of each site from the sites of the other folds.

With Q = V^-1, the errors of predicting a fold f from the rest are Q_ff^-1 (Q z)_f, and their
covariance is Q_ff^-1 (Dubrule, 1983). Setting Q to zero between folds serves all folds at once.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..covariances.covariance import Covariance, Field
from ..likelihood import large_solvers
from ..likelihood.block_sums import BlockLikelihood, Part
from ..likelihood.marginal import MarginalLikelihood
from ..solvers.knots import KnotConditionals
from ..solvers.linalg import cholesky_with_jitter
from ..solvers.memory import check_memory
from ..solvers.strips import HEIGHT, StripCholesky
from .kriging import Factor, Known, Kriged, Kriging, NeighborhoodRule, large_solver, take

# Where its own fold holds more than this share of a site's neighbourhood, too little is left, and
# the site gets a new neighbourhood from the other folds.
_MOST_LEFT_OUT = 0.4
# Cells are this much wider than for prediction. That halves their number, and still leaves two
# rings of sites around every point.
_WIDER = 1.4
# Q F has a row for each site, so a pass finds only this many of its entries: 512 MB.
_SLAB_ENTRIES = 2**26


def precision_products(part: Part, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """The diagonal of Q, and Q times the part's columns. Q is the sum of the blocks' D; with latent
    values, less (Q F) (Q F)^T in the notation of ``knots``."""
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
            if isinstance(found, KnotConditionals):
                qf.index_add_(0, at, (found.root.mT @ found.loaded(slab)).flatten(0, 1))
        explained += qf.square_().sum(1)
    return (diagonal - explained)[: rows - part.knots], products[: rows - part.knots]


def krige_folds(
    field: Field,
    known: Known,
    folds: np.ndarray,
    rule: NeighborhoodRule,
    advance: Callable[[int], object],
) -> Kriged:
    """Krige every known site from the sites that are not in its fold."""
    count, device = len(folds), known.noise.device
    result = Kriged(np.empty(known.values.shape), np.empty(count))
    if not rule.is_local(count) and count > large_solvers.LARGE_FROM:
        return _by_columns(field, known, folds, advance)
    if not rule.is_local(count):
        check_memory(count, 6, device, "Cross-validating")
        everything = np.arange(count)[None]
        result.values[:], result.variance[:] = _within(field, known, folds, everything, everything)
        advance(count)
        return result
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
    for fold in np.unique(folds[~served]):
        rest, wanted = np.flatnonzero(folds != fold), np.flatnonzero((folds == fold) & ~served)
        order = _order_among(neighborhoods.order, folds != fold)
        kriged = Kriging(field, known[rest], rule, order).predict(known.points[wanted], advance)
        result.values[wanted], result.variance[wanted] = kriged
    return result


def large_precision_products(
    field: Field, known: Known, with_diagonal: bool
) -> tuple[Tensor, Tensor]:
    """What ``precision_products`` gives, exactly and for many sites. The diagonal is dear, and is
    1 unless it is asked for."""
    solver = large_solver(field, known.points.inputs, known.noise, known.points.places)
    diagonal = torch.ones_like(known.noise)
    if with_diagonal:
        for rows in torch.arange(len(diagonal), device=diagonal.device).split(HEIGHT):
            diagonal[rows] = torch.mul(*solver.half_solves(_unit_columns(rows, diagonal))).sum(0)
    return diagonal, solver.solve(known.values)


def _unit_columns(rows: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(len(like), len(rows)).scatter_(0, rows[None], 1.0)


def _by_columns(
    field: Field, known: Known, folds: np.ndarray, advance: Callable[[int], object]
) -> Kriged:
    """Krige all folds of many sites, from Q on one large fold or a few small ones at a time."""
    solver = large_solver(field, known.points.inputs, known.noise, known.points.places)
    products = solver.solve(known.values)
    result = Kriged(np.empty(known.values.shape), np.empty(len(folds)))
    sizes = np.bincount(folds)
    batches = ((np.cumsum(sizes) - sizes) // HEIGHT)[folds]
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        rows, labels = (torch.as_tensor(a, device=products.device) for a in (chosen, folds[chosen]))

        def strip(start: int, stop: int, rows: Tensor = rows, labels: Tensor = labels) -> Tensor:
            solved = solver.solve(_unit_columns(rows[start:stop], known.noise))
            return solved[rows[:stop]].T * (labels[start:stop, None] == labels[:stop])

        factor = StripCholesky(strip, len(rows))
        errors = factor.unwhiten(factor.whiten(products[rows]))
        places = torch.arange(len(rows), device=rows.device).split(HEIGHT)
        whitened = (factor.whiten(_unit_columns(some, errors)) for some in places)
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
    precision, values = Factor(field, known, sets).inverse(), take(known.values, sets)
    labels, index = (torch.as_tensor(a, device=values.device) for a in (folds[sets], positions))
    products = precision @ values
    factor = cholesky_with_jitter(precision.mul_(labels[:, :, None] == labels[:, None]))
    chosen = values.new_zeros(*sets.shape, positions.shape[1]).scatter_(1, index[:, None], 1.0)
    left = torch.linalg.solve_triangular(factor, chosen, upper=False)
    right = torch.linalg.solve_triangular(factor, products, upper=False)
    rows = np.take_along_axis(sets, positions, axis=1)
    variance = (left.square().sum(1) - take(known.noise, rows)).clamp(min=0)
    return (take(known.values, rows) - left.mT @ right).cpu().numpy(), variance.cpu().numpy()
