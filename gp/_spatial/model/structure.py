"""The arguments that say how a field's correlation is built from the columns of x."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arguments import is_flag
from ..._listing import listing
from ..reading.dataset import Data
from .combinations import check_combinations
from .options import Options
from .terms.matern_parameters import Smoothness


def is_a_list(components: Any) -> bool:
    return isinstance(components, list | tuple) or bool(getattr(components, "ndim", 0))


def with_structure(data: Data, options: Options, separable: Any, nu: Any) -> Options:
    """Add ``separable`` with any ``nu`` that it holds, and check the columns of each component."""
    if not is_flag(separable):
        raise ValueError(f"separable is {separable!r}. Pass True or False.")
    if separable and not options.components:
        raise ValueError("separable has no meaning with components=0. Leave it out.")
    if separable and not options.anisotropy:
        raise ValueError(
            "separable=True needs the groups of columns to multiply over. Pass anisotropy='axes', "
            "or a label for each column, such as anisotropy=['space', 'space', 'time']."
        )
    columns = options.columns
    if columns and all(len(each) == data.x.shape[1] for each in columns):
        columns = None
    options = replace(options, separable=bool(separable), columns=columns)
    check_combinations(data, options)
    for c, each in enumerate(columns or []):
        if not np.ptp(data.fitted_x[:, each], axis=0).any():
            names = listing(repr(data.x_columns[k].label) for k in each)
            raise ValueError(f"Component {c} has only the constant columns {names}. Leave it out.")
    if not separable or nu is None:
        return options
    return replace(options, fixed=options.fixed | Smoothness(data, options).read(nu, "nu"))
