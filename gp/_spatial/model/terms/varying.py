"""Fields whose sigma, rho and nu change with place, by smooth factors."""

import math
from typing import Any

import numpy as np

from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...._engine.covariances.varying import VaryingSum
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .matern import MaternFields

# In units of the sites' spread, a range may not grow past about the region's width. The longer it
# is, the more a small change of nu or sigma does, and the prior on their factors would be evaded.
_LONGEST_RANGE = 4.0


class VaryingFields(MaternFields):
    """Each log-factor is a sum of ``standard.basis``. Its coefficients are in the state, but not in
    ``params``. ``search.smoothing`` chooses their prior."""

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return bool(options.varying)

    def blank(self, standard: Standardised) -> dict[str, Any]:
        options, basis = standard.options, standard.basis
        assert basis is not None
        variation = np.zeros((standard.n_fields, len(options.varying), len(basis.knots)))
        if options.variation:
            variation = np.array(options.variation["coefficients"])
        return super().blank(standard) | {"variation": variation}

    def covariance(
        self, standard: Standardised, state: Parameters, wanted: Parameters
    ) -> MaternSum:
        if not (standard.basis and (state.variation.any() or wanted.variation.any())):
            return super().covariance(standard, state, wanted)
        geometry, varying = standard.geometry, standard.options.varying
        return VaryingSum(state, wanted, geometry, standard.fused, standard.basis, varying)

    def restrict(
        self, standard: Standardised, start: Parameters, held: Parameters, bounds: np.ndarray
    ) -> None:
        super().restrict(standard, start, held, bounds)
        if not held.variation.all():
            ranges = self.ranges.places(standard.layout)
            bounds[1, ranges] = np.maximum(start.vector()[ranges], math.log(_LONGEST_RANGE))
