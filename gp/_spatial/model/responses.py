"""The family that the options name, and the responses as it takes them, checked before any work."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.optimize

from ..._listing import listing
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
# A direction of the coefficients separates if it moves some row this far and none the wrong way.
# A column takes part in it with the same share of the largest one's effect.
_SEPARATED = 1e-6


def family_of(options: Options) -> Family:
    if options.family in _COUNTS:
        return _COUNTS[options.family]()
    if options.transform is None:
        return Gaussian()
    return (
        BoxCox(learned=True) if options.transform == "boxcox" else BoxCox(float(options.transform))
    )


def responses_of(data: Data) -> Responses:
    """Those that count, row by row."""
    return Responses(
        data.y[data.observed], data.at_cells(data.trials, 1), data.at_cells(data.censored, 0)
    )


def checked(data: Data, options: Options) -> tuple[Data, Options, list[str]]:
    """The data without rows of no trials, the options with any nugget held, and hints."""
    _check_arguments(data, options)
    if options.joint:
        _check_joint(data, options)
    family, responses = family_of(options), responses_of(data)
    if not len(responses.y):
        return data, options, []
    for bad, what, remedy in family.faults(responses):
        cells = np.zeros(data.y.shape, dtype=bool)
        cells[data.observed] = bad
        refuse_cells(cells, data.y_labels, "y", what, remedy)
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
            remedy = ", or fix the power with transform=" * (is_learned and not is_censored)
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


def separation(
    data: Data, design: np.ndarray, sides: np.ndarray, to_beta: np.ndarray
) -> str | None:
    """A message, if the coefficients can run off at no cost: if some b has sides * (design b) >= 0,
    not all zero, with design b = 0 in the rows that have no open side."""
    if not (sides.any() and data.covariates.shape[1] and design.shape[1]):
        return None
    closed = design[sides == 0]
    if len(closed) and np.linalg.matrix_rank(closed) == design.shape[1]:
        return None
    pulls = np.unique((sides[:, None] * design)[sides != 0], axis=0)
    held = np.linalg.qr(closed, mode="r") if len(closed) else np.zeros((1, design.shape[1]))
    best = scipy.optimize.linprog(
        -pulls.sum(0), -pulls, np.zeros(len(pulls)), held, np.zeros(len(held)), bounds=(-1, 1)
    )
    if not best.success or (pulls @ best.x).max() < _SEPARATED:
        return None
    owners = [column.label for column in data.covariate_columns for _ in column.terms]
    spans = np.ptp(data.covariates[data.observed.any(1)], axis=0)
    effects = np.abs(to_beta @ best.x)[-len(owners) :] * spans
    names = [
        repr(k) for k, e in zip(owners, effects, strict=True) if e >= _SEPARATED * effects.max()
    ]
    return (
        f"The fit did not converge, and has no standard errors, because the covariates "
        f"{listing(dict.fromkeys(names))} separate the responses, as a level with only zeros does. "
        "Their coefficients would be infinite, and were held back. Drop them, or merge levels."
    )
