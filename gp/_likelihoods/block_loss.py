"""The engine's likelihood of any model, as a tensor with exact first and second derivatives.

The model depends on its ``sources`` t directly, through its kernels, and through tables T(t) with a
row for each point: features, noise and residuals. Each chunk of blocks is differentiated on its own
and then forgotten, so autograd's memory does not grow with n. The loss that is returned is

    value + <g, t - t0> + sum <G, T(t) - T(t0)> + (t - t0)^T H (t - t0) / 2,

where g and G are partial derivatives, and H is the Hessian with each T replaced by its tangent.
Autograd adds the tables' own curvature, so the sum agrees with the likelihood to second order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._device import never_autocast, widen
from .._engine.covariances.covariance import FirstDerivatives, chunk_divisor_for
from .._engine.covariances.derivatives import from_matrices
from .._engine.likelihood.block_sums import BlockLikelihood, Chunk, Part, response_columns
from .._engine.likelihood.marginal import MarginalLikelihood
from .._engine.sites.blocks import Blocks, independent_sites
from .._engine.sites.repeats import Repeats
from .._engine.solvers.conditionals import Conditionals
from .._engine.solvers.latents import KNOT_NOISE
from .entries import Entries, Read, plain_read, unsupported
from .private.second_order import refuse_first_order_functions

# The weight of the only column that a gradient needs, the residual.
_RESIDUAL = np.ones((1, 1))


@dataclass(frozen=True)
class _Rows:
    """The model's row for each of a part's. A mean of repeats has a ``share`` of their noise, and a
    contrast between them has no field."""

    rows: Tensor
    share: Tensor
    has_field: bool = True

    def with_knots(self, rows: Tensor) -> "_Rows":
        """These rows and then the knots, with a trace of noise in case they have no variance."""
        shares = torch.cat([self.share, KNOT_NOISE * self.share[rows]])
        return _Rows(torch.cat([self.rows, self.rows[rows]]), shares)


class _Blocks:
    """A ``BlockCovariance`` by autograd. ``pieces`` are the rows that it read of each table."""

    def __init__(self, model: "_Model", sites: _Rows, rows: Tensor) -> None:
        self._sources = model.sources
        self.pieces: list[tuple[Tensor, Tensor, Tensor]] = []

        def read(table: Tensor, index: Tensor) -> Tensor:
            self.pieces.append((table, index, model.read(table, index)))
            return self.pieces[-1][-1]

        points = sites.rows[rows]
        with torch.set_grad_enabled(bool(model.sources)):
            self.noise = read(model.entries.noise, points) * sites.share[rows]
            self.field = model.entries.between(read, points, points) if sites.has_field else None

    def matrix(self, derivatives_follow: bool) -> Tensor:
        if self.field is None:
            return torch.diag_embed(self.noise.detach())
        matrix = self.field.detach().clone()
        matrix.diagonal(dim1=1, dim2=2).add_(self.noise.detach())
        return matrix

    def vjp(self, weights: Tensor, inputs: list[Tensor], create_graph: bool) -> list[Tensor]:
        """The gradient of <W, V> in ``inputs``."""
        with torch.enable_grad():
            pairs = [(self.noise, weights.diagonal(dim1=1, dim2=2)), (self.field, weights)]
            live = [(out, w) for out, w in pairs if out is not None and out.requires_grad]
            return _gradients([out for out, _ in live], inputs, [w for _, w in live], create_graph)

    def first_derivatives(self, conditionals: Conditionals) -> FirstDerivatives:
        """The V_j, by autograd: <W, V_j> is linear in W, and its gradient in W is V_j."""
        if self.field is not None:
            refuse_first_order_functions(self.field.grad_fn)
        probe = torch.zeros_like(conditionals.factor, requires_grad=True)
        with torch.enable_grad():
            entries = _flat(self.vjp(probe, self._sources, True)).unbind()
        matrices = ((j, _gradients([entry], [probe])[0]) for j, entry in enumerate(entries))
        return from_matrices(conditionals, ((j, m) for j, m in matrices if j == 0 or m.any()))

    def curvature(self, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            entries = _flat(self.vjp(weights, self._sources, True)).unbind()
        return torch.stack([_flat(_gradients([entry], self._sources)) for entry in entries])


@dataclass(frozen=True)
class _Model:
    """A GPyTorch model as a ``Covariance``, whose parameters are the ``sources``."""

    entries: Entries
    read: Read
    sources: list[Tensor]

    @property
    def size(self) -> int:
        return sum(source.numel() for source in self.sources)

    @property
    def chunk_divisor(self) -> int:
        return chunk_divisor_for(self.size)

    def on(self, sites: _Rows, rows: Tensor) -> Any:
        """The blocks at ``rows``. They lack ``reductions``, as no pass here needs ``scores``."""
        return _Blocks(self, sites, rows)


class BlockLoss:
    """The loss of ``targets`` (n, replicates). ``blocks`` index the groups of any ``repeats``. A
    tensor in ``known`` is taken for a source, even if it is no leaf."""

    def __init__(
        self,
        entries: Entries,
        mean: Tensor,
        targets: Tensor,
        blocks: list[Blocks],
        knots: int,
        repeats: Repeats | None,
        known: list[Tensor],
    ) -> None:
        self._entries, self._mean, self._targets = entries, widen(mean), widen(targets)
        self._blocks, self._knots, self._repeats = blocks, knots, repeats
        self._sources = []
        if torch.is_grad_enabled():
            rows = torch.zeros(1, 1, dtype=torch.int64, device=self._mean.device)
            sample = entries.between(plain_read, rows, rows)
            self._sources = _sources_of([sample, entries.noise, mean, targets], known)

    def nll(self) -> Tensor:
        parts = self._parts(self._mean.new_zeros(len(self._mean), 0))
        likelihood = BlockLikelihood([replace(p, columns=p.columns.detach()) for p in parts], 0)
        tables = [*self._entries.tables, *(part.columns for part in parts)]
        tables = [table for table in tables if table.requires_grad]
        variables = [*self._sources, *tables] if self._sources else []
        totals = {id(variable): torch.zeros_like(variable) for variable in variables}

        def differentiated(chunk: Chunk) -> Chunk:
            if variables:
                self._add_gradients(chunk, parts[chunk.number].columns, totals)
            return chunk

        with torch.no_grad():
            model = _Model(self._entries, _as_leaf, self._sources)
            if likelihood.with_latents:  # their posterior takes a pass, which needs no graph
                marginal = MarginalLikelihood(likelihood)
                plain = _Model(self._entries, plain_read, [])
                sums = marginal.sums(plain)
                if variables:
                    for chunk in likelihood.chunks(model, marginal.posteriors(plain)):
                        differentiated(chunk)
            else:
                sums = likelihood.sums_over(map(differentiated, likelihood.chunks(model)))
        value = (sums.logdet + sums.gram[0, 0] + self._targets.numel() * math.log(math.tau)) / 2
        unique = {id(variable): variable for variable in variables}.values()
        linear = sum(widen((totals[id(v)] * _step(self._entries.origin(v))).sum()) for v in unique)
        return self._mean.new_tensor(value) + linear + self._quadratic(expected=False)

    def divergence(self) -> Tensor:
        """Zero, with the expected information as its Hessian."""
        return self._quadratic(expected=True)

    def _add_gradients(self, chunk: Chunk, columns: Tensor, totals: dict[int, Tensor]) -> None:
        """Add a chunk's gradients to ``totals``. That in V is W, and that in a column z is D z."""
        blocks: Any = chunk.covariance  # a _Blocks, which is only part of a BlockCovariance
        pieces = [piece for piece in blocks.pieces if id(piece[0]) in totals]
        inputs = [*self._sources, *(leaf for *_, leaf in pieces)]
        gradients = iter(blocks.vjp(chunk.weights(_RESIDUAL), inputs, False))
        for source in self._sources:
            totals[id(source)] += next(gradients)
        by_rows = [(table, rows, next(gradients)) for table, rows, _ in pieces]
        if id(columns) in totals:
            by_rows.append((columns, chunk.rows, chunk.conditionals.alphas.chunk(2, dim=-1)[0]))
        for table, rows, gradient in by_rows:
            totals[id(table)].index_add_(0, rows.flatten(), gradient.flatten(0, rows.dim() - 1))

    def _parts(self, design: Tensor) -> list[Part]:
        columns = response_columns(design, self._targets - self._mean[:, None])
        repeats, count, device = self._repeats, self._targets.shape[1], columns.device
        if repeats is None:
            rows = _Rows(torch.arange(len(columns), device=device), columns.new_ones(len(columns)))
            return [Part(rows, columns, count, self._blocks).with_latents(self._knots)]
        first = torch.as_tensor(repeats.first, device=device)
        later = torch.as_tensor(repeats.later, device=device)
        means = _Rows(first, 1 / columns.new_tensor(repeats.counts))
        contrasts = _Rows(later, columns.new_ones(len(later)), has_field=False)
        constant = count * repeats.log_determinant
        field = Part(means, repeats.means(columns), count, self._blocks, constant)
        noise = Part(contrasts, repeats.contrasts(columns), count, independent_sites(len(later)))
        return [field.with_latents(self._knots), noise]

    def _quadratic(self, expected: bool) -> Tensor:
        if not self._sources:
            return self._mean.new_zeros(())
        origins = _flat(list(map(self._entries.origin, self._sources)))
        return _Quadratic.apply(origins, lambda: self._information(expected), 0)

    def _information(self, expected: bool) -> Tensor:
        """H, or its mean. The mean function's Jacobian is the design, with coefficients t - t0."""
        if self._targets.requires_grad:
            raise unsupported("second derivatives through the targets")
        step = _step(_flat(self._sources))
        tangents = {
            id(t): _jacobian(t, self._sources) for t in self._entries.tables if t.requires_grad
        }

        def on_tangent(table: Tensor, rows: Tensor) -> Tensor:
            values = table.detach()[rows]
            return values + tangents[id(table)][rows] @ step if id(table) in tangents else values

        design = _jacobian(self._mean, self._sources)
        moving = np.flatnonzero(design.any(0).cpu().numpy())
        with torch.no_grad():
            joint = BlockLikelihood(self._parts(design[:, moving]), len(moving))
            likelihood = MarginalLikelihood(joint)
            mix = None if expected else np.eye(len(moving) + 1)[:, -1:]
            found = likelihood.derivatives(_Model(self._entries, on_tangent, self._sources), mix)
        matrix = found.fisher if expected else found.hessian
        matrix[np.ix_(moving, moving)] += found.sums.gram[:-1, :-1]
        if not expected:
            matrix[:, moving] -= found.gram[:, :-1, -1]
            matrix[moving] -= found.gram[:, :-1, -1].T
        return step.new_tensor(matrix)


class _Quadratic(torch.autograd.Function):
    """The ``order``-th derivative of (t - t0)^T H (t - t0) / 2 at t0. H is computed only when a
    backward pass builds a graph, since the tables' own graphs may be freed after that."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, hessian: Callable[[], Tensor], order: int) -> Tensor:
        ctx.save_for_backward(t)
        ctx.hessian, ctx.order = hessian, order
        return t.new_zeros(t.shape if order else ())

    @staticmethod
    @never_autocast
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:  # type: ignore[override]
        (t,), building = ctx.saved_tensors, torch.is_grad_enabled()
        if ctx.order == 2:
            raise NotImplementedError("VecchiaLikelihood has two derivatives, and no third.")
        if ctx.order == 1:
            third = _Quadratic.apply(t, ctx.hessian, 2) if building else 0
            return ctx.hessian() @ grad + third, None, None
        if not building:
            return None, None, None
        matrix = ctx.hessian()
        return grad * _Quadratic.apply(t, lambda: matrix, 1), None, None


def _step(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of ``tensor``. A raw parameter on its bound may be infinite."""
    return torch.where(tensor.isfinite(), tensor - tensor.detach(), 0)


def _as_leaf(table: Tensor, rows: Tensor) -> Tensor:
    return table.detach()[rows].requires_grad_(table.requires_grad)


def _flat(tensors: list[Tensor]) -> Tensor:
    return torch.cat([widen(tensor.reshape(-1)) for tensor in tensors])


def _gradients(
    outputs: list[Tensor], inputs: list[Tensor], weights: Any = None, create_graph: bool = False
) -> list[Tensor]:
    """Autograd's gradients, with zeros for unused inputs. Other chunks share the kept graph."""
    if not any(output.requires_grad for output in outputs):
        return [torch.zeros_like(tensor) for tensor in inputs]
    options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    return list(torch.autograd.grad(outputs, inputs, weights, **options))


def _jacobian(table: Tensor, sources: list[Tensor]) -> Tensor:
    """A table's Jacobian, with the sources last, by differentiating a vector-Jacobian product."""
    probe = torch.zeros_like(table, requires_grad=True)
    entries = _flat(_gradients([table], sources, [probe], create_graph=True)).unbind()
    return torch.stack([_gradients([entry], [probe])[0] for entry in entries], dim=-1)


def _sources_of(outputs: list[Tensor], known: list[Tensor]) -> list[Tensor]:
    """Where the graphs of ``outputs`` begin: at a tensor in ``known``, or else at a leaf."""
    edge = torch.autograd.graph.get_gradient_edge
    stops = {(edge(t).node, edge(t).output_nr): t for t in known if t.requires_grad}
    waiting: list[Any] = [(edge(t).node, edge(t).output_nr) for t in outputs if t.requires_grad]
    sources, seen = [], set()
    while waiting:
        current = waiting.pop()
        node = current[0]
        if node is None or current in seen:
            continue
        seen.add(current)
        if current in stops:
            sources.append(stops[current])
        elif hasattr(node, "variable"):
            sources.append(node.variable)
        else:
            waiting += node.next_functions
    return sources
