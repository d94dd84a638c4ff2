"""A fit as a table of text."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from ..._listing import listing
from ..model.families.family import Family
from ..model.problem import Problem
from ..reading.dataset import Data
from ..search.estimates import Estimates
from ..search.notes import FACTOR_TESTS
from .contrasts import Contrasts

_NAME_WIDTH = 10
# An array with more entries than this is set in columns, on lines of this width, so that thirty
# inputs fit on a screen.
_LONGEST_LIST, _LINE_WIDTH = 10, 100
_LAST_INDEX = re.compile(r"\[\d+]|, \d+(?=])")


class _Entry(NamedTuple):
    name: str
    value: float
    error: float
    note: str
    column: str  # of x or of the covariates, if it belongs to one


def summarise(problem: Problem, estimates: Estimates, contrasts: Contrasts) -> str:
    lines = [
        _title(problem),
        *_about_the_responses(problem, estimates.family(problem)),
        *_about_the_data(problem),
        *_table(problem, estimates),
    ]
    for note in estimates.notes:
        lines += [note, *(contrasts.factor_tests() if note == FACTOR_TESTS else ())]
    status = "converged in" if estimates.converged else "NOT CONVERGED after"
    status += f" {estimates.iterations} iterations ({problem.options.method})"
    lines.append(
        f"log-likelihood {estimates.log_likelihood:.2f}, AIC {estimates.aic(problem):.2f}, "
        + (status if problem.is_searched or not estimates.converged else "nothing was searched")
    )
    lines += [*_smoothing(problem, estimates), *_pairs(problem, estimates)]
    return "\n".join(lines + estimates.messages)


def _table(problem: Problem, estimates: Estimates) -> list[str]:
    entries, errors = list[_Entry](), np.sqrt(np.diag(estimates.covariance))
    for parameter in problem.parameters.values():
        for name, index in parameter.indices.items():
            value, error = estimates.values[len(entries)], errors[len(entries)]
            entries.append(
                _Entry(name, value, error, parameter.note(index), parameter.column(index))
            )
    rows, blocks = list[_Entry](), []
    for array, group in itertools.groupby(entries, lambda entry: _LAST_INDEX.sub("", entry.name)):
        if len(members := list(group)) > _LONGEST_LIST:
            blocks += [f"{array}:", *_in_columns(problem, estimates, members)]
        else:
            rows += members
    width = max([_NAME_WIDTH, *(len(entry.name) for entry in rows)])
    lines = [f"{'':{width}}{'estimate':>12}{'std. error':>12}"]
    for name, value, error, note, _ in rows:
        shown = _why_no_error(problem, estimates, name) if math.isnan(error) else f"{error:.3g}"
        lines.append(f"{name:{width}}{value:>12.5g}{shown:>12}  {note}".rstrip())
    return lines + blocks


def _in_columns(problem: Problem, estimates: Estimates, entries: list[_Entry]) -> list[str]:
    labels = [entry.column or entry.name for entry in entries]
    cells = [
        f"{label:{max(map(len, labels))}} {value:8.3g} "
        + (_why_no_error(problem, estimates, name) if math.isnan(error) else f"± {error:.2g}")
        for label, (name, value, error, *_) in zip(labels, entries, strict=True)
    ]
    width = max(map(len, cells))
    count = max(1, _LINE_WIDTH // (width + 2))
    return [
        "".join(f"  {cell:{width}}" for cell in cells[start : start + count]).rstrip()
        for start in range(0, len(cells), count)
    ]


def _title(problem: Problem) -> str:
    options, model = problem.options, problem.field.title(problem)
    if problem.replicates > 1:
        model += f" x {problem.replicates} replicates"
    is_exact = not (options.neighbors and options.components)
    kind = "exact" if is_exact else f"Vecchia ({options.neighbors} neighbours)"
    kind += " REML" if options.reml else " maximum likelihood"
    if problem.is_latent:
        kind = f"{kind.removeprefix('exact ')} by expectation propagation"
    return f"{model}, {kind}"


def _about_the_responses(problem: Problem, family: Family) -> list[str]:
    lines, sides = [family.description()], problem.responses.censored
    if problem.data.offset is not None:
        lines.append("Each response has an offset")
    if sides.any():
        below, above = (sides < 0).sum(), (sides > 0).sum()
        lines.append(f"Censored: {below:,} values below their limit, and {above:,} above")
    why = family.why_no_nugget(problem.responses)
    if why and problem.options.fixed.get("nugget") == 0:
        lines.append(f"The nugget is held at 0: {why}")
    return [line for line in lines if line]


def _about_the_data(problem: Problem) -> list[str]:
    lines, missing = [], np.isnan(problem.data.y)
    if missing.any():
        lines.append(f"{missing.sum():,} of {missing.size:,} responses are missing")
        if empty := missing.all(1).sum():
            lines[-1] += f"; rows skipped for having none: {empty:,}"
    if problem.noise is not None:
        lines.append("Each response has a known noise variance, beside the nugget")
    return lines + _about_the_encodings(problem.data)


def _about_the_encodings(data: Data) -> list[str]:
    lines, kinds = [], {column.kind for column in data.x_columns + data.covariate_columns}
    if data.crs:
        unit = "chords in kilometres" if data.on_sphere else f"in its unit, the {data.crs.unit}"
        lines.append(f"The points are in {data.crs.name}; distances are {unit}")
    if kinds & {"date", "zoned date"}:
        zone = " UTC" if "zoned date" in kinds else ""
        lines.append(f"Dates are measured in days since 1970-01-01{zone}")
    if "duration" in kinds:
        lines.append("Durations are measured in days")
    for column in data.covariate_columns:
        if column.baseline:
            lines.append(f"The baseline of covariate {column.label} is {column.levels[0]}")
    return lines


def _smoothing(problem: Problem, estimates: Estimates) -> list[str]:
    if problem.options.variation:
        return [f"The variation of {listing(problem.options.varying)} with place is fixed"]
    if estimates.prior_scales is None or estimates.effective_parameters is None:
        return []
    lines = [
        "Smoothing chosen by marginal likelihood; the table has geometric means over the sites:"
    ]
    for c in np.flatnonzero(estimates.parameters(problem).variance):
        chosen = zip(
            problem.options.varying,
            estimates.prior_scales[c],
            estimates.effective_parameters[c],
            strict=True,
        )
        for quantity, size, count in chosen:
            name = quantity if problem.options.components == 1 else f"{quantity}[{c}]"
            varies = (
                f"varies: its log has prior sd {size:.2f}, and {count:.1f} effective parameters"
            )
            lines.append(f"  {name} {varies if size else 'was allowed to vary, and does not'}")
    return lines


def _pairs(problem: Problem, estimates: Estimates) -> list[str]:
    if estimates.colocated is None:
        return []
    lines, matrix = ["Correlation of the fields at one place:"], problem.parameters["correlation"]
    for pair, (value, error) in zip(matrix.indices.values(), estimates.colocated.T, strict=True):
        shown = "" if math.isnan(error) else f" ± {error:.2g}"
        lines.append(f"  {matrix.note(pair)}: {value:.3f}{shown}")
    return lines


def _why_no_error(problem: Problem, estimates: Estimates, name: str) -> str:
    if name in estimates.at_bound:
        return "on bound"
    return "fixed" if name in problem.options.fixed else "none"
