"""Second-order fitting of any ExactGP."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._device import never_autocast
from .._kernels.approximations import warn_if_approximate
from .._kernels.solving.factors import check_room
from .._listing import listing
from .._optimize.information import invert_information
from .._optimize.minimize import (
    STALLED_TOLERANCE,
    Search,
    check_method,
    descend,
    minimize,
    value_or_inf,
)
from .._optimize.progress import progress_bar, show_step
from .._warnings import warn
from .exact import REMEDY, ExactMarginalLikelihood
from .large import Differenced, TreeLikelihood, search_on_trees
from .log_scale import LogScale
from .own_model import differing_moment
from .private.snapshot import Snapshot
from .private.training_state import learn_state, store_state
from .vecchia import VecchiaLikelihood

Fittable: TypeAlias = ExactGP | ExactMarginalLogLikelihood

# A search that creeps towards a bound gains a factor e a step, and needs 25 of them. The rest is
# room for BFGS and for poor starts.
_MAX_ITERATIONS = 200
# A Hessian by autograd holds at least this many matrices.
_HESSIAN_MATRICES = 12
# Neighbours are chosen again between these runs of BFGS, which end at so small a gain.
_PILOT_STEPS, _PILOT_GAIN = (10, 15, 60), 0.01
# Each step from a bound widens the gap by a factor e^2. Together they span float64's digits.
_STEP_FROM_BOUND, _STEPS_FROM_BOUND = 2.0, 20


@dataclass(frozen=True)
class FitReport:
    """The outcome of :func:`fit`: the estimates, their standard errors, and any problems.

    :ivar converged: Whether the search reached an optimum.
    :ivar iterations: The number of steps that it tried.
    :ivar nll: The final value of ``mll.nll()``.
    :ivar params: The estimates on the natural scale, keyed by ``mll.names``.
    :ivar stderr: Their standard errors, from the Hessian. One is NaN for a parameter on a bound;
        all are if the search did not converge, or the Hessian is singular, wrong or absent.
    :ivar at_bound: The names of the parameters that ended on a bound.
    :ivar messages: An explanation of each problem. They are also issued as a :class:`FitWarning`.
    """

    converged: bool
    iterations: int
    nll: float
    params: dict[str, float]
    stderr: dict[str, float]
    at_bound: tuple[str, ...]
    messages: tuple[str, ...]


def fit(mll: Fittable, method: str = "newton", *, progress: bool | None = None) -> FitReport:
    """Fit a GPyTorch model in place, by maximising its marginal likelihood in float64.

    Each module keeps its mode, and gets the state that a training loop would leave: the range of
    ``ScaleToBounds``, running statistics at their limit, a dynamic grid, and BoTorch's learned
    bounds and transformed inputs. If that state changes the likelihood, the fit warns and is not
    ``converged``. After Ctrl-C, which is raised again, the model holds the best parameters so far;
    after any other error it is unchanged.

    Beyond 5,000 points, sums and products of our kernels on up to four inputs take linear time and
    memory. Then ``method`` has no effect, the Hessian is a difference of gradients, and ``nll`` has
    a Monte Carlo error of about 1.

    :param mll: An ``ExactGP``, GPyTorch's ``ExactMarginalLogLikelihood`` of one, an
        :class:`ExactMarginalLikelihood` or a :class:`VecchiaLikelihood`.
    :param method: ``"newton"``, ``"fisher"`` (scoring) or ``"bfgs"``. A Hessian costs a backward
        pass for each parameter, so train networks with ``torch.optim``. BFGS also fits a model that
        has no second derivative, with a message in place of standard errors.
    :param progress: Whether to show a bar. By default long fits do, in a terminal or a notebook.
    :returns: A :class:`FitReport`.
    :raises RuntimeError: If the model, once it holds the result, is not the one that was fitted.
    """
    check_method(method)
    mll = as_likelihood(mll)
    warn_if_approximate(mll.model)
    if not isinstance(mll, VecchiaLikelihood):
        return _fit(TreeLikelihood.instead_of(mll) or _with_room(mll), method, progress)
    with mll._choice_kept_on_error():
        return _fit(mll, method, progress)


def _with_room(mll: ExactMarginalLikelihood) -> ExactMarginalLikelihood:
    matrices, device = _HESSIAN_MATRICES, mll._trainable().device_for(torch.float64)
    if mll.model.train_inputs:
        check_room(torch.Size(mll.model.train_inputs[0].shape[-2:-1] * 2), matrices, device, REMEDY)
    return mll


@never_autocast
def _fit(mll: ExactMarginalLikelihood, method: str, progress: bool | None) -> FitReport:
    is_on_trees = isinstance(mll, TreeLikelihood)
    objective = (Differenced if is_on_trees else LogScale)(mll, needs_curvature=method != "bfgs")
    search = Search(objective.coordinates(objective.start.cpu().numpy()))

    def run(show: Callable[[Search], None]) -> None:
        if isinstance(mll, TreeLikelihood):
            search_on_trees(mll, objective, search, _MAX_ITERATIONS, show)
        else:
            minimize(objective, search, method, _MAX_ITERATIONS, show)

    def store() -> float:
        if is_on_trees:  # a later point may have raised a tree's order
            search.value = objective.value(search.z)
        return _store(mll, objective.natural(search.z)[0], search.value)

    try:
        with progress_bar(progress, "Fitting") as bar:
            show = functools.partial(show_step, bar)
            if isinstance(mll, VecchiaLikelihood):
                _run_pilot_stages(mll, objective, search, show)
            run(show)
            while search.converged and _leave_bounds(objective, search):
                search.restart()
                run(show)
        report = _report(mll.names, objective, search, recheck=method == "newton")
    except KeyboardInterrupt:
        if search.value < math.inf:
            store()
        raise
    if search.value < math.inf:
        stored_nll = store()
        report = _checked_against_state(replace(report, nll=search.value), stored_nll)
    if not mll._hessian_is_wrong:  # a wrong term may vanish at an optimum, so check the next too
        mll._hessian_verdict = [], False
    if report.messages:
        warn(" ".join(report.messages))
    return report


def _leave_bounds(objective: LogScale, search: Search) -> bool:
    """Move each parameter away from its bound while the likelihood rises, and return whether that
    gained anything. At a bound, where nu is after a fit to smooth data, the gradient is so small
    that the search takes it for converged."""
    before, directions = search.value, objective.held_near_bound(search.z)
    for step in _STEP_FROM_BOUND * np.diag(directions)[directions != 0]:
        for z in search.z + np.outer(np.arange(1, _STEPS_FROM_BOUND + 1), step):
            value = value_or_inf(objective, z)
            if value > search.value + STALLED_TOLERANCE:
                break
            if value < search.value - STALLED_TOLERANCE:
                search.z, search.value = z, value
    return search.value < before


def _run_pilot_stages(
    mll: VecchiaLikelihood, objective: LogScale, search: Search, show: Callable[[Search], None]
) -> None:
    """With many inputs, alternate BFGS with a new choice of neighbours: those chosen at the first
    lengthscales are near on axes that do not matter, and a Hessian costs many gradients."""
    search.value = objective.value(search.z)
    if not mll._has_knots:
        return
    for steps in _PILOT_STEPS:
        descend(objective, search, steps, show, _PILOT_GAIN)
        if steps != _PILOT_STEPS[-1]:
            mll._choose_again(objective.natural(search.z)[0])
            objective.forget()
            search.value = objective.value(search.z)


def as_likelihood(mll: Fittable) -> ExactMarginalLikelihood:
    """Our likelihood for a model or for GPyTorch's loss. A subclass of that may be another loss."""
    if isinstance(mll, ExactGP):
        mll = ExactMarginalLikelihood(mll.likelihood, mll)
    elif type(mll) is ExactMarginalLogLikelihood and isinstance(mll.model, ExactGP):
        mll = ExactMarginalLikelihood(mll.likelihood, mll.model)
    if not isinstance(mll, ExactMarginalLikelihood):
        raise TypeError(
            f"A {type(mll).__name__} has no reliable Hessian. Pass an ExactGP, or "
            "gp.ExactMarginalLikelihood(likelihood, model); for a list of models, one for each."
        )
    if not mll.names:
        raise ValueError("The model has no trainable parameter. Call requires_grad_(True) on one.")
    return mll


def _store(mll: ExactMarginalLikelihood, theta: Tensor, nll: float) -> float:
    """Give the model ``theta`` and the state that goes with it, or raise and leave it as it was.
    Returns its nll, which only that state may have moved."""
    trainable, before = mll._trainable(), Snapshot(mll.modules())
    state = learn_state(
        mll._private(theta, raw=False), lambda copy: mll._marginal(copy, copy.training_prior())
    )
    try:
        trainable.assign(theta)
        if labels := trainable.not_holding(theta):
            raise _not_stored(
                f"{listing(labels)} did not keep the fitted value",
                "two parameters that share memory, or a value beyond the range of its type. Tie "
                "weights by giving both modules the same Parameter, and standardise the data",
            )
        # At one theta the rounding is the same, so this holds at any conditioning.
        if not abs((stored := _nll_as_searched(mll, theta)) - nll) <= STALLED_TOLERANCE:
            raise _not_stored(
                f"storing the parameters moved the nll from {nll:.6g} to {stored:.6g}",
                "an array or the training data sharing memory with a parameter, a parameter read "
                "from outside the model, or a random forward. Clone what is meant to be separate, "
                "and read each parameter from its module in forward",
            )
        store_state([mll.model, mll.likelihood], state, trainable.dtype, trainable.device_for(None))
        if moment := differing_moment(mll):
            raise _not_stored(
                f"the model's own {moment} is not that of the copy that was fitted",
                "code that depends on a module's identity or exact class, or a kernel that "
                "overrides __call__. Put that logic in forward, or train with torch.optim",
            )
        return _nll_as_searched(mll, theta) if state else nll
    except BaseException:
        before.restore()
        raise


def _nll_as_searched(mll: ExactMarginalLikelihood, theta: Tensor) -> float:
    """The nll at ``theta``, computed with a graph: some kernels round differently without one."""
    with torch.inference_mode(False), torch.enable_grad():
        try:
            return mll.nll(theta.clone().requires_grad_()).item()
        except NotPSDError:
            return math.inf


def _not_stored(symptom: str, cause: str) -> RuntimeError:
    return RuntimeError(
        f"The fit is not true of the model, which is left as it was: {symptom}. The likely cause "
        f"is {cause}."
    )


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


def _report(names: list[str], objective: LogScale, search: Search, recheck: bool) -> FitReport:
    stderr = np.full(len(names), math.nan)
    at_bound: tuple[str, ...] = ()
    messages = []
    if search.converged:
        free = ~objective.at_bound(search.z)
        at_bound = tuple(name for name, inside in zip(names, free, strict=True) if not inside)
        if at_bound:
            messages.append(f"On a bound, and so with no standard error: {listing(at_bound)}.")
        if recheck and not objective.flaw:
            objective.check_hessian(search.z)
        if not objective.flaw:
            hessian = objective.natural_derivative("hessian", search.z)
            if (covariance := invert_information(hessian[np.ix_(free, free)])) is None:
                messages.append(
                    "The Hessian is singular, so there are no standard errors. Fix a parameter "
                    "that the data cannot tell from the others, or give it a prior."
                )
            else:
                stderr[free] = np.sqrt(np.diag(covariance))
    else:
        messages.append(
            f"The fit did not converge in {search.iterations} iterations. Start from other values, "
            "standardise the data, or constrain the parameters."
        )
    if objective.flaw:
        messages.append(objective.flaw)
    params = dict(zip(names, objective.natural(search.z)[0].tolist(), strict=True))
    errors = dict(zip(names, stderr.tolist(), strict=True))
    return FitReport(
        search.converged, search.iterations, search.value, params, errors, at_bound, tuple(messages)
    )
