"""Fields whose correlation is a product over the groups of columns, each with its rho and nu."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._engine.covariances.parameters import Parameters
from ...._engine.covariances.product import ProductSum
from ..options import Options
from .matern import MaternFields

if TYPE_CHECKING:
    from ..problem import Problem


class SeparableFields(MaternFields):
    covariance_type = ProductSum

    @classmethod
    def applies(cls, options: Options) -> bool:
        return options.separable

    def title(self, problem: Problem) -> str:
        count = problem.options.components
        model = (
            "Separable Matérn field" if count == 1 else f"Sum of {count} separable Matérn fields"
        )
        return f"{model}, {problem.n:,} sites"

    def blank(self, problem: Problem) -> dict[str, Any]:
        return super().blank(problem) | {"nu": np.ones((problem.n_fields, problem.geometry.ranges))}

    def correlations(self, state: Parameters, distances: np.ndarray) -> np.ndarray:
        """A product has no one correlation at a distance. This has the orders' geometric mean."""
        return super().correlations(replace(state, nu=np.exp(np.log(state.nu).mean(1))), distances)

    def transforms(self, problem: Problem, state: Parameters) -> np.ndarray:
        """Ranges of different orders cannot be compared. So each group is scaled until its spacing
        is the root of the variogram there, as it nearly is for a smooth factor."""
        spacings = np.maximum(problem.range_spacings, problem.spacing)
        spacings = np.where(np.isfinite(spacings), spacings, 1)
        falls = 1 - super().correlations(state, spacings * np.exp(-state.shape))
        shape = np.log(spacings / np.sqrt(np.maximum(falls, np.finfo(float).eps)))
        return super().transforms(problem, replace(state, shape=shape))
