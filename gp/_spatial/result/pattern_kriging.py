"""Kriging from one pattern of responses, with any random effects: see ``prediction.effects``."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._engine.covariances.groups import GroupedSum, split_points
from ..._engine.covariances.matern import MaternSum
from ..._engine.likelihood.block_sums import Part
from ..._engine.prediction import effects
from ..._engine.prediction.kriging import Known, Kriging, NeighborhoodRule, Points
from ..._engine.prediction.merging import MergedRepeats
from ..._engine.sites.blocks import Ordering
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
    """Without groups, this is the engine's ``kriging`` of the ``known`` values."""

    def __init__(self, field: MaternSum, known: Known, rule: NeighborhoodRule) -> None:
        self._merged: MergedRepeats | None = None
        if rule.is_local(len(known.points)):  # or one site's rows could fill a neighbourhood
            self._merged = MergedRepeats.of(known)
        self.kriging = Kriging(field, self._merged.known if self._merged else known, rule)

    def predict(self, new: Points, advance: Callable[[int], object], part: Field | None) -> Found:
        return Found(*self.kriging.predict(new, advance, part=part), np.zeros((len(new), 0)))

    def of_the_field(self, new: Points) -> Points:
        """Return the points with only those effects that ``loadings`` has no part in."""
        return new


class GroupedKriging(PatternKriging):
    """``kriging`` sees no effect of the fit's levels, and ``posterior`` is theirs."""

    def __init__(
        self,
        field: GroupedSum,
        known: Known,
        rule: NeighborhoodRule,
        problem: Problem,
        pattern: Pattern,
    ) -> None:
        self._sizes, count, n = field.sizes, sum(field.sizes), len(known.points)
        task = f"Predicting from {n:,} rows in {count:,} levels"
        check_numbers(_ARRAYS_BY_LEVEL * n * count, problem.device, task, "Merge or drop levels")
        sites, loadings = split_points(known.points.inputs, field.sizes)
        points = replace(known.points, inputs=sites.contiguous())
        super().__init__(field, replace(known, points=points), rule)
        if (factor := self.kriging.global_factor) and not self._merged:
            self.posterior = effects.exact_posterior(field, loadings, known.values, factor)
        else:
            blocks = problem.options.blocks(Ordering(points.places), rule.neighbors)
            part = Part(pattern.sites, known.values, 1, blocks)
            part = part.with_knots(knots_of(problem, rule.neighbors))
            self.posterior = effects.posterior_on_blocks(
                field, part.with_latent_effects(field.sizes)
            )
        self._columns = known.values.shape[1]
        self._moves = torch.cat([self.posterior.mean, self.posterior.root], dim=1).to(sites.device)
        self._values = loadings.times(self._moves).neg_()
        self._values[:, : self._columns] += known.values
        if self._merged:
            self._values = self._merged.means(self._values)

    def predict(self, new: Points, advance: Callable[[int], object], part: Field | None) -> Found:
        values, variance = self.kriging.predict(self.of_the_field(new), advance, self._values, part)
        values += split_points(new.inputs, self._sizes)[1].times(self._moves).cpu().numpy()
        return Found(values[:, : self._columns], variance, values[:, self._columns :])

    def of_the_field(self, new: Points) -> Points:
        return replace(new, inputs=effects.with_only_new_effects(new.inputs, self._sizes))
