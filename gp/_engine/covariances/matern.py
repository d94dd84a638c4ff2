"""A sum of stationary Matérn fields, with its derivatives from the tables."""

import collections
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_besselk import matern_derivatives, matern_matrix

from ..solvers.terms import Factors
from .covariance import Reductions
from .derivatives import reduced
from .geometry import Geometry
from .lags import Lags, ScaledLags
from .pairs import CrossPairs, Pairs, pairs_of
from .term import Columns, Term, TermBlocks


@dataclass(frozen=True)
class MaternSum(Term):
    """The fields that ``Parameters`` describes. Any mask ``axes``, (components, axes), says which
    axes each component depends on. It may be the part of a sum that has ``only`` some of them."""

    geometry: Geometry
    fused: bool
    axes: np.ndarray | None = field(default=None, kw_only=True)
    only: tuple[int, ...] | None = field(default=None, kw_only=True)

    @property
    def matrices(self) -> int:
        return len(self.present) * (self.geometry.size + 2)

    @property
    def present(self) -> list[int]:
        """The components that add to V or to a derivative."""
        found = np.flatnonzero((self.parameters.variance > 0) | self.wanted.variance).tolist()
        return [c for c in found if self.only is None or c in self.only]

    def stationary_parts(self) -> list[tuple[Term, Factors]] | None:
        """Components that read the same axes stay together."""
        alike = collections.defaultdict(list)
        for c in self.present:
            alike[self._factors(c)].append(c)
        return [(replace(self, only=tuple(some)), factors) for factors, some in alike.items()]

    def unlike_parts(self) -> list[tuple[Term, np.ndarray]]:
        if len(self.present) == 1 or (self.axes is None and self.geometry.size == 1):
            return []
        maps = [self.geometry.transform(self.parameters.shape[c]) for c in self.present]
        pairs = zip(self.present, maps, strict=True)
        return [(replace(self, only=(c,)), a[list(self._axes(c))]) for c, a in pairs]

    def _axes(self, c: int) -> tuple[int, ...]:
        every = range(len(self.geometry.groups))
        return tuple(k for k in every if self.axes is None or self.axes[c, k])

    def _factors(self, c: int) -> Factors:
        return (self._axes(c),)

    def on(self, points: Columns) -> TermBlocks:
        sites = points["sites"]
        return _Blocks(self, sites, pairs_of(sites.shape[1], sites.device))

    def across(self, left: Columns, right: Columns) -> TermBlocks:
        sites = torch.cat([left["sites"], right["sites"]], dim=1)
        return _Blocks(self, sites, CrossPairs(left["sites"].shape[1]))

    def on_pairs(self, c: int, lags: Lags) -> Any:
        return Component(self, c, lags)

    def between(self, left: Columns, right: Columns) -> Tensor:
        each = (self.component(c, left["sites"], right["sites"]) for c in self.present)
        return functools.reduce(Tensor.add_, each)

    def component(self, c: int, left: Tensor, right: Tensor) -> Tensor:
        nu, ranges = float(self.parameters.nu[c]), self._ranges(c).to(left)
        correlation = matern_matrix(nu, *self._sheared(c, left, right), lengthscale=ranges)
        return correlation.mul_(self.parameters.variance[c])

    def variance(self, points: Columns) -> Tensor:
        return points["sites"].new_full(points["sites"].shape[:-1], self.parameters.variance.sum())

    def _ranges(self, c: int) -> Tensor:
        ranges = np.exp(self.parameters.shape[c, self.geometry.groups])
        return torch.from_numpy(
            ranges if self.axes is None else np.where(self.axes[c], ranges, np.inf)
        )

    def _sheared(self, c: int, *points: Tensor) -> list[Tensor]:
        """U x, for the geometry's shear U. Ranges later divide only differences, to keep digits."""
        if not self.geometry.planes:
            return list(points)
        transform = self.geometry.transform(self.parameters.shape[c])
        shear = points[0].new_tensor(transform / np.diag(transform)[:, None])
        return [x @ shear.T for x in points]


def compile_look_ups(device: torch.device) -> None:
    """Compile a fused kernel for each number of derivatives that a component takes at once."""
    q = torch.ones(2, dtype=torch.float64, device=device)
    for count in range(1, 4):
        matern_derivatives(1.0, q, [(a, 0) for a in range(count)], fused=True)


class _Blocks(TermBlocks):
    def __init__(self, model: MaternSum, sites: Tensor, pairs: Pairs) -> None:
        self._pairs = pairs
        shared, self._components = Lags(model.geometry, self._pairs, sites), []
        for c in model.present:
            own = None if model.axes is None else sites * sites.new_tensor(model.axes[c])
            lags = shared if own is None else Lags(model.geometry, self._pairs, own)
            self._components.append(model.on_pairs(c, lags))

    def matrix(self, derivatives_follow: bool) -> Tensor:
        first, *rest = self._components
        entries = first.variance * first.correlation
        for each in rest:
            entries.add_(each.correlation, alpha=each.variance)
        return self._pairs.spread(entries)

    def _derivatives(self, component: Any, with_shape: bool) -> Iterator[tuple[int, Tensor]]:
        return ((j, self._pairs.spread(d)) for j, d in component.first_derivatives(with_shape))

    def derivatives(self) -> Iterator[tuple[int, Tensor]]:
        for each in self._components:
            yield from self._derivatives(each, True)

    def reductions(self, weights: Tensor, columns: Tensor) -> list[Reductions]:
        found = []
        for each in self._components:
            if ranges := each.range_reductions(weights, columns):
                found.append(ranges)
            found += [reduced(weights, columns, *d) for d in self._derivatives(each, not ranges)]
        return found

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        folded = self._pairs.fold(weights)
        for each in self._components:
            each.add_curvature(hessian, folded)


class Component:
    """One component, s M(nu, q(z)), at each pair of sites."""

    def __init__(self, model: MaternSum, c: int, lags: Lags) -> None:
        self._geometry, self._wanted = model.geometry, model.wanted.components(c)
        self._indices = model.parameters.places().components(c)
        values, self._fused = model.parameters.components(c), model.fused
        self.variance, self._z, self._nu = float(values.variance), values.shape, float(values.nu)
        self._lags = ScaledLags(lags, self._z)

    @cached_property
    def correlation(self) -> Tensor:
        return self._partials((0, 0))[0]

    def _partials(self, *orders: tuple[int, int]) -> list[Tensor]:
        """For each (a, b) in ``orders``, M differentiated a times in nu and b times in q."""
        return list(matern_derivatives(self._nu, self._lags.q, orders, fused=self._fused))

    @cached_property
    def _first(self) -> list[Tensor]:
        """M_q, and then M_nu if nu is wanted."""
        return self._partials((0, 1), (1, 0)) if self._wanted.nu else self._partials((0, 1))

    def range_reductions(self, weights: Tensor, columns: Tensor) -> Reductions | None:
        """The reductions for all the ranges at once, or None if their matrices must be formed."""
        if not self._lags.suit_products:
            return None
        gradient, products = self._lags.reduced(self.variance * self._first[0], weights, columns)
        return Reductions(self._indices.shape.tolist(), gradient, products)

    def first_derivatives(self, with_shape: bool) -> Iterator[tuple[int, Tensor]]:
        """Each wanted index, with d/ds = M, d/dz_i = s M_q q_i or d/dnu = s M_nu."""
        if self._wanted.variance:
            yield int(self._indices.variance), self.correlation
        for i in np.flatnonzero(self._wanted.shape & with_shape):
            q_i = self._geometry.q_derivative(self._z, self._lags.features, int(i))
            yield self._indices.shape[i], q_i.mul_(self._first[0]).mul_(self.variance)
        if self._wanted.nu:
            yield int(self._indices.nu), self.variance * self._first[1]

    def add_curvature(self, hessian: Tensor, w: Tensor) -> None:
        """Write into ``hessian`` the sums over pairs of w times the second derivatives:

        (s, z_i)     M_q q_i                        (s, nu)     M_nu
        (z_i, z_j)   s (M_qq q_i q_j + M_q q_ij)    (z_i, nu)   s M_qnu q_i    (nu, nu)   s M_nunu
        """
        s, nu = int(self._indices.variance), int(self._indices.nu)
        z = slice(self._indices.shape[0], self._indices.shape[-1] + 1)
        orders = [(0, 2), (1, 1), (2, 0)] if self._wanted.nu else [(0, 2)]
        m_qq, *with_nu = (partial.mul_(w) for partial in self._partials(*orders))
        moments, sums = self._lags.moments(m_qq, [w * self._first[0], *with_nu[:1]])
        feature_sums = sums[0]
        hessian[s, z] = hessian[z, s] = self._geometry.q_derivatives(self._z, feature_sums)
        in_shape = moments + self._geometry.curvature(self._z, feature_sums)
        hessian[z, z] = self.variance * in_shape
        if with_nu:
            hessian[s, nu] = hessian[nu, s] = (w * self._first[1]).sum()
            mixed = self._geometry.q_derivatives(self._z, sums[1])
            hessian[z, nu] = hessian[nu, z] = self.variance * mixed
            hessian[nu, nu] = self.variance * with_nu[1].sum()
