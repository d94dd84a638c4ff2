"""A model with no field: the mean, noise and any random effects."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..families import family_of
from ..options import Options
from ..standardised import Standardised
from .matern import MaternFields

# The stand-in's share of the data's variance, and its range as a share of the sites' spacing.
_VARIANCE, _RANGE = 1e-12, 1e-4


class NoField(MaternFields):
    """It has no parameter. A state still has one component, held at the variance 1, which is the
    unit of the other variances. For the engine it is white noise too faint to matter, so that
    expectation propagation always has a variance to work with."""

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, options)
        self.parameters = []

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return not options.components

    def check(self, data: Data, options: Options) -> None:
        has_noise = data.noise is not None or family_of(options).has_own_noise
        if options.fixed.get("nugget") == 0 and not has_noise:
            raise ValueError(
                "With components=0 and no nugget, nothing is left to vary from row to row. Pass "
                "nugget=True, or known noise."
            )

    def title(self, standard: Standardised) -> str:
        return f"No field, {standard.n:,} rows"

    def covariance(
        self, standard: Standardised, state: Parameters, wanted: Parameters
    ) -> MaternSum:
        share = standard.least_sigma**2 if standard.family.has_own_noise else _VARIANCE
        return super().covariance(standard, replace(state, variance=share * state.variance), wanted)

    def variogram_shape(
        self, standard: Standardised, state: Parameters, first: int, second: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return state.shape[0], state.nu[:0]

    def starts(
        self, standard: Standardised, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        shape = np.full((1, 1), math.log(_RANGE * standard.spacing))
        return [replace(start, variance=np.ones(1), shape=shape, nu=np.full(1, 0.5))]

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        layout = standard.layout
        held[layout.variance] = held[layout.shape] = held[layout.nu] = True
