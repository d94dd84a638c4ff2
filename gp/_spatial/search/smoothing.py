"""How much sigma, rho and nu may vary, as chosen by the data.

The coefficients c of each log-factor have a normal prior, whose standard deviation t is that
factor's typical size. The sizes maximise Laplace's approximation to the marginal likelihood. With g
and F the gradient and information of the nll, and L = diag(1 / t^2), the nll's quadratic model has
its penalised minimum at c* = c - (F + L)^-1 (g + L c), and the best sizes solve

    t^2 = |c*|^2 / (the factor's share of tr((F + L)^-1 F)),

which is MacKay's rule. Sizes and parameters are improved in turn.
"""

from dataclasses import replace

import numpy as np

from .local_search import LocalSearch
from .multistage import MultistageFit, Stage
from .stages import variation_rungs

# The sizes start at a factor of about 1.3 either way. Below the least, a quantity changes by under
# 2% and is taken as constant; the greatest is a factor of 20, and keeps exp of a factor in range.
_FIRST_SIZE, _LEAST_SIZE, _GREATEST_SIZE = 0.25, 0.02, 3.0
# A size at most doubles in a round, since the quadratic model holds only near the present fit.
_GROWTH = 2.0
_ROUNDS, _STEPS_PER_ROUND, _RULE_ITERATIONS = 15, 2, 200
# The rounds end when no size changes by more than this, which is far less than the data can tell.
_SETTLED = 0.02
# Keeps F + L invertible along directions that neither the data nor the prior determine.
_RIDGE = 1e-6


def fit_variation(ladder: MultistageFit, stationary: LocalSearch) -> LocalSearch:
    found, top, problem = stationary, ladder.stage, ladder.problem
    sizes = (
        _FIRST_SIZE * np.ones(found.state.variation.shape[:2]) * (found.state.variance > 0)[:, None]
    )
    rounds = [replace(top, method="fisher", max_iterations=_STEPS_PER_ROUND, tolerance=_SETTLED)]
    if problem.varies_widely:
        *pilots, last = variation_rungs(problem)
        on_top = replace(top, method=last.method, max_iterations=1, tolerance=last.tolerance)
        rounds = [*map(ladder.stage_of, pilots), on_top]
    for stage in rounds:
        found = stage.start(found.state, found.surface.floor, sizes=sizes)
        ladder.best = found if stage is rounds[-1] else stationary
        _settle(stage, found)
        sizes = found.sizes
    steps = stationary.search.iterations + found.search.iterations
    if (constant := (sizes > 0) & (sizes <= _LEAST_SIZE)).any():
        found = top.start(found.state, found.surface.floor, sizes=np.where(constant, 0, sizes))
    found.search.iterations, ladder.best = steps, found
    return top.run(found)


def _settle(stage: Stage, climb: LocalSearch) -> None:
    """Improve the parameters and the sizes in turn."""
    for _ in range(_ROUNDS):
        converged, previous = stage.run(climb).search.converged, climb.sizes
        climb.resize(_best_sizes(climb, previous))
        if np.abs(climb.sizes - previous).max() < _SETTLED and converged:
            break


def _best_sizes(climb: LocalSearch, sizes: np.ndarray) -> np.ndarray:
    surface, z, state = climb.surface, climb.search.z, climb.state
    local, free = surface.local(z, 1), surface.free(z)
    information = (local.fisher - np.diag(surface.precision))[np.ix_(free, free)]
    coefficients = np.where(surface.precision > 0, state.vector(), 0)
    gradient = (local.gradient - surface.precision * coefficients)[free]
    greatest, places = np.minimum(_GROWTH * sizes, _GREATEST_SIZE), state.places().variation
    precision, best, shares = np.zeros((3, len(free)))
    for _ in range(_RULE_ITERATIONS):
        precision[places] = 1 / np.maximum(sizes, _LEAST_SIZE)[..., None] ** 2
        inverse = np.linalg.inv(information + np.diag(precision[free] + _RIDGE))
        best[free] = coefficients[free] - inverse @ (gradient + (precision * coefficients)[free])
        shares[free] = 1 - np.diag(inverse) * precision[free]
        squares = np.square(best[places]).sum(-1) / np.maximum(shares[places].sum(-1), _RIDGE)
        sizes = np.minimum(np.maximum(np.sqrt(squares), _LEAST_SIZE), greatest)
    return sizes


def freedom(climb: LocalSearch) -> np.ndarray:
    """The effective number of parameters in each log-factor: its share of tr((F + L)^-1 F)."""
    surface, z, places = climb.surface, climb.search.z, climb.state.places().variation
    shares = np.zeros(len(surface.precision))
    if surface.precision.any():
        free = surface.free(z)
        fisher = surface.local(z, 1).fisher[np.ix_(free, free)]
        inverse = np.linalg.inv(fisher + _RIDGE * np.eye(len(fisher)))
        shares[free] = 1 - np.diag(inverse) * surface.precision[free]
    return shares[places].sum(-1)
