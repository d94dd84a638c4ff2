"""A sum of stationary Matérn fields and noise, with its derivatives from the tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_besselk import matern_derivatives, matern_matrix

from ..solvers.conditionals import Conditionals
from .covariance import BlockCovariance, FirstDerivatives, Reductions, chunk_divisor_for
from .derivatives import from_matrices, reduced
from .geometry import Geometry
from .lags import Lags, ScaledLags
from .pairs import pairs_of
from .parameters import Parameters, Sites


@dataclass(frozen=True)
class MaternSum:
    """A ``Covariance`` and a ``Field``: the sum that ``Parameters`` describes. Derivatives that are
    not ``wanted`` may be left at 0. Any mask ``axes``, (components, axes), says which axes each
    component depends on."""

    geometry: Geometry
    parameters: Parameters
    wanted: Parameters
    fused: bool
    axes: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        return len(self.parameters.vector())

    @property
    def chunk_divisor(self) -> int:
        return chunk_divisor_for(len(self.present) * (self.geometry.size + 2))

    @property
    def present(self) -> list[int]:
        """The components that add to V or to a derivative."""
        return np.flatnonzero((self.parameters.variance > 0) | self.wanted.variance).tolist()

    def on(self, sites: Sites, rows: Tensor) -> BlockCovariance:
        return MaternBlocks(self, sites, rows)

    def term(self, c: int, lags: Lags) -> Any:
        return Term(self, c, lags)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        total = left.new_zeros(())
        for c in self.present:
            total = self.component(c, left, right).add_(total)
        return total

    def component(self, c: int, left: Tensor, right: Tensor) -> Tensor:
        nu, ranges = float(self.parameters.nu[c]), self._ranges(c).to(left)
        correlation = matern_matrix(nu, *self._sheared(c, left, right), lengthscale=ranges)
        return correlation.mul_(self.parameters.variance[c])

    def variance(self, points: Tensor) -> Tensor:
        return points.new_full(points.shape[:-1], self.parameters.variance.sum())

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
    """Compile a fused kernel for each number of derivatives that a ``Term`` asks for at once."""
    q = torch.ones(2, dtype=torch.float64, device=device)
    for count in range(1, 4):
        matern_derivatives(1.0, q, [(a, 0) for a in range(count)], fused=True)


class MaternBlocks:
    def __init__(self, model: MaternSum, sites: Sites, rows: Tensor) -> None:
        self._model, self._sites, self._rows = model, sites, rows
        self._pairs = pairs_of(rows.shape[1], rows.device)

    @cached_property
    def _terms(self) -> list["Term"]:
        if self._sites.points is None:
            return []
        model, points = self._model, self._sites.points[self._rows]
        shared, terms = Lags(model.geometry, self._pairs, points), []
        for c in model.present:
            own = None if model.axes is None else points * points.new_tensor(model.axes[c])
            lags = shared if own is None else Lags(model.geometry, self._pairs, own)
            terms.append(model.term(c, lags))
        return terms

    def matrix(self, derivatives_follow: bool) -> Tensor:
        noise = self._sites.noise(self._model.parameters, self._rows)
        if not self._terms:
            return torch.diag_embed(noise)
        first, *rest = self._terms
        entries = first.variance * first.correlation
        for term in rest:
            entries.add_(term.correlation, alpha=term.variance)
        matrix = self._pairs.spread(entries)
        matrix.diagonal(dim1=1, dim2=2).add_(noise)
        return matrix

    def first_derivatives(self, conditionals: Conditionals) -> FirstDerivatives:
        return from_matrices(conditionals, self._derivatives([True] * len(self._terms)))

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        ranges = [term.range_reductions(weights, columns) for term in self._terms]
        rest = self._derivatives([found is None for found in ranges])
        others = [reduced(weights, columns, *derivative) for derivative in rest]
        return Reductions.joined([found for found in ranges if found is not None] + others)

    def _derivatives(self, with_shapes: list[bool]) -> Iterator[tuple[int, Tensor]]:
        for term, with_shape in zip(self._terms, with_shapes, strict=True):
            for j, entries in term.first_derivatives(with_shape):
                yield j, self._pairs.spread(entries)
        indices = self._model.parameters.places()
        yield indices.nugget, self._sites.nugget_share[self._rows]
        if self._model.wanted.noise:
            yield indices.noise, self._sites.known_noise[self._rows]

    def curvature(self, weights: Tensor) -> Tensor:
        """Only the terms add: V is linear in the noise, and components share no parameter."""
        hessian = weights.new_zeros(self._model.size, self._model.size)
        folded = self._pairs.fold(weights)
        for term in self._terms:
            term.add_curvature(hessian, folded)
        return hessian


class Term:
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
        feature_sums = self._lags.sums(w * self._first[0])
        hessian[s, z] = hessian[z, s] = self._geometry.q_derivatives(self._z, feature_sums)
        in_shape = self._lags.moments(m_qq) + self._geometry.curvature(self._z, feature_sums)
        hessian[z, z] = self.variance * in_shape
        if with_nu:
            m_qnu, m_nunu = with_nu
            hessian[s, nu] = hessian[nu, s] = (w * self._first[1]).sum()
            mixed = self._geometry.q_derivatives(self._z, self._lags.sums(m_qnu))
            hessian[z, nu] = hessian[nu, z] = self.variance * mixed
            hessian[nu, nu] = self.variance * m_nunu.sum()
