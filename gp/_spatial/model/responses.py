"""The checks of the responses and of the arguments that describe them, made before any work."""

import re
from dataclasses import replace

import numpy as np

from ..reading.bad_cells import refuse_cells
from ..reading.dataset import Data
from ..reading.duplicates import check_distinct, without_duplicates
from .families import family_of
from .families.family import Family, Responses, refuse
from .options import Options
from .standardised import responses_of
from .terms import terms_of
from .terms.mean import Coefficients
from .trend import spread

# Columns of y are on unlike scales if their spreads differ by this factor, or their means by so
# many spreads. Replicates do neither, unless their range is far longer than the region.
_UNLIKE_SPREADS, _UNLIKE_MEANS = 10, 30
# Fewer values than this say little of a spread.
_FOR_A_SPREAD = 8


def checked(data: Data, options: Options) -> tuple[Data, Options, list[str]]:
    """Refuse what cannot be fitted. Return the data without duplicates and rows of no trials, the
    options with what the responses imply, and messages for the user."""
    family = family_of(options)
    _check_arguments(data, options, family)
    if not data.observed.any():
        return data, options, []
    _refuse_invalid(data, family, responses_of(data))
    options = replace(options, y_scales=family.y_scales(data, options))
    held = {p.name: options.fixed[p.name] for p in family.parameters if p.name in options.fixed}
    if held and not options.y_scales:
        _refuse_invalid(data, replace(family, **held), responses_of(data))
    if data.trials is not None:
        data = replace(data, y=np.where(data.trials == 0, np.nan, data.y))
    responses = responses_of(data)
    _check_level(data, options, family, responses)
    if not options.joint:
        _check_replicates(data, family, responses)
    if "nugget" not in options.fixed and family.why_no_nugget(responses):
        options = replace(options, fixed={**options.fixed, "nugget": 0.0})
    for term in terms_of(data, options):
        term.check(data, options)
    messages = family.hints(responses, options)
    if not family.has_own_noise:  # equal counts at one site are no duplicates
        data, about_duplicates = without_duplicates(data, any(options.held("nugget")))
        messages += about_duplicates
        if options.fixed.get("nugget") == 0:
            check_distinct(data)
    return data, options, messages


def _refuse_invalid(data: Data, family: Family, responses: Responses) -> None:
    for is_bad, what, remedy in family.invalid_responses(responses):
        cells = np.zeros(data.y.shape, dtype=bool)
        cells[data.observed] = is_bad
        refuse_cells(cells, data.y_labels, "y", what, remedy)


def _check_level(data: Data, options: Options, family: Family, responses: Responses) -> None:
    sides = family.unbounded_sides(responses)
    table = data.for_zero_mean() if options.mean == "zero" else data
    holds_level = 0 < len(Coefficients(table, options).indices) == len(options.held("beta"))
    if len(sides) and abs(sides.sum()) == len(sides) and not holds_level:
        what = "zero" if sides[0] < 0 else "as large as their trials"
        raise ValueError(
            f"The responses are all {what if family.has_own_noise else 'censored on one side'}, so "
            "their level is infinite, and they say nothing of a field. Check the column, or add "
            "sites."
        )


def _check_replicates(data: Data, family: Family, responses: Responses) -> None:
    """Refuse different variables. Names that differ only in numbers, like days, are replicates."""
    if len({re.sub(r"[\d\W_]", "", name) for name in data.y_names or []}) < 2:
        return
    values, owners = family.approximate(responses).mean, np.nonzero(data.observed)[1]
    columns = {name: values[owners == k] for k, name in enumerate(data.y_labels)}
    columns = {name: v for name, v in columns.items() if len(v) >= _FOR_A_SPREAD and np.ptp(v)}
    if not columns:
        return
    means, spreads = np.array([(v.mean(), spread(v - v.mean())) for v in columns.values()]).T
    if spreads.max() > _UNLIKE_SPREADS * spreads.min():
        unlike, what = spreads, "spreads"
    elif np.ptp(means) > _UNLIKE_MEANS * spreads.max():
        unlike, what = means, "levels"
    else:
        return
    low, high = (list(columns)[k] for k in (unlike.argmin(), unlike.argmax()))
    raise ValueError(
        f"Columns {low!r} and {high!r} of y have very different {what}, but would be fitted as "
        "replicates, with one mean and one variance. For different variables, pass joint=True or "
        "fit each alone. For replicates, pass y as a plain array."
    )


def _check_arguments(data: Data, options: Options, family: Family) -> None:
    family.check_arguments(data, options)
    if cause := family.why_propagated(data, options):
        if options.reml:
            refuse("reml", cause)
        if options.varying:
            raise ValueError(
                f"varying is not served with {cause}. Leave it out, or add components."
            )
    if not options.joint:
        return
    if data.y.shape[1] < 2:
        raise ValueError(
            "joint=True needs a column of y for each of several variables. It has one."
        )
    for name, column in zip(data.y_labels, data.observed.T, strict=True):
        if not column.any():
            raise ValueError(f"Column {name!r} of y is empty. Drop it.")
