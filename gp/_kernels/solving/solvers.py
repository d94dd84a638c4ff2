"""The precision for a covariance of ours, and its way to a solver: GPyTorch's, or the engine's."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Protocol

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators, settings
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..._device import is_autocast, like, rounds_products
from ..._engine.solvers.choice import Choice, choices_for
from ..._engine.solvers.linalg import is_transformed
from ..._engine.solvers.memory import available_bytes
from ..._engine.solvers.solver import Task
from ..._engine.solvers.tree import Tree, takes_float32_entries
from ..._engine.solvers.whole import Whole
from ..._engine.thresholds import THRESHOLDS
from ..nearness import Inputs, anchored, inverse_lengths
from .dense import common_shape, dense_sum, densify, summands
from .exact_covariance import evaluated
from .factors import LIKELIHOOD_MATRICES, SOLVE_MATRICES, check_room, dense_log_density, root
from .matern_operator import MaternOperator
from .ownership import inside, parts_of
from .stationary import MaternField
from .system import Fitting, System

# GPyTorch's own ``max_cholesky_size``. A user who lowers it wants no large dense factor.
_DEFAULT_CHOLESKY_SIZE = 800
# Rounding errs a gradient by about eps n variance / noise. Below this, that moves nu by under 0.05
# standard errors, and float32 serves.
_FLOAT32_ERROR = 0.2


class Solver(Protocol):
    """A covariance K. Arguments are in the type of ``example``, and their batches broadcast."""

    @property
    def example(self) -> Any: ...

    def log_density(self, residual: Tensor) -> Tensor:
        """log N(residual; 0, K), for residuals (..., n)."""

    def solve(self, columns: Tensor) -> Tensor:
        """K^-1 columns, for columns (..., n, k)."""


def log_density(
    covariance: LinearOperator, residual: Tensor, search: Fitting | None = None
) -> Tensor:
    """log N(residual; 0, covariance). It works in float32 only where that is accurate."""
    rows = None
    if isinstance(covariance, operators.MaskedLinearOperator) and torch.equal(
        covariance.row_mask, covariance.col_mask
    ):
        covariance, rows = covariance.base, covariance.row_mask
    wide = torch.float64 in (covariance.dtype, residual.dtype) or rounds_products(residual.device)
    parts = _parts(covariance, wide)
    if not (wide or _suits_float32(parts)):
        # Rounding a low-rank root leaves a covariance as valid as it was.
        is_low_rank = [*map(type, _split(parts)[0])] == [operators.LowRankRootLinearOperator]
        parts = [evaluated(p, True) for p in parts] if is_low_rank else _parts(covariance, True)
    if rows is not None:
        parts = [_among(part, rows) for part in parts]
    solver = _chosen(parts, lambda: _kernel_inputs(covariance, rows), True, search)
    return like(solver.log_density(like(residual, solver.example)), residual)


def takes_a_tree(covariance: LinearOperator) -> bool:
    """Whether the first solver for its likelihood is a tree, in a fit of ours."""
    fields, noises = _split(parts := _parts(covariance, True))
    shape = common_shape(part.shape for part in parts)
    return bool(noises and _choices(fields, shape, parts[0], True, Fitting())[0].kind.is_linear)


def solver_for(covariance: LinearOperator) -> Solver:
    """A solver in float64. It is differentiable in the covariance if gradients are enabled."""
    parts = _parts(covariance, True)
    needs_graph = torch.is_grad_enabled() and any(part.requires_grad for part in parts)
    return _chosen(parts, lambda: [] if needs_graph else _kernel_inputs(covariance, None), False)


def has_own_solver(covariance: LinearOperator) -> bool:
    """Whether GPyTorch solves this operator exactly, by its structure."""
    if isinstance(covariance, operators.KroneckerProductAddedDiagLinearOperator):
        field, noise = covariance.linear_op, covariance.diag_tensor
        if not isinstance(noise, operators.KroneckerProductDiagLinearOperator):
            return isinstance(noise, operators.ConstantDiagLinearOperator)
        shapes = [[factor.shape for factor in each.linear_ops] for each in (field, noise)]
        # If all factors of the noise are constant, its backward pass uses Lanczos's method.
        constant = (isinstance(f, operators.ConstantDiagLinearOperator) for f in noise.linear_ops)
        return shapes[0] == shapes[1] and not all(constant)
    if isinstance(covariance, operators.SumKroneckerLinearOperator):
        return isinstance(covariance.linear_ops[1].linear_ops[0], DiagLinearOperator)
    return isinstance(covariance, DiagLinearOperator | operators.LowRankRootAddedDiagLinearOperator)


def _chosen(
    parts: list[Any],
    inputs: Callable[[], list[Inputs]],
    is_likelihood: bool,
    search: Fitting | None = None,
) -> Solver:
    """The solver for a sum of ``parts``. Iterations need the kernels' ``inputs``."""
    fields, noises = _split(parts)
    shape, example = common_shape(part.shape for part in parts), parts[0]
    kinds = operators.KroneckerProductLinearOperator | operators.LowRankRootLinearOperator
    is_worth_keeping = fields and not is_likelihood and shape[-1] <= THRESHOLDS.always_factorised
    if len(fields) <= 2 and all(isinstance(f, kinds) for f in fields) and not is_worth_keeping:
        # Autocast would round the products in GPyTorch's backward pass, unless they are in float64.
        wide = is_autocast(example.device)
        with inside():
            total = functools.reduce(operator.add, (evaluated(p, wide) for p in fields + noises))
        if has_own_solver(total):
            return _Structured(total)
    if noises and [*map(type, fields)] == [operators.BlockInterleavedLinearOperator]:
        blocks, noise = fields[0].base_linear_op, _diagonal(noises).unsqueeze(-1)
        by_block = DiagLinearOperator(_by_block(noise, blocks.shape[-3]).squeeze(-1))
        return _Blocks(_chosen([*summands(blocks), by_block], inputs, is_likelihood), blocks)
    choices = _choices(fields, shape, example, is_likelihood, search)
    iterates = noises and not choices[0].kind.is_direct
    if iterates and (known := [each for each in inputs() if each.rows == shape[-1]]):
        return Iterated(fields, _diagonal(noises), shape[:-2], known, choices, search)
    check_room(shape, _dense_bytes(example, is_likelihood) / 8, example.device)
    return Dense(dense_sum([*fields, *noises]))


def _choices(
    fields: list[Any], shape: torch.Size, example: Any, is_likelihood: bool, search: Fitting | None
) -> list[Choice]:
    n, device, field = shape[-1], example.device, None
    if not (search or _may_iterate(n, is_likelihood)):
        return [Choice(Whole)]
    fits = settings.max_cholesky_size.value() >= _DEFAULT_CHOLESKY_SIZE and (
        _dense_bytes(example, is_likelihood) * shape.numel() <= available_bytes(device) / 2
    )
    if n > THRESHOLDS.tree_sites and all(isinstance(each, MaternOperator) for each in fields):
        field = MaternField.of([term for each in fields for term in each.formula_terms])
    inputs = field.inputs if field and field.points.shape[-2] == n else 0
    return choices_for(Task(n, device, is_likelihood, fits, stationary_inputs=inputs))


def _dense_bytes(example: Any, is_likelihood: bool) -> int:
    """What a dense solver holds for each entry."""
    return (LIKELIHOOD_MATRICES if is_likelihood else SOLVE_MATRICES) * example.dtype.itemsize


def _may_iterate(rows: int, is_likelihood: bool) -> bool:
    """Whether the user's settings let GPyTorch iterate, and ours could."""
    setting = getattr(settings.fast_computations, "log_prob" if is_likelihood else "solves")
    is_large = setting.on() and rows > settings.max_cholesky_size.value()
    return is_large and not (is_transformed() or torch.jit.is_tracing())


def _parts(covariance: LinearOperator, wide: bool) -> list[Any]:
    return [part for each in summands(covariance) for part in summands(evaluated(each, wide))]


def _split(parts: list[Any]) -> tuple[list[Any], list[Any]]:
    """The parts that are not diagonal, and those that are."""
    noises = [part for part in parts if isinstance(part, DiagLinearOperator)]
    return [part for part in parts if not isinstance(part, DiagLinearOperator)], noises


def _diagonal(parts: list[Any]) -> Tensor:
    return functools.reduce(operator.add, (part._diagonal() for part in parts))


def _suits_float32(parts: list[Any]) -> bool:
    fields, noises = _split(parts)
    if not (fields and noises) or any(part.dtype != torch.float32 for part in parts):
        return False
    with torch.no_grad():
        ratio = float((_diagonal(fields).amax(-1) / _diagonal(noises).amin(-1)).max())
    shape = common_shape(part.shape for part in parts)
    if not 0 <= torch.finfo(torch.float32).eps * shape[-1] * ratio <= _FLOAT32_ERROR:
        return False
    if takes_float32_entries(shape[-1], ratio):
        return True
    return not _choices(fields, shape, parts[0], True, None)[0].kind.is_linear


def _among(part: LinearOperator, rows: Tensor) -> LinearOperator:
    if isinstance(part, MaternOperator):
        return part.among(rows)
    if isinstance(part, DiagLinearOperator):
        return DiagLinearOperator(part._diagonal()[..., rows.to(part.device)])
    return operators.DenseLinearOperator(densify(operators.MaskedLinearOperator(part, rows, rows)))


def _kernel_inputs(covariance: LinearOperator, rows: Tensor | None) -> list[Inputs]:
    """The inputs of each lazy kernel in a covariance, of which only some ``rows`` may count."""
    found = []
    for part in parts_of(covariance):
        if isinstance(part, LazyEvaluatedKernelTensor) and part.is_square:
            x, count = anchored(part.kernel, part.x1), part.shape[-1]
            inverse = inverse_lengths(part.kernel, x.shape[-1])
            if rows is not None and len(rows) == count:
                x = x.repeat_interleave(count // x.shape[-2], -2)[..., rows, :]
                count = x.shape[-2]
            found.append(Inputs(x, inverse, count))
    return found


class Dense:
    """A ``matrix``, or the Cholesky ``factor`` of one."""

    def __init__(self, matrix: Tensor | None = None, factor: Tensor | None = None) -> None:
        self._matrix: Any = matrix
        self._factor = factor

    @property
    def example(self) -> Tensor:
        return self._matrix if self._factor is None else self._factor

    @property
    def factor(self) -> Tensor:
        if self._factor is None:
            self._factor = root(self._matrix)
        return self._factor

    def log_density(self, residual: Tensor) -> Tensor:
        return dense_log_density(self._matrix, residual)

    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 columns."""
        whiten = functools.partial(torch.linalg.solve_triangular, self.factor, upper=False)
        return _by_member(whiten, self.factor.shape[:-2], columns)

    def solve(self, columns: Tensor) -> Tensor:
        solve = functools.partial(torch.cholesky_solve, input2=self.factor)
        return _by_member(solve, self.factor.shape[:-2], columns)


class _Structured:
    """An operator that ``has_own_solver``."""

    def __init__(self, covariance: LinearOperator) -> None:
        self.example = covariance

    def log_density(self, residual: Tensor) -> Tensor:
        with inside():
            squares = (residual * self.solve(residual.unsqueeze(-1)).squeeze(-1)).sum(-1)
            logdet = self.example.logdet()
        return -0.5 * (squares + logdet + residual.shape[-1] * math.log(math.tau))

    def solve(self, columns: Tensor) -> Tensor:
        with inside():
            return _by_member(self.example.solve, self.example.batch_shape, columns)


class _Blocks:
    """Independent outputs, whose rows take turns, as a batch with a member for each."""

    def __init__(self, solver: Solver, blocks: LinearOperator) -> None:
        self._solver, self._count, self.example = solver, blocks.shape[-3], solver.example

    def log_density(self, residual: Tensor) -> Tensor:
        by_block = _by_block(residual.unsqueeze(-1), self._count).squeeze(-1)
        return self._solver.log_density(by_block).sum(-1)

    def solve(self, columns: Tensor) -> Tensor:
        return self._solver.solve(_by_block(columns, self._count)).transpose(-3, -2).flatten(-3, -2)


def _by_block(columns: Tensor, count: int) -> Tensor:
    return columns.unflatten(-2, (-1, count)).transpose(-3, -2)


class Iterated:
    """A batch of large covariances, whose members are solved in turn."""

    def __init__(
        self,
        fields: list[Any],
        noise: Tensor,
        batch: torch.Size,
        inputs: list[Inputs],
        choices: list[Choice],
        search: Fitting | None,
    ) -> None:
        self.example, self._batch = noise, batch
        terms = [t for f in fields if isinstance(f, MaternOperator) for t in f.formula_terms]
        by_member = [(term, self._by_member(term.tensors)) for term in terms]
        stored: Any = [None] * batch.numel()
        if others := [field for field in fields if not isinstance(field, MaternOperator)]:
            check_room(others[0].shape, len(others) * noise.element_size() / 4, noise.device)
            stored = self._members(dense_sum(others))
        self._systems = [
            System(
                [term._replace(tensors=tensors[k]) for term, tensors in by_member],
                stored[k],
                own_noise.squeeze(-1),
                [each.member(batch, k) for each in inputs],
                k,
                batch.numel(),
                choices,
                search,
            )
            for k, own_noise in enumerate(self._members(noise.unsqueeze(-1)))
        ]

    def log_density(self, residual: Tensor) -> Tensor:
        def as_row(system: System, columns: Tensor) -> Tensor:
            return system.log_density(columns).unsqueeze(0)

        return self._in_turn(as_row, residual.unsqueeze(-1)).squeeze(-1).squeeze(-1)

    def solve(self, columns: Tensor) -> Tensor:
        return self._in_turn(System.solve, columns)

    def only_tree(self) -> Tree | None:
        """The solver, if there is no batch and it is a tree."""
        if self._batch:
            return None
        with self._systems[0].solver() as solver:
            return solver if isinstance(solver, Tree) else None

    def _in_turn(self, method: Callable[[System, Tensor], Tensor], columns: Tensor) -> Tensor:
        def for_batch(folded: Tensor) -> Tensor:
            found = torch.stack(list(map(method, self._systems, self._members(folded))))
            return found.view(*self._batch, *found.shape[1:])

        return _by_member(for_batch, self._batch, columns)

    def _by_member(self, tensors: list[Tensor]) -> list[list[Tensor]]:
        # A view is a node of its own in the graph, though terms may share their points.
        by_tensor = [self._members(tensor.view_as(tensor)) for tensor in tensors]
        return [list(member) for member in zip(*by_tensor, strict=True)]

    def _members(self, tensor: Tensor) -> tuple[Tensor, ...]:
        if not self._batch:  # the backward pass of unbind would copy it
            return (tensor,)
        return tensor.expand(*self._batch, -1, -1).flatten(0, -3).unbind()


def _by_member(function: Callable[[Tensor], Tensor], batch: torch.Size, columns: Tensor) -> Tensor:
    """``function`` of ``columns``, where it takes one matrix for each member of ``batch``. Those of
    a wider batch become further columns of the same member, which saves copies of its factor."""
    if columns.shape[:-2] == batch:
        return function(columns)
    whole = common_shape([batch, columns.shape[:-2]])
    padded = (1,) * (len(whole) - len(batch)) + tuple(batch)
    shared = [dim for dim, size in enumerate(padded) if size == 1]
    last, kept = list(range(-len(shared), 0)), len(whole) - len(shared)
    moved = columns.expand(*whole, -1, -1).movedim(shared, last)
    found = function(moved.reshape(*batch, columns.shape[-2], -1))
    unfolded = found.reshape(*moved.shape[:kept], found.shape[-2], *moved.shape[kept + 1 :])
    return unfolded.movedim(last, shared)
