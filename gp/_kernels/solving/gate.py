"""The methods of GPyTorch that we wrap. This is the only place where any is replaced.

Each wrapper asks one question: is this ours? If not, it calls the stock method with the same
arguments. They are installed when the first of our kernels is built or unpickled.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import linear_operator
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.variational import NNVariationalStrategy, _VariationalStrategy
from linear_operator.operators import LinearOperator

from ..._compiling import never_compiled
from ..._device import never_autocast
from . import algebra, models
from .ownership import holds_ours, is_ours, thread
from .solvers import has_own_solver


class _Wrapped(NamedTuple):
    """The method ``name`` of ``owner``, and the ``parameters`` that we know it to take. For the
    arguments to which it ``applies``, ``replacement`` is called with the stock method first. If
    ``applies`` is None, the replacement decides for itself."""

    owner: type
    name: str
    parameters: str
    replacement: Callable[..., Any]
    applies: Callable[..., bool] | None = None


def _our_normal(normal: MultivariateNormal, *_: Any, **__: Any) -> bool:
    return thread.is_inside or (normal.islazy and is_ours(normal.lazy_covariance_matrix))


def _our_operator(operator: LinearOperator, *_: Any, **__: Any) -> bool:
    return is_ours(operator)


def _ours_to_solve(operator: LinearOperator, *_: Any, **__: Any) -> bool:
    return is_ours(operator) and operator.is_square and not has_own_solver(operator)


def _either_is_ours(operator: LinearOperator, other: LinearOperator) -> bool:
    return is_ours(operator) or is_ours(other)


def _our_kernel(lazy: LazyEvaluatedKernelTensor) -> bool:
    return holds_ours(lazy.kernel)


def _is_promoting(*_: Any, **__: Any) -> bool:
    return thread.is_promoting


def _exactly(function: Callable[..., Any]) -> Callable[..., Any]:
    return never_compiled(never_autocast(function))


_NORMAL = functools.partial(_Wrapped, MultivariateNormal, applies=_our_normal)
_OPERATOR = functools.partial(_Wrapped, LinearOperator, applies=_our_operator)
_SOLVER = functools.partial(_Wrapped, LinearOperator, applies=_ours_to_solve)
_WRAPPED = (
    _Wrapped(GP, "__call__", "", models.prior),
    _Wrapped(ExactGP, "__call__", "", models.call),
    _Wrapped(ExactGP, "get_fantasy_model", "inputs targets", models.fantasy_model),
    _Wrapped(
        ExactMarginalLogLikelihood, "forward", "function_dist target", models.marginal_likelihood
    ),
    _Wrapped(_VariationalStrategy, "__call__", "x", models.variational),
    _Wrapped(NNVariationalStrategy, "__call__", "x", models.variational),
    _NORMAL("log_prob", "value", _exactly(algebra.log_prob)),
    _NORMAL("rsample", "sample_shape base_samples", _exactly(algebra.rsample)),
    _NORMAL("variance", "", algebra.variance),
    _SOLVER("solve", "right_tensor left_tensor", _exactly(algebra.solve)),
    _SOLVER("inv_quad", "inv_quad_rhs reduce_inv_quad", _exactly(algebra.inv_quad)),
    _SOLVER(
        "inv_quad_logdet", "inv_quad_rhs logdet reduce_inv_quad", _exactly(algebra.inv_quad_logdet)
    ),
    _OPERATOR("_cholesky", "upper", _exactly(algebra.cholesky)),
    _OPERATOR("_choose_root_method", "", algebra.root_method),
    _OPERATOR("diagonalization", "method", algebra.diagonalization),
    _OPERATOR("_prod_batch", "dim", algebra.batch_product),
    _OPERATOR("add_low_rank", "low_rank_mat", algebra.add_low_rank),
    _OPERATOR("_mul_matrix", "other", algebra.entrywise_product, applies=_either_is_ours),
    _OPERATOR("matmul", "other", algebra.promoted_matmul, applies=_is_promoting),
    _Wrapped(
        LazyEvaluatedKernelTensor, "evaluate_kernel", "", algebra.evaluate_kernel, _our_kernel
    ),
)
# The two forms of the method that ``ExactStrategy`` overrides.
_PREDICTIONS = ("test_mean test_test_covar test_train_covar", "joint_mean joint_covar")
_installed: dict[_Wrapped, Any] = {}
_one_at_a_time = threading.Lock()


def install() -> None:
    """Wrap each method that is not wrapped. One may have been replaced or restored since."""
    if len(_installed) == len(_WRAPPED) and all(map(_is_in_place, _WRAPPED)):
        return
    with _one_at_a_time:
        wanted = [entry for entry in _WRAPPED if not _is_in_place(entry)]
        _check(DefaultPredictionStrategy, "exact_prediction", *_PREDICTIONS)
        for entry in wanted:
            _check(entry.owner, entry.name, entry.parameters)
        for entry in wanted:
            setattr(entry.owner, entry.name, wrapper := _wrapper(entry))
            _installed[entry] = wrapper


def _is_in_place(entry: _Wrapped) -> bool:
    return vars(entry.owner).get(entry.name) is _installed.get(entry, entry)


def _check(owner: type, name: str, *forms: str) -> None:
    """Raise unless the method can be called with the parameters of one of the ``forms``."""
    method = _function(inspect.getattr_static(owner, name, None))
    if not (callable(method) and any(_takes(method, form.split()) for form in forms)):
        raise RuntimeError(
            f"{owner.__name__}.{name} is missing or has changed in GPyTorch {gpytorch.__version__} "
            f"with linear_operator {linear_operator.__version__}. This kernel relies on it for "
            "exact results. Install GPyTorch 1.14 or 1.15 and linear_operator 0.6, and undo any "
            "patch of that method."
        )


def _takes(method: Callable[..., Any], names: list[str]) -> bool:
    signature = inspect.signature(method)
    try:
        signature.bind(None, *names)
        signature.bind(None, **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _function(attribute: Any) -> Any:
    return attribute.fget if isinstance(attribute, property) else attribute


def _wrapper(entry: _Wrapped) -> Any:
    owner, name, _, replacement, applies = entry

    def inherited(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(super(owner, self), name)(*args, **kwargs)

    attribute = vars(owner).get(name, inherited)
    stock = _function(attribute)

    @functools.wraps(stock)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if applies is None or applies(self, *args, **kwargs):
            return replacement(stock, self, *args, **kwargs)
        return stock(self, *args, **kwargs)

    return property(wrapper) if isinstance(attribute, property) else wrapper
