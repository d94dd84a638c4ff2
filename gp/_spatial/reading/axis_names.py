"""Recognise which direction, east or north, the name of a column or a dimension stands for."""

import re
from collections.abc import Callable, Sequence
from typing import Any

_ANGLES = {
    "east": {"lon", "long", "lng", "longitude", "lons", "longitudes"},
    "north": {"lat", "latitude", "lats", "latitudes"},
}
_LENGTHS = {
    "east": {"x", "e", "east", "easting", "eastings", "xcoord", "utmx", "utme"},
    "north": {"y", "n", "north", "northing", "northings", "ycoord", "utmy", "utmn"},
}
# The words of "x_km", "LAT" and "decimalLatitude".
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def _direction_among(names: dict[str, set[str]], label: Any) -> str | None:
    words = {word.lower() for word in _WORD.findall(label)} if isinstance(label, str) else set()
    found = [side for side, known in names.items() if words & known]
    return found[0] if len(found) == 1 else None


def angle_direction(label: Any) -> str | None:
    """Return "east" for a name like longitude, "north" for one like latitude, or else None."""
    return _direction_among(_ANGLES, label)


def direction(label: Any) -> str | None:
    """Return "east", "north" or None for the name of an angle or a length, such as "x"."""
    return angle_direction(label) or _direction_among(_LENGTHS, label)


def east_and_north(
    labels: Sequence[Any], read: Callable[[Any], str | None] = direction
) -> list[int]:
    """Return the indices of the east and north labels, or [] unless there is one of each."""
    sides = [read(label) for label in labels]
    if sides.count("east") == sides.count("north") == 1:
        return [sides.index("east"), sides.index("north")]
    return []
