"""The exact likelihood of many sites, with derivatives that take no n x n memory.

The notation is that of ``block_sums``. With K_j the covariance's derivatives, alpha = K^-1 Z mix,
and a solver's estimate G of K^-1 for r replicates,

    gradient_j  = <W, K_j>,      W = (r G - alpha alpha^T) / 2,
    hessian_jk  = <W, K_jk> + (K_j alpha)^T K^-1 (K_k alpha) - fisher_jk,
    fisher_jk   = r tr(K^-1 K_j K^-1 K_k) / 2.

Half the middle term is the average information. The trace is the mean of (K_j v)^T K^-1 (K_k w)
over probes for which v w^T has the mean K^-1. Sums over entries of K_j are taken on the solver's
trees. Without any, they are taken on blocks that cover the matrix, so any covariance that serves
Vecchia's blocks serves here.

A fit takes the derivative in a factor on all of K from its formula, (r n - Q) / 2 for Q = alpha^T K
alpha. Probes miss that by an excess e in <W, K>, and miss the other derivatives alike. Along the
ridge of sigma and rho those misses would cancel, and without the first they would move both by a
standard error. So W loses e alpha alpha^T / Q, which removes the excess.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..covariances.covariance import BlockCovariance
from ..solvers.choice import Choice
from ..solvers.forest import Forest
from ..solvers.memory import cover_width
from ..solvers.solver import Evaluation, Hints, Solver, Use
from ..solvers.terms import FieldCovariance
from ..solvers.tree import Tree
from ..solvers.weights import Weights
from .block_sums import BlockLikelihood, Part, folded_gram, mixed
from .totals import Derivatives, Scores, Sums
from .tree_sums import reductions_on_trees

# Fisher's information takes this many probes over all parameters, and between these for each. It is
# then right to a few percent, in any direction that has a few dozen degrees of freedom.
_PRODUCTS, _FISHER_PROBES = 1024, (32, 128)
# On a tree they would cost more than all the search. More sites have more degrees of freedom, so
# there it takes probes of this many rows in all, and between these many.
_PROBED_ROWS, _PROBES_ON_TREES = 2**20, (6, 32)
# A tree with more entries, in all or in a row, would make a fit take hours.
_MOST_ENTRIES, _MOST_IN_A_ROW = 3e9, 15_000
# A change of a search's coordinates moves the parameters by less than this share.
_SAME = 1e-11
# Products are solved so many columns at a time, which bounds the copies.
_COLUMNS = 256
_CPU = torch.device("cpu")


def cover(n: int, device: torch.device = _CPU) -> Iterator[tuple[np.ndarray, int]]:
    """Yield sets of rows, with weights that add up to 1 for every pair of rows. Rows from n on pad.

    The rows form q^2 groups, for a prime q, which are the points (x, y) of an affine plane. Two
    groups lie on exactly one of its lines, and one group on q + 1, of which q are subtracted.
    """
    if (least := math.ceil(n / cover_width(device))) == 1:
        yield np.arange(n)[None], 1
        return
    q = next(p for p in itertools.count(least) if all(p % k for k in range(2, p)))
    size, x = math.ceil(n / q**2), np.arange(q)
    groups = np.arange(q * q * size).reshape(q, q, size)
    for intercept in range(q):
        yield groups[intercept].reshape(1, -1), 1
        for slope in range(q):
            yield groups[x, (slope * x + intercept) % q].reshape(1, -1), 1
    for column in groups:
        yield column, -q


class LargeLikelihood:
    """A ``Likelihood`` of the ``large`` parts, and of any ``small`` ones as blocks.

    Each large part has its ``places``, which say which rows are near. The first evaluation raises
    ``TooSlow`` if it would exceed the budget of the ``choice`` of a solver.
    """

    def __init__(
        self,
        large: list[Part],
        small: list[Part],
        terms: int,
        places: list[np.ndarray],
        choice: Choice,
    ) -> None:
        self.parts, self._terms, self._places, self._choice = large, terms, places, choice
        self._small = [BlockLikelihood(small, terms)] if small else []
        self.count = round(sum(part.count for part in large + small))
        self._probes: dict[int, int] = {}  # of each part's iterations; they stay as first chosen
        self._forests = [Forest(stays_raised=True) for _ in large]
        self._latest: tuple[Any, int, _Solved] | None = None

    def release(self) -> None:
        """Free the latest solver's memory."""
        self._latest = None

    def _solved(self, covariance: Any) -> Iterator["_Solved"]:
        """Only one part's solver is held at a time."""
        for number, part in enumerate(self.parts):
            if not (self._latest and self._latest[0] is covariance and self._latest[1] == number):
                self._latest = None
                self._latest = covariance, number, self._solve(covariance, number, part)
            yield self._latest[2]

    def _solve(self, covariance: Any, number: int, part: Part) -> "_Solved":
        noise, (kind, budget) = part.sites.noise(covariance.parameters), self._choice
        matrix = FieldCovariance(covariance, part.sites.points, noise)
        most = min(_MOST_ENTRIES, _MOST_IN_A_ROW * len(noise))
        hints = Hints(self._places[number], forest=self._forests[number], is_search=True)
        solver = kind(matrix, hints._replace(most_entries=most, may_narrow=True))
        budget = math.inf if self._probes else budget  # only the first evaluation is a trial
        use = Use.GRADIENT if kind.is_linear else Use.COMPARED  # see ``has_drifting_values``
        found = solver.evaluate(part.columns, budget, self._probes.get(number), use)
        if not found.has_converged:
            raise NotPSDError(found.flaw)
        self._probes[number] = found.probe_count
        return _Solved(covariance, part, solver, found)

    def sums(self, covariance: Any) -> Sums:
        totals = [small.sums(covariance) for small in self._small]
        totals += map(operator.methodcaller("sums", self._terms), self._solved(covariance))
        return functools.reduce(operator.add, totals)

    def scores(self, covariance: Any, mix: np.ndarray) -> Scores:
        totals = [small.scores(covariance, mix) for small in self._small]
        totals += map(operator.methodcaller("scores", mix), self._solved(covariance))
        return functools.reduce(operator.add, totals)

    def derivatives(self, covariance: Any, mix: np.ndarray | None) -> Derivatives:
        assert mix is not None, "first derivatives alone come from scores"
        totals = [small.derivatives(covariance, mix) for small in self._small]
        differentiate = operator.methodcaller("derivatives", covariance, mix, self._terms)
        totals += map(differentiate, self._solved(self._latest_if_same(covariance)))
        return functools.reduce(operator.add, totals)

    def _latest_if_same(self, covariance: Any) -> Any:
        """A covariance that only wants other derivatives needs no new solver."""
        latest = self._latest[0] if self._latest else covariance
        vectors = latest.parameters.vector(), covariance.parameters.vector()
        return latest if np.allclose(*vectors, rtol=_SAME, atol=0) else covariance

    def sharpened(self, covariance: Any) -> tuple[float, float]:
        """What further probes add to the log-determinant, and its Monte Carlo error then."""
        change = variance = 0.0
        for solved in (
            [] if self._choice.kind.is_direct else self._solved(self._latest_if_same(covariance))
        ):
            logdet, error = solved.found.sharpened()
            change += solved.part.replicates * float(logdet - solved.found.logdet)
            variance += (solved.part.replicates * error) ** 2
            del solved  # before the next is made
        return change, math.sqrt(variance)


class LargePseudoLikelihood(LargeLikelihood):
    """The same for ``PseudoObservations`` that have no noise of their own, as under a learned
    transform. Each part has one replicate."""

    def sums(self, covariance: Any) -> Sums:
        self._latest, start = None, 0
        for number, part in enumerate(self.parts):
            rows = slice(start, start + len(part.columns))
            z, noise = (
                part.columns.new_tensor(a[rows]) for a in (covariance.responses, covariance.noise)
            )
            columns = torch.cat([part.columns[:, :-1], z[:, None]], dim=1)
            sites = replace(part.sites, known_noise=noise)
            self.parts[number], start = replace(part, columns=columns, sites=sites), rows.stop
        self._model = covariance
        return super().sums(covariance.covariance)

    def scores(self, covariance: Any, mix: np.ndarray) -> Scores:
        if covariance is not self._model:
            self.sums(covariance)
        return super().scores(covariance.covariance, mix)

    def by_row(self, covariance: Any, mix: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what ``MarginalLikelihood.by_row`` does. The cavity's variance cancels for a value
        that has no noise, so a unit precision stands for the true diagonal."""
        solved = self._solved(covariance.covariance)
        alpha = torch.cat([mixed(each.alphas, mix)[:, 0] for each in solved]).cpu().numpy()
        return (1 - alpha**2) / 2, np.ones(len(alpha)), alpha


class _Reduced(NamedTuple):
    gradient: Tensor  # <W, K_j>
    products: Tensor  # K_j columns, as (n, j, columns)
    total: Tensor  # <W, K>, unless the solver is direct
    curvature: Tensor  # <W, K_jk>, if it was asked for


class _Solved:
    """One part at one covariance. ``alphas`` is K^-1 times its columns."""

    def __init__(self, covariance: Any, part: Part, solver: Solver, found: Evaluation) -> None:
        self._covariance, self.part, self._solver, self.found = covariance, part, solver, found
        self.alphas, self._twice = found.alphas, part.columns
        self._trees = {}
        self._latest_share: tuple[np.ndarray, float] | None = None
        if isinstance(solver, Tree):
            parts = zip(covariance.stationary_parts, solver.terms, strict=True)
            self._trees = {each.factors: term.interpolation for each, term in parts}
        if not solver.is_direct:  # 2 alpha . z - alpha^T K alpha has the square of alpha's error
            self._twice = 2 * part.columns - solver.covariance.times(
                self.alphas.to(solver.covariance.noise.dtype)
            )

    def sums(self, terms: int) -> Sums:
        gram = folded_gram(self.alphas[None], self._twice[None], terms).cpu().numpy()
        return Sums(self.part.constant + self.part.replicates * float(self.found.logdet), gram)

    def _weights(self, alpha: Tensor) -> Weights:
        half = alpha.new_tensor(self.part.replicates / 2)
        of_logdet = self.found.weights(alpha.new_zeros(()), half)
        alpha = alpha.to(of_logdet.left.dtype)
        left = torch.cat([of_logdet.left, -alpha / 2], dim=1)
        return replace(of_logdet, left=left, right=torch.cat([of_logdet.right, alpha], dim=1))

    def _blocks(
        self, covariance: Any, weights: Weights, columns: Tensor
    ) -> Iterator[tuple[Tensor | None, BlockCovariance, Tensor, Tensor]]:
        """Yield rows, the covariance on them, and their shares of W and of the ``columns``. The
        blocks of W's roots have no share of the columns, and so no rows."""
        n, sites = len(columns), self.part.sites
        for indices, share in () if self._trees else cover(n, columns.device):
            rows = torch.as_tensor(indices, device=columns.device)
            is_real, rows = (rows < n)[..., None], rows % n
            matrix = (weights.left[rows] * (share * is_real)) @ (weights.right[rows] * is_real).mT
            padded = rows.masked_fill(~is_real[..., 0], n)
            yield padded, covariance.on(sites, rows), matrix, columns[rows] * (share * is_real)
        for root in weights.roots:
            nothing = columns.new_zeros(*root.sites.shape, 1)
            yield None, covariance.on(sites, root.sites), weights.on_blocks(root), nothing

    def _reduce(
        self, covariance: Any, alpha: Tensor, columns: Tensor, with_curvature: bool = False
    ) -> _Reduced:
        size, n = covariance.size, len(columns)
        gradient, curvature = alpha.new_zeros(size), alpha.new_zeros(size, size)
        products = alpha.new_zeros(n + 1, size, columns.shape[1])  # the last row takes the padding
        whole, total = self._weights(alpha), alpha.new_zeros(())
        if self._trees:
            sums = whole, columns, total, curvature if with_curvature else None
            for found in reductions_on_trees(covariance, self.part.sites, self._trees, *sums):
                gradient[found.indices] += found.gradient
                products[:n, found.indices] += found.products[:, 0].transpose(0, 1)
        for rows, block, weights, part in self._blocks(covariance, whole, columns):
            if not self._solver.is_direct:
                total += (weights * block.matrix(True)).sum()
            found = block.reductions(weights, part)
            j = torch.tensor(found.indices, device=alpha.device)
            gradient.index_add_(0, j, found.gradient)
            if rows is not None:
                by_row = found.products.flatten(1, 2).transpose(0, 1)
                share = by_row.new_zeros(len(by_row), size, by_row.shape[2])
                products.index_add_(0, rows.flatten(), share.index_add_(1, j, by_row))
            if with_curvature:
                curvature += block.curvature(weights)
        return _Reduced(gradient, products[:n], total, curvature)

    def _forms(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return the sum over the last axis of left_j^T K^-1 right_k, for (n, j, columns)."""
        n, size, count = left.shape
        total = left.new_zeros(size, size)
        used = left.ne(0).any(2).any(0).nonzero()[:, 0]
        for some in torch.arange(count, device=left.device).split(max(1, _COLUMNS // len(used))):
            solved, other = self._solver.half_solves(left[:, used[:, None], some].flatten(1), True)
            other = other if right is None else right[:, used[:, None], some]
            pair = (each.reshape(n, len(used), -1) for each in (solved, other))
            total[used[:, None], used] += torch.einsum("ijc,ikc->jk", *pair)
        return (total + total.T) / 2

    def _share(self, mix: np.ndarray, total: Tensor | None = None) -> float:
        """2 e / Q, from <W, K>. A Q below r n, as at a held sigma, counts as r n."""
        if self._solver.is_direct:
            return 0.0
        if not (self._latest_share and np.array_equal(self._latest_share[0], mix)):
            alpha, count = mixed(self.alphas, mix), self.part.replicates * len(self.alphas)
            total = self._reduce(self._covariance, alpha, alpha).total if total is None else total
            squares = float((alpha * mixed(self._twice, mix)).sum())
            self._latest_share = mix, (2 * float(total) - count + squares) / max(squares, count)
        return self._latest_share[1]

    def scores(self, mix: np.ndarray) -> Scores:
        alpha = mixed(self.alphas, mix)
        gradient, products, total, _ = self._reduce(self._covariance, alpha, alpha)
        gradient -= self._share(mix, total) / 2 * torch.einsum("ic,ijc->j", alpha, products)
        with_scale = torch.cat([products, mixed(self.part.columns, mix)[:, None]], dim=1)
        information = self._forms(with_scale).cpu().numpy() / 2
        return Scores(gradient.cpu().numpy(), information, np.zeros(len(gradient)))

    def derivatives(self, covariance: Any, mix: np.ndarray, terms: int) -> Derivatives:
        wanted = max(1, int(covariance.wanted.vector().sum()))
        count = int(np.clip(_PRODUCTS // wanted, *_FISHER_PROBES))
        if self._trees:
            count = int(np.clip(_PROBED_ROWS // len(self.alphas), *_PROBES_ON_TREES))
        v, w = self._solver.probes(count)
        alpha = mixed(self.alphas, mix)
        columns = [self.alphas, v] if w is v else [self.alphas, v.double(), w.double()]
        corrected = math.sqrt(1 + self._share(mix)) * alpha
        found = self._reduce(covariance, corrected, torch.cat(columns, 1), True)
        gradient, products, _, curvature = found
        of_data, *of_probes = products.split([each.shape[1] for each in columns], dim=2)
        gram = -folded_gram(self.alphas[None], of_data.movedim(1, 0)[:, None], terms)
        of_mix = mixed(of_data, mix)
        logdet = 2 * gradient + torch.einsum("ic,ijc->j", alpha, of_mix)
        fisher = self.part.replicates / (2 * count) * self._forms(*of_probes)
        hessian = curvature + self._forms(of_mix) - fisher
        arrays = [each.cpu().numpy() for each in (logdet, gram, fisher, hessian)]
        return Derivatives(self.sums(terms), arrays[0], arrays[1], arrays[2], arrays[3])
