"""Users' arrays, checked and converted to float64 NumPy copies."""

import collections
import dataclasses
import inspect
import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._optimize.information import FitWarning

# Messages name this many rows or columns.
_LISTED = 5


def listing(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def column_labels(values: Any, count: int) -> list[str]:
    return [repr(label) for label in getattr(values, "columns", range(count))]


def column_names(values: Any) -> list[str] | None:
    """The names of a data frame's columns, if it has any."""
    columns = list(getattr(values, "columns", []))
    return columns if columns and all(isinstance(name, str) for name in columns) else None


def series_name(values: Any) -> str | None:
    name = getattr(values, "name", None) if len(getattr(values, "shape", ())) == 1 else None
    return name if isinstance(name, str) and name else None


def _without_masks(values: Any) -> Any:
    """With None for every masked entry, however deep in lists. NumPy would drop those masks."""
    if np.ma.isMaskedArray(values):
        return values.tolist() if np.ma.is_masked(values) else values.data
    if isinstance(values, (list, tuple, collections.deque)):
        return [item if type(item) is float else _without_masks(item) for item in values]
    return values


def as_matrix(values: Any, name: str) -> np.ndarray:
    """A finite (rows, columns) copy. One dimension is a column."""
    values = _without_masks(values)
    if isinstance(values, torch.Tensor):
        tensor = values.detach().cpu()
        array = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    else:
        try:
            array = np.asarray(values)
        except ValueError:
            raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from None
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] == 0):
        raise ValueError(f"{name} has shape {array.shape}. Pass (n,) or (n, columns).")
    array = array[:, None] if array.ndim == 1 else array
    labels = column_labels(values, array.shape[1])
    if array.dtype.kind not in "biuf":
        array = _from_objects(
            np.asarray(values, dtype=object).reshape(array.shape), array, name, labels
        )
    matrix = np.array(array, dtype=np.float64, order="C")
    bad = ~np.isfinite(matrix)
    if bad.any():
        columns = [labels[k] for k in np.flatnonzero(bad.any(0))]
        rows = np.flatnonzero(bad.any(1))
        raise ValueError(
            f"{name} holds NaN, inf or missing values in rows {listing(rows)} "
            f"(counting from 0) of columns {listing(columns)}. Drop or fill those rows."
        )
    return matrix


def _from_objects(cells: np.ndarray, array: np.ndarray, name: str, labels: list[str]) -> np.ndarray:
    def number(cell: Any) -> float:
        if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
            return np.nan
        if isinstance(cell, (str, bytes, complex)) or array.dtype.kind in "Mm":
            raise TypeError
        return float(cell)

    columns, foreign = [], []
    for label, column in zip(labels, cells.T, strict=True):
        try:
            columns.append([number(cell) for cell in column])
        except (TypeError, ValueError):
            foreign.append(label)
    if foreign:
        raise ValueError(
            f"{name} holds text, dates or other values that are not real numbers in columns "
            f"{listing(foreign)}. Drop them, or encode them as numbers."
        )
    return np.array(columns).T


def check_lengths(**arrays: np.ndarray) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"The lengths differ: {lengths} rows. Pass one row a site in each.")


def warn_of_other_orders(**tables: Any) -> None:
    """Rows are paired by position, which is rarely meant if their labels say otherwise."""
    indexes = {
        name: t.index for name, t in tables.items() if hasattr(getattr(t, "index", 0), "equals")
    }
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if not index.equals(other) and collections.Counter(index) == collections.Counter(other):
            warn(
                f"The indexes of {name} and {other_name} hold the same labels in different orders, "
                f"and their rows are paired by position. To pair them by label, pass "
                f"{other_name}.loc[{name}.index]."
            )
            return


def warn(message: str) -> None:
    """A ``FitWarning`` that points at the user's call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def first_at_each_site(x: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same coordinates."""
    _, first, group = np.unique(x + 0.0, axis=0, return_index=True, return_inverse=True)
    return first[group.ravel()]


def check_distinct(x: np.ndarray) -> None:
    earlier = first_at_each_site(x)
    repeats = np.flatnonzero(earlier != np.arange(len(x)))
    if len(repeats):
        pairs = listing(f"({earlier[row]}, {row})" for row in repeats)
        raise ValueError(
            f"x has duplicate sites in rows {pairs}, which make the covariance singular without "
            "a nugget. Pass nugget=True, or average the duplicates."
        )


@dataclass(frozen=True)
class Data:
    """Sites (n, d), responses (n, replicates) and covariates (n, p), with their columns' names."""

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None
    # The names of x and of the covariates, where they came as a Series.
    series_names: dict[str, str | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, x: Any, y: Any, covariates: Any) -> "Data":
        sites, responses = as_matrix(x, "x"), as_matrix(y, "y")
        given = {} if covariates is None else {"covariates": as_matrix(covariates, "covariates")}
        check_lengths(x=sites, y=responses, **given)
        table = given.get("covariates", sites[:, :0])
        warn_of_other_orders(x=x, y=y, covariates=covariates)
        series = {"x_new": series_name(x), "covariates": series_name(covariates)}
        return cls(sites, responses, table, column_names(x), column_names(covariates), series)

    def without_copies(self) -> tuple["Data", list[str]]:
        """If every repeat of a site copies its first row, the likelihood grows without bound as
        the nugget vanishes. Such copies are dropped, with a message."""
        first = first_at_each_site(self.x)
        kept = first == np.arange(len(first))
        if kept.all() or not all((a == a[first]).all() for a in (self.y, self.covariates)):
            return self, []
        message = (
            f"Rows {listing(np.flatnonzero(~kept))} (counting from 0) are copies of rows "
            f"{listing(first[~kept])}, and were counted once."
        )
        return dataclasses.replace(
            self, x=self.x[kept], y=self.y[kept], covariates=self.covariates[kept]
        ), [message]

    def read_new(self, x_new: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
        """Sites and covariates to predict at, with columns matched to the fitted ones."""
        sites = self._matching(x_new, "x_new", self.x.shape[1], self.x_names)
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
