"""The checks of the responses and of the arguments that describe them, made before any work."""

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
