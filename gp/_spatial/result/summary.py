"""A fit as a table of text."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from ..._listing import listing
from ..model.family import Family
from ..model.parameter_names import Label, covariance_labels, parameter_names
from ..model.problem import Problem
from ..reading.dataset import Data
from ..reading.encodings import Encoding
from ..search.estimates import Estimates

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


def summarise(problem: Problem, estimates: Estimates) -> str:
    lines = [
        _title(problem),
        *_about_the_responses(problem, estimates.family(problem)),
        *_about_the_data(problem),
        *_table(problem, estimates),
        *estimates.comparisons,
    ]
    status = "converged in" if estimates.converged else "NOT CONVERGED after"
    status += f" {estimates.iterations} iterations ({problem.options.method})"
    lines.append(
        f"log-likelihood {estimates.log_likelihood:.2f}, AIC {estimates.aic(problem):.2f}, "
        + (status if problem.is_searched or not estimates.converged else "nothing was searched")
    )
    lines += [*_smoothing(problem, estimates), *_pairs(problem, estimates)]
    return "\n".join(lines + estimates.messages)


def _table(problem: Problem, estimates: Estimates) -> list[str]:
    notes = [(_note(problem, b), _axes_of(problem, b)) for b in covariance_labels(problem)]
    errors, names = np.sqrt(np.diag(estimates.covariance)), parameter_names(problem)
    entries = map(
        _Entry, names, estimates.values, errors, *zip(*notes, *_terms(problem), strict=True)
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
    options = problem.options
    model = (
        "Matérn field" if options.components == 1 else f"Sum of {options.components} Matérn fields"
    )
    sites = f"{problem.n:,} sites"
    if problem.is_joint:
        model = f"Multivariate Matérn field of {listing(problem.data.y_labels)}"
        sites = f"{problem.n:,} values at {len(set(problem.rows)):,} sites"
    if problem.replicates > 1:
        sites += f" x {problem.replicates} replicates"
    kind = f"Vecchia ({options.neighbors} neighbours)" if options.neighbors else "exact"
    kind += " REML" if options.reml else " maximum likelihood"
    if problem.is_propagated:
        kind = f"{kind.removeprefix('exact ')} by expectation propagation"
    return f"{model}, {sites}, {kind}"


def _about_the_responses(problem: Problem, family: Family) -> list[str]:
    lines, sides = [family.description()], problem.responses.censored
    if problem.data.offset is not None:
        lines.append("Each response has an offset")
    if sides.any():
        below, above = (sides < 0).sum(), (sides > 0).sum()
        lines.append(f"Censored: {below:,} values below their limit, and {above:,} above")
    if problem.options.fixed.get("nugget") == 0 and (
        why := family.why_no_nugget(problem.responses)
    ):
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
    if estimates.sizes is None or estimates.freedom is None:
        return []
    lines = [
        "Smoothing chosen by marginal likelihood; the table has geometric means over the sites:"
    ]
    for c in np.flatnonzero(estimates.parameters(problem).variance):
        chosen = zip(problem.options.varying, estimates.sizes[c], estimates.freedom[c], strict=True)
        for quantity, size, count in chosen:
            name = quantity if problem.options.components == 1 else f"{quantity}[{c}]"
            varies = (
                f"varies: its log has prior sd {size:.2f}, and {count:.1f} effective parameters"
            )
            lines.append(f"  {name} {varies if size else 'was allowed to vary, and does not'}")
    return lines


def _pairs(problem: Problem, estimates: Estimates) -> list[str]:
    if estimates.at_one_place is None:
        return []
    lines, pairs = ["Correlation of the fields at one place:"], _named_pairs(problem).values()
    for pair, (value, error) in zip(pairs, estimates.at_one_place.T, strict=True):
        lines.append(f"  {pair}: {value:.3f}" + ("" if math.isnan(error) else f" ± {error:.2g}"))
    return lines


def _named_pairs(problem: Problem) -> dict[str, str]:
    names, pairs = _variables(problem), itertools.combinations(range(problem.fields), 2)
    return {f"{i}, {j}]": f"{names[i]} and {names[j]}" for i, j in pairs}


def _variables(problem: Problem) -> list[str]:
    return problem.data.y_names or [f"variable {v}" for v in range(problem.fields)]


def _note(problem: Problem, label: Label) -> str:
    axes = _axes_of(problem, label)
    if not problem.is_joint:
        return axes
    if label.component is None:
        return _named_pairs(problem).get(label.name.partition("[")[2], "")
    return _variables(problem)[label.component] + (f", over {axes}" if axes else "")


def _axes_of(problem: Problem, label: Label) -> str:
    """The columns that a range belongs to."""
    anisotropy, axes = problem.options.anisotropy, problem.data.x_columns
    if label.stem != "rho":
        return ""
    named = any(isinstance(axis.label, str) or axis.in_days for axis in axes)
    if not anisotropy or problem.geometry.planes:
        # Fits of format 1 have no encodings, and keep the summary that they had.
        if not named or problem.data.x_encodings is None:
            return ""
        return (
            f"a principal axis of {_spanned(axes)}" if problem.geometry.planes else _spanned(axes)
        )
    group = label.place - problem.blank().places().shape[label.component, 0]
    shared = [axis for axis, own in zip(axes, problem.geometry.groups, strict=True) if own == group]
    return _spanned(shared) if named or isinstance(anisotropy, list) else ""


def _spanned(axes: list[Encoding]) -> str:
    names = listing(
        dict.fromkeys("chords (km)" if axis.kind == "chord" else axis.terms[0] for axis in axes)
    )
    if any(isinstance(axis.label, str) for axis in axes):
        return names
    return f"column{'s' if len(axes) > 1 else ''} {names}"


def _terms(problem: Problem) -> list[tuple[str, str]]:
    """The note and the column of each coefficient."""
    terms = [(f"covariate {term}", str(term)) for term in problem.data.covariate_terms]
    terms = [("constant", "constant")] * problem.intercept + terms
    if not problem.is_joint:
        return terms
    return [(f"{v}, {note}", column) for v in _variables(problem) for note, column in terms]


def _why_no_error(problem: Problem, estimates: Estimates, name: str) -> str:
    if name in estimates.at_bound:
        return "on bound"
    return "fixed" if name in problem.options.fixed else "none"
