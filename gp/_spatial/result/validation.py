"""Cross-validation with the covariance held, and beta estimated again without each fold.

At the fitted beta, let e be a fold's errors of prediction from the other folds, and U those of the
design X. Without the fold, the information M about beta loses (Q X)^T U, and its score loses
(Q X)^T e, where Q is the inverse covariance. So

    delta = -(M - (Q X)^T U)^-1 (Q X)^T e,

the errors become e - U delta, and their variances gain U (M - (Q X)^T U)^-1 U^T.

Under expectation propagation, the pseudo-observations depend on their neighbours, and leaving out
one row moves them little. Larger folds then go to ``refitting``, as do splits that are no folds,
and folds under latent random effects or at crowded sites, of which a neighbourhood would see too
little.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.block_sums import Part
from ..._engine.prediction.kriging import NeighborhoodRule, solver_of
from ..._engine.prediction.leave_out import (
    krige_folds,
    krige_folds_locally,
    krige_folds_on_trees,
    precision_diagonal,
    precision_products,
    suits_trees,
)
from ..._engine.sites.blocks import Blocks
from ..._engine.sites.repeats import Repeats
from ..._engine.solvers.memory import check_numbers
from ..._listing import listing
from ..._optimize.progress import progress_bar
from ..._warnings import warn
from ..likelihood.ep_observations import knots_of
from ..likelihood.patterns import Observations, Pattern
from ..model.families.family import Normal
from ..model.neighbor_metric import neighbor_metric
from ..model.problem import Problem
from ..model.separation import given_directions
from ..reading.folds import Split, read_folds
from ..search.estimates import Estimates
from ..search.stages import is_on_a_tree
from ..search.uncertainty import Uncertainty
from .refitting import predict_splits
from .scores import CrossValidation, scored, side_by_side

# The other folds leave a direction of beta undetermined if they hold less than this share of it.
_UNDETERMINED = 1e-9
# Each row has a matrix over the coefficients, and each fold so many.
_MATRICES_PER_FOLD = 7


class _Errors(NamedTuple):
    """The errors of predicting one pattern's rows, at the fitted beta."""

    residuals: np.ndarray  # e, with a column for each replicate
    design: np.ndarray  # U
    variance: np.ndarray
    solved: np.ndarray  # Q X


def cross_validate(
    problem: Problem,
    estimates: Estimates,
    uncertainty: Uncertainty,
    folds: Any,
    variable: int | None,
    progress: bool | None,
) -> CrossValidation:
    latent = held_out(problem, estimates, uncertainty, folds, variable, progress)
    family, results = estimates.family(problem), []
    for v, each in enumerate(problem.variables):
        if variable in (None, v):
            of_rows = latent.take(problem.response_variables == v)
            results.append(scored(each.data, family, of_rows, each.y_scale))
    return results[0] if len(results) == 1 else side_by_side(results)


def held_out(
    problem: Problem,
    estimates: Estimates,
    uncertainty: Uncertainty,
    folds: Any,
    variable: int | None,
    progress: bool | None,
) -> Normal:
    """Predict each response from the other folds, on the link's scale. One that is not tested, or
    cannot be, has the mean NaN."""
    is_tested = np.full(problem.n, True) if variable is None else problem.variable_index == variable
    labels = _labels(problem, folds, is_tested)
    if isinstance(labels, np.ndarray) and _needs_refitting(problem):
        labels = [Split(labels != fold, labels == fold) for fold in range(labels.max() + 1)]
    with progress_bar(progress, "Cross-validating", problem.count) as bar:
        if isinstance(labels, list):
            mean, variance = predict_splits(problem, estimates, uncertainty, labels, bar.update)
            undetermined = _undetermined(problem, labels)
        else:
            gaussian = estimates.gaussian(problem)
            found, undetermined = _by_kriging(gaussian, estimates, labels, bar.update)

            def at(state: Parameters) -> Normal:
                other = replace(estimates, state=state.vector())
                return _by_kriging(gaussian, other, labels, lambda count: None)[0]

            known = np.zeros(problem.y.shape)
            known[problem.observed] = problem.known_noise  # which no parameter moves
            mean, variance = uncertainty.widened(found, at, known)
    if len(rows := np.unique(problem.rows[undetermined & is_tested])):
        warn(
            f"Rows {listing(rows)} (counting from 0) are not scored: the other folds say nothing "
            "of their covariates, as when a level occurs in one fold alone."
        )
    mean[undetermined] = np.nan
    unit, cells = problem.row_units[problem.response_rows], problem.observed
    return Normal(problem.base + unit * mean[cells], unit**2 * variance[cells])


def _rule(problem: Problem) -> NeighborhoodRule:
    return NeighborhoodRule(problem.options.neighbors, problem.options.many_inputs)


def _needs_refitting(problem: Problem) -> bool:
    """Rows at one site are averaged within each fold, unless their known noise differs."""
    is_uneven = problem.noise is not None and _rule(problem).is_local(problem.n)
    is_crowded = is_uneven and Repeats(problem.sites).is_crowded
    has_far_effects = _has_latent_effects(problem) or (problem.levels and is_on_a_tree(problem))
    return bool(problem.is_latent or is_crowded or has_far_effects)


def _has_latent_effects(problem: Problem) -> bool:
    return bool(problem.levels) and NeighborhoodRule(problem.options.neighbors).is_local(problem.n)


def _labels(problem: Problem, folds: Any, is_tested: np.ndarray) -> np.ndarray | list[Split] | None:
    """Return what ``read_folds`` does, for the problem's rows. A sample's variables leave together,
    and those that are not tested stay."""
    samples, sample = np.unique(problem.rows[is_tested], return_inverse=True)
    found = read_folds(folds, problem.data, samples)
    if isinstance(found, list):
        # A sample that lacks the tested variable is in no split, so it cannot be placed in time.
        masks = [[np.isin(problem.rows, samples[side]) for side in split] for split in found]
        return [Split(train | (test & ~is_tested), test & is_tested) for train, test in masks]
    if len(samples) == problem.n:
        return found
    labels = len(samples) + np.arange(problem.n)
    labels[is_tested] = sample if found is None else found[sample]
    return np.unique(labels, return_inverse=True)[1]


def _by_kriging(
    problem: Problem,
    estimates: Estimates,
    labels: np.ndarray | None,
    advance: Callable[[int], object],
) -> tuple[Normal, np.ndarray]:
    """Return standardised predictions shaped like ``problem.y``, and the rows whose mean the other
    folds leave undetermined."""
    state = estimates.parameters(problem)
    groups, x = np.arange(problem.n) if labels is None else labels, problem.design
    count, p = int(groups.max()) + 1, problem.p
    task = f"Cross-validating {problem.n:,} rows with {p:,} coefficients"
    entries = (problem.n + _MATRICES_PER_FOLD * count) * p**2
    check_numbers(entries, torch.device("cpu"), task, "Pass fewer folds or covariates")
    left_out = np.zeros((count, p, p))
    np.add.at(left_out, groups, x[:, :, None] * x[:, None] / problem.n)
    blind = _blind_directions(np.eye(p) - left_out)
    # Beside a pseudo-observation's noise, the blocks' precision has too few digits for the field.
    labels = groups if problem.is_latent and not _has_latent_effects(problem) else labels
    found = [
        (pattern, _errors(problem, state, estimates.beta, pattern, blocks, labels, advance))
        for pattern, blocks in Observations(problem).conditioned(
            problem.options.neighbors, estimates.metric
        )
    ]
    shift, covariance = _without_each_fold(problem, groups, blind, found)
    errors, variance = np.full((2, *problem.y.shape), np.nan)
    for pattern, (residuals, design, spread, _) in found:
        cells, of_rows = (pattern.rows[:, None], pattern.replicates), groups[pattern.rows]
        errors[cells] = residuals - (design * shift[of_rows]).sum(1, keepdims=True)
        from_beta = np.einsum("ia,iab,ib->i", design, covariance[of_rows], design)
        variance[cells] = (spread + from_beta)[:, None]
    if estimates.pseudo_observations is not None:
        variance[problem.observed] -= estimates.pseudo_observations[1]
    undetermined = np.einsum("ia,iab,ib->i", x, blind[groups], x) > _UNDETERMINED
    return Normal(problem.y - errors, variance), undetermined


def _errors(
    problem: Problem,
    state: Parameters,
    beta: np.ndarray,
    pattern: Pattern,
    blocks: list[Blocks],
    folds: np.ndarray | None,
    advance: Callable[[int], object],
) -> _Errors:
    field, metric = problem.covariance(state), neighbor_metric(problem, state)
    options, rule = problem.options, _rule(problem)
    observed = problem.observed[:, pattern.replicates[0]]
    by_fold, labels, kriged = pattern, None, None
    if folds is not None:
        by_fold = Pattern(problem, pattern.replicates, observed, folds[pattern.rows])
        labels = folds[pattern.rows][by_fold.repeats.first]
    known = by_fold.known_values(state, beta, metric)
    if options.neighbors is None or not (labels is None or rule.is_local(len(labels))):
        solver, repeats = solver_of(field, known), by_fold.repeats
        products = solver.solve(known.values)
        if labels is None:
            diagonal = precision_diagonal(field, known, solver)
        elif solver.is_linear and suits_trees(labels):
            kriged = krige_folds_on_trees(field, known, labels, advance)
        else:
            kriged = krige_folds(solver, known, products, labels, advance)
    else:
        knots, repeats = options.knots(options.neighbors), pattern.repeats
        if problem.levels:  # then the diagonal serves counts too, which need their own knots
            knots = knots_of(problem, options.neighbors)
        part = Part(pattern.sites, repeats.means(pattern.columns(beta)), 1, blocks)
        diagonal, products = precision_products(part.with_latents(knots, problem.levels), field)
        if labels is not None:
            kriged = krige_folds_locally(field, known, labels, rule, advance)
    columns = pattern.columns(beta)
    solved, means, z = (t.cpu().numpy() for t in (products, repeats.means(columns), columns))
    # From the means of m repeats to their rows, with the contrasts' share 1 - 1 / m of 1 / noise.
    m, noise = repeats.counts[repeats.group], state.nugget + pattern.known
    within = np.divide(1, noise, out=np.zeros(len(m)), where=m > 1)
    solved = solved[repeats.group] / m[:, None] + (z - means[repeats.group]) * within[:, None]
    if kriged is None:
        variance = 1 / (diagonal.cpu().numpy()[repeats.group] / m**2 + (1 - 1 / m) * within)
        errors = solved * variance[:, None]
        advance(len(m) * len(pattern.replicates))
    else:
        errors = z - kriged.values[by_fold.repeats.group]
        variance = kriged.variance[by_fold.repeats.group] + noise
    count = len(pattern.replicates)
    return _Errors(errors[:, :count], errors[:, count:], variance, solved[:, count:])


def _blind_directions(held: np.ndarray) -> np.ndarray:
    """Return the projections on the directions of beta that some rows say nothing of. The design is
    orthonormal, so their X^T X / n, ``held``, has the share of each direction that they hold."""
    shares, directions = np.linalg.eigh(held)
    return (directions * (shares < _UNDETERMINED)[..., None, :]) @ directions.mT


def _undetermined(problem: Problem, splits: list[Split]) -> np.ndarray:
    x, found = problem.design, np.zeros(problem.n, dtype=bool)
    for train, test in splits:
        blind = _blind_directions(x[train].T @ x[train] / problem.n)
        found[test] = (x[test] @ blind * x[test]).sum(1) > _UNDETERMINED
    return found


def _without_each_fold(
    problem: Problem, folds: np.ndarray, blind: np.ndarray, found: list[tuple[Pattern, _Errors]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each fold's delta and its covariance."""
    count, p, x = folds.max() + 1, problem.p, problem.design
    information, scores, lost = np.zeros((p, p)), np.zeros((count, p)), np.zeros((count, p, p))
    for pattern, errors in found:
        of_rows, solved = folds[pattern.rows], len(pattern.replicates) * errors.solved
        information += solved.T @ x[pattern.rows]
        np.add.at(lost, of_rows, solved[:, :, None] * errors.design[:, None])
        np.add.at(scores, of_rows, solved * errors.residuals.mean(1, keepdims=True))
    seen, left = np.eye(p) - blind, information - (lost + lost.mT) / 2
    covariance = seen @ np.linalg.inv(seen @ left @ seen + blind * np.trace(information)) @ seen
    if problem.separation:  # those directions stay where the fit held them back
        covariance = given_directions(covariance, problem.runaway_directions()) @ covariance
    return -np.einsum("fab,fb->fa", covariance, scores), covariance
