"""Prediction and simulation of a unit-variance field, given noisy values at the sites.

Both predictors take scaled points and return NumPy arrays. ``values`` has a column for each
quantity to be interpolated.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from torch import Tensor

from torch_besselk import matern_matrix

from .linalg import cholesky
from .memory import check_memory
from .neighbors import earlier_neighbors, nearest, ordering
from .statistics import Correlations, Point
from .vecchia import sets_per_chunk

# Entries in a block of cross-correlations or of variance probes: 32 MB.
_BLOCK_ENTRIES = 2**22
# New points that condition on each other at one time; their weights take about 100 MB.
_GROUP = 2**16
# Probes for the variance passed on by earlier new points: a relative error of sqrt(2 / 256) in
# that part at worst. Up to sqrt(_BLOCK_ENTRIES) new points each have their own, which is exact.
_PROBES = 256
# New points have no noise and may coincide with sites. This variance, a hundred times the rounding
# of a 60 x 60 correlation matrix, keeps their conditioning sets positive definite.
_FLOOR = 1e-12


class ExactKriging:
    def __init__(self, sites: Tensor, values: Tensor, point: Point) -> None:
        self._sites, self._nu = sites, point.nu
        matrix = matern_matrix(point.nu, sites)
        matrix.diagonal().add_(point.ratio)
        self._factor = cholesky(matrix)
        self._white = torch.linalg.solve_triangular(self._factor, values, upper=False)
        self.group = max(1, _BLOCK_ENTRIES // max(1, len(sites)))

    def _cross(self, points: Tensor) -> Tensor:
        cross = matern_matrix(self._nu, points, self._sites).T
        return torch.linalg.solve_triangular(self._factor, cross, upper=False)

    def predict(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        cross = self._cross(points)
        variance = (1 - cross.square().sum(0)).clamp(min=0)
        return (cross.T @ self._white).cpu().numpy(), variance.cpu().numpy()

    def simulate(self, points: Tensor, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The interpolated values, and draws of their error."""
        check_memory(len(points), 6, points.device, "Simulating")
        cross = self._cross(points)
        covariance = matern_matrix(self._nu, points) - cross.T @ cross
        root, singular = torch.linalg.cholesky_ex(covariance)
        if singular:  # as it is for smooth fields on fine grids
            eigenvalues, vectors = torch.linalg.eigh(covariance)
            root = vectors * eigenvalues.clamp(min=0).sqrt()
        errors = root @ root.new_tensor(normals)
        return (cross.T @ self._white).cpu().numpy(), errors.cpu().numpy()


class VecchiaKriging:
    """New points are put in max-min order, and each is conditioned on its nearest sites and its
    nearest earlier new points. The latter carry information across gaps."""

    group = _GROUP

    def __init__(self, sites: Tensor, values: Tensor, point: Point, neighbors: int) -> None:
        self._sites, self._values, self._point, self._neighbors = sites, values, point, neighbors

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._sites.cpu().numpy())

    def predict(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        system, means, deviations, place = self._regressions(points)
        count = len(deviations)
        probes = min(count, max(_PROBES, _BLOCK_ENTRIES // count))
        rng = np.random.default_rng(0)
        colour, signed = rng.permutation(count) % probes, deviations * rng.choice([-1, 1], count)
        variance = deviations**2
        for colours in np.array_split(np.arange(probes), count * probes // _BLOCK_ENTRIES + 1):
            shocks = signed[:, None] * (colour[:, None] == colours)
            variance += np.square(_solve(system, shocks) - shocks).sum(1)
        return _solve(system, means)[place], variance[place]

    def simulate(self, points: Tensor, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, means, deviations, place = self._regressions(points)
        errors = _solve(system, deviations[:, None] * normals[: len(deviations)])
        return _solve(system, means)[place], errors[place]

    def _regressions(
        self, points: Tensor
    ) -> tuple[scipy.sparse.csc_array, np.ndarray, np.ndarray, np.ndarray]:
        """For the distinct points, in order: I less the weights on earlier ones, what the sites
        contribute, and the conditional standard deviations. Last, each given point's place."""
        distinct, copies = np.unique(points.cpu().numpy(), axis=0, return_inverse=True)
        search, order = ordering(distinct)
        rows = np.arange(len(distinct))
        earlier = earlier_neighbors(search[order], rows, min(self._neighbors, len(rows)))
        new = points.new_tensor(distinct[order])
        size = sets_per_chunk(2 * self._neighbors + 1, points.device)
        parts = [
            self._regress(new, slice(start, start + size), earlier[start : start + size])
            for start in range(0, len(new), size)
        ]
        weights, means, deviations = (np.concatenate(part) for part in zip(*parts, strict=True))
        real = earlier >= 0
        entries = (-weights[real], (np.nonzero(real)[0].astype(np.int32), earlier[real]))
        system = scipy.sparse.csc_array(entries, shape=(len(new), len(new)))
        system = system + scipy.sparse.eye_array(len(new), format="csc")
        return system, means, deviations, np.argsort(order)[copies.ravel()]

    def _regress(self, new: Tensor, rows: slice, earlier: np.ndarray) -> list[np.ndarray]:
        here, count = new[rows], min(self._neighbors, len(self._sites))
        found = nearest(self._tree, here.cpu().numpy(), count)[1] if count else earlier[:, :0]
        observed, previous = (
            torch.as_tensor(a, device=new.device).long() for a in (found, earlier)
        )
        members = torch.cat([self._sites[observed], new[previous], here[:, None]], dim=1)
        matrix = Correlations(
            members, Point(self._point.transform, self._point.nu, _FLOOR), 0
        ).matrix()
        # Padding is cut loose from the rest, so that it gets no weight.
        real = torch.nn.functional.pad(previous >= 0, (count, 1), value=True)
        matrix *= real[:, :, None] & real[:, None]
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += ~real
        diagonal[:, :count] += self._point.ratio
        factor = cholesky(matrix)
        weights = torch.linalg.solve_triangular(
            factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False
        )
        means = weights[..., :count] @ self._values[observed]
        return [
            t.cpu().numpy().copy() for t in (weights[:, 0, count:], means[:, 0], factor[:, -1, -1])
        ]


def _solve(system: scipy.sparse.csc_array, columns: np.ndarray) -> np.ndarray:
    return spsolve_triangular(system, columns, lower=True, unit_diagonal=True)
