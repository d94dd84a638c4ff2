"""First derivatives of a covariance, reduced to traces, in the notation of ``Conditionals``."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals
from ..solvers.latents import LatentConditionals
from ..solvers.linalg import cholesky_inverse
from .covariance import FirstDerivatives, Reductions


def from_matrices(
    conditionals: Conditionals, matrices: Iterable[tuple[int, Tensor]]
) -> FirstDerivatives:
    """Reduce pairs of an index j and V_j, or only its diagonal (blocks, sites). They are used one
    at a time, so a generator need not hold them all, and they may be overwritten."""
    indices, logdets, products, halves, latent_terms = [], [], [], [], []
    latent = conditionals if isinstance(conditionals, LatentConditionals) else None
    n_conditioning = conditionals.n_conditioning
    is_exact = not (n_conditioning or latent)
    for j, matrix in matrices:
        if latent and matrix.dim() == 3:
            latent.add_knot_noise(matrix)
        if is_exact:  # V^-1 V_j, which costs half as much as G_j
            half = _times(conditionals.precision, matrix)
        else:  # G_j = A V_j L^-T, the response rows of S_j = L^-1 V_j L^-T
            half = conditionals.whiten(_times(conditionals.root, matrix).mT).mT
        indices.append(j)
        logdets.append(half[..., n_conditioning:].diagonal(dim1=1, dim2=2).sum())
        products.append(_times(conditionals.alphas.mT, matrix).mT)
        halves.append(half)
        if latent:
            latent_terms.append(latent.latent_terms(half, _times(latent.correction, matrix)))
    if is_exact:
        traces = _traces(halves)
        return FirstDerivatives(indices, torch.stack(logdets), traces, torch.stack(products))
    g_c = _rows([half[..., :n_conditioning] for half in halves])
    g_r = _rows([half[..., n_conditioning:] for half in halves])
    # The traces are <S_j, S_k> less the same over the conditioning set. The conditioning columns
    # of G_j stand for their mirror image too, and so count twice.
    traces, latents = 2 * (g_c @ g_c.T) + g_r @ g_r.T, None
    if latent_terms:
        latents, each_h = zip(*latent_terms, strict=True)
        cross = _rows(each_h) @ _rows(halves).T
        traces = traces - 2 * (cross + cross.T)
    return FirstDerivatives(indices, torch.stack(logdets), traces, torch.stack(products), latents)


def _rows(tensors: Sequence[Tensor]) -> Tensor:
    """A matrix with each tensor as a row. ``torch.stack`` is several times slower on slices."""
    rows = tensors[0].new_empty(len(tensors), *tensors[0].shape)
    for row, tensor in zip(rows, tensors, strict=True):
        row.copy_(tensor)
    return rows.flatten(1)


def reduced(weights: Tensor, columns: Tensor, j: int, matrix: Tensor) -> Reductions:
    """The ``Reductions`` of one V_j, which may be only its diagonal."""
    w = weights.diagonal(dim1=1, dim2=2) if matrix.dim() == 2 else weights
    gradient = w.reshape(-1) @ matrix.reshape(-1)
    return Reductions([j], gradient[None], _times(columns.mT, matrix).mT[None])


def _times(left: Tensor, matrix: Tensor) -> Tensor:
    return left * matrix[:, None] if matrix.dim() == 2 else left @ matrix


def _traces(products: list[Tensor]) -> Tensor:
    """The matrix of tr(X_j X_k), for the ``products`` X."""
    traces = products[0].new_empty(len(products), len(products))
    for j, product in enumerate(products):
        transposed = product.mT.reshape(-1)
        for k in range(j + 1):
            traces[j, k] = traces[k, j] = transposed @ products[k].reshape(-1)
    return traces


class SiteDerivative(NamedTuple):
    """A term (diag(J_j) F + F diag(J_j)) / 2 in V_j, for each j in ``indices``. ``matrix`` is the
    symmetric F, or only its diagonal; ``jacobian`` is J, (blocks, sites, indices)."""

    indices: list[int]
    matrix: Tensor
    jacobian: Tensor

    @classmethod
    def of(cls, derivative: Any) -> "SiteDerivative":
        """A pair of j and V_j is the term with F = V_j and J = 1."""
        if isinstance(derivative, cls):
            return derivative
        j, matrix = derivative
        return cls([j], matrix, matrix.new_ones(*matrix.shape[:2], 1))

    def products(self, columns: Tensor) -> Tensor:
        """The terms times ``columns``, stacked in front."""
        jacobian = self.jacobian[..., None]
        inner = _times((jacobian * columns[:, :, None]).flatten(2).mT, self.matrix).mT
        outer = jacobian * _times(columns.mT, self.matrix).mT[:, :, None]
        return (inner.unflatten(2, outer.shape[2:]) + outer).movedim(2, 0) / 2

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        """The ``Reductions`` of the terms, where <W, V_j> is J_j times the row sums of W * F."""
        is_diagonal = self.matrix.dim() == 2
        weighted = (weights.diagonal(dim1=1, dim2=2) if is_diagonal else weights) * self.matrix
        row_sums = weighted if is_diagonal else weighted.sum(-1)
        gradient = row_sums.flatten() @ self.jacobian.flatten(0, 1)
        return Reductions(self.indices, gradient, self.products(columns))


def from_sites(conditionals: Conditionals, terms: list[SiteDerivative]) -> FirstDerivatives:
    """Reduce a sum of ``terms``, with one set of matrix products for each F and not for each j."""
    indices = sorted({j for term in terms for j in term.indices})
    alphas, precision = conditionals.alphas, conditionals.precision
    at = [torch.tensor([indices.index(j) for j in t.indices], device=alphas.device) for t in terms]
    logdet, traces = alphas.new_zeros(len(indices)), alphas.new_zeros(len(indices), len(indices))
    products = alphas.new_zeros(len(indices), *alphas.shape)
    # E = D + 2 P makes the traces tr(D V_j E V_k). With no conditioning set, E is D.
    doubled = None
    if conditionals.n_conditioning:
        doubled = 2 * cholesky_inverse(conditionals.factor) - precision
    sides = [_Sides.of(term.matrix, precision, doubled) for term in terms]
    for f, (_, _, jacobian) in enumerate(terms):
        logdet[at[f]] += sides[f].with_d.diagonal(dim1=1, dim2=2).flatten() @ jacobian.flatten(0, 1)
        products[at[f]] += terms[f].products(alphas)
        for g in range(f, len(terms)):
            kernel = _site_traces(sides[f], sides[g], terms[g].matrix, precision, doubled)
            block = jacobian.flatten(0, 1).T @ (kernel @ terms[g].jacobian).flatten(0, 1)
            traces[at[f][:, None], at[g]] += block
            if g != f:
                traces[at[g][:, None], at[f]] += block.T
    return FirstDerivatives(indices, logdet, traces, products)


class _Sides(NamedTuple):
    with_d: Tensor  # F D
    with_e: Tensor  # F E

    @classmethod
    def of(cls, matrix: Tensor, precision: Tensor, doubled: Tensor | None) -> "_Sides":
        with_d = _times(precision, matrix).mT
        return cls(with_d, with_d if doubled is None else _times(doubled, matrix).mT)


def _site_traces(
    f: _Sides, g: _Sides, second: Tensor, precision: Tensor, doubled: Tensor | None
) -> Tensor:
    """The T with tr(D V_j E V_k) = J_j^T T J_k, for terms in F and in ``second``, G. With * for the
    entrywise product,

        4 T = FE * (GD)^T + FD * (GE)^T + FEG * D + FDG * E.
    """
    half = f.with_e * g.with_d.mT + _times(f.with_e, second) * precision
    if doubled is None:
        return half / 2
    return (half + f.with_d * g.with_e.mT + _times(f.with_d, second) * doubled) / 4
