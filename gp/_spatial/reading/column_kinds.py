"""Read one column of a user's table, and tell what kind of values it holds."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .days import array_in_days, cells_in_days, time_kind


@dataclass(frozen=True)
class Column:
    """One column as float64 ``values``, with NaN where missing. For text and categories, they are
    indices into ``levels``. ``kind`` is "number", "boolean", "text", "category", one of
    ``TIME_KINDS``, or else a description of values that cannot be used."""

    kind: str
    values: np.ndarray
    levels: list[Any] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def tolist(self) -> list[Any]:
        """Return each row's level, or None where missing, for a column of text or categories."""
        return [None if np.isnan(place) else self.levels[int(place)] for place in self.values]

    @property
    def is_blank(self) -> bool:
        return bool(np.isnan(self.values).all())

    def look_up(self, by_level: Any) -> np.ndarray:
        """Return the entry of ``by_level`` for each row's level, and NaN where it is missing."""
        return np.append(by_level, np.nan)[np.nan_to_num(self.values, nan=-1).astype(int)]

    def without_categories(self) -> "Column":
        """Replace categories by the values of their levels, such as numbers or dates."""
        if self.kind != "category":
            return self
        levels = _from_objects(self.levels)
        return replace(levels, values=self.look_up(levels.values))


def is_from(values: Any, library: str, *classes: str) -> bool:
    """Test ``isinstance`` without importing the library, which is loaded if its objects exist."""
    module = sys.modules.get(library)
    return module is not None and isinstance(values, tuple(getattr(module, c) for c in classes))


def read_column(values: Any) -> Column:
    """Read a Series of pandas or polars, or a one-dimensional array."""
    if isinstance(values, Column):
        return values
    if is_from(values, "pandas", "Series"):
        return _from_pandas(values)
    if is_from(values, "polars", "Series"):
        return _from_polars(values)
    if np.ma.isMaskedArray(values):
        seen = ~np.ma.getmaskarray(values)
        column, filled = _from_array(values.data[seen]), np.full(len(values), np.nan)
        filled[seen] = column.values
        return replace(column, values=filled)
    return _from_array(values)


def _from_pandas(series: Any) -> Column:
    dtype = series.dtype
    if dtype.name == "category":
        codes = series.cat.codes.to_numpy()
        return Column("category", np.where(codes < 0, np.nan, codes), list(dtype.categories))
    if dtype.name.startswith("dictionary"):
        return from_arrow_dictionary(sys.modules["pyarrow"].array(series))
    if dtype.name.startswith("period"):
        return _from_pandas(series.dt.start_time)
    if getattr(dtype, "tz", None) is not None:
        return Column("zoned date", array_in_days(series.dt.tz_convert(None).to_numpy()))
    if isinstance(dtype, np.dtype):
        return _from_array(series.to_numpy())
    if dtype.kind in "biuf":
        numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return Column("boolean" if dtype.kind == "b" else "number", numbers)
    return _from_objects(series.tolist())


def from_arrow_dictionary(array: Any) -> Column:
    """Read Arrow's categories in the order of their dictionary, which may hold nulls or repeats."""
    array = array.combine_chunks() if hasattr(array, "chunks") else array
    entries = array.dictionary.to_pylist()
    levels = list(dict.fromkeys(entry for entry in entries if not is_missing(entry)))
    places = {level: place for place, level in enumerate(levels)}
    codes = Column("category", array.indices.to_numpy(zero_copy_only=False).astype(float))
    return Column("category", codes.look_up([places.get(e, np.nan) for e in entries]), levels)


def _from_polars(series: Any) -> Column:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Float64).to_numpy()
        return Column("category", codes, list(dtype.categories))
    if dtype == polars.Categorical:  # polars gives its levels no order
        return replace(_from_objects(series.to_list()), kind="category")
    if dtype.is_numeric() or dtype == polars.Boolean:
        numbers = series.cast(polars.Float64).to_numpy()
        return Column("boolean" if dtype == polars.Boolean else "number", numbers)
    if dtype in (polars.Date, polars.Datetime, polars.Duration):
        column = _from_array(series.to_numpy())  # in UTC
        return replace(column, kind="zoned date") if getattr(dtype, "time_zone", None) else column
    return _from_objects(series.to_list())


def _from_array(array: np.ndarray) -> Column:
    kind = array.dtype.kind
    if kind in "biuf":
        return Column("boolean" if kind == "b" else "number", np.asarray(array, dtype=np.float64))
    if kind in "Mm":
        return Column("date" if kind == "M" else "duration", array_in_days(array))
    return _from_objects(array.tolist())


def _from_objects(cells: list[Any]) -> Column:
    cell_kinds = [_kind_of(cell) for cell in cells]
    kinds = {kind for kind in cell_kinds if kind}
    present = [cell for cell, kind in zip(cells, cell_kinds, strict=True) if kind]
    values = np.full(len(cells), np.nan)
    seen = np.array([bool(kind) for kind in cell_kinds], dtype=bool)
    if kinds <= {"number", "boolean"}:
        values[seen] = [float(cell) for cell in present]
        return Column("boolean" if kinds == {"boolean"} else "number", values)
    if kinds <= {"text", "number", "boolean"}:
        words = [as_text(cell) for cell in present]
        places = {word: place for place, word in enumerate(sorted(set(words)))}
        values[seen] = [places[word] for word in words]
        return Column("text", values, list(places))
    if len(kinds) == 1 and time_kind(present[0]):
        values[seen] = cells_in_days(present)
        return Column(kinds.pop(), values)
    values[seen] = 0
    return Column(" mixed with ".join(map(in_words, sorted(kinds))), values)


def is_missing(cell: Any) -> bool:
    return _kind_of(cell) is None


def _kind_of(cell: Any) -> str | None:
    """Return the kind of one cell, as in ``Column.kind``, or None if the cell is missing."""
    if isinstance(cell, str | bytes):
        return "text"
    if type(cell) in (float, int):  # the commonest cells skip the slower tests below
        return "number" if cell == cell else None
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, bool | np.bool_):
        return "boolean"
    if kind := time_kind(cell):
        return kind if cell == cell else None
    if hasattr(cell, "__float__") and not np.iscomplexobj(cell) and not np.ndim(cell):
        return "number" if cell == cell else None
    return f"{type(cell).__name__} values"


def as_text(cell: Any) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def in_words(kind: str) -> str:
    return {
        "number": "plain numbers",
        "boolean": "booleans",
        "category": "categories",
        "levels": "categories",
        "date": "dates without a time zone",
        "zoned date": "dates with a time zone",
        "duration": "durations",
    }.get(kind, kind)
