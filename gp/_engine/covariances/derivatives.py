"""First derivatives of a covariance, reduced to traces, in the notation of ``Conditionals``."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals
from ..solvers.knots import KnotConditionals
from ..solvers.linalg import cholesky_inverse
from .covariance import Reductions, Slopes


def from_matrices(conditionals: Conditionals, matrices: Iterable[tuple[int, Tensor]]) -> Slopes:
    """Each place j comes with V_j, or with only its diagonal (blocks, sites). They are used one at
    a time, so a generator need not hold them all, and they may be overwritten."""
    places, logdets, pushes, halves, shares = [], [], [], [], []
    knotted = conditionals if isinstance(conditionals, KnotConditionals) else None
    half_of = _whitened if conditionals.given or knotted else _times_inverse
    for place, matrix in matrices:
        if knotted and matrix.dim() == 3:
            knotted.add_knot_noise(matrix)
        half = half_of(conditionals, matrix)
        places.append(place)
        logdets.append(half[..., conditionals.given :].diagonal(dim1=1, dim2=2).sum())
        pushes.append(_times(conditionals.alphas.mT, matrix).mT)
        halves.append(half)
        if knotted:
            shares.append(knotted.uncertainty(half, _times(knotted.spread, matrix)))
    if half_of is _times_inverse:
        return Slopes(places, torch.stack(logdets), _traces(halves), torch.stack(pushes))
    given, own = (
        _rows([half[..., columns] for half in halves])
        for columns in (slice(conditionals.given), slice(conditionals.given, None))
    )
    # <S_j, S_k> less the same over the given rows and columns. The given columns of G_j stand for
    # their mirror image too, and so count twice.
    traces, of_knots = 2 * (given @ given.T) + own @ own.T, None
    if shares:
        changes, squares, spreads = zip(*shares, strict=True)
        pushed, cross = _rows(squares), _rows(spreads) @ given.T
        traces, of_knots = traces - 2 * (pushed @ pushed.T + cross + cross.T), torch.stack(changes)
    return Slopes(places, torch.stack(logdets), traces, torch.stack(pushes), of_knots)


def _rows(tensors: Sequence[Tensor]) -> Tensor:
    """Each as a row. ``torch.stack`` is several times slower on slices."""
    rows = tensors[0].new_empty(len(tensors), *tensors[0].shape)
    for row, tensor in zip(rows, tensors, strict=True):
        row.copy_(tensor)
    return rows.flatten(1)


def reduced(weights: Tensor, columns: Tensor, place: int, matrix: Tensor) -> Reductions:
    """For one V_j, or its diagonal."""
    met = weights.diagonal(dim1=1, dim2=2) if matrix.dim() == 2 else weights
    gradient = met.reshape(-1) @ matrix.reshape(-1)
    return Reductions([place], gradient[None], _times(columns.mT, matrix).mT[None])


def _times(left: Tensor, matrix: Tensor) -> Tensor:
    return left * matrix[:, None] if matrix.dim() == 2 else left @ matrix


def _whitened(conditionals: Conditionals, matrix: Tensor) -> Tensor:
    """G_j = A V_j L^-T: the own rows of S_j = L^-1 V_j L^-T."""
    return conditionals.whiten(_times(conditionals.root, matrix).mT).mT


def _times_inverse(conditionals: Conditionals, matrix: Tensor) -> Tensor:
    """V^-1 V_j. With nothing given, this one product costs half as much as G_j."""
    return _times(conditionals.precision, matrix)


def _traces(products: list[Tensor]) -> Tensor:
    """tr(X_j X_k)."""
    traces = products[0].new_empty(len(products), len(products))
    for j, product in enumerate(products):
        transposed = product.mT.reshape(-1)
        for k in range(j + 1):
            traces[j, k] = traces[k, j] = transposed @ products[k].reshape(-1)
    return traces


class SiteSlope(NamedTuple):
    """For each place j, V_j has the term (diag(J_j) F + F diag(J_j)) / 2. ``matrix`` is the
    symmetric F, or only its diagonal; ``jacobian`` is J, (blocks, sites, places)."""

    places: list[int]
    matrix: Tensor
    jacobian: Tensor

    def pushes(self, columns: Tensor) -> Tensor:
        """The terms times ``columns``, stacked in front."""
        jacobian = self.jacobian[..., None]
        inner = _times((jacobian * columns[:, :, None]).flatten(2).mT, self.matrix).mT
        outer = jacobian * _times(columns.mT, self.matrix).mT[:, :, None]
        return (inner.unflatten(2, outer.shape[2:]) + outer).movedim(2, 0) / 2

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        """<W, V_j> is J_j times the row sums of W * F."""
        is_diagonal = self.matrix.dim() == 2
        met = (weights.diagonal(dim1=1, dim2=2) if is_diagonal else weights) * self.matrix
        row_sums = met if is_diagonal else met.sum(-1)
        gradient = row_sums.flatten() @ self.jacobian.flatten(0, 1)
        return Reductions(self.places, gradient, self.pushes(columns))


def from_sites(conditionals: Conditionals, slopes: list[SiteSlope]) -> Slopes:
    """The products of matrices are taken once for each F, however many parameters share it."""
    places = sorted({place for slope in slopes for place in slope.places})
    alphas, precision = conditionals.alphas, conditionals.precision
    at = [torch.tensor(list(map(places.index, s.places)), device=alphas.device) for s in slopes]
    logdet, traces = alphas.new_zeros(len(places)), alphas.new_zeros(len(places), len(places))
    pushes = alphas.new_zeros(len(places), *alphas.shape)
    # E = D + 2 P makes the traces tr(D V_j E V_k). With nothing given, it is D.
    doubled = 2 * cholesky_inverse(conditionals.factor) - precision if conditionals.given else None
    sides = [_Sides.of(slope.matrix, precision, doubled) for slope in slopes]
    for f, (_, _, jacobian) in enumerate(slopes):
        logdet[at[f]] += sides[f].with_d.diagonal(dim1=1, dim2=2).flatten() @ jacobian.flatten(0, 1)
        pushes[at[f]] += slopes[f].pushes(alphas)
        for g in range(f, len(slopes)):
            kernel = _site_traces(sides[f], sides[g], slopes[g].matrix, precision, doubled)
            block = jacobian.flatten(0, 1).T @ (kernel @ slopes[g].jacobian).flatten(0, 1)
            traces[at[f][:, None], at[g]] += block
            if g != f:
                traces[at[g][:, None], at[f]] += block.T
    return Slopes(places, logdet, traces, pushes)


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
