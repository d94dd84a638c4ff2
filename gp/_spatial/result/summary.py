"""A fit as a table of text."""

import itertools
import math

import numpy as np

from ..model.family import Family
from ..model.parameter_names import Label, covariance_labels, parameter_names
from ..model.problem import Problem
from ..reading.dataset import Data
from ..reading.encodings import Encoding
from ..reading.messages import listing
from ..search.estimates import Estimates

_NAME_WIDTH = 10


def summarise(problem: Problem, estimates: Estimates) -> str:
    names = parameter_names(problem)
    width = max(_NAME_WIDTH, *map(len, names))
    notes = [_note(problem, label) for label in covariance_labels(problem)] + _terms(problem)
    lines = [
        _title(problem),
        *_about_the_responses(problem, estimates.family(problem)),
        *_about_the_data(problem),
        f"{'':{width}}{'estimate':>12}{'std. error':>12}",
    ]
    errors = np.sqrt(np.diag(estimates.covariance))
    for name, value, error, note in zip(names, estimates.values, errors, notes, strict=True):
        shown = _why_no_error(problem, estimates, name) if math.isnan(error) else f"{error:.3g}"
        lines.append(f"{name:{width}}{value:>12.5g}{shown:>12}  {note}".rstrip())
    status = "converged in" if estimates.converged else "NOT CONVERGED after"
    status += f" {estimates.iterations} iterations ({problem.options.method})"
    lines.append(
        f"log-likelihood {estimates.log_likelihood:.2f}, AIC {estimates.aic(problem):.2f}, "
        + (status if problem.is_searched or not estimates.converged else "nothing was searched")
    )
    return "\n".join(
        [*lines, *_smoothing(problem, estimates), *_pairs(problem, estimates), *estimates.messages]
    )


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


def _terms(problem: Problem) -> list[str]:
    terms = [f"covariate {term}" for term in problem.data.covariate_terms]
    terms = ["constant"] * problem.intercept + terms
    return (
        [f"{v}, {term}" for v in _variables(problem) for term in terms]
        if problem.is_joint
        else terms
    )


def _why_no_error(problem: Problem, estimates: Estimates, name: str) -> str:
    if name in estimates.at_bound:
        return "on bound"
    return "fixed" if name in problem.options.fixed else "none"
