"""The statistics of the exact likelihood."""

import torch
from torch import Tensor

from .linalg import cholesky, cholesky_inverse
from .statistics import Correlations, Point, Statistics


def matrices_needed(parameters: int) -> int:
    """Room to ask for, in n x n matrices, for this many parameters in ``Point``. Three peak at 12,
    each further one adds at most two, and the rest is left to the process."""
    return 11 + 2 * parameters


class Exact:
    def __init__(self, sites: Tensor, columns: Tensor, means: int) -> None:
        self._sites, self._columns, self._means = sites, columns, means

    def statistics(self, point: Point, order: int) -> Statistics:
        total = Statistics(point, self._means, order, self._sites)
        correlations = Correlations(point.scale(self._sites), point, order)
        factor = cholesky(correlations.matrix())
        white = torch.linalg.solve_triangular(factor, self._columns, upper=False)
        total.add(total.value, 2 * factor.diagonal().log().sum(), white, white)
        if order == 0:
            return total

        alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        inverse = cholesky_inverse(factor)
        pushes, products = [], []
        for j in correlations.varying:
            derivative = correlations.matrix(j)
            pushes.append(derivative @ alpha)
            products.append(inverse @ derivative)
        pushes, products = [*pushes, alpha], [*products, inverse]
        for j, product in enumerate(products):
            total.add(total.first[j], product.trace(), -alpha, pushes[j])
            transposed = product.T.reshape(-1) if product is not inverse else inverse.view(-1)
            for k in range(j, len(products)):
                total.traces[j, k] = total.traces[k, j] = transposed @ products[k].view(-1)
        if order == 1:
            return total

        whites = torch.linalg.solve_triangular(factor, torch.cat(pushes, dim=1), upper=False)
        whites = whites.unflatten(1, (point.size, -1)).movedim(1, 0)
        total.add(total.second, -total.traces, 2 * whites[:, None], whites)
        for j, k in correlations.pairs:
            derivative = correlations.matrix(j, k)
            trace = inverse.view(-1) @ derivative.view(-1)
            total.add(total.second[j, k], trace, -alpha, derivative @ alpha)
            total.second[k, j] = total.second[j, k]
        return total
