"""Ranges and anisotropy, as a linear map A that takes a displacement to its scaled distance.

A = diag(1 / ranges) U, with U unit upper triangular. Its coordinates are the log ranges and the
entries of U: unlike angles, they stay well defined when the field is isotropic.
"""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Geometry:
    """The form of A. ``groups`` numbers each axis by the range that scales it, and ``rotated`` adds
    U. ``units`` are the lengths by which the sites' axes were divided.

    The squared scaled distance is q = |u|^2, with u = A (x - x'). Its derivatives in the
    coordinates z are combinations of features: the sum of u_k^2 over each group, and then u_k u_l
    for each plane.
    """

    def __init__(self, groups: Sequence[int], rotated: bool, units: np.ndarray) -> None:
        self.groups, self.units = list(groups), units
        self.planes = list(itertools.combinations(range(len(units)), 2)) if rotated else []
        self.ranges = max(groups) + 1
        self.size = self.ranges + len(self.planes)
        self.range_units = units[[self.groups.index(group) for group in range(self.ranges)]]

    def on_axes(self, used: np.ndarray) -> "Geometry":
        """The same for a field that depends only on the ``used`` axes. Its ranges have their units,
        which other axes of the same group need not share."""
        other = copy.copy(self)
        other.range_units = self.range_units.copy()
        other.range_units[np.array(self.groups)[used]] = self.units[used]
        return other

    def isotropic(self, length: float) -> np.ndarray:
        """The coordinates at which every range is ``length``."""
        return np.append(np.full(self.ranges, np.log(length)), np.zeros(len(self.planes)))

    def mean_range(self, z: np.ndarray) -> np.ndarray:
        """The ranges' geometric mean over the axes, for coordinates (..., size)."""
        return np.exp(z[..., self.groups].mean(-1))

    def transform(self, z: np.ndarray) -> np.ndarray:
        shear = np.eye(len(self.units))
        for plane, entry in zip(self.planes, z[self.ranges :], strict=True):
            shear[plane] = entry
        return np.exp(-z[self.groups])[:, None] * shear

    def invariants(self, differences: Iterable[Tensor]) -> Tensor:
        """What ``features`` needs of each axis's differences, whatever z: the differences
        themselves if the axes turn, and otherwise each group's sum of squares."""
        if self.planes:
            return torch.stack(list(differences))
        squares = None
        for group, difference in zip(self.groups, differences, strict=True):
            if squares is None:
                squares = difference.new_zeros(self.ranges, *difference.shape)
            squares[group].addcmul_(difference, difference)
        assert squares is not None
        return squares

    def features(self, z: np.ndarray, invariants: Tensor) -> tuple[Tensor, Tensor]:
        """The features, stacked in front, and q."""
        if self.planes:
            u = torch.tensordot(invariants.new_tensor(self.transform(z)), invariants, 1)
            features = u.new_empty(self.size, *u.shape[1:])
            torch.mul(u, u, out=features[: self.ranges])
            for row, (k, m) in enumerate(self.planes, self.ranges):
                torch.mul(u[k], u[m], out=features[row])
        else:
            scales = invariants.new_tensor(np.exp(-2 * z))
            features = invariants * scales.view(-1, *[1] * (invariants.dim() - 1))
        return features, features[0] if self.ranges == 1 else features[: self.ranges].sum(0)

    def q_derivatives(self, z: np.ndarray, features: Tensor) -> Tensor:
        """dq / dz_i, stacked in front."""
        if not self.planes:
            return -2 * features
        first = self._coefficients(self._changes(z))
        return torch.tensordot(features.new_tensor(first.T), features, 1)

    def q_derivative(self, z: np.ndarray, features: Tensor, i: int) -> Tensor:
        """dq / dz_i for a single i."""
        if not self.planes:
            return -2 * features[i]
        first = self._coefficients(self._changes(z)[i])
        return torch.tensordot(features.new_tensor(first), features, 1)

    def curvature(self, z: np.ndarray, sums: Tensor) -> Tensor:
        """The sum of w d^2 q / dz_i dz_j over pairs, from the ``sums`` of w times each feature.

        With C_i = (dA / dz_i) A^-1, it is 2 u^T (C_i^T C_j + C_i C_j) u if z_i is a log range, and
        lacks the second term if both are entries of U, in which A is linear.
        """
        if not self.planes:
            return torch.diag(4 * sums)
        changes = self._changes(z)
        halves = np.zeros((self.size, *changes.shape))
        for i, j in itertools.combinations_with_replacement(range(self.size), 2):
            second = changes[i] @ changes[j] if i < self.ranges else 0
            halves[i, j] = halves[j, i] = changes[i].T @ changes[j] + second
        return torch.tensordot(sums, sums.new_tensor(self._coefficients(halves)), 1)

    def _changes(self, z: np.ndarray) -> np.ndarray:
        """(dA / dz_i) A^-1 for each i, when every axis has its own range."""
        transform, axes = self.transform(z), np.eye(self.ranges)
        inverse = np.linalg.inv(transform)
        shears = [np.outer(transform[k, k] * axes[k], inverse[m]) for k, m in self.planes]
        return np.array([-np.diag(axis) for axis in axes] + shears)

    def _coefficients(self, halves: np.ndarray) -> np.ndarray:
        """The coefficient of each feature in u^T (H + H^T) u, for the ``halves`` H."""
        forms = halves + halves.swapaxes(-1, -2)
        squares = [forms[..., k, k] for k in range(self.ranges)]
        return np.array(squares + [2 * forms[..., k, m] for k, m in self.planes])

    def describe(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranges, then the angles, in the data's units; and their Jacobian in z. With angles,
        the ranges are the principal ones, longest first."""
        if not self.planes:
            ranges = np.exp(z) * self.range_units
            return ranges, np.diag(ranges)
        point = torch.tensor(z, device="cpu")
        with torch.inference_mode(False):
            jacobian = torch.autograd.functional.jacobian(self._principal, point.clone())
        return self._principal(point).numpy(), jacobian.numpy()

    def _principal(self, z: Tensor) -> Tensor:
        shear = torch.diag(torch.ones_like(z[: self.ranges]))
        for k, plane in enumerate(self.planes, self.ranges):
            shear[plane] = z[k]
        root = z.new_tensor(self.units)[:, None] * shear.inverse() * z[: self.ranges].exp()
        axes, ranges, _ = torch.linalg.svd(root)
        angles = []
        for row, other in self.planes:  # undo the rotations one by one, as in a Givens QR
            angles.append(torch.atan(axes[other, row] / axes[row, row]))
            axes = _rotation(len(axes), row, other, angles[-1]).T @ axes
        return torch.cat([ranges, torch.stack(angles)])

    def coordinates(self, rho: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The coordinates z of these ranges and angles: the inverse of ``describe``."""
        if not self.planes:
            return np.log(rho / self.range_units)
        axes = np.eye(self.ranges)
        for plane, angle in zip(self.planes, torch.tensor(angles, device="cpu"), strict=True):
            axes = axes @ _rotation(self.ranges, *plane, angle).numpy()
        triangle: Any = np.linalg.qr(axes.T / rho[:, None] * self.units, mode="r")
        diagonal = np.diag(triangle)
        shears = [triangle[plane] / diagonal[plane[0]] for plane in self.planes]
        return np.concatenate([-np.log(np.abs(diagonal)), shears])


def _rotation(d: int, row: int, other: int, angle: Tensor) -> Tensor:
    """The Givens rotation that turns axis ``row`` towards axis ``other``."""
    matrix = torch.diag(angle.new_ones(d))
    matrix[row, row] = matrix[other, other] = angle.cos()
    matrix[other, row], matrix[row, other] = angle.sin(), -angle.sin()
    return matrix
