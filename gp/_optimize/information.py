"""The covariance of estimates, from their information matrix."""

import numpy as np

# With a unit diagonal, an eigenvalue below this is within the rounding of a Hessian, and would
# mean a variance inflated a billion times.
_SINGULAR = 1e-9


def invert_information(information: np.ndarray) -> np.ndarray | None:
    """The inverse, or None if the matrix is not safely positive definite."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if np.linalg.eigvalsh(information / scale).min(initial=1) < _SINGULAR:
        return None
    return np.linalg.inv(information / scale) / scale
