"""All that a Matérn likelihood needs from the data at one point, with exact derivatives.

Let V be the correlation matrix plus ``ratio`` times the identity, and Z = [X, mean of the
replicates, their deviations from it]. The likelihood depends on log det V and Z^T V^-1 Z alone, and
of the deviations' block only on its trace. Both are sums over conditioning sets under Vecchia's
approximation, so one layout serves the exact likelihood, the approximate one and its shards.

Derivatives are in the coefficient of each feature of the squared distance, then nu, then ``ratio``.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_besselk import matern_derivatives

from .geometry import Features

# Places along the last dimension; the Gram matrix of [X, mean] follows them.
LOGDET, DEVIATIONS, GRAM = 0, 1, slice(2, None)


@dataclass(frozen=True)
class Point:
    """A correlation model: displacements times ``transform`` are scaled distances."""

    transform: np.ndarray
    nu: float
    ratio: float
    features: Features = None

    @property
    def size(self) -> int:
        return 2 + (1 if self.features is None else len(self.features))

    def scale(self, sites: Tensor) -> Tensor:
        return sites @ sites.new_tensor(self.transform).T


class Statistics:
    """Sums, as views of one flat tensor. ``traces[j, k]`` is tr(V^-1 V_j V^-1 V_k)."""

    def __init__(self, point: Point, means: int, order: int, like: Tensor) -> None:
        self.order, self.means = order, means
        size, width = point.size, 2 + means * means
        shapes = [(width,), (size, width), (size, size, width), (size, size), (1,)]
        sizes = [int(np.prod(shape)) for shape in shapes]
        self.flat = like.new_zeros(sum(sizes))
        parts = (
            part.view(shape) for part, shape in zip(self.flat.split(sizes), shapes, strict=True)
        )
        self.value, self.first, self.second, self.traces, self.failures = parts

    def add(self, target: Tensor, logdet: Tensor, left: Tensor, right: Tensor) -> None:
        """Add to ``target`` a log-determinant and the symmetric part of left^T right."""
        k = self.means
        gram = left[..., :k].mT @ right[..., :k]
        target[..., LOGDET] += logdet
        target[..., DEVIATIONS] += (left[..., k:] * right[..., k:]).sum((-2, -1))
        target[..., GRAM] += (gram + gram.mT).flatten(-2) / 2


class Engine(Protocol):
    """A likelihood's data."""

    def statistics(self, point: Point, order: int) -> Statistics: ...


def response_columns(design: Tensor, y: Tensor) -> Tensor:
    """Z, whose first ``design.shape[1] + 1`` columns are the ``means``."""
    average = y.mean(1, keepdim=True)
    return torch.cat([design, average] + [y - average] * (y.shape[1] > 1), dim=1)


class Correlations:
    """V and its derivatives for scaled points (..., k, d). Each pair is evaluated once."""

    def __init__(self, points: Tensor, point: Point, order: int) -> None:
        self._k, self._ratio = points.shape[-2], point.ratio
        layout = _small_layout if self._k <= _CACHED_SIZE else _layout
        rows, columns, self._spread = layout(self._k, points.device)
        differences = [
            _take(axis, rows).sub_(_take(axis, columns))
            for axis in points.movedim(-1, 0).contiguous()
        ]
        q = functools.reduce(torch.add, (u * u for u in differences))
        features = point.features if order else None
        self._features = [differences[k] * differences[m] for k, m in features] if features else [q]
        orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)][: (1, 3, 6)[order]]
        self._partials = dict(zip(orders, matern_derivatives(point.nu, q, orders), strict=True))
        # Parameters whose derivative matrices are stored here; the last, ratio, has the identity.
        self.varying = range(point.size - 1)
        self.pairs = list(itertools.combinations_with_replacement(self.varying, 2))

    def matrix(self, *parameters: int) -> Tensor:
        """V differentiated in these parameters."""
        features = [self._features[j] for j in parameters if j < len(self._features)]
        entries = self._partials[len(parameters) - len(features), len(features)]
        entries = functools.reduce(torch.mul, features, entries)
        matrix = _take(entries, self._spread).unflatten(-1, (self._k, self._k))
        if not parameters:
            matrix.diagonal(dim1=-2, dim2=-1).add_(self._ratio)
        return matrix


def _take(values: Tensor, index: Tensor) -> Tensor:
    if values.dim() == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _layout(k: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The two ends of each pair, the first being (0, 0); and each matrix entry's pair."""
    rows, columns = torch.nn.functional.pad(torch.tril_indices(k, k, -1, device=device), (1, 0))
    numbers = torch.arange(len(rows), device=device)
    spread = numbers.new_zeros(k, k)
    spread[rows, columns] = spread[columns, rows] = numbers
    return rows, columns, spread.view(-1)


# Layouts are kept up to this size, 36 MB; beyond it they cost little beside the factorisation.
_CACHED_SIZE = 1500
_small_layout = functools.lru_cache(maxsize=4)(_layout)
