"""Prediction of test rows from training rows, with the covariance held and beta estimated again."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..._engine.likelihood.shards import Team
from ..likelihood.ep_observations import EpObservations
from ..likelihood.profiled import Profiled
from ..likelihood.propagation import Propagated
from ..model.families.family import Normal
from ..model.problem import Problem
from ..model.separation import is_separated
from ..reading.folds import Split
from ..search.estimates import Estimates
from ..search.inference import Inference
from ..search.stages import by_any_solver
from ..search.uncertainty import Uncertainty
from .prediction import Predictor

# EP without the test rows ends within about a hundredth of each value's standard deviation.
_GOAL = 1e-4
# A prior this faint moves no estimate, and lets the training rows lack a level of a covariate.
_RIDGE = 1e-8


def predict_splits(
    problem: Problem,
    estimates: Estimates,
    uncertainty: Uncertainty,
    splits: Iterable[Split],
    advance: Callable[[int], object],
) -> Normal:
    """Return standardised predictions shaped like ``problem.y``, with NaN in rows not tested."""
    latent = Normal(*np.full((2, *problem.y.shape), np.nan))
    for train, test in splits:
        gaussian, fit = (_propagated if problem.is_latent else _profiled)(problem, estimates, train)
        refitted = replace(estimates, beta=fit.beta, beta_covariance=fit.beta_covariance)
        runaway = problem.runaway_directions(train)
        predictor = Predictor(gaussian, refitted, problem.options.neighbors, uncertainty, runaway)
        rows, variables = problem.rows[test], problem.variable_index[test]
        new = predictor.points(problem.sites[test], variables, rows, problem.data.effects[rows])
        latent.mean[test], latent.variance[test] = predictor.standardised(
            new, problem.design[test], nugget=True, progress=False
        )
        advance(int(problem.observed[test].sum()))
    latent.variance[problem.observed] += problem.known_noise
    return latent


def _propagated(
    problem: Problem, estimates: Estimates, train: np.ndarray
) -> tuple[Problem, Propagated]:
    """Pseudo-observations depend on their neighbours, and so are found again."""
    assert estimates.pseudo_observations is not None
    observations = EpObservations(problem, Normal(*estimates.pseudo_observations))
    neighbors, state = problem.options.neighbors, estimates.parameters(problem)
    likelihood = observations.likelihood(Team(), neighbors, estimates.metric, _GOAL, train)
    rows, sides = problem.response_rows, problem.family.unbounded_sides(problem.responses)
    if not is_separated(problem.design[rows[train[rows]]], sides[train[rows]]):
        likelihood.ridge = _RIDGE  # a sample's prior would shrink a beta that is poorly known
    found = Propagated(problem, likelihood, problem.covariance(state), 1.0, _GOAL)
    found.remember()
    return problem.as_gaussian(observations.latest.sites, problem.observed & train[:, None]), found


def _profiled(
    problem: Problem, estimates: Estimates, train: np.ndarray
) -> tuple[Problem, Profiled]:
    gaussian = estimates.gaussian(problem).replaced(observed=problem.observed & train[:, None])
    covariance = problem.covariance(estimates.parameters(problem))

    def profiled(chosen: Problem) -> Profiled:
        inference = Inference(chosen, Team(), lambda search: None, None)
        stage = inference.stage(inference.profile_plan(), estimates.metric)
        found = Profiled(chosen, stage.likelihood, covariance, 1.0, prior=(_RIDGE, 0.0))
        stage.release()
        return found

    return gaussian, by_any_solver(gaussian, profiled)
