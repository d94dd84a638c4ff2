"""Whether the search finds the maximum, on seeded fits over awkward designs.

Each default fit is set beside searches from the true parameters and from random starts. It
is also made without each rule for other starts that gained something in it.
"""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.spatial.distance import pdist, squareform
from sklearn.gaussian_process.kernels import Matern

import gp
from gp._spatial.search import multistage, proposals
from tests.laws.cases import draw

from .fitting import timed_fit
from .harness import at_least, at_most, heading, row
from .tables import ORDERS, draw_table

FITS, FITS_OF_A_MODEL, RANDOM_STARTS, TABLES = 320, 20, 10, 30
# "No noise" still has this share of the variance, without which a smooth field cannot be drawn.
LEAST_NUGGET = 1e-11
# Another maximum matters if it is this much higher. A table's fit may trail by only rounding.
HIGHER, MARGIN = 0.5, 0.01


def uniform(rng, n, d):
    return rng.random((n, d))


def clusters(rng, n, d):
    centres = rng.random((rng.integers(3, 13), d))
    width = 10 ** rng.uniform(-5, -1)
    return centres[rng.integers(len(centres), size=n)] + width * rng.standard_normal((n, d))


def transects(rng, n, d):
    starts, ends = rng.random((2, rng.integers(2, 6), d))
    line, along = rng.integers(len(starts), size=n), rng.random((n, 1))
    return starts[line] + along * (ends - starts)[line]


def grids(rng, n, d):
    side = np.linspace(0, 1, max(3, round(n ** (1 / d))))
    return np.stack(np.meshgrid(*[side] * d), -1).reshape(-1, d)


def repeats(rng, n, d):
    stations = rng.random((n // rng.integers(2, 6), d))
    return stations[rng.integers(len(stations), size=n)]


def stations_over_time(rng, n):
    count = rng.integers(4, 16)
    stations, days = rng.random((count, 2)), np.arange(n // count)
    return np.column_stack([np.tile(stations, (len(days), 1)), days.repeat(count)]), [0, 0, 1]


def bore_holes(rng, n):
    count = rng.integers(5, 25)
    holes, hole = 1000 * rng.random((count, 2)), rng.integers(count, size=n)
    return np.column_stack([holes[hole], rng.random(n) * rng.uniform(5, 50, count)[hole]]), [
        0,
        0,
        1,
    ]


def mixed_units(rng, n):
    d = rng.integers(2, 4)
    x = rng.random((n, d)) ** rng.integers(1, 4, d)
    return x * 10 ** rng.uniform(-4, 6, d), list(range(d))


ISOTROPIC = [uniform, clusters, transects, grids, repeats]
DESIGNS = [*ISOTROPIC, stations_over_time, bore_holes, mixed_units]


@dataclass
class Case:
    design: str
    x: np.ndarray
    y: np.ndarray
    options: dict
    starts: list[dict]  # the truth, and then random ones
    true_log_likelihood: float = -np.inf


def random_ranges(rng, x: np.ndarray, groups: list[int] | None) -> np.ndarray:
    """Each group's lies anywhere from its nearest neighbours' distance to its width."""
    labels, ranges = np.array(groups or [0] * x.shape[1]), []
    for group in range(labels.max() + 1):
        distances = squareform(pdist(x[:, labels == group]))
        nearest = np.median(np.where(distances > 0, distances, np.inf).min(1))
        # A range far below the spacing of all sites would leave nothing but white noise.
        least = (
            max(nearest, distances.max() / len(x) ** (1 / x.shape[1]) / 4) if groups else nearest
        )
        ranges.append(np.exp(rng.uniform(np.log(least), np.log(distances.max()))))
    return np.array(ranges)


def draw_case(seed: int) -> Case:
    rng, design = np.random.default_rng(seed), DESIGNS[seed % len(DESIGNS)]
    n = int(np.exp(rng.uniform(np.log(40), np.log(600))))
    x, groups = (
        (design(rng, n, rng.integers(1, 6)), None) if design in ISOTROPIC else design(rng, n)
    )
    starts = [
        {
            "rho": random_ranges(rng, x, groups),
            "nu": np.exp(rng.uniform(np.log(0.2), np.log(8))),
            "nugget": rng.choice([LEAST_NUGGET, 1e-4, 0.01, 0.1, 1.0]),
            "sigma": 1.0,
        }
        for _ in range(1 + RANDOM_STARTS)
    ]
    rho, nu, nugget, _ = starts[0].values()
    matrix = Matern(nu=nu)(x / rho[groups or 0]) + nugget * np.eye(len(x))
    root, white = np.linalg.cholesky(matrix), rng.standard_normal(len(x))
    truth = -(white @ white + len(x) * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
    return Case(design.__name__, x, root @ white, {"anisotropy": groups}, starts, truth)


def field(rng, scaled: np.ndarray, nu: float) -> np.ndarray:
    matrix = Matern(nu=nu)(scaled) + 1e-8 * np.eye(len(scaled))
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(scaled))


def log_uniform(rng, low: float, high: float, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_field(rng, *shape: int) -> dict:
    return {"rho": log_uniform(rng, 0.05, 1, shape or None), "nu": log_uniform(rng, 0.4, 3)}


def metres_and_years(rng):
    x = np.column_stack([rng.random((160, 2)), rng.integers(12, size=160)])
    starts = [random_field(rng, 2) | {"nugget": log_uniform(rng, 0.01, 0.5)} for _ in range(7)]
    rho, nu, nugget = starts[0].values()
    y = field(rng, x[:, :2] / rho[0], nu) + 0.7 * field(rng, x[:, 2:] / 12 / rho[1], nu)
    starts = [start | {"rho": start["rho"] * [1e6, 12]} for start in starts]
    y += rng.normal(0, nugget**0.5, 160)
    return x * [1e6, 1e6, 1], y, {"components": [[0, 1], [2]]}, starts


def rotated_axes(rng):
    """Values or presences at a few sites, whose field is only mildly elongated."""
    x, is_binary = rng.random((rng.integers(40, 80), 2)), rng.random() < 0.5
    ranges = [[0.4, 0.3], *log_uniform(rng, [0.3, 0.02], [1, 0.1], (6, 2))]
    starts = [{"rho": rho, "nu": 1.5, "angle": rng.uniform(-1.5, 1.5)} for rho in ranges]
    rho, nu, angle = starts[0].values()
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    f = field(rng, x @ axes / rho, nu) + rng.normal(0, 0.5, len(x))
    if is_binary:
        return x, f > np.median(f), {"anisotropy": "full", "family": "binomial"}, starts
    return x, f, {"anisotropy": "full"}, starts


def short_memory(rng):
    """Stations that are all alike, and days that are not."""
    x = np.column_stack([np.tile(rng.random((10, 2)), (20, 1)), np.arange(20).repeat(10)])
    ranges = log_uniform(rng, [1, 0.5], [3, 1.5], (4, 2))
    starts = [{"rho": rho, "nu": 1.5, "nugget": 0.1} for rho in ranges]
    y = field(rng, x / ranges[0][[0, 0, 1]], 1.5) + rng.normal(0, 0.1**0.5, len(x))
    return x, y, {"anisotropy": [0, 0, 1]}, starts


def large_group_effects(rng):
    x, labels, size = rng.random((150, 2)), rng.integers(10, size=150), log_uniform(rng, 1, 3000)
    known = {"sigma": 1.0, "nugget": 0.04, "group_sigma": size}
    starts = [random_field(rng) | known for _ in range(7)]
    y = field(rng, x / starts[0]["rho"], starts[0]["nu"]) + rng.normal(0, 0.2, 150)
    return x, y + rng.normal(0, size, 10)[labels], {"groups": labels}, starts


def mostly_zero_amounts(rng):
    x = rng.random((250, 2))
    starts = [random_field(rng) | {"dispersion": log_uniform(rng, 15, 45)} for _ in range(3)]
    rho, nu, dispersion = starts[0].values()
    root = np.exp(0.75 * field(rng, x / rho, nu))  # of the mean, for the power 1.5
    y = rng.gamma(rng.poisson(2 * root / dispersion)) * root * dispersion / 2
    return x, y, {"family": "tweedie"}, starts


def nearly_poisson_counts(rng):
    """A field so rough and wide that it passes for overdispersion."""
    x = transects(rng, 200, 2) + rng.normal(0, 0.05, (200, 2))
    rough = {"sigma": 2.6, "rho": 0.07, "nu": 0.2, "dispersion": 1e-3}
    starts = [rough, *(random_field(rng) | {"dispersion": each} for each in (1e-3, 1.0))]
    f = np.minimum(1 + 2.6 * field(rng, x / 0.07, 0.2), 5)  # gear holds only so many
    return x, rng.poisson(np.exp(f)), {"family": "negative_binomial"}, starts


MODELS = [
    metres_and_years,
    rotated_axes,
    short_memory,
    large_group_effects,
    mostly_zero_amounts,
    nearly_poisson_counts,
]


def cases() -> Iterator[Case]:
    yield from map(draw_case, range(FITS))
    for model, seed in itertools.product(MODELS, range(FITS_OF_A_MODEL)):
        yield Case(model.__name__, *model(np.random.default_rng(seed)))
    thin = draw(("full", "presences"))  # whose best field is thirty times as long as it is wide
    starts = [{"rho": [0.7, 0.03], "angle": angle} for angle in np.arange(-1.5, 1.5, 0.3)]
    yield Case("rotated_axes", thin.x, thin.y, thin.arguments, starts)


def fit_with_rules(x, y, **options) -> tuple[gp.MaternFit, list[str]]:
    """Return the default fit, and the rules without which it ends lower."""
    gained, dropped = set(), None

    def challenged(contest, found, rules):
        for rule in (rule for rule in rules if rule is not dropped):
            before, found = found.value, proposals.challenged(contest, found, [rule])
            gained.update([rule] * bool(found.value < before - MARGIN))
        return found

    quietly = warnings.catch_warnings(action="ignore", category=gp.FitWarning)
    with quietly, mock.patch.object(multistage, "challenged", challenged):
        result, needed = gp.fit_matern(x, y, **options, progress=False), []
        for dropped in list(gained):
            lost = result.log_likelihood - timed_fit(x, y, **options)["log_likelihood"]
            needed += [dropped.__name__] * bool(lost > HIGHER)
    return result, needed


def show_rules(needed: list[str]) -> None:
    heading("Rule", "maxima lost without it")
    for rule in proposals.RULES:
        row(rule.__name__, needed.count(rule.__name__))


def best_of_the_starts(case: Case) -> float:
    best = case.true_log_likelihood
    for start in case.starts:
        with contextlib.suppress(NotPSDError):  # a start may be singular
            found = timed_fit(case.x, case.y, **case.options, init=start)
            best = max(best, found["log_likelihood"])
    return best


def run(device: torch.device) -> None:
    outcomes, unexplained, needed = collections.defaultdict(list), 0, []
    for case in cases():
        result, rules = fit_with_rules(torch.tensor(case.x, device=device), case.y, **case.options)
        needed += rules
        is_highest = result.log_likelihood > best_of_the_starts(case) - HIGHER
        unexplained += not (result.converged or result.messages)
        for label in (case.design, "all"):
            outcomes[label].append((result.converged, is_highest))
    heading("Design", "fits", "converged", "no start ends higher")
    for label in [*(design.__name__ for design in DESIGNS + MODELS), "all"]:
        shares = 100 * np.mean(outcomes[label], axis=0)
        cells = [f"{share:.1f}%" for share in shares]
        if label == "all":
            cells = [
                f"{c} ({at_least(s, t)})" for c, s, t in zip(cells, shares, (99.5, 99), strict=True)
            ]
        row(label, len(outcomes[label]), *cells)
    print(f"\nFits that did not converge and gave no reason: {unexplained}")
    show_rules(needed)


def run_survey(folder: Path) -> None:
    """Counts of a fish, whose field is so rough that it passes for overdispersion."""
    table = pd.read_csv(folder / "yelloweye_2018.csv")
    options = {"offset": np.log(table.hook_count), "family": "negative_binomial"}
    show_rules(fit_with_rules(table[["X", "Y"]], table.catch_count, **options)[1])


def awkward_table(seed: int) -> tuple[str, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x, y = draw_table(seed, int(rng.integers(80, 300)), int(rng.integers(8, 31)))
    half = x[:, ::2]  # a view
    kind = ["independent", "few levels", "nearly collinear", "skewed", "copied"][seed % 5]
    if kind == "few levels":
        half[:] = np.sign(half)
    elif kind == "nearly collinear":
        half[:] = x[:, 1:2] + 0.05 * half
    elif kind == "skewed":
        half[:] = np.exp(1.5 * half)
    elif kind == "copied":
        x[:, -2:] = x[:, :2]
    return kind, x, y


def run_tables(device: torch.device) -> None:
    """Compare each fit with fits at a fixed nu, which bound the maximum from below. Two of those
    orders, 1 and 5, are not among the optimiser's starting values."""
    outcomes, needed = collections.defaultdict(list), []
    for seed in range(TABLES):
        kind, x, y = awkward_table(seed)
        result, rules = fit_with_rules(x, y, anisotropy="axes")
        needed += rules
        fixed = [timed_fit(x, y, anisotropy="axes", nu=nu) for nu in (*ORDERS, 1.0, 5.0)]
        below = [fit["log_likelihood"] > result.log_likelihood + MARGIN for fit in fixed]
        has_error = result.stderr["nu"] > 0 or "nu" in result.at_bound
        for label in (kind, "all"):
            outcomes[label].append((result.converged, has_error, any(below[:4]), any(below[4:])))
    columns = "converged", "ν has an error or is on its bound", "below ν = 0.5, 1.5, 2.5 or 50"
    heading("8 to 30 inputs", "fits", *columns, "below ν = 1 or 5")
    for label in sorted(outcomes, key=lambda label: label == "all"):
        *counts, usual, other = np.sum(outcomes[label], axis=0)
        row(
            label,
            len(outcomes[label]),
            *counts,
            *(f"{n} ({at_most(n, 0)})" for n in (usual, other)),
        )
    show_rules(needed)
