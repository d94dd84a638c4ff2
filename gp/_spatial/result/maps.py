"""Maps of a fit: the prediction, its standard deviation, and whatever varies with place."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.sites.neighbors import build_tree, nearest
from ..model.families.family import Family, Normal
from ..model.problem import Problem
from ..reading.new_points import NewPoints, read_grid
from ..reading.placing import warn_if_far
from ..reading.regions import is_in_polygons, polygon_corners
from ..search.estimates import Estimates
from .map_view import Plane
from .plots import is_skewed, pyplot, variable_name
from .prediction import Predictor, local_values

# Cells along each side of a map, and points along a line.
_SIDE, _LINE = 120, 600
# The sites are drawn if there are at most this many; more would hide the map.
_DRAWN_SITES = 3000
# A covariate is a linear function of place, to within this share.
_EXACT = 1e-6
# A cell is far from the data beyond the usual distance from a site to this nearest other site, and
# never within this share of the map's width. Among random sites, that leaves hardly any hole.
_NEAR_RANK, _NEAR_QUANTILE, _NEAR_SHARE = 4, 0.9, 0.03
# Given points lie on a lattice if they fill this share of it, and are otherwise drawn as dots.
_LEAST_FILL = 0.05
# Rates and amounts that span this factor get a logarithmic scale of colours.
_LOG_SPAN = 100
_SYMBOLS = {"sigma": "σ", "rho": "ρ", "nu": "ν"}
_MEANINGS = {"sigma": "standard deviation", "rho": "range", "nu": "smoothness"}


@dataclass(frozen=True)
class _Cells:
    """The ``points`` to predict at, with their ``offset``. ``places`` has the coordinates of all
    cells, in the shape of a grid if they have one, and ``present`` marks those with a point."""

    points: NewPoints
    offset: Any
    places: np.ndarray
    present: np.ndarray
    held: list[str]
    is_even: bool = False  # whether the grid is known to have equal steps


class _Panel(NamedTuple):
    title: str
    label: str
    values: np.ndarray
    colours: str
    is_skewed: bool = False


def draw_maps(
    problem: Problem,
    estimates: Estimates,
    predictor: Predictor,
    replicate: int,
    progress: bool | None,
    label: Any,
    region: Any,
    **given: Any,
) -> Any:
    """``given`` has the user's points, and the arguments with a value for each."""
    plt, plane, k = pyplot(), Plane(problem), problem.n_variables
    labels = _labels(problem, label)
    if given["x_new"] is None:
        if passed := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{passed[0]} has a value for each point of x_new. Pass that too.")
        cells = _own_cells(problem, plane, region)
    else:
        cells = _given_cells(problem, plane, region, **given)
    if not cells.present.any():
        raise ValueError("No point is left to map. Check that region holds some, and their gaps.")
    family, predicted = estimates.family(problem), predictor.at(cells.points, False, progress)
    panels, skewed = [], is_skewed(family)
    for column, name in enumerate(labels, replicate):
        latent = Normal((predicted.mean + cells.offset)[:, column], predicted.variance[:, column])
        mean, variance = family.moments(latent, np.ones(len(latent.mean)), False)
        (first, second), scale = family.map_titles(), problem.y_scales[column]
        first += f" of {problem.data.y_labels[column]}" if k > 1 else ""
        panels.append(_Panel(first, name, scale * mean, "viridis", skewed))
        panels.append(_Panel(second, name, scale * np.sqrt(variance), "magma", skewed))
    panels += _variations(problem, estimates, cells.points.sites, plane.unit)
    columns = 2 if k > 1 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(4.8 * columns, 3.9 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    for ax, panel in zip(axes, panels, strict=True):
        _draw(ax, cells, panel)
        plane.label(ax)
    _draw_sites(axes, problem, family, plane, replicate)
    if held := plane.others(cells.points.sites) + cells.held:
        figure.suptitle(f"With {', and '.join(held)}", fontsize="medium")
    return np.array(axes)


def _labels(problem: Problem, label: Any) -> list[str]:
    k = problem.n_variables
    if label is None:
        return [variable_name(problem.data, v, k) for v in range(k)]
    labels = [label] if isinstance(label, str) else label
    if not (isinstance(labels, list | tuple) and len(labels) == k):
        raise ValueError(f"label is {label!r}. Pass a text for each of the {k} variables.")
    return list(labels)


def _own_cells(problem: Problem, plane: Plane, region: Any) -> _Cells:
    """A grid over the region, or else over the sites and without its cells that are far off."""
    data, sites = problem.data, plane.of(problem.data.x[problem.rows])
    corners = sites if region is None else plane.of(polygon_corners(region, data))
    count = _LINE if sites.shape[1] == 1 else _SIDE
    places = np.stack(np.meshgrid(*np.linspace(corners.min(0), corners.max(0), count).T), axis=-1)
    points = plane.points(places.reshape(-1, sites.shape[1]))
    if region is not None:
        present = is_in_polygons(region, data, points)
    elif sites.shape[1] == 1:  # a gap in a curve shows in its deviation
        present = np.ones(len(points), dtype=bool)
    else:
        present = _are_near(data.x[problem.rows][:, plane.shown], points[:, plane.shown], plane)
    covariates, held = _covariates(problem, points[present])
    held += ["no offset"] * (data.offset is not None)
    held += ["new levels of the groups"] * bool(problem.levels)
    new = NewPoints.unlabelled(data, points[present], covariates)
    return _Cells(new, 0.0, places, present.reshape(places.shape[:-1]), held, True)


def _are_near(sites: np.ndarray, points: np.ndarray, plane: Plane) -> np.ndarray:
    """Distances are as the eye sees them on the map."""
    widths = np.ptp(sites, axis=0)
    units = widths if plane.aspect == "auto" else widths.max()
    distinct = np.unique(sites / units, axis=0)
    tree, rank = build_tree(distinct), min(_NEAR_RANK, len(distinct) - 1)
    usual = np.quantile(nearest(tree, distinct, rank + 1)[0][:, -1], _NEAR_QUANTILE)
    return nearest(tree, points / units, 1)[0][:, 0] <= max(usual, _NEAR_SHARE)


def _given_cells(
    problem: Problem, plane: Plane, region: Any, x_new: Any, covariates: Any, **further: Any
) -> _Cells:
    data, columns = problem.data, problem.variable_labels
    grid = read_grid(data, x_new, covariates, columns, needs_trend=False, **further)
    warn_if_far(data, grid.sites)
    kept = np.ones(len(grid.sites), dtype=bool)
    if region is not None:
        kept = is_in_polygons(region, data, grid.sites)
    points, held = grid.points.take(kept), list[str]()
    if covariates is None:
        values, held = _covariates(problem, points.sites)
        points = points._replace(covariates=values)
    held += ["no offset"] * (data.offset is not None and further["offset"] is None)
    held += ["new levels of the groups"] * bool(problem.levels and _has_no_level(problem, points))
    places, present = plane.of(grid.every_site), grid.present.copy()
    present[grid.present] = kept
    if len(np.unique(places[present.ravel()], axis=0)) < len(np.unique(points.sites, axis=0)):
        raise ValueError(
            "x_new has several points at one place on the map, as for several times. Pass one."
        )
    offset = grid.further["offset"][kept] if "offset" in grid.further else 0.0
    if present.ndim == places.shape[1] == 2 and np.isfinite(places).all():
        return _Cells(points, offset, places.reshape(*present.shape, 2), present, held)
    return _Cells(points, offset, places, present.ravel(), held)


def _has_no_level(problem: Problem, points: NewPoints) -> bool:
    return bool((points.effects[:, : len(problem.levels)] >= sum(problem.levels)).all())


def _covariates(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A trend in the coordinates is known everywhere. Any other covariate is held at its mean."""
    table = problem.data.covariates[problem.rows]
    centred = table - table.mean(0)
    slopes = np.linalg.lstsq(problem.sites, centred)[0]
    is_trend = np.abs(problem.sites @ slopes - centred).max(0) <= _EXACT * np.abs(centred).max(0)
    values = table.mean(0) + problem.standard_sites(points) @ (slopes * is_trend)
    return values, [] if is_trend.all() else ["the covariates at their means"]


def _variations(
    problem: Problem, estimates: Estimates, sites: np.ndarray, unit: str
) -> list[_Panel]:
    options, panels = problem.options, []
    local = local_values(problem, estimates, sites) if options.varying else {}
    for c in np.flatnonzero(estimates.parameters(problem).variance):
        for name in options.varying:
            title = _SYMBOLS[name] + (f" of component {c}" if options.components > 1 else "")
            values = np.exp(np.log(local[name][c]).mean(1))
            panels.append(
                _Panel(title, _MEANINGS[name] + unit * (name == "rho"), values, "cividis")
            )
    return panels


def _draw(ax: Any, cells: _Cells, panel: _Panel) -> None:
    ax.set_title(panel.title)
    values, places = np.full(cells.present.shape, np.nan), cells.places
    values[cells.present] = panel.values
    if places.shape[-1] == 1:
        order = places[:, 0].argsort()
        ax.plot(places[order, 0], values[order])
        ax.set_ylabel(panel.label)
        return
    style = {"cmap": panel.colours, "rasterized": True}
    if panel.is_skewed and 0 < _LOG_SPAN * panel.values.min() < panel.values.max():
        style["norm"] = "log"
    east, north = places[cells.present].T
    (columns, across), (rows, up) = map(_lattice, (east, north))
    if cells.is_even:
        ends = list(places[[0, -1], [0, -1]].T.ravel())
        drawn = ax.imshow(values, origin="lower", extent=ends, **style)
    elif min(len(columns), len(rows)) > 1 and len(east) >= _LEAST_FILL * len(columns) * len(rows):
        image = np.full((len(rows), len(columns)), np.nan)
        image[up, across] = panel.values
        ends = [np.array([1.5, -0.5]) @ a[at] for a in (columns, rows) for at in ([0, 1], [-1, -2])]
        drawn = ax.imshow(image, origin="lower", extent=ends, interpolation="nearest", **style)
    elif values.ndim == 2 and min(values.shape) > 1:  # a grid that is uneven, or curved here
        drawn = ax.pcolormesh(places[..., 0], places[..., 1], values, shading="gouraud", **style)
    else:
        size = np.clip(40_000 / len(east), 0.5, 30)
        drawn = ax.scatter(east, north, size, panel.values, linewidths=0, **style)
    ax.figure.colorbar(drawn, ax=ax, label=panel.label, shrink=0.85)


def _lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return equal steps that hold all the values, and the step of each, or else no steps."""
    low, width = values.min(), np.ptp(values)
    gaps = np.diff(np.sort(values))
    # Smaller gaps are the rounding of one coordinate, and no lattice has more steps than this.
    if len(gaps := gaps[gaps > width / 20_000]):
        count = round(width / np.median(gaps[gaps < 1.5 * gaps.min()]))
        steps = (values - low) / width * count
        if np.abs(steps - steps.round()).max() < 0.1:
            return np.linspace(low, low + width, count + 1), steps.round().astype(int)
    return values[:0], values[:0]


def _draw_sites(axes: Any, problem: Problem, family: Family, plane: Plane, replicate: int) -> None:
    """A curve has the responses beside it, and a map of deviations has the sites."""
    data, observed = problem.data, np.full(problem.observed.shape, np.nan)
    observed[problem.observed] = data.at_cells(problem.y_scales, 1) * family.unit_response(
        problem.responses, data.at_cells(data.offset, 0)
    )
    sites = plane.of(data.x[problem.rows])
    for v in range(problem.n_variables):
        rows = problem.variable_index == v
        if sites.shape[1] == 1:
            axes[2 * v].plot(sites[rows], observed[rows, replicate], "k.", markersize=2)
        elif rows.sum() <= _DRAWN_SITES:
            axes[2 * v + 1].plot(*sites[rows].T, "w.", markersize=1, scalex=False, scaley=False)
