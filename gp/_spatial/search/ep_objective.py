"""The objective of a likelihood by expectation propagation.

Its gradient is exact. Its curvature is not that of the pseudo-observations, since they move with
the parameters, and often take up most of a change. So steps use their curvature as BFGS corrects
it. The Hessian comes from the gradient at points a small share of a standard error away, where the
pseudo-observations have moved. With t_j such a step, c the cavities and r the objective's
derivatives in them, which vanish at a fixed point,

    t_k^T H t_j = t_k . (change of the gradient along t_j)
                  + (change of c along t_k) . (change of r along t_j),

and the last term leaves only the square of what the iterations have left undone.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from ..likelihood.profiled import Expansion
from ..likelihood.propagation import EpLikelihood, Propagated
from .objective import Derivatives, Objective

# EP iterations aim at this share of the search's tolerance.
_GOAL_SHARE = 0.1
# The Hessian's steps, in standard errors: the root of the tolerance, within these. None moves a
# coordinate by more than a fifth of that, which is what a flat direction gets.
_STEPS, _LONGEST_SHARE = (1e-3, 0.05), 0.2
# The damping of Powell (1978): one update lowers a curvature to no less than this share.
_LEAST_KEPT = 0.2
# A curvature that no step of a search could feel.
_FLAT = 1e-6


class EpObjective(Objective):
    likelihood: EpLikelihood
    _learned: np.ndarray | None = None
    _previous: tuple[np.ndarray, Derivatives] | None = None  # with z and s held
    _inherited: tuple[np.ndarray, np.ndarray] | None = None  # a curvature, as learned and as held
    _differenced: tuple[str, Derivatives] | None = None
    _beta_covariance: tuple[str, np.ndarray] | None = None
    _scale_place = -1

    def _has_known_noise(self) -> bool:
        return True  # that of the pseudo-observations

    def rebase(self, state: Parameters, offset: float, relevance: Any = 0.0) -> np.ndarray:
        before = self._scale_place
        z = super().rebase(state, offset, relevance)
        if self._scale_place != before:
            self._learned = self._previous = self._inherited = None
        return z

    def inherit(self, other: Objective) -> None:
        assert isinstance(other, EpObjective)
        has_same_scale = other._scale_place == self._scale_place
        is_alike = has_same_scale and (other.searched >= self.searched).all()
        if other._learned is not None and other._previous is not None and is_alike:
            self._inherited = other._learned, other._previous[1].fisher

    def _first_curvature(self, held: np.ndarray) -> np.ndarray:
        """More sites say much more of nu, and little more of the variance. So the learned curvature
        grows as the held one has: by the symmetric T with T before T = held."""
        if self._inherited is None:
            return held
        at, matrix = np.ix_(self.searched, self.searched), held.copy()
        learned, before = (each[at] for each in self._inherited)
        root = _power(before, 0.5)
        growth = _power(before, -0.5) @ _power(root @ held[at] @ root, 0.5) @ _power(before, -0.5)
        matrix[at] = growth @ learned @ growth
        return matrix

    def _evaluated(self, z: np.ndarray, with_gradient: bool) -> Propagated:
        return self._propagated(z, _GOAL_SHARE * self.likelihood.tolerance)

    def _propagated(self, z: np.ndarray, goal: float, linear: Any = 0.0) -> Propagated:
        covariance, scale = self.covariance(z)
        assert scale is not None
        return Propagated(self.problem, self.likelihood, covariance, scale, goal, linear)

    def expansion(self, z: np.ndarray, order: int) -> Expansion:
        self.nll(z).remember()
        return super().expansion(z, 1)

    def derivatives(self, z: np.ndarray, order: int) -> Derivatives:
        if order == 2:
            if self._differenced is None or self._differenced[0] != self._key(z):
                self._differenced = self._key(z), self._with_hessian(z)
            return self._differenced[1]
        found = super().derivatives(z, 1)
        return replace(found, fisher=self._updated(z, found))

    def _updated(self, z: np.ndarray, found: Derivatives) -> np.ndarray:
        """Update the curvature by BFGS, from the previous point at which a gradient was asked
        for."""
        matrix = self._first_curvature(found.fisher) if self._learned is None else self._learned
        point = self._whole(z)
        if self._previous is not None:
            step, change = point - self._previous[0], found.gradient - self._previous[1].gradient
            expected = matrix @ step
            if (promised := step @ expected) > 0 and np.abs(step).max() > 1e-9:  # not just rounding
                if (seen := step @ change) < _LEAST_KEPT * promised:
                    share = (1 - _LEAST_KEPT) * promised / (promised - seen)
                    change = share * change + (1 - share) * expected
                gained = np.outer(change, change) / (step @ change)
                matrix = matrix + gained - np.outer(expected, expected) / promised
        self._learned, self._previous = matrix, (point, found)
        return matrix

    def _whole(self, z: np.ndarray) -> np.ndarray:
        point = np.zeros(len(self.searched))
        point[self.searched] = z
        return point

    @property
    def _step(self) -> float:
        return float(np.clip(math.sqrt(self.likelihood.tolerance), *_STEPS))

    def _tight(self, z: np.ndarray, linear: Any = 0.0) -> Propagated:
        """Evaluate with errors that are a small share of what a differencing step changes."""
        return self._propagated(z, self._step**4 / 5, linear)

    def _refined(self, z: np.ndarray) -> Propagated:
        if self.nll(z).goal > self._step**4:
            self.nll(z).remember()
            self._known[self._key(z)] = self._tight(z)
        self.nll(z).remember()
        return self.nll(z)

    def _with_hessian(self, z: np.ndarray) -> Derivatives:
        centre, found = self._refined(z), self.derivatives(z, 1)
        free = self.free(z)
        # Along the axes of the known curvature, the flattest first, errors are alike in all.
        curvatures, axes = np.linalg.eigh(found.fisher[np.ix_(free, free)])
        steps = np.zeros((len(curvatures), len(free)))
        steps[:, free] = (self._step * axes / np.sqrt(np.maximum(curvatures, _LONGEST_SHARE**-2))).T
        changes = []
        for step in steps:
            ahead = z + step[self.searched]
            step *= 1 if ((self.lower <= ahead) & (ahead <= self.upper)).all() else -1
            ahead = z + step[self.searched]
            moved = self._tight(ahead)
            expansion = moved.expansion(1, self._scale_place, int(self._layout.nugget))
            gradient = self._chained(ahead, expansion, moved.scale).gradient
            changes.append(
                (
                    gradient - found.gradient,
                    (moved.cavities - centre.cavities).ravel(),
                    (centre.mismatches - moved.mismatches).ravel(),
                    moved.beta - centre.beta,
                )
            )
        if not changes:
            return replace(found, hessian=found.fisher)
        gradients, cavities, residuals, betas = map(np.array, zip(*changes, strict=True))
        # A step along a curved ridge leaves it, so a pair takes the change along its stiffer one.
        forms = np.tril(gradients @ steps.T + residuals @ cavities.T)
        inverse, hessian = np.linalg.pinv(steps), found.fisher * np.outer(~free, ~free)
        hessian = hessian + inverse @ (forms + np.tril(forms, -1).T) @ inverse.T
        if np.linalg.eigvalsh(hessian[np.ix_(free, free)]).min() > 0:
            self._learned = hessian
        return replace(found, hessian=hessian, beta_jacobian=(inverse @ betas).T)

    def beta_covariance(self, z: np.ndarray) -> np.ndarray:
        """Adding a small b . beta to the objective moves beta by its covariance times -b."""
        if self._beta_covariance is None or self._beta_covariance[0] != self._key(z):
            self._beta_covariance = self._key(z), self._by_perturbation(z)
        return self._beta_covariance[1]

    def _by_perturbation(self, z: np.ndarray) -> np.ndarray:
        centre = self._refined(z)
        if not len(centre.beta) or not centre.sites.variance.any():
            return centre.beta_covariance
        root = np.linalg.cholesky(centre.beta_covariance)
        perturbations = self._step * np.linalg.inv(root)
        moves = np.array([centre.beta - self._tight(z, linear).beta for linear in perturbations])
        found = root @ moves / self._step
        found = (found + found.T) / 2
        return found if np.linalg.eigvalsh(found).min() > 0 else centre.beta_covariance


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a symmetric matrix to a power. A flat direction counts as slightly curved."""
    curvatures, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(curvatures, _FLAT) ** exponent @ axes.T
