"""What the columns of x say of the model: degrees lie on a sphere, and time has its own range."""

from dataclasses import replace

import numpy as np

from ..reading.dataset import Data
from ..reading.encodings import Encoding
from ..reading.geometries import PLAIN_DEGREES
from ..reading.sphere import EARTH_RADIUS_KM, on_sphere
from ..reading.x_columns import CHORDS, are_rescaled, degree_columns
from .options import Options

# Longitudes that span more than this may be near each other across the seam.
_HALF_A_TURN = 180


def with_time_apart(data: Data, options: Options) -> Options:
    """Unless the user has chosen the ranges, no date or duration shares one with another column."""
    is_time = np.array([column.in_days for column in data.x_columns])
    axes = options.axes(len(is_time))
    is_shared = ((axes & is_time).any(1) & (axes.sum(1) > 1)).any()
    if options.anisotropy or not (is_shared and options.components):
        return options
    labels = [k if in_days else -1 for k, in_days in enumerate(is_time)]
    return replace(options, anisotropy=Options.read(anisotropy=labels).anisotropy)


def with_degrees_on_the_sphere(data: Data, options: Options) -> tuple[Data, Options, list[str]]:
    """Replace columns of longitude and latitude by three chords, or else say why they stay."""
    sites, columns = data.fitted_x, data.x_columns
    if not (pair := degree_columns(columns, sites)):
        return data, options, []
    names = "Columns {!r} and {!r} of x".format(*(columns[k].label for k in pair))
    if are_rescaled(*sites[:, pair].T):
        remedy = (
            "For distances on the Earth, pass degrees, or gp.lonlat_to_xyz(longitude, latitude)"
        )
        cause = "they seem to be standardised, or in radians"
    elif _are_apart(options, pair, len(columns)):
        remedy = "For distances on the Earth, give both one label in anisotropy, and one component"
        cause = "the options tell them apart, which a sphere cannot"
        if np.ptp(sites[:, pair[0]]) > _HALF_A_TURN:
            raise ValueError(
                f"{names} span over half the globe, and a plane would tear it. But {cause}. "
                f"{remedy}. For a plane, rename the columns."
            )
    else:
        return *_as_chords(data, options, pair), []
    return data, options, [f"{names} are fitted as planar coordinates: {cause}. {remedy}."]


def _are_apart(options: Options, pair: list[int], count: int) -> bool:
    groups, in_components = options.groups(count), options.axes(count)[:, pair]
    is_split = (in_components.any(1) > in_components.all(1)).any()
    return bool(is_split or groups[pair[0]] != groups[pair[1]])


def _as_chords(data: Data, options: Options, pair: list[int]) -> tuple[Data, Options]:
    first, columns = min(pair), data.x_columns
    # The given column that each new one stands for.
    sources = [k for k in range(len(columns)) if k not in pair]
    sources[first:first] = [first] * len(CHORDS)
    x, encodings = data.x[:, sources], [columns[k] for k in sources]
    chords, (longitude, latitude) = slice(first, first + len(CHORDS)), data.x[:, pair].T
    x[:, chords] = on_sphere(longitude, latitude, EARTH_RADIUS_KM)
    encodings[chords] = [Encoding(label, "chord") for label in CHORDS]
    if isinstance(labels := options.anisotropy, list):
        options = replace(options, anisotropy=[labels[k] for k in sources])
    if options.columns:
        chosen = [np.flatnonzero(np.isin(sources, each)).tolist() for each in options.columns]
        options = replace(options, columns=chosen)
    angles = {str(columns[k].label): k for k in pair}
    return replace(data, x=x, x_encodings=encodings, crs=PLAIN_DEGREES, angles=angles), options
