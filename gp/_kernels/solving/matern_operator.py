"""Sums and products of Matérn kernels, which are not evaluated until their entries are needed."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from torch_besselk import matern_matrix

from ..._device import at_least_float32, widen
from ..._engine.solvers.terms import Rows
from .dense import Deferred, EntrywiseProduct, common_shape
from .ownership import OurKernel
from .stationary import PER_FACTOR, FormulaTerm

_Term = list[Tensor]  # those of a ``FormulaTerm``


class MaternOperator(Deferred):
    """A sum of terms, each a scale times a product of Matérn correlations. ``sizes`` counts the
    ``tensors`` by term. Our solver reads it in tiles."""

    def __init__(self, *tensors: Tensor, sizes: tuple[int, ...], fused: bool) -> None:
        super().__init__(*tensors, sizes=sizes, fused=fused)
        self._sizes, self._fused, remaining = sizes, fused, iter(tensors)
        self._terms = [[next(remaining) for _ in range(size)] for size in sizes]

    @classmethod
    def of(cls, covariance: LinearOperator, wide: bool) -> "MaternOperator | None":
        """A lazy ``covariance`` at its kernels' present parameters, in float64 if ``wide``. It is
        None unless the covariance is made of Matérn kernels by scalings, sums and products."""
        reader = _Reader(wide)
        if (terms := reader.operator(covariance)) is None:
            return None
        tensors = [tensor for term in terms for tensor in term]
        return cls(*tensors, sizes=tuple(map(len, terms)), fused=reader.fused)

    @property
    def formula_terms(self) -> list[FormulaTerm]:
        formula = functools.partial(_product, fused=self._fused)
        # A product of k factors holds them, and k - 1 partial products.
        return [FormulaTerm(formula, t, 2 * (len(t) // PER_FACTOR) - 1) for t in self._terms]

    def _entries(self) -> Tensor:
        every = slice(None)
        whole = functools.partial(_product, every, every, fused=self._fused)
        terms = (scale * whole(*factors) for scale, *factors in self._terms)
        return functools.reduce(operator.add, terms)

    def among(self, rows: Tensor) -> "MaternOperator":
        """The covariance of some ``rows`` of a square operator."""
        tensors = [
            tensor[..., rows, :] if k % PER_FACTOR in (1, 2) else tensor
            for term in self._terms
            for k, tensor in enumerate(term)
        ]
        return MaternOperator(*tensors, sizes=self._sizes, fused=self._fused)

    def _size(self) -> torch.Size:
        return self._shape

    @functools.cached_property
    def _shape(self) -> torch.Size:
        batch = common_shape(tensor.shape[:-2] for tensor in self._args)
        return torch.Size([*batch, self._args[1].shape[-2], self._args[2].shape[-2]])

    def _diagonal(self) -> Tensor:
        pairs = (t[k : k + 2] for t in self._terms for k in range(1, len(t), PER_FACTOR))
        if not all(x1 is x2 for x1, x2 in pairs):
            return super()._diagonal()
        variance = functools.reduce(operator.add, (scale for scale, *_ in self._terms))
        # From the points themselves, so that a trace holds for any number of them.
        ones = torch.ones_like(self._args[1].select(-1, 0))
        return (variance.squeeze(-1) * ones).expand(*self.batch_shape, -1).contiguous()


class _Reader:
    """Finds the terms of a lazy covariance, or None if it has any other part."""

    def __init__(self, wide: bool) -> None:
        self._wide, self.fused = wide, False

    def operator(self, part: Any) -> list[_Term] | None:
        match part:
            case LazyEvaluatedKernelTensor() if not (part.last_dim_is_batch or part.x1.is_meta):
                with torch.set_grad_enabled(torch.is_grad_enabled() and part._is_grad_enabled):
                    x1, x2 = self._points(part.x1, part.x2)
                    return self._kernel(part.kernel, x1, x2) if x1.is_floating_point() else None
            case operators.ConstantMulLinearOperator():
                return self._scaled(self.operator(part.base_linear_op), part.expanded_constant)
            case EntrywiseProduct():
                return _multiplied(list(map(self.operator, part._args)))
        return None

    def _points(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        convert = widen if self._wide else at_least_float32
        first = convert(x1)
        return first, first if x2 is x1 or _is_same_view(x1, x2) else convert(x2)

    def _kernel(self, kernel: Any, x1: Tensor, x2: Tensor) -> list[_Term] | None:
        """The terms of ``kernel.forward``."""
        kind: Any = getattr(type(kernel), "_stands_for", type(kernel))  # for a private copy
        if kind.__call__ is not kernels.Kernel.__call__ or "forward" in vars(kernel):
            return None
        if isinstance(kernel, OurKernel):
            return self._matern(kernel, x1, x2)
        if kind.forward is kernels.ScaleKernel.forward:
            base = self._kernel(kernel.base_kernel, x1, x2)
            return base and self._scaled(base, kernel.outputscale.unsqueeze(-1).unsqueeze(-1))
        if (combine := _COMBINATIONS.get(kind.forward)) is None:
            return None
        return combine([self._kernel(each, *_columns(each, x1, x2)) for each in kernel.kernels])

    def _matern(self, kernel: OurKernel, x1: Tensor, x2: Tensor) -> list[_Term] | None:
        if (factor := kernel._as_factor()) is None:
            return None
        nu, lengthscale, fused = factor
        if x1.dtype != lengthscale.dtype and x1.dtype != torch.float64:
            return None
        # Kernels that were compiled for float32 would be compiled again for float64.
        self.fused |= fused and x1.dtype == lengthscale.dtype
        # Copies, since without a constraint these are the parameters, which training changes.
        nu, lengthscale = (self._number(t).to(x1.dtype, copy=True) for t in (nu, lengthscale))
        return [[x1.new_ones(1, 1), x1, x2, nu.unsqueeze(-1).unsqueeze(-1), lengthscale]]

    def _scaled(self, terms: list[_Term] | None, scale: Tensor) -> list[_Term] | None:
        return terms and [[self._number(scale) * first, *rest] for first, *rest in terms]

    def _number(self, tensor: Tensor) -> Tensor:
        return widen(tensor) if self._wide else tensor


def _added(parts: list[Any]) -> list[_Term] | None:
    return [term for terms in parts for term in terms] if all(parts) else None


def _multiplied(parts: list[Any]) -> list[_Term] | None:
    """None for a product of sums, since multiplying it out would evaluate each kernel often."""
    if not all(terms and len(terms) == 1 for terms in parts):
        return None
    scale = functools.reduce(operator.mul, (term[0] for (term,) in parts))
    return [[scale, *(tensor for (term,) in parts for tensor in term[1:])]]


_COMBINATIONS: dict[Any, Callable[[list[Any]], list[_Term] | None]] = {
    kernels.AdditiveKernel.forward: _added,
    kernels.ProductKernel.forward: _multiplied,
}


def _columns(kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    if kernel.active_dims is None:
        return x1, x2
    first = x1.index_select(-1, kernel.active_dims)
    return first, first if x2 is x1 else x2.index_select(-1, kernel.active_dims)


def _is_same_view(a: Tensor, b: Tensor) -> bool:
    """Whether they are one tensor sliced twice, as for a block on the diagonal of a lazy kernel."""
    if a._base is None or a._base is not b._base or a.requires_grad != b.requires_grad:
        return False
    return (a.shape, a.stride(), a.storage_offset()) == (b.shape, b.stride(), b.storage_offset())


def _product(rows: Rows, columns: Rows, *tensors: Tensor, fused: bool) -> Tensor:
    """Entries of a product of correlations, from each factor's points, order and lengthscales."""
    factors = []
    for k in range(0, len(tensors), PER_FACTOR):
        x1, x2, nu, lengthscale = tensors[k : k + PER_FACTOR]
        left = _rows(x1, rows)
        right = left if x2 is x1 and columns is rows else _rows(x2, columns)
        order = nu.squeeze(-1).squeeze(-1)
        factors.append(matern_matrix(order, left, right, lengthscale=lengthscale, fused=fused))
    return functools.reduce(operator.mul, factors)


def _rows(x: Tensor, rows: Rows) -> Tensor:
    return x if isinstance(rows, slice) and rows == slice(None) else x[rows]
