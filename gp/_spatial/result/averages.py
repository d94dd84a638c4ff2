"""Block kriging: the mean or the total of a field over each of some regions."""

from typing import Any

import numpy as np

from ..._engine.prediction.kriging import Prediction
from ..._engine.prediction.regions import tree_order, variance_of_totals
from ..._listing import listing
from ..._optimize.progress import progress_bar
from ..._warnings import warn
from ..model.family import Family, Normal
from ..model.problem import Problem
from ..model.series import hermite_series
from ..reading.new_points import Grid, read_grid
from ..reading.regions import Regions, read_regions
from .prediction import Predictor, like


class Averages(Prediction):
    """The mean and the variance for each of ``regions``, which holds their labels."""

    regions: np.ndarray


def average(
    problem: Problem,
    family: Family,
    predictor: Predictor,
    points: Any,
    regions: Any,
    covariates: Any,
    weights: Any,
    progress: bool | None,
) -> Averages:
    grid = read_grid(problem.data, points, covariates, [0], weights=weights)
    labels, rows, numbers = _complete(read_regions(regions, problem.data, grid), grid)
    counts = np.bincount(numbers, minlength=len(labels))
    if not counts.all():
        empty = listing(map(repr, labels[counts == 0].tolist()))
        warn(f"The regions {empty} hold no point, and give NaN. Pass a finer or a wider grid.")
    if family.caveat():
        warn("Under a negative power the mean of y is infinite, so the medians are averaged.")
    shares = 1 / counts[numbers] if weights is None else grid.further["weights"][rows, 0]
    order = tree_order(predictor.places(grid.sites[rows]), numbers)
    rows, numbers, shares = rows[order], numbers[order], shares[order]
    totals = np.zeros((2, len(labels), problem.data.y.shape[1]))
    with progress_bar(progress, "Averaging", 2 * len(rows) * predictor.passes) as bar:
        found = predictor.errors(grid.sites[rows], grid.covariates[rows], False, bar.update)
        for columns, belief, errors in found:
            flat = Normal(*map(np.ravel, belief))
            mean, series = hermite_series(family, flat, np.ones(len(flat.mean)))
            series = series.reshape(-1, *belief.mean.shape)
            series *= shares[:, None]
            variance = variance_of_totals(errors, numbers, series, bar.update)
            mean = mean.reshape(variance.shape) * shares[:, None]
            for total, terms in zip(totals, (mean, variance), strict=True):
                np.add.at(total, (numbers[:, None], columns), terms)
    totals[1], totals[:, counts == 0] = totals[1].clip(min=0), np.nan
    result = Averages(*(like(t[:, 0] if t.shape[1] == 1 else t, points) for t in totals))
    result.regions = labels
    return result


def _complete(regions: Regions, grid: Grid) -> Regions:
    """With only the points that lack nothing, numbered as in ``grid.sites``."""
    present = grid.present.ravel()
    kept = present[regions.points]
    if not kept.all():
        labels = regions.labels[np.unique(regions.numbers[~kept])].tolist()
        warn(
            f"{(~kept).sum():,} points of the regions {listing(map(repr, labels))} lack a "
            "coordinate, a covariate or a weight, and are left out. Fill those in if they count."
        )
    rows = (np.cumsum(present) - 1)[regions.points[kept]]
    return Regions(regions.labels, rows, regions.numbers[kept])
