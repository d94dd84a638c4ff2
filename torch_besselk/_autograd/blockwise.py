"""The Matérn matrix with its gradients: block by block, or composed for transforms."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._device import widen
from .._tables.blocks import Block, Triangle, cut
from .._tables.mixture import MixtureTable, read_extremes, tabulable
from .distance import squared_distances
from .partials import differentiable

# A table costs about as much as this many entries of the elementwise path, and that path's
# fixed cost is about that of this many tables.
_TABLE_COST, _FEW_TABLES = 256, 32


def composed_matrix(nu: Tensor, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """The matrix from parts that support every transform, at the price of whole temporaries."""
    squares = squared_distances(widen(x1), widen(x2), widen(lengthscale))
    # A trace would record nu[..., None, None] with the example's number of dimensions.
    matrix = differentiable(nu.unsqueeze(-1).unsqueeze(-1), squares, "matern_squared")
    return matrix.to(lengthscale.dtype).to(x1.device)


class BlockwiseMatrix(torch.autograd.Function):
    """Distances, values and gradients block by block. A large matrix saves only its inputs."""

    @staticmethod
    def forward(
        ctx: Any,
        nu: Tensor,
        x1: Tensor,
        x2: Tensor,
        lengthscale: Tensor,
        batch: torch.Size,
        recording: bool,
    ) -> Tensor:
        ctx.save_for_backward(nu, x1, x2, lengthscale)
        needs = [recording and needed for needed in ctx.needs_input_grad[:4]]
        # Gradients in the points need each entry's own row and column.
        symmetric = not (needs[1] or needs[2]) and (x1 is x2 or torch.equal(x1, x2))
        blocks = cut(x1, x2, lengthscale, batch, symmetric)
        ctx.by_dimension = needs[1] or needs[2] or (needs[3] and lengthscale.shape[-1] > 1)
        ctx.layout, ctx.table, ctx.known = (batch, symmetric), None, None
        matrix = x1.new_empty(*batch, x1.shape[-2], x2.shape[-2])
        # The table must span the distances, so they come first, and wait in the result.
        parts = [block.squared_distances(matrix) for block in blocks]
        extremes = read_extremes(nu, parts)
        entries = sum(part.numel() for part in parts) // nu.numel()
        if not tabulable(extremes) or (nu.numel() > _FEW_TABLES and entries < _TABLE_COST):
            return composed_matrix(nu, x1, x2, lengthscale)
        # An infinite distance is left to the composed gradients: its slope would be 0 * inf.
        slopes = ([(1, 0)] * needs[0] + [(0, 1)] * any(needs[1:])) * (extremes[-1] < torch.inf)
        aligned = nu.reshape((1,) * (len(batch) - nu.dim()) + (*nu.shape, 1))
        table = MixtureTable(aligned, [(0, 0), *slopes], extremes, entries, matrix)
        if slopes and isinstance(blocks[0], Triangle):
            # Small enough that torch calls cost more than memory: look everything up at once.
            values, *known = table(parts[0], slice(None))
            ctx.known = blocks[0], torch.stack(_with_scale(ctx, known, parts[0])).unbind()
            blocks[0].store(matrix, values)
            return matrix
        for block, part in zip(blocks, parts, strict=True):
            block.store(matrix, table(part, slice(1))[0])
        ctx.table = table if slopes else None
        return matrix

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad[:4]
        if torch.is_grad_enabled() or not (ctx.table or ctx.known):
            grads = _composed_gradients(inputs, needs, grad)
        else:
            grads = _blockwise_gradients(ctx, inputs, needs, grad)
        return (*grads, None, None)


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


def _with_scale(ctx: Any, slopes: Sequence[Tensor], q: Tensor) -> list[Tensor]:
    """A single lengthscale needs only q dM/dq, so that replaces dM/dq, the last of ``slopes``."""
    if ctx.needs_input_grad[3] and not ctx.by_dimension:
        slopes[-1].mul_(q)
    return list(slopes)


def _slopes(
    ctx: Any, x1: Tensor, x2: Tensor, lengthscale: Tensor
) -> Iterator[tuple[Block, Sequence[Tensor]]]:
    """Each block, with the derivatives that the gradients need."""
    if ctx.known:
        yield ctx.known
        return
    for block in cut(x1, x2, lengthscale, *ctx.layout):
        q = block.squared_distances()
        yield block, _with_scale(ctx, ctx.table(q, slice(1, None)), q)


def _blockwise_gradients(
    ctx: Any, inputs: tuple[Tensor, ...], needs: tuple[bool, ...], grad: Tensor
) -> list[Tensor | None]:
    """``grad`` may be batched by vmap, so nothing that depends on it is written in place."""
    nu, x1, x2, lengthscale = inputs
    moves_points = needs[1] or needs[2]
    in_nu: Any = 0
    in_scale: Any = 0
    in_x2: Any = 0
    in_x1 = []
    for block, slopes in _slopes(ctx, x1, x2, lengthscale):
        block_grad = block.fold(grad)
        if needs[0]:
            in_nu = in_nu + (block_grad * slopes[0]).sum((-2, -1))
        if ctx.by_dimension:
            slope = block_grad * slopes[-1]
            squares, row_sums, column_sums = [], [], []
            for difference in block.differences():
                pull = slope * difference
                squares.append((pull * difference).sum((-2, -1)))
                if moves_points:
                    row_sums.append(pull.sum(-1))
                    column_sums.append(pull.sum(-2))
            in_scale = in_scale + torch.stack(squares, dim=-1).unsqueeze(-2)
            if moves_points:
                in_x1.append(torch.stack(row_sums, dim=-1))
                in_x2 = in_x2 - torch.stack(column_sums, dim=-1)
        elif needs[3]:
            in_scale = in_scale + (block_grad * slopes[-1]).sum((-2, -1), keepdim=True)
    return [
        widen(in_nu.sum_to_size(nu.shape)).to(nu.device) if needs[0] else None,
        (2 * torch.cat(in_x1, dim=-2) / lengthscale).sum_to_size(x1.shape) if needs[1] else None,
        (2 * in_x2 / lengthscale).sum_to_size(x2.shape) if needs[2] else None,
        (-2 * in_scale / lengthscale).sum_to_size(lengthscale.shape) if needs[3] else None,
    ]
