"""Longitude and latitude as points in space."""

from typing import Any

import numpy as np

from .arrays import as_matrix, check_lengths, warn_of_other_orders

# The IUGG mean radius.
EARTH_RADIUS_KM = 6371.0088


def lonlat_to_xyz(longitude: Any, latitude: Any, radius: float = EARTH_RADIUS_KM) -> np.ndarray:
    """Points on a sphere, shape (n, 3), from degrees; by default in kilometres on the Earth.

    Their distances are chords, for which the Matérn covariance is valid at any nu. For
    great-circle distances it is valid only up to nu = 1/2.
    """
    lon, lat = as_matrix(longitude, "longitude"), as_matrix(latitude, "latitude")
    check_lengths(longitude=lon, latitude=lat)
    warn_of_other_orders(longitude=longitude, latitude=latitude)
    if lon.shape[1] != 1 or lat.shape[1] != 1 or not 0 < radius < np.inf:
        raise ValueError("Pass longitude and latitude as one column each, and a positive radius.")
    check_degrees(lon, lat)
    return on_sphere(lon[:, 0], lat[:, 0], radius)


def check_degrees(longitude: np.ndarray, latitude: np.ndarray) -> None:
    if (outside := (np.abs(latitude) > 90) | (np.abs(longitude) > 360)).any():
        raise ValueError(
            f"Row {outside.argmax()} has a latitude beyond 90 or a longitude beyond 360 degrees. "
            "Pass degrees, longitude first."
        )


def on_sphere(longitude: np.ndarray, latitude: np.ndarray, radius: float) -> np.ndarray:
    lon, lat = np.radians(longitude), np.radians(latitude)
    directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return radius * np.column_stack(directions)
