"""The options of ``fit_matern``, and a small data set for any choice of them."""

import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, inv_boxcox

import gp
from tests.fitting.common import covariance
from tests.laws.paths import PATHS, Path

# Each option sets arguments of fit_matern, or features of the data, which are in capitals. One
# more line here puts a new option under every law, beside each of the others.
OPTIONS = {
    "replicates": {"COLUMNS": 2},
    "gaps": {"GAPS": True},
    "repeats": {"REPEATS": True},
    "covariates": {"COVARIATES": True},
    "noise": {"NOISE": True},
    "offset": {"OFFSET": True},
    "censored": {"CENSORED": True},
    "zero_mean": {"mean": "zero"},
    "no_nugget": {"nugget": False},
    "held_nugget": {"nugget": 0.06},
    "held_nu": {"nu": 1.2},
    "axes": {"anisotropy": "axes"},
    "full": {"anisotropy": "full"},
    "components": {"components": 2},
    "separable": {"separable": True, "anisotropy": "axes"},
    "columns": {"components": [[0, 1], [0]]},
    "groups": {"GROUPS": ["plot"]},
    "slopes": {"GROUPS": ["plot", "observer"]},
    "varying": {"varying": ("sigma",)},
    "joint": {"joint": True, "COLUMNS": 2},
    "reml": {"reml": True},
    "neighbors": {"neighbors": 99},
    "fisher": {"method": "fisher"},
    "bfgs": {"method": "bfgs"},
    "presences": {"family": "binomial"},
    "binomial": {"family": "binomial", "TRIALS": True},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "gamma": {"family": "gamma"},
    "tweedie": {"family": "tweedie"},
    "log": {"transform": "log"},
    "root": {"transform": 0.5},
    "boxcox": {"transform": "boxcox"},
}
# Two values of one argument are no pair.
PAIRS = [
    (first, second)
    for first, second in itertools.combinations(OPTIONS, 2)
    if not OPTIONS[first].keys() & OPTIONS[second].keys()
]
SITES, NEW_SITES = 48, 4
PER_ROW = "noise", "offset", "trials", "censored", "covariates", "groups"


@dataclass(frozen=True)
class Case:
    """``y`` has a column for each replicate or variable, even if there is one."""

    x: np.ndarray
    y: np.ndarray
    arguments: dict
    new: np.ndarray
    new_covariates: pd.DataFrame | None
    new_groups: dict | None = None
    path: Path = PATHS["whole"]

    def get(self, name, default=None):
        return self.arguments.get(name, default)

    def fit(self, **changes):
        return gp.fit_matern(self.x, self.y, **self.arguments | changes)

    def predict(self, result, plug_in=True, **keywords):
        """The means and the variances, each with a column for each of y's."""
        keywords |= {"groups": self.new_groups, "plug_in": plug_in}
        found = result.predict(self.new, self.new_covariates, **keywords)
        return np.reshape(found, (2, len(self.new), -1))

    def on(self, path):
        """The case to fit while ``path`` is taken. Several variables need more neighbours."""
        if path.neighbors is None:
            return replace(self, path=path).with_arguments("neighbors")
        if self.get("varying"):  # which gets no knots
            path = replace(path, gap=2 * path.gap)
        variables = self.y.shape[1] if self.get("joint") else 1
        neighbors = variables * (path.neighbors + 2) - 2
        return replace(self, path=path).with_arguments(neighbors=neighbors)

    def rows(self, chosen):
        taken = {name: self.arguments[name] for name in PER_ROW if name in self.arguments}
        taken = {name: _rows_of(value, chosen) for name, value in taken.items()}
        return replace(self, x=self.x[chosen], y=self.y[chosen], arguments=self.arguments | taken)

    def at_its_own_rows(self):
        """The case whose new points are its sites."""
        tables = {"new_covariates": self.get("covariates"), "new_groups": self.get("groups")}
        return replace(self, new=self.x, **tables)

    def with_arguments(self, *dropped, **changes):
        kept = {name: value for name, value in self.arguments.items() if name not in dropped}
        return replace(self, arguments=kept | changes)


def _rows_of(value, chosen):
    if isinstance(value, dict):
        return {name: _rows_of(entry, chosen) for name, entry in value.items()}
    if isinstance(value, tuple):
        return tuple(entry[chosen] for entry in value)
    if isinstance(value, pd.DataFrame):
        return value.iloc[chosen].reset_index(drop=True)
    return value[chosen]


def _groups(rng, names, shape):
    """Intercepts for plots and slopes for observers, at the sites and at new points; and effects.
    Two new points share a new plot, and one has no observer."""
    plots, observers, values = rng.integers(8, size=SITES), np.arange(SITES) % 5, rng.random(SITES)
    groups = {"plot": plots, "observer": (np.array(list("abcde"))[observers], 3 * values)}
    labels = np.array(["b", "z", None, "b"])
    new = {"plot": np.array([plots[0], 99, plots[1], 99]), "observer": (labels, rng.random(4))}
    effects = 0.6 * rng.standard_normal((8, shape[1]))[plots]
    if "observer" in names:
        effects += values[:, None] * rng.standard_normal((5, shape[1]))[observers]
    return {k: groups[k] for k in names}, {k: new[k] for k in names}, effects


def _table(rng, count):
    soil = pd.Categorical(np.resize(["clay", "loam", "sand"], count), ["clay", "loam", "sand"])
    return pd.DataFrame({"height": rng.standard_normal(count), "soil": soil})


def draw(names, stations=None):
    """From the model that these options describe, or one near it. All rows may lie at a few
    ``stations``."""
    chosen = {key: value for name in names for key, value in OPTIONS[name].items()}
    arguments = {key: value for key, value in chosen.items() if key.islower()}
    rng = np.random.default_rng(zlib.crc32("+".join(names).encode()))
    x, shape = rng.random((SITES, 2)), (SITES, chosen.get("COLUMNS", 1))
    if stations:
        x = x[np.arange(SITES) % stations]
    if chosen.get("REPEATS"):
        x[-8:] = x[:8]
    field = covariance({"sigma": 1.0, "rho": 0.4, "nu": 1.2}, x, x) + 1e-10 * np.eye(SITES)
    f = np.linalg.cholesky(field) @ rng.standard_normal(shape)
    f = (f - f.mean()) / f.std() + 0.25 * rng.standard_normal(shape)
    if isinstance(chosen.get("components"), list):
        f += np.sin(9 * x[:, :1])
    if chosen.get("COVARIATES"):
        table = arguments["covariates"] = _table(rng, SITES)
        f += (0.5 * table.height + 0.4 * (table.soil == "loam")).to_numpy()[:, None]
    new_groups = None
    if "GROUPS" in chosen:
        arguments["groups"], new_groups, effects = _groups(rng, chosen["GROUPS"], shape)
        f += effects
    if chosen.get("NOISE"):
        arguments["noise"] = rng.uniform(0.01, 0.05, (SITES, 1))
        f += np.sqrt(arguments["noise"]) * rng.standard_normal(shape)
    if chosen.get("OFFSET"):
        arguments["offset"] = rng.uniform(0, 0.5, (SITES, 1))
        f += arguments["offset"]
    if chosen.get("TRIALS"):
        arguments["trials"] = rng.integers(5, 30, (SITES, 1))
    y = _responses(f, arguments, rng).astype(float)
    if chosen.get("CENSORED"):
        low, high = np.quantile(y, [0.15, 0.95], method="lower")
        arguments["censored"], y = 1 * (y > high) - (y < low), y.clip(low, high)
    if chosen.get("GAPS"):
        y[rng.random(shape) < 0.1] = np.nan
        if "censored" in arguments:
            arguments["censored"][np.isnan(y)] = 0
    table = _table(rng, NEW_SITES) if "covariates" in arguments else None
    return Case(x, y, arguments, rng.random((NEW_SITES, 2)), table, new_groups)


def _responses(f, arguments, rng):
    match arguments.get("family"), arguments.get("transform"):
        case "binomial", _:
            return rng.binomial(arguments.get("trials", 1), expit(1.5 * f))
        case "poisson", _:
            return rng.poisson(np.exp(2 + f))
        case "negative_binomial", _:
            return rng.poisson(np.exp(2 + f) * rng.gamma(6, 1 / 6, f.shape))
        case "gamma", _:
            return np.exp(f) * rng.gamma(6, 1 / 6, f.shape)
        case "tweedie", _:
            return rng.gamma(rng.poisson(4 * np.exp(f / 2))) * np.exp(f / 2) / 4
        case _, "log":
            return np.exp(f)
        case _, None:
            return f
    return inv_boxcox(np.maximum(f + 3, -1.9), 0.5)
