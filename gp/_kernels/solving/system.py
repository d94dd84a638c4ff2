"""One covariance with its noise, and the choice of precision and of solver for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._device import like, never_autocast, widen
from ..._engine.likelihood import iterative
from ..._engine.solvers.gaussian import log_density
from ..._engine.solvers.linalg import product
from ..._engine.solvers.memory import available_bytes
from ..._engine.solvers.terms import Covariance, Formula, StoredTerm, Term, TiledTerm
from ..._engine.solvers.whitener import whitener_for
from ..._warnings import warn
from ..nearness import Inputs, places_of

# Up to this size, a dense factor costs less than a whitener and a few iterations.
_ALWAYS_DENSE = 1500
# A dense likelihood and its gradient hold this many matrices, and a dense solve this many.
_LIKELIHOOD_MATRICES, _SOLVE_MATRICES = 5, 3
# They cost as much as products with these multiples of n columns.
_LIKELIHOOD_COST, _SOLVE_COST = 0.65, 0.2
# Tiles are kept if they fit in a quarter of the memory, and on a CPU in this many bytes: up to
# 24,000 points in float32. A step then stays below 2 GB.
_KEPT_BYTES = 1.2e9
# Rounding errs a gradient by about eps n variance / noise. Below this, that moves nu by under 0.05
# standard errors, and float32 serves.
_FLOAT32_ERROR = 0.2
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
    with the other ``members`` of its batch."""

    formula_terms: list[FormulaTerm]
    stored: Tensor | None
    noise: Tensor
    inputs: list[Inputs]
    members: int
    may_factorise: bool

    def squares_and_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """y^T K^-1 y for each column y, and log det K. Both are differentiable."""
        covariance = self._covariance(Tensor.float if self._suits_float32() else widen)
        fits = self._dense_fits(_LIKELIHOOD_MATRICES * self.members, covariance)
        found, working = None, like(columns, covariance.noise)
        if not (fits and len(covariance) <= _ALWAYS_DENSE):
            found = self._iterated(covariance, working, fits)
        squares, logdet = found or _by_dense_factor(covariance, working)
        return like(squares, columns), like(logdet, columns)

    def solve(self, columns: Tensor) -> Tensor:
        """K^-1 columns, with no graph. A predicted variance needs all the digits of float64."""
        with torch.no_grad():
            covariance, wide = self._covariance(widen), widen(columns)
            fits = self._dense_fits(_SOLVE_MATRICES, covariance)
            budget = _SOLVE_COST * len(covariance) if fits else math.inf
            solved = None
            if not fits or iterative.Solve.is_worth_trying(budget, columns.shape[1]):
                solved = self._checked(iterative.Solve, covariance, wide, budget)
            if solved is None:
                factor = psd_safe_cholesky(covariance.dense())
                return like(torch.cholesky_solve(wide, factor), columns)
            return like(solved.solutions, columns)

    def _iterated(self, covariance: Covariance, columns: Tensor, fits: bool) -> Any:
        budget = _LIKELIHOOD_COST * len(covariance) if fits else math.inf
        found = self._checked(iterative.Likelihood, covariance, columns.detach(), budget)
        if found is None:
            return None
        return _WithGradient.apply(found, columns, *found.covariance.tensors)

    def _checked(self, method: Any, covariance: Covariance, columns: Tensor, budget: float) -> Any:
        """The result of an iterative ``method``, or None if a dense factor must do better."""
        has_alternative = budget < math.inf
        try:
            with torch.no_grad():
                whitener = whitener_for(covariance, *places_of(self.inputs, len(covariance)))
                result = method(covariance, whitener, columns, budget)
        except NotPSDError as error:
            if has_alternative:
                return None
            raise NotPSDError(
                "The covariance or the targets hold NaN, or the covariance is singular to "
                "rounding. Check the data and the parameters, or raise the noise's lower bound."
            ) from error
        if has_alternative:
            return result if result.is_accurate else None
        if result.flaw:
            warn(f"{result.flaw} {_REMEDY}")
        return result

    def _covariance(self, convert: Callable[[Tensor], Tensor]) -> Covariance:
        noise, n = convert(self.noise), len(self.noise)
        keeps = self._tiles_fit(noise)
        terms: list[Term] = [] if self.stored is None else [StoredTerm(self.stored, noise)]
        for formula, tensors, _ in self.formula_terms:
            scale, *rest = map(convert, tensors)
            terms.append(TiledTerm(n, scale, formula, rest, keeps))
        return Covariance(terms, noise)

    def _tiles_fit(self, noise: Tensor) -> bool:
        matrices = self.members * sum(term.matrices for term in self.formula_terms)
        room = available_bytes(noise.device) / 4
        room = min(room, _KEPT_BYTES) if noise.device.type == "cpu" else room
        return matrices * noise.element_size() * len(noise) ** 2 / 2 <= room

    def _suits_float32(self) -> bool:
        diagonals = [term.tensors[0] for term in self.formula_terms]
        if self.stored is not None:
            diagonals.append(self.stored.diagonal())
        if any(tensor.dtype == torch.float64 for tensor in (self.noise, *diagonals)):
            return False
        variance = sum(diagonal.detach().abs().max() for diagonal in diagonals)
        rounding = torch.finfo(torch.float32).eps * len(self.noise) * variance
        return bool(rounding <= _FLOAT32_ERROR * self.noise.min())

    def _dense_fits(self, matrices: int, covariance: Covariance) -> bool:
        needed = matrices * covariance.noise.element_size() * len(covariance) ** 2
        return self.may_factorise and needed <= available_bytes(covariance.noise.device) / 2


def _by_dense_factor(covariance: Covariance, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The squares and log det K, from one call of the density with a further column of zeros. If
    that fails, GPyTorch's Cholesky adds jitter with a warning, as it would for a small matrix."""
    matrix = covariance.dense()
    residuals = torch.nn.functional.pad(columns, (0, 1)).T
    try:
        deviances = -2 * log_density(matrix, residuals)
    except NotPSDError:
        factor = psd_safe_cholesky(matrix)
        deviances = -2 * log_density(product(factor, factor.T), residuals)
    return deviances[:-1] - deviances[-1], deviances[-1] - len(matrix) * math.log(math.tau)


class _WithGradient(torch.autograd.Function):
    """Ties the results of an ``iterative.Likelihood`` to its columns and to its covariance's
    tensors. A gradient that may be differentiated again comes from a dense factor."""

    @staticmethod
    def forward(ctx: Any, found: iterative.Likelihood, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.found = found
        ctx.save_for_backward(*inputs)
        return found.squares.clone(), found.logdet.clone()

    @staticmethod
    @never_autocast
    def backward(ctx: Any, *factors: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        found, inputs = ctx.found, ctx.saved_tensors
        if not torch.is_grad_enabled():
            in_tensors = found.covariance.gradients(found.weights(*factors))
            return None, 2 * factors[0] * found.alphas, *in_tensors
        outputs = _by_dense_factor(found.covariance, inputs[0])
        wanted = [tensor for tensor in inputs if tensor.requires_grad]
        gradients = iter(torch.autograd.grad(outputs, wanted, factors, create_graph=True))
        return None, *(next(gradients) if t.requires_grad else None for t in inputs)
