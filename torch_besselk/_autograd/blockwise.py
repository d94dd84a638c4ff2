"""The Matérn matrix with its gradients, by the first of several plans that serves.

For an incoming gradient G, the order's is sum G M_nu. With S = G M_q, the others follow from the
distances' ``AdjointSums``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .._device import widen, without_autocast
from .._tables import fused, fused_stack
from .._tables.blocks import cut, entries_per_strip
from .._tables.distances import AdjointSums, Centrings, Products, bounds
from .._tables.expansion import Expansion
from .._tables.mixture import MixtureTable, Reuse, can_blend, read_extremes, tabulable
from .._tables.pairs import pair_distances, picked, places
from .._tables.pieces import positive_range
from .curvature import ParameterGradients
from .distance import squared_distances
from .partials import differentiable, is_transformed

# The expansion's torch calls cost as much as building so many tables. Beyond that, a table for each
# order repays itself from so many entries an order, or from far fewer if it is blended.
_FEW_TABLES, _WORTH_A_TABLE, _WORTH_A_BLEND = 16, 2000, 16
# On a CPU, a compiled look-up takes half the expansion's time. From so many entries of one order,
# that repays building a table.
_WORTH_A_FUSED_TABLE = 2**19
# From so many entries a matrix, a CPU's matrix products beat a compiled sum over many axes.
_WORTH_PRODUCTS = 2**15
# Distances from matrix products are kept for the gradient, up to this many strips of them.
_MOST_KEPT_STRIPS = 16
# Below this many entries, gathering half of a symmetric matrix costs more than it saves.
_WORTH_HALVING = 2000
# Strips skip nearly half of a larger matrix too, and need no indices. Beyond the second number, a
# batch's pairs leave a CPU's cache.
_MOST_PAIRED, _MOST_PAIRED_ENTRIES = 512, 2**21


def composed_matrix(nu: Tensor, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """The matrix from parts that support every transform, at the price of whole temporaries."""
    squares = squared_distances(widen(x1), widen(x2), widen(lengthscale))
    # A trace would record nu[..., None, None] with the example's number of dimensions.
    matrix = differentiable(widen(nu).unsqueeze(-1).unsqueeze(-1), squares, "matern_squared")
    return matrix.to(lengthscale.dtype).to(x1.device)


@dataclass(frozen=True)
class _Task:
    """The inputs of one matrix, and flags for the gradients that will be asked for. ``x1`` has the
    whole batch, and ``nu`` as many axes as the batch."""

    nu: Tensor
    x1: Tensor
    x2: Tensor
    lengthscale: Tensor
    symmetric: bool
    same: bool  # whether x1 and x2 are one tensor, whose two gradients add
    needs_nu: bool
    needs_x1: bool
    needs_x2: bool
    needs_scale: bool

    @property
    def needs_q(self) -> bool:
        return self.needs_x1 or self.needs_x2 or self.needs_scale

    @property
    def entries(self) -> int:
        return self.x1.shape[:-1].numel() * self.x2.shape[-2]

    @property
    def points(self) -> Centrings:
        return Centrings(self.x1, self.x2, self.lengthscale, self.symmetric)

    def table(self, q_range: Tensor, entries: int) -> MixtureTable | Expansion | None:
        """A source of the derivatives that will be wanted, or None if a distance is undefined, or
        is infinite and would give a gradient 0 * inf. Those are left to the composed matrix."""
        members = self.nu.numel()
        extremes, entries = read_extremes(self.nu, q_range), entries // members
        orders = [(0, 0), *[(1, 0)] * self.needs_nu, *[(0, 1)] * self.needs_q]
        if math.isnan(extremes.greatest_q) or (len(orders) > 1 and extremes.greatest_q == math.inf):
            return None
        is_blended = can_blend(extremes, members, entries, self.x1)
        least = _WORTH_A_BLEND if is_blended else _WORTH_A_TABLE
        if not tabulable(extremes) or (members > _FEW_TABLES and entries < least):
            return Expansion(self.narrow_nu, orders)
        reuse: Reuse = "similar" if entries <= entries_per_strip(self.x1) else None
        nu = widen(self.nu).unsqueeze(-1)
        return MixtureTable(nu, orders, extremes, entries, self.x1, None, reuse)

    @property
    def narrow_nu(self) -> Tensor:
        """The orders in the type and on the device of the points."""
        return self.nu.to(self.x1.dtype).to(self.x1.device)


class _Plan(Protocol):
    def values(self) -> Tensor | None:
        """The matrix, or None if this plan cannot serve the task."""

    def gradients(self, grad: Tensor) -> tuple[Tensor | None, AdjointSums | None] | None:
        """The gradient in each member's order, and the sums that give the other gradients. ``grad``
        may be batched by vmap, so nothing that depends on it is written in place."""


class _AtOnce:
    """The plan for a matrix so small that torch calls cost more than keeping its derivatives."""

    def __init__(self, task: _Task) -> None:
        self._task = task

    def values(self) -> Tensor | None:
        task = self._task
        self._distances = task.points.distances(slice(None), slice(None))
        whole = self._distances.squares
        q, n = whole.flatten(-2).unsqueeze(-2), whole.shape[-1]
        if halved := task.symmetric and task.entries > _WORTH_HALVING and n <= _MOST_PAIRED:
            q = picked(q, places(n, q.device).forward)
        if (table := task.table(positive_range([q]), q.numel())) is None:
            return None
        found = table(q, slice(None))
        if halved:
            found = [picked(each, places(n, q.device).pair) for each in found]
        values, *self._derivatives = (each.view(whole.shape) for each in found)
        return values.clamp(0, 1)

    def gradients(self, grad: Tensor) -> tuple[Tensor | None, AdjointSums | None]:
        task = self._task
        grad_nu = (grad * self._derivatives[0]).sum((-2, -1)) if task.needs_nu else None
        if not task.needs_q:
            return grad_nu, None
        return grad_nu, _adjoint(task, self._distances, grad * self._derivatives[-1])


class _ByPairs:
    """The plan for symmetric matrices of few points, which does all its work on half of each."""

    def __init__(self, task: _Task) -> None:
        self._task = task

    def values(self) -> Tensor | None:
        task, n = self._task, self._task.x2.shape[-2]
        distances = pair_distances(task.x2, task.lengthscale, task.needs_nu or task.needs_scale)
        if distances is None:
            return None
        q = distances.squares.expand(*task.x1.shape[:-2], 1, -1)
        if (table := task.table(positive_range([q]), q.numel())) is None:
            return None
        values, *self._derivatives = table(q, slice(None))
        self._distances, self._places = distances, places(n, q.device)
        return picked(values.clamp(0, 1), self._places.pair).view(*q.shape[:-2], n, n)

    def gradients(self, grad: Tensor) -> tuple[Tensor | None, AdjointSums | None]:
        """The diagonal counts twice, where both derivatives add nothing."""
        task, flat = self._task, grad.reshape(*grad.shape[:-2], 1, -1)
        folded = picked(flat, self._places.forward) + picked(flat, self._places.backward)
        grad_nu = (folded * self._derivatives[0]).sum((-2, -1)) if task.needs_nu else None
        if not task.needs_scale:
            return grad_nu, None
        sums = self._distances.by_axis(folded * self._derivatives[-1])
        return grad_nu, AdjointSums(sums, None, None)


class _InStrips:
    """The plan for a large matrix. It keeps the table, and finds the distances twice. If they are
    few and dear, it keeps them and their derivatives."""

    def __init__(self, task: _Task) -> None:
        self._task, self._points = task, task.points

    def values(self) -> Tensor | None:
        task = self._task
        matrix = task.x1.new_empty(*task.x1.shape[:-1], task.x2.shape[-2])
        self._strips = cut(matrix, task.symmetric)
        # The table must span the distances, so they come first, and wait in the result.
        parts, ranges, self._kept = [], [], []
        keeps = (task.needs_nu or task.needs_q) and len(self._strips) <= _MOST_KEPT_STRIPS
        for strip in self._strips:
            found = self._points.distances(strip.rows, strip.columns)
            ranges.append(positive_range([q := found.squares]))
            self._kept.append(found if keeps and isinstance(found, Products) else None)
            parts.append(q if self._kept[-1] else matrix[..., strip.rows, strip.columns].copy_(q))
        least, greatest = torch.stack(ranges).unbind(1)
        entries = sum(part.numel() for part in parts)
        if (table := task.table(torch.stack([least.amin(), greatest.amax()]), entries)) is None:
            return None
        self._table, self._derivatives = table, []
        for strip, part, kept in zip(self._strips, parts, self._kept, strict=True):
            values, *derivatives = table(part, slice(None if kept else 1))
            strip.store(matrix, values)
            self._derivatives.append(derivatives)
        return matrix

    def gradients(self, grad: Tensor) -> tuple[Tensor | None, AdjointSums | None]:
        task = self._task
        grad_nu, adjoints = [], []
        for strip, kept, known in zip(self._strips, self._kept, self._derivatives, strict=True):
            found = kept or self._points.distances(strip.rows, strip.columns)
            derivatives = known or self._table(found.squares, slice(1, None))
            folded = strip.fold(grad)
            if task.needs_nu:
                grad_nu.append((folded * derivatives[0]).sum((-2, -1)))
            if task.needs_q:
                adjoints.append(_adjoint(task, found, folded * derivatives[-1]))
        if not adjoints:
            return _total(grad_nu), None
        squares, rows, columns = zip(*adjoints, strict=True)
        by_row = torch.cat(rows, dim=-2) if task.needs_x1 else None
        by_column = _total(columns) if task.needs_x2 else None
        return _total(grad_nu), AdjointSums(sum(squares[1:], squares[0]), by_row, by_column)


class _Fused:
    """The plan that runs compiled kernels."""

    def __init__(self, task: _Task) -> None:
        self._task = task

    def values(self) -> Tensor | None:
        task, (n, d), m = self._task, self._task.x1.shape[-2:], self._task.x2.shape[-2]
        if task.x1.device.type == "cpu" and d > fused.MOST_UNROLLED and n * m >= _WORTH_PRODUCTS:
            return None
        self._tiles = fused.Tiles(task.x1, task.x2, task.lengthscale)
        if (found := self._tiles.values(task.narrow_nu, task.needs_nu or task.needs_q)) is None:
            return None
        values, *self._derivatives = found
        return values

    def _row_sums(self, tiles: fused.Tiles, grad: Tensor, transposed: bool) -> fused.Sums | None:
        derivatives = [each.mT if transposed else each for each in self._derivatives]
        return tiles.row_sums(*derivatives, grad)

    def gradients(self, grad: Tensor) -> tuple[Tensor | None, AdjointSums | None] | None:
        task = self._task
        if torch._C._functorch.is_legacy_batchedtensor(grad):
            return None
        folded = task.same and task.needs_x2  # then the rows' sums serve the columns too
        sums = self._row_sums(self._tiles, grad + grad.mT if folded else grad, transposed=False)
        if sums is not None and folded and (rows := sums[1].rows) is not None:
            return sums[0] / 2, AdjointSums(sums[1].squares / 2, rows, torch.zeros_like(rows))
        if sums is None or not task.needs_x2:
            return sums
        x2 = task.x2.expand(*task.x1.shape[:-2], -1, -1)
        tiles = fused.Tiles(x2, task.x1, task.lengthscale)
        transposed = self._row_sums(tiles, grad.mT, transposed=True)
        if transposed is None or (rows := transposed[1].rows) is None:
            return None
        return sums[0], sums[1]._replace(columns=-rows)


class _FusedByTable(_Fused):
    """The compiled plan for a large matrix of one order on a CPU, where the host has nothing to
    wait for. It keeps only the table."""

    def values(self) -> Tensor | None:
        task, x1 = self._task, self._task.x1
        is_large = task.nu.numel() == 1 and task.entries >= _WORTH_A_FUSED_TABLE
        if not is_large or x1.device.type != "cpu" or x1.shape[-1] > fused.MOST_UNROLLED:
            return None
        extremes = read_extremes(task.nu, bounds(x1, task.x2, task.lengthscale))
        if not (tabulable(extremes) and math.isfinite(extremes.greatest_q)):
            return None
        orders = [(0, 0), (1, 0), (0, 1)] if task.needs_nu or task.needs_q else [(0, 0)]
        nu, bits = widen(task.nu).unsqueeze(-1), fused_stack.BITS[x1.dtype]
        self._table = MixtureTable(nu, orders, extremes, task.entries, x1, bits)
        self._tiles = fused.Tiles(x1, task.x2, task.lengthscale)
        found = self._tiles.tabled_values(self._table)
        return found[0] if found else None

    def _row_sums(self, tiles: fused.Tiles, grad: Tensor, transposed: bool) -> fused.Sums | None:
        return tiles.tabled_row_sums(self._table, grad)


def _adjoint(task: _Task, found: Any, weights: Tensor) -> AdjointSums:
    if task.lengthscale.shape[-1] == 1 and not (task.needs_x1 or task.needs_x2):
        return AdjointSums((weights * found.squares).sum((-2, -1), keepdim=True), None, None)
    return found.adjoint(weights, task.needs_x1, task.needs_x2)


def _total(terms: Any) -> Tensor | None:
    return sum(terms[1:], terms[0]) if len(terms) else None


class BlockwiseMatrix(torch.autograd.Function):
    """The Matérn matrix by the first plan that serves. A large one saves only inputs and table."""

    @staticmethod
    def forward(
        ctx: Any,
        nu: Tensor,
        x1: Tensor,
        x2: Tensor,
        lengthscale: Tensor,
        batch: torch.Size,
        recording: bool,
        fuse: bool,
    ) -> Tensor:
        ctx.save_for_backward(nu, x1, x2, lengthscale)
        needs = [recording and needed for needed in ctx.needs_input_grad[:4]]
        # Gradients in the points need each entry's own row and column. A fused kernel has no use
        # for symmetry, and must not wait for a comparison.
        symmetric = not (needs[1] or needs[2]) and (x1 is x2 or (not fuse and torch.equal(x1, x2)))
        aligned = nu.detach().reshape((1,) * (len(batch) - nu.dim()) + nu.shape)
        whole = x1.detach().expand(*batch, -1, -1)
        task = _Task(aligned, whole, x2.detach(), lengthscale.detach(), symmetric, x1 is x2, *needs)
        is_small = task.entries <= entries_per_strip(x1)
        plans: list[_Plan] = [_AtOnce(task) if is_small else _InStrips(task)]
        is_paired = symmetric and x1.shape[-2] <= _MOST_PAIRED
        if is_paired and (is_small or task.entries <= _MOST_PAIRED_ENTRIES):
            plans.insert(0, _ByPairs(task))
        if fuse:
            plans = [_FusedByTable(task), _Fused(task), *plans]
        with without_autocast():
            for plan in plans:
                if (matrix := plan.values()) is not None:
                    ctx.plan = plan
                    return matrix
        ctx.plan = None
        return composed_matrix(nu, x1, x2, lengthscale)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad[:4]
        if not torch.is_grad_enabled():
            found = ctx.plan and _first_gradients(ctx.plan, inputs, needs, grad)
        else:
            found = _differentiable_gradients(ctx.plan, inputs, needs, grad)
        return (*(found or _composed_gradients(inputs, needs, grad)), None, None, None)


def _first_gradients(
    plan: _Plan, inputs: tuple[Tensor, ...], needs: tuple[bool, ...], grad: Tensor
) -> list[Any] | None:
    with without_autocast():
        found: Any = plan.gradients(grad)
    if found is None:
        return None
    nu, x1, x2, lengthscale = inputs
    grad_nu, sums = found
    return [
        grad_nu.sum_to_size(nu.shape).to(nu.device).to(nu.dtype) if needs[0] else None,
        (2 * sums.rows / lengthscale).sum_to_size(x1.shape) if needs[1] else None,
        (-2 * sums.columns / lengthscale).sum_to_size(x2.shape) if needs[2] else None,
        (-2 * sums.squares / lengthscale).sum_to_size(lengthscale.shape) if needs[3] else None,
    ]


def _differentiable_gradients(
    plan: _Plan | None, inputs: tuple[Tensor, ...], needs: tuple[bool, ...], grad: Tensor
) -> list[Any] | None:
    """Gradients with a graph whose backward pass goes by strips, or None where that cannot serve.
    On a CPU, a large composed matrix would spend its time on temporaries."""
    nu, x1, x2, lengthscale = inputs
    is_wide = grad.dtype == nu.dtype == torch.float64
    plain = grad.dim() == 2 and is_wide and grad.device.type == "cpu"
    hidden = is_transformed() or torch._C._functorch.is_legacy_batchedtensor(grad)
    if not isinstance(plan, _InStrips | _Fused) or needs[1] or needs[2] or hidden or not plain:
        return None
    with torch.no_grad():
        if (first := _first_gradients(plan, inputs, needs, grad.detach())) is None:
            return None

    def composed(order: Tensor, scale: Tensor, weights: Tensor) -> Sequence[Tensor]:
        matrix = composed_matrix(order, x1, x2, scale)
        return torch.autograd.grad(matrix, (order, scale), weights, create_graph=True)

    found = [first[k] if needs[k] else torch.zeros_like(inputs[k]) for k in (0, 3)]
    grad_nu, grad_scale = ParameterGradients.apply(nu, lengthscale, grad, (x1, x2), found, composed)
    return [grad_nu if needs[0] else None, None, None, grad_scale if needs[3] else None]


def _composed_gradients(
    inputs: tuple[Tensor, ...], needs: tuple[bool, ...], grad: Tensor
) -> list[Tensor | None]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep the gradients apart when one tensor is passed twice.
        views = [t.view_as(t) for t in inputs]
        wanted = [view for view, needed in zip(views, needs, strict=True) if needed]
        grads = list(
            torch.autograd.grad(composed_matrix(*views), wanted, grad, create_graph=create_graph)
        )
    return [grads.pop(0) if needed else None for needed in needs]
