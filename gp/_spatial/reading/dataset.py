"""The data of a fit, validated and kept in the user's order of rows."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .bad_cells import refuse_cells
from .codings import as_presences, nearest_whole
from .column_kinds import Column, read_column
from .encodings import Encoding, encode_all
from .geometries import Crs
from .groups import Grouping, read_groups
from .per_response import read_per_response
from .rasters import Axis
from .rows import Rows, read_per_row, read_points
from .sphere import are_on_a_sphere
from .tables import are_indices, series_name, with_gaps
from .x_columns import read_coordinates


@dataclass(frozen=True)
class Data:
    """Sites (n, d), responses (n, replicates) and covariates (n, p), with their columns' names.

    NaN in ``y`` was not observed. ``noise``, which holds known variances, and ``trials``,
    ``offset`` and ``censored`` are (n, 1) or shaped like ``y``. ``duplicates`` marks the responses
    that only repeat another, and are left out.

    ``x`` and ``covariates`` are encoded: ``x_columns`` and ``covariate_columns`` say from what.
    ``x_names`` and ``covariate_names`` are those of the user's frames, before encoding.
    """

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None
    # The names of x, of the covariates and of y, where they came as a Series.
    series_names: dict[str, str | None] = dataclasses.field(default_factory=dict)
    noise: np.ndarray | None = None
    duplicates: np.ndarray | None = None
    # Both are None in fits of format 1, whose columns were all plain numbers.
    x_encodings: list[Encoding] | None = None
    covariate_encodings: list[Encoding] | None = None
    # The reference system of the points in x, if they came with one.
    crs: Crs | None = None
    # ``Rows.orders`` of the arguments that had an index.
    row_orders: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    trials: np.ndarray | None = None
    offset: np.ndarray | None = None
    censored: np.ndarray | None = None
    y_names: list[str] | None = None
    # The encoded ``groups``, which have two columns for each of the ``groupings``.
    groups: np.ndarray | None = None
    groupings: list[Grouping] = dataclasses.field(default_factory=list)
    # The name and the place of a column of longitude, and then of latitude, that became chords.
    angles: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(
        cls,
        x: Any,
        y: Any,
        covariates: Any,
        are_counts: bool = False,
        are_presences: bool = False,
        groups: Any = None,
        **per_response: Any,
    ) -> "Data":
        points, rows = read_points(x, "x")
        if len(rows.shape) != 1:
            raise ValueError(
                f"The points of x have shape {rows.shape}. Pass (n,) or (n, columns), a row a site."
            )
        measured = read_per_row(y, "y", rows)
        responses = with_gaps(as_presences(measured) if are_presences else measured, "y")
        responses = nearest_whole(responses) if are_counts else responses
        refuse_cells(np.isinf(responses), measured.labels, "y", "inf")
        further: dict[str, Any] = {
            name: read_per_response(values, name, rows, measured.labels, responses, are_counts)
            for name, values in per_response.items()
            if values is not None
        }
        if "offset" in further:  # counts without effort say nothing
            responses = np.where(np.isnan(further["offset"]), np.nan, responses)
        used = ~np.isnan(responses).all(1)
        columns, labels, crs = read_coordinates(points)
        sites, x_encodings = _encode(columns, labels, used, "x")
        design, table = sites[:, :0], None
        encodings: list[Encoding] = []
        if covariates is not None:
            table = read_per_row(covariates, "covariates", rows)
            columns = [read_column(column) for column in table.columns]
            design, encodings = _encode(columns, table.labels, used, "covariates")
        if groups is not None and used.any():
            further["groups"], further["groupings"] = read_groups(groups, rows, used, design)
        return cls(
            sites,
            responses,
            design,
            points.names,
            table.names if table else None,
            {"x_new": series_name(x), "covariates": series_name(covariates), "y": series_name(y)},
            x_encodings=x_encodings,
            covariate_encodings=encodings,
            crs=crs,
            row_orders=rows.orders,
            y_names=None if are_indices(measured.labels) else list(map(str, measured.labels)),
            **further,
        )

    @property
    def rows(self) -> Rows:
        """The fit's rows, with which to pair a later argument that has a value for each."""
        return Rows("x", [Axis(len(self.x))], dict(self.row_orders))

    @property
    def x_columns(self) -> list[Encoding]:
        """The encoding of each column of ``x``, with its ``label`` and whether it is in days."""
        return self.x_encodings or self._plain("x_new", self.x_names, self.x.shape[1])

    @property
    def covariate_columns(self) -> list[Encoding]:
        """The encoding of each covariate as given, which may fill several encoded columns."""
        count = self.covariates.shape[1]
        return self.covariate_encodings or self._plain("covariates", self.covariate_names, count)

    def _plain(self, role: str, names: list[str] | None, count: int) -> list[Encoding]:
        series = self.series_names.get(role)
        labels: Any = names or ([series] if series else range(count))
        return [Encoding(label) for label in labels]

    @property
    def covariate_terms(self) -> list[Any]:
        """A label for each column of ``covariates``."""
        if self.covariate_encodings is None:
            return list(self.covariate_names or range(self.covariates.shape[1]))
        return [term for encoding in self.covariate_encodings for term in encoding.terms]

    @property
    def effects(self) -> np.ndarray:
        """Each row's level in each set of random effects, and then its loadings."""
        return self.x[:, :0] if self.groups is None else self.groups

    @property
    def on_sphere(self) -> bool:
        """Whether the three columns of kind "chord" are ``lonlat_to_xyz`` of geographic points."""
        return bool(self.crs and self.crs.degrees)

    @cached_property
    def sphere_columns(self) -> list[int]:
        """The indices of the three columns of x that are points on a sphere, or []. Geographic
        points declare this; plain numbers, such as those of ``lonlat_to_xyz``, are tested."""
        kinds = [column.kind for column in self.x_columns]
        if self.on_sphere:
            return [k for k, kind in enumerate(kinds) if kind == "chord"]
        sites = self.fitted_x
        for k in range(len(kinds) - 2):
            if kinds[k : k + 3] == ["number"] * 3 and are_on_a_sphere(sites[:, k : k + 3]):
                return [k, k + 1, k + 2]
        return []

    def for_zero_mean(self) -> "Data":
        """Give the first categorical covariate all its levels, as no constant is the baseline."""
        encodings = list(self.covariate_columns)
        place = next((k for k, each in enumerate(encodings) if each.kind == "levels"), None)
        if place is None or not encodings[place].baseline:
            return self
        # Each earlier column is encoded as one, so the contrasts start at the same place.
        contrasts = self.covariates[:, place : place + len(encodings[place].terms)]
        covariates = np.insert(self.covariates, place, 1 - contrasts.sum(1), axis=1)
        encodings[place] = dataclasses.replace(encodings[place], baseline=False)
        groupings = [each.after_new_covariate(place) for each in self.groupings]
        return dataclasses.replace(
            self, covariates=covariates, covariate_encodings=encodings, groupings=groupings
        )

    @property
    def y_labels(self) -> list[Any]:
        return list(self.y_names or range(self.y.shape[1]))

    def column(self, k: int) -> "Data":
        """Return the data with only column ``k`` of y."""
        names = "y", "duplicates", "noise", "trials", "offset", "censored"
        tables = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        kept: Any = {name: np.broadcast_to(t, self.y.shape)[:, [k]] for name, t in tables.items()}
        return dataclasses.replace(self, y_names=None, **kept)

    @property
    def is_censored(self) -> bool:
        return self.censored is not None and bool((self.observed & (self.censored != 0)).any())

    def at_cells(self, values: np.ndarray | None, default: float) -> np.ndarray:
        """Return ``values``, or else ``default``, at each observed response, row by row."""
        return np.broadcast_to(default if values is None else values, self.y.shape)[self.observed]

    @property
    def observed(self) -> np.ndarray:
        """The mask of the responses that the fit uses: those neither missing nor duplicates."""
        present = ~np.isnan(self.y)
        return present if self.duplicates is None else present & ~self.duplicates

    @property
    def fitted_rows(self) -> np.ndarray:
        """The mask of the rows with a response that the fit uses."""
        return np.any(self.observed, axis=1)

    @property
    def fitted_x(self) -> np.ndarray:
        return self.x[self.fitted_rows]


def _encode(
    columns: list[Column], labels: list[Any], used: np.ndarray, name: str
) -> tuple[np.ndarray, list[Encoding]]:
    values = np.column_stack([column.values for column in columns])
    refuse_cells(np.isinf(values), labels, name, "inf")
    gaps = np.isnan(values) & used[:, None]
    refuse_cells(gaps, labels, name, "NaN or missing values beside a response")
    pairs = zip(columns, labels, strict=True)
    encodings = [Encoding.choose(column, label, used, name) for column, label in pairs]
    return encode_all(encodings, columns, used, name), encodings
