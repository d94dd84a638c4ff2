"""Kriging from one pattern of responses, with any random effects: see ``prediction.effects``."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._engine.covariances.effects import split_points
from ..._engine.covariances.sum import Sum
from ..._engine.likelihood.block_sums import Part
from ..._engine.prediction import effects
from ..._engine.prediction.kriging import Known, NeighborhoodRule, Points
from ..._engine.prediction.merging import MergedRepeats
from ..._engine.prediction.tree_kriging import kriging_for
from ..._engine.sites.blocks import Ordering
from ..._engine.solvers.latents import Posterior
from ..._engine.solvers.memory import check_numbers
from ..._engine.solvers.terms import Field
from ..likelihood.ep_observations import knots_of
from ..likelihood.patterns import Pattern
from ..model.problem import Problem

# Kriging holds so many arrays with a number for each site and level.
_ARRAYS_BY_LEVEL = 3


class Found(NamedTuple):
    """At each new point: the prediction of each known column, its variance at known effects, and
    how it moves with each independent error in them."""

    values: np.ndarray
    variance: np.ndarray
    loadings: np.ndarray


class PatternKriging:
    """``kriging`` sees no effect of the fit's levels, and ``posterior`` is theirs."""

    def __init__(
        self, problem: Problem, pattern: Pattern, field: Sum, known: Known, rule: NeighborhoodRule
    ) -> None:
        self._levels, (n, self._columns) = problem.levels, known.values.shape
        count = sum(self._levels)
        task = f"Predicting from {n:,} rows in {count:,} levels"
        check_numbers(_ARRAYS_BY_LEVEL * n * count, problem.device, task, "Merge or drop levels")
        sites, loadings = split_points(known.points.inputs, self._levels)
        plain = replace(known, points=replace(known.points, inputs=sites))
        # One site's rows could fill a neighbourhood.
        merged = MergedRepeats.of(plain) if rule.is_local(n) else None
        self.kriging = kriging_for(field, merged.known if merged else plain, rule)
        self.posterior = Posterior(known.values[:0], sites.new_zeros(0, 0))
        if count and (solver := self.kriging.solver) and not merged:
            self.posterior = effects.exact_posterior(field, loadings, known.values, solver)
        elif count:
            blocks = problem.options.blocks(Ordering(known.points.places), rule.neighbors)
            part = Part(pattern.sites, known.values, 1, blocks)
            part = part.with_latents(knots_of(problem, rule.neighbors), self._levels, always=True)
            self.posterior = effects.posterior_on_blocks(field, part)
        self._moves = torch.cat([self.posterior.mean, self.posterior.root], dim=1).to(sites.device)
        values = loadings.times(self._moves).neg_()
        values[:, : self._columns] += known.values
        self._values = merged.means(values) if merged else values

    def predict(self, new: Points, advance: Callable[[int], object], part: Field | None) -> Found:
        values, variance = self.kriging.predict(self.of_the_field(new), advance, self._values, part)
        values += split_points(new.inputs, self._levels)[1].times(self._moves).cpu().numpy()
        return Found(values[:, : self._columns], variance, values[:, self._columns :])

    def of_the_field(self, new: Points) -> Points:
        """Return the points with only those effects that ``loadings`` has no part in."""
        return replace(new, inputs=effects.with_only_new_effects(new.inputs, self._levels))
