"""The one or two coordinates along which a fit's points are drawn."""

import datetime
from typing import Any

import numpy as np

from ..model.problem import Problem
from ..reading.placing import planar_pair
from ..reading.sphere import in_degrees, on_sphere

_UNIT_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


class Plane:
    """Longitude and latitude on a sphere, and otherwise the first two columns of x that vary, with
    east before north and times last. ``shown`` numbers those columns."""

    def __init__(self, problem: Problem) -> None:
        data, self._x = problem.data, problem.data.x[problem.rows]
        self._columns, self._crs = data.x_columns, data.crs
        self.shown, self.is_spherical = data.sphere_columns, bool(data.sphere_columns)
        self.aspect: float | str = "auto"
        if self.is_spherical:
            longitude, latitude = in_degrees(self._x[:, self.shown])
            # Longitudes run from -180, or from 0 if that keeps the sites closer together.
            self._west = -180 * (round(np.ptp(longitude)) <= round(np.ptp(longitude % 360)))
            self.aspect = 1 / np.cos(np.radians(np.median(latitude).clip(-80, 80)))
            return
        varying = np.flatnonzero(np.ptp(self._x, axis=0)).tolist()
        pair = planar_pair(self._columns) if len(self._columns) > 1 else []
        ranks = {k: (self._columns[k].in_days, [*pair, k].index(k)) for k in varying}
        self.shown = sorted(varying, key=ranks.__getitem__)[:2]
        ranges = {problem.geometry.groups[k] for k in self.shown}
        is_a_map = len(ranges) == 1 or problem.options.anisotropy == "full"
        is_a_map |= all(self._columns[k].kind == "planar" for k in self.shown)
        if is_a_map and len(self.shown) == 2 and not self._columns[self.shown[1]].in_days:
            self.aspect = "equal"

    @property
    def unit(self) -> str:
        """That of distances, in brackets, if it is known."""
        return " (km)" if self.is_spherical and self._crs else self._unit(self.shown[0])

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of encoded points."""
        if not self.is_spherical:
            return points[:, self.shown]
        longitude, latitude = in_degrees(points[:, self.shown])
        return np.column_stack([(longitude - self._west) % 360 + self._west, latitude])

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        """Return encoded points, whose other columns are at the data's medians."""
        points = np.tile(np.median(self._x, axis=0), (len(coordinates), 1))
        if self.is_spherical:
            radius = float(np.linalg.norm(self._x[0, self.shown]))
            coordinates = on_sphere(coordinates[:, 0], coordinates[:, 1], radius)
        points[:, self.shown] = coordinates
        return points

    def others(self, points: np.ndarray) -> list[str]:
        """Say where the columns that are not shown are, if all ``points`` agree in them."""
        kept = (
            k for k in range(points.shape[1]) if k not in self.shown and not np.ptp(points[:, k])
        )
        return [f"{self._name(k)} at {self._value(k, points[0, k])}" for k in kept]

    def label(self, ax: Any) -> None:
        """Name the axes, and let dates read as dates. Matplotlib counts days as a fit does."""
        import matplotlib.dates

        if self.is_spherical:
            ax.set(xlabel="longitude", ylabel="latitude", aspect=self.aspect)
            ax.locator_params(nbins=5)
            ax.xaxis.set_major_formatter(lambda at, _: _in_degrees((at + 180) % 360 - 180, "EW"))
            ax.yaxis.set_major_formatter(lambda at, _: _in_degrees(at, "NS"))
            return
        for axis, k in zip((ax.xaxis, ax.yaxis), self.shown, strict=False):
            axis.set_label_text(self._name(k) + self._unit(k))
            if self._is_a_date(k):
                axis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(maxticks=8))
                axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
            else:
                axis.get_major_locator().set_params(nbins=5)
                axis.get_major_formatter().set_useOffset(False)
                axis.get_major_formatter().set_powerlimits((-5, 8))
        ax.set_aspect(self.aspect)

    def _is_a_date(self, k: int) -> bool:
        return self._columns[k].kind in ("date", "zoned date")

    def _name(self, k: int) -> str:
        label = self._columns[k].label
        return label if isinstance(label, str) else f"column {label}"

    def _unit(self, k: int) -> str:
        units = {"duration": "days", "zoned date": "UTC"}
        if self._crs:
            units["planar"] = _UNIT_SYMBOLS.get(self._crs.unit, self._crs.unit)
        return f" ({units[kind]})" if (kind := self._columns[k].kind) in units else ""

    def _value(self, k: int, value: float) -> str:
        if not self._is_a_date(k):
            return f"{value:.6g}{self._unit(k)}"
        time = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(86_400 * value))
        return str(time).removesuffix(" 00:00:00") + self._unit(k)


def _in_degrees(angle: float, sides: str) -> str:
    size = round(abs(angle), 6)
    return f"{size:.9g}°{sides[int(angle < 0)] if size % 180 else ''}"
