"""Inference from the profile likelihood: refits with some parameters held."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.marginal import MarginalLikelihood
from ..._engine.likelihood.shards import Team
from ..._listing import listing
from ..._optimize.progress import progress_bar
from ..._warnings import warn
from ..model.family import Normal
from ..model.latent_patterns import LatentObservations
from ..model.parameter_names import Label, covariance_labels
from ..model.patterns import Observations
from ..model.problem import Problem
from ..model.shapes import MATRICES, stem_of
from ..search.estimates import Estimates, log_likelihood
from ..search.local_search import LocalSearch
from ..search.objective import NU_BOUNDS
from ..search.stages import latent_tolerance, stops_early
from ..search.starts import shortened

# A profile within 1e-6 of its height puts an interval's ends within a millionth of its width.
_TOLERANCE = 1e-6
# Where passes are dear, within a thousandth.
_LOOSE_TOLERANCE = 2e-3
# Refits may beat the fit by rounding; by more than this, it was a local optimum.
_BETTER = 0.01
# An interval is open on a side where it still holds at this multiple of the estimate.
_REACH = 1e4
# A smoother field than the fitted one may need a range this many times shorter to be factorised.
_SHORTER = 7.0
# A nugget of 0 is searched on the logarithm of itself plus this share of the field's variance.
_NUGGET_SHIFT = 1e-6
# A search over powers starts with a step that changes the power, or log sigma, by this much, and
# ends within this share of it. SciPy's tolerance is relative, so steps count from this origin.
_POWER_STEP, _STEP_SHARE, _ORIGIN = 0.1, 0.05, 1e4


class LikelihoodRatio(NamedTuple):
    """Twice the log-likelihood lost by fixing nu, and its upper tail under chi-squared."""

    statistic: float
    p_value: float


class _Ray(NamedTuple):
    """A parameter's value ``at`` each distance to one side of its estimate, up to ``limit``. At
    first it changes by ``unit`` times the distance."""

    at: Callable[[float], float]
    unit: float
    limit: float
    open_end: float


class Profiler:
    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        if not estimates.converged:
            raise ValueError(f"There is no maximum to compare with. {' '.join(estimates.messages)}")
        self._problem, self._estimates = problem, estimates
        self._how = ("fisher", _LOOSE_TOLERANCE) if stops_early(problem) else ("newton", _TOLERANCE)
        layout = problem.options.neighbors, estimates.metric
        self._likelihood: Any
        if estimates.stand_ins is None:
            self._likelihood = MarginalLikelihood(Observations(problem).likelihood(*layout))
        else:
            self._how = (
                "fisher",
                min(max(self._how[1], latent_tolerance(problem)), _LOOSE_TOLERANCE),
            )
            observations = LatentObservations(problem, Normal(*estimates.stand_ins))
            self._likelihood = observations.likelihood(Team(), *layout, self._how[1])
        self._labels = covariance_labels(problem)
        state = estimates.parameters(problem)
        self._state = problem.with_floor(state, -estimates.floor, state.variance.max())
        # Where something varies with place, what is maximised includes the penalty.
        fitted = LocalSearch(
            problem, self._likelihood, self._state, {}, estimates.floor, estimates.sizes
        )
        self._height = estimates.log_likelihood - fitted.surface.penalty(fitted.search.z)
        if self._how[1] > _TOLERANCE:  # refits must not gain what the fit left
            height, self._state = self.refit({}, self._state)
            self._height = float(np.fmax(self._height, height))

    def refit(self, held: Mapping[str, float], near: Parameters) -> tuple[float, Parameters]:
        """The greatest log-likelihood with ``held`` fixed, NaN if not found; and its state."""
        problem, fixed = self._problem, {**self._problem.options.fixed, **held}
        has_unit = any(stem_of(name) in ("sigma", "nugget") and held[name] for name in held)
        if has_unit and problem.options.y_scales and "power" not in fixed:
            return self._refit_over_powers(held, near)
        for start in (near, self._state, shortened(problem, near, _SHORTER)):
            found = LocalSearch(
                problem,
                self._likelihood,
                start,
                fixed,
                self._estimates.floor,
                self._estimates.sizes,
            )
            try:
                found.run(self._how[0], tolerance=self._how[1])
            except NotPSDError:
                continue
            if found.search.converged:
                # A component that has vanished would stay out of every later refit.
                whole = np.array_equal(found.state.variance > 0, near.variance > 0)
                return log_likelihood(problem, found.value), found.state if whole else near
        return math.nan, near

    def _refit_over_powers(
        self, held: Mapping[str, float], near: Parameters
    ) -> tuple[float, Parameters]:
        """A variance that is held in the user's units moves with the power in the search's."""
        problem, start, best = self._problem, float(near.family[0]), (-math.inf, near)
        assert problem.own is not None
        bounds = problem.own.bounds
        step = _POWER_STEP / max(1.0, np.abs(np.log(problem.y_scales)).max())

        def loss(place: float) -> float:
            nonlocal best
            power = start + step * (place - _ORIGIN)
            inside = float(np.clip(power, *bounds))
            height, state = self.refit({**held, "power": inside}, best[1])
            best = (height, state) if height > best[0] else best
            return abs(power - inside) - height if math.isfinite(height) else math.inf

        with np.errstate(invalid="ignore"):
            scipy.optimize.minimize_scalar(loss, (_ORIGIN, _ORIGIN + 1), tol=_STEP_SHARE / _ORIGIN)
        return best if math.isfinite(best[0]) else (math.nan, near)

    def _deviance(self, held: Mapping[str, float], near: Parameters) -> tuple[float, Parameters]:
        height, state = self.refit(held, near)
        described = ", ".join(f"{name} = {value:.4g}" for name, value in held.items())
        if math.isnan(height):
            raise ValueError(
                f"The fit with {described} did not converge, most likely because its "
                "covariance is singular. Fit with a nugget fixed at a small positive value."
            )
        if height > self._height + _BETTER:
            warn(
                f"The fit with {described} is better than the estimate, which is a local optimum "
                "or on a bound, and is still the one compared with. Fit again from another init."
            )
        return max(0.0, 2 * (self._height - height)), state

    def _choices(self) -> list[Label]:
        """Under full anisotropy, a principal range is no coordinate of the search."""
        skipped = ("angle", "rho") if self._problem.geometry.planes else ()
        present = [None, *np.flatnonzero(self._state.variance)]
        labels = [b for b in self._labels if b.stem not in skipped and b.component in present]
        # Of the correlations, those with the first variable are coordinates.
        labels = [b for b in labels if b.stem not in MATRICES or "[0," in b.name]
        return [label for label in labels if label.name not in self._problem.options.fixed]

    def _label(self, name: str) -> Label:
        choices = {label.name.replace(" ", ""): label for label in self._choices()}
        if (label := choices.get(str(name).replace(" ", ""))) is None:
            # Those that stand alone come first, since a table has dozens of ranges.
            names = sorted((repr(b.name) for b in choices.values()), key=lambda text: "[" in text)
            remedy = f"Choose from {listing(names)}" if names else "Fit with fewer values fixed"
            raise ValueError(f"This fit has no profile in {name!r}. {remedy}.")
        return label

    def compare(self, orders: Mapping[str, float]) -> LikelihoodRatio:
        if "nu" in self._problem.options.varying:
            raise ValueError(
                "nu varies with place, so there is no one order to test. Fit again with nu fixed, "
                "and compare the two fits' aic."
            )
        for name in orders:
            self._label(name)
        statistic = self._deviance(orders, self._state)[0]
        return LikelihoodRatio(statistic, float(scipy.special.chdtrc(len(orders), statistic)))

    def interval(self, name: str, level: float) -> tuple[float, float]:
        label = self._label(name)
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Pass a probability, such as 0.95.")
        critical = float(scipy.special.ndtri((1 + level) / 2))
        return self._end(label, critical, -1), self._end(label, critical, 1)

    def _end(self, label: Label, critical: float, side: int) -> float:
        """Where the root of the deviance, nearly linear on the ``_Ray``, reaches ``critical``."""
        index, near, known = self._labels.index(label), self._state, {0.0: -critical}
        ray = self._ray(label, float(self._estimates.values[index]), side)

        def excess(distance: float) -> float:
            nonlocal near
            if distance not in known:
                deviance, near = self._deviance({label.name: ray.at(distance)}, near)
                known[distance] = math.sqrt(deviance) - critical
            return known[distance]

        error = math.sqrt(self._estimates.covariance[index, index]) / ray.unit
        inner, outer = 0.0, min(ray.limit, critical * error if error < 0.5 else 0.5)
        while excess(outer) < 0:
            if outer == ray.limit:
                return ray.open_end
            inner, outer = outer, min(ray.limit, 1.5 * outer)
        precision = max(1e-5, self._how[1]) * outer
        return ray.at(scipy.optimize.brentq(excess, inner, outer, xtol=precision))

    def _ray(self, label: Label, estimate: float, side: int) -> _Ray:
        own, shift, limit = self._problem.own, 0.0, math.log(_REACH)
        if own and label.name == own.name:
            limit = abs(own.bounds[side > 0] - own.coordinate(estimate))
            if not own.is_logarithm:
                return _Ray(lambda t: estimate + side * t, 1.0, limit, side * math.inf)
        elif label.stem in MATRICES:
            return _Ray(lambda t: estimate + side * t, 1.0, max(0.0, 1 - side * estimate), side)
        elif label.stem == "nu":
            limit = abs(math.log(NU_BOUNDS[side > 0] / estimate))
        elif label.stem == "nugget":  # shifted, so that it can reach zero or start there
            units = self._problem.units_at(self._problem.power(self._state))
            least = _NUGGET_SHIFT * self._state.variance.sum() * units[label.component or 0] ** 2
            shift = max(estimate, least) if self._problem.is_joint else estimate or least
            limit = 4 * limit if side > 0 else math.log1p(estimate / shift)

        def at(distance: float) -> float:
            return float(max(0.0, (estimate + shift) * math.exp(side * distance) - shift))

        return _Ray(at, estimate + shift, limit, math.inf if side > 0 else 0.0)

    def surface(
        self, rho: np.ndarray, nu: np.ndarray, suffix: str, progress: bool | None
    ) -> np.ndarray:
        """``suffix`` is the index in the names of one variable's parameters."""
        if self._problem.options.anisotropy or self._problem.options.components > 1:
            raise ValueError(
                "The surface over rho and nu needs a single range: an isotropic fit with one "
                "component. Use confint for one parameter at a time."
            )
        heights = np.empty((len(nu), len(rho)))
        near = self._state
        with progress_bar(progress, "Profiling", heights.size) as bar:
            for i in range(len(nu)):
                # Back and forth, so that each refit starts from its neighbour's.
                for j in range(len(rho))[:: (-1) ** i]:
                    heights[i, j], near = self.refit(
                        {f"rho{suffix}": rho[j], f"nu{suffix}": nu[i]}, near
                    )
                    bar.update()
        return heights + (self._estimates.log_likelihood - self._height)
