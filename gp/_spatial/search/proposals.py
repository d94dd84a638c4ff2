"""Other starts, from which a search may find a higher maximum than the one that it has.

Each rule generates proposals, and ``challenged`` searches from the best of them. A rule is kept
only if a benchmark loses a maximum without it.
"""

import contextlib
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._optimize.minimize import STALLED_TOLERANCE
from ..model.terms.matern_parameters import NU_BOUNDS
from .inference import Stage
from .local_search import LocalSearch
from .starts import range_spans

# So many of a rule's proposals are searched from. If a scan gains this much, it is made again, up
# to so many times in all.
_SEARCHED, _NEW_MAXIMUM, _ROUNDS = 2, 0.1, 3
# A start this near the maximum in log-likelihood may lead to another.
_NEAR_GAP = 8.0
# Of the first starts, only those do that are this far from it, as a ratio of ranges.
_FAR_RATIO = 10.0
# A scan moves a range by this factor at a time. A point this near the maximum in log-likelihood is
# the maximum itself, or differs only in a range that does not matter.
_SCAN_STEP, _SAME_PLATEAU = 3.0, 0.01
# On up to so many sites, a thin field that passes through a few of them can be the likeliest.
_FEW_SITES = 100
# The orders that users would fix.
_ORDERS = (0.5, 1.5, 2.5, NU_BOUNDS[1])
# A maximum is challenged from the first order if its own is above the second, and otherwise from
# the third.
_ROUGH, _MIDDLE, _SMOOTH = 0.7, 2.0, 10.0
_VALUE = operator.attrgetter("value")


@dataclass(frozen=True)
class Contest:
    """The ``stage`` that is searched, with its ``fixed`` values. ``firsts`` has a start for each
    starting range, with its value there. ``fit`` makes a whole search with other values fixed."""

    stage: Stage
    fixed: Mapping[str, float]
    firsts: list[tuple[float, LocalSearch]]
    fit: Callable[[Mapping[str, float]], LocalSearch]

    def start(self, state: Parameters, like: LocalSearch) -> LocalSearch:
        return self.stage.start(state, like.objective.jitter, self.fixed)


Rule = Callable[[Contest, LocalSearch], Iterable[LocalSearch]]


def best_of(searches: Iterable[LocalSearch]) -> LocalSearch:
    """Return the first, unless another is better by more than rounding and no less converged."""
    best, *others = searches
    for other in others:
        settled = other.search.converged or not best.search.converged
        if settled and other.value < best.value - STALLED_TOLERANCE:
            best = other
    return best


def challenged(contest: Contest, found: LocalSearch, rules: Iterable[Rule]) -> LocalSearch:
    """Return the best maximum that the rules lead to from ``found``."""
    for rule in rules if found.value < math.inf else ():
        for _ in range(_ROUNDS if rule is scanned_ranges else 1):
            earlier, proposals = found, sorted(rule(contest, found), key=_VALUE)
            if rule in OWN_RULES:
                found = best_of([found, *map(contest.stage.run, proposals[:_SEARCHED])])
            else:  # a fit must not end below any model that it contains, converged or not
                found = min([found, *map(contest.stage.run, proposals)], key=_VALUE)
            if found.value > earlier.value - _NEW_MAXIMUM:
                break
    return found


def first_ranges(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """The other first starts that beat both their neighbours, or are far away and yet good."""
    geometry, values = found.problem.geometry, np.array([value for value, _ in contest.firsts])
    for is_dip, (value, local) in zip(_dips(values), contest.firsts, strict=True):
        if local is not found and value < math.inf:
            ranges = (geometry.mean_range(each.state.shape[0]) for each in (local, found))
            is_far = abs(math.log(np.divide(*ranges))) > math.log(_FAR_RATIO)
            if is_dip or (is_far and value < found.value + _NEAR_GAP):
                yield local


def scanned_ranges(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """Along each of several ranges alone: the dips, and the points near the maximum's value."""
    problem, state, step = found.problem, found.state, math.log(_SCAN_STEP)
    if not (problem.geometry.ranges > 1 or problem.options.columns):
        return
    # Components are added one by one, unless they have columns of their own.
    fields = slice(None if problem.options.columns else 1)
    places = problem.layout.shape[fields, : problem.geometry.ranges].ravel()
    for place, span in zip(places, range_spans(problem)[fields].reshape(-1, 2), strict=True):
        if not found.objective.estimated[place]:
            continue
        first, last = np.round((span - state.vector()[place]) / step)
        move = step * (np.arange(len(state.vector())) == place)
        points = [
            contest.start(state.with_vector(state.vector() + k * move), found) if k else found
            for k in np.union1d(np.arange(first, last + 1), 0)
        ]
        gaps = np.array([local.value - found.value for local in points])
        is_chosen = (_dips(gaps) | (gaps < _NEAR_GAP)) & (np.abs(gaps) > _SAME_PLATEAU)
        yield from itertools.compress(points, is_chosen)


def turned_axes(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """Long, thin fields in eight directions of each plane, if they are near the maximum's value."""
    geometry, state = found.problem.geometry, found.state
    is_free = found.objective.estimated[found.problem.layout.shape[0]].all()
    if not (geometry.planes and is_free and found.problem.n <= _FEW_SITES):
        return
    length = np.clip(geometry.mean_range(state.shape[0]), found.problem.spacing, 1)
    for plane, eighth in itertools.product(range(len(geometry.planes)), range(8)):
        rho, shape = length * geometry.units, state.shape.copy()
        rho[list(geometry.planes[plane])] *= [_SCAN_STEP, 1 / _SCAN_STEP]
        shape[0] = geometry.coordinates(
            rho, np.eye(len(geometry.planes))[plane] * eighth * math.pi / 8
        )
        other = contest.start(replace(state, shape=shape), found)
        if other.value < found.value + _NEAR_GAP:
            yield other


def other_noise(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """Noise where there is none. Or none, since a little can hide a mode that only the closest
    sites tell apart."""
    if "nugget" in contest.fixed or found.objective.jitter or contest.stage.lacks_close_pairs:
        return
    is_silent = found.state.nugget == 0
    other = contest.start(
        with_noise(found) if is_silent else replace(found.state, nugget=0.0), found
    )
    if is_silent or other.value <= found.value + _NEAR_GAP:
        other.search.iterations = found.search.iterations
        yield other


def contained_families(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """The maximum of a simpler family, such as the Poisson within the negative binomial."""
    for each in found.problem.family.parameters:
        if each.contains_a_family and not found.problem.holds(each.name):
            yield from _freed(contest, {each.name: each.value(each.bounds[0])})


def usual_orders(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """With many ranges, which inputs a search finds idle depends on the order that it starts from.
    So a fit of a small table starts from the maxima at ``_ORDERS`` too."""
    for order in _ORDERS if tries_usual_orders(contest.stage) else ():
        yield from _freed(contest, _held_order(found, order))


def tries_usual_orders(stage: Stage) -> bool:
    is_cheap = not (stage.plan.sites or stage.inference.settings.has_dear_values)
    return is_cheap and stage.inference.problem.has_many_ranges


def opposite_order(contest: Contest, found: LocalSearch) -> Iterator[LocalSearch]:
    """On a larger table, the maximum at a rough order in place of a smooth one, or the reverse."""
    if held := _held_order(found, _ROUGH if found.state.nu.max() > _MIDDLE else _SMOOTH):
        other = replace(contest, fixed={**contest.fixed, **held}).start(found.state, found)
        if contest.stage.run(other).value < math.inf:
            yield contest.start(other.state, other)


# The first rules search one model, and the others also the models that it contains.
OWN_RULES: list[Rule] = [first_ranges, turned_axes, scanned_ranges, other_noise]
RULES: list[Rule] = [*OWN_RULES, contained_families, usual_orders]


def with_noise(found: LocalSearch) -> Parameters:
    """A rough field with no noise can hide a second mode, which is smoother and noisy."""
    state = found.state.with_vector(found.state.vector())
    state.nu[state.variance > 0] *= 2
    return replace(state, nugget=found.eigenvalue * state.variance.max())


def _freed(contest: Contest, held: Mapping[str, float]) -> Iterator[LocalSearch]:
    with contextlib.suppress(NotPSDError):
        if held:
            simpler = contest.fit({**contest.fixed, **held})
            yield contest.start(simpler.state, simpler)


def _held_order(found: LocalSearch, order: float) -> dict[str, float]:
    """Hold every order of a single field, if all are free."""
    is_free = found.problem.n_fields == 1 and not found.problem.holds("nu", any)
    return dict.fromkeys(found.problem.parameters["nu"].indices if is_free else (), order)


def _dips(values: np.ndarray) -> np.ndarray:
    """Mark the values that are below both their neighbours."""
    padded = np.pad(values, 1, constant_values=np.inf)
    return values < np.minimum(padded[:-2], padded[2:])
