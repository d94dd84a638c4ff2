"""What GPyTorch's models do in place of their own calls, if they hold one of our kernels."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import GP, ExactGP, exact_prediction_strategies
from gpytorch.variational._variational_strategy import _BaseExactGP
from linear_operator import operators
from torch import Tensor

from ..._device import is_autocast, never_autocast
from ..approximations import warn_if_approximate, warn_if_variational
from .algebra import Stock
from .dense import densify
from .exact_covariance import ExactCovariance, evaluated, holds_float64
from .ownership import holds_ours, inside, is_ours, our_kernels, parts_of, thread
from .promotion import in_float64, promoting
from .staleness import clear_caches, is_current, remember
from .strategy import ExactStrategy

# Ours replaces these. A kernel with any other strategy, as SGPR has, keeps it.
_REPLACED_STRATEGIES = (
    kernels.Kernel.prediction_strategy,
    kernels.GridInterpolationKernel.prediction_strategy,
)
# Threads that share a model must not clear each other's new strategy.
_one_at_a_time = threading.RLock()


def prior(stock: Stock, model: GP, *inputs: Any, **kwargs: Any) -> Any:
    """The distribution from ``forward``, with a covariance that stays ours."""
    if not (isinstance(model, ExactGP) and holds_ours(model)):
        normal = stock(model, *inputs, **kwargs)
        # A model may use a kernel that is not among its modules.
        is_lent = isinstance(model, ExactGP) and _is_lazy(normal) and is_ours(normal._covar)
        return _with_exact_covariance(normal) if is_lent else normal
    forward = inside()(functools.partial(stock, model, **kwargs))
    in_wide = functools.partial(in_float64, never_autocast(forward), *inputs)
    dtype, conditions = _type_of(model, inputs), _conditions(model)
    if model.training:
        warn_if_approximate(model)
    is_widened = conditions and dtype != torch.float64
    normal = in_wide() if is_widened else forward(*inputs)
    if not isinstance(normal, MultivariateNormal) or (conditions and _own_strategy(model, normal)):
        return normal
    if is_widened:
        return _with_exact_covariance(normal, dtype)
    normal = _with_exact_covariance(normal)
    has_matrix = any(map(_is_evaluated, parts_of(normal.lazy_covariance_matrix)))
    # Autocast may round a network's features, but not the mean or a matrix.
    if is_autocast(normal.loc.device) and (has_matrix or normal.loc.dtype.itemsize < 4):
        return _with_exact_covariance(in_wide(), dtype)
    if has_matrix and dtype != torch.float64:
        normal.lazy_covariance_matrix.rerun = lambda: _interleaved(in_wide())
    return normal


def call(stock: Stock, model: ExactGP, *inputs: Any, **kwargs: Any) -> Any:
    """The prior or the posterior, as ``ExactGP`` chooses."""
    if not (_conditions(model) and holds_ours(model)):
        if not thread.is_inside:
            return stock(model, *inputs, **kwargs)
        with inside(False):  # it is a part of another model
            return stock(model, *inputs, **kwargs)
    with _grids_held(model, inputs, kwargs):
        posterior = _with_current_strategy(stock, model, inputs, kwargs, kwargs)
    covariance = posterior.lazy_covariance_matrix
    if isinstance(covariance, ExactCovariance | operators.ZeroLinearOperator):
        return posterior
    if isinstance(model.prediction_strategy, ExactStrategy):
        raise RuntimeError(
            f"GPyTorch {gpytorch.__version__} did not use the prediction strategy that makes this "
            "model's predictions exact. Install GPyTorch 1.14 or 1.15."
        )
    plain = type(posterior)(posterior.mean, evaluated(covariance, True))
    return _with_exact_covariance(plain, _type_of(model, inputs))


def fantasy_model(stock: Stock, model: ExactGP, *data: Any, **kwargs: Any) -> Any:
    if not (_conditions(model) and holds_ours(model)):
        return stock(model, *data, **kwargs)
    options = {k: v for k, v in kwargs.items() if k not in ("inputs", "targets", "noise")}
    fantasy = _with_current_strategy(stock, model, data, kwargs, options)
    remember(fantasy.prediction_strategy, fantasy)
    return fantasy


def marginal_likelihood(stock: Stock, mll: Any, *args: Any, **kwargs: Any) -> Any:
    """The loss, which is exact even for a distribution that did not come from a model's call."""
    if not holds_ours(mll.model):
        return stock(mll, *args, **kwargs)
    with inside():
        return stock(mll, *args, **kwargs)


def variational(stock: Stock, strategy: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    """A variational strategy's call. It is approximate by the user's choice, and stays so."""
    model = strategy.model
    if not (isinstance(model, gpytorch.Module) and holds_ours(model)):
        return stock(strategy, x, *args, **kwargs)
    if strategy.training:
        warn_if_variational(strategy, model, x)
    elif not is_current(strategy, model):
        clear_caches(model)
        remember(strategy, model)
    return stock(strategy, x, *args, **kwargs)


@never_autocast
def _with_current_strategy(
    stock: Stock, model: ExactGP, args: tuple[Any, ...], kwargs: Any, options: Any
) -> Any:
    """A stock method's result, with a prediction strategy for the model as it is now. ``options``
    are the keywords of ``forward``."""
    with inside():
        with _one_at_a_time:
            strategy = model.prediction_strategy
            if not is_current(strategy, model) or getattr(strategy, "lacks_graph", False):
                clear_caches(model)
                model.prediction_strategy = strategy = _new_strategy(model, options)
                remember(strategy, model)
        if isinstance(strategy, ExactStrategy):
            return stock(model, *args, **kwargs)
        with promoting():
            return stock(model, *args, **kwargs)


@contextlib.contextmanager
def _grids_held(model: ExactGP, inputs: tuple[Tensor, ...], options: Any) -> Iterator[None]:
    """Spread each dynamic grid for interpolation over the old and the new points, and hold it.
    Left alone, it would move between the blocks of their covariance."""
    grids = [part for part in model.modules() if vars(part).get("grid_is_dynamic")]
    if grids:
        pairs = zip(model.train_inputs, inputs, strict=True)
        points = [
            torch.cat([t.reshape(-1, old.shape[-1]) for t in (old, new)]) for old, new in pairs
        ]
        with torch.no_grad():
            evaluated(GP.__call__(model, *points, **options).lazy_covariance_matrix, True)
    try:
        for grid in grids:
            grid.grid_is_dynamic = False
        yield
    finally:
        for grid in grids:
            grid.grid_is_dynamic = True


def _new_strategy(model: ExactGP, options: Any) -> Any:
    inputs = list(model.train_inputs)
    if hasattr(model, "_get_train_prior_distribution"):  # a hook that came with GPyTorch 1.15.2
        normal = model._get_train_prior_distribution(inputs, **options)
    else:
        normal = super(ExactGP, model).__call__(*inputs, **options)
    arguments = inputs, normal, model.train_targets, model.likelihood
    if not _own_strategy(model, normal):
        return ExactStrategy(*arguments)
    with promoting():
        return exact_prediction_strategies.prediction_strategy(*arguments)


def _conditions(model: ExactGP) -> bool:
    """Whether a call gives the posterior."""
    has_data = model.train_inputs is not None and model.train_targets is not None
    return not model.training and has_data and gpytorch.settings.prior_mode.off()


def _own_strategy(model: ExactGP, normal: MultivariateNormal) -> bool:
    if isinstance(model, _BaseExactGP):  # a variational model's fantasy, which writes its caches
        return True
    covariance = normal.lazy_covariance_matrix
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return False
    kernel = covariance.kernel
    while type(kernel).prediction_strategy is kernels.ScaleKernel.prediction_strategy:
        kernel = kernel.base_kernel
    return type(kernel).prediction_strategy not in _REPLACED_STRATEGIES


def _type_of(model: ExactGP, inputs: tuple[Any, ...]) -> torch.dtype:
    """The type in which the model would answer by itself."""
    types = [x.dtype for x in inputs if isinstance(x, Tensor) and x.is_floating_point()]
    return functools.reduce(torch.promote_types, types, next(our_kernels(model)).raw_nu.dtype)


def _is_lazy(normal: Any) -> bool:
    return isinstance(normal, MultivariateNormal) and normal.islazy


def _is_evaluated(part: operators.LinearOperator) -> bool:
    return isinstance(part, operators.DenseLinearOperator)


def _with_exact_covariance(normal: Any, dtype: torch.dtype | None = None) -> MultivariateNormal:
    mean, base = normal.mean, _interleaved(normal)
    if dtype is not None and dtype != mean.dtype:
        mean = mean.to(dtype)
    dtype = dtype or torch.promote_types(mean.dtype, base.dtype)
    return type(normal)(mean, ExactCovariance(base, dtype, mean.device))


def _interleaved(normal: MultivariateNormal) -> operators.LinearOperator:
    """The covariance, with each point's tasks together. GPyTorch's loss and predictions take its
    rows to be in that order, whatever the distribution says."""
    covariance = normal.lazy_covariance_matrix
    if not isinstance(normal, MultitaskMultivariateNormal) or normal._interleaved:
        return covariance
    (points, tasks), plain = normal.event_shape, evaluated(covariance, holds_float64(covariance))
    order = torch.arange(points * tasks, device=plain.device).view(tasks, points).T.flatten()
    return operators.DenseLinearOperator(densify(plain)[..., order, :][..., order])
