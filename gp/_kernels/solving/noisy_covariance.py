"""GPyTorch's sum of a covariance and its noise, with our solver in place of its own."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import torch
from linear_operator import operators, settings
from torch import Tensor

from ..._device import never_autocast
from ..nearness import Inputs
from .system import System

# GPyTorch's own ``max_cholesky_size``. A user who lowers it wants no large dense factor.
_DEFAULT_CHOLESKY_SIZE = 800


class NoisyCovariance(operators.AddedDiagLinearOperator):
    """An operator that iterates only where GPyTorch would, and solves a batch's members in turn."""

    @never_autocast
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        is_small = self.shape[-1] <= settings.max_cholesky_size.value()
        if is_small or settings.fast_computations.log_prob.off() or not logdet:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        nothing = torch.zeros(self.shape[-1], 0, dtype=self.dtype, device=self.device)
        columns = nothing if inv_quad_rhs is None else inv_quad_rhs
        columns = columns[:, None] if columns.dim() == 1 else columns
        pairs = zip(self._systems(), self._members(columns), strict=True)
        found = [system.squares_and_logdet(rhs) for system, rhs in pairs]
        squares, logdets = (torch.stack(part) for part in zip(*found, strict=True))
        squares = squares.view(*self.batch_shape, columns.shape[-1])
        return squares.sum(-1) if reduce_inv_quad else squares, logdets.view(self.batch_shape)

    def evaluate_kernel(self) -> "NoisyCovariance":
        return self

    def _solve_preconditioner(self) -> None:
        return None

    @never_autocast
    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        """K^-1 rhs with no graph, for GPyTorch's ``Solve``, which takes the gradients itself."""
        if num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        # The right-hand sides of a wider batch become further columns for the same member.
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        padded = (1,) * (len(batch) - len(self.batch_shape)) + self.batch_shape
        shared = [dim for dim, size in enumerate(padded) if size == 1]
        last = list(range(-len(shared), 0))
        moved = rhs.expand(*batch, -1, -1).movedim(shared, last)
        members = moved.reshape(self.batch_shape.numel(), self.shape[-1], -1)
        solved = [s.solve(columns) for s, columns in zip(self._systems(), members, strict=True)]
        return torch.stack(solved).view(moved.shape).movedim(last, shared)

    def _systems(self) -> Iterator[System]:
        diagonals, formula_terms, matrices = [], [], []
        for part in _summands(self):
            if isinstance(part, operators.DiagLinearOperator):
                diagonals.append(part._diagonal())
            elif hasattr(part, "formula_terms"):
                formula_terms += part.formula_terms
            else:
                matrices.append(part.to_dense())
        noises = self._members(functools.reduce(operator.add, diagonals).unsqueeze(-1))
        stored = self._members(functools.reduce(operator.add, matrices)) if matrices else None
        by_member = [(term, list(map(self._members, term.tensors))) for term in formula_terms]
        inputs = _kernel_inputs(self)
        for k, noise in enumerate(noises):
            yield System(
                [term._replace(tensors=[t[k] for t in tensors]) for term, tensors in by_member],
                stored[k] if stored else None,
                noise.squeeze(-1),
                [each.member(self.batch_shape, k) for each in inputs],
                members=len(noises),
                may_factorise=settings.max_cholesky_size.value() >= _DEFAULT_CHOLESKY_SIZE,
            )

    def _members(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """A matrix for each member of the batch, unmarked and with its own node in the graph."""
        tensor = tensor.as_subclass(Tensor)
        if not self.batch_shape:  # the backward pass of unbind would copy it
            return (tensor,)
        return tensor.expand(*self.batch_shape, -1, -1).flatten(0, -3).unbind()


def _summands(covariance: Any) -> list[Any]:
    if isinstance(covariance, operators.SumLinearOperator):
        return [term for part in covariance.linear_ops for term in _summands(part)]
    return [] if isinstance(covariance, operators.ZeroLinearOperator) else [covariance]


def _kernel_inputs(part: Any) -> list[Inputs]:
    """The inputs of each of our matrices in an operator."""
    if hasattr(part, "kernel_inputs"):
        return list(part.kernel_inputs)
    return [each for argument in getattr(part, "_args", ()) for each in _kernel_inputs(argument)]
