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

from .climb import Climb
from .ladder import Ladder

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


def fit_variation(ladder: Ladder, stationary: Climb) -> Climb:
    state, stage, floor = stationary.state, ladder.stage, stationary.surface.floor
    sizes = _FIRST_SIZE * np.ones(state.bumps.shape[:2]) * (state.variance > 0)[:, None]
    brief = replace(stage, method="fisher", max_iterations=_STEPS_PER_ROUND, tolerance=_SETTLED)
    steps = stationary.search.iterations
    for _ in range(_ROUNDS):
        climb = ladder.best = stage.start(state, floor, sizes=sizes)
        brief.run(climb)
        state, floor, steps = climb.state, climb.surface.floor, steps + climb.search.iterations
        previous, sizes = sizes, _best_sizes(climb, sizes)
        if np.abs(sizes - previous).max() < _SETTLED and climb.search.converged:
            break
    sizes = np.where(sizes > _LEAST_SIZE, sizes, 0)
    climb = ladder.best = stage.start(state, floor, sizes=sizes)
    climb.search.iterations = steps
    return stage.run(climb)


def _best_sizes(climb: Climb, sizes: np.ndarray) -> np.ndarray:
    surface, z, state = climb.surface, climb.search.z, climb.state
    local, free = surface.local(z, 1), surface.free(z)
    information = (local.fisher - np.diag(surface.precision))[np.ix_(free, free)]
    coefficients = np.where(surface.precision > 0, state.vector(), 0)
    gradient = (local.gradient - surface.precision * coefficients)[free]
    greatest, places = np.minimum(_GROWTH * sizes, _GREATEST_SIZE), state.places().bumps
    precision, best, shares = np.zeros((3, len(free)))
    for _ in range(_RULE_ITERATIONS):
        precision[places] = 1 / np.maximum(sizes, _LEAST_SIZE)[..., None] ** 2
        inverse = np.linalg.inv(information + np.diag(precision[free] + _RIDGE))
        best[free] = coefficients[free] - inverse @ (gradient + (precision * coefficients)[free])
        shares[free] = 1 - np.diag(inverse) * precision[free]
        squares = np.square(best[places]).sum(-1) / np.maximum(shares[places].sum(-1), _RIDGE)
        sizes = np.minimum(np.maximum(np.sqrt(squares), _LEAST_SIZE), greatest)
    return sizes


def freedom(climb: Climb) -> np.ndarray:
    """The effective number of parameters in each log-factor: its share of tr((F + L)^-1 F)."""
    surface, z, places = climb.surface, climb.search.z, climb.state.places().bumps
    shares = np.zeros(len(surface.precision))
    if surface.precision.any():
        free = surface.free(z)
        fisher = surface.local(z, 1).fisher[np.ix_(free, free)]
        inverse = np.linalg.inv(fisher + _RIDGE * np.eye(len(fisher)))
        shares[free] = 1 - np.diag(inverse) * surface.precision[free]
    return shares[places].sum(-1)
