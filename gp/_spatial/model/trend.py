"""The mean of y by least squares, and an orthonormal design for what a fit adds to it."""

import numpy as np

from ..._listing import listing
from ..reading.dataset import Data

# A column is taken for a combination of others when less than this share of it is left; and for
# a constant when its spread is within this many ulps of its size.
_COLLINEAR, _CONSTANT_ULPS = 1e-7, 16
# An error names the columns that have at least this share in such a combination.
_INVOLVED = 1e-5
# Powers of values that are this many spreads from zero are nearly collinear.
_FAR_FROM_ZERO = 10


class Trend:
    """The fit to ``y`` in these ``rows`` of the data. ``held`` has a value for each coefficient, or
    NaN for one that is estimated. Only those have a column in ``design``, and coefficients b of the
    design stand for beta = ``least_squares`` + ``to_beta`` @ b."""

    def __init__(self, data: Data, rows: np.ndarray, y: np.ndarray, held: np.ndarray) -> None:
        covariates, is_free = data.covariates[rows], np.isnan(held)
        first = len(held) - covariates.shape[1]
        self._columns, self._intercept = np.flatnonzero(is_free[first:]), int(is_free[:first].any())
        known = np.nan_to_num(held)
        self._held_slopes, p = known[first:], int(is_free.sum())
        self._offsets = covariates[:, self._columns].mean(0) * self._intercept
        centred = self._centred(covariates)
        triangle = np.linalg.qr(centred, mode="r") / np.sqrt(len(rows)) if p else np.eye(0)
        for place, k in enumerate(self._columns, self._intercept):
            column, size = covariates[:, k], spread(centred[:, place])
            if is_noise(abs(triangle[place, place]), _COLLINEAR * size, column):
                raise ValueError(self._collinear(data, triangle[: place + 1, : place + 1], column))
        self._whiten = np.linalg.inv(triangle)
        self.design = centred @ self._whiten
        y = y - (covariates @ self._held_slopes)[:, None]
        self._level = y[~np.isnan(y)].mean() if self._intercept else known[:first].sum()
        self._slopes = self.design.T @ np.nanmean(y - self._level, axis=1) / len(rows)
        self.residual = y - self._level - (self.design @ self._slopes)[:, None]
        uncentre = np.eye(p)
        uncentre[:1, self._intercept :] -= self._offsets
        self.to_beta = np.eye(len(held))[:, is_free] @ uncentre @ self._whiten
        self.least_squares = known + self.to_beta @ self._slopes
        self.least_squares[: self._intercept] += self._level
        self.log_determinant = float(np.log(np.abs(np.diag(triangle))).sum())

    def standard_design(self, covariates: np.ndarray) -> np.ndarray:
        return self._centred(covariates) @ self._whiten

    def at(self, covariates: np.ndarray) -> np.ndarray:
        fitted = self._level + self.standard_design(covariates) @ self._slopes
        return fitted + covariates @ self._held_slopes

    def _centred(self, covariates: np.ndarray) -> np.ndarray:
        ones = np.ones((len(covariates), self._intercept))
        return np.hstack([ones, covariates[:, self._columns] - self._offsets])

    def _collinear(self, data: Data, triangle: np.ndarray, column: np.ndarray) -> str:
        """Name the user's columns behind the last term of ``triangle`` and those it depends on."""
        owners = [column.label for column in data.covariate_columns for _ in column.terms]
        intercept = self._intercept
        *earlier, last = (owners[k] for k in self._columns[: len(triangle) - intercept])
        sizes = np.hypot.reduce(triangle, axis=0)
        shares = np.abs(np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])) * sizes[:-1]
        involved = shares[intercept:] > _INVOLVED * sizes[-1]
        others = [k for k, used in zip(earlier, involved, strict=True) if used and k != last]
        if not others or is_noise(sizes[-1], 0, column):
            what = "the same in every row, like the constant mean" if intercept else "all zero"
            return f"The covariates are collinear: column {last!r} is {what}. Drop it."
        remedy = "Drop one of them, or merge levels."
        if abs(column.mean()) > _FAR_FROM_ZERO * spread(column - column.mean()):
            remedy += " If they are powers or products, centre the values before you multiply."
        return (
            f"The covariates are collinear: column {last!r} repeats, in whole or in part, a "
            f"combination of {'the constant mean and ' * intercept}columns "
            f"{listing(map(repr, dict.fromkeys(others)))}. {remedy}"
        )


def spread(values: np.ndarray) -> float:
    """Return the root mean square, without overflow."""
    size = float(np.abs(values).max())
    return size and size * float(np.sqrt(np.square(values / size).mean()))


def is_noise(left: float, least: float, original: np.ndarray) -> bool:
    """Whether what is ``left`` of the ``original`` values is below ``least``, or only rounding."""
    return left <= max(least, _CONSTANT_ULPS * np.spacing(np.abs(original).max()))
