"""Whether one model of some data contains another, and what it adds."""

from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.linalg

from .families import family_of
from .problem import Problem
from .terms.parameter import Coordinate

# A column lies in a design's span if less than this share of it is left over.
_IN_THE_SPAN = 1e-6


class Nesting(NamedTuple):
    """What the larger model adds. The smaller one has ``combinations`` @ beta + ``constants`` = 0,
    for the larger one's standardised beta. It has ``on_bounds`` of the ``added`` parameters of the
    covariance and the family on their bounds, where ``idle`` more of them then mean nothing."""

    combinations: np.ndarray
    constants: np.ndarray
    added: int
    on_bounds: int
    idle: int


def _refuse(cause: str, remedy: str = "Compare their aic instead") -> NoReturn:
    raise ValueError(f"Neither fit contains the other: {cause}. {remedy}.")


def check_same_data(first: Problem, second: Problem) -> None:
    ours, theirs = first.data, second.data
    if not (np.array_equal(ours.observed, theirs.observed) and first.n == second.n):
        raise ValueError(
            "The fits have different rows, or different ones are missing or duplicates. Fit both "
            "to the same rows, in the same order."
        )
    for name, default in {"y": 0, "trials": 1, "censored": 0, "noise": 0}.items():
        left, right = (each.at_cells(getattr(each, name), default) for each in (ours, theirs))
        if not np.array_equal(left, right):
            raise ValueError(
                f"The fits differ in {name}, so their likelihoods are of different data. Fit both "
                "to the same values, in the same order."
            )


def nesting_of(small: Problem, large: Problem) -> Nesting:
    """Raise a ValueError unless ``large`` is ``small`` with further free parameters."""
    if small.options.joint != large.options.joint:
        _refuse("only one is joint")
    if small.fits_variation or large.fits_variation:
        _refuse("a variation with place is penalised, and has no count of parameters")
    on_bounds, held = _family_bounds(small, large), _held_by(small, large)
    for name, value in large.options.fixed.items():
        is_compared = name in held and not name.startswith("beta")
        if is_compared and held[name] != value:
            _refuse(f"the larger holds {name} at {value:g}, and the smaller does not")
    absent, idle = range(small.options.components, large.options.components), 0
    for entry in large.entries:
        if entry.name in large.options.fixed:
            continue
        is_variance = (
            entry.parameter.coordinate is Coordinate.VARIANCE or entry.parameter.unit_degree
        )
        is_gone = entry.component in absent
        on_bounds += bool(is_variance and (is_gone or held.get(entry.name) == 0))
        idle += is_gone and not is_variance
    if small.options.components:
        _check_fields(small, large)
    added = (large.estimated - large.p) - (small.estimated - small.p)
    combinations, constants = _constraints(small, large)
    if added < 0 or not (added or len(constants)):
        _refuse("neither has parameters that the other lacks")
    return Nesting(combinations, constants, added, min(added, on_bounds), idle)


def _held_by(small: Problem, large: Problem) -> dict[str, float | None]:
    """The value at which the smaller model holds each entry of the larger one, or None if it is
    free there. Entries that it does not have are left out, but for variances, which are 0."""
    held: dict[str, float | None] = {name: small.options.fixed.get(name) for name in small.names}
    shared = _shared_effects(small, large)
    for name, parameter in large.parameters.items():
        if any(term.levels and parameter in term.parameters for term in large.terms):
            held = {key: value for key, value in held.items() if not key.startswith(name)}
            for k, entry in enumerate(parameter.indices):
                ours = f"{name}[{shared.index(k)}]" if k in shared else None
                held[entry] = small.options.fixed.get(ours) if ours else 0.0
        elif name in small.parameters and small.parameters[name].shape != parameter.shape:
            # Entries are numbered otherwise, so only a value that all of them share can be matched.
            values = {small.options.fixed.get(entry) for entry in small.parameters[name].indices}
            entries = (e for e in parameter.entries(large.layout) if not e.component)
            held |= {e.name: next(iter(values)) if len(values) == 1 else None for e in entries}
    if not small.options.components:
        held |= {entry.name: 0.0 for entry in large.entries if entry.parameter.name == "sigma"}
    return held


def _family_bounds(small: Problem, large: Problem) -> int:
    ours, theirs = small.options, large.options
    if (ours.family, theirs.family) == ("poisson", "negative_binomial"):
        if large.holds("dispersion"):
            _refuse("the negative binomial holds its dispersion")
        return 1
    if ours.family != theirs.family:
        _refuse(f"they have the families {ours.family!r} and {theirs.family!r}")
    is_learned = family_of(theirs).parameters and not large.holds("power")
    if ours.transform != theirs.transform and not (theirs.transform == "boxcox" and is_learned):
        _refuse("they have different transforms")
    return 0


def _shared_effects(small: Problem, large: Problem) -> list[int]:
    """Return the number, in the larger model, of each set of effects of the smaller one."""

    def described(problem: Problem) -> list[Any]:
        found = []
        for levels, values in zip(*np.split(problem.data.effects[problem.rows].T, 2), strict=True):
            _, first, level = np.unique(levels, return_index=True, return_inverse=True)
            found.append((first[level].tobytes(), values.tobytes()))
        return found

    ours, theirs = described(small), described(large)
    if not all(each in theirs for each in ours):
        _refuse("the smaller has groups that the larger lacks")
    return list(map(theirs.index, ours))


def _check_fields(small: Problem, large: Problem) -> None:
    """A column that a field ignores has an endless range, and a shared range is several equal
    ones."""
    ours, theirs = small.options, large.options
    sites = [p.data.x[p.rows].T.tolist() for p in (small, large)]
    if not all(column in sites[1] for column in sites[0]):
        _refuse("their fields are over different columns of x")
    places, count = list(map(sites[1].index, sites[0])), len(sites[1])
    if ours.components > theirs.components or ours.separable != theirs.separable:
        _refuse("their fields differ in kind")
    groups, ranges = np.array(theirs.groups(count)), np.full(count, -1)
    ranges[places] = ours.groups(len(places))
    is_split = len(set(zip(groups, ranges, strict=True))) == len(set(groups))
    # A product of Matérn factors changes its kind when one of them is split.
    is_recut = ours.separable and len(set(groups[places])) > len(set(ranges[places]))
    if is_recut or not is_split or (ours.anisotropy == "full" and theirs.anisotropy != "full"):
        _refuse("the larger cannot give the ranges of the smaller")
    axes, others = np.zeros((ours.components, count), dtype=bool), theirs.axes(count)
    axes[:, places] = ours.axes(len(places))
    for own in axes:
        can_ignore = [not set(groups[own]) & set(groups[other & ~own]) for other in others]
        if not ((own <= others).all(1) & np.array(can_ignore)).any():
            _refuse("their components are over different columns of x")


def _constraints(small: Problem, large: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The means differ by ``gap`` where both standardised betas are 0."""
    rows = large.response_rows
    design, gap = large.design[rows], (large.base - small.base) / large.row_units[rows]
    columns = np.column_stack([small.design[rows], gap])
    if small.options.transform != large.options.transform:  # the means are on different scales
        columns[:, -1] = 0
    inside = np.linalg.lstsq(design, columns)[0]
    left, sizes = np.linalg.norm(columns - design @ inside, axis=0), np.linalg.norm(columns, axis=0)
    if (left > _IN_THE_SPAN * np.maximum(sizes, 1)).any():
        _refuse("the mean of the smaller is no special case of the larger's")
    combinations = scipy.linalg.null_space(inside[:, :-1].T).T if small.p else np.eye(large.p)
    return combinations, combinations @ inside[:, -1]
