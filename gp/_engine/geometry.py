"""Ranges and anisotropy, as a linear map A that takes a displacement to its scaled distance.

A = diag(1 / ranges) U, with U unit upper triangular. Its coordinates are the log ranges and the
entries of U: unlike angles, they stay well defined when the field is isotropic.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Products u_k u_l of scaled coordinates in which the squared distance is differentiated. None
# stands for the squared distance itself.
Features = list[tuple[int, int]] | None


class Geometry:
    """``units`` are the lengths by which the sites' axes were divided."""

    def __init__(self, anisotropy: str | None, units: np.ndarray) -> None:
        self.units, d = units, len(units)
        self.planes = list(itertools.combinations(range(d), 2)) if anisotropy == "full" else []
        self.features: Features = [(k, k) for k in range(d)] + self.planes if anisotropy else None
        # Row i marks the axes that range i scales.
        self._axes = np.eye(d) if anisotropy else np.ones((1, d))
        self.ranges = len(self._axes)
        self.size = self.ranges + len(self.planes)

    def transform(self, z: np.ndarray) -> np.ndarray:
        shear = np.eye(len(self.units))
        for plane, entry in zip(self.planes, z[self.ranges :], strict=True):
            shear[plane] = entry
        return np.exp(-z[: self.ranges] @ self._axes)[:, None] * shear

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First [f, i] and second [f, i, j] derivatives in z of each feature's coefficient."""
        transform = self.transform(z)
        inverse = np.linalg.inv(transform)
        # Changes of A, carried to scaled coordinates: dA A^-1.
        first = [-np.diag(axes) for axes in self._axes]
        for row, column in self.planes:
            first.append(np.outer(transform[row, row] * np.eye(len(inverse))[row], inverse[column]))
        second = np.zeros((self.size, self.size, *inverse.shape))
        for i, j in itertools.combinations_with_replacement(range(self.size), 2):
            half = first[i].T @ first[j] + (first[i] @ first[j] if i < self.ranges else 0)
            second[i, j] = second[j, i] = half
        return self._coefficients(np.array(first)), self._coefficients(second)

    def _coefficients(self, halves: np.ndarray) -> np.ndarray:
        """Of each feature in the quadratic form u^T (H + H^T) u."""
        forms = halves + halves.swapaxes(-1, -2)
        return np.array([forms[..., k, m] * (1 + (k != m)) for k, m in self.features or [(0, 0)]])

    def describe(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranges, then the angles, in the data's units; and their Jacobian in z.

        With angles, the ranges are the principal ones, longest first.
        """
        if not self.planes:
            ranges = np.exp(z) * self.units[: self.ranges]
            return ranges, np.diag(ranges)
        point = torch.tensor(z, device="cpu")
        with torch.inference_mode(False):
            jacobian = torch.autograd.functional.jacobian(self._principal, point.clone())
        return self._principal(point).numpy(), jacobian.numpy()

    def _principal(self, z: Tensor) -> Tensor:
        shear = torch.diag(torch.ones_like(z[: self.ranges]))
        for k, plane in enumerate(self.planes, self.ranges):
            shear[plane] = z[k]
        spread = z.new_tensor(self.units)[:, None] * shear.inverse() * z[: self.ranges].exp()
        axes, ranges, _ = torch.linalg.svd(spread)
        angles = []
        for row, other in self.planes:  # undo the rotations one by one, as in a Givens QR
            angles.append(torch.atan(axes[other, row] / axes[row, row]))
            axes = _rotation(len(axes), row, other, angles[-1]).T @ axes
        return torch.cat([ranges, torch.stack(angles)])

    def coordinates(self, rho: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The inverse of ``describe``."""
        if not self.planes:
            return np.log(rho / self.units[: self.ranges])
        axes = np.eye(self.ranges)
        for plane, angle in zip(self.planes, torch.tensor(angles, device="cpu"), strict=True):
            axes = axes @ _rotation(self.ranges, *plane, angle).numpy()
        triangle: Any = np.linalg.qr(axes.T / rho[:, None] * self.units, mode="r")
        diagonal = np.diag(triangle)
        shears = [triangle[plane] / diagonal[plane[0]] for plane in self.planes]
        return np.concatenate([-np.log(np.abs(diagonal)), shears])


def _rotation(d: int, row: int, other: int, angle: Tensor) -> Tensor:
    """Turns axis ``row`` towards axis ``other``."""
    matrix = torch.diag(angle.new_ones(d))
    matrix[row, row] = matrix[other, other] = angle.cos()
    matrix[other, row], matrix[row, other] = angle.sin(), -angle.sin()
    return matrix
