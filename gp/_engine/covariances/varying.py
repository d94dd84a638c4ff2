"""A sum of Matérn fields whose sigma, rho or nu changes with place.

A component is s K(m_0, m_1, m_2, q), in which q is the squared scaled distance and each m_f is the
mean of a site's term u_f over the pair's two ends. The terms are those of ``local_matern.Local``.
They depend on the log-factors, which are linear in the coefficients of the radial basis. So with
J_f the Jacobian of u_f, and K_f the matrix of dK / dm_f, a parameter of the terms has

    K_j = sum_f (diag(J_fj) K_f + K_f diag(J_fj)) / 2.

Derivatives of K in m and q, and of u in the log-factors, are elementwise and come from autograd.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .covariance import Reductions
from .derivatives import SiteDerivative
from .local_matern import Local, covariance, local_terms
from .matern import MaternSum
from .pairs import Pairs, pairs_of
from .parameters import Parameters
from .radial_basis import RadialBasis
from .term import Columns, TermBlocks

QUANTITIES = ("sigma", "rho", "nu")
# Pairs are differentiated this many at a time, which bounds autograd's memory.
_PAIRS = 2**17
_Q = len(Local._fields)  # the index of q among K's arguments


@dataclass(frozen=True)
class VaryingSum(MaternSum):
    """A ``MaternSum`` in which ``variation[c, i]`` weighs the basis for log ``varying[i]``."""

    basis: RadialBasis
    varying: Sequence[str]

    def log_factors(self, c: int, basis: Tensor) -> list[Tensor]:
        """The log-factors of sigma, rho and nu in component c, from the values of the basis."""
        fields = basis @ basis.new_tensor(self.parameters.variation[c].T)
        by_name = dict(zip(self.varying, fields.unbind(-1), strict=True))
        return [by_name.get(name, torch.zeros_like(basis[..., 0])) for name in QUANTITIES]

    def logs(self, c: int, basis: Tensor) -> list[Tensor]:
        """What ``local_terms`` takes: the log-factors, but the log of nu itself."""
        log_sigma, log_rho, nu_factor = self.log_factors(c, basis)
        return [log_sigma, log_rho, nu_factor + np.log(self.parameters.nu[c])]

    def stationary_parts(self) -> None:
        return None

    def on(self, points: Columns) -> TermBlocks:
        return _Blocks(self, points["sites"])

    def between(self, ours: Columns, theirs: Columns) -> Tensor:
        left, right = ours["sites"], theirs["sites"]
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

    def variance(self, points: Columns) -> Tensor:
        basis, variances = self.basis.at(points["sites"]), self.parameters.variance
        squares = [
            variances[c] * torch.exp(2 * self.log_factors(c, basis)[0]) for c in self.present
        ]
        return torch.stack(squares).sum(0)


class _Blocks(TermBlocks):
    by_site = True

    def __init__(self, model: VaryingSum, sites: Tensor) -> None:
        self._pairs = pairs = pairs_of(sites.shape[1], sites.device, True)
        invariants = model.geometry.invariants(pairs.differences(sites))
        basis = model.basis.at(sites)
        self._components = [_Component(model, c, pairs, invariants, basis) for c in model.present]

    def matrix(self, derivatives_follow: bool) -> Tensor:
        entries = [each.variance * each.value(derivatives_follow) for each in self._components]
        return self._pairs.spread(torch.stack(entries).sum(0))

    def derivatives(self) -> Iterator[SiteDerivative]:
        return (term for each in self._components for term in each.first_derivatives())

    def reductions(self, weights: Tensor, columns: Tensor) -> list[Reductions]:
        return [term.reductions(weights, columns) for term in self.derivatives()]

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        for each in self._components:
            each.add_curvature(hessian, weights)


class _Component:
    """One component. Its site terms' parameters are nu, and then the basis's coefficients."""

    def __init__(
        self, model: VaryingSum, c: int, pairs: Pairs, invariants: Tensor, basis: Tensor
    ) -> None:
        values, indices = model.parameters.components(c), model.parameters.places().components(c)
        self._geometry, self._z, self._nu = model.geometry, values.shape, float(values.nu)
        self._pairs, self._d = pairs, len(model.geometry.units)
        self.variance = float(values.variance)
        self._s, self._shape = int(indices.variance), indices.shape.tolist()
        self._indices = [int(indices.nu), *indices.variation.ravel().tolist()]
        self._logs, self._design = model.logs(c, basis), _design(model.varying, values, basis)
        self._features, q = model.geometry.features(self._z, invariants)
        means = [torch.add(*pairs.ends(term)) / 2 for term in local_terms(self._logs, self._d)]
        self._arguments = [*means, q]

    def value(self, from_derivative: bool) -> Tensor:
        return self._first[0] / 2 if from_derivative else self._kernel(0)[0]

    def _kernel(self, order: int) -> list[Tensor]:
        def k(*arguments: Tensor) -> Tensor:
            return covariance(Local(*arguments[:_Q]), arguments[_Q], self._d, order)

        return _elementwise(k, self._arguments, order)

    def _local_term(self, f: int, order: int) -> list[Tensor]:
        return _elementwise(lambda *logs: local_terms(logs, self._d)[f], self._logs, order)

    @cached_property
    def _first(self) -> list[Tensor]:
        return self._kernel(1)

    @cached_property
    def _jacobians(self) -> list[Tensor]:
        """J_f, each (blocks, sites, parameters)."""
        in_logs = (torch.stack(self._local_term(f, 1)) for f in range(_Q))
        return [(by_log[..., None] * self._design).sum(0) for by_log in in_logs]

    def first_derivatives(self) -> list[SiteDerivative]:
        """The terms of the derivatives of s K. The one in s is K itself, which is K_0 / 2."""
        spread, s = self._pairs.spread, self.variance
        amplitude, *others = self._jacobians
        ones = torch.ones_like(amplitude[..., :1])
        with_variance = torch.cat([ones / 2, s * amplitude], dim=-1)
        terms = [SiteDerivative([self._s, *self._indices], spread(self._first[0]), with_variance)]
        for k_f, jacobian in zip(self._first[1:_Q], others, strict=True):
            terms.append(SiteDerivative(self._indices, spread(k_f), s * jacobian))
        in_shape = self._geometry.q_derivatives(self._z, self._features)
        for j, q_i in zip(self._shape, in_shape, strict=True):
            terms.append(SiteDerivative([j], spread(self._first[_Q] * q_i), s * ones))
        return terms

    def add_curvature(self, hessian: Tensor, weights: Tensor) -> None:
        """The Hessian of <W, s K> is s times that of <W, K>, bordered by its gradient. With * for
        the entrywise product and R(X) for the row sums of W * X, the blocks for K are

        terms, terms    sum_fg J_f^T (diag R(K_fg) + W * K_fg) J_g / 2 + sum_f R(K_f) . u_f''
        terms, z_i      sum_f J_f^T R(K_fq q_i)
        z_i, z_j        <W, K_qq q_i q_j + K_q q_ij>
        """
        jacobians, geometry, w = self._jacobians, self._geometry, self._pairs.fold(weights)
        second = _symmetric(self._kernel(2), _Q + 1)
        dq = geometry.q_derivatives(self._z, self._features)

        def weighted(entries: Tensor) -> Tensor:
            return weights * self._pairs.spread(entries)

        def chained(row_sums: Sequence[Tensor]) -> Tensor:
            pairs = zip(row_sums, jacobians, strict=True)
            return torch.stack([r.flatten() @ j.flatten(0, 1) for r, j in pairs]).sum(0)

        row_sums = [weighted(k_f).sum(-1) for k_f in self._first[:_Q]]
        gradient, among_terms = chained(row_sums), self._local_curvature(row_sums)
        for f, g in itertools.combinations_with_replacement(range(_Q), 2):
            matrix = weighted(second[f][g])
            matrix.diagonal(dim1=1, dim2=2).add_(matrix.sum(-1))
            block = jacobians[f].flatten(0, 1).T @ (matrix @ jacobians[g]).flatten(0, 1) / 2
            among_terms += block if f == g else block + block.T
        among_terms[0, 0] -= gradient[0] / self._nu  # log nu is not linear in nu
        mixed = [chained([weighted(k_fq * q_i).sum(-1) for k_fq in second[_Q][:_Q]]) for q_i in dq]
        feature_sums = (self._features * (w * self._first[_Q])).flatten(1).sum(1)
        among_shape = (dq * (w * second[_Q][_Q])).flatten(1) @ dq.flatten(1).T
        among_shape += geometry.curvature(self._z, feature_sums)

        cross = torch.stack(mixed)
        top, bottom = torch.cat([among_terms, cross.T], 1), torch.cat([cross, among_shape], 1)
        indices = torch.tensor(self._indices + self._shape, device=hessian.device)
        hessian[indices[:, None], indices] = self.variance * torch.cat([top, bottom])
        border = torch.cat([gradient, geometry.q_derivatives(self._z, feature_sums)])
        hessian[self._s, indices] = hessian[indices, self._s] = border

    def _local_curvature(self, row_sums: Sequence[Tensor]) -> Tensor:
        """The Hessian's part sum_f R(K_f) . u_f'', by the chain rule through the logs."""
        count, design = len(QUANTITIES), self._design.flatten(1, 2)
        by_term = (torch.stack(self._local_term(f, 2)) * r for f, r in enumerate(row_sums))
        second = _symmetric(list(torch.stack(list(by_term)).sum(0).flatten(1)), count)
        pairs = itertools.product(range(count), repeat=2)
        blocks = [design[g].T @ (second[g][h][:, None] * design[h]) for g, h in pairs]
        return torch.stack(blocks).sum(0)


def _design(varying: Sequence[str], values: Parameters, basis: Tensor) -> Tensor:
    """The Jacobian of the three logs in nu and the coefficients: (3, blocks, sites, parameters)."""
    design = basis.new_zeros(len(QUANTITIES), *basis.shape[:-1], 1 + values.variation.size)
    design[QUANTITIES.index("nu"), ..., 0] = 1 / float(values.nu)
    for name, columns in zip(varying, design[..., 1:].split(basis.shape[-1], -1), strict=True):
        columns[QUANTITIES.index(name)] = basis
    return design


def _elementwise(function: Callable[..., Tensor], inputs: list[Tensor], order: int) -> list[Tensor]:
    """By ``order``: a function's value, its gradient, or its Hessian's upper triangle by rows."""

    def gradient(output: Tensor, leaves: Sequence[Tensor], again: bool) -> Sequence[Tensor]:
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
                found = gradient(found[0], leaves, order > 1)
            if order > 1:
                rows = [gradient(first, leaves[f:], False) for f, first in enumerate(found)]
                found = [entry for row in rows for entry in row]
        pieces.append([tensor.detach() for tensor in found])
    return [torch.cat(parts).view(inputs[0].shape) for parts in zip(*pieces, strict=True)]


def _symmetric(upper: list[Tensor], size: int) -> list[list[Tensor]]:
    entries = dict(zip(itertools.combinations_with_replacement(range(size), 2), upper, strict=True))
    return [[entries[min(f, g), max(f, g)] for g in range(size)] for f in range(size)]
