"""Rows at one site, as a single row that says the same of the field.

Values y_i with independent noise of the variances v_i say what their weighted mean says:

    sum(y_i / v_i) / sum(1 / v_i),   whose noise has the variance 1 / sum(1 / v_i).
"""

import torch
from torch import Tensor

from ..sites.repeats import Repeats
from .kriging import Known


class MergedRepeats:
    """``known`` has one row for each group of the ``repeats``."""

    def __init__(self, known: Known, repeats: Repeats) -> None:
        noise, self._repeats = known.noise, repeats
        group = torch.as_tensor(repeats.group, device=noise.device)
        least = noise.new_full((len(repeats.first),), torch.inf)
        least.scatter_reduce_(0, group, noise, "amin")
        # Weights relative to the most precise row stay finite if that has no noise.
        self._weights = torch.where(noise > 0, least[group] / noise, 1.0)[:, None]
        self._mean_weights = repeats.means(self._weights)
        totals = self._mean_weights[:, 0] * noise.new_tensor(repeats.counts)
        self.known = Known(known.points[repeats.first], least / totals, self.means(known.values))

    @classmethod
    def of(cls, known: Known) -> "MergedRepeats | None":
        """None if no site is repeated."""
        repeats = Repeats(known.points.inputs.cpu().numpy())
        return cls(known, repeats) if len(repeats.later) else None

    def means(self, columns: Tensor) -> Tensor:
        return self._repeats.means(self._weights * columns) / self._mean_weights
