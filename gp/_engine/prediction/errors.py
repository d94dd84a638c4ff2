"""How the errors of kriging at different new points are correlated.

With w_i the weights that predict point i from its sites S, g_i a gain on that error, and l_i how
the prediction moves with each independent error in the mean's coefficients and the parameters,

    Cov(e_i, e_j) = g_i g_j (K(i, j) - w_i^T K(S, j)) + l_i . l_j.

It is exact if S is all the sites. Otherwise it takes the sites outside S for screened, as the
prediction does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .kriging import Kriging, Points, take

# A function from two sets of rows to the correlations between the errors there.
Correlator = Callable[[np.ndarray, np.ndarray], Tensor]
# A whole matrix is computed this many rows at a time, which bounds the working memory.
_ROWS = 512


@dataclass(frozen=True)
class Errors:
    """The errors of kriging at ``points``, of total ``variance``. ``loadings`` has the rows l_i."""

    kriging: Kriging
    points: Points
    variance: np.ndarray
    gain: np.ndarray
    loadings: np.ndarray

    def groups(self) -> Iterator[tuple[np.ndarray, Correlator]]:
        """Each group of points that share their sites, in rising order, with its correlator."""
        kriging, inputs = self.kriging, self.points.inputs
        for factor, rows in kriging.factors(self.points):
            weights = factor.weights(take(inputs, rows))
            sites = factor.inputs.reshape(-1, *factor.inputs.shape[-2:])
            weights = weights.reshape(len(sites), *weights.shape[-2:])
            for group, cell, of_cell in zip(np.atleast_2d(rows), sites, weights, strict=True):
                group, first = np.unique(group, return_index=True)
                yield group, self._correlator(group, cell, take(of_cell.T, first))

    def _correlator(self, group: np.ndarray, sites: Tensor, weights: Tensor) -> Correlator:
        field, inputs = self.kriging.field, self.points.inputs

        def correlations(rows: np.ndarray, others: np.ndarray) -> Tensor:
            left, right = take(inputs, rows), take(inputs, others)
            matrix = field.between(left, right)
            w = take(weights, group.searchsorted(rows))
            matrix.addmm_(w, field.between(sites, right), alpha=-1)
            gains = [inputs.new_tensor(self.gain[each]) for each in (rows, others)]
            matrix.mul_(gains[0][:, None]).mul_(gains[1])
            loadings = inputs.new_tensor(self.loadings[rows])
            matrix.addmm_(loadings, inputs.new_tensor(self.loadings[others].T))
            scales = [inputs.new_tensor(self.variance[each] ** -0.5) for each in (rows, others)]
            return matrix.mul_(scales[0][:, None]).mul_(scales[1]).clamp_(-1, 1)

        return correlations

    def correlation(self) -> np.ndarray:
        """The errors' correlation matrix, made symmetric and positive semi-definite."""
        everything = np.arange(len(self.points))
        matrix = self.points.inputs.new_empty(len(everything), len(everything))
        for group, correlations in self.groups():
            for rows in np.array_split(group, len(group) // _ROWS + 1):
                matrix[torch.as_tensor(rows, device=matrix.device)] = correlations(rows, everything)
        matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
        if self.kriging.global_factor is None:
            eigenvalues, axes = torch.linalg.eigh(matrix)
            root = torch.nn.functional.normalize(axes * eigenvalues.clamp(min=0).sqrt())
            matrix = root @ root.T
        return matrix.cpu().numpy()
