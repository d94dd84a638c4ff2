"""The family that the options name, and the responses as it takes them, checked before any work."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..reading.bad_cells import refuse_cells
from ..reading.dataset import Data
from .continuous import BoxCox, Gaussian
from .counts import Binomial, NegativeBinomial, Poisson
from .family import Family, Responses
from .options import Options
from .shapes import entries, shapes_of, stem_of

_COUNTS: dict[str, Callable[[], Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}


def family_of(options: Options) -> Family:
    if options.family in _COUNTS:
        return _COUNTS[options.family]()
    if options.transform is None:
        return Gaussian()
    return (
        BoxCox(learned=True) if options.transform == "boxcox" else BoxCox(float(options.transform))
    )


def responses_of(data: Data, scales: Any = 1.0) -> Responses:
    """Those that count, row by row, with each column of y divided by its scale."""
    y = (data.y / scales)[data.observed]
    return Responses(y, data.at_cells(data.trials, 1), data.at_cells(data.censored, 0))


def _y_scales(data: Data, options: Options) -> list[float] | None:
    """Geometric means. Far from 1, a power all but rounds y to a constant, and changing it moves
    every variance by decades. A free constant takes up the shift that dividing causes."""
    holds_beta = any(stem_of(name) == "beta" for name in options.fixed)
    has_own_scale = holds_beta or data.offset is not None or data.noise is not None
    if options.transform != "boxcox" or options.mean == "zero" or has_own_scale:
        return None
    logs = np.ma.masked_array(np.log(np.where(data.observed, data.y, 1)), ~data.observed)
    means = logs.mean(0).filled(0) if options.joint else np.full(logs.shape[1], logs.mean())
    return np.exp(means).tolist()


def checked(data: Data, options: Options) -> tuple[Data, Options, list[str]]:
    """The data without rows of no trials, the options with any nugget held, and hints."""
    _check_arguments(data, options)
    if options.joint:
        _check_joint(data, options)
    family, responses = family_of(options), responses_of(data)
    if not len(responses.y):
        return data, options, []
    _refuse_faults(data, family, responses)
    options = replace(options, y_scales=_y_scales(data, options))
    if "power" in options.fixed and not options.y_scales:
        _refuse_faults(data, BoxCox(options.fixed["power"]), responses)
    if data.trials is not None:
        data = replace(data, y=np.where(data.trials == 0, np.nan, data.y))
        responses = responses_of(data)
    sides = family.open_sides(responses)
    coefficients = entries("beta", shapes_of(data, options)["beta"]).keys()
    holds_level = bool(coefficients) and coefficients <= options.fixed.keys()
    if len(sides) and abs(sides.sum()) == len(sides) and not holds_level:
        what = "zero" if sides[0] < 0 else "as large as their trials"
        raise ValueError(
            f"The responses are all {what if family.is_discrete else 'censored on one side'}, so "
            "their level is infinite, and they say nothing of a field. Check the column, or add "
            "sites."
        )
    if "nugget" not in options.fixed and family.why_no_nugget(responses):
        options = replace(options, fixed={**options.fixed, "nugget": 0.0})
    return data, options, _hints(responses, options)


def _refuse_faults(data: Data, family: Family, responses: Responses) -> None:
    for bad, what, remedy in family.faults(responses):
        cells = np.zeros(data.y.shape, dtype=bool)
        cells[data.observed] = bad
        refuse_cells(cells, data.y_labels, "y", what, remedy)


def _check_arguments(data: Data, options: Options) -> None:
    family, is_censored = f"family={options.family!r}", data.is_censored
    is_count, is_learned = options.family in _COUNTS, options.transform == "boxcox"
    cause = family if is_count else "censored" if is_censored else "transform='boxcox'"
    unknown = "a scale that is yet unknown" if is_learned and "power" not in options.fixed else ""
    has_variance = data.noise is not None or holds_a_nugget(options)
    has_size = any(stem_of(name) in ("sigma", "beta") for name in options.fixed)
    refusals = [
        (data.trials is not None and options.family != "binomial", "trials", family),
        (is_count and data.censored is not None, "censored", family),
        (is_count and options.transform is not None, "transform", family),
        (is_count and data.noise is not None, "noise", family),
        ((is_count or is_censored or is_learned) and options.reml, "reml", cause),
        (unknown and has_variance, "noise or a fixed nugget", unknown),
        (unknown and has_size, "A fixed sigma or beta", unknown),
        (unknown and data.offset is not None, "offset", unknown),
    ]
    for applies, name, reason in refusals:
        if applies:
            needs_only_a_power = is_learned and not (is_censored or is_count) and name != "trials"
            is_about_the_scale = needs_only_a_power or reason == unknown
            remedy = ", or fix the power with transform=" if is_about_the_scale else ""
            raise ValueError(f"{name} has no meaning with {reason}. Leave it out{remedy}.")
    if (is_count or is_censored or is_learned) and options.varying:
        raise ValueError(f"varying is not served with {cause}. Leave it out, or add components.")


def holds_a_nugget(options: Options) -> bool:
    return any(value for name, value in options.fixed.items() if stem_of(name) == "nugget")


def _check_joint(data: Data, options: Options) -> None:
    if data.y.shape[1] < 2:
        raise ValueError(
            "joint=True needs a column of y for each of several variables. It has one."
        )
    refusals = {
        f"family={options.family!r}": options.family != "gaussian",
        "censored": data.is_censored,
        "components": options.components > 1,
        "varying": options.varying,
    }
    if name := next((name for name, applies in refusals.items() if applies), None):
        raise ValueError(f"{name} is not served with joint=True. Fit each variable on its own.")


def _hints(responses: Responses, options: Options) -> list[str]:
    is_binary = np.array_equal(np.unique(responses.y), (0, 1))
    if options.family == "gaussian" and not options.joint and is_binary:
        return ["y is binary, and is fitted as Gaussian. For presences, pass family='binomial'."]
    above, exact = responses.y[responses.censored > 0], responses.y[responses.censored == 0]
    if not (len(above) and len(exact)) or np.median(above) > np.quantile(exact, 0.25):
        return []
    return [
        "censored is 1, which means above the limit, in rows whose limits are among the lowest "
        "values. For values below a limit, pass -1 or True."
    ]
