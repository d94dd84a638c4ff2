"""Whether the user's own model, as it stands, is the one that its private copy describes.

Their moments are compared, not their likelihoods: in float32, or with little noise, two right
evaluations of a likelihood can differ by any amount.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compiling import uncompiled
from .._kernels.solving.dense import needs_global_switch
from .exact import ExactMarginalLikelihood
from .private.copying import Copier
from .private.interception import Interception
from .private.private_model import PrivateModel, enter_training_mode
from .private.snapshot import Snapshot
from .private.stand_ins import LazyKernel, stand_in_class

# Moments are the same to this share of their largest entry, a thousand roundings of float32.
_SAME = 1e-4
# GPyTorch's distances can lose most of their digits. Moving all numbers by a few roundings shows
# how many, and a difference counts only if it is ten times what that does.
_ULPS, _MARGIN = 4, 10
# A user's forward may switch GPyTorch's settings, which two threads would restore out of turn.
_one_at_a_time = threading.Lock()


def differing_moment(mll: ExactMarginalLikelihood) -> str | None:
    """The name of a moment in which the model and its copy differ, or None. It is None too if the
    model cannot be called: with mixed types, or where float32 makes it singular."""
    trainable = mll._trainable()
    theta = trainable.vector(raw=True, dtype=trainable.dtype)
    with torch.no_grad(), contextlib.suppress(Exception):
        private = PrivateModel(mll.model, mll.likelihood, theta, raw=True)
        with private.running():
            inputs = mll._compared_rows(list(private.model.train_inputs))
            expected = mll._description(private, private.model.forward(*inputs))
        own = _own_moments(mll, theta.dtype, ulps=0)
        for name, moment in expected.items():
            error = _distance(own[name], moment)
            if error > _SAME * _distance(moment, 0 * moment):
                perturbed = _own_moments(mll, theta.dtype, _ULPS)
                if error > _MARGIN * _distance(own[name], perturbed[name]):
                    return name
    return None


def _distance(a: Tensor, b: Tensor) -> float:
    """The greatest absolute difference, apart from missing targets, which are NaN in both."""
    return float((a.to(b.device) - b).nan_to_num().abs().max()) if b.numel() else 0.0


def _own_moments(mll: ExactMarginalLikelihood, dtype: torch.dtype, ulps: int) -> dict[str, Tensor]:
    with _borrowed(mll):
        if ulps:
            for parameter in mll.parameters():
                parameter.data.copy_(_perturbed(parameter, ulps))
        inputs = [_perturbed(x, ulps) for x in mll._compared_rows(list(mll.model.train_inputs))]
        with Interception({}, dtype):
            prior = mll.model.forward(*inputs)
            _avoid_global_switch(prior.lazy_covariance_matrix, dtype)
            return {name: t.clone() for name, t in mll._description(mll, prior).items()}


@contextlib.contextmanager
def _borrowed(mll: ExactMarginalLikelihood) -> Iterator[None]:
    """Put the user's modules in the modes of a private copy, and afterwards restore them. They run
    uncompiled, since torch would compile them anew for this one call."""
    modules = list(mll.modules())
    with _one_at_a_time:
        before = Snapshot(modules)
        try:
            enter_training_mode(mll.model, mll.likelihood, modules)
            for module in modules:
                vars(module).update({name: uncompiled(v) for name, v in vars(module).items()})
            yield
        finally:
            before.restore()


def _perturbed(tensor: Tensor, ulps: int) -> Tensor:
    if not (ulps and tensor.is_floating_point()):
        return tensor
    return tensor + ulps * torch.finfo(tensor.dtype).eps * tensor.abs().clamp(min=1)


def _avoid_global_switch(operator: Any, dtype: torch.dtype) -> None:
    """Copy each kernel that GPyTorch would evaluate by switching a process-wide setting."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if needs_global_switch(operator.kernel):
            copier = Copier(operator.kernel.modules(), lambda _: None, dtype, stand_in_class)
            operator.kernel, operator.__class__ = copier.redirect(operator.kernel), LazyKernel
    elif isinstance(operator, LinearOperator):
        for part in operator._args:
            _avoid_global_switch(part, dtype)
