"""Which of a model's points are near each other."""

from typing import Any

import numpy as np
from gpytorch import kernels
from torch import Tensor, nn

from .._kernels.multivariate import MultivariateMaternKernel
from .entries import Entries

# Marks a column that no kernel reads. NaN marks one whose kernels have no lengthscale.
_UNREAD = -1.0


def places(entries: Entries, inputs: list[Tensor]) -> np.ndarray:
    """Each kernel's inputs over its lengthscales, side by side. A model that has evaluated its
    kernels itself shows none, and its own ``inputs`` stand in."""
    columns = [_scaled(x, _inverse_lengths(k, x.shape[-1])) for k, x in entries.kernels]
    if not any(np.ptp(part, axis=0).any() for part in columns):
        columns = [_scaled(x, np.full(x.shape[-1], np.nan)) for x in inputs]
    return np.hstack(columns)


def _scaled(x: Tensor, inverse: np.ndarray) -> np.ndarray:
    points, unknown = x.detach().cpu().double().numpy(), np.isnan(inverse)
    if unknown.any():
        inverse = np.where(unknown, 1 / (np.sqrt(points[:, unknown].var(0).sum()) or 1.0), inverse)
    return points * np.maximum(inverse, 0)


def _inverse_lengths(kernel: Any, columns: int) -> np.ndarray:
    """For each column that the kernel's ``forward`` takes. Where kernels share a column, the
    shortest lengthscale decides. Tasks at one place count as near."""
    if isinstance(kernel, kernels.IndexKernel | kernels.ConstantKernel):
        return np.zeros(columns)
    if isinstance(kernel, MultivariateMaternKernel) and kernel.task_feature is not None:
        shortest = kernel.lengthscale.detach().cpu().double().numpy().min(0)
        return np.insert(np.ones(columns - 1) / shortest, kernel.task_feature % columns, 0)
    if kernel.lengthscale is not None and kernel.lengthscale.numel() in (1, columns):
        return np.ones(columns) / kernel.lengthscale.detach().cpu().double().numpy().ravel()
    if isinstance(kernel, kernels.ScaleKernel):  # it has already applied its base's active_dims
        return _inverse_lengths(kernel.base_kernel, columns)
    if not isinstance(getattr(kernel, "kernels", None), nn.ModuleList):
        return np.full(columns, np.nan)
    parts = np.full((len(kernel.kernels), columns), _UNREAD)
    for part, member in zip(parts, kernel.kernels, strict=True):
        dims = (
            np.arange(columns) if member.active_dims is None else member.active_dims.cpu().numpy()
        )
        part[dims] = _inverse_lengths(member, dims.size)
    known = np.nan_to_num(parts, nan=_UNREAD).max(0)
    return np.where((known <= 0) & np.isnan(parts).any(0), np.nan, known)
