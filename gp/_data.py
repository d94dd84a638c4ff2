"""Users' arrays, checked and converted to float64 NumPy copies."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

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


def as_matrix(values: Any, name: str) -> np.ndarray:
    """A finite (rows, columns) copy. One dimension is a column."""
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
    if np.ma.isMaskedArray(values):
        bad |= np.ma.getmaskarray(values).reshape(bad.shape)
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
        if cell is None or type(cell).__name__ == "NAType":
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


def check_distinct(x: np.ndarray) -> None:
    _, first, group = np.unique(x + 0.0, axis=0, return_index=True, return_inverse=True)
    earlier = first[group.ravel()]
    repeats = np.flatnonzero(earlier != np.arange(len(x)))
    if len(repeats):
        pairs = listing(f"({earlier[row]}, {row})" for row in repeats)
        raise ValueError(
            f"x has duplicate sites in rows {pairs}, which make the covariance singular without "
            "a nugget. Pass nugget=True, or average the duplicates."
        )


def check_memory(n: int, matrices: int, device: torch.device, task: str) -> None:
    """Refuse work on ``matrices`` n x n float64 matrices if the device cannot hold them."""
    needed, total = matrices * 8 * n * n, _total_memory(device)
    if needed > total:
        raise ValueError(
            f"{task} {n:,} points exactly needs about {needed / 1e9:,.0f} GB of memory, and there "
            f"are {total / 1e9:,.0f} GB. Pass neighbors=30 for the Vecchia approximation."
        )


def _total_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return 64e9  # Windows does not say; this still refuses hopeless sizes
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:  # a container's share
            return min(total, int(limit.read()))
    except (OSError, ValueError):
        return total


@dataclass(frozen=True)
class Data:
    """Sites (n, d), responses (n, replicates) and covariates (n, p), with their columns' names."""

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None

    @classmethod
    def read(cls, x: Any, y: Any, covariates: Any) -> "Data":
        sites, responses = as_matrix(x, "x"), as_matrix(y, "y")
        given = {} if covariates is None else {"covariates": as_matrix(covariates, "covariates")}
        check_lengths(x=sites, y=responses, **given)
        table = given.get("covariates", sites[:, :0])
        return cls(sites, responses, table, column_names(x), column_names(covariates))

    def read_new(self, x_new: Any, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
        """Sites and covariates to predict at, with columns matched to the fitted ones."""
        sites = _matching(x_new, "x_new", self.x.shape[1], self.x_names)
        count = self.covariates.shape[1]
        if covariates is None and count:
            raise ValueError(f"The fit has {count} covariates. Pass their values at x_new too.")
        if covariates is None:
            return sites, sites[:, :0]
        table = _matching(covariates, "covariates", count, self.covariate_names)
        check_lengths(x_new=sites, covariates=table)
        return sites, table


def _matching(values: Any, name: str, count: int, fitted: list[str] | None) -> np.ndarray:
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
    return matrix
