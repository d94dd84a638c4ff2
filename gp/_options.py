"""The choices that define a model for ``fit_matern``."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._optimize import check_method


def is_flag(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


def as_positive(value: Any, name: str, zero: bool = False) -> float:
    try:
        number = math.nan if is_flag(value) or isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 <= number < math.inf and (zero or number > 0)):
        sign = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} is {value!r}. Pass a finite number that is {sign}.")
    return number


def as_count(value: Any, name: str) -> int:
    if is_flag(value) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}. Pass a whole number from 1 up.")
    return int(value)


@dataclass(frozen=True)
class Options:
    """``fixed`` maps the names of parameters that are not estimated to their values."""

    mean: str
    fixed: dict[str, float]
    anisotropy: str | None
    method: str
    reml: bool
    neighbors: int | None

    @classmethod
    def read(
        cls,
        mean: str,
        nugget: Any,
        nu: Any,
        anisotropy: Any,
        method: str,
        reml: bool,
        neighbors: Any,
    ) -> "Options":
        if mean not in ("constant", "zero"):
            raise ValueError(
                f"mean is {mean!r}. Pass 'constant' or 'zero', and trends as covariates."
            )
        if anisotropy not in (None, "axes", "full"):
            raise ValueError(f"anisotropy is {anisotropy!r}. Pass None, 'axes' or 'full'.")
        check_method(method)
        fixed = {} if nu is None else {"nu": as_positive(nu, "nu")}
        if not is_flag(nugget):
            fixed["nugget"] = as_positive(nugget, "nugget", zero=True)
        elif not nugget:
            fixed["nugget"] = 0.0
        count = None if neighbors is None else as_count(neighbors, "neighbors")
        return cls(mean, fixed, anisotropy, method, bool(reml), count)
