"""The choices that define a model for ``fit_matern``."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..._arguments import as_count, as_positive, is_flag
from ..._engine.covariances.varying import QUANTITIES
from ..._engine.prediction.kriging import NeighborhoodRule
from ..._engine.sites.blocks import Blocks, Ordering, independent_sites
from ..._optimize.minimize import check_method
from ..reading.dataset import Data

# Data tell a handful of components apart, and one for each column of a wide table at the most.
_MOST_COMPONENTS = 1000


@dataclass(frozen=True)
class Options:
    """The checked arguments, which are saved with a fit. ``fixed`` maps the names of entries that
    are not estimated to their values. A list in ``anisotropy`` numbers each column by its range."""

    mean: str
    fixed: dict[str, float]
    anisotropy: str | list[int] | None
    method: str
    reml: bool
    neighbors: int | None
    components: int = 1
    varying: list[str] = field(default_factory=list)
    # Fits of format 1 conditioned one site at a time, and keep doing so.
    single_sites: bool = False
    # Whether x has so many inputs that blocks get knots, and new points far larger sets. Fits of
    # formats 1 and 2 never had those, and keep their conditioning.
    many_inputs: bool = False
    family: str = "gaussian"
    transform: float | str | None = None  # a Box-Cox power, or "boxcox" to learn it
    joint: bool = False
    # The variation of an earlier fit, which is held: see ``with_variation``.
    variation: dict[str, Any] | None = None
    # Under a learned power, what each column of y is divided by before the transform. Fits of
    # formats 1 to 3 have none.
    y_scales: list[float] | None = None
    separable: bool = False
    # The columns of x that each component depends on, unless all depend on all.
    columns: list[list[int]] | None = None
    # Whether components with no column in common have separate units, and whether repeated sites
    # are knots. Fits of formats 1 to 4 had neither.
    separate_units: bool = False
    knots_at_repeats: bool = False

    @classmethod
    def read(
        cls,
        *,
        mean: str = "constant",
        nugget: Any = True,
        nu: Any = None,
        anisotropy: Any = None,
        method: str = "newton",
        reml: bool = False,
        neighbors: Any = None,
        components: Any = 1,
        varying: Any = (),
        family: str = "gaussian",
        transform: Any = None,
        variables: int | None = None,
    ) -> "Options":
        """Check the arguments of ``fit_matern``. ``variables`` is None unless the fit is joint."""
        if mean not in ("constant", "zero"):
            raise ValueError(
                f"mean is {mean!r}. Pass 'constant' or 'zero', and trends as covariates."
            )
        check_method(method)
        components = as_count(components, "components", least=0)
        if components > _MOST_COMPONENTS:
            raise ValueError(
                f"components is {components:,}, and the limit is {_MOST_COMPONENTS:,}. Pass a few: "
                "each must have a scale or columns of its own."
            )
        if not components:
            _refuse_a_field(nu=nu, anisotropy=anisotropy, varying=varying or None)
        fixed = fixed_orders(nu, variables or components)
        if not is_flag(nugget):
            fixed["nugget"] = as_positive(nugget, "nugget", zero=True)
        elif not nugget:
            fixed["nugget"] = 0.0
        count = None if neighbors is None else as_count(neighbors, "neighbors")
        if not components:  # then a row needs no other, and the fewest are exact at any size
            count = 1
        return cls(
            mean,
            fixed,
            _anisotropy(anisotropy),
            method,
            bool(reml),
            count,
            components,
            _varying(varying, fixed),
            family=family,
            transform=_transform(transform),
            joint=variables is not None,
            separate_units=True,
            knots_at_repeats=True,
        )

    def check(self, data: Data) -> None:
        """Refuse options from a file that ``read`` would not have given."""
        names = "mean", "anisotropy", "method", "neighbors", "components", "varying", "transform"
        stored = {name: getattr(self, name) for name in names}
        again = self.read(**stored)
        is_sound = all(getattr(again, name) == value for name, value in stored.items())
        is_sound &= all(map(math.isfinite, self.fixed.values()))
        is_sound &= all(0 < scale < math.inf for scale in self.y_scales or [])
        axes = self.axes(data.x.shape[1])
        if not (is_sound and len(axes) == max(1, self.components) and axes.any(1).all()):
            raise ValueError(f"{self} are not the options of a fit.")

    def held(self, name: str) -> list[float]:
        """Return the values of those entries of a parameter that are held."""
        return [value for entry, value in self.fixed.items() if entry.partition("[")[0] == name]

    def n_variables(self, data: Data) -> int:
        return data.y.shape[1] if self.joint else 1

    def n_fields(self, data: Data) -> int:
        """Count the sets of sigma, rho and nu: one for each variable, or for each component. A
        state has one even where the model has none."""
        return data.y.shape[1] if self.joint else max(1, self.components)

    def variable_names(self, data: Data) -> list[str]:
        """Return the names that a summary shows. A single variable needs none."""
        if self.n_variables(data) == 1:
            return []
        return data.y_names or [f"variable {v}" for v in range(data.y.shape[1])]

    def knots(self, neighbors: int | None) -> int:
        """Count the blocks' knots. A varying covariance has too many parameters to have any."""
        return 0 if self.varying else NeighborhoodRule(neighbors, self.many_inputs).knots

    def blocks(self, order: Ordering, neighbors: int | None) -> list[Blocks]:
        """Choose which rows are conditioned on which. A pilot with other ``neighbors`` than the
        fit's only gives a start, and does without knots at repeated sites."""
        if not self.components:
            return independent_sites(len(order))
        knots = self.knots(neighbors)
        if neighbors and self.single_sites:
            return order.single_sites(neighbors)
        # A joint fit's knots have their samples' noise, so they leave the rows dependent.
        allows_knots = self.knots_at_repeats and not (self.varying or self.joint)
        if neighbors and neighbors == self.neighbors and allows_knots:
            return order.given_the_places(neighbors, knots)
        return order.shared_sets(neighbors, knots)

    def axes(self, columns: int) -> np.ndarray:
        """Mark the columns that each component depends on: (components, columns)."""
        chosen = self.columns or [list(range(columns))] * max(1, self.components)
        return np.array([np.isin(range(columns), each) for each in chosen])

    def groups(self, columns: int) -> list[int]:
        """Return the number of each column's range."""
        if not isinstance(self.anisotropy, list):
            return list(range(columns)) if self.anisotropy else [0] * columns
        if len(self.anisotropy) != columns:
            raise ValueError(
                f"anisotropy has {len(self.anisotropy)} labels, but x has {columns} columns. Pass "
                "one label a column."
            )
        return self.anisotropy


def _refuse_a_field(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} has no meaning with components=0. Leave it out.")


def _as_list(value: Any) -> list[Any] | None:
    if isinstance(value, np.ndarray | torch.Tensor) or hasattr(value, "to_numpy"):
        return list(value.tolist() if hasattr(value, "tolist") else value) if value.shape else None
    return list(value) if isinstance(value, list | tuple | range) else None


def fixed_orders(nu: Any, components: int) -> dict[str, float]:
    orders = _as_list(nu)
    if orders is None:
        orders = [nu] * components
    elif len(orders) != components:
        raise ValueError(
            f"nu has {len(orders)} values, but the components or variables are {components}. Pass "
            "one number, or a number or None for each."
        )
    names = ["nu"] if components == 1 else [f"nu[{c}]" for c in range(components)]
    pairs = zip(names, orders, strict=True)
    return {name: as_positive(order, name) for name, order in pairs if order is not None}


def _anisotropy(anisotropy: Any) -> str | list[int] | None:
    if anisotropy is None or (isinstance(anisotropy, str) and anisotropy in ("axes", "full")):
        return anisotropy
    labels = _as_list(anisotropy)
    if not labels or not all(isinstance(label, numbers.Integral | str) for label in labels):
        raise ValueError(
            f"anisotropy is {anisotropy!r}. Pass None, 'axes', 'full', or a whole number or a word "
            "for each column of x, such as [0, 0, 1]."
        )
    distinct = list(dict.fromkeys(labels))
    return [distinct.index(label) for label in labels]


def _transform(transform: Any) -> float | str | None:
    if transform is None or (isinstance(transform, str) and transform in ("log", "boxcox")):
        return 0.0 if transform == "log" else transform
    if is_flag(transform) or not (isinstance(transform, numbers.Real) and math.isfinite(transform)):
        raise ValueError(
            f"transform is {transform!r}. Pass None, 'log', a Box-Cox power such as 0.5, or "
            "'boxcox' to learn the power."
        )
    return float(transform)


def _varying(varying: Any, fixed: dict[str, float]) -> list[str]:
    names = sorted(varying, key=str) if isinstance(varying, set | frozenset) else _as_list(varying)
    if names is None:
        names = [] if varying is None else [varying]
    if not all(isinstance(name, str) and name in QUANTITIES for name in names):
        raise ValueError(f"varying is {varying!r}. Pass any of {', '.join(map(repr, QUANTITIES))}.")
    if "nu" in names and any(name != "nugget" for name in fixed):
        raise ValueError("nu is both fixed and varying. Pass nu=None, or take it out of varying.")
    return [name for name in QUANTITIES if name in names]
