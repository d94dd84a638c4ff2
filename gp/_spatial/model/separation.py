"""Coefficients that have no finite estimate, as that of a level with only zero counts.

A direction b separates the responses if sides * (design b) >= 0, not all zero, with design b = 0 in
the rows whose likelihood is bounded on both sides (Albert and Anderson, 1984).
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._listing import listing
from ..reading.dataset import Data

# A direction of the coefficients separates if it moves some row this far and none the wrong way.
# A column takes part in it with the same share of the largest one's effect.
_SEPARATED = 1e-6


def _separating(design: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    if not (sides.any() and design.shape[1]):
        return None
    closed = design[sides == 0]
    if len(closed) and np.linalg.matrix_rank(closed) == design.shape[1]:
        return None
    signed = np.unique((sides[:, None] * design)[sides != 0], axis=0)
    held = np.linalg.qr(closed, mode="r") if len(closed) else np.zeros((1, design.shape[1]))
    best = scipy.optimize.linprog(
        -signed.sum(0), -signed, np.zeros(len(signed)), held, np.zeros(len(held)), bounds=(-1, 1)
    )
    return best.x if best.success and (signed @ best.x).max() >= _SEPARATED else None


def is_separated(design: np.ndarray, sides: np.ndarray) -> bool:
    return _separating(design, sides) is not None


def runaway_directions(design: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return, as orthonormal columns, the directions of beta that move only separated rows. If
    every row is separated there are none, since then the place of the boundary is what is
    uncertain."""
    rest = np.ones(len(design), dtype=bool)
    while (direction := _separating(design[rest], sides[rest])) is not None:
        rest &= sides * (design @ direction) < _SEPARATED
    if rest.all() or not rest.any():
        return np.zeros((design.shape[1], 0))
    return scipy.linalg.null_space(np.linalg.qr(design[rest], mode="r"), rcond=_SEPARATED)


def given_directions(covariance: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the P for which P C is the covariance of beta, with its ``directions`` N known:
    P = I - C N (N^T C N)^-1 N^T. A normal distribution for a coefficient that runs off to one side
    would put weight far on the other."""
    moved = covariance @ directions
    return np.eye(len(directions)) - moved @ np.linalg.pinv(directions.T @ moved) @ directions.T


def separation(
    data: Data, design: np.ndarray, sides: np.ndarray, to_beta: np.ndarray
) -> str | None:
    """Return a message if the responses are separated."""
    if not data.covariates.shape[1] or (direction := _separating(design, sides)) is None:
        return None
    owners = [column.label for column in data.covariate_columns for _ in column.terms]
    spans = np.ptp(data.covariates[data.fitted_rows], axis=0)
    effects = np.abs(to_beta @ direction)[-len(owners) :] * spans
    names = [
        repr(k) for k, e in zip(owners, effects, strict=True) if e >= _SEPARATED * effects.max()
    ]
    return (
        f"The fit did not converge, and has no standard errors, because the covariates "
        f"{listing(dict.fromkeys(names))} separate the responses, as a level with only zeros does. "
        "Their coefficients would be infinite, and were held back. Drop them, or merge levels."
    )
