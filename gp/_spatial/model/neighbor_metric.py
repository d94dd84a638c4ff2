"""Which sites count as near, under anisotropy."""

import numpy as np

from ..._engine.covariances.parameters import Parameters
from .problem import Problem

# Rounded to so many steps an octave, a metric is the same in any units and on any processor.
_MANTISSA_STEPS = 128


def neighbor_metric(problem: Problem, state: Parameters) -> np.ndarray:
    """Return the triangular R, up to scale, under which neighbours are nearest:

        R^T R = sum over components of g A^T A / a^2.

    A is a component's transform, a its root mean square stretch, and g its variogram at the sites'
    spacing. So a faint texture, however short or elongated, does not choose the neighbours.
    """
    transforms = problem.field.transforms(problem, state)
    stretches = np.sqrt(np.square(transforms).sum(2).mean(1))
    falls = 1 - problem.field.correlations(state, problem.spacing * stretches)
    variograms = state.variance * np.maximum(falls, np.finfo(float).eps)
    weights = np.sqrt(variograms / variograms.max()) / stretches
    root = np.linalg.qr(np.vstack(list(weights[:, None, None] * transforms)), mode="r")
    root *= np.sign(np.diag(root))[:, None] / np.abs(root).max()
    mantissa, exponent = np.frexp(root)
    return np.ldexp(np.round(mantissa * _MANTISSA_STEPS) / _MANTISSA_STEPS, exponent)
