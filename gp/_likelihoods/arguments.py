"""What a model's likelihood is called with, after the prior."""

import contextlib
from collections.abc import Mapping
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._warnings import warn
from .private.copying import is_users
from .private.stand_ins import original_class

# Older releases of GPyTorch have none.
_NOISE_BY_TASK: Any = getattr(gpytorch.likelihoods, "HadamardGaussianLikelihood", ())
_REMEDY = (
    "Pass likelihood_args=(tasks,), or whatever follows y in your mll(model(x), y, ...), when you "
    "make the marginal likelihood."
)

# A likelihood's positional arguments and keywords, in plain containers so a pickle names no class.
Given = tuple[tuple[Any, ...], dict[str, Any]]


def read_given(value: Any) -> Given | None:
    if value is None:
        return None
    if isinstance(value, Mapping):
        return (), dict(value)
    if not isinstance(value, Tensor | tuple | list):
        raise TypeError(
            f"likelihood_args is a {type(value).__name__}. Pass a tuple of what the likelihood "
            "takes after the prior, or a dict of its keywords."
        )
    return (value,) if isinstance(value, Tensor) else tuple(value), {}


def arguments_for(likelihood: Any, inputs: list[Tensor], given: Given | None) -> Given:
    """The ``given`` arguments, or else the model's ``inputs``, or the input that holds tasks."""
    if given is not None:
        return given
    if not isinstance(likelihood, _NOISE_BY_TASK):
        return tuple(inputs), {}
    holders = [x for x in inputs if _holds_tasks(x, likelihood)]
    holders = [x for x in holders if x.shape[-1] > 1] or holders  # as task_feature_index says
    agree = all(x.shape == holders[0].shape and (x == holders[0]).all() for x in holders)
    if not (holders and agree):
        raise ValueError(
            f"A {type(likelihood).__name__} needs each row's task, and {len(holders) or 'none'} of "
            f"the model's inputs could be that. {_REMEDY}"
        )
    return (holders[0],), {}


def _holds_tasks(x: Tensor, likelihood: Any) -> bool:
    if x.shape[-1] > 1:
        if (column := getattr(likelihood, "task_feature_index", None)) is None:
            return False
        x = x[..., column] if -x.shape[-1] <= column < x.shape[-1] else x.new_full((), -1)
    return bool(((x == x.long()) & (x >= 0) & (x < likelihood.num_tasks)).all())


def noise_of(likelihood: Any, mean: Tensor, arguments: Given) -> MultivariateNormal:
    """The distribution of the observations of a function that is known to be ``mean``."""
    known = MultivariateNormal(mean, DiagLinearOperator(torch.zeros_like(mean)))
    params, kwargs = arguments
    return likelihood(known, *params, **kwargs)


def warn_if_ambiguous(likelihood: Any, mean: Tensor, inputs: tuple[Any, ...]) -> None:
    """Warn if a user's likelihood gives other noise for one of the model's inputs alone."""
    is_own = any(is_users(original_class(module)) for module in likelihood.modules())
    if not is_own or len(inputs) < 2 or torch._C._are_functorch_transforms_active():
        return

    def variance(*params: Any) -> Tensor | None:
        with contextlib.suppress(RuntimeError, TypeError, ValueError, IndexError, AttributeError):
            noise = noise_of(likelihood, mean, (params, {}))
            return noise.lazy_covariance_matrix._diagonal()
        return None

    if (used := variance(*inputs)) is None:
        return
    others = (variance(x) for x in inputs[1:])
    if any(v is not None and v.shape == used.shape and (v != used).any() for v in others):
        warn(
            f"The {type(likelihood).__name__} is called with all the model's inputs, and gives "
            f"other noise for one of them alone. {_REMEDY}"
        )
