"""GeoPandas points as coordinates: planar ones as they are, and geographic ones on a sphere."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._optimize.information import warn
from .arrays import listing
from .sphere import EARTH_RADIUS_KM, check_degrees, on_sphere

# The Earth's ellipsoids are all within this share of its mean radius, and no other planet's is.
_EARTH_TOLERANCE = 0.01


@dataclass(frozen=True)
class Crs:
    """A coordinate reference system, in terms that need no library to be read.

    A geographic one has ``degrees`` in its unit, and its prime ``meridian`` in degrees east of
    Greenwich.
    """

    wkt: str
    name: str
    unit: str
    degrees: float | None = None
    meridian: float = 0.0

    def __post_init__(self) -> None:
        worded = all(isinstance(text, str) for text in (self.wkt, self.name, self.unit))
        if not (worded and abs(self.meridian) <= 360 and (self.degrees or 0) >= 0):
            raise ValueError(f"{self} is not a valid reference system.")

    @classmethod
    def of(cls, points: Any) -> "Crs | None":
        if (crs := points.array.crs) is None:
            return None
        axis = crs.axis_info[0]
        if not crs.is_geographic:
            return cls(crs.to_wkt(), crs.name, axis.unit_name)
        if abs(crs.ellipsoid.semi_major_metre / 1000 / EARTH_RADIUS_KM - 1) > _EARTH_TOLERANCE:
            raise ValueError(
                f"The CRS of x, {crs.name}, is not on the Earth. Pass "
                "gp.lonlat_to_xyz(longitude, latitude, radius) as x."
            )
        # The definitions round their factors to about 15 digits, and a degree should be exactly 1.
        degrees = round(math.degrees(axis.unit_conversion_factor), 13)
        prime = crs.prime_meridian
        meridian = math.degrees(prime.longitude * prime.unit_conversion_factor)
        return cls(crs.to_wkt(), crs.name, axis.unit_name, degrees, meridian)

    def chords(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """(rows, 3) in kilometres, from angles in this system."""
        assert self.degrees
        longitude, latitude = longitude * self.degrees, latitude * self.degrees
        check_degrees(longitude, latitude)
        return on_sphere(longitude + self.meridian, latitude, EARTH_RADIUS_KM)


def is_geometry(column: Any) -> bool:
    return getattr(column.dtype, "name", None) == "geometry"


def coordinates(points: Any, crs: Crs | None, name: str) -> list[np.ndarray]:
    """The two coordinates in ``crs`` of a Series of points; NaN for a missing or empty one."""
    array = points.array
    present = ~(array.isna() | array.is_empty)
    if (others := present & (array.geom_type != "Point")).any():
        raise ValueError(
            f"{name} holds {listing(sorted(set(array.geom_type[others])))} geometries in rows "
            f"{listing(np.flatnonzero(others))} (counting from 0). Pass points, such as their "
            ".centroid or .representative_point()."
        )
    if crs and array.crs is None:
        raise ValueError(
            f"{name} has no CRS, but the fit was made in {crs.name}. Declare its CRS with .set_crs."
        )
    if not crs and array.crs is not None:
        raise ValueError(
            f"{name} is in {array.crs.name}, but the fit was made without a CRS. Fit to points "
            "that have one, or pass plain coordinates like the fitted ones."
        )
    found = array[present].to_crs(crs.wkt) if crs and present.any() else array[present]
    table = np.full((2, len(array)), np.nan)
    table[:, present] = found.x, found.y
    return list(table)


def warn_of_heights(points: Any) -> None:
    array = points.array
    if len(np.unique(array[array.has_z].z)) > 1:
        warn(
            "The points of x have heights, which are ignored. To use them, pass .z as a covariate, "
            "or plain coordinates as x. To drop them without this warning, pass .force_2d()."
        )
