"""A problem's responses, arranged for the engine."""

import collections
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._engine.covariances.parameters import Parameters, Sites
from ..._engine.likelihood.block_sums import BlockLikelihood, Part, response_columns
from ..._engine.likelihood.large import LargeLikelihood
from ..._engine.prediction.kriging import Known, Points
from ..._engine.sites import blocks
from ..._engine.sites.repeats import Repeats
from ..._engine.solvers.choice import Choice
from ..model.problem import Problem


class Pattern:
    """Replicates that were observed in the same rows, with the same known noise. They share one
    covariance. Its repeated sites are averaged, so ``places`` and ``sites`` have fewer rows."""

    def __init__(
        self,
        problem: Problem,
        replicates: list[int],
        observed: np.ndarray,
        folds: np.ndarray | None = None,
    ) -> None:
        """Repeats in different ``folds``, which label the observed rows, are kept apart."""
        self.replicates, self.rows = replicates, np.flatnonzero(observed)
        self.known = _known_noise(problem, replicates[0])[self.rows]
        points = problem.inputs[self.rows]
        apart = problem.options.single_sites and problem.options.neighbors is not None
        keys = self.rows[:, None] if apart else np.column_stack([points, self.known])
        self.repeats = Repeats(keys if folds is None else np.column_stack([keys, folds]))
        distinct, share = self.rows[self.repeats.first], 1 / self.repeats.counts
        self.places = problem.sites[distinct]
        self.variables = problem.for_ordering(problem.variable_index[distinct])
        arrays = problem.inputs[distinct], share, share * self.known[self.repeats.first]
        self.sites = Sites(*map(problem.tensor, arrays))
        self.design = problem.tensor(problem.design[self.rows])
        self.y = problem.tensor(problem.y[self.rows[:, None], replicates])

    def columns(self, beta: np.ndarray) -> Tensor:
        """Return each replicate's residuals, and then the design."""
        mean = self.design @ self.y.new_tensor(beta)
        return torch.cat([self.y - mean[:, None], self.design], dim=1)

    def known_values(self, state: Parameters, beta: np.ndarray, metric: np.ndarray) -> Known:
        """Return ``columns`` at the distinct sites, for kriging."""
        assert self.sites.points is not None
        points = Points(self.sites.points, self.places @ metric.T, self.variables)
        return Known(points, self.sites.noise(state), self.repeats.means(self.columns(beta)))

    def parts(
        self, conditioning: list[blocks.Blocks], knots: int, levels: tuple[int, ...] = ()
    ) -> list[Part]:
        columns, count = response_columns(self.design, self.y), len(self.replicates)
        constant = count * self.repeats.log_determinant
        means = Part(self.sites, self.repeats.means(columns), count, conditioning, constant)
        parts = [means.with_latents(knots, levels)]
        if len(later := self.repeats.later):
            known = columns.new_tensor(self.known[later])
            sites = Sites(None, torch.ones_like(known), known)
            alone = blocks.independent_sites(len(later))
            parts.append(Part(sites, self.repeats.contrasts(columns), count, alone))
        return parts


def _known_noise(problem: Problem, replicate: int) -> np.ndarray:
    noise = 0.0 if problem.noise is None else problem.noise
    return np.broadcast_to(noise, problem.observed.shape)[:, replicate]


def latent_levels(problem: Problem, neighbors: int | None, is_thinned: bool) -> tuple[int, ...]:
    """Return ``problem.levels``, if a stage's effects are latent. In a pilot they are part
    of the blocks' covariance, which is cheaper, and misses only what far rows say of them."""
    is_pilot = is_thinned or (neighbors and problem.options.neighbors is None)
    return () if is_pilot else problem.levels


def patterns_of(problem: Problem) -> list[Pattern]:
    alike = collections.defaultdict(list)
    for replicate, observed in enumerate(problem.observed.T):
        known = _known_noise(problem, replicate)[observed].tobytes()
        alike[observed.tobytes(), known].append(replicate)
    return [Pattern(problem, same, problem.observed[:, same[0]]) for same in alike.values()]


class Observations:
    """Gaussian responses, from which likelihoods on any blocks are made."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._patterns = [pattern for pattern in patterns_of(problem) if len(pattern.rows)]
        self.most_sites = max(len(pattern.places) for pattern in self._patterns)
        # The latest metric, and for each pattern its ordering and its blocks under that metric.
        self._metric = b""
        self._orderings: list[blocks.Ordering] = []
        self._blocks: dict[int | None, list[list[blocks.Blocks]]] = {}

    def likelihood(
        self,
        neighbors: int | None,
        metric: np.ndarray,
        sites: int | None = None,
        weighted: bool = False,
    ) -> BlockLikelihood:
        """Return Vecchia's likelihood under ``metric``, thinned to so many ``sites`` of each level.
        Without ``neighbors``, return the exact one, of a random sample of so many."""
        parts, knots = [], self._problem.options.knots(neighbors)
        sizes = latent_levels(self._problem, neighbors, bool(sites))
        for pattern, chosen in self.conditioned(neighbors, metric):
            if sites and neighbors:
                chosen = blocks.thinned(chosen, sites, weighted)
            elif sites:
                rows = np.random.default_rng(0).permutation(len(pattern.places))[:sites]
                chosen = [blocks.Blocks(rows[None], len(rows))]
            parts += pattern.parts(chosen, knots, sizes)
        return BlockLikelihood(_batched(parts), self._problem.p, keeps_factors=True)

    def independent_likelihood(self) -> BlockLikelihood:
        """Return the likelihood in which rows share nothing but any random effects."""
        problem, parts = self._problem, []
        for each in self._patterns:
            observed, rows = problem.observed[:, each.replicates[0]], np.arange(len(each.rows))
            apart = Pattern(problem, each.replicates, observed, rows)
            parts += apart.parts(blocks.independent_sites(len(rows)), 0, problem.levels)
        return BlockLikelihood(parts, problem.p)

    def large_likelihood(self, metric: np.ndarray, choice: Choice) -> LargeLikelihood:
        large, small, places = [], [], []
        for pattern in self._patterns:
            means, *contrasts = pattern.parts(blocks.one_block(len(pattern.places)), 0)
            large.append(means)
            small += contrasts
            places.append(pattern.places @ metric.T)
        return LargeLikelihood(large, small, self._problem.p, places, choice)

    def conditioned(
        self, neighbors: int | None, metric: np.ndarray
    ) -> list[tuple[Pattern, list[blocks.Blocks]]]:
        if metric.tobytes() != self._metric:
            self._metric, self._blocks = metric.tobytes(), {}
            self._orderings = [
                blocks.Ordering(p.places @ metric.T, p.variables) for p in self._patterns
            ]
        if neighbors not in self._blocks:
            options = self._problem.options
            self._blocks[neighbors] = [options.blocks(each, neighbors) for each in self._orderings]
        return list(zip(self._patterns, self._blocks[neighbors], strict=True))


def _batched(parts: list[Part]) -> list[Part]:
    """Join the parts of each kind, so that many small patterns cost few torch calls."""
    kinds = collections.defaultdict(list)
    for number, part in enumerate(parts):
        kind = (number,) if part.latents else (part.replicates, part.sites.points is None)
        kinds[kind].append(part)
    return [alike[0] if len(alike) == 1 else _joined(alike) for alike in kinds.values()]


def _joined(parts: list[Part]) -> Part:
    def stacked(name: str) -> Tensor:
        return torch.cat([getattr(part.sites, name) for part in parts])

    shapes, offset = collections.defaultdict(list), 0
    for part in parts:
        for level in part.blocks:
            shapes[level.rows.shape[1], level.n_response, level.weight].append(level.rows + offset)
        offset += len(part.columns)
    points = None if parts[0].sites.points is None else stacked("points")
    return replace(
        parts[0],
        sites=Sites(points, stacked("nugget_share"), stacked("known_noise")),
        columns=torch.cat([part.columns for part in parts]),
        blocks=[blocks.Blocks(np.concatenate(rows), *key[1:]) for key, rows in shapes.items()],
        constant=sum(part.constant for part in parts),
    )
