"""Smooth functions of place, as sums of Gaussian bumps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..sites.neighbors import build_tree, nearest, ordering

# A few wide bumps carry trends across the region, and more narrow ones the detail: in a square, the
# narrow ones are a fifth of its side apart.
_KNOTS = (8, 32)
# Knots are chosen among this many sites.
_SAMPLE = 5000


@dataclass(frozen=True)
class RadialBasis:
    """Bump j is gain_j exp(-|x - knot_j|^2 / 2 width_j^2) - offset_j. Over the sites each has mean
    0, and their variances sum to 1; so coefficients of size t make a function of size t."""

    knots: np.ndarray
    widths: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray

    @classmethod
    def covering(cls, sites: np.ndarray) -> "RadialBasis":
        """Knots are the first sites in max-min order, and a bump is as wide as they are apart."""
        distinct = np.unique(sites, axis=0)
        sample = distinct[:: len(distinct) // _SAMPLE + 1]
        spread_out, layers = sample[ordering(sample)[1]], []
        for count in _KNOTS:
            knots = spread_out[:count]
            width = np.median(nearest(build_tree(knots), knots, 2)[0][:, 1])
            ones = np.ones(len(knots))
            raw = cls(knots, width * ones, ones, 0 * ones).at(torch.from_numpy(sample)).numpy()
            gain = 1 / np.sqrt(len(_KNOTS) * raw.var(0).sum())
            layers.append((knots, width * ones, gain * ones, gain * raw.mean(0)))
        return cls(*(np.concatenate(arrays) for arrays in zip(*layers, strict=True)))

    def at(self, points: Tensor) -> Tensor:
        arrays: Any = self.knots, self.widths, self.gains, self.offsets
        return basis_values(points, *map(points.new_tensor, arrays))


def basis_values(
    points: Tensor, knots: Tensor, widths: Tensor, gains: Tensor, offsets: Tensor
) -> Tensor:
    """Shape (..., bumps), for points (..., d)."""
    squares = sum((points[..., k, None] - knots[:, k]).square() for k in range(knots.shape[1]))
    return gains * torch.exp(-squares / (2 * widths**2)) - offsets
