"""What ties several variables together, and the Matérn field and noise that each pair then has.

A correlation matrix is L L^T, with the rows of L in spherical angles (Pinheiro and Bates, 1996):

    L_ij = sin(a_ij) prod_(k < j) cos(a_ik),      L_ii = prod_(k < i) cos(a_ik).

Noise has the signed standard deviation sigma sinh(u), or one that is held. So a singular matrix and
an absent nugget are ordinary points of a search, which it can reach and leave.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cross_terms import overlaps, pair_means, task_pairs
from .geometry import Geometry
from .parameters import Parameters


class Coupling(NamedTuple):
    """``Parameters.coupling``, in parts. Angles run through the rows of a lower triangle."""

    noise: Any  # u
    held_noise: Any
    angles: Any
    noise_angles: Any
    jitter: Any  # one entry: a share of each variable's variance

    @classmethod
    def of(cls, parameters: Parameters) -> "Coupling":
        count, flat = len(parameters.nu), parameters.coupling
        n_angles = count * (count - 1) // 2
        stops = np.cumsum([0, count, count, n_angles, n_angles, 1]).tolist()
        return cls(*(flat[start:stop] for start, stop in zip(stops, stops[1:], strict=False)))


def correlation_matrix(angles: Tensor, count: int) -> Tensor:
    axes = torch.eye(count, dtype=angles.dtype, device=angles.device)
    rows, columns = np.tril_indices(count, -1)
    table = (axes[:, rows] * angles) @ axes[columns]
    left = [torch.ones_like(axes[0])]
    for column in table.cos().T[:-1]:
        left.append(left[-1] * column)
    root = torch.stack(left, dim=1) * (table.sin() + axes)
    return root @ root.T


def correlation_angles(matrix: np.ndarray) -> np.ndarray:
    """The angles of a correlation matrix, which may be singular."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    upper = np.linalg.qr((axes * np.sqrt(eigenvalues.clip(min=0))).T)[1]
    root = upper.T * np.where(np.diag(upper) < 0, -1, 1)
    below = zip(*np.tril_indices(len(matrix), -1), strict=True)
    return np.array([np.arctan2(root[i, j], np.linalg.norm(root[i, j + 1 :])) for i, j in below])


def noise_deviations(parameters: Parameters) -> Tensor:
    """Each variable's signed standard deviation of noise. The ``parameters`` hold tensors."""
    variance, coupling = parameters.variance, Coupling.of(parameters)
    return variance**0.5 * coupling.noise.sinh() + parameters.noise**0.5 * coupling.held_noise


def pair_table(geometry: Geometry, parameters: Any) -> Tensor:
    """A row for each of ``task_pairs``: its field's variance, shape and order, and its noise's
    covariance. The ``parameters`` hold tensors."""
    nu, coupling = parameters.nu, Coupling.of(parameters)
    first, second, _ = task_pairs(len(nu))
    shapes, shares = _pair_shapes(geometry, parameters.shape, nu)

    def covariances(angles: Tensor, scales: Tensor) -> Tensor:
        return (correlation_matrix(angles, len(nu)) * torch.outer(scales, scales))[first, second]

    field = covariances(coupling.angles, parameters.variance.sqrt())
    noise = covariances(coupling.noise_angles, noise_deviations(parameters))
    noise = noise + coupling.jitter * parameters.variance.diag()[first, second]
    return torch.column_stack([field * shares, shapes, pair_means(nu), noise])


def _pair_shapes(geometry: Geometry, z: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's z and overlap. Coordinates z stand for the triangular A with A^T A = S^-1."""
    ranges, orders = geometry.ranges, 2 * pair_means(nu)[:, None]
    scales = torch.exp(2 * z[:, :ranges]) / (2 * nu[:, None])
    logdets = scales.log()[:, geometry.groups].sum(1)
    if not geometry.planes:
        means = pair_means(scales, 0)
        return (orders * means).log() / 2, overlaps(
            nu, logdets, means.log()[:, geometry.groups].sum(1)
        )
    rows, columns = map(list, zip(*geometry.planes, strict=True))
    axes = torch.eye(ranges, dtype=z.dtype, device=z.device)
    shears = axes + (axes[:, rows] * z[:, None, ranges:]) @ axes[columns]
    roots = torch.linalg.inv(shears) * scales.sqrt()[:, None]
    means = pair_means(roots @ roots.mT, 0)
    transforms = torch.linalg.cholesky(torch.linalg.inv(orders[..., None] * means)).mT
    diagonal = transforms.diagonal(dim1=1, dim2=2)
    shapes = torch.cat([-diagonal.log(), transforms[:, rows, columns] / diagonal[:, rows]], dim=1)
    return shapes, overlaps(nu, logdets, -(orders * diagonal.square()).log().sum(1))
