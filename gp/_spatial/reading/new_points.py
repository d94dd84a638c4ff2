"""Read new points of any shape, match them to a fit's columns, and encode them alike."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._listing import listing
from .axis_names import angle_direction, east_and_north
from .bad_cells import refuse_cells
from .column_kinds import read_column
from .dataset import Data
from .encodings import Encoding, encode_all
from .geometries import is_geometry
from .groups import read_new_groups, without_labels
from .per_response import read_at_points
from .placing import inferred_axes, with_coordinates
from .rows import Rows, read_per_row, read_points
from .sphere import EARTH_RADIUS_KM
from .tables import Table, are_indices
from .x_columns import POINT_KINDS

# Chord coordinates lie on the sphere to this share of its radius, even if rounded to kilometres.
_ON_SPHERE = 1e-3


class NewPoints(NamedTuple):
    """All that a prediction takes of its points, encoded and without gaps, in a row for each."""

    sites: np.ndarray
    covariates: np.ndarray
    effects: np.ndarray

    @classmethod
    def unlabelled(cls, data: Data, sites: np.ndarray, covariates: np.ndarray) -> "NewPoints":
        return cls(sites, covariates, without_labels(data.groupings, len(sites)))

    def take(self, rows: np.ndarray) -> "NewPoints":
        return NewPoints(*(table[rows] for table in self))


@dataclass(frozen=True)
class Grid:
    """New points, as read. The mask ``present`` has the shape of the user's points, and marks those
    with no missing value. Only they have a row in ``sites``, ``covariates`` and each of the
    ``further`` arguments, such as an offset. ``every_site`` has a row for all points."""

    rows: Rows
    every_site: np.ndarray
    present: np.ndarray
    sites: np.ndarray
    covariates: np.ndarray
    further: dict[str, np.ndarray]

    @property
    def points(self) -> NewPoints:
        return NewPoints(self.sites, self.covariates, self.further.get("groups", self.sites[:, :0]))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Arrange ``values``, one row a site, in the points' shape, with NaN in the gaps."""
        shape = self.present.shape + values.shape[1:]
        if self.present.all():
            return values.reshape(shape)
        filled = np.full(shape, np.nan)
        filled[self.present] = values
        return filled


def read_sites(data: Data, x_new: Any) -> Grid:
    sites, rows = _sites(data, x_new)
    return _without_gaps(rows, sites, sites[:, :0], {})


def read_grid(
    data: Data,
    x_new: Any,
    covariates: Any,
    columns: list[Any],
    needs_trend: bool = True,
    needs_effects: bool = True,
    groups: Any = None,
    **per_response: Any,
) -> Grid:
    """Read new points and their arguments. ``per_response`` may differ among y's ``columns``."""
    encodings = data.covariate_columns
    if covariates is None and encodings and needs_trend:
        raise ValueError(
            f"The fit has {len(encodings)} covariates. Pass their values at x_new too."
        )
    if covariates is not None and not encodings:
        raise ValueError("The fit has no covariates. Pass x_new alone.")
    if groups is not None and not data.groupings:
        raise ValueError("The fit has no groups. Leave them out.")
    sites, rows = _sites(data, x_new)
    given = {name: values for name, values in per_response.items() if values is not None}
    if covariates is not None or groups is not None or given:
        rows = replace(rows, axes=inferred_axes(data, sites, rows.axes))
    design = np.zeros((len(sites), data.covariates.shape[1]))
    if covariates is not None:
        labels = [encoding.label for encoding in encodings]
        table = read_per_row(covariates, "covariates", rows, labels, scalar=True)
        table = _matched(table, "covariates", encodings, data.covariate_names is not None)
        design = _encoded(table, encodings, "covariates", ~np.isnan(sites).any(1))
    further = {
        name: read_at_points(values, name, rows, [0] if name == "weights" else columns)
        for name, values in given.items()
    }
    if data.groupings and needs_effects:
        further["groups"] = read_new_groups(groups, rows, data.groupings, design)
    elif data.groupings:
        further["groups"] = np.zeros((len(sites), 2 * len(data.groupings)))
    return _without_gaps(rows, sites, design, further)


def _without_gaps(
    rows: Rows, sites: np.ndarray, covariates: np.ndarray, further: dict[str, Any]
) -> Grid:
    present = ~np.any([np.isnan(a).any(1) for a in (sites, covariates, *further.values())], axis=0)
    further = {name: values[present] for name, values in further.items()}
    mask = present.reshape(rows.shape)
    return Grid(rows, sites, mask, sites[present], covariates[present], further)


def _sites(data: Data, x_new: Any) -> tuple[np.ndarray, Rows]:
    axes = data.x_columns
    labels = [axis.label for axis in axes]
    if data.on_sphere:  # a Dataset's own coordinates may stand for the chords
        labels += [label for label in getattr(x_new, "variables", ()) if angle_direction(label)]
    table, rows = read_points(x_new, "x_new", labels, len(axes))
    if not data.on_sphere:
        return _encoded_sites(table, data, axes), rows
    first = data.sphere_columns[0]
    chords = slice(first, first + 3)
    if _has_chords(table, axes):
        sites = _encoded_sites(table, data, axes)
        radii = np.linalg.norm(sites[:, chords], axis=1)
        if (np.abs(radii / EARTH_RADIUS_KM - 1) > _ON_SPHERE).any():
            raise ValueError(
                "The fit is on the sphere, and the points of x_new are not. Pass GeoPandas points, "
                "longitude and latitude, or the three columns of gp.lonlat_to_xyz."
            )
        return sites, rows
    assert data.crs
    angles = data.angles or {"longitude": first, "latitude": first + 1}
    axes, pair = axes[:first] + axes[chords.stop :], list(angles.values())
    for label in sorted(angles, key=angles.__getitem__):
        axes.insert(angles[label], Encoding(label, "planar"))
    sites = _encoded_sites(_with_angles_named(table, list(angles)), data, axes)
    before, after = np.hsplit(np.delete(sites, pair, axis=1), [first])
    return np.hstack([before, data.crs.chords(*sites[:, pair].T), after]), rows


def _with_angles_named(table: Table, labels: list[str]) -> Table:
    pair = east_and_north(table.labels, angle_direction)
    names = dict(zip(pair, labels, strict=False))
    return replace(table, labels=[names.get(k, label) for k, label in enumerate(table.labels)])


def _has_chords(table: Table, axes: list[Encoding]) -> bool:
    if any(map(is_geometry, table.columns)):
        return False
    if table.has_names:
        return all(axis.label in table.labels for axis in axes)
    return len(table.columns) == len(axes)


def _encoded_sites(table: Table, data: Data, axes: list[Encoding]) -> np.ndarray:
    named = data.x_names is not None or any(axis.kind in POINT_KINDS for axis in axes)
    table = _matched(with_coordinates(table, data, axes), "x_new", axes, named)
    return _encoded(table, axes, "x_new")


def _matched(table: Table, name: str, encodings: list[Encoding], named: bool) -> Table:
    """Order the columns as the fit's. If the fit is ``named``, a frame must have its names."""
    fitted = [encoding.label for encoding in encodings]
    table = table.in_order_of(fitted)
    if named and table.has_names and (missing := [c for c in fitted if c not in table.labels]):
        raise ValueError(
            f"{name} lacks the fitted columns [{listing(map(repr, missing))}]. Add or rename them."
        )
    if len(table.columns) != (count := len(encodings)):
        raise ValueError(
            f"{name} has {len(table.columns)} columns, but the fit has {count}. Pass shape "
            f"(m, {count}), or (..., {count}) for a grid."
        )
    is_shuffled = not are_indices(table.labels) and set(table.labels) == set(fitted)
    for found, expected in zip(table.labels, fitted, strict=True):
        are_names = isinstance(found, str) and isinstance(expected, str)
        if found != expected and (is_shuffled or are_names):
            raise ValueError(
                f"A column of {name} is named {found!r}, but the fit was made with {expected!r}. "
                "Rename it, or pass a plain array, whose columns are paired by position."
            )
    return table


def _encoded(
    table: Table, encodings: list[Encoding], name: str, used: np.ndarray | None = None
) -> np.ndarray:
    columns = [read_column(column) for column in table.columns]
    used = np.ones(len(columns[0].values), dtype=bool) if used is None else used
    matrix = encode_all(encodings, columns, used, name)
    terms = [term for encoding in encodings for term in encoding.terms]
    refuse_cells(np.isinf(matrix), terms, name, "inf", "Mark points to leave out with NaN")
    return matrix
