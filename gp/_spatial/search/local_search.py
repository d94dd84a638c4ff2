"""One local search of the likelihood, from one start."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.linalg import JITTERS
from ..._optimize.minimize import TOLERANCE, Search, minimize
from ..._optimize.secant import UpdatedHessian
from ..model.parameter_names import with_held
from ..model.problem import Problem
from .ep_objective import LatentSurface
from .objective import Surface

MAX_ITERATIONS = 200
# The ratios' offset follows the covariance's small eigenvalues, and is reset this often. BFGS
# forgets its curvature at a reset, so it runs longer.
_ROUND = {"newton": 10, "fisher": 10, "bfgs": 50}
# A nugget below this share of those eigenvalues hardly changes the likelihood.
_OFFSET_SHARE = 0.1
# With eigenvalues this many times the least floor, a covariance needs none.
_CLEAR_OF_FLOOR = 10
# The average information aims at this share of the tolerance, so that one Hessian may confirm it.
_APPROACH_SHARE = 0.5
# A trust region this small shows that its curvature is too rough for the place.
_SHORT_STEP = 0.1
# Closely correlated variables make narrow, bent valleys. A first step is of ten standard errors.
_JOINT_ERROR_SHARE = 0.01


class LocalSearch:
    """``fixed`` names parameters as ``result.names`` does, in the data's units. A component that
    starts with no variance stays out. ``sizes`` are the prior standard deviations of each
    component's log-factors; one that is 0, as by default, is constant or held."""

    def __init__(
        self,
        problem: Problem,
        likelihood: Any,
        start: Parameters,
        fixed: Mapping[str, float],
        floor: float = 0.0,
        sizes: np.ndarray | None = None,
    ) -> None:
        start, held = with_held(problem, start, fixed)
        self.sizes = np.zeros(start.variation.shape[:2]) if sizes is None else sizes
        constant = self.sizes == 0
        start.variation[constant], held.variation[constant] = (
            problem.blank().variation[constant],
            True,
        )
        self.surface = (LatentSurface if problem.is_latent else Surface)(
            problem, likelihood, start, held, floor, _precision(start, self.sizes)
        )
        offset = _OFFSET_SHARE * start.nugget / start.variance.max() or 1.0
        self.search = Search(self.surface.rebase(start, offset), rounding=self.surface.rounding)
        self.search.error_share = _JOINT_ERROR_SHARE * problem.is_joint

    @property
    def state(self) -> Parameters:
        return self.surface.state(self.search.z)

    @property
    def value(self) -> float:
        """The negative log-likelihood with any penalty, or inf if the covariance is singular."""
        try:
            return self.surface.value(self.search.z)
        except NotPSDError:
            return math.inf

    @property
    def eigenvalue(self) -> float:
        """A typical small one of the covariance, over the scale."""
        return self.surface.expansion(self.search.z, 1).eigenvalue

    def resize(self, sizes: np.ndarray) -> None:
        """Change the sizes that are not 0. What is known of the likelihood stays."""
        self.sizes = np.where(self.sizes > 0, sizes, 0)
        self.surface.precision = _precision(self.state, self.sizes)
        self.search.converged = False

    def run(
        self,
        method: str,
        report: Callable[[Search], None] = lambda search: None,
        max_iterations: int = MAX_ITERATIONS,
        tolerance: float = TOLERANCE,
    ) -> "LocalSearch":
        """Go on, for at most ``max_iterations`` more steps. Where the covariance becomes singular
        to rounding, the nugget gets a floor."""
        surface, search = self.surface, self.search
        limit, may_lower = search.iterations + max_iterations, True
        search.converged = False
        # Where a Hessian costs many gradients, it waits until the average information is done.
        approaching = surface.averaged and method != "bfgs"
        while not (search.converged or search.stalled or search.iterations >= limit):
            if approaching:
                approaching = self._approach(report, tolerance, then_newton=method == "newton")
            else:
                curved = method == "newton" and search.iterations >= search.scoring_steps
                self._rebase(2 if curved else 1)
                steps = min(_ROUND[method], limit - search.iterations)
                if surface.averaged and method == "newton":
                    self._spare_hessians(steps, report, tolerance)
                else:
                    minimize(surface, search, method, steps, report, tolerance)
            if surface.problem.family.is_discrete:  # every count has noise of its own
                continue
            singular = not surface.floor and self.eigenvalue < JITTERS[0]
            if (singular or search.stalled) and surface.floor < JITTERS[-1]:
                self._set_floor(min(floor for floor in JITTERS if floor > surface.floor))
            elif search.converged and surface.floor and may_lower:
                may_lower = False  # the path may only have passed through a singular region
                if self.eigenvalue > _CLEAR_OF_FLOOR * surface.floor:
                    self._lower_floor()
        return self

    def _rebase(self, order: int) -> None:
        """The derivatives come first, so that one pass serves the new coordinates too."""
        surface, z = self.surface, self.search.z
        surface.expansion(z, order)
        relevance = surface.range_errors(z) if surface.problem.has_many_ranges else 0.0
        self.search.z = surface.rebase(self.state, _OFFSET_SHARE * self.eigenvalue, relevance)

    def _approach(
        self, report: Callable[[Search], None], tolerance: float, then_newton: bool
    ) -> bool:
        """One step by the average information. Returns whether such steps go on."""
        search = self.search
        self._rebase(1)
        near = max(_APPROACH_SHARE * tolerance, self.surface.nearest_approach)
        goal = near if then_newton else tolerance
        minimize(self.surface, search, "fisher", 1, report, goal)
        is_bent = self.surface.problem.is_latent or self.surface.problem.is_joint
        is_stuck = search.stalled or (search.radius < _SHORT_STEP and is_bent)
        if arrived := then_newton and (search.converged or is_stuck):
            search.restart()
        return not arrived

    def _spare_hessians(
        self, steps: int, report: Callable[[Search], None], tolerance: float
    ) -> None:
        """One Hessian serves as long as its steps are long. Only a new one confirms the end."""
        search, before, updated = self.search, self.search.z, UpdatedHessian(self.surface)
        for _ in range(steps):
            minimize(updated, search, "newton", 1, report, tolerance)
            has_moved = not np.array_equal(search.z, before)
            if search.converged or search.stalled or (has_moved and search.radius < _SHORT_STEP):
                break
        if has_moved:
            search.converged = search.stalled = False

    def _set_floor(self, floor: float) -> None:
        self.surface.floor = floor
        self.search.restart()

    def _lower_floor(self) -> None:
        floor, self.surface.floor = self.surface.floor, 0.0
        if self.value < math.inf:
            self.search.restart()
        else:
            self.surface.floor = floor


def _precision(state: Parameters, sizes: np.ndarray) -> np.ndarray:
    varies, precision = sizes > 0, np.zeros(len(state.vector()))
    precision[state.places().variation[varies]] = 1 / sizes[varies][:, None] ** 2
    return precision
