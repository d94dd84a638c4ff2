"""Random intercepts and slopes: their cost on large data, and published fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from .fields import draw
from .harness import at_most, heading, row
from .responses import quiet_fit

GROUP_SIGMA = 0.5
# The family, the rows, the levels of each grouping, and any target for the ratio of the times.
CASES = [
    ("gaussian", 100_000, (1000,), 3),
    ("gaussian", 100_000, (900, 100), None),
    ("poisson", 10_000, (100,), None),
    ("poisson", 10_000, (1000,), None),
]


def run(device: torch.device) -> None:
    """Both fits have the same field and noise. Levels are dealt at random, wherever a row lies."""
    heading("Family, rows, levels", "group_sigma", "without, s", "with, s", "ratio")
    for family, n, sizes, target in CASES:
        rng, (x, f) = np.random.default_rng(1), draw(n)
        labels = np.column_stack([rng.integers(size, size=n) for size in sizes])
        effects = sum(
            rng.normal(0, GROUP_SIGMA, size)[labels[:, g]] for g, size in enumerate(sizes)
        )
        plain, grouped = (
            each if family == "gaussian" else rng.poisson(np.exp(1 + each))
            for each in (f, f + effects)
        )
        x, options = torch.tensor(x, device=device), {"family": family, "neighbors": 30}
        before = quiet_fit(x, plain, **options)[1]
        result, after = quiet_fit(x, grouped, groups=labels, **options)
        pairs = zip(result.params["group_sigma"], result.stderr["group_sigma"], strict=True)
        ratio = f"{after / before:.1f}" + (
            f" ({at_most(after / before, target)})" if target else ""
        )
        label = f"{family}, {n:,}, {' and '.join(map(str, sizes))}"
        row(label, ", ".join(f"{v:.3f} ± {e:.3f}" for v, e in pairs), before, after, ratio)


def run_moss(folder: Path) -> None:
    moss = pd.read_csv(folder / "moss.csv")
    samples = {"sample": moss["sample"]}
    years = {"year": moss.year, "slope": (moss.year, moss.log_dist2road)}
    heading("Moss, by REML", "−2 log-likelihood", "reference", "group_sigma", "seconds")
    for groups, reference in (samples, "335.094"), (samples | years, "189.428"):
        options = {"covariates": moss.log_dist2road, "nu": 0.5, "reml": True, "groups": groups}
        result, seconds = quiet_fit(moss[["x", "y"]], moss.log_Zn, **options)
        sigmas = ", ".join(f"{sigma:.4f}" for sigma in result.params["group_sigma"])
        row(", ".join(groups), f"{-2 * result.log_likelihood:.3f}", reference, sigmas, seconds)
