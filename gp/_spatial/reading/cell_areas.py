"""The area that each point of a grid of longitudes and latitudes stands for.

Between the latitudes a and b, a cell's area is its width in longitude times sin b - sin a.
"""

import numpy as np

from .dataset import Data
from .sphere import in_degrees
from .x_columns import are_rescaled, degree_columns

# Degrees this near are one value. That allows for the way back from chords.
_SAME = 1e-7
# Steps are equal to within this share, which allows for float32 and for printed coordinates.
_EQUAL_STEPS = 0.05
# In a grid, the rows with the least step in longitude hold this share of the points. A mask leaves
# other rows too, and an equal-area grid has at most two thirds.
_IN_FULL_ROWS = 0.8


def cell_areas(data: Data, sites: np.ndarray) -> np.ndarray:
    """Relative areas for encoded ``sites``. They are all 1 unless those form a grid of degrees,
    since any other points are taken to be evenly spread."""
    even, fitted = np.ones(len(sites)), data.fitted_x
    if chords := data.sphere_columns:
        longitude, latitude = in_degrees(sites[:, chords])
    elif (pair := degree_columns(data.x_columns, fitted)) and not are_rescaled(*fitted[:, pair].T):
        longitude, latitude = sites[:, pair].T
    else:
        return even
    levels = np.unique(latitude)
    levels = levels[np.diff(levels, prepend=-np.inf) > _SAME]
    rows = np.searchsorted(levels, latitude, "right") - 1
    if len(levels) < 2 or not _has_one_step(longitude, rows):
        return even
    gaps = np.diff(levels)
    # A mask may hide whole rows. Only unequal rows, like Mercator's, have heights of their own.
    steps = gaps / gaps.min()
    is_regular = (np.abs(steps - steps.round()) <= _EQUAL_STEPS * steps).all()
    heights = gaps.min() if is_regular else np.gradient(levels)
    low, high = (
        np.sin(np.radians((levels + side * heights / 2).clip(-90, 90))) for side in (-1, 1)
    )
    return (high - low)[rows]


def _has_one_step(longitude: np.ndarray, rows: np.ndarray) -> bool:
    order = np.lexsort((longitude, rows))
    rows, gaps = rows[order], np.diff(longitude[order])
    is_step = (np.diff(rows) == 0) & (gaps > _SAME)
    is_least = is_step & (gaps <= (1 + _EQUAL_STEPS) * gaps[is_step].min(initial=np.inf))
    return bool(np.isin(rows, rows[1:][is_least]).mean() >= _IN_FULL_ROWS)
