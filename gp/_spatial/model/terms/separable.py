"""Fields whose correlation is a product over the groups of columns, each with its rho and nu."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...._engine.covariances.parameters import Parameters
from ...._engine.covariances.product import ProductSum
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .matern import MaternFields


class SeparableFields(MaternFields):
    covariance_type = ProductSum

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return options.separable

    def title(self, standard: Standardised) -> str:
        count = standard.options.components
        model = (
            "Separable Matérn field" if count == 1 else f"Sum of {count} separable Matérn fields"
        )
        return f"{model}, {standard.n:,} sites"

    def blank(self, standard: Standardised) -> dict[str, Any]:
        orders = np.ones((standard.n_fields, standard.geometry.ranges))
        return super().blank(standard) | {"nu": orders}

    def correlations(self, state: Parameters, distances: np.ndarray) -> np.ndarray:
        """A product has no one correlation at a distance. This has the orders' geometric mean."""
        return super().correlations(replace(state, nu=np.exp(np.log(state.nu).mean(1))), distances)

    def transforms(self, standard: Standardised, state: Parameters) -> np.ndarray:
        """Ranges of different orders cannot be compared. So each group is scaled until its spacing
        is the root of the variogram there, as it nearly is for a smooth factor."""
        spacings = np.maximum(standard.range_spacings, standard.spacing)
        spacings = np.where(np.isfinite(spacings), spacings, 1)
        falls = 1 - super().correlations(state, spacings * np.exp(-state.shape))
        shape = np.log(spacings / np.sqrt(np.maximum(falls, np.finfo(float).eps)))
        return super().transforms(standard, replace(state, shape=shape))
