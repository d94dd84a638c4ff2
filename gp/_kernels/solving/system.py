"""One large covariance with its noise, solved by iterations unless a dense factor does better."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._device import never_autocast
from ..._engine.solvers.choice import Choice
from ..._engine.solvers.linalg import is_batched
from ..._engine.solvers.memory import available_bytes
from ..._engine.solvers.solver import Evaluation, Hints, Solver, TooSlow
from ..._engine.solvers.terms import Covariance, Formula, StoredTerm, Term, TiledTerm
from ..._warnings import warn
from ..nearness import Inputs, places_of
from .factors import dense_log_density

# Tiles are kept if they fit in a quarter of the memory, and on a CPU in this many bytes: up to
# 24,000 points in float32. A step then stays below 2 GB.
_KEPT_BYTES = 1.2e9
_REMEDY = "Raise the noise's lower bound, or train with gp.ExactMarginalLikelihood in float64."


class FormulaTerm(NamedTuple):
    """A term whose first tensor is its scale, and whose others are its formula's. The graph
    of its entries holds so many ``matrices``."""

    formula: Formula
    tensors: list[Tensor]
    matrices: int


@dataclass
class System:
    """K = the ``formula_terms`` + ``stored`` + diag(``noise``). It shares the device's memory
    with the other ``members`` of its batch. A dense factor follows a ``choice`` with a budget."""

    formula_terms: list[FormulaTerm]
    stored: Tensor | None
    noise: Tensor
    inputs: list[Inputs]
    members: int
    choice: Choice
    _solver: Solver | None = None

    def log_density(self, columns: Tensor) -> Tensor:
        """log N(y; 0, K) for each column y. It is differentiable."""
        covariance, budget = self._covariance, self.choice.budget
        try:
            with self.solver() as solver:
                found = solver.evaluate(columns.detach(), budget)
        except (NotPSDError, TooSlow):
            if budget == math.inf:
                raise
            return dense_log_density(covariance.dense(), columns.T)
        if found.flaw:
            _warn_of(found.flaw)
        return _LogDensity.apply(covariance, found, columns, *covariance.tensors)

    def solve(self, columns: Tensor) -> Tensor:
        """K^-1 columns, which is differentiable in the columns alone."""
        return _Solve.apply(self, columns)

    @contextlib.contextmanager
    def solver(self) -> Iterator[Solver]:
        covariance = self._covariance  # which must see whether gradients are enabled
        try:
            with torch.no_grad():
                if self._solver is None:
                    hints = Hints(*places_of(self.inputs, len(self.noise)), on_flaw=_warn_of)
                    self._solver = self.choice.kind(covariance, hints)
                yield self._solver
        except NotPSDError as error:
            raise NotPSDError(
                "The covariance or the targets hold NaN, or the covariance is singular to "
                "rounding. Check the data and the parameters, or raise the noise's lower bound."
            ) from error

    @functools.cached_property
    def _covariance(self) -> Covariance:
        noise, keeps = self.noise, self._tiles_fit()
        terms: list[Term] = [] if self.stored is None else [StoredTerm(self.stored, noise)]
        for formula, (scale, *rest), _ in self.formula_terms:
            terms.append(TiledTerm(len(noise), scale, formula, rest, keeps))
        return Covariance(terms, noise)

    def _tiles_fit(self) -> bool:
        matrices, noise = self.members * sum(t.matrices for t in self.formula_terms), self.noise
        room = available_bytes(noise.device) / 4
        room = min(room, _KEPT_BYTES) if noise.device.type == "cpu" else room
        return matrices * noise.element_size() * len(noise) ** 2 / 2 <= room


def _warn_of(flaw: str) -> None:
    warn(f"{flaw} {_REMEDY}")


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: System, columns: Tensor) -> Tensor:
        ctx.system = system
        with system.solver() as solver:
            return solver.solve(columns.detach())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:  # type: ignore[override]
        return None, ctx.system.solve(grad)


class _LogDensity(torch.autograd.Function):
    """Ties an ``Evaluation`` to its columns and to its covariance's
    tensors. A gradient that may be differentiated again comes from a dense factor."""

    @staticmethod
    def forward(ctx: Any, covariance: Covariance, found: Evaluation, *inputs: Tensor) -> Tensor:
        ctx.covariance, ctx.found = covariance, found
        ctx.save_for_backward(*inputs)
        return -0.5 * (found.squares + found.logdet + len(inputs[0]) * math.log(math.tau))

    @staticmethod
    @never_autocast
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        found, inputs = ctx.found, ctx.saved_tensors
        if torch.is_grad_enabled():
            wanted = [tensor for tensor in inputs if tensor.requires_grad]
            output = dense_log_density(ctx.covariance.dense(), inputs[0].T)
            gradients = torch.autograd.grad(output, wanted, grad, create_graph=True)
            remaining = iter(gradients)
            return None, None, *(next(remaining) if t.requires_grad else None for t in inputs)
        if not is_batched(grad):
            return None, None, -grad * found.alphas, *_gradients(ctx, grad)
        # The passes over the tiles work in place, which vmap forbids. They are linear in grad.
        units = torch.eye(len(grad), dtype=grad.dtype, device=grad.device)
        by_tensor = zip(*(_gradients(ctx, unit) for unit in units), strict=True)
        totals: Any = (
            None if parts[0] is None else sum(map(torch.mul, grad.unbind(), parts))
            for parts in by_tensor
        )
        return None, None, -grad * found.alphas, *totals


def _gradients(ctx: Any, grad: Tensor) -> list[Any]:
    return ctx.covariance.gradients(ctx.found.weights(-grad / 2, -grad.sum() / 2))
