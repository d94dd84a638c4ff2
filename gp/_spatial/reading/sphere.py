"""Convert longitude and latitude to points in space, and back."""

import numpy as np

# The IUGG mean radius.
EARTH_RADIUS_KM = 6371.0088
# A longitude may run past a full turn, so that no ocean is cut. Past two, it is not in degrees.
_MAX_LONGITUDE = 720
# Points are on one sphere to within this share of its radius, which allows for float32.
_SAME_RADIUS = 1e-6
# Their radii must also agree to this share of the sphere's bulge, w^2 / 8r over a width w. The
# points of a small flat plot are at nearly one distance from a far origin too, but have no bulge.
_BULGE_SHARE = 0.01
# Testing this many rows first rules out most columns, and spares a pass over a large table.
_FIRST_ROWS = 16


def are_beyond_degrees(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return (np.abs(latitude) > 90) | (np.abs(longitude) > _MAX_LONGITUDE)


def check_degrees(longitude: np.ndarray, latitude: np.ndarray) -> None:
    if (outside := are_beyond_degrees(longitude, latitude)).any():
        raise ValueError(
            f"Row {outside.argmax()} has a latitude beyond 90 or a longitude beyond "
            f"{_MAX_LONGITUDE} degrees. Pass degrees, longitude first."
        )


def on_sphere(longitude: np.ndarray, latitude: np.ndarray, radius: float) -> np.ndarray:
    lon, lat = np.radians(longitude), np.radians(latitude)
    directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return radius * np.column_stack(directions)


def in_degrees(chords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes, from -180 to 180, and the latitudes of points on a sphere."""
    x, y, z = chords.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def are_on_a_sphere(points: np.ndarray) -> bool:
    """Return whether three columns are points on a sphere, as ``on_sphere`` gives them."""
    for rows in (points[:_FIRST_ROWS], points):
        radii = np.hypot.reduce(rows, axis=1)
        radius, scatter = radii.max(), np.ptp(radii)
        if not scatter < _SAME_RADIUS * radius:
            return False
    width = np.ptp(points, axis=0).max()
    is_the_earth = abs(radius / EARTH_RADIUS_KM - 1) < _SAME_RADIUS
    return bool(is_the_earth or scatter < _BULGE_SHARE * width * (width / radius) / 8)
