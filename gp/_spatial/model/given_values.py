"""A user's values of parameters, shaped as in ``params``, checked and named one by one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..._engine.solvers.linalg import JITTERS
from ..._listing import listing
from ..reading.dataset import Data
from .labelled_values import paired
from .options import Options
from .terms import parameters_of, terms_of
from .terms.matern_parameters import check_order_of_columns, column_names
from .terms.parameter import Parameter
from .variation import VaryingParams


def with_fixed(data: Data, options: Options, fixed: Any) -> Options:
    """Add the argument ``fixed`` to ``options.fixed``, which has what ``nu`` and ``nugget``
    hold."""
    data = data.for_zero_mean() if options.mean == "zero" else data
    parameters = parameters_of(terms_of(data, options))
    in_order = paired(fixed, parameters) if isinstance(fixed, Mapping) else fixed
    given = by_name(parameters, in_order, "fixed")
    # A fit with nugget=False reports any jitter that it needed as its nugget.
    sigmas = [value for name, value in given.items() if name.startswith("sigma")]
    jitter = 2 * JITTERS[-1] * max(sigmas, default=0) ** 2
    for name, value in given.items():
        stem = name.partition("[")[0]
        other = options.fixed.get(name, options.fixed.get(stem, value))
        if other != value and not (other == 0 and value < jitter):
            raise ValueError(
                f"fixed holds {name} at {value}, but {stem}= holds it at {other}. Pass only one."
            )
    for parameter in parameters.values():
        parameter.check_held(given)
    variation = fixed._variation if isinstance(fixed, VaryingParams) and options.varying else None
    if variation and variation["model"] != [options.varying, options.groups(data.x.shape[1])]:
        raise ValueError(
            "fixed comes from a fit with other columns, anisotropy or varying. Pass the same, or "
            "dict(params) to hold only its typical values."
        )
    if variation:
        check_order_of_columns(variation.get("columns"), column_names(data), "a variation")
    return replace(options, fixed=options.fixed | given, variation=variation)


def by_name(parameters: Mapping[str, Parameter], given: Any, role: str) -> dict[str, float]:
    """Check the argument called ``role``, and return each entry that is not None by its name."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{role} is {given!r}. Pass a dict, named as result.params is.")
    if unknown := [repr(name) for name in given if name not in parameters]:
        known = ", ".join(parameters)
        raise ValueError(f"{role} has unknown names {listing(unknown)}. Use {known}.")
    found: dict[str, float] = {}
    for name, value in given.items():
        if value is not None:
            found |= parameters[name].read(value, f"{role}[{name!r}]")
    return found
