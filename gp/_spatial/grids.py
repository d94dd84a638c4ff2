"""New points of any shape, matched to a fit's columns and encoded like them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._optimize.information import warn
from .arrays import refuse_cells, warn_of_other_orders
from .columns import is_from, read_column
from .coordinates import POINT_KINDS
from .data import Data
from .encodings import Encoding, encode_all
from .geography import coordinates, is_geometry
from .sphere import EARTH_RADIUS_KM
from .tables import Table, as_cells, series_name, split

# Chord coordinates lie on the sphere to this share of its radius, even if rounded to kilometres.
_ON_SPHERE = 1e-3


@dataclass(frozen=True)
class Grid:
    """``present`` has the shape of the user's points, and marks those that lack nothing. Only those
    have a row in ``sites`` and ``covariates``."""

    present: np.ndarray
    sites: np.ndarray
    covariates: np.ndarray

    def fill(self, values: np.ndarray) -> np.ndarray:
        """``values``, which have a row a site, in the points' shape and with NaN in the gaps."""
        shape = self.present.shape + values.shape[1:]
        if self.present.all():
            return values.reshape(shape)
        filled = np.full(shape, np.nan)
        filled[self.present] = values
        return filled


def read_sites(data: Data, x_new: Any) -> Grid:
    sites, shape = _sites(data, x_new)
    return _without_gaps(shape, sites, sites[:, :0])


def read_grid(data: Data, x_new: Any, covariates: Any) -> Grid:
    encodings = data.covariate_columns
    if covariates is None and encodings:
        raise ValueError(
            f"The fit has {len(encodings)} covariates. Pass their values at x_new too."
        )
    if covariates is None:
        return read_sites(data, x_new)
    if not encodings:
        raise ValueError("The fit has no covariates. Pass x_new alone.")
    sites, shape = _sites(data, x_new)
    cells = as_cells(covariates, "covariates")
    _check_dimensions(x_new, covariates)
    one_column = len(encodings) == 1 and cells.shape == shape and not _is_frame(cells)
    table = _table(covariates, cells, "covariates", len(encodings), one_column)
    # A single point may come with or without an axis of rows.
    if table.shape != shape and not {table.shape, shape} <= {(), (1,)}:
        raise ValueError(
            f"The lengths differ: covariates has shape {cells.shape}, but the points of x_new have "
            f"shape {shape}. Pass covariates of shape {(*shape, len(encodings))}."
        )
    table = _matched(table, "covariates", encodings, data.covariate_names)
    _warn_of_another_name(table, "covariates", encodings)
    warn_of_other_orders(x_new=x_new, covariates=covariates)
    located = ~np.isnan(sites).any(1)
    return _without_gaps(shape, sites, _encoded(table, encodings, "covariates", located))


def _without_gaps(shape: tuple[int, ...], sites: np.ndarray, covariates: np.ndarray) -> Grid:
    present = ~(np.isnan(sites).any(1) | np.isnan(covariates).any(1))
    return Grid(present.reshape(shape), sites[present], covariates[present])


def _sites(data: Data, x_new: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    cells, axes = as_cells(x_new, "x_new"), data.x_columns
    one_column = len(cells.shape) == 1 and is_geometry(cells)
    table = _table(x_new, cells, "x_new", len(axes), one_column)
    first = next((k for k, axis in enumerate(axes) if axis.kind in POINT_KINDS), None)
    if first is None:
        if not (data.x_names and set(data.x_names) <= set(table.names or ())):
            table = _with_coordinates(table, data, axes, 0)
        table = _matched(table, "x_new", axes, data.x_names)
        _warn_of_another_name(table, "x_new", axes)
        return _encoded(table, axes, "x_new"), table.shape
    if not data.on_sphere:
        return _located(table, data, axes, first)
    chords = slice(first, first + 3)
    if _has_chords(table, axes):
        sites, shape = _located(table, data, axes, first)
        if (
            np.abs(np.linalg.norm(sites[:, chords], axis=1) / EARTH_RADIUS_KM - 1) > _ON_SPHERE
        ).any():
            raise ValueError(
                "The fit is on the sphere, and the points of x_new are not. Pass GeoPandas points, "
                "longitude and latitude, or the three columns of gp.lonlat_to_xyz."
            )
        return sites, shape
    assert data.crs
    angles = [*axes[:first], Encoding("longitude"), Encoding("latitude"), *axes[chords.stop :]]
    sites, shape = _located(table, data, angles, first)
    before, longitude, latitude, after = np.hsplit(sites, [first, first + 1, first + 2])
    return np.hstack([before, data.crs.chords(longitude[:, 0], latitude[:, 0]), after]), shape


def _has_chords(table: Table, axes: list[Encoding]) -> bool:
    if any(map(is_geometry, table.columns)):
        return False
    if table.framed:
        return all(axis.label in table.labels for axis in axes)
    return len(table.columns) == len(axes)


def _located(
    table: Table, data: Data, axes: list[Encoding], first: int
) -> tuple[np.ndarray, tuple[int, ...]]:
    """For a fit to points, whose two coordinates start at ``first`` among the ``axes``."""
    table = _with_coordinates(table, data, axes, first)
    table = _matched(table, "x_new", axes, [axis.label for axis in axes])
    return _encoded(table, axes, "x_new"), table.shape


def _with_coordinates(table: Table, data: Data, axes: list[Encoding], first: int) -> Table:
    """With its points, if it has any, replaced by their coordinates in the fit's CRS."""
    places = [k for k, column in enumerate(table.columns) if is_geometry(column)]
    if not places:
        return table
    if len(places) > 1:
        raise ValueError("x_new has several geometry columns. Select one.")
    located = coordinates(table.columns[places[0]], data.crs, "x_new")
    labels = [axis.label for axis in axes[first : first + 2]]
    if len(labels) < 2:
        raise ValueError("x_new holds points, but the fit has one column. Pass that column.")
    # Attributes that are named like the coordinates may be in another CRS.
    rest = table.take([k for k, c in enumerate(table.labels) if k != places[0] and c not in labels])
    return replace(rest, columns=[*located, *rest.columns], labels=[*labels, *rest.labels])


def _table(values: Any, cells: Any, name: str, count: int, one_column: bool) -> Table:
    """One dimension is a column if the fit has one, and otherwise a single point."""
    if len(cells.shape) == 1 and not one_column:
        is_row = is_from(cells, "pandas", "Series") and cells.index.inferred_type == "string"
        is_named = not isinstance(cells, np.ndarray) and series_name(values) is not None
        one_column = count == 1 or not len(cells) or (is_named and not is_row)
    if cells.shape[-1:] == (0,) and not one_column:
        raise ValueError(f"{name} has shape {cells.shape}, and so no columns. Pass (m, {count}).")
    return split(values, cells, one_column or not cells.shape)


def _is_frame(cells: Any) -> bool:
    return not isinstance(cells, np.ndarray) and len(cells.shape) == 2


def _matched(table: Table, name: str, encodings: list[Encoding], fitted: list[Any] | None) -> Table:
    if fitted and table.names and table.names != fitted:
        if missing := [column for column in fitted if column not in table.names]:
            raise ValueError(f"{name} lacks the fitted columns {missing}. Add or rename them.")
        table = table.take([k for c in fitted for k, own in enumerate(table.names) if own == c])
    if len(table.columns) != (count := len(encodings)):
        raise ValueError(
            f"{name} has {len(table.columns)} columns, but the fit has {count}. Pass shape "
            f"(m, {count}), or (..., {count}) for a grid."
        )
    return table


def _warn_of_another_name(table: Table, name: str, encodings: list[Encoding]) -> None:
    expected, found = encodings[0].label, table.labels[0]
    if isinstance(expected, str) and isinstance(found, str) and found != expected:
        warn(
            f"{name} is named {found!r}, but the fit was made with {expected!r}. It is used in "
            "its place; rename it if that is meant."
        )


def _encoded(
    table: Table, encodings: list[Encoding], name: str, used: np.ndarray | None = None
) -> np.ndarray:
    columns = [read_column(column) for column in table.columns]
    used = np.ones(len(columns[0].values), dtype=bool) if used is None else used
    matrix = encode_all(encodings, columns, used, name)
    terms = [term for encoding in encodings for term in encoding.terms]
    refuse_cells(np.isinf(matrix), terms, name, "inf", "Mark points to leave out with NaN")
    return matrix


def _check_dimensions(x_new: Any, covariates: Any) -> None:
    """A transposed square raster has the right shape, and only its names show the mistake."""
    if is_from(x_new, "xarray", "DataArray") and is_from(covariates, "xarray", "DataArray"):
        ours = [dim for dim in x_new.dims if dim in covariates.dims]
        if ours != (theirs := [dim for dim in covariates.dims if dim in x_new.dims]):
            raise ValueError(
                f"x_new has dimensions {ours}, but covariates has {theirs}. Transpose one of them."
            )
