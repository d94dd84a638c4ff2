"""Cross-validation with the covariance held, and beta estimated again without each fold.

At the fitted beta, let e be a fold's errors of prediction from the other folds, and U those of the
design X. Without the fold, the information M about beta loses (Q X)^T U, and its score loses
(Q X)^T e, where Q is the inverse covariance. So

    delta = -(M - (Q X)^T U)^-1 (Q X)^T e,

the errors become e - U delta, and their variances gain U (M - (Q X)^T U)^-1 U^T.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..._engine.blocks import Blocks
from ..._engine.kriging import Reach
from ..._engine.leave_out import krige_folds, precision_products
from ..._engine.likelihood import Part
from ..._engine.parameters import Parameters
from ..._optimize.information import warn
from ..._optimize.progress import progress_bar
from ..model.neighbor_metric import neighbor_metric
from ..model.patterns import Observations, Pattern
from ..model.problem import Problem
from ..reading.folds import read_folds
from ..reading.messages import listing
from ..search.estimates import Estimates

# The other folds leave a direction of beta undetermined if they hold less than this share of it.
_UNDETERMINED = 1e-9


@dataclass(frozen=True)
class CrossValidation:
    """``mean`` and ``variance`` are shaped like y, and predict each response with its noise; they
    are NaN where there is none. ``coverage`` is that of 95% intervals."""

    mean: np.ndarray
    variance: np.ndarray
    rmse: float
    crps: float
    coverage: float


class _Errors(NamedTuple):
    """Of one pattern's rows, at the fitted beta."""

    residuals: np.ndarray  # e, with a column for each replicate
    design: np.ndarray  # U
    variance: np.ndarray
    pulls: np.ndarray  # Q X


def cross_validate(
    problem: Problem, estimates: Estimates, folds: Any, progress: bool | None
) -> CrossValidation:
    labels, state = read_folds(folds, problem.data, problem.rows), estimates.parameters(problem)
    groups = np.arange(problem.n) if labels is None else labels
    patterns = Observations(problem).conditioned(problem.options.neighbors, estimates.metric)
    total = sum(len(pattern.rows) for pattern, _ in patterns)
    with progress_bar(progress, "Cross-validating", total) as bar:
        found = [
            (pattern, _errors(problem, state, estimates.beta, pattern, blocks, labels, bar.update))
            for pattern, blocks in patterns
        ]
    shift, covariance, undetermined = _without_each_fold(problem, groups, found)
    errors, variance = np.full((2, *problem.data.y.shape), np.nan)
    for pattern, (residuals, design, spread, _) in found:
        cells, own = (problem.rows[pattern.rows, None], pattern.replicates), groups[pattern.rows]
        errors[cells] = residuals - (design * shift[own]).sum(1, keepdims=True)
        from_beta = np.einsum("ia,iab,ib->i", design, covariance[own], design)
        variance[cells] = (spread + from_beta)[:, None]
    if len(rows := problem.rows[undetermined]):
        errors[rows] = variance[rows] = np.nan
        warn(
            f"Rows {listing(rows)} (counting from 0) are not scored: the other folds say nothing "
            "of their covariates, as when a level occurs in one fold alone."
        )
    return _scored(problem.data.y, errors * problem.y_unit, variance * problem.y_unit**2)


def _errors(
    problem: Problem,
    state: Parameters,
    beta: np.ndarray,
    pattern: Pattern,
    blocks: list[Blocks],
    folds: np.ndarray | None,
    advance: Callable[[int], object],
) -> _Errors:
    field, repeats, columns = problem.covariance(state), pattern.repeats, pattern.columns(beta)
    options, averaged = problem.options, repeats.means(columns)
    part = Part(pattern.sites, averaged, 1, blocks)
    found = precision_products(part.with_knots(options.knots(options.neighbors)), field)
    diagonal, products, means, z = (t.cpu().numpy() for t in (*found, averaged, columns))
    # From the means of m repeats to their rows, with the contrasts' share 1 - 1 / m of 1 / noise.
    m, noise = repeats.counts[repeats.group], state.nugget + pattern.known
    within = np.divide(1, noise, out=np.zeros(len(m)), where=m > 1)
    pulls = products[repeats.group] / m[:, None] + (z - means[repeats.group]) * within[:, None]
    if folds is None:
        variance = 1 / (diagonal[repeats.group] / m**2 + (1 - 1 / m) * within)
        errors = pulls * variance[:, None]
        advance(len(m))
    else:
        own = folds[pattern.rows]
        by_fold = Pattern(
            problem, pattern.replicates, problem.observed[:, pattern.replicates[0]], own
        )
        known = by_fold.known_values(state, beta, neighbor_metric(problem, state))
        reach = Reach(options.neighbors, options.many_inputs)
        kriged = krige_folds(field, known, own[by_fold.repeats.first], reach, advance)
        errors = z - kriged.values[by_fold.repeats.group]
        variance = kriged.variance[by_fold.repeats.group] + noise
    count = len(pattern.replicates)
    return _Errors(errors[:, :count], errors[:, count:], variance, pulls[:, count:])


def _without_each_fold(
    problem: Problem, folds: np.ndarray, found: list[tuple[Pattern, _Errors]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each fold delta and its covariance, and for each row whether its mean is undetermined."""
    count, p, x = folds.max() + 1, problem.p, problem.design
    information, scores = np.zeros((p, p)), np.zeros((count, p))
    lost, held = np.zeros((2, count, p, p))
    for pattern, errors in found:
        own, pulls = folds[pattern.rows], len(pattern.replicates) * errors.pulls
        information += pulls.T @ x[pattern.rows]
        np.add.at(lost, own, pulls[:, :, None] * errors.design[:, None])
        np.add.at(scores, own, pulls * errors.residuals.mean(1, keepdims=True))
    # The design is orthonormal, so this is the share of each direction that the other folds hold.
    np.add.at(held, folds, x[:, :, None] * x[:, None] / problem.n)
    shares, directions = np.linalg.eigh(np.eye(p) - held)
    blind = (directions * (shares < _UNDETERMINED)[:, None]) @ directions.mT
    seen, left = np.eye(p) - blind, information - (lost + lost.mT) / 2
    covariance = seen @ np.linalg.inv(seen @ left @ seen + blind * np.trace(information)) @ seen
    undetermined = np.einsum("ia,iab,ib->i", x, blind[folds], x) > _UNDETERMINED
    return -np.einsum("fab,fb->fa", covariance, scores), covariance, undetermined


def _scored(y: np.ndarray, errors: np.ndarray, variance: np.ndarray) -> CrossValidation:
    """CRPS = sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), for z = error / sd."""
    scored = ~np.isnan(errors)
    if not scored.any():
        raise ValueError("No row can be predicted from the other folds. Choose smaller folds.")
    sd = np.sqrt(np.maximum(variance[scored], np.finfo(float).tiny))
    z = errors[scored] / sd
    density = np.exp(-np.square(z.clip(-40, 40)) / 2) / np.sqrt(2 * np.pi)  # it is 0 beyond 40
    crps = sd * (z * (2 * scipy.special.ndtr(z) - 1) + 2 * density - np.pi**-0.5)
    mean, variance = (a[:, 0] if y.shape[1] == 1 else a for a in (y - errors, variance))
    rmse, covered = np.sqrt(np.mean(errors[scored] ** 2)), np.abs(z) < scipy.special.ndtri(0.975)
    return CrossValidation(mean, variance, float(rmse), float(crps.mean()), float(covered.mean()))
