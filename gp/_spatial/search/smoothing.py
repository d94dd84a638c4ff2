"""How much sigma, rho and nu may vary, as chosen by the data.

The coefficients c of each log-factor have a normal prior, whose standard deviation t is that
factor's typical scale. The scales maximise Laplace's approximation to the marginal likelihood. With
g and F the gradient and information of the nll, and L = diag(1 / t^2), the nll's quadratic model
has its penalised minimum at c* = c - (F + L)^-1 (g + L c), and the best scales solve

    t^2 = |c*|^2 / (the factor's share of tr((F + L)^-1 F)),

which is the rule of MacKay (1992). Scales and parameters are improved in turn.
"""

import numpy as np

from .inference import Stage
from .local_search import LocalSearch
from .multistage import MultistageFit
from .stages import variation_plans

# The scales start at a factor of about 1.3 either way. Below the least, a quantity changes by under
# 2% and is taken as constant; the greatest is a factor of 20, and keeps exp of a factor in range.
_FIRST_SCALE, _LEAST_SCALE, _GREATEST_SCALE = 0.25, 0.02, 3.0
# A scale at most doubles in a round, since the quadratic model holds only near the present fit.
_GROWTH = 2.0
_ROUNDS, _STEPS_PER_ROUND, _RULE_ITERATIONS = 15, 2, 200
# The rounds end when no scale changes by more than this, which is far less than the data can tell.
_SETTLED = 0.02
# Keeps F + L invertible along directions that neither the data nor the prior determine.
_RIDGE = 1e-6


def fit_variation(fit: MultistageFit, stationary: LocalSearch) -> LocalSearch:
    found, final, problem = stationary, fit.stage, fit.problem
    scales = np.outer(found.state.variance > 0, np.full(len(problem.options.varying), _FIRST_SCALE))
    rounds = [final.with_plan(method="fisher", iterations=_STEPS_PER_ROUND, tolerance=_SETTLED)]
    if fit.inference.settings.has_large_variation:
        *pilots, last = variation_plans(problem)
        rounds = [fit.inference.stage(plan, fit.metric) for plan in pilots]
        rounds.append(Stage(fit.inference, final.likelihood, last))
    for stage in rounds:
        found = stage.start(found.state, found.objective.jitter, prior_scales=scales)
        fit.best = found if stage is rounds[-1] else stationary
        _settle(stage, found)
        scales = found.prior_scales
    steps = stationary.search.iterations + found.search.iterations
    if (constant := (scales > 0) & (scales <= _LEAST_SCALE)).any():
        found = final.start(
            found.state, found.objective.jitter, prior_scales=np.where(constant, 0, scales)
        )
    found.search.iterations, fit.best = steps, found
    return final.run(found)


def _settle(stage: Stage, local: LocalSearch) -> None:
    """Improve the parameters and the scales in turn."""
    for _ in range(_ROUNDS):
        converged, previous = stage.run(local).search.converged, local.prior_scales
        local.set_prior_scales(_best_scales(local, previous))
        if np.abs(local.prior_scales - previous).max() < _SETTLED and converged:
            break


def _best_scales(local: LocalSearch, scales: np.ndarray) -> np.ndarray:
    objective, z, state = local.objective, local.search.z, local.state
    found, free = objective.derivatives(z, 1), objective.free(z)
    information = (found.fisher - np.diag(objective.precision))[np.ix_(free, free)]
    coefficients = np.where(objective.precision > 0, state.vector(), 0)
    gradient = (found.gradient - objective.precision * coefficients)[free]
    greatest, places = np.minimum(_GROWTH * scales, _GREATEST_SCALE), state.places().variation
    precision, best, shares = np.zeros((3, len(free)))
    for _ in range(_RULE_ITERATIONS):
        precision[places] = 1 / np.maximum(scales, _LEAST_SCALE)[..., None] ** 2
        inverse = np.linalg.inv(information + np.diag(precision[free] + _RIDGE))
        best[free] = coefficients[free] - inverse @ (gradient + (precision * coefficients)[free])
        shares[free] = 1 - np.diag(inverse) * precision[free]
        squares = np.square(best[places]).sum(-1) / np.maximum(shares[places].sum(-1), _RIDGE)
        scales = np.minimum(np.maximum(np.sqrt(squares), _LEAST_SCALE), greatest)
    return scales


def effective_parameters(local: LocalSearch) -> np.ndarray:
    """Return the effective number of parameters in each log-factor: its share of tr((F + L)^-1
    F)."""
    objective, z, places = local.objective, local.search.z, local.state.places().variation
    shares = np.zeros(len(objective.precision))
    if objective.precision.any():
        free = objective.free(z)
        fisher = objective.derivatives(z, 1).fisher[np.ix_(free, free)]
        inverse = np.linalg.inv(fisher + _RIDGE * np.eye(len(fisher)))
        shares[free] = 1 - np.diag(inverse) * objective.precision[free]
    return shares[places].sum(-1)
