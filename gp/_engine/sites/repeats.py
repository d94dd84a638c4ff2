"""Repeated measurements at one site, as their mean and independent contrasts.

If m observations share their field and the variance v of their noise, their mean has noise v / m.
The m - 1 orthonormal contrasts between them hold only noise, of variance v, and are independent of
the mean. So the likelihood needs one row a site, however often that site was measured.
"""

import numpy as np
import torch
from torch import Tensor

# With more rows at a typical row's place, a set of near rows has too few places.
_FEW_REPEATS = 4


class Repeats:
    """The groups of equal rows of ``keys``, in the order of their first rows."""

    def __init__(self, keys: np.ndarray) -> None:
        _, first, group = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
        self.first, self.group = np.unique(first[group.ravel()], return_inverse=True)
        self.counts = np.bincount(self.group)
        self.is_crowded = bool(self.counts @ self.counts > _FEW_REPEATS * len(keys))
        self._sorted = np.argsort(self.group, kind="stable")
        starts = np.cumsum(self.counts) - self.counts
        self._rank = np.arange(len(keys)) - np.repeat(starts, self.counts)
        self.later = self._sorted[self._rank > 0]  # the row that each contrast brings in
        # The transform is orthonormal but for the means, which are short of it by sqrt(m) each.
        self.log_determinant = float(np.log(self.counts).sum())

    def means(self, columns: Tensor) -> Tensor:
        group = torch.as_tensor(self.group, device=columns.device)
        totals = columns.new_zeros(len(self.counts), columns.shape[1]).index_add(0, group, columns)
        return totals / columns.new_tensor(self.counts)[:, None]

    def contrasts(self, columns: Tensor) -> Tensor:
        """Helmert's contrasts, (y_1 + ... + y_i - i y_(i+1)) / sqrt(i (i + 1)), in each group."""
        rows = torch.as_tensor(self._sorted, device=columns.device)
        group = torch.as_tensor(self.group[self._sorted], device=columns.device)
        later = torch.as_tensor(np.flatnonzero(self._rank), device=columns.device)
        # Each group's deviations sum to zero, so one running sum serves them all.
        deviations = columns[rows] - self.means(columns)[group]
        i = columns.new_tensor(self._rank[self._rank > 0])[:, None]
        sums = deviations.cpu().cumsum(0).to(deviations)  # CUDA's is not deterministic
        return (sums[later - 1] - i * deviations[later]) / (i * (i + 1)).sqrt()
