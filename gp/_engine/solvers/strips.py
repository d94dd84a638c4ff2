"""A Cholesky factor in strips of rows, which holds only n^2 / 2 numbers.

Strip i has the columns up to the diagonal. It comes from the same strip of K = L L^T, by forward
substitution with the earlier strips (the up-looking method; Golub and Van Loan, 2013, section 4.2).
"""

from collections.abc import Callable

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

# Matrix products of this height run near a processor's peak.
HEIGHT = 512


class StripCholesky:
    """``strip(start, stop)`` gives K[start:stop, :stop], which may be overwritten. A pivot below
    ``least_pivot`` times its diagonal entry counts as singular."""

    def __init__(self, strip: Callable[[int, int], Tensor], n: int, least_pivot: float = 0) -> None:
        # For each strip: its rows, what lies left of the diagonal, and the triangle on it.
        self._strips: list[tuple[slice, Tensor, Tensor]] = []
        self.logdet = 0.0
        for start in range(0, n, HEIGHT):
            rows = slice(start, min(start + HEIGHT, n))
            whole = strip(rows.start, rows.stop)
            left, corner = self._substitute(whole[:, :start].T).T, whole[:, start:]
            factor, info = torch.linalg.cholesky_ex(corner.addmm(left, left.T, alpha=-1))
            if info or not (factor.diagonal().square() > least_pivot * corner.diagonal()).all():
                raise NotPSDError("The covariance is singular to rounding. No jitter was added.")
            self._strips.append((rows, left, corner.copy_(factor)))
            self.logdet += 2 * float(factor.diagonal().log().sum())

    def _substitute(self, columns: Tensor) -> Tensor:
        for rows, left, corner in self._strips:
            rest = columns[rows].addmm_(left, columns[: rows.start], alpha=-1)
            columns[rows] = torch.linalg.solve_triangular(corner, rest, upper=False)
        return columns

    def whiten(self, columns: Tensor) -> Tensor:
        """Return L^-1 columns."""
        return self._substitute(columns.clone())

    def unwhiten(self, columns: Tensor) -> Tensor:
        """Return L^-T columns."""
        columns = columns.clone()
        for rows, left, corner in reversed(self._strips):
            columns[rows] = torch.linalg.solve_triangular(corner.T, columns[rows], upper=True)
            columns[: rows.start].addmm_(left.T, columns[rows], alpha=-1)
        return columns
