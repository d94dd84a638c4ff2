"""Responses that need expectation propagation, arranged for the engine.

Each has a noise of its own, so every replicate is a part, and repeated sites are not averaged.
"""

import numpy as np
import torch

from ..._engine.covariances.parameters import Sites
from ..._engine.likelihood.block_sums import Part
from ..._engine.likelihood.large import LargePseudoLikelihood
from ..._engine.likelihood.pseudo_observations import PseudoLikelihood
from ..._engine.likelihood.shards import Team
from ..._engine.sites import blocks
from ..._engine.sites.neighbors import build_tree, nearest
from ..._engine.solvers.choice import Choice
from ..model.families.family import Normal
from ..model.problem import Problem
from .patterns import latent_levels
from .propagation import EpLikelihood, Latest

# Where the responses are separated, as those of a sample may be, a prior keeps the standardised
# coefficients within about ten. An effect that large is as good as infinite on a link's scale.
_RIDGE = 0.01
# The knots of a map, for each of ``neighbors`` + 1. The first block always has that many sites.
_KNOTS_PER_NEIGHBOR = 4


class EpObservations:
    """Its likelihoods share their ``latest`` pseudo-observations, which are ``start`` at first."""

    def __init__(self, problem: Problem, start: Normal | None = None) -> None:
        sites = np.full((2, problem.count), np.nan) if start is None else np.array(start)
        self._problem, self.latest = problem, Latest(Normal(*sites))
        self._numbers = np.cumsum(problem.observed).reshape(problem.observed.shape) - 1
        self.most_sites = int(problem.observed.sum(0).max())

    def likelihood(
        self,
        team: Team,
        neighbors: int | None,
        metric: np.ndarray,
        tolerance: float,
        kept: np.ndarray | None = None,
    ) -> EpLikelihood:
        """Return the likelihood of the ``kept`` rows. With ``neighbors`` 0, they are
        independent."""
        problem, (parts, cells) = self._problem, self._parts(neighbors, metric, kept)
        gaussian = team.shared(PseudoLikelihood(parts, problem.p))
        may_separate = problem.is_latent and (kept is not None or problem.separation)
        return EpLikelihood(
            gaussian, cells, tolerance, _RIDGE if may_separate else 0.0, self.latest
        )

    def large_likelihood(self, metric: np.ndarray, choice: Choice) -> LargePseudoLikelihood:
        """Return the exact likelihood of many values under a learned power."""
        problem, parts = self._problem, self._parts(None, metric, None)[0]
        places = [problem.sites[seen] @ metric.T for seen in problem.observed.T if seen.any()]
        return LargePseudoLikelihood(parts, [], problem.p, places, choice)

    def cells(self) -> np.ndarray:
        """Return the numbers of all responses, replicate by replicate."""
        return self._numbers.T[self._problem.observed.T]

    def _parts(
        self, neighbors: int | None, metric: np.ndarray, kept: np.ndarray | None
    ) -> tuple[list[Part], np.ndarray]:
        """Return a part for each replicate, and the numbers of their responses."""
        problem, parts, cells = self._problem, [], []
        places, chosen = problem.sites @ metric.T, dict[bytes, list[blocks.Blocks]]()
        knots = knots_of(problem, neighbors)
        sizes = latent_levels(problem, neighbors, is_thinned=False)
        for observed, numbers in zip(problem.observed.T, self._numbers.T, strict=True):
            if not len(rows := np.flatnonzero(observed if kept is None else observed & kept)):
                continue
            if (key := rows.tobytes()) not in chosen:
                variables = problem.for_ordering(problem.variable_index[rows])
                chosen[key] = self._blocks(places[rows], variables, neighbors)
            ones = problem.tensor(np.ones(len(rows)))
            columns = torch.cat([problem.tensor(problem.design[rows]), ones[:, None]], dim=1)
            sites = Sites(problem.tensor(problem.inputs[rows]), ones, 0 * ones)
            part = Part(sites, columns, 1, chosen[key])
            parts.append(part.with_latents(knots, sizes))
            cells.append(numbers[rows])
        return parts, np.concatenate(cells)

    def _blocks(
        self, places: np.ndarray, variables: np.ndarray | None, neighbors: int | None
    ) -> list[blocks.Blocks]:
        if neighbors == 0:
            return blocks.independent_sites(len(places))
        return self._problem.options.blocks(blocks.Ordering(places, variables), neighbors)


def knots_of(problem: Problem, neighbors: int | None) -> int:
    """Even a map needs knots: rare presences say too little for near sites to screen others."""
    knots = problem.options.knots(neighbors)
    if neighbors and problem.is_latent and not knots:
        return _KNOTS_PER_NEIGHBOR * (neighbors + 1)
    return knots


def paired_sample(places: np.ndarray, count: int) -> np.ndarray:
    """Mark random sites, each with its nearest, since only close pairs show the smoothness."""
    kept = np.zeros(len(places), dtype=bool)
    drawn = np.random.default_rng(0).permutation(len(places))
    kept[nearest(build_tree(places), places[drawn[: count // 2]], 2)[1]] = True
    kept[drawn[: count // 2]] = True
    return kept
