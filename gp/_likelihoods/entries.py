"""A GPyTorch covariance that has not been evaluated, read a few blocks at a time."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from torch import Tensor

from .._device import cpu_by_default, float64_device, widen
from .._kernels.solving.dense import EntrywiseProduct, densify, summands
from .._kernels.solving.ownership import OurOperator
from .private.copying import Copier
from .private.interception import Interception
from .private.private_model import PrivateModel
from .private.stand_ins import stand_in_class

# ``read(table, rows)`` gives ``table[rows]``, with whatever graph a pass needs.
Read = Callable[[Tensor, Tensor], Tensor]
# A term gives the entries (blocks, a, b) for rows (blocks, a) and (blocks, b).
_Term = Callable[[Read, Tensor, Tensor], Tensor]

# These approximate the whole matrix already, by state that depends on all its points.
_APPROXIMATE = (kernels.InducingPointKernel, kernels.GridKernel, kernels.RFFKernel)
# Two evaluations of one entry agree to this share of the largest, or are of different things.
_SAME = 1e-6
# Each kernel is tried on this many points.
PROBE_POINTS = 6


def unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"VecchiaLikelihood does not support {what}. It serves one model with one output, whose "
        "covariance between two points depends on those two alone. Use ExactMarginalLikelihood."
    )


def check_single_output(distribution: Any) -> None:
    if isinstance(distribution, MultitaskMultivariateNormal):
        raise unsupported("a MultitaskMultivariateNormal; a task index among the inputs is served")
    if distribution.mean.dim() != 1:
        raise unsupported("a batch of models")


def check_observed(residuals: Tensor) -> None:
    if residuals.isnan().any():
        raise unsupported("missing targets")


def entries_of(distribution: Any, private: PrivateModel | None, probe: Tensor) -> "Entries":
    check_single_output(distribution)
    return Entries(distribution.lazy_covariance_matrix, private, probe)


def agree(got: Tensor, expected: Tensor) -> bool:
    tolerance = _SAME * float(expected.abs().max().nan_to_num())
    return got.shape == expected.shape and torch.allclose(got, expected, 0, tolerance, True)


def plain_read(table: Tensor, rows: Tensor) -> Tensor:
    return table[rows]


class Entries:
    """The entries of a lazy ``covariance``, computed in float64 for the rows that are asked for.

    ``tables`` are the tensors with a row for each point, such as learned features. ``noise`` is one
    of them: the sum of the diagonal terms, which ``between`` leaves out. ``private`` is the copy of
    the model from which ``covariance`` comes, if any. Each kernel is tried on the rows ``probe``.
    """

    def __init__(self, covariance: Any, private: PrivateModel | None, probe: Tensor) -> None:
        if len(covariance.batch_shape):
            raise unsupported("a batch of models")
        self._private, self._probe, self._n = private, probe, covariance.shape[-1]
        self.tables: list[Tensor] = []
        self.kernels: list[tuple[Any, Tensor]] = []  # each with its inputs
        # These map the id of each of the user's tensors to its leaf, and a leaf's id back.
        self._leaves: dict[int, Tensor] = {}
        self._origins: dict[int, Tensor] = {}
        terms = _summands(covariance)
        diagonal = [t for t in terms if isinstance(t, operators.DiagLinearOperator)]
        zeros = torch.zeros(self._n, dtype=torch.float64, device=float64_device(covariance.device))
        self.noise = self._table(sum((widen(term._diagonal()) for term in diagonal), zeros))
        self._terms = [self._compile(t) for t in terms if all(t is not d for d in diagonal)]

    @property
    def features(self) -> list[Tensor]:
        return [table for table in self.tables if table is not self.noise]

    def between(self, read: Read, left: Tensor, right: Tensor) -> Tensor:
        if not self._terms:
            return self.noise.new_zeros(*left.shape, right.shape[-1])
        return functools.reduce(operator.add, (term(read, left, right) for term in self._terms))

    def origin(self, tensor: Tensor) -> Tensor:
        """The user's tensor, if ``tensor`` is the leaf that the entries use in its place."""
        return widen(self._origins[id(tensor)]) if id(tensor) in self._origins else tensor

    def _table(self, tensor: Tensor) -> Tensor:
        table = tensor.to(float64_device(tensor.device))
        self.tables.append(table.double() if table.is_floating_point() else table)
        return self.tables[-1]

    def _compile(self, part: Any) -> _Term:
        match part:
            case LazyEvaluatedKernelTensor() if not part.last_dim_is_batch:
                return self._kernel_term(part)
            case operators.SumLinearOperator():
                return _combined(operator.add, list(map(self._compile, part.linear_ops)))
            case EntrywiseProduct():
                factors = part.left_linear_op, part.right_linear_op
                return _combined(operator.mul, list(map(self._compile, factors)))
            case operators.ConstantMulLinearOperator():
                base, factor = self._compile(part.base_linear_op), widen(part.expanded_constant)
                if self._private is None and (leaf := self._leaf_for(factor)) is not None:
                    factor = leaf
                return lambda read, left, right: factor * base(read, left, right)
            case operators.DiagLinearOperator():
                return _combined(operator.mul, [self._by_row(part), _identity])
            case operators.MatmulLinearOperator(left_linear_op=operators.DiagLinearOperator()):
                terms = [self._by_row(part.left_linear_op), self._compile(part.right_linear_op)]
                return _combined(operator.mul, terms)
            case operators.MatmulLinearOperator(right_linear_op=operators.DiagLinearOperator()):
                base, scale = self._compile(part.left_linear_op), self._by_row(part.right_linear_op)
                return lambda read, a, b: base(read, a, b) * scale(read, b, a).mT
            case operators.SumBatchLinearOperator(base_linear_op=LazyEvaluatedKernelTensor()):
                raise unsupported("a sum over a batch of kernels")
        # The model has evaluated this part itself.
        with self._private.running() if self._private else contextlib.nullcontext():
            table, n = self._table(densify(part).reshape(-1)), self._n
        return lambda read, left, right: read(table, left[..., None] * n + right[:, None])

    def _by_row(self, diagonal: Any) -> _Term:
        """Each row's entry of a diagonal operator, as a column."""
        table = self._table(diagonal._diagonal())
        return lambda read, left, right: read(table, left)[..., None]

    def _kernel_term(self, lazy: Any) -> _Term:
        for module in lazy.kernel.modules():
            if isinstance(module, _APPROXIMATE):
                raise unsupported(f"a {type(module).__name__}")
        if lazy.x1.shape[-2] != self._n:
            raise unsupported(f"a {type(lazy.kernel).__name__} with several outputs")
        x1 = self._table(lazy.x1)
        x2 = x1 if lazy.x2 is lazy.x1 else self._table(lazy.x2)
        self.kernels.append((lazy.kernel, x1))
        evaluate = _in_batches(self._evaluator(lazy), x1.detach()[self._probe], type(lazy.kernel))

        def term(read: Read, left: Tensor, right: Tensor) -> Tensor:
            first = read(x1, left)
            return evaluate(first, first if x2 is x1 and right is left else read(x2, right))

        return term

    def _evaluator(self, lazy: Any) -> Callable[[Tensor, Tensor], Tensor]:
        """The kernel as a private copy, which keeps second derivatives and switches no setting."""
        if self._private is None:
            copier = Copier(lazy.kernel.modules(), self._leaf_for, torch.float64, stand_in_class)
            kernel, params = copier.redirect(lazy.kernel), copier.redirect(lazy.params)
            running: Any = functools.partial(Interception, self._leaves, torch.float64)
        else:
            kernel, params, running = lazy.kernel, lazy.params, self._private.running
            for module in kernel.modules():
                module.stays_lazy = False

        def evaluate(x1: Tensor, x2: Tensor) -> Tensor:
            with cpu_by_default(x1.device), running():
                return densify(kernel.forward(x1, x2, **params)).double()

        return evaluate

    def _leaf_for(self, tensor: Tensor) -> Tensor | None:
        """A leaf in place of ``tensor``, whose hooks would otherwise run for each chunk."""
        if tensor.requires_grad and torch.is_grad_enabled() and id(tensor) not in self._leaves:
            leaf = self._leaves[id(tensor)] = widen(tensor.detach()).clone().requires_grad_()
            self._origins[id(leaf)] = tensor
        return self._leaves.get(id(tensor))


def _summands(covariance: Any) -> list[Any]:
    parts = summands(covariance)
    return [t for p in parts for t in (_summands(p.base) if isinstance(p, OurOperator) else [p])]


def _identity(read: Read, left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] == right[:, None]


def _combined(join: Callable[[Tensor, Tensor], Tensor], terms: list[_Term]) -> _Term:
    return lambda read, a, b: functools.reduce(join, (term(read, a, b) for term in terms))


def _in_batches(
    evaluate: Callable[[Tensor, Tensor], Tensor], points: Tensor, kind: type
) -> Callable[[Tensor, Tensor], Tensor]:
    """``evaluate`` for batches of blocks. A user's kernel may have been written for one matrix, or
    may look at all its points at once; two overlapping blocks of ``points`` show both."""

    def one_by_one(x1: Tensor, x2: Tensor) -> Tensor:
        return torch.stack([evaluate(a, b) for a, b in zip(x1, x2, strict=True)])

    half = len(points) // 2 + 1
    with torch.no_grad():
        whole, blocks = evaluate(points, points), torch.stack([points[:half], points[-half:]])
        expected = torch.stack([whole[:half, :half], whole[-half:, -half:]])
        for attempt in (evaluate, one_by_one):
            with contextlib.suppress(RuntimeError, IndexError, ValueError, AssertionError):
                if agree(attempt(blocks, blocks), expected):
                    return attempt
    raise unsupported(f"this {kind.__name__}, whose entries depend on the other points")
