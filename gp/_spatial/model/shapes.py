"""The shape of each of a model's ``params``, and the names of its entries."""

import itertools
import math
from typing import SupportsInt

import numpy as np

from ..reading.dataset import Data
from ..reading.x_columns import check_anisotropy
from .options import Options

MATRICES = ("correlation", "nugget_correlation")

Shapes = dict[str, tuple[int, ...]]


def shapes_of(data: Data, options: Options) -> Shapes:
    data = data.for_zero_mean() if options.mean == "zero" else data
    check_anisotropy(data.x_columns, options.anisotropy)
    count, columns = data.y.shape[1] if options.joint else options.components, data.x.shape[1]
    fields = (count,) * (count > 1)
    variables, ranges = fields if options.joint else (), max(options.groups(columns)) + 1
    shapes = {"sigma": fields, "rho": (*fields, ranges) if options.anisotropy else fields}
    if options.anisotropy == "full" and columns > 1:
        shapes["angle"] = (*fields, math.comb(columns, 2))
    shapes |= {"nu": fields, "nugget": variables}
    if options.joint:
        shapes |= dict.fromkeys(MATRICES, (count, count))
    if options.family == "negative_binomial":
        shapes["dispersion"] = ()
    if options.transform == "boxcox":
        shapes["power"] = ()
    return shapes | {"beta": (*variables, (options.mean == "constant") + data.covariates.shape[1])}


def entries(stem: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """The index of each, by its name. A correlation matrix has those above its diagonal."""
    indices = itertools.combinations(range(shape[0]), 2) if stem in MATRICES else np.ndindex(shape)
    return {entry_name(stem, *index): index for index in indices}


def entry_name(stem: str, *index: SupportsInt) -> str:
    return f"{stem}{list(map(int, index))}" if index else stem


def stem_of(name: str) -> str:
    return name.partition("[")[0]
