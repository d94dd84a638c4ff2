"""Random effects beside a field, for kriging.

An effect's rows may be anywhere, so no neighbourhood has them all. The effects b thus come from
all the data, with the posterior mean B for each column z and the covariance Phi Phi^T. The field is
then kriged from z - G b. For a new point with the loadings g and the kriging weights w,

    prediction = w^T (z - G B) + g B,

and its error gains (g - w^T G) Phi times independent standard normal values.
"""

import numpy as np
import torch
from torch import Tensor

from ..covariances.effects import Effects, split_points
from ..covariances.sum import Sum
from ..likelihood.block_sums import BlockLikelihood, Part
from ..likelihood.effect_prior import prior_variances
from ..likelihood.marginal import MarginalLikelihood, integrated
from ..solvers.latents import Posterior
from ..solvers.loadings import Loadings
from ..solvers.solver import Solver


def exact_posterior(model: Sum, loadings: Loadings, values: Tensor, solver: Solver) -> Posterior:
    """The effects' posterior given each column of ``values``, from the ``solver`` of all sites'
    covariance without them."""
    left, right = solver.half_solves(-loadings.dense())
    sums = torch.cat([left.T @ right, left.T @ solver.whiten(values)], dim=1)
    return integrated(sums.cpu(), prior_variances(model.effects)).posterior


def posterior_on_blocks(model: Sum, part: Part) -> Posterior:
    """The same from a ``part`` with latent effects."""
    found = MarginalLikelihood(BlockLikelihood([part], 0)).posteriors(model)[0]
    levels = len(found.mean) - part.knots
    return Posterior(found.mean[:levels], found.root[:levels])


def with_only_new_effects(points: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Return the points with no loading on any of the fit's levels."""
    loadings = split_points(points, sizes)[1].values
    return points - torch.nn.functional.pad(loadings, (points.shape[-1] - len(sizes), 0))


def draw_effects(
    model: Effects, points: Tensor, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the sum of new effects at each point, (points, draws)."""
    levels, loadings = np.split(points[:, -2 * len(model.sizes) :].T.cpu().numpy(), 2)
    total = np.zeros((len(points), draws))
    for variance, codes, values in zip(model.variances, levels, loadings, strict=True):
        distinct, level = np.unique(codes, return_inverse=True)
        effects = np.sqrt(variance) * rng.standard_normal((len(distinct), draws))
        total += values[:, None] * effects[level]
    return total
