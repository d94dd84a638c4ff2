"""Smooth functions of place, as sums of Gaussian radial basis functions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..sites.neighbors import build_tree, nearest, ordering

# A few wide functions carry trends across the region, and more narrow ones the detail: in a square,
# the narrow ones are a fifth of its side apart.
_KNOTS = (8, 32)
# Knots are chosen among at most this many sites, which bounds the cost of ordering them.
_SAMPLE = 5000


@dataclass(frozen=True)
class RadialBasis:
    """Function j is gain_j exp(-|x - knot_j|^2 / 2 width_j^2) - offset_j. Over the sites each has
    mean 0, and their variances sum to 1; so coefficients of size t make a sum of size t."""

    knots: np.ndarray
    widths: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray

    @classmethod
    def covering(cls, sites: np.ndarray) -> "RadialBasis":
        """A basis whose knots are the first sites in max-min order, as wide as they are apart."""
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
        knots, widths = points.new_tensor(self.knots), points.new_tensor(self.widths)
        gains, offsets = points.new_tensor(self.gains), points.new_tensor(self.offsets)
        return basis_values(points, knots, widths, gains, offsets)


def basis_values(
    points: Tensor, knots: Tensor, widths: Tensor, gains: Tensor, offsets: Tensor
) -> Tensor:
    """The basis functions' values (..., functions) at points (..., d)."""
    squares = sum((points[..., k, None] - knots[:, k]).square() for k in range(knots.shape[1]))
    return gains * torch.exp(-squares / (2 * widths**2)) - offsets
