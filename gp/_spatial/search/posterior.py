"""The posterior of a fit's covariance, in the standard normal scores u of its parameters' priors.

With beta integrated out under a flat prior, the likelihood is the restricted one, so

    -log posterior = -log restricted likelihood + |u|^2 / 2.

A scale that the search profiles out is integrated out too, under a flat prior on its logarithm,
which gives the same expression. The likelihood is Gaussian: any pseudo-observations, and a family's
own parameters, stay as they are at the estimate.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.shards import Team
from ..._optimize.minimize import Search, minimize
from ..likelihood.patterns import Observations
from ..likelihood.profiled import Profiled
from ..model.problem import Problem
from ..model.terms.prior import NORMAL_TAILS, Prior
from ..model.units import with_held
from .estimates import Estimates
from .objective import Objective
from .settings import gaussian_settings

# Variances have the coordinate log(ratio + this), which is a logarithm down to any jitter.
_OFFSET = 1e-13
# The mode is only a centre for other points, so a seventh of a standard deviation is near enough.
_TOLERANCE, _ITERATIONS = 0.01, 20


class Departure(NamedTuple):
    """The model at another ``state`` than the estimate. Its standardised beta is greater by
    ``shift``, and a root R of that one's covariance becomes R ``gain``."""

    state: Parameters
    shift: np.ndarray
    gain: np.ndarray


def has_a_free_dispersion(problem: Problem) -> bool:
    family = problem.family
    return family.has_own_noise and not all(problem.holds(each.name) for each in family.parameters)


class Posterior:
    """An objective for ``minimize``, on the blocks of ``neighbors`` or exactly. ``estimate`` has
    the scores of the ``fitted`` state. If ``averaged``, the information is the average one.

    One that ``is_sampled`` holds any variation with place. Its dozens of coefficients form curved
    ridges, which points from a normal distribution would all miss.
    """

    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        neighbors: int | None,
        averaged: bool = False,
        is_sampled: bool = False,
    ) -> None:
        fitted = estimates.parameters(problem)
        for term in problem.terms:
            fitted = term.canonical(fitted)
        self._estimates, self.fitted = estimates, fitted
        options = replace(problem.options, reml=True, neighbors=neighbors)
        self._problem = problem = estimates.gaussian(problem).replaced(options=options)
        blocks = Observations(problem).likelihood(neighbors, estimates.metric)
        self._likelihood, settings = Team().shared(blocks), gaussian_settings(problem)
        self._settings = replace(
            settings,
            average_information=averaged or settings.average_information,
            offset=_OFFSET,
            range_relevance=0.0,
            has_anchors=False,
        )
        state = problem.with_jitter(fitted, -estimates.jitter, fitted.variance.max())
        self._state, self._held = with_held(problem, state, options.fixed)
        scales = np.zeros(state.variation.shape[:2])
        scales = scales if estimates.prior_scales is None or is_sampled else estimates.prior_scales
        self._held.family[:] = self._held.variation[scales == 0] = True
        if has_a_free_dispersion(problem) and not state.nugget:
            self._held = replace(self._held, nugget=True)  # it could grow only if that one shrank
        self._objective = objective = self._objective_of(problem)
        self._prior = self._priors(scales)
        self.estimate = self._prior.scores(objective.rebase(self._state, _OFFSET))
        self.lower, self.upper = map(self._prior.scores, (objective.lower, objective.upper))
        self.is_profiled = bool((objective.estimated & ~objective.searched).any())
        self._tilt = np.zeros(len(self.estimate))

    def _objective_of(self, problem: Problem) -> Objective:
        jitter, flat = self._estimates.jitter, np.zeros(len(self._state.vector()))
        arguments = self._settings, self._likelihood, self._state, self._held
        return Objective(problem, *arguments, jitter, flat)

    def _priors(self, scales: np.ndarray) -> Prior:
        """A variation has the normal prior that its fit chose, with these ``scales``."""
        problem, count = self._problem, len(self._state.vector())
        table = np.tile(Prior(0.0, 1.0, NORMAL_TAILS), (count, 1))
        table[problem.layout.variation, 1] = scales[..., None]
        for entry in problem.entries:
            table[entry.place] = entry.parameter.prior()
        return Prior(*table[self._objective.searched].T)

    def ranks(self, u: np.ndarray) -> np.ndarray:
        """Number the scores by their parameter, and then by their size. That does not depend on the
        order of the columns of x, or of the groups."""
        kinds, names = np.full(len(self._state.vector()), -1), list(self._problem.parameters)
        for entry in self._problem.entries:
            kinds[entry.place] = names.index(entry.parameter.name)
        return np.lexsort((u, kinds[self._objective.searched])).argsort()

    def _coordinates(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores beyond a bound of the search stand for that bound."""
        z, slopes = self._prior.coordinates(u.clip(self.lower, self.upper))
        return z.clip(self._objective.lower, self._objective.upper), slopes

    def value(self, u: np.ndarray) -> float:
        return self._objective.value(self._coordinates(u)[0]) + float(u @ (u / 2 - self._tilt))

    def gradient(self, u: np.ndarray) -> np.ndarray:
        z, slopes = self._coordinates(u)
        return self._objective.gradient(z) * slopes + u - self._tilt

    def curvature(self, u: np.ndarray, expected: bool) -> np.ndarray:
        z, slopes = self._coordinates(u)
        return self._objective.curvature(z, expected) * np.outer(slopes, slopes) + np.eye(len(u))

    def mode(self) -> np.ndarray:
        search = Search(self.estimate.copy())
        minimize(self, search, "fisher", _ITERATIONS, tolerance=_TOLERANCE)
        return search.z

    def align(self, reml: bool) -> None:
        """Take off the slope that the fit's own kind of likelihood has at the estimate. That is the
        error of these blocks, where the fit maximised a better one."""
        options, (z, slopes) = self._problem.options, self._coordinates(self.estimate)
        objective = self._objective_of(self._problem.replaced(options=replace(options, reml=reml)))
        self._tilt = objective.gradient(z) * slopes

    def departure(self, u: np.ndarray) -> Departure:
        z, (beta, inverse_root) = self._coordinates(u)[0], self._at_the_estimate
        found, state = self._objective.nll(z), self._objective.state(z)
        state = self._problem.with_jitter(state, self._estimates.jitter, found.scale)
        gain = inverse_root @ np.linalg.cholesky(found.beta_covariance)
        return Departure(state, found.beta - beta, gain)

    def state(self, u: np.ndarray) -> Parameters:
        """Return the state with the scale of the estimate, which costs no likelihood."""
        scale = self._objective.scale_of(self._state)
        state = self._objective.state(self._coordinates(u)[0], scale)
        return self._problem.with_jitter(state, self._estimates.jitter, scale)

    @cached_property
    def _at_the_estimate(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = self._problem.covariance(self._estimates.parameters(self._problem))
        found = Profiled(self._problem, self._likelihood, covariance, 1.0)
        return found.beta, np.linalg.inv(np.linalg.cholesky(found.beta_covariance))
