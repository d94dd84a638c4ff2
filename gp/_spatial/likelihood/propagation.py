"""Expectation propagation, or EP (Minka, 2001), which replaces each response by a Gaussian
pseudo-observation z with known noise s.

Let G(z, s) be the Gaussian log-likelihood, and give each response a cavity, a normal latent (m, v)
about its f. With Z the mass of that latent times the response's likelihood,

    log-likelihood = G(z, s) + sum [log Z(m, v) - log N(z; m, v + s)]

at the point where it is stationary in z, s, m and v. So its gradient is that of G, with z and s
held. It is stationary in z and s where, with a = -dG / dz,

    1 / (v + s) = a^2 - 2 dG / ds,      m = z - a (v + s).

For an exact G that is the leave-one-out prediction. For Vecchia's it is not quite, and this choice
is what keeps the gradient exact. It is stationary in m and v where z and s give f the same mean and
variance as the likelihood does. An iteration moves them there, all at once.

Where Vecchia's approximation is poor, that v can be absurd, and EP would cycle. So it is held
within a band around the leave-one-out variance, at the cost of a small error in the gradient.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.sum import Sum
from ..._engine.likelihood.large import LargePseudoLikelihood
from ..._engine.likelihood.marginal import MarginalLikelihood
from ..._engine.likelihood.pseudo_observations import PseudoObservations
from ..._optimize.acceleration import Anderson
from ..model.families.family import Normal, Tilted
from ..model.problem import Problem
from .profiled import Expansion, Profiled

# About ten iterations suffice from cold. A point that needs this many is not worth having.
_ITERATIONS = 150
# A response always has this share of the field's precision. Since v is found as (v + s) - s, less
# would cost it too many digits; and this much changes nothing.
_LEAST_SHARE = 1e-7
# The band reaches a factor 1 + this v / s, and at most 2, each way. It is the weak responses that
# cycle, and they matter least to the gradient.
_BAND_SLOPE = 10.0
# Below this variance of the field, a binary response's z and s hardly depend on it.
_BLUR = 20.0
# The last steps of a search change log s by about this much.
_TYPICAL_STEP = 0.01
# Rounding can keep the mismatch above a tight goal. Below this, it is done once it stops falling.
_ROUNDING_MISMATCH, _PATIENCE = 1e-6, 4


@dataclass
class Latest:
    """The latest z and s of all responses, NaN at first, and the field's variance at that time."""

    sites: Normal
    variance: float = math.nan


@dataclass
class EpLikelihood:
    """The likelihood of the ``cells`` of a problem's responses, which are numbered row by row. Its
    search needs the value to within ``tolerance``. ``ridge`` is the precision of a prior on beta.
    Iterations start from the ``latest``."""

    gaussian: MarginalLikelihood | LargePseudoLikelihood
    cells: np.ndarray
    tolerance: float
    ridge: float
    latest: Latest


class _Iteration(NamedTuple):
    held: Profiled  # -G
    sites: Normal  # z and s
    cavity: Normal
    tilt: Tilted
    slack: float  # the derivatives in log s that the band leaves, summed

    @property
    def mismatches(self) -> np.ndarray:
        """The derivatives of the log-likelihood in m and v, stacked."""
        (m, v), (z, s), tilt = self.cavity, self.sites, self.tilt
        shift, a = (tilt.mean - m) / v, (z - m) / (v + s)
        in_v = shift**2 + (tilt.variance - v) / v**2 - a**2 + 1 / (v + s)
        return np.where(s > 0, [shift - a, in_v / 2], 0)


def _matching(cavity: Normal, tilted: Normal, most: np.ndarray) -> np.ndarray:
    """Return the 1 / s and z / s that turn each cavity into ``tilted``."""
    precision = np.maximum(1 / tilted.variance - 1 / cavity.variance, _LEAST_SHARE / most)
    shift = (tilted.mean - cavity.mean) / cavity.variance
    return np.array([precision, precision * tilted.mean + shift])


def _weighted(latent: Normal, noise: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Scale changes of natural parameters, so that their square bounds what they do to the value.
    The covariance of the f is at most diag(s), however many of them move together."""
    in_precision, in_shift = steps[..., 0, :], steps[..., 1, :] - latent.mean * steps[..., 0, :]
    scaled = in_precision * np.sqrt(latent.variance * noise), in_shift * np.sqrt(noise)
    return np.concatenate(scaled, axis=-1)


class Propagated:
    """EP's negative log-likelihood at one covariance, with the members of ``Profiled`` to first
    order. Iterations end when less than ``goal`` is left to change in the value. ``linear`` times
    beta is added to it."""

    def __init__(
        self,
        problem: Problem,
        likelihood: EpLikelihood,
        covariance: Sum,
        scale: float,
        goal: float,
        linear: Any = 0.0,
    ) -> None:
        self._problem, self._likelihood, self._covariance = problem, likelihood, covariance
        self.scale, self.goal, self._linear = scale, goal, linear
        self._family = problem.family.at(covariance.parameters.family)
        self._responses = problem.responses.take(likelihood.cells)
        self._base = problem.base[likelihood.cells]
        self._unit = problem.variable_units[problem.response_variables[likelihood.cells]]
        self._known = problem.known_noise[likelihood.cells]
        points = problem.tensor(problem.inputs[problem.response_rows[likelihood.cells]])
        of_terms = covariance.variance(points).cpu().numpy()
        variances = scale * (of_terms + covariance.parameters.nugget)
        self._variance = float(variances.mean())
        self._most = variances + self._known  # no cavity is wider
        with np.errstate(all="ignore"):  # a trial point may be absurd, and is then refused
            last = self._converged(self._start())
        self.beta, self.beta_covariance = last.held.beta, last.held.beta_covariance
        self.sites, self._last = last.sites, last
        self.cavities, self.mismatches = np.array(last.cavity), last.mismatches
        spread, gap = last.cavity.variance + last.sites.variance, last.sites.mean - last.cavity.mean
        of_pseudo = -(np.log(math.tau * spread) + gap**2 / spread) / 2
        terms = last.tilt.log_mass + np.log(self._unit) - of_pseudo
        self.value = last.held.value - float(terms.sum())
        self._expansion: Expansion | None = None

    def _start(self) -> Normal:
        """Return the latest z and s. Where every response only says which side of a threshold f is
        on, they are scaled with the field."""
        latest, f = self._likelihood.latest, self._base
        z, s = latest.sites.take(self._likelihood.cells)
        is_binary = (
            self._family.has_own_noise and self._family.unbounded_sides(self._responses).all()
        )
        if not (is_binary and math.isfinite(latest.variance)):
            return Normal(z, s)
        growth = (self._variance + _BLUR) / (latest.variance + _BLUR)
        return Normal((f + z) * math.sqrt(growth) - f, s * growth)

    def _converged(self, start: Normal) -> _Iteration:
        alone = self._family.approximate(self._responses)
        moves, exact = alone.variance > 0, (alone.mean - self._base) / self._unit
        sites = Normal(np.where(moves, start.mean, exact), np.where(moves, start.variance, 0))
        if (unknown := np.isnan(sites.mean)).any():
            sites.mean[unknown], sites.variance[unknown] = self._from_the_prior(unknown)
        mixer, history = Anderson(), list[float]()
        for _ in range(_ITERATIONS):
            iteration = self._iterated(sites)
            (z, s), tilted = sites.take(moves), Normal(*iteration.tilt[1:3]).take(moves)
            present = np.array([1 / s, z / s])
            change = _matching(iteration.cavity.take(moves), tilted, self._most[moves]) - present
            precision = present[0] + change[0]
            weighted = functools.partial(_weighted, tilted, np.minimum(s, 1 / precision))
            history.append(float(np.square(weighted(change)).sum()))
            stuck = len(history) > _PATIENCE and min(history[-_PATIENCE:]) > history[-_PATIENCE - 1]
            if history[-1] <= self.goal or (stuck and history[-1] < _ROUNDING_MISMATCH):
                return iteration
            if not math.isfinite(history[-1]):
                break
            proposed = mixer.step(present, change, weighted)
            # Extrapolation must not take a precision to nothing.
            plain = present + mixer.damping * change
            proposed = np.where(proposed[0] > np.minimum(plain[0], precision) / 2, proposed, plain)
            sites = Normal(sites.mean.copy(), sites.variance.copy())
            sites.mean[moves], sites.variance[moves] = proposed[1] / proposed[0], 1 / proposed[0]
        raise NotPSDError("Expectation propagation did not converge at these parameters.")

    def _iterated(self, sites: Normal) -> _Iteration:
        problem, likelihood = self._problem, self._likelihood
        model: Any = PseudoObservations(self._covariance, sites.mean, sites.variance + self._known)
        prior = likelihood.ridge, self._linear
        held = Profiled(problem, likelihood.gaussian, model, self.scale, averaged=True, prior=prior)
        weights, diagonal, a = likelihood.gaussian.by_row(model, held.mix)
        most = self._most
        least = _LEAST_SHARE * np.minimum(sites.variance, most) + 1e-16 * most
        left_out = np.clip(self.scale / diagonal - sites.variance, least, 2 * most)
        v = self.scale / np.maximum(a**2 + 2 * weights, 0) - sites.variance
        band = 1 + np.minimum(_BAND_SLOPE * left_out / sites.variance, 1)
        stationary, v = v, np.clip(v, left_out / band, left_out * band)
        in_log_s = np.abs(np.fmin(stationary, 2 * most) - v) / (v + sites.variance) / 2
        slack = float(in_log_s[sites.variance > 0].sum())
        m = sites.mean - a / math.sqrt(self.scale) * (v + sites.variance)
        return _Iteration(held, sites, Normal(m, v), self._tilted(Normal(m, v)), slack)

    def _tilted(self, cavity: Normal, rows: Any = slice(None)) -> Tilted:
        """Tilt a standardised cavity by the likelihood, and standardise the result."""
        base, unit = self._base[rows], self._unit[rows]
        latent = Normal(base + unit * cavity.mean, unit**2 * cavity.variance)
        tilt = self._family.tilted(self._responses.take(rows), latent)
        return tilt._replace(mean=(tilt.mean - base) / unit, variance=tilt.variance / unit**2)

    def _from_the_prior(self, rows: np.ndarray) -> Normal:
        """Return z and s as if each response were the only one, which suits the field's scale."""
        prior = Normal(np.zeros(rows.sum()), self._most[rows])
        precision, shift = _matching(prior, Normal(*self._tilted(prior, rows)[1:3]), prior.variance)
        return Normal(shift / precision, 1 / precision)

    def remember(self) -> None:
        """Let later iterations start here."""
        for whole, part in zip(self._likelihood.latest.sites, self.sites, strict=True):
            whole[self._likelihood.cells] = part
        self._likelihood.latest.variance = self._variance

    @property
    def sites_by_row(self) -> np.ndarray:
        """z and s in the order of the problem's responses, for a likelihood that has them all."""
        return np.array(self.sites)[:, np.argsort(self._likelihood.cells)]

    def expansion(self, order: int, scale_place: int, nugget_place: int, *_: Any) -> Expansion:
        """Return the gradient, and the information with z and s held, which overstates it."""
        if self._expansion is None:
            held = self._last.held.expansion(1, scale_place, nugget_place)
            gradient, fisher = held.gradient.copy(), held.fisher.copy()
            if self._family.parameters:
                gradient[self._problem.layout.family] = -self._last.tilt.scores.sum(1)
                fisher = self._with_family(fisher, scale_place)
            rounding = held.rounding + self.goal + _TYPICAL_STEP * self._last.slack
            self._expansion = replace(held, gradient=gradient, fisher=fisher, rounding=rounding)
        return self._expansion

    def _with_family(self, fisher: np.ndarray, scale_place: int) -> np.ndarray:
        """Add the family's information. Its coordinates may also change each variable's unit, as
        that variable's variance would."""
        problem, layout, family = self._problem, self._problem.layout, self._family
        block, gradients = np.ix_(layout.family, layout.family), []
        fisher[block] = 0
        for v in range(problem.n_variables):
            rows = problem.response_variables[self._likelihood.cells] == v
            responses = self._responses.take(rows)
            fisher[block] += family.information(responses, self._last.tilt.scores[:, rows])
            gradients.append(family.log_unit_gradient(responses))
        by_field = np.transpose(gradients)[:, problem.field_variables]
        of_scale, shear = by_field[:, layout.variance == scale_place], np.eye(len(fisher))
        variances = self._covariance.parameters.variance
        shear[np.ix_(layout.family, layout.variance)] = -2 * (by_field - of_scale) * variances
        shear[layout.family, scale_place] = -2 * of_scale[:, 0]
        return shear @ fisher @ shear.T
