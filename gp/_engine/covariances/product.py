"""A sum of separable fields: each is a product of Matérn correlations over groups of axes.

A component is s P, with P the product over groups g of M(nu_g, q_g). A group's log range z and its
order enter its own factor alone, and dq / dz = -2 q. So a first derivative of P is P times the
factor's derivative over the factor. A second derivative in two groups has both their ratios, and
one within a group has the factor's second derivative over the factor.
"""

import functools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_besselk import matern_derivatives, matern_matrix

from ..solvers.terms import Factors
from .lags import Lags
from .matern import MaternSum

# A factor below this is 0 to the tables' accuracy, and so are its derivatives.
_LEAST_FACTOR = 1e-100


class ProductSum(MaternSum):
    """A ``MaternSum`` whose ``nu`` has an entry for each component and group."""

    @property
    def matrices(self) -> int:
        return len(self.present) * (2 * self.geometry.size + 1)

    def _factors(self, c: int) -> Factors:
        (axes,), groups = super()._factors(c), self.geometry.groups
        each = (tuple(k for k in axes if groups[k] == g) for g in range(self.geometry.ranges))
        return tuple(filter(None, each))

    def on_pairs(self, c: int, lags: Lags) -> "_Product":
        return _Product(self, c, lags)

    def component(self, c: int, left: Tensor, right: Tensor) -> Tensor:
        groups, ranges = np.array(self.geometry.groups), self._ranges(c).to(left)
        total = left.new_full((), self.parameters.variance[c])
        for group, nu in enumerate(self.parameters.nu[c].tolist()):
            axes = np.flatnonzero(groups == group).tolist()
            factor = matern_matrix(nu, left[..., axes], right[..., axes], lengthscale=ranges[axes])
            total = factor.mul_(total)
        return total


class _Product:
    """One component at each pair of sites."""

    def __init__(self, model: ProductSum, c: int, lags: Lags) -> None:
        self._wanted = model.wanted.components(c)
        self._indices = model.parameters.places().components(c)
        values, self._fused = model.parameters.components(c), model.fused
        self.variance, self._nu = float(values.variance), values.nu.tolist()
        self._q = model.geometry.features(values.shape, lags.invariants)[0]

    def _partials(self, group: int, *orders: tuple[int, int]) -> Tensor:
        return matern_derivatives(self._nu[group], self._q[group], orders, fused=self._fused)

    @cached_property
    def _factors(self) -> list[Tensor]:
        return [self._partials(group, (0, 0))[0] for group in range(len(self._nu))]

    @cached_property
    def correlation(self) -> Tensor:
        return functools.reduce(torch.mul, self._factors)

    def _over_factor(self, group: int, derivatives: Tensor) -> Tensor:
        factor = self._factors[group]
        return derivatives.div_(factor.masked_fill(factor.abs() < _LEAST_FACTOR, torch.inf))

    @cached_property
    def _ratios(self) -> dict[int, Tensor]:
        """Each first derivative of log P that may be wanted, by its parameter's index."""
        ratios = {}
        for group in np.flatnonzero(self._wanted.shape | self._wanted.nu).tolist():
            orders = [(0, 1), (1, 0)] if self._wanted.nu[group] else [(0, 1)]
            in_q, *in_nu = self._over_factor(group, self._partials(group, *orders))
            ratios[int(self._indices.shape[group])] = in_q.mul_(self._q[group]).mul_(-2)
            ratios |= {int(self._indices.nu[group]): each for each in in_nu}
        return ratios

    def range_reductions(self, weights: Tensor, columns: Tensor) -> None:
        return None

    def first_derivatives(self, with_shape: bool) -> Iterator[tuple[int, Tensor]]:
        if self._wanted.variance:
            yield int(self._indices.variance), self.correlation
        for j, ratio in self._ratios.items():
            yield j, (ratio * self.correlation).mul_(self.variance)

    def add_curvature(self, hessian: Tensor, w: Tensor) -> None:
        """Write into ``hessian`` the sums over pairs of w times the second derivatives. A factor's
        own are M_zz = 4 q^2 M_qq - 2 M_z, M_znu = -2 q M_qnu and M_nunu."""
        if not self._ratios:
            return
        s, at = int(self._indices.variance), torch.tensor(list(self._ratios), device=w.device)
        w, ratios = w * self.correlation, torch.stack(list(self._ratios.values())).flatten(1)
        weighted = ratios * w.flatten()
        hessian[s, at] = hessian[at, s] = weighted.sum(1)
        hessian[at[:, None], at] = self.variance * weighted @ ratios.T
        for group, (z, nu) in enumerate(zip(self._indices.shape, self._indices.nu, strict=True)):
            if z not in self._ratios:
                continue
            orders = [(0, 2), (1, 1), (2, 0)] if nu in self._ratios else [(0, 2)]
            in_qq, *with_nu = self._over_factor(group, self._partials(group, *orders)).mul_(w)
            q = self._q[group]
            hessian[z, z] = self.variance * (4 * (in_qq * q * q).sum() - 2 * hessian[s, z])
            if with_nu:
                hessian[z, nu] = hessian[nu, z] = -2 * self.variance * (with_nu[0] * q).sum()
                hessian[nu, nu] = self.variance * with_nu[1].sum()
