"""A sum of Matérn fields whose sigma, rho or nu changes with place.

A component is s K(m_0, m_1, m_2, q), in which q is the squared scaled distance and each m_f is the
mean of a site's term u_f over the pair's two ends. The terms are those of ``local_matern.Local``.
They depend on the log-factors, which are linear in the coefficients of the bumps. So with J_f the
Jacobian of u_f, and K_f the matrix of dK / dm_f, a parameter of the terms has

    K_j = sum_f (diag(J_fj) K_f + K_f diag(J_fj)) / 2.

Derivatives of K in m and q, and of u in the log-factors, are elementwise and come from autograd.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals
from .covariance import BlockCovariance, Reductions, Slopes
from .derivatives import SiteSlope, from_sites
from .local_matern import Local, covariance, local_terms
from .matern import MaternSum
from .pairs import Pairs, pairs_of
from .parameters import Parameters, Sites
from .radial_basis import RadialBasis

QUANTITIES = ("sigma", "rho", "nu")
# Pairs are differentiated this many at a time, which bounds autograd's memory.
_PAIRS = 2**17
_Q = len(Local._fields)  # the place of q among K's arguments


@dataclass(frozen=True)
class VaryingSum(MaternSum):
    """``parameters.variation[c, i]`` are the coefficients of the log-factor of ``varying[i]``."""

    basis: RadialBasis
    varying: Sequence[str]

    def log_factors(self, c: int, basis: Tensor) -> list[Tensor]:
        """Of sigma, rho and nu, from the bumps' values."""
        fields = basis @ basis.new_tensor(self.parameters.variation[c].T)
        by_name = dict(zip(self.varying, fields.unbind(-1), strict=True))
        return [by_name.get(name, torch.zeros_like(basis[..., 0])) for name in QUANTITIES]

    def logs(self, c: int, basis: Tensor) -> list[Tensor]:
        """What ``local_terms`` takes: the log-factors, but the log of nu itself."""
        log_sigma, log_rho, nu_factor = self.log_factors(c, basis)
        return [log_sigma, log_rho, nu_factor + np.log(self.parameters.nu[c])]

    def on(self, sites: Sites, rows: Tensor) -> BlockCovariance:
        return super().on(sites, rows) if sites.points is None else _Blocks(self, sites, rows)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        d, total = left.shape[-1], left.new_zeros(())
        pairs = pairs_of(left.shape[-2], left.device, True) if right is left else None

        def ends(a: Tensor, b: Tensor) -> Sequence[Tensor]:
            return pairs.ends(a) if pairs else (a[..., :, None], b[..., None, :])

        axes = zip(left.unbind(-1), right.unbind(-1), strict=True)
        invariants = self.geometry.invariants(torch.sub(*ends(a, b)) for a, b in axes)
        for c in self.present:
            terms = (local_terms(self.logs(c, self.basis.at(x)), d) for x in (left, right))
            mean = Local(*(torch.add(*ends(a, b)) / 2 for a, b in zip(*terms, strict=True)))
            q = self.geometry.features(self.parameters.shape[c], invariants)[1]
            total = total + self.parameters.variance[c] * covariance(mean, q, d)
        return pairs.spread(total) if pairs else total

    def variance(self, points: Tensor) -> Tensor:
        basis, variances = self.basis.at(points), self.parameters.variance
        squares = [
            variances[c] * torch.exp(2 * self.log_factors(c, basis)[0]) for c in self.present
        ]
        return torch.stack(squares).sum(0)


class _Blocks:
    def __init__(self, model: VaryingSum, sites: Sites, rows: Tensor) -> None:
        assert sites.points is not None
        self._model, self._sites, self._rows = model, sites, rows
        self._pairs, points = pairs_of(rows.shape[1], rows.device, True), sites.points[rows]
        invariants = model.geometry.invariants(self._pairs.differences(points))
        basis = model.basis.at(points)
        self._terms = [_Term(model, c, self._pairs, invariants, basis) for c in model.present]

    def matrix(self, slopes_follow: bool) -> Tensor:
        entries = torch.stack(
            [term.variance * term.value(slopes_follow) for term in self._terms]
        ).sum(0)
        matrix = self._pairs.spread(entries)
        matrix.diagonal(dim1=1, dim2=2).add_(self._sites.noise(self._model.parameters, self._rows))
        return matrix

    def slopes(self, conditionals: Conditionals) -> Slopes:
        return from_sites(conditionals, self._site_slopes())

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        return Reductions.joined([s.reductions(weights, columns) for s in self._site_slopes()])

    def _site_slopes(self) -> list[SiteSlope]:
        places, share = self._model.parameters.places(), self._sites.nugget_share[self._rows]
        ones = torch.ones_like(share[..., None])
        noise = [SiteSlope([places.nugget], share, ones)]
        if self._model.wanted.noise:
            noise.append(SiteSlope([places.noise], self._sites.known_noise[self._rows], ones))
        return [slope for term in self._terms for slope in term.slopes()] + noise

    def curvature(self, weights: Tensor) -> Tensor:
        hessian = weights.new_zeros(self._model.size, self._model.size)
        for term in self._terms:
            term.add_curvature(hessian, weights)
        return hessian


class _Term:
    """One component. Its terms' parameters are nu, and then the bumps' coefficients."""

    def __init__(
        self, model: VaryingSum, c: int, pairs: Pairs, invariants: Tensor, basis: Tensor
    ) -> None:
        own, places = model.parameters.components(c), model.parameters.places().components(c)
        self._geometry, self._z, self._nu = model.geometry, own.shape, float(own.nu)
        self._pairs, self._d, self.variance = pairs, len(model.geometry.units), float(own.variance)
        self._s, self._shape = int(places.variance), places.shape.tolist()
        self._places = [int(places.nu), *places.variation.ravel().tolist()]
        self._logs, self._design = model.logs(c, basis), _design(model.varying, own, basis)
        self._features, q = model.geometry.features(self._z, invariants)
        means = [torch.add(*pairs.ends(term)) / 2 for term in local_terms(self._logs, self._d)]
        self._arguments = [*means, q]

    def value(self, from_slopes: bool) -> Tensor:
        return self._first[0] / 2 if from_slopes else self._kernel(0)[0]

    def _kernel(self, order: int) -> list[Tensor]:
        def k(*arguments: Tensor) -> Tensor:
            return covariance(Local(*arguments[:_Q]), arguments[_Q], self._d, order)

        return _elementwise(k, self._arguments, order)

    def _site_term(self, f: int, order: int) -> list[Tensor]:
        return _elementwise(lambda *logs: local_terms(logs, self._d)[f], self._logs, order)

    @cached_property
    def _first(self) -> list[Tensor]:
        return self._kernel(1)

    @cached_property
    def _jacobians(self) -> list[Tensor]:
        """J_f, each (blocks, sites, parameters)."""
        slopes = (torch.stack(self._site_term(f, 1)) for f in range(_Q))
        return [(by_log[..., None] * self._design).sum(0) for by_log in slopes]

    def slopes(self) -> list[SiteSlope]:
        """The slope in s is K itself, which is K_0 / 2."""
        spread, s, (amplitude, *others) = self._pairs.spread, self.variance, self._jacobians
        ones = torch.ones_like(amplitude[..., :1])
        with_variance = torch.cat([ones / 2, s * amplitude], dim=-1)
        slopes = [SiteSlope([self._s, *self._places], spread(self._first[0]), with_variance)]
        for k_f, jacobian in zip(self._first[1:_Q], others, strict=True):
            slopes.append(SiteSlope(self._places, spread(k_f), s * jacobian))
        for place, q_i in zip(
            self._shape, self._geometry.slopes(self._z, self._features), strict=True
        ):
            slopes.append(SiteSlope([place], spread(self._first[_Q] * q_i), s * ones))
        return slopes

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        """The Hessian of <W, s K> is s times that of <W, K>, bordered by its gradient. With * for
        the entrywise product and R(X) for the row sums of W * X, the blocks for K are

        terms, terms    sum_fg J_f^T (diag R(K_fg) + W * K_fg) J_g / 2 + sum_f R(K_f) . u_f''
        terms, z_i      sum_f J_f^T R(K_fq q_i)
        z_i, z_j        <W, K_qq q_i q_j + K_q q_ij>
        """
        jacobians, geometry, w = self._jacobians, self._geometry, self._pairs.fold(weights)
        second = _symmetric(self._kernel(2), _Q + 1)
        q_slopes = geometry.slopes(self._z, self._features)

        def weighted(entries: Tensor) -> Tensor:
            return weights * self._pairs.spread(entries)

        def pulled(row_sums: Sequence[Tensor]) -> Tensor:
            pairs = zip(row_sums, jacobians, strict=True)
            return torch.stack([r.flatten() @ j.flatten(0, 1) for r, j in pairs]).sum(0)

        row_sums = [weighted(k_f).sum(-1) for k_f in self._first[:_Q]]
        gradient, among_terms = pulled(row_sums), self._terms_own_curvature(row_sums)
        for f, g in itertools.combinations_with_replacement(range(_Q), 2):
            matrix = weighted(second[f][g])
            matrix.diagonal(dim1=1, dim2=2).add_(matrix.sum(-1))
            block = jacobians[f].flatten(0, 1).T @ (matrix @ jacobians[g]).flatten(0, 1) / 2
            among_terms += block if f == g else block + block.T
        among_terms[0, 0] -= gradient[0] / self._nu  # log nu is not linear in nu
        mixed = [
            pulled([weighted(k_fq * q_i).sum(-1) for k_fq in second[_Q][:_Q]]) for q_i in q_slopes
        ]
        pulls = (self._features * (w * self._first[_Q])).flatten(1).sum(1)
        among_shape = (q_slopes * (w * second[_Q][_Q])).flatten(1) @ q_slopes.flatten(1).T
        among_shape += geometry.curvature(self._z, pulls)

        cross = torch.stack(mixed)
        whole = torch.cat(
            [torch.cat([among_terms, cross.T], 1), torch.cat([cross, among_shape], 1)]
        )
        places = torch.tensor(self._places + self._shape, device=hessian.device)
        hessian[places[:, None], places] = self.variance * whole
        border = torch.cat([gradient, geometry.slopes(self._z, pulls)])
        hessian[self._s, places] = hessian[places, self._s] = border

    def _terms_own_curvature(self, row_sums: Sequence[Tensor]) -> Tensor:
        """sum_f R(K_f) . u_f'', through the logs."""
        count, design = len(QUANTITIES), self._design.flatten(1, 2)
        by_term = (torch.stack(self._site_term(f, 2)) * r for f, r in enumerate(row_sums))
        second = _symmetric(list(torch.stack(list(by_term)).sum(0).flatten(1)), count)
        pairs = itertools.product(range(count), repeat=2)
        return torch.stack(
            [design[g].T @ (second[g][h][:, None] * design[h]) for g, h in pairs]
        ).sum(0)


def _design(varying: Sequence[str], own: Parameters, basis: Tensor) -> Tensor:
    """The Jacobian of the three logs in nu and the coefficients: (3, blocks, sites, parameters)."""
    design = basis.new_zeros(len(QUANTITIES), *basis.shape[:-1], 1 + own.variation.size)
    design[QUANTITIES.index("nu"), ..., 0] = 1 / float(own.nu)
    for name, columns in zip(varying, design[..., 1:].split(basis.shape[-1], -1), strict=True):
        columns[QUANTITIES.index(name)] = basis
    return design


def _elementwise(function: Callable[..., Tensor], inputs: list[Tensor], order: int) -> list[Tensor]:
    """Its value; its first derivatives; or the upper triangle of its second ones, by rows."""

    def slopes(output: Tensor, leaves: Sequence[Tensor], again: bool) -> Sequence[Tensor]:
        if not output.requires_grad:
            return [torch.zeros_like(output) for _ in leaves]
        return torch.autograd.grad(
            output.sum(), leaves, retain_graph=True, create_graph=again, materialize_grads=True
        )

    pieces = []
    for part in zip(*(tensor.reshape(-1).split(_PAIRS) for tensor in inputs), strict=True):
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [tensor.clone().requires_grad_(order > 0) for tensor in part]
            found: Sequence[Tensor] = [function(*leaves)]
            if order > 0:
                found = slopes(found[0], leaves, order > 1)
            if order > 1:
                found = [
                    s for f, first in enumerate(found) for s in slopes(first, leaves[f:], False)
                ]
        pieces.append([tensor.detach() for tensor in found])
    return [torch.cat(parts).view(inputs[0].shape) for parts in zip(*pieces, strict=True)]


def _symmetric(upper: list[Tensor], size: int) -> list[list[Tensor]]:
    entries = dict(zip(itertools.combinations_with_replacement(range(size), 2), upper, strict=True))
    return [[entries[min(f, g), max(f, g)] for g in range(size)] for f in range(size)]
