"""Checks of single numbers that users pass."""

import math
import numbers
from typing import Any

import numpy as np


def is_flag(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


def _float_or_nan(value: Any) -> float:
    try:
        return math.nan if is_flag(value) or isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return math.nan


def as_number(value: Any, name: str) -> float:
    if not math.isfinite(number := _float_or_nan(value)):
        raise ValueError(f"{name} is {value!r}. Pass a finite number.")
    return number


def as_positive(value: Any, name: str, zero: bool = False) -> float:
    number = _float_or_nan(value)
    if not (0 <= number < math.inf and (zero or number > 0)):
        sign = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} is {value!r}. Pass a finite number that is {sign}.")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    if is_flag(value) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Pass a whole number from {least} up.")
    return int(value)


def as_level(level: Any) -> float:
    if is_flag(level) or not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level is {level!r}. Pass a probability, such as 0.95.")
    return float(level)
