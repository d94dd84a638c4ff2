"""Smooth factors by which sigma, rho and nu change with place."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...._engine.covariances.varying import VaryingSum
from ..options import Options
from .term import Term

if TYPE_CHECKING:
    from ..problem import Problem

# In units of the sites' spread, a range may not grow past about the region's width. The longer it
# is, the more a small change of nu or sigma does, and the prior on their factors would be evaded.
_LONGEST_RANGE = 4.0


class Variation(Term):
    """Each log-factor is a sum of ``problem.basis``. Its coefficients are in the state, but not in
    ``params``. ``search.smoothing`` chooses their prior."""

    @classmethod
    def applies(cls, options: Options) -> bool:
        return bool(options.varying)

    def blank(self, problem: Problem) -> dict[str, Any]:
        options, basis = problem.options, problem.basis
        assert basis is not None
        if options.variation:
            return {"variation": np.array(options.variation["coefficients"])}
        return {"variation": np.zeros((problem.n_fields, len(options.varying), len(basis.knots)))}

    def extended(self, problem: Problem, covariance: MaternSum) -> MaternSum:
        state, wanted = covariance.parameters, covariance.wanted
        if not (problem.basis and (state.variation.any() or wanted.variation.any())):
            return covariance
        varying = problem.options.varying
        return VaryingSum(problem.geometry, state, wanted, problem.fused, problem.basis, varying)

    def restrict(
        self, problem: Problem, start: Parameters, held: Parameters, bounds: np.ndarray
    ) -> None:
        if not held.variation.all():
            ranges = problem.parameters["rho"].places(problem.layout)
            bounds[1, ranges] = np.maximum(start.vector()[ranges], math.log(_LONGEST_RANGE))
