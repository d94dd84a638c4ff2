"""The choices that define a model for ``fit_matern``."""

from dataclasses import dataclass
from typing import Any

from .._arguments import as_count, as_positive, is_flag
from .._optimize.minimize import check_method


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
