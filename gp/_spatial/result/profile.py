"""Inference from the profile likelihood: refits with some parameters held."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from ..._arguments import as_level
from ..._engine.covariances.parameters import Parameters
from ..._engine.solvers.memory import TooSlow
from ..._listing import listing
from ..._optimize.progress import progress_bar
from ..._warnings import warn
from ..model.problem import Problem
from ..model.terms.parameter import Entry
from ..search.estimates import Estimates
from ..search.inference import inference_for
from ..search.stages import PROFILE_TOLERANCE, by_any_solver
from ..search.starts import shortened

# Refits may beat the fit by rounding; by more than this, it was a local optimum.
BETTER = 0.01
# A smoother field than the fitted one may need a range this many times shorter to be factorised.
_SHORTER = 7.0
# A search over powers starts with a step that changes the power, or log sigma, by this much, and
# ends within this share of it. SciPy's tolerance is relative, so steps count from this origin.
_POWER_STEP, _STEP_SHARE, _ORIGIN = 0.1, 0.05, 1e4


class LikelihoodRatio(NamedTuple):
    """The result of :meth:`MaternFit.compare`. Its ``statistic`` is twice the log-likelihood that
    the smaller model loses, and its ``p_value`` is that of the test of the smaller model."""

    statistic: float
    p_value: float


class Profiler:
    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        if not estimates.converged:
            raise ValueError(f"There is no maximum to compare with. {' '.join(estimates.messages)}")
        self._problem, self._estimates = problem, estimates
        by_any_solver(problem, self._prepare)

    def _prepare(self, problem: Problem) -> None:
        estimates = self._estimates
        inference = inference_for(problem, pseudo_observations=estimates.pseudo_observations)
        self._stage = inference.stage(inference.profile_plan(), estimates.metric)
        state = estimates.parameters(problem)
        self._state = problem.with_jitter(state, -estimates.jitter, state.variance.max())
        # Where something varies with place, what is maximised includes the penalty.
        fitted = self._stage.start(self._state, estimates.jitter, {}, estimates.prior_scales)
        self._height = estimates.log_likelihood - fitted.objective.penalty(fitted.search.z)
        if self._stage.plan.tolerance > PROFILE_TOLERANCE:  # refits must not gain what the fit left
            height, self._state = self.refit({}, self._state)
            # The probes' error cancels only between values that have the same ones.
            is_probed = (choice := self._stage.plan.solver) and not choice.kind.is_direct
            is_own = is_probed and math.isfinite(height)
            self._height = height if is_own else float(np.fmax(self._height, height))

    def _loss(self, held: Mapping[str, float], near: Parameters) -> tuple[float, Parameters]:
        """Return the log-likelihood that is lost by fixing ``held``, or NaN, and the state."""
        try:
            height, state = self.refit(held, near)
        except TooSlow:  # only a tree gives way
            self._prepare(self._problem.replaced(allows_trees=False))
            height, state = self.refit(held, near)
        return self._height - height, state

    def refit(self, held: Mapping[str, float], near: Parameters) -> tuple[float, Parameters]:
        """Return the greatest log-likelihood with ``held`` fixed, or NaN, and its state."""
        problem, stage, estimates = self._problem, self._stage, self._estimates
        fixed = {**problem.options.fixed, **held}
        has_unit = any(e.parameter.unit_degree and held.get(e.name) for e in problem.entries)
        if has_unit and problem.options.y_scales and "power" not in fixed:
            return self._refit_over_powers(held, near)
        for start in (near, self._state, shortened(problem, near, _SHORTER)):
            found = stage.run(stage.start(start, estimates.jitter, fixed, estimates.prior_scales))
            if found.search.converged and found.value < math.inf:
                # A component that has vanished would stay out of every later refit.
                whole = np.array_equal(found.state.variance > 0, near.variance > 0)
                return stage.inference.log_likelihood(found.value), found.state if whole else near
        return math.nan, near

    def _refit_over_powers(
        self, held: Mapping[str, float], near: Parameters
    ) -> tuple[float, Parameters]:
        """A variance that is held in the user's units moves with the power in the search's."""
        problem, start, best = self._problem, float(near.family[0]), (-math.inf, near)
        bounds: Any = problem.parameters["power"].bounds(problem)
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
        loss, state = self._loss(held, near)
        self._stage.release()
        described = ", ".join(f"{name} = {value:.4g}" for name, value in held.items())
        if math.isnan(loss):
            raise ValueError(
                f"The fit with {described} did not converge, most likely because its "
                "covariance is singular. Fit with a nugget fixed at a small positive value."
            )
        if -loss > max(BETTER, 4 * self._stage.plan.tolerance * bool(self._stage.large)):
            warn(
                f"The fit with {described} is better than the estimate, which is a local optimum "
                "or on a bound, and is still the one compared with. Fit again from another init."
            )
        return max(0.0, 2 * loss), state

    def _entry(self, name: str) -> Entry:
        problem, present = self._problem, [None, *np.flatnonzero(self._state.variance)]
        choices = {
            entry.name.replace(" ", ""): entry
            for entry in problem.entries
            if entry.parameter.has_profile(entry)
            and entry.component in present
            and entry.name not in problem.options.fixed
        }
        key = str(name).replace(" ", "")
        if key in problem.parameters and len(only := problem.parameters[key].indices) == 1:
            key = next(iter(only)).replace(" ", "")
        if (entry := choices.get(key)) is None:
            # Those that stand alone come first, since a table has dozens of ranges.
            names = sorted((repr(e.name) for e in choices.values()), key=lambda text: "[" in text)
            remedy = f"Choose from {listing(names)}" if names else "Fit with fewer values fixed"
            raise ValueError(f"This fit has no profile in {name!r}. {remedy}.")
        return entry

    def compare(self, orders: Mapping[str, float]) -> LikelihoodRatio:
        if "nu" in self._problem.options.varying:
            raise ValueError(
                "nu varies with place, so there is no one order to test. Fit again with nu fixed, "
                "and compare the two fits' aic."
            )
        for name in orders:
            self._entry(name)
        statistic = self._deviance(orders, self._state)[0]
        return LikelihoodRatio(statistic, float(scipy.special.chdtrc(len(orders), statistic)))

    def interval(self, name: str, level: float) -> tuple[float, float]:
        entry = self._entry(name)
        critical = float(scipy.special.ndtri((1 + as_level(level)) / 2))
        return self._end(entry, critical, -1), self._end(entry, critical, 1)

    def _end(self, entry: Entry, critical: float, side: int) -> float:
        """Find where the root of the deviance, nearly linear on the path, reaches ``critical``."""
        index, near, known = self._problem.entries.index(entry), self._state, {0.0: -critical}
        estimate = float(self._estimates.values[index])
        path = entry.parameter.profile_path(self._problem, near, entry, estimate, side)

        def excess(distance: float) -> float:
            nonlocal near
            if distance not in known:
                deviance, near = self._deviance({entry.name: path.at(distance)}, near)
                known[distance] = math.sqrt(deviance) - critical
            return known[distance]

        error = math.sqrt(self._estimates.covariance[index, index]) / path.unit
        inner, outer = 0.0, min(path.limit, critical * error if error < 0.5 else 0.5)
        while excess(outer) < 0:
            if outer == path.limit:
                return path.open_end
            inner, outer = outer, min(path.limit, 1.5 * outer)
        precision = max(1e-5, self._stage.plan.tolerance) * outer
        return path.at(scipy.optimize.brentq(excess, inner, outer, xtol=precision))

    def surface(
        self, rho: np.ndarray, nu: np.ndarray, variable: int, progress: bool | None
    ) -> np.ndarray:
        """Return the profile log-likelihood on a grid of one variable's rho and nu."""
        if self._problem.options.anisotropy or self._problem.options.components != 1:
            raise ValueError(
                "The surface over rho and nu needs a single range: an isotropic fit with one "
                "component. Use confint for one parameter at a time."
            )
        losses = np.empty((len(nu), len(rho)))
        near, parameters = self._state, self._problem.parameters
        rho_name, nu_name = (list(parameters[name].indices)[variable] for name in ("rho", "nu"))
        with progress_bar(progress, "Profiling", losses.size) as bar:
            for i in range(len(nu)):
                # Back and forth, so that each refit starts from its neighbour's.
                for j in range(len(rho))[:: (-1) ** i]:
                    losses[i, j], near = self._loss({rho_name: rho[j], nu_name: nu[i]}, near)
                    bar.update()
        self._stage.release()
        return self._estimates.log_likelihood - losses
