"""Maps of a fit: the prediction, its standard deviation, and whatever varies with place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.families.family import Family, Normal
from ..model.problem import Problem
from ..reading.new_points import NewPoints
from ..reading.sphere import in_degrees, on_sphere
from ..search.estimates import Estimates
from .plots import pyplot
from .prediction import Predictor, local_values

# Cells along each side of a map, and points along a line.
_SIDE, _LINE = 120, 600
# The sites are drawn if there are at most this many; more would hide the map.
_DRAWN_SITES = 3000
# A covariate is a linear function of place, to within this share.
_EXACT = 1e-6
_SYMBOLS = {"sigma": "σ", "rho": "ρ", "nu": "ν"}


@dataclass(frozen=True)
class _View:
    """``points`` are in the columns of x, on the grid that ``axes`` span; the first axis runs
    fastest. ``sites`` are the data's, along those axes."""

    axes: list[np.ndarray]
    labels: list[str]
    points: np.ndarray
    sites: np.ndarray
    held: list[str]
    aspect: float | str


def draw_maps(
    problem: Problem, estimates: Estimates, predictor: Predictor, replicate: int, progress: Any
) -> Any:
    plt, view = pyplot(), _view(problem)
    covariates, held = _covariates(problem, view.points)
    if problem.data.offset is not None:
        held.append("no offset")
    if problem.levels:
        held.append("new levels of the groups")
    points, panels = NewPoints.unlabelled(problem.data, view.points, covariates), list[Any]()
    predicted = predictor.at(points, False, progress)
    family, has_several = estimates.family(problem), problem.n_variables > 1
    for column in range(replicate, replicate + problem.n_variables):
        latent = Normal(predicted.mean[:, column], predicted.variance[:, column])
        mean, variance = family.moments(latent, np.ones(len(view.points)), False)
        first, second = family.map_titles()
        first += f" of {problem.data.y_labels[column]}" if has_several else ""
        scale = problem.y_scales[column]
        panels += [(first, scale * mean, "viridis"), (second, scale * np.sqrt(variance), "magma")]
    local, several = local_values(problem, estimates, view.points), problem.options.components > 1
    for c in np.flatnonzero(estimates.parameters(problem).variance):
        for name in problem.options.varying:
            title = _SYMBOLS[name] + (f" of component {c}" if several else "")
            panels.append((title, np.exp(np.log(local[name][c]).mean(1)), "cividis"))
    columns = 2 if has_several else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.9 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    for ax, (title, values, colours) in zip(axes, panels, strict=True):
        _draw(ax, view, values, colours)
        ax.set(title=title, xlabel=view.labels[0])
    observed = _observed(problem, family)
    for k in range(problem.n_variables):
        rows = problem.variable_index == k
        if len(view.axes) == 1:
            axes[2 * k].plot(view.sites[rows], observed[rows, replicate], "k.", markersize=2)
        elif len(view.sites[rows]) <= _DRAWN_SITES:
            axes[2 * k + 1].plot(*view.sites[rows].T, "w.", markersize=1)
    if view.held or held:
        figure.suptitle(f"With {', and '.join(view.held + held)}", fontsize="medium")
    return np.array(axes)


def _observed(problem: Problem, family: Family) -> np.ndarray:
    """Return the responses as they would be for one trial and no offset."""
    values, data = np.full(problem.observed.shape, np.nan), problem.data
    values[problem.observed] = data.at_cells(problem.y_scales, 1) * family.unit_response(
        problem.responses, data.at_cells(data.offset, 0)
    )
    return values


def _draw(ax: Any, view: _View, values: np.ndarray, colours: str) -> None:
    if len(view.axes) == 1:
        ax.plot(view.axes[0], values)
        return
    extent = [end for axis in view.axes for end in axis[[0, -1]]]
    style = {"origin": "lower", "extent": extent, "cmap": colours, "aspect": view.aspect}
    ax.figure.colorbar(ax.imshow(values.reshape(_SIDE, _SIDE), **style), ax=ax, shrink=0.85)
    ax.set_ylabel(view.labels[1])


def _view(problem: Problem) -> _View:
    """Show longitude and latitude on a sphere, and otherwise the first two columns, times last. The
    other columns are held at their medians."""
    x, columns = problem.data.x[problem.rows], problem.data.x_columns
    names = [c.label if isinstance(c.label, str) else f"column {c.label}" for c in columns]
    names = [f"{n} (days)" if c.in_days else n for n, c in zip(names, columns, strict=True)]
    shown = problem.data.sphere_columns
    if spherical := bool(shown):
        sites, labels = _degrees(x[:, shown]), ["longitude", "latitude"]
        aspect: float | str = 1 / np.cos(np.radians(np.median(sites[:, 1]).clip(-80, 80)))
    else:
        varying = np.flatnonzero(np.ptp(x, axis=0)).tolist()
        shown = sorted(varying, key=lambda k: columns[k].in_days)[:2]
        sites, labels = x[:, shown], [names[k] for k in shown]
        aspect = "auto" if problem.options.anisotropy not in (None, "full") else "equal"
    count = _LINE if len(labels) == 1 else _SIDE
    axes = [np.linspace(axis.min(), axis.max(), count) for axis in sites.T]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    points = np.tile(np.median(x, axis=0), (len(grid), 1))
    radius = float(np.linalg.norm(x[0, shown]))
    points[:, shown] = on_sphere(grid[:, 0], grid[:, 1], radius) if spherical else grid
    held = [f"{names[k]} at {points[0, k]:.6g}" for k in range(len(names)) if k not in shown]
    return _View(axes, labels, points, sites, held, aspect)


def _degrees(chords: np.ndarray) -> np.ndarray:
    """Longitudes run from -180 to 180, or from 0 to 360 if that keeps the sites closer together."""
    longitude, latitude = in_degrees(chords)
    longitude = min(longitude, longitude % 360, key=lambda values: round(np.ptp(values)))
    return np.column_stack([longitude, latitude])


def _covariates(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A trend in the coordinates is known everywhere. Any other covariate is held at its mean."""
    table = problem.data.covariates[problem.rows]
    centred = table - table.mean(0)
    slopes = np.linalg.lstsq(problem.sites, centred)[0]
    is_trend = np.abs(problem.sites @ slopes - centred).max(0) <= _EXACT * np.abs(centred).max(0)
    values = table.mean(0) + problem.standard_sites(points) @ (slopes * is_trend)
    return values, [] if is_trend.all() else ["the covariates at their means"]
