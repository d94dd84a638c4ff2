"""One large covariance with its noise, solved by iterations unless a dense factor does better."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._device import never_autocast
from ..._engine.solvers.choice import Choice, first_of
from ..._engine.solvers.forest import Forest
from ..._engine.solvers.linalg import is_batched
from ..._engine.solvers.memory import TooSlow, available_bytes
from ..._engine.solvers.solver import Evaluation, Hints, Solver, Use
from ..._engine.solvers.terms import Covariance, StoredTerm, Term, TiledTerm
from ..._warnings import warn
from ..nearness import Inputs, places_of
from .factors import dense_log_density
from .stationary import FormulaTerm, MaternField

# Tiles are kept if they fit in a quarter of the memory, and on a CPU in this many bytes: up to
# 24,000 points in float32. A step then stays below 2 GB.
_KEPT_BYTES = 1.2e9
# Each step of training builds a new system at the same places.
_FOREST = Forest()
_REMEDY = "Raise the noise's lower bound, or train with gp.ExactMarginalLikelihood in float64."


@dataclass
class Kept:
    """What a search keeps of its first system, so that its values can be compared."""

    hints: Hints
    factors: list[Any]
    probe_count: int | None = None


@dataclass
class Fitting:
    """A search of ours, which GPyTorch's settings do not govern. Once it is near the maximum, it
    has what is ``kept`` for each member of a batch."""

    kept: dict[int, Kept] | None = None


@dataclass
class System:
    """K = the ``formula_terms`` + ``stored`` + diag(``noise``). It is one ``member`` of a batch
    that shares the device's memory. Each of the ``choices`` gives way to the next."""

    formula_terms: list[FormulaTerm]
    stored: Tensor | None
    noise: Tensor
    inputs: list[Inputs]
    member: int
    members: int
    choices: list[Choice]
    search: Fitting | None
    _solver: Solver | None = None

    def log_density(self, columns: Tensor) -> Tensor:
        """log N(y; 0, K) for each column y. It is differentiable."""
        covariance, (kind, budget) = self._covariance, self.choices[0]
        if kind.is_direct:
            return dense_log_density(covariance.dense(), columns.T)
        try:
            with self._solving():
                self._solver = self._solver or kind(covariance, self._likelihood_hints)
                found = self._evaluated(self._solver, columns.detach(), budget)
        except (NotPSDError, TooSlow):
            if len(self.choices) == 1:
                raise
            self.choices, self._solver = self.choices[1:], None
            return self.log_density(columns)
        if found.flaw:
            _warn_of(found.flaw)
        return _LogDensity.apply(self._solver.covariance, found, columns, *covariance.tensors)

    @property
    def _likelihood_hints(self) -> Hints:
        is_narrow = all(each.points.dtype != torch.float64 for each in self.inputs)
        may_narrow = is_narrow and self._kept_by_member is None  # differences need their digits
        return self._kept.hints._replace(is_search=True, may_narrow=may_narrow)

    def _evaluated(self, solver: Solver, columns: Tensor, budget: float) -> Evaluation:
        if self._kept_by_member is None:
            return solver.evaluate(columns, budget)
        found = solver.evaluate(columns, math.inf, self._kept.probe_count, Use.DIFFERENCED)
        self._kept.probe_count = found.probe_count
        return found

    def solve(self, columns: Tensor) -> Tensor:
        """K^-1 columns, which is differentiable in the columns alone."""
        return _Solve.apply(self, columns)

    @contextlib.contextmanager
    def solver(self) -> Iterator[Solver]:
        covariance = self._covariance  # which must see whether gradients are enabled
        with self._solving():
            self._solver = self._solver or first_of(self.choices, covariance, self._kept.hints)
            yield self._solver

    @contextlib.contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            with torch.no_grad():
                yield
        except NotPSDError as error:
            raise NotPSDError(
                "The covariance or the targets hold NaN, or the covariance is singular to "
                "rounding. Check the data and the parameters, or raise the noise's lower bound."
            ) from error

    @property
    def _kept_by_member(self) -> dict[int, Kept] | None:
        return self.search.kept if self.search else None

    @functools.cached_property
    def _kept(self) -> Kept:
        if (by_member := self._kept_by_member) and self.member in by_member:
            return by_member[self.member]
        factors: list[Any] = [None] * len(self.formula_terms)
        if self.choices[0].kind.is_linear and (field := MaternField.of(self.formula_terms)):
            places = field.places()
            factors = [[places[:, own] for own in part.factors] for part in field.stationary_parts]
        forest = _FOREST if by_member is None else Forest(stays_raised=True)
        hints = Hints(
            *places_of(self.inputs, len(self.noise)), False, _warn_of, self.members, forest
        )
        kept = Kept(hints, factors)
        return kept if by_member is None else by_member.setdefault(self.member, kept)

    @functools.cached_property
    def _covariance(self) -> Covariance:
        noise, keeps = self.noise, self._tiles_fit()
        terms: list[Term] = [] if self.stored is None else [StoredTerm(self.stored, noise)]
        for term, factors in zip(self.formula_terms, self._kept.factors, strict=True):
            scale, *rest = term.tensors
            terms.append(TiledTerm(len(noise), scale, term.formula, rest, keeps, factors))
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
