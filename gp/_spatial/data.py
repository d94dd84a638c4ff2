"""A data set, checked and in the user's own rows."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.repeats import Repeats
from .._optimize.information import warn
from .arrays import (
    as_matrix,
    check_lengths,
    column_names,
    listing,
    refuse_cells,
    series_name,
    warn_of_other_orders,
    with_gaps,
)


@dataclass(frozen=True)
class Data:
    """Sites (n, d), responses (n, replicates) and covariates (n, p), with their columns' names.

    NaN in ``y`` was not observed. ``noise`` holds known variances, (n, 1) or shaped like ``y``.
    ``copies`` marks the responses that only repeat another, and are left out.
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

    @classmethod
    def read(cls, x: Any, y: Any, covariates: Any, noise: Any) -> "Data":
        given = {"x": x, "y": y, "covariates": covariates, "noise": noise}
        given = {name: v for name, v in given.items() if v is not None or name in ("x", "y")}
        tables = {name: with_gaps(values, name) for name, values in given.items()}
        check_lengths(**tables)
        observed = ~np.isnan(tables["y"])
        for name, table in tables.items():
            refuse_cells(np.isinf(table), given[name], name, "inf")
            if name in ("x", "covariates"):
                gaps = np.isnan(table) & observed.any(1, keepdims=True)
                refuse_cells(gaps, given[name], name, "NaN or missing values beside a response")
        if noise is not None:
            _check_noise(tables["noise"], noise, observed)
        warn_of_other_orders(**given)
        return cls(
            tables["x"],
            tables["y"],
            tables.get("covariates", tables["x"][:, :0]),
            column_names(x),
            column_names(covariates),
            {"x_new": series_name(x), "covariates": series_name(covariates)},
            tables.get("noise"),
        )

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

    def read_sites(self, x_new: Any) -> np.ndarray:
        return self._matching(x_new, "x_new", self.x.shape[1], self.x_names)

    def read_new(self, x_new: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
        """Sites and covariates to predict at, with columns matched to the fitted ones."""
        sites = self.read_sites(x_new)
        count = self.covariates.shape[1]
        if covariates is None and count:
            raise ValueError(f"The fit has {count} covariates. Pass their values at x_new too.")
        if covariates is None:
            return sites, sites[:, :0]
        table = self._matching(covariates, "covariates", count, self.covariate_names)
        check_lengths(x_new=sites, covariates=table)
        warn_of_other_orders(x_new=x_new, covariates=covariates)
        return sites, table

    def _matching(self, values: Any, name: str, count: int, fitted: list[str] | None) -> np.ndarray:
        if fitted and (given := column_names(values)) and given != fitted:
            if missing := [column for column in fitted if column not in given]:
                raise ValueError(f"{name} lacks the fitted columns {missing}. Add or rename them.")
            values = values[fitted]
        matrix = as_matrix(values, name)
        if matrix.shape[1] != count:
            raise ValueError(
                f"{name} has {matrix.shape[1]} columns, but the fit has {count}. "
                f"Pass shape (m, {count}), for a single site too."
            )
        expected = fitted[0] if fitted else self.series_names.get(name)
        found = given[0] if (given := column_names(values)) else series_name(values)
        if expected and found and found != expected:
            warn(
                f"{name} is named {found!r}, but the fit was made with {expected!r}. It is used in "
                "its place; rename it if that is meant."
            )
        return matrix


def _check_noise(table: np.ndarray, noise: Any, observed: np.ndarray) -> None:
    if table.shape[1] not in (1, observed.shape[1]):
        raise ValueError(
            f"noise has shape {table.shape}, but y has {observed.shape}. Pass a variance for each "
            "row, or one for each response."
        )
    needed = observed if table.shape == observed.shape else observed.any(1, keepdims=True)
    remedy = "Pass a variance, zero or positive, for every response"
    refuse_cells(needed & ~(table >= 0), noise, "noise", "negative or missing values", remedy)
