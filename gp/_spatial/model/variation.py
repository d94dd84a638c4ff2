"""How a fit varies with place, handed on to another fit beside its ``params``."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..._engine.covariances.parameters import Parameters
from .problem import Problem
from .terms.matern_parameters import column_names


class VaryingParams(dict[str, Any]):
    """The typical values of a fit with ``varying``. As ``fixed``, they hold its variation too."""

    _variation: dict[str, Any]


def with_variation(params: dict[str, Any], problem: Problem, state: Parameters) -> dict[str, Any]:
    """Attach any variation to ``params``, in plain lists, as ``Options.variation`` stores it."""
    if problem.basis is None:
        return params
    found, geometry = VaryingParams(params), problem.geometry
    found._variation = {
        "model": [problem.options.varying, geometry.groups],
        "columns": column_names(problem.data),
        "centre": problem.centre.tolist(),
        "units": geometry.units.tolist(),
        "bumps": {  # a saved key
            name: np.asarray(array).tolist() for name, array in asdict(problem.basis).items()
        },
        "coefficients": state.variation.tolist(),
    }
    return found
