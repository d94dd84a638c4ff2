"""An objective whose Hessian is taken once, and then follows the changes of its gradient.

After a step s, over which the gradient changes by H s + r, the symmetric rank-one update (SR1;
Nocedal and Wright, 2006) adds r r^T / (r . s). Unlike that of BFGS, it keeps the negative curvature
that leads off a saddle.
"""

import numpy as np

from .minimize import Objective

# Where r is this nearly orthogonal to s, the update would be huge, and is skipped.
_LEAST_COSINE = 1e-2


class UpdatedHessian:
    """An ``Objective`` that wraps another, and replaces its later Hessians by SR1 updates."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.lower, self.upper = objective, objective.lower, objective.upper
        self._latest: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def value(self, z: np.ndarray) -> float:
        return self._objective.value(z)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self._objective.gradient(z)

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        if self._latest is None:
            hessian = self._objective.curvature(z, expected)
        else:
            before, gradient, hessian = self._latest
            step = z - before
            miss = self.gradient(z) - gradient - hessian @ step
            if abs(miss @ step) > _LEAST_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
                hessian = hessian + np.outer(miss, miss) / (miss @ step)
        self._latest = z, self.gradient(z), hessian
        return hessian
