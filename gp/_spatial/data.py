"""A data set, checked and in the user's own rows."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.repeats import Repeats
from .arrays import check_lengths, listing, refuse_cells, warn_of_other_orders, with_gaps
from .columns import Column, read_column
from .coordinates import read_coordinates
from .encodings import Encoding, encode_all
from .geography import Crs
from .tables import read_table, series_name


@dataclass(frozen=True)
class Data:
    """Sites (n, d), responses (n, replicates) and covariates (n, p), with their columns' names.

    NaN in ``y`` was not observed. ``noise`` holds known variances, (n, 1) or shaped like ``y``.
    ``copies`` marks the responses that only repeat another, and are left out.

    ``x`` and ``covariates`` are encoded: ``x_columns`` and ``covariate_columns`` say from what.
    ``x_names`` and ``covariate_names`` are those of the user's frames, before encoding.
    """

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None
    # The names of x and of the covariates, where they came as a Series.
    series_names: dict[str, str | None] = dataclasses.field(default_factory=dict)
    noise: np.ndarray | None = None
    copies: np.ndarray | None = None
    # None in fits of format 1, whose columns were all plain numbers.
    x_encodings: list[Encoding] | None = None
    covariate_encodings: list[Encoding] | None = None
    # That of the points in x, if they came with one.
    crs: Crs | None = None

    @classmethod
    def read(cls, x: Any, y: Any, covariates: Any, noise: Any) -> "Data":
        given = {"x": x, "y": y, "covariates": covariates, "noise": noise}
        given = {name: v for name, v in given.items() if v is not None or name in ("x", "y")}
        tables = {name: read_table(values, name) for name, values in given.items()}
        check_lengths(**{name: table.columns[0] for name, table in tables.items()})
        responses = with_gaps(tables["y"], "y")
        refuse_cells(np.isinf(responses), tables["y"].labels, "y", "inf")
        observed = ~np.isnan(responses)
        used = observed.any(1)
        columns, labels, crs = read_coordinates(tables["x"])
        sites, x_encodings = _encode(columns, labels, used, "x")
        design, encodings, variances = sites[:, :0], list[Encoding](), None
        if table := tables.get("covariates"):
            columns = [read_column(column) for column in table.columns]
            design, encodings = _encode(columns, table.labels, used, "covariates")
        if noise is not None:
            variances = with_gaps(tables["noise"], "noise")
            _check_noise(variances, tables["noise"].labels, observed)
        warn_of_other_orders(**given)
        return cls(
            sites,
            responses,
            design,
            tables["x"].names,
            table.names if table else None,
            {"x_new": series_name(x), "covariates": series_name(covariates)},
            variances,
            x_encodings=x_encodings,
            covariate_encodings=encodings,
            crs=crs,
        )

    @property
    def x_columns(self) -> list[Encoding]:
        """One for each column of ``x``, with its ``label`` and whether it is ``in_days``."""
        return self.x_encodings or self._plain("x_new", self.x_names, self.x.shape[1])

    @property
    def covariate_columns(self) -> list[Encoding]:
        """One for each of the user's columns, which may have several in ``covariates``."""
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
    def on_sphere(self) -> bool:
        """Whether the three columns of kind "chord" are ``lonlat_to_xyz`` of geographic points."""
        return bool(self.crs and self.crs.degrees)

    def for_zero_mean(self) -> "Data":
        """With no constant to stand for a baseline, the first column of levels keeps them all."""
        encodings = list(self.covariate_columns)
        place = next((k for k, each in enumerate(encodings) if each.kind == "levels"), None)
        if place is None or not encodings[place].baseline:
            return self
        # Each earlier column is encoded as one, so the contrasts start at the same place.
        contrasts = self.covariates[:, place : place + len(encodings[place].terms)]
        covariates = np.insert(self.covariates, place, 1 - contrasts.sum(1), axis=1)
        encodings[place] = dataclasses.replace(encodings[place], baseline=False)
        return dataclasses.replace(self, covariates=covariates, covariate_encodings=encodings)

    @property
    def observed(self) -> np.ndarray:
        """The responses that count."""
        return ~np.isnan(self.y) if self.copies is None else ~np.isnan(self.y) & ~self.copies

    def noiseless_repeats(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the responses with no known noise, those that repeat a site: their rows, their
        replicates, and the rows of the first at that site."""
        exact = self.observed if self.noise is None else self.observed & (self.noise == 0)
        rows, replicates = np.nonzero(exact)
        used = np.flatnonzero(exact.any(1))
        site = np.zeros(len(self.x), dtype=int)
        site[used] = Repeats(self.x[used]).group
        keys = site[rows] * self.y.shape[1] + replicates
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        repeats = rows[first[group]] != rows
        return rows[repeats], replicates[repeats], rows[first[group]][repeats]

    def without_copies(self) -> tuple["Data", list[str]]:
        """If every repeat of a site copies the first, the likelihood grows without bound as the
        nugget vanishes. Such copies are left out, with a message."""
        rows, replicates, first = self.noiseless_repeats()
        same_y = np.array_equal(self.y[rows, replicates], self.y[first, replicates])
        if not (len(rows) and same_y and (self.covariates[rows] == self.covariates[first]).all()):
            return self, []
        copies = np.zeros(self.y.shape, dtype=bool)
        copies[rows, replicates] = True
        originals = dict(zip(rows.tolist(), first.tolist(), strict=True))
        message = (
            f"Rows {listing(originals)} (counting from 0) are copies of rows "
            f"{listing(originals.values())}, and were counted once."
        )
        return dataclasses.replace(self, copies=copies), [message]

    def check_distinct(self) -> None:
        rows, _, first = self.noiseless_repeats()
        if len(rows):
            pairs = listing(dict.fromkeys(f"({a}, {b})" for a, b in zip(first, rows, strict=True)))
            raise ValueError(
                f"x has duplicate sites in rows {pairs}, which make the covariance singular "
                "without a nugget. Pass nugget=True, or average the duplicates."
            )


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


def _check_noise(table: np.ndarray, labels: list[Any], observed: np.ndarray) -> None:
    refuse_cells(np.isinf(table), labels, "noise", "inf")
    if table.shape[1] not in (1, observed.shape[1]):
        raise ValueError(
            f"noise has shape {table.shape}, but y has {observed.shape}. Pass a variance for each "
            "row, or one for each response."
        )
    needed = observed if table.shape == observed.shape else observed.any(1, keepdims=True)
    remedy = "Pass a variance, zero or positive, for every response"
    refuse_cells(needed & ~(table >= 0), labels, "noise", "negative or missing values", remedy)
