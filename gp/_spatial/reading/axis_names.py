"""What a column's or a dimension's name says about its direction on the ground."""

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
    found = [way for way, known in names.items() if words & known]
    return found[0] if len(found) == 1 else None


def angle_direction(label: Any) -> str | None:
    """For a name like longitude "east", for one like latitude "north", and otherwise None."""
    return _direction_among(_ANGLES, label)


def direction(label: Any) -> str | None:
    """The same for names of angles and of lengths, such as "x" or "northing"."""
    return angle_direction(label) or _direction_among(_LENGTHS, label)


def east_and_north(
    labels: Sequence[Any], read: Callable[[Any], str | None] = direction
) -> list[int]:
    """The places of the one label for each direction, or none unless there are just those two."""
    ways = [read(label) for label in labels]
    if ways.count("east") == ways.count("north") == 1:
        return [ways.index("east"), ways.index("north")]
    return []
