"""Takes a solve over from GPyTorch, or warns that it cannot."""

from types import SimpleNamespace
from typing import Any

from linear_operator import operators, settings

from ..._warnings import warn
from .callers import Callers
from .noisy_covariance import NoisyCovariance

# These hand their solves on to the operator inside them.
_CONTAINERS = (operators.BatchRepeatLinearOperator, operators.BlockLinearOperator)
_EVALUATING_WITH_NOISE = operators.AddedDiagLinearOperator.evaluate_kernel.__code__

REMEDY = (
    "For exact results, train with gp.ExactMarginalLikelihood(likelihood, model), and predict "
    "under gpytorch.settings.fast_computations(solves=False)."
)
NOT_TAKEN_OVER = (
    "GPyTorch is solving this model by its own conjugate gradients, which can bias nu severely and "
    "spoil predicted variances. The kernel's solver cannot take over a covariance of this form. "
    + REMEDY
)


def may_iterate() -> bool:
    """Whether the user's settings let GPyTorch use conjugate gradients on a large matrix."""
    return settings.fast_computations.log_prob.on() or settings.fast_computations.solves.on()


def is_for_a_solver(callers: Callers) -> bool:
    """Whether GPyTorch's own loss or prediction is waiting, and may iterate."""
    fast = settings.fast_computations
    in_loss = callers.include("gpytorch.mlls.exact_marginal_log_likelihood")
    in_prediction = callers.include("gpytorch.models.exact_prediction_strategies")
    return (in_loss and fast.log_prob.on()) or (in_prediction and fast.solves.on())


def is_large(rows: int) -> bool:
    return rows > settings.max_cholesky_size.value()


def take_over(callers: Callers, rows: int, alone: Any = None) -> None:
    """Make the tree that is being built use our solver, or warn. The caller is one of our matrices,
    with so many ``rows``. An operator may itself be solved, and is passed as ``alone``."""
    trees, requester = callers.trees()
    solved = [pair for pair in trees if not isinstance(pair[1], _CONTAINERS)]
    tree: Any
    tree, operator = solved[0] if solved else (None, alone)
    purpose = requester.f_code.co_name
    can_serve = type(operator) is operators.AddedDiagLinearOperator and operator.shape[-1] == rows
    if can_serve and purpose in ("evaluate_kernel", "solve", "inv_quad"):
        is_added_again = requester.f_code is _EVALUATING_WITH_NOISE
        tree._cls = _as_summands if is_added_again else NoisyCovariance
    elif _will_iterate(operator, purpose):
        warn(NOT_TAKEN_OVER)


def _as_summands(*parts: Any, **options: Any) -> SimpleNamespace:
    """Our operator, as the two attributes that ``AddedDiagLinearOperator.evaluate_kernel`` adds."""
    covariance, nothing = NoisyCovariance(*parts, **options), operators.ZeroLinearOperator()
    return SimpleNamespace(_linear_op=covariance, _diag_tensor=nothing)


def _will_iterate(operator: Any, purpose: str) -> bool:
    """Whether GPyTorch will iterate. Kronecker, low-rank and our operators solve otherwise."""
    if type(operator)._solve is not operators.LinearOperator._solve:
        return False
    if purpose in ("solve", "inv_quad"):
        return settings.fast_computations.solves.on() and is_large(operator.shape[-1])
    return purpose == "inv_quad_logdet"  # it builds a tree only in order to iterate
