"""Convert dates to days since 1970-01-01, and durations to days."""

import datetime
from typing import Any

import numpy as np

# A "date" has no time zone. A "zoned date" has one, and is converted to UTC.
TIME_KINDS = ("date", "zoned date", "duration")
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


def array_in_days(array: np.ndarray) -> np.ndarray:
    """Convert an array of datetime64 or timedelta64 to days. NaT gives NaN."""
    unit = np.datetime_data(array.dtype)[0]
    if unit in ("ps", "fs", "as"):  # NumPy overflows on counting a day in these
        array = array.astype(f"{array.dtype.kind}8[ns]")
    if array.dtype.kind == "m":
        if unit in ("Y", "M"):
            raise ValueError("Months and years differ in length. Pass durations in days, or dates.")
        return array / _DAY
    # Whole days are split off, so that an instant gives one number at every resolution.
    midnight = array.astype("datetime64[D]")
    return (midnight - _EPOCH) / _DAY + (array - midnight) / _DAY


def time_kind(cell: Any) -> str | None:
    """Return the cell's kind among ``TIME_KINDS``, or None. A time of day counts as a duration."""
    if isinstance(cell, datetime.datetime):
        return "date" if cell.utcoffset() is None else "zoned date"
    if isinstance(cell, datetime.date | np.datetime64):
        return "date"
    if isinstance(cell, datetime.time):
        return "duration" if cell.tzinfo is None else None
    return "duration" if isinstance(cell, datetime.timedelta | np.timedelta64) else None


def cells_in_days(cells: list[Any]) -> list[float]:
    """Convert time objects to days. A grid repeats its times, so each is converted only once."""
    # When clocks go back, two instants compare as equal, and only their fold tells them apart.
    keys = [(type(cell), cell, getattr(cell, "fold", 0)) for cell in cells]
    days = {key: _cell_in_days(key[1]) for key in set(keys)}
    return [days[key] for key in keys]


def _cell_in_days(cell: Any) -> float:
    if hasattr(cell, "asm8"):  # pandas' scalars as NumPy's: in UTC, and with their nanoseconds
        cell = cell.asm8
    elif isinstance(cell, datetime.datetime):
        offset = cell.utcoffset() or datetime.timedelta()
        cell = np.datetime64(cell.replace(tzinfo=None)) - np.timedelta64(offset)
    elif isinstance(cell, datetime.date):
        cell = np.datetime64(cell)
    elif isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell = np.timedelta64(cell)
    return float(array_in_days(np.asarray(cell)))
