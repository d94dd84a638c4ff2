"""One local optimisation of the likelihood, from one start."""

import math
from collections.abc import Callable

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.linalg import JITTERS
from ..._optimize.minimize import TOLERANCE, Search, minimize
from ..._optimize.secant import UpdatedHessian
from .objective import Objective

MAX_ITERATIONS = 200
# Fisher scoring and BFGS can crawl along a curved ridge. After so many steps, Newton takes over.
_CRAWLING = 100
# The ratios' offset follows the covariance's small eigenvalues, and is reset this often. BFGS
# forgets its curvature at a reset, so it runs longer.
_ROUND = {"newton": 10, "fisher": 10, "bfgs": 50}
# A nugget below this share of those eigenvalues hardly changes the likelihood.
_OFFSET_SHARE = 0.1
# Where the nugget is most of them, the offset may follow only the rest, down to this share.
_LEAST_OF_FIELD = 0.01
# With eigenvalues this many times the jitter, a covariance needs none.
_CLEAR_OF_JITTER = 10
# The average information aims at this share of the tolerance, so that one Hessian may confirm it.
_APPROACH_SHARE = 0.5
# A trust region this small shows that its curvature is too rough for the place. Under a loose
# tolerance a Hessian costs many dear steps, so they go on down to a tenth of it.
_SHORT_STEP = 0.1
# Along a curved ridge, the average information promises gains that its steps cannot reach. So under
# a tolerance this loose, a search also ends when so many steps together have gained less than it.
_LOOSE, _PATIENCE = 0.02, 3

Report = Callable[[Search], None]


class LocalSearch:
    """An objective and the ``search`` of it. ``prior_scales`` are the prior standard deviations of
    each component's log-factors; one that is 0 is constant or held."""

    def __init__(self, objective: Objective, start: Parameters, prior_scales: np.ndarray) -> None:
        self.objective, self.problem, self.prior_scales = objective, objective.problem, prior_scales
        offset = _OFFSET_SHARE * start.nugget / start.variance.max() or 1.0
        self.search = Search(objective.rebase(start, offset), rounding=objective.rounding)
        self._values: list[float] = []  # after each successful step by the average information
        self.search.error_share = objective.settings.error_share
        self.search.has_drifting_values = objective.settings.has_drifting_values

    @property
    def state(self) -> Parameters:
        return self.objective.state(self.search.z)

    @property
    def value(self) -> float:
        """The negative log-likelihood with any penalty, or inf if the covariance is singular."""
        try:
            return self.objective.value(self.search.z)
        except NotPSDError:
            return math.inf

    @property
    def eigenvalue(self) -> float:
        """A typical small eigenvalue of the covariance, over the scale."""
        return self.objective.expansion(self.search.z, 1).eigenvalue

    def set_prior_scales(self, scales: np.ndarray) -> None:
        """Change those that are not 0. What is known of the likelihood stays."""
        self.prior_scales = np.where(self.prior_scales > 0, scales, 0)
        self.objective.precision = prior_precision(self.problem.layout, self.prior_scales)
        self.search.converged = False

    def run(
        self,
        method: str,
        report: Report = lambda search: None,
        max_iterations: int = MAX_ITERATIONS,
        tolerance: float = TOLERANCE,
    ) -> None:
        """Take at most ``max_iterations`` more steps. Where the covariance becomes singular to
        rounding, it gets jitter."""
        objective, search = self.objective, self.search
        limit, may_lower = search.iterations + max_iterations, True
        search.converged, self._values = False, []
        # Where a Hessian costs many gradients, it waits until the average information is done.
        approaching = objective.averaged and method != "bfgs"
        while not (search.converged or search.stalled or search.iterations >= limit):
            if search.iterations >= limit - max_iterations + _CRAWLING:
                method, approaching = "newton", False
            if approaching:
                approaching = self._approach(report, tolerance, then_newton=method == "newton")
            else:
                curved = method == "newton" and search.iterations >= search.scoring_steps
                self._rebase(2 if curved else 1)
                steps = min(_ROUND[method], limit - search.iterations)
                if objective.averaged and method == "newton":
                    self._spare_hessians(steps, report, tolerance)
                else:
                    minimize(objective, search, method, steps, report, tolerance)
            if not objective.settings.may_need_jitter:
                continue
            singular = not objective.jitter and self.eigenvalue < JITTERS[0]
            if (singular or search.stalled) and objective.jitter < JITTERS[-1]:
                objective.jitter = min(each for each in JITTERS if each > objective.jitter)
                search.restart()
            elif search.converged and objective.jitter and may_lower:
                may_lower = False  # the path may only have passed through a singular region
                if self.eigenvalue > _CLEAR_OF_JITTER * objective.jitter:
                    self._try_without_jitter()

    def _rebase(self, order: int) -> None:
        """Take the derivatives first, so that one pass serves the new coordinates too."""
        objective, z = self.objective, self.search.z
        objective.expansion(z, order)
        relevance = objective.range_errors(z) if self.problem.has_many_ranges else 0.0
        state, eigenvalue = self.state, self.eigenvalue
        if objective.settings.has_anchors:  # an offset would bend the ridge that they straighten
            of_field = eigenvalue - state.nugget / state.variance.max()
            eigenvalue = max(of_field, _LEAST_OF_FIELD * eigenvalue)
        self.search.z = objective.rebase(state, _OFFSET_SHARE * eigenvalue, relevance)

    def _approach(self, report: Report, tolerance: float, then_newton: bool) -> bool:
        """Take one step by the average information. Return whether such steps go on."""
        search, settings = self.search, self.objective.settings
        self._rebase(1)
        near = max(_APPROACH_SHARE * tolerance, settings.closest_approach)
        minimize(self.objective, search, "fisher", 1, report, near if then_newton else tolerance)
        if search.value not in self._values[-1:]:
            self._values.append(search.value)
        if self.problem.has_many_ranges and tolerance >= _LOOSE and len(self._values) > _PATIENCE:
            search.converged |= self._values[-1 - _PATIENCE] - search.value < tolerance
        short = _SHORT_STEP if tolerance < _LOOSE else _SHORT_STEP / 10
        is_stuck = search.stalled or (search.radius < short and settings.has_curved_valleys)
        if arrived := then_newton and (search.converged or is_stuck):
            search.restart()
        return not arrived

    def _spare_hessians(self, steps: int, report: Report, tolerance: float) -> None:
        """Use one Hessian as long as its steps are long. Only a new one confirms the end."""
        search, before, updated = self.search, self.search.z, UpdatedHessian(self.objective)
        for _ in range(steps):
            minimize(updated, search, "newton", 1, report, tolerance)
            has_moved = not np.array_equal(search.z, before)
            if search.converged or search.stalled or (has_moved and search.radius < _SHORT_STEP):
                break
        if has_moved:
            search.converged = search.stalled = False

    def _try_without_jitter(self) -> None:
        jitter, self.objective.jitter = self.objective.jitter, 0.0
        if self.value < math.inf:
            self.search.restart()
        else:
            self.objective.jitter = jitter


def prior_precision(layout: Parameters, scales: np.ndarray) -> np.ndarray:
    varies, precision = scales > 0, np.zeros(len(layout.vector()))
    precision[layout.variation[varies]] = 1 / scales[varies][:, None] ** 2
    return precision
