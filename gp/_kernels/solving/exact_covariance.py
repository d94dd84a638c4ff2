"""The covariance that a model of ours returns, and the evaluation of any covariance."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators, to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._device import like, never_autocast
from .dense import Deferred, densify, evaluate
from .matern_operator import MaternOperator
from .ownership import OurOperator, inside, parts_of
from .promotion import in_float64, widened


class ExactCovariance(OurOperator):
    """The operator ``base``, which stays ours through all that GPyTorch makes of it.

    It gives its results in ``dtype`` on ``device``, though ``base`` may hold float64. If ``base``
    holds matrices that a model has evaluated in float32, ``rerun`` makes it again in float64.
    """

    rerun: Callable[[], LinearOperator] | None = None

    def __init__(self, base: LinearOperator, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(base, dtype=dtype, device=device)
        self.base, self._dtype, self._device = base, dtype, device
        self._is_grad_enabled = torch.is_grad_enabled()

    @classmethod
    def like(cls, base: Any, other: Any) -> "ExactCovariance":
        return cls(to_linear_operator(base), other.dtype, other.device)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._device

    @functools.cached_property
    def _plain(self) -> LinearOperator:
        """``base`` with its kernels evaluated, in one type."""
        with torch.set_grad_enabled(self._is_grad_enabled):
            return evaluated(self.base, holds_float64(self.base))

    def _size(self) -> torch.Size:
        return self._shape

    @functools.cached_property
    def _shape(self) -> torch.Size:
        return self.base.shape

    @never_autocast
    def to_dense(self) -> Tensor:
        return like(densify(self._plain), self)

    @never_autocast
    def _diagonal(self) -> Tensor:
        is_lazy = any(isinstance(part, LazyEvaluatedKernelTensor) for part in parts_of(self.base))
        if is_lazy and holds_float64(self.base):
            return like(in_float64(self.base._diagonal), self)
        return like(self.base._diagonal(), self)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return like(self._plain._matmul(like(rhs, self._plain)), rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Any:
        plain = self._plain
        return plain._bilinear_derivative(like(left_vecs, plain), like(right_vecs, plain))

    def representation(self) -> tuple[Tensor, ...]:
        return self._plain.representation()

    def representation_tree(self) -> Any:
        return LinearOperator.representation_tree(self.like(self._plain, self))

    def evaluate_kernel(self) -> "ExactCovariance":
        return self

    def __getitem__(self, index: Any) -> Any:
        indices = index if isinstance(index, tuple) else (index,)
        is_block = len(indices) == 3 and indices[0] is ... and {*map(type, indices[1:])} == {slice}
        return self.like(self.base[index], self) if is_block else super().__getitem__(index)

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self.like(self.base._getitem(*indices), self)

    def _get_indices(self, *indices: Any) -> Tensor:
        return like(self._plain._get_indices(*indices), self)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self.like(self.base._transpose_nonbatch(), self)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self.like(self.base._expand_batch(batch_shape), self)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self.like(self.base._permute_batch(*dims), self)

    def detach(self) -> LinearOperator:
        return self.like(self._plain.detach(), self)

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self.to(dtype)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        wanted = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        base = evaluated(self, True) if wanted.dtype == torch.float64 else self._plain
        if wanted.device != self.device:
            base = like(densify(base), wanted)
        return self.like(base, wanted)

    def cpu(self) -> LinearOperator:
        return self.to("cpu")

    def cuda(self, device_id: Any = None) -> LinearOperator:
        return self.to(torch.empty(0).cuda(device_id).device)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("rerun", "_plain")}


def holds_float64(covariance: LinearOperator) -> bool:
    arguments = (argument for part in parts_of(covariance) for argument in part._args)
    return any(isinstance(a, Tensor) and a.dtype == torch.float64 for a in arguments)


def evaluated(covariance: Any, wide: bool) -> Any:
    """``covariance`` in GPyTorch's own operators, with its kernels evaluated at their present
    parameters, and in float64 if ``wide``. Matérn matrices are left to be computed when needed."""
    if not isinstance(covariance, LinearOperator):
        return widened(covariance) if wide else covariance
    if isinstance(covariance, ExactCovariance):
        return evaluated(covariance.rerun() if wide and covariance.rerun else covariance.base, wide)
    if (matern := MaternOperator.of(covariance, wide)) is not None:
        return matern
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        return evaluated(_evaluate(covariance, wide), wide)
    if isinstance(covariance, operators.CholLinearOperator) and covariance.upper:
        # Rebuilt from its parts, it would take its factor for a lower one.
        return to_linear_operator(evaluated(densify(covariance), wide))
    if isinstance(covariance, Deferred) and (covariance.dtype == torch.float64 or not wide):
        return covariance
    given = [*covariance._args, *covariance._kwargs.values()]
    parts = [evaluated(part, wide) for part in given]
    if all(new is old for new, old in zip(parts, given, strict=True)):
        return covariance
    count = len(covariance._args)
    options = dict(zip(covariance._kwargs, parts[count:], strict=True))
    return type(covariance)(*parts[:count], **options)


@never_autocast
def _evaluate(lazy: LazyEvaluatedKernelTensor, wide: bool) -> LinearOperator:
    def at(x1: Tensor, x2: Tensor) -> LinearOperator:
        twin = copy.copy(lazy)
        vars(twin).pop("_memoize_cache", None)
        twin.x1, twin.x2 = x1, x1 if lazy.x2 is lazy.x1 else x2
        twin._is_grad_enabled &= torch.is_grad_enabled()
        return to_linear_operator(evaluate(twin))

    is_narrow = lazy.dtype != torch.float64 or lazy.x1.dtype == torch.float32
    with inside():
        return in_float64(at, lazy.x1, lazy.x2) if wide and is_narrow else at(lazy.x1, lazy.x2)
