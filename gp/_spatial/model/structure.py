"""The arguments that say how a field's correlation is built from the columns of x."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arguments import is_flag
from ..._listing import listing
from ..reading.dataset import Data
from .options import Options
from .terms.matern_parameters import Smoothness


def is_a_list(components: Any) -> bool:
    return isinstance(components, list | tuple) or bool(getattr(components, "ndim", 0))


def with_structure(
    data: Data, options: Options, separable: Any, columns: list[list[int]] | None, nu: Any
) -> Options:
    """Add ``separable`` with any ``nu`` that it holds, and the ``columns`` of each component."""
    if not is_flag(separable):
        raise ValueError(f"separable is {separable!r}. Pass True or False.")
    if separable and not options.anisotropy:
        raise ValueError(
            "separable=True needs the groups of columns to multiply over. Pass anisotropy='axes', "
            "or a label for each column, such as anisotropy=['space', 'space', 'time']."
        )
    if columns and all(len(each) == data.x.shape[1] for each in columns):
        columns = None
    asked = {"separable=True": separable, "components that name columns": columns}
    unserved = {
        "anisotropy='full'": options.anisotropy == "full",
        "varying": options.varying,
        "joint=True": options.joint,
    }
    for name in (name for name, is_given in asked.items() if is_given):
        for other in (other for other, is_given in unserved.items() if is_given):
            raise ValueError(f"{other} is not served with {name}. Leave it out.")
    for c, each in enumerate(columns or []):
        if not np.ptp(data.x[data.observed.any(1)][:, each], axis=0).any():
            names = listing(repr(data.x_columns[k].label) for k in each)
            raise ValueError(f"Component {c} has only the constant columns {names}. Leave it out.")
    options = replace(options, separable=bool(separable), columns=columns)
    if not separable or nu is None:
        return options
    return replace(options, fixed=options.fixed | Smoothness(data, options).read(nu, "nu"))
