"""How the errors of kriging at different new points are correlated.

With w_i the weights that predict point i from its sites S, and l_i how that prediction moves with
each independent error in the mean's coefficients,

    Cov(e_i, e_j) = K(i, j) - w_i^T K(S, j) + l_i . l_j.

It is exact if S is all the sites. Otherwise it takes the sites outside S for screened, as the
prediction does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .kriging import Kriging, Points, take

# For some points: the correlation of their errors with those at any others.
Correlator = Callable[[np.ndarray, np.ndarray], Tensor]
# Rows of a whole matrix that are computed at a time.
_ROWS = 512


@dataclass(frozen=True)
class Errors:
    """``variance`` is the whole of each error's, and ``loadings`` has the rows l_i."""

    kriging: Kriging
    points: Points
    variance: np.ndarray
    loadings: np.ndarray

    def groups(self) -> Iterator[tuple[np.ndarray, Correlator]]:
        """The points that share their sites, in rising order."""
        kriging, inputs = self.kriging, self.points.inputs
        for factor, _, rows in kriging.batches(self.points, kriging.known.values[:, :0]):
            weights = factor.weights(take(inputs, rows))
            sites = factor.inputs.reshape(-1, *factor.inputs.shape[-2:])
            weights = weights.reshape(len(sites), *weights.shape[-2:])
            for own, cell, of_cell in zip(np.atleast_2d(rows), sites, weights, strict=True):
                own, first = np.unique(own, return_index=True)
                yield own, self._correlator(own, cell, take(of_cell.T, first))

    def _correlator(self, own: np.ndarray, sites: Tensor, weights: Tensor) -> Correlator:
        field, inputs = self.kriging.field, self.points.inputs

        def correlations(rows: np.ndarray, others: np.ndarray) -> Tensor:
            left, right = take(inputs, rows), take(inputs, others)
            matrix = field.between(left, right)
            matrix.addmm_(
                take(weights, own.searchsorted(rows)), field.between(sites, right), alpha=-1
            )
            matrix.addmm_(*map(inputs.new_tensor, (self.loadings[rows], self.loadings[others].T)))
            scales = [inputs.new_tensor(self.variance[each] ** -0.5) for each in (rows, others)]
            return matrix.mul_(scales[0][:, None]).mul_(scales[1]).clamp_(-1, 1)

        return correlations

    def correlation(self) -> np.ndarray:
        """Of all the points: symmetric, positive semi-definite, and 1 on the diagonal."""
        everything = np.arange(len(self.points))
        matrix = self.points.inputs.new_empty(len(everything), len(everything))
        for own, correlations in self.groups():
            for rows in np.array_split(own, len(own) // _ROWS + 1):
                matrix[torch.as_tensor(rows, device=matrix.device)] = correlations(rows, everything)
        matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
        if self.kriging.whole is None:
            sizes, axes = torch.linalg.eigh(matrix)
            root = torch.nn.functional.normalize(axes * sizes.clamp(min=0).sqrt())
            matrix = root @ root.T
        return matrix.cpu().numpy()
