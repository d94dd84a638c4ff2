"""Which of a model's points are near each other."""

import numpy as np
from torch import Tensor

from .._kernels.nearness import inverse_lengths, scaled
from .entries import Entries


def places(entries: Entries, inputs: list[Tensor]) -> np.ndarray:
    """Each kernel's inputs over its lengthscales, side by side. A model that has evaluated its
    kernels itself shows none, and then its own ``inputs`` are used."""
    columns = [scaled(x, inverse_lengths(k, x.shape[-1])) for k, x in entries.kernels]
    if not any(np.ptp(part, axis=0).any() for part in columns):
        columns = [scaled(x, np.full(x.shape[-1], np.nan)) for x in inputs]
    return np.hstack(columns)
