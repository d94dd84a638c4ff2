"""The folds of a cross-validation, from a number, labels or a scikit-learn splitter."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import is_flag
from ..._listing import listing
from .column_kinds import is_missing
from .dataset import Data
from .rows import read_labels


class Split(NamedTuple):
    """Masks of the rows to predict from, and of those to predict."""

    train: np.ndarray
    test: np.ndarray


def read_folds(folds: Any, data: Data, used: np.ndarray) -> np.ndarray | list[Split] | None:
    """Return the fold of each ``used`` row, counted from 0, or None for leave-one-out. Splits that
    do not each train on all that they leave, or that leave a row untested, come as masks."""
    count = len(used)
    if folds is None:
        return None
    if isinstance(folds, numbers.Integral) and not is_flag(folds) and 2 <= int(folds) <= count:
        labels = np.random.default_rng(0).permutation(count) % int(folds)
    elif isinstance(folds, numbers.Number | str | bytes):
        raise ValueError(
            f"folds is {folds!r}. Pass None to leave one row out at a time, a whole number from 2 "
            f"to {count}, a label for each row, or a scikit-learn splitter."
        )
    else:
        if (given := _splits(folds, data)) is None:
            labels = _numbered(read_labels(folds, "folds", data.rows), used)
        else:
            splits = _masks(given, len(data.y), used)
            tests = np.array([split.test for split in splits])
            if not (tests.any(0).all() and all((train | test).all() for train, test in splits)):
                return splits
            labels = tests.argmax(0)
    if labels.max() == 0:
        raise ValueError("All rows are in one fold, which leaves nothing to predict from.")
    return None if labels.max() == count - 1 else labels


def _numbered(labels: list[Any], used: np.ndarray) -> np.ndarray:
    if gaps := [row for row in used if is_missing(labels[row])]:
        raise ValueError(f"folds has no label in rows {listing(gaps)}. Give each row a fold.")
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(labels[row], len(codes)) for row in used])


def _splits(folds: Any, data: Data) -> Iterable[Any] | None:
    """Return the pairs of training and test rows of a splitter or its output, or else None."""
    if hasattr(folds, "get_n_splits"):
        return _split_by(folds, data)
    first = folds[0] if isinstance(folds, list | tuple) and folds else None
    is_pair = isinstance(first, list | tuple) and len(first) == 2 and np.ndim(first[0]) == 1
    return folds if is_pair or isinstance(folds, Iterator) else None


def _split_by(splitter: Any, data: Data) -> Iterator[Any]:
    try:
        yield from splitter.split(data.x, data.y[:, 0])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"folds could not split the rows: {error} Pass what its split method returns, such as "
            "folds.split(x, groups=groups), or a label for each row."
        ) from error


def _masks(splits: Iterable[Any], count: int, used: np.ndarray) -> list[Split]:
    """Return the splits of the ``count`` rows as masks over those that are ``used``."""
    found = []
    for fold, pair in enumerate(splits):
        sides = np.zeros((2, count), dtype=bool)
        try:
            for side, rows in zip(sides, pair, strict=True):
                side[np.asarray(rows) if len(rows) else []] = True
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"Split {fold} of folds is no pair of training and test rows. Pass their "
                f"positions among the {count} rows of the fit."
            ) from error
        train, test = sides[:, used]
        if (train & test).any():
            raise ValueError(
                f"Split {fold} of folds trains on rows {listing(used[train & test])} (counting "
                "from 0), which it also tests. Take them out of one side."
            )
        if test.any() and not train.any():
            raise ValueError(f"Split {fold} of folds trains on no response. Leave it out.")
        found += [Split(train, test)] if test.any() else []
    if not found:
        raise ValueError("folds tests no row that has a response. Pass other splits.")
    if len(rows := used[sum(split.test.astype(int) for split in found) > 1]):
        raise ValueError(
            f"folds must test no row twice, and does for rows {listing(rows)} (counting from 0). "
            "Pass a splitter like KFold or TimeSeriesSplit, or use gp.MaternRegressor in "
            "scikit-learn's cross_validate."
        )
    return found
