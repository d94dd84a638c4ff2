"""Which points a kernel takes to be near each other."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from gpytorch import kernels
from torch import Tensor, nn

from .solving.ownership import OurKernel

# The inverse length of a column that no kernel reads. It is NaN if its kernels have no lengthscale.
_UNREAD = -1.0
# Ratios of lengthscales are rounded to this many steps an octave, so that training seldom changes
# which points are near. A finer choice makes no better whitener.
_STEPS_PER_OCTAVE = 2
# Learned points have moved far at this share of their spread. Older neighbours only make a poorer
# whitener, which costs iterations and no accuracy.
_MOVED_FAR = 0.05
# Each kernel has its own, so that one model's training does not change another's.
_ANCHORS: WeakKeyDictionary[Any, Tensor] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Inputs:
    """A kernel's ``points`` (..., n, d), their ``inverse_lengths`` (d,), and its matrix's rows."""

    points: Tensor
    inverse: np.ndarray
    rows: int

    def member(self, batch: tuple[int, ...], number: int) -> "Inputs":
        """The inputs of one member of a flattened batch. If the model has reshaped its batch, they
        may be another member's, which slows the solver and does not mislead it."""
        index = np.unravel_index(number, batch)
        own = self.points.shape[:-2]
        aligned = ((0,) * len(own) + index)[len(index) :]
        chosen = tuple(int(k) % size for k, size in zip(aligned, own, strict=True))
        return replace(self, points=self.points[chosen])


def anchored(kernel: Any, points: Tensor) -> Tensor:
    """The ``kernel``'s points, or if those are learned, its earlier ones until they have moved far.
    Which points are near then stays the same, and need not be found on the host at every step."""
    if not points.requires_grad:
        return points
    points, earlier = points.detach(), _ANCHORS.get(kernel)
    if earlier is not None and (earlier.shape, earlier.device) == (points.shape, points.device):
        moves, spreads = (each.var(-2).sum(-1) for each in (points - earlier, points))
        if (moves <= _MOVED_FAR**2 * spreads).all():
            return earlier
    _ANCHORS[kernel] = points.clone()
    return points


def places_of(inputs: list[Inputs], rows: int) -> tuple[np.ndarray, int]:
    """The scaled points of the kernels in a matrix, side by side, and the matrix's number of rows
    for each point. Only the ratios of the lengthscales count."""
    count = max(len(each.points) for each in inputs)
    tables: list[np.ndarray] = []
    weights: list[np.ndarray] = []
    for each in (each for each in inputs if len(each.points) == count):
        points = _on_host(each.points)
        inverse = _resolved(points, each.inverse)
        same = [np.array_equal(points, table) for table in tables]
        if any(same):
            weights[same.index(True)] = np.maximum(weights[same.index(True)], inverse)
        else:
            tables.append(points)
            weights.append(inverse)
    with np.errstate(all="ignore"):  # a column of weight 0 keeps it, and NaN is refused later
        octaves = np.log2(np.hstack(weights) / np.hstack(weights).max())
        rounded = np.exp2(np.round(octaves * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)
    return np.nan_to_num(np.hstack(tables) * rounded, posinf=0, neginf=0), rows // count


def scaled(x: Tensor, inverse: np.ndarray) -> np.ndarray:
    """Points (n, d) divided by their lengthscales."""
    points = _on_host(x)
    return points * _resolved(points, inverse)


def _resolved(points: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """``inverse`` with 0 for unread columns, and 1 / spread for those with no lengthscale."""
    if (unknown := np.isnan(inverse)).any():
        inverse = np.where(unknown, 1 / (np.sqrt(points[:, unknown].var(0).sum()) or 1.0), inverse)
    return np.maximum(inverse, 0)


def inverse_lengths(kernel: Any, columns: int) -> np.ndarray:
    """1 / lengthscale for each column that the kernel's ``forward`` takes. Where kernels or a batch
    share a column, the shortest lengthscale decides. Tasks at one place count as near."""
    if isinstance(kernel, kernels.IndexKernel | kernels.ConstantKernel):
        return np.zeros(columns)
    if kernel.lengthscale is not None:
        shortest = _on_host(kernel.lengthscale).reshape(-1, kernel.lengthscale.shape[-1]).min(0)
        if isinstance(kernel, OurKernel) and kernel.task_feature is not None:
            return np.insert(np.ones(columns - 1) / shortest, kernel.task_feature % columns, 0)
        if len(shortest) in (1, columns):
            return np.ones(columns) / shortest
    if isinstance(kernel, kernels.ScaleKernel):  # it has already applied its base's active_dims
        return inverse_lengths(kernel.base_kernel, columns)
    if not isinstance(getattr(kernel, "kernels", None), nn.ModuleList):
        return np.full(columns, np.nan)
    parts = np.full((len(kernel.kernels), columns), _UNREAD)
    for part, member in zip(parts, kernel.kernels, strict=True):
        active = member.active_dims
        dims = np.arange(columns) if active is None else active.cpu().numpy()
        part[dims] = inverse_lengths(member, dims.size)
    known = np.nan_to_num(parts, nan=_UNREAD).max(0)
    return np.where((known <= 0) & np.isnan(parts).any(0), np.nan, known)


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
