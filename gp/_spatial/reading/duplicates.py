"""Find duplicates: responses that repeat a site and only copy the response already there.

Duplicates look like measurements without noise. They drive the nugget to 0, and nu falls to explain
the noise in the other rows.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._engine.sites.repeats import Repeats
from ..._listing import listing
from .axis_names import east_and_north
from .close_sites import Clusters, clusters
from .dataset import Data
from .x_columns import POINT_KINDS

# Rounding as a share of a column's size: float32's step, and some thousands of float64's.
_FLOAT32, _FLOAT64 = 2.0**-23, 2.0**-40
# A longitude near 360 in float32 moves a point by up to this many such steps of the Earth's radius.
_STEPS_ON_THE_GROUND = 4
# No rounding is more than this share of a column's range, however far that is from the origin.
_MAX_SHARE_X, _MAX_SHARE_Y = 2.0**-8, 1e-4
# Covariates and known noise may be computed from the rounded site, and agree less closely.
_SAME_COVARIATE = 1e-3
# Coarse values agree by chance, so they are duplicates only if this share of the repeats agree.
_NEARLY_ALL = 0.9
# Below this share of the repeats, duplicates hardly move the nugget, and may well be chance.
_NEGLIGIBLE = 0.05


class _Pairs(NamedTuple):
    """Responses that repeat a site, each with the ``first`` row at that site in its replicate."""

    rows: np.ndarray
    replicates: np.ndarray
    first: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Pairs":
        return _Pairs(*(array[chosen] for array in self))


def without_duplicates(data: Data, nugget_is_given: bool) -> tuple[Data, list[str]]:
    """Return the data with their ``duplicates`` marked, and a message if there are any."""
    duplicates = np.zeros(data.y.shape, dtype=bool)
    originals: dict[int, int] = {}
    for pairs in _duplicates(data, nugget_is_given):
        duplicates[pairs.rows, pairs.replicates] = True
        originals.update(zip(pairs.rows.tolist(), pairs.first.tolist(), strict=True))
    if not originals:
        return data, []
    rows = sorted(originals)
    message = (
        f"Rows {listing(rows)} (counting from 0) are copies of rows "
        f"{listing(originals[row] for row in rows)}, and were counted once."
    )
    return dataclasses.replace(data, duplicates=duplicates), [message]


def check_distinct(data: Data) -> None:
    rows, _, first = _repeats(_distinct_sites(data)[1], _noiseless(data))
    if len(rows):
        pairs = listing(dict.fromkeys(f"({a}, {b})" for a, b in zip(first, rows, strict=True)))
        raise ValueError(
            f"x has duplicate sites in rows {pairs}, which make the covariance singular "
            "without a nugget. Pass nugget=True, or average the duplicates."
        )


def _duplicates(data: Data, nugget_is_given: bool) -> Iterator[_Pairs]:
    sites, site = _distinct_sites(data)
    # At the very same site, equal values may be real measurements. They count as duplicates only
    # if no repeat differs and no noise is given, since the likelihood then has no maximum.
    exact = _repeats(site, _noiseless(data))
    if not nugget_is_given and _agree(data, exact).all():
        yield exact
    if len(sites) > 1:
        for found in clusters(_in_units_of_rounding(data, sites)):
            yield _rounded_duplicates(data, site, found)


def _rounded_duplicates(data: Data, site: np.ndarray, found: Clusters) -> _Pairs:
    group = found.group[site]
    repeats = _repeats(group, data.observed)
    if not (agree := _agree(data, repeats)).any():
        return repeats.where(agree)
    if agree.mean() < _NEARLY_ALL or not found.beyond_chance:
        agree &= agree.mean() >= _NEGLIGIBLE and _occur_nowhere_else(data, repeats)
    agree[agree] = found.stand_alone(group[repeats.rows[agree]])
    # Rounding leaves some sites unchanged. Those are duplicates only if others have moved.
    moved = site[repeats.rows] != site[repeats.first]
    return repeats.where(agree & (agree & moved).any())


def _distinct_sites(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sites that have a response, and each such row's index among them."""
    used, site = np.flatnonzero(data.fitted_rows), np.zeros(len(data.x), dtype=int)
    repeats = Repeats(data.x[used])
    site[used] = repeats.group
    return data.x[used[repeats.first]], site


def _noiseless(data: Data) -> np.ndarray:
    exact = data.observed if data.censored is None else data.observed & (data.censored == 0)
    return exact if data.noise is None else exact & (data.noise == 0)


def _repeats(group: np.ndarray, counted: np.ndarray) -> _Pairs:
    """Find the repeats among the ``counted`` responses, taking each ``group`` as one site."""
    rows, replicates = np.nonzero(counted)
    keys = group[rows] * counted.shape[1] + replicates
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return _Pairs(rows, replicates, rows[first[place]]).where(rows[first[place]] != rows)


def _agree(data: Data, pairs: _Pairs) -> np.ndarray:
    """Return whether each repeat matches its first row in y, covariates and all else given."""
    rows, replicates, first = pairs
    if not len(rows):
        return np.zeros(0, dtype=bool)
    a, b = data.y[rows, replicates], data.y[first, replicates]
    seen, used = data.y[data.observed], data.fitted_rows
    same = _equal_but_for_rounding(a, b, np.abs(seen).max())
    same &= np.abs(a - b) <= _MAX_SHARE_Y * np.ptp(seen)
    for column in data.covariates.T:
        tolerance = _SAME_COVARIATE * np.ptp(column[used])
        same &= np.abs(column[rows] - column[first]) <= tolerance
    same &= (data.effects[rows] == data.effects[first]).all(1)
    for given in (data.noise, data.offset, data.censored):
        if given is not None:
            cells = np.broadcast_to(given, data.y.shape)
            a, b = cells[rows, replicates], cells[first, replicates]
            same &= np.isclose(a, b, rtol=_SAME_COVARIATE, atol=0)
    return same


def _equal_but_for_rounding(a: np.ndarray, b: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return whether a and b agree to float64's rounding, or one is the other in float32. A looser
    test would also pass the values of a smooth function at close sites."""
    with np.errstate(over="ignore"):
        narrowed = (a.astype(np.float32) == b) | (b.astype(np.float32) == a)
    return narrowed | (np.abs(a - b) <= _FLOAT64 * size)


def _occur_nowhere_else(data: Data, pairs: _Pairs) -> np.ndarray:
    """Return whether the value in each pair's first row occurs only among that row's repeats."""
    values = data.y[pairs.first, pairs.replicates]
    everything = np.sort(data.y[data.observed])
    count = np.searchsorted(everything, values, "right") - np.searchsorted(everything, values)
    keys = pairs.first * data.y.shape[1] + pairs.replicates
    place = np.unique(keys, return_inverse=True)[1]
    return count == 1 + np.bincount(place, data.y[pairs.rows, pairs.replicates] == values)[place]


def _in_units_of_rounding(data: Data, sites: np.ndarray) -> np.ndarray:
    low, high, columns = sites.min(0), sites.max(0), data.x_columns
    sizes, ranges = np.maximum(np.abs(low), np.abs(high)), high - low
    # A change of CRS mixes the coordinates on the ground, and so their rounding.
    located = [k for k, column in enumerate(columns) if column.kind in POINT_KINDS]
    if ground := located or data.sphere_columns or east_and_north([c.label for c in columns]):
        sizes[ground] = _STEPS_ON_THE_GROUND * np.hypot.reduce(sizes[ground])
        ranges[ground] = ranges[ground].max()
    rounding = sizes * [_FLOAT64 if column.in_days else _FLOAT32 for column in columns]
    units = np.minimum(rounding, _MAX_SHARE_X * ranges)
    constant = _equal_but_for_rounding(low, high, sizes) | (units == 0)
    return (sites - low) / np.where(constant, np.inf, units)
