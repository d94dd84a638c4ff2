"""The covariance of several variables, with its derivatives.

A point also has its "variable", and the number of its "sample". Noise is correlated
within a sample, and a point whose sample is -1 has none. Each pair of variables is a Matérn field
with noise, whose parameters phi are the ``pair_table``. Derivatives in them come from the tables,
and autograd gives the small map to them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .coupling import pair_table
from .covariance import Reductions
from .cross_terms import task_pairs
from .lags import SomeLags
from .matern import Component, MaternSum
from .pairs import pairs_of
from .parameters import Parameters
from .task_groups import TaskGroups
from .term import Columns, Term, TermBlocks

# The step of a second difference. It only guides a search, so it need not be accurate.
_STEP = 1e-3


def differentiated(
    function: Callable[[Parameters], Tensor], at: Parameters, order: int
) -> np.ndarray:
    """The value, Jacobian or Hessian in ``at.vector()``, of a function of tensors."""

    def of_vector(vector: Tensor) -> Tensor:
        return function(at.with_vector(vector))

    with torch.inference_mode(False), torch.device("cpu"):
        point, calculus = torch.tensor(at.vector()), torch.autograd.functional
        if not order:
            return of_vector(point).numpy()
        derivative = calculus.jacobian if order == 1 else calculus.hessian
        return derivative(of_vector, point, vectorize=True).numpy()


@dataclass(frozen=True)
class JointMatern(MaternSum):
    """A multivariate Matérn, whose components are the variables. Its ``nugget`` stays at 0."""

    @property
    def matrices(self) -> int:
        return int(self.wanted.vector().sum())

    def stationary_parts(self) -> None:
        return None

    def unlike_parts(self) -> list[tuple[Term, np.ndarray]]:
        return []  # the variables are not independent

    def _table(self, parameters: Parameters) -> Tensor:
        return pair_table(self.geometry, parameters)

    @cached_property
    def table(self) -> np.ndarray:
        return differentiated(self._table, self.parameters, 0)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of ``table``, of shape (pairs, phi, parameters)."""
        return differentiated(self._table, self.parameters, 1)

    def hessian(self, gradient: np.ndarray) -> np.ndarray:
        """The Hessian of <gradient, phi> in the parameters."""
        weights = torch.from_numpy(gradient)
        return differentiated(lambda at: (weights * self._table(at)).sum(), self.parameters, 2)

    @cached_property
    def second_derivatives(self) -> np.ndarray:
        """Rough second derivatives of ``table`` in each coupling, shaped like ``jacobian``. They
        are all the curvature that is left where the first vanish, as at a correlation of 1."""
        second, here = np.zeros_like(self.jacobian), self.parameters.vector()
        wanted = np.flatnonzero(self.wanted.vector())
        for j in np.intersect1d(self.parameters.places().coupling, wanted):
            ahead = self.parameters.with_vector(here + _STEP * (np.arange(len(here)) == j))
            gain = differentiated(self._table, ahead, 0) - self.table
            second[..., j] = 2 * (gain / _STEP - self.jacobian[..., j]) / _STEP
        return second

    @cached_property
    def pairs(self) -> MaternSum:
        """A sum that has one component for the field of each pair of variables."""
        table = self.table
        fields = Parameters(table[:, 0], table[:, 1:-2], table[:, -2], table[:, :0], 0.0)
        wanted = fields.with_vector(np.ones(len(fields.vector()), dtype=bool))
        return MaternSum(fields, wanted, self.geometry, self.fused)

    def on(self, points: Columns) -> TermBlocks:
        return _Blocks(self, points)

    def pair_numbers(self, first: Tensor, second: Tensor) -> Tensor:
        numbers = torch.tensor(task_pairs(len(self.parameters.nu))[2], device=first.device)
        return numbers[first.long(), second.long()]

    def between(self, left: Columns, right: Columns) -> Tensor:
        count, numbers = len(self.parameters.nu), task_pairs(len(self.parameters.nu))[2]
        first, second = (x["variable"][..., 0].long() for x in (left, right))
        rows = TaskGroups(left["sites"], first, count)
        columns = TaskGroups(right["sites"], second, count)
        component, lines = self.pairs.component, []
        for i, x in enumerate(rows.points):
            blocks = [component(numbers[i][j], x, y) for j, y in enumerate(columns.points)]
            lines.append(torch.cat(blocks, -1))
        matrix = columns.restored(rows.restored(torch.cat(lines, -2), -2), -1)
        samples = left["sample"].masked_fill(left["sample"] < 0, -2)
        *batch, a, b = (samples == right["sample"].mT).nonzero(as_tuple=True)
        shared = self.pair_numbers(first[*batch, a], second[*batch, b])
        matrix[*batch, a, b] += matrix.new_tensor(self.table[:, -1])[shared]
        return matrix

    def variance(self, points: Columns) -> Tensor:
        variable = points["variable"][..., 0]
        phi = variable.new_tensor(self.table)[self.pair_numbers(variable, variable)]
        return phi[..., 0] + phi[..., -1] * (points["sample"][..., 0] >= 0)


class _Blocks(TermBlocks):
    """``_variable_pairs`` has for each pair of variables that occurs: its number, its indices among
    the entries, its field there, and the indices among those that are within a sample."""

    def __init__(self, model: JointMatern, points: Columns) -> None:
        self._model, self._variable = model, points["variable"][..., 0]
        self._pairs = pairs = pairs_of(self._variable.shape[1], self._variable.device, True)
        invariants = model.geometry.invariants(pairs.differences(points["sites"])).flatten(1)
        numbers = model.pair_numbers(*pairs.ends(self._variable)).flatten()
        within = torch.eq(*pairs.ends(points["sample"][..., 0])).flatten()
        self._variable_pairs: list[tuple[int, Tensor, Component, Tensor]] = []
        for p in range(len(model.table)):
            if len(at := (numbers == p).nonzero()[:, 0]):
                lags = SomeLags(model.geometry, invariants.index_select(1, at))
                field = Component(model.pairs, p, lags)
                self._variable_pairs.append((p, at, field, within[at].nonzero()[:, 0]))

    def _blank(self) -> Tensor:
        blocks, width = self._variable.shape
        return self._variable.new_zeros(blocks, width * (width + 1) // 2)

    def matrix(self, derivatives_follow: bool) -> Tensor:
        entries = self._blank()
        for p, at, term, within in self._variable_pairs:
            values = term.variance * term.correlation
            values[within] += self._model.table[p, -1]
            entries.view(-1).index_copy_(0, at, values)
        return self._pairs.spread(entries)

    @cached_property
    def _features(self) -> list[Tensor]:
        """For each of ``_variable_pairs``, the derivatives in its field's phi."""
        terms = [term for _, _, term, _ in self._variable_pairs]
        return [torch.stack([f for _, f in term.first_derivatives(True)]) for term in terms]

    def derivatives(self) -> Iterator[tuple[int, Tensor]]:
        model = self._model
        for j in np.flatnonzero(model.wanted.vector() & model.jacobian.any((0, 1))):
            entries = self._blank()
            by_pair = zip(self._variable_pairs, self._features, strict=True)
            for (p, at, _, within), features in by_pair:
                *of_field, of_noise = model.jacobian[p, :, j]
                if any(of_field):
                    entries.view(-1).index_copy_(0, at, features.new_tensor(of_field) @ features)
                entries.view(-1)[at[within]] += of_noise
            yield int(j), self._pairs.spread(entries)

    def reductions(self, weights: Tensor, columns: Tensor) -> list[Reductions]:
        """One matrix for each phi holds every pair's derivative. Its product with the columns of
        one variable at a time tells the pairs apart."""
        model, variable = self._model, self._variable
        variables = torch.arange(len(model.parameters.nu), device=variable.device)
        is_of_variable = variable[..., None] == variables
        by_variable = (is_of_variable[..., None] * columns[:, :, None]).flatten(2)
        entries = weights.new_zeros(model.table.shape[1], self._blank().numel())
        for (_, at, _, within), features in zip(self._variable_pairs, self._features, strict=True):
            entries[:-1].index_copy_(1, at, features)
            entries[-1, at[within]] = 1
        by_phi = [self._pairs.spread(e.view(len(variable), -1)) @ by_variable for e in entries]
        numbers = model.pair_numbers(variable[..., None], variables)
        by_pair = weights.new_tensor(model.jacobian)[numbers]
        stacked = torch.stack(by_phi).unflatten(-1, (len(variables), -1))
        products = torch.einsum("abiwc,biwaj->jbic", stacked, by_pair)
        in_phi = self._gradient(self._pairs.fold(weights).flatten())
        gradient = weights.new_tensor(np.tensordot(in_phi, model.jacobian, 2))
        second = weights.new_tensor(np.tensordot(in_phi, model.second_derivatives, 2))
        return [Reductions(list(range(len(gradient))), gradient, products, second)]

    def _gradient(self, folded: Tensor) -> np.ndarray:
        """The gradient of <W, V> in phi, from W as ``folded`` onto the pairs."""
        gradient = np.zeros_like(self._model.table)
        for (p, at, _, within), features in zip(self._variable_pairs, self._features, strict=True):
            w = folded[at]
            gradient[p] = torch.cat([features @ w, w[within].sum()[None]]).cpu().numpy()
        return gradient

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        """J^T H J plus the Hessian of <g, phi>, where g and H are the gradient and Hessian of <W,
        V> in phi, and J is the Jacobian of phi."""
        model, folded = self._model, self._pairs.fold(weights).flatten()
        indices, size = model.pairs.parameters.places(), len(model.pairs.parameters.vector())
        in_fields, chain = weights.new_zeros(size, size), np.zeros((size, len(hessian)))
        for _, at, term, _ in self._variable_pairs:
            term.add_curvature(in_fields, folded[at])
        of_fields = np.column_stack([indices.variance, indices.shape, indices.nu])
        chain[of_fields] = model.jacobian[:, :-1]
        chained = chain.T @ in_fields.cpu().numpy() @ chain
        hessian += weights.new_tensor(chained + model.hessian(self._gradient(folded)))
