"""Sums over the entries of a covariance's derivatives K_j, in linear time.

The stationary parts are differentiated on the tiles of their interpolations, so these are the exact
derivatives of the matrix that the solver multiplies by. Random effects with the loadings G have
K_j = G G^T.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..covariances.covariance import Reductions
from ..covariances.effects import Effects, split_points
from ..covariances.parameters import Sites
from ..covariances.sum import Sum
from ..solvers.interpolation import Interpolation, add_products
from ..solvers.terms import Factors
from ..solvers.weights import Weights


def reductions_on_trees(
    covariance: Sum,
    sites: Sites,
    trees: dict[Factors, Interpolation],
    weights: Weights,
    columns: Tensor,
    total: Tensor,
    curvature: Tensor | None,
) -> Iterator[Reductions]:
    """Yield <G, K_j> and K_j ``columns`` as one block. Add <G, K> to the ``total``, and <G, K_jk>
    to any ``curvature``. G is the ``weights`` without their roots."""
    assert sites.points is not None
    for part, factors in covariance.stationary_parts:
        assert isinstance(part, Sum)
        tree = trees[factors]
        yield from _of_stationary(part, sites.points, tree, weights, columns, total, curvature)
    if covariance.effects:
        yield from _of_effects(covariance.effects, sites.points, weights, columns, total)
    alone = torch.arange(len(columns), device=columns.device)[:, None]
    diagonal = replace(weights, roots=[]).diagonal()[:, None, None]
    total += diagonal.flatten() @ sites.noise(covariance.parameters)
    found = covariance.on(replace(sites, points=None), alone).reductions(diagonal, columns[:, None])
    yield replace(found, products=found.products.transpose(1, 2))


def _of_stationary(
    part: Sum,
    points: Tensor,
    tree: Interpolation,
    weights: Weights,
    columns: Tensor,
    total: Tensor,
    curvature: Tensor | None,
) -> Iterator[Reductions]:
    (term,), moments = part.terms, list(tree.moments(columns))
    gradient, sums = columns.new_zeros(part.size), {}
    for tile, on_tile in tree.on_tiles(weights):
        blocks = term.across(*(part.named(points[rows]) for rows in tree.rows_and_columns(tile)))
        wide = on_tile.to(gradient.dtype)
        total += wide.view(-1) @ blocks.matrix(True).reshape(-1)
        for j, matrix in blocks.derivatives():
            if j not in sums:
                sums[j] = [torch.zeros_like(each) for each in moments]
            gradient[j] += wide.view(-1) @ matrix.reshape(-1)
            add_products(tile, matrix.to(tree.dtype), moments, sums[j])
        if curvature is not None:
            blocks.add_curvature(own := torch.zeros_like(curvature), wide)
            curvature += own
    for j in list(sums):
        yield Reductions([int(j)], gradient[j, None], tree.at_rows(sums.pop(j))[None, None])


def _of_effects(
    effects: Effects, points: Tensor, weights: Weights, columns: Tensor, total: Tensor
) -> Iterator[Reductions]:
    loadings = split_points(points, effects.sizes)[1]
    for g, j in enumerate(effects.places.tolist()):
        levels, values = loadings.indices[:, g], loadings.values[:, g, None]
        left, right, totals = (
            each.new_zeros(loadings.count, each.shape[1]).index_add_(
                0, levels, (values * each).to(each.dtype)
            )
            for each in (weights.left, weights.right, columns)
        )
        gradient = (left * right).sum()
        total += effects.variances[g] * gradient
        yield Reductions([j], gradient[None], (values * totals[levels])[None, None])
