"""Second-order fitting of any ExactGP."""

import functools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from .._optimize.information import FitWarning, invert_information
from .._optimize.minimize import STALLED_TOLERANCE, Search, check_method, minimize
from .._optimize.progress import progress_bar, show_step
from .exact import ExactMarginalLikelihood
from .training_state import learn_state, store_state

# A search that creeps towards a bound gains a factor e a step, and needs 25 of them. The rest is
# room for BFGS and for poor starts.
_MAX_ITERATIONS = 200
# A value that starts on its bound is moved in by this share of the bound, to get a logarithm.
_INSET = 1e-12


@dataclass(frozen=True)
class FitReport:
    """The outcome of ``fit``. Mappings are keyed by ``mll.names``, on the natural scale.

    A standard error is NaN for a parameter in ``at_bound``, and for all of them if the fit did not
    converge or the Hessian is singular; ``messages`` then says so.
    """

    converged: bool
    iterations: int
    nll: float
    params: dict[str, float]
    stderr: dict[str, float]
    at_bound: tuple[str, ...]
    messages: tuple[str, ...]


class LogScale:
    """``mll.nll`` in float64, over the logarithm or logit of each parameter's place in its range.

    A likelihood is far nearer to quadratic there than on GPyTorch's softplus scale.
    """

    def __init__(self, mll: ExactMarginalLikelihood) -> None:
        self._mll = mll
        self._latest: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.start = mll._trainable().vector(raw=False, dtype=torch.float64)
        self._low, self._high = (np.array(side) for side in mll._trainable().bounds())
        self._has_low, self._has_high = np.isfinite(self._low), np.isfinite(self._high)
        self.bounded = self._has_low | self._has_high
        # e^230 is 1e100, whose square is still finite.
        self.upper = np.where(self.bounded, 230.0, np.inf)
        self.lower = -self.upper

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        def log_gap(gap: np.ndarray, exists: np.ndarray) -> np.ndarray:
            return np.log(np.where(exists, np.maximum(gap, _INSET * np.abs(theta) + 1e-100), 1))

        z = log_gap(theta - self._low, self._has_low) - log_gap(self._high - theta, self._has_high)
        return np.where(self.bounded, z, theta)

    def natural(self, z: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """theta, its derivative in z, and its second derivative over its first."""
        both = self._has_low & self._has_high
        cases = [both, self._has_low, self._has_high]
        width, share = np.where(both, self._high - self._low, 0), expit(z)
        growth = np.exp(np.where(self.bounded, z, 0))
        theta = np.select(
            cases, [self._low + width * share, self._low + growth, self._high - 1 / growth], z
        )
        slope = np.select(cases, [width * share * expit(-z), growth, 1 / growth], 1)
        bend = np.select(cases, [1 - 2 * share, 1, -1], 0)
        return self.start.new_tensor(np.clip(theta, self._low, self._high)), slope, bend

    def value(self, z: np.ndarray) -> float:
        with torch.no_grad():
            return float(self._mll.nll(self.natural(z)[0]))

    def natural_derivative(self, name: str, z: np.ndarray) -> np.ndarray:
        """``mll.gradient``, ``mll.hessian`` or ``mll.fisher``; the latest of each is kept."""
        if name not in self._latest or not np.array_equal(self._latest[name][0], z):
            derivative = getattr(self._mll, name)(self.natural(z)[0])
            self._latest[name] = z.copy(), derivative.cpu().numpy()
        return self._latest[name][1]

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.natural_derivative("gradient", z) * self.natural(z)[1]

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        _, slope, bend = self.natural(z)
        natural = self.natural_derivative("fisher" if expected else "hessian", z)
        # Near a bound the information vanishes, and the map's own curvature is all that is left.
        own = self.gradient(z) * bend
        return natural * np.outer(slope, slope) + np.diag(np.maximum(own, 0) if expected else own)

    def at_bound(self, z: np.ndarray) -> np.ndarray:
        """Where the optimum lies at a bound: the map's curvature outweighs the likelihood's."""
        _, slope, bend = self.natural(z)
        own = self.gradient(z) * bend
        return own > np.abs(np.diag(self.natural_derivative("hessian", z))) * slope**2 / 2


def fit(
    mll: ExactMarginalLikelihood, method: str = "newton", *, progress: bool | None = None
) -> FitReport:
    """Minimise ``mll.nll`` over the model's trainable parameters, in place and in float64.

    ``method`` is "newton", "fisher" or "bfgs". The model keeps its mode, and gains the state that
    a training loop would leave, such as running statistics. After Ctrl-C, which is raised again, it
    holds the best parameters so far; after any other error it is unchanged.
    """
    check_method(method)
    check_likelihood(mll)
    objective = LogScale(mll)
    search = Search(objective.coordinates(objective.start.cpu().numpy()))
    try:
        with progress_bar(progress, "Fitting") as bar:
            minimize(objective, search, method, _MAX_ITERATIONS, functools.partial(show_step, bar))
        report = _report(mll.names, objective, search)
    except KeyboardInterrupt:
        if search.value < math.inf:
            _store(mll, objective.natural(search.z)[0])
        raise
    if search.value < math.inf and _store(mll, objective.natural(search.z)[0]):
        report = _checked_against_state(report, objective.value(search.z))
    if report.messages:
        warnings.warn(" ".join(report.messages), FitWarning, stacklevel=2)
    return report


def check_likelihood(mll: ExactMarginalLikelihood) -> None:
    if not isinstance(mll, ExactMarginalLikelihood):
        raise TypeError(
            f"A {type(mll).__name__} has no reliable Hessian. "
            "Pass gp.ExactMarginalLikelihood(likelihood, model); for a list of models, one for "
            "each."
        )
    if not mll.names:
        raise ValueError("The model has no trainable parameter. Call requires_grad_(True) on one.")


def _store(mll: ExactMarginalLikelihood, theta: Tensor) -> bool:
    """Give the model ``theta`` and the state that goes with it. Returns whether it has any."""
    trainable = mll._trainable()
    state = learn_state(mll._private(theta, raw=False))
    trainable.assign(theta)
    store_state([mll.model, mll.likelihood], state, trainable.dtype, trainable.device_for(None))
    return bool(state)


def _checked_against_state(report: FitReport, nll: float) -> FitReport:
    if abs(nll - report.nll) <= STALLED_TOLERANCE:
        return report
    message = (
        "The likelihood depends on state that the model updates as it trains, which moved the nll "
        f"from {report.nll:.6g} to {nll:.6g}. Fit again, or train the model with torch.optim."
    )
    stderr = dict.fromkeys(report.stderr, math.nan)
    messages = (*report.messages, message)
    return replace(report, converged=False, nll=nll, stderr=stderr, messages=messages)


def _report(names: list[str], objective: LogScale, search: Search) -> FitReport:
    stderr = np.full(len(names), math.nan)
    at_bound: tuple[str, ...] = ()
    messages = []
    if search.converged:
        free = ~objective.at_bound(search.z)
        at_bound = tuple(name for name, inside in zip(names, free, strict=True) if not inside)
        if at_bound:
            messages.append(f"On a bound, and so with no standard error: {', '.join(at_bound)}.")
        hessian = objective.natural_derivative("hessian", search.z)
        covariance = invert_information(hessian[np.ix_(free, free)])
        if covariance is None:
            messages.append(
                "The Hessian is singular, so there are no standard errors. Fix a parameter that "
                "the data cannot tell from the others, or give it a prior."
            )
        else:
            stderr[free] = np.sqrt(np.diag(covariance))
    else:
        messages.append(
            f"The fit did not converge in {search.iterations} iterations. Start from other values, "
            "standardise the data, or constrain the parameters."
        )
    values = objective.natural(search.z)[0].tolist()
    return FitReport(
        search.converged,
        search.iterations,
        search.value,
        dict(zip(names, values, strict=True)),
        dict(zip(names, stderr.tolist(), strict=True)),
        at_bound,
        tuple(messages),
    )
