"""A large Matérn covariance that is not evaluated until its entries are needed."""

import functools
import operator
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from torch_besselk import matern_matrix

from ..._engine.solvers.terms import Rows
from ..nearness import Inputs
from .callers import Callers
from .marked import mark
from .system import FormulaTerm
from .takeover import take_over


class MaternOperator(DenseLinearOperator):
    """A sum of terms, each a scale times a product of Matérn correlations among the same n points.

    For each term, ``tensors`` holds its scale, and then each factor's points, order and
    lengthscales. All have the whole batch and two further axes. ``sizes`` counts them by term.

    Our solver reads it in tiles. To all other code it is a dense operator, which matters: GPyTorch
    multiplies two operators that are not dense through approximate square roots.
    """

    def __new__(cls, *tensors: Tensor, **_: Any) -> Any:
        # The inherited methods wrap what they have computed from ``tensor`` in this class.
        return DenseLinearOperator(*tensors) if len(tensors) == 1 else super().__new__(cls)

    def __init__(self, *tensors: Tensor, sizes: tuple[int, ...], fused: bool) -> None:
        batch = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in tensors))
        whole = [t if t.shape[:-2] == batch else t.expand(*batch, -1, -1) for t in tensors]
        LinearOperator.__init__(self, *whole, sizes=sizes, fused=fused)
        self._sizes, self._fused = sizes, fused

    @classmethod
    def of(cls, x: Tensor, nu: Tensor, lengthscale: Tensor, fused: bool) -> "MaternOperator":
        scale = x.new_ones(1, 1, dtype=torch.result_type(x, lengthscale))
        return cls(scale, x, nu[..., None, None], lengthscale, sizes=(4,), fused=fused)

    @property
    def _terms(self) -> list[list[Tensor]]:
        tensors = iter(self._args)
        return [[next(tensors) for _ in range(size)] for size in self._sizes]

    @property
    def formula_terms(self) -> list[FormulaTerm]:
        formula = functools.partial(_product, fused=self._fused)
        # A product of k factors holds them, and k - 1 partial products.
        return [FormulaTerm(formula, term, 2 * (len(term) // 3) - 1) for term in self._terms]

    @property
    def kernel_inputs(self) -> tuple[Inputs, ...]:
        factors = [term[k : k + 3] for term in self._terms for k in range(1, len(term), 3)]
        return tuple(Inputs(x.detach(), 1 / lengthscale.detach()) for x, _, lengthscale in factors)

    @property
    def tensor(self) -> Tensor:
        matrix = self._evaluated
        return mark(matrix, *self.kernel_inputs) if Callers().do_inference else matrix

    @functools.cached_property
    def _evaluated(self) -> Tensor:
        every = slice(None)
        whole = functools.partial(_product, every, every, fused=self._fused)
        with torch.enable_grad():  # its tensors have a graph if the kernel was called with one
            terms = (scale * whole(*factors) for scale, *factors in self._terms)
            return functools.reduce(operator.add, terms)

    def representation_tree(self) -> Any:
        take_over(Callers(), self.shape[-1], alone=self)
        return super().representation_tree()

    def _check_args(self, *args: Any, **kwargs: Any) -> None:
        return None

    def _size(self) -> torch.Size:
        points = self._args[1]
        return torch.Size([*points.shape[:-1], points.shape[-2]])

    def _diagonal(self) -> Tensor:
        variance = functools.reduce(operator.add, (scale for scale, *_ in self._terms))
        return variance.squeeze(-1).expand(self.shape[:-1]).contiguous()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._evaluated @ rhs

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Any:
        return LinearOperator._bilinear_derivative(self, left_vecs, right_vecs)

    def _mul_constant(self, other: Any) -> LinearOperator:
        factor = torch.as_tensor(other, device=self.device).to(self.dtype)[..., None, None]
        return self._with_terms([[factor * scale, *rest] for scale, *rest in self._terms])

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if not self._is_like(other) or len(self._sizes + other._sizes) > 2:
            return DenseLinearOperator(self.tensor * other.to_dense())
        (scale, *factors), (other_scale, *other_factors) = self._args, other._args
        return self._with_terms([[scale * other_scale, *factors, *other_factors]])

    def __add__(self, other: Any) -> LinearOperator:
        if self._is_like(other):
            return self._with_terms(self._terms + other._terms)
        return super().__add__(other)

    def __reduce__(self) -> Any:
        return DenseLinearOperator, (self._evaluated,)

    def _is_like(self, other: Any) -> bool:
        return isinstance(other, MaternOperator) and other.dtype == self.dtype

    def _with_terms(self, terms: list[list[Tensor]]) -> "MaternOperator":
        tensors = [tensor for term in terms for tensor in term]
        return MaternOperator(*tensors, sizes=tuple(map(len, terms)), fused=self._fused)


def _product(rows: Rows, columns: Rows, *tensors: Tensor, fused: bool) -> Tensor:
    """Entries of a product of correlations, from each factor's points, order and lengthscales."""
    factors = []
    for x, nu, lengthscale in zip(tensors[::3], tensors[1::3], tensors[2::3], strict=True):
        left = x[..., rows, :]
        right = left if columns is rows else x[..., columns, :]
        order = nu[..., 0, 0]
        factors.append(matern_matrix(order, left, right, lengthscale=lengthscale, fused=fused))
    return functools.reduce(operator.mul, factors)
