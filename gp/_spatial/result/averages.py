"""Block kriging: the mean or the total of a field over each of some regions.

Over a region the nugget's noise e averages out. But under a link or a transform h it leaves its
share of the mean: what is averaged is E[h(f + e) | f]. If f has the variance v, and f + e has V,
its Hermite series is that of h under V, with the k-th term times (v / V)^(k / 2).
"""

from typing import Any

import numpy as np

from ..._engine.prediction.kriging import Prediction
from ..._engine.prediction.regions import tree_order, variance_of_totals
from ..._listing import listing
from ..._optimize.progress import progress_bar
from ..._warnings import warn
from ..model.families.family import Family, Normal
from ..model.problem import Problem
from ..model.series import hermite_series
from ..reading.cell_areas import cell_areas
from ..reading.new_points import Grid, read_grid
from ..reading.placing import warn_if_far
from ..reading.regions import Regions, read_regions
from .prediction import Predictor, like


class Averages(Prediction):
    """The ``mean`` and the ``variance`` of each region's average, from :meth:`MaternFit.average`.

    :ivar regions: The regions' labels, in the order of the results.
    """

    regions: np.ndarray


def average(
    problem: Problem,
    family: Family,
    predictor: Predictor,
    nuggets: np.ndarray,
    points: Any,
    regions: Any,
    covariates: Any,
    progress: bool | None,
    **further: Any,
) -> Averages:
    """``nuggets`` has a variance for each column of y, on the scale that ``predictor`` gives."""
    grid = read_grid(problem.data, points, covariates, problem.variable_labels, **further)
    warn_if_far(problem.data, grid.sites)
    labels, rows, numbers = _complete(read_regions(regions, problem.data, grid), grid)
    counts = np.bincount(numbers, minlength=len(labels))
    if not counts.all():
        empty = listing(map(repr, labels[counts == 0].tolist()))
        warn(f"The regions {empty} hold no point, and give NaN. Pass a finer or a wider grid.")
    if family.moments_caveat():
        warn("Under a negative power the mean of y is infinite, so the medians are averaged.")
    if family.moments_caveat() or family.is_identity:  # noise moves no median, and no plain mean
        nuggets = 0 * nuggets
    shares, shape = _shares(problem, grid, rows, numbers), (len(grid.sites), len(problem.y_scales))
    offset = np.broadcast_to(grid.further.get("offset", 0.0), shape)
    order = tree_order(predictor.places(grid.sites[rows]), numbers)
    rows, numbers, shares = rows[order], numbers[order], shares[order]
    totals = np.zeros((2, len(labels), problem.data.y.shape[1]))
    with progress_bar(progress, "Averaging", 2 * len(rows) * predictor.passes) as bar:
        found = predictor.errors(grid.points.take(rows), False, bar.update)
        for columns, latent, errors in found:
            noisy = latent.variance + nuggets[columns]
            flat = Normal((latent.mean + offset[rows][:, columns]).ravel(), noisy.ravel())
            mean, series = hermite_series(family, flat, np.ones(len(flat.mean)))
            series = series.reshape(-1, *latent.mean.shape)
            orders = np.arange(1, len(series) + 1)[:, None, None]
            scaled = shares[:, None] * problem.y_scales[columns]
            series *= scaled * (latent.variance / noisy) ** (orders / 2)
            variance = variance_of_totals(errors, numbers, series, bar.update)
            mean = mean.reshape(variance.shape) * scaled
            for total, terms in zip(totals, (mean, variance), strict=True):
                np.add.at(total, (numbers[:, None], columns), terms)
    totals[1], totals[:, counts == 0] = totals[1].clip(min=0), np.nan
    result = Averages(*(like(t[:, 0] if t.shape[1] == 1 else t, points) for t in totals))
    result.regions = labels
    return result


def _shares(problem: Problem, grid: Grid, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """What each of the grid's ``rows`` counts for in its region."""
    if (weights := grid.further.get("weights")) is not None:
        return weights[rows, 0]
    is_located = ~np.isnan(grid.every_site).any(1)
    areas = cell_areas(problem.data, grid.every_site[is_located])
    areas = areas[grid.present.ravel()[is_located]][rows]
    return areas / np.bincount(numbers, areas)[numbers]


def _complete(regions: Regions, grid: Grid) -> Regions:
    """Keep only the points that lack nothing, numbered as in ``grid.sites``."""
    present = grid.present.ravel()
    kept = present[regions.points]
    if not kept.all():
        labels = regions.labels[np.unique(regions.numbers[~kept])].tolist()
        warn(
            f"{(~kept).sum():,} points of the regions {listing(map(repr, labels))} lack a "
            "coordinate, a covariate, an offset or a weight, and are left out. Fill those in if "
            "they count."
        )
    rows = (np.cumsum(present) - 1)[regions.points[kept]]
    return Regions(regions.labels, rows, regions.numbers[kept])
