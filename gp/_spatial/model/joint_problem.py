"""Several variables as one problem, whose rows are the observed cells of y, sample by sample."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import torch

from ..._engine.covariances.coupling import Coupling
from ..._engine.covariances.joint import JointMatern
from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.radial_basis import RadialBasis
from ..reading.dataset import Data
from .family import Own
from .options import Options
from .problem import Problem
from .shapes import MATRICES, entries, entry_name

# Variables are dependent if a combination of them keeps under this share of their variance. The
# likelihood then has no maximum that a search could reach, so each gets this share as known noise.
_DEPENDENT, ADDED_NOISE = 1e-5, 1e-4


class JointProblem(Problem):
    """Each variable is standardised as it is ``alone``, so ``y_unit`` has an entry for each row."""

    is_joint = True

    def _choose_rows(self) -> None:
        self.rows, self.variables = np.nonzero(self.data.observed)
        self.observed, self.fields = np.ones((len(self.rows), 1), dtype=bool), self.data.y.shape[1]
        self.pairs = list(itertools.combinations(range(self.fields), 2))
        self.shared = self.data.observed.T.astype(int) @ self.data.observed
        for name, column in zip(self.data.y_labels, self.data.observed.T, strict=True):
            if not column.any():
                raise ValueError(f"Column {name!r} of y is empty. Drop it.")
        self.options = replace(self.options, fixed=self._all_fixed())

    def _all_fixed(self) -> dict[str, float]:
        """Noise can be correlated only between variables that have some, in one sample."""
        fixed = dict(self.options.fixed)
        if "nugget" in fixed:
            fixed = dict.fromkeys(entries("nugget", (self.fields,)), fixed.pop("nugget")) | fixed
        for i, j in self.pairs:
            if not self.shared[i, j] or 0 in (fixed.get(f"nugget[{v}]") for v in (i, j)):
                fixed.setdefault(f"nugget_correlation[{i}, {j}]", 0.0)
        return fixed

    def _own(self) -> Own | None:
        """One power serves all variables."""
        owns = [
            self.family.own(self.responses.take(self.variables == v)) for v in range(self.fields)
        ]
        if not (found := [own for own in owns if own]):
            return None
        bounds = max(own.bounds[0] for own in found), min(own.bounds[1] for own in found)
        start = float(np.clip(np.mean([own.start for own in found]), *bounds))
        return found[0]._replace(start=start, bounds=bounds)

    def _standardise_responses(self) -> None:
        self.alone = [self._alone(v) for v in range(self.fields)]
        self.units = np.array([each.y_unit for each in self.alone])
        self.y_unit = self.units[self.variables]
        # Each design is orthonormal over its own rows, and must be so over all.
        self._gains = np.sqrt([self.n / each.n for each in self.alone])
        self.y = np.empty((self.n, 1))
        for v, each in enumerate(self.alone):
            self.y[self.variables == v] = each.y
        self.design = self.cell_design(self.data.covariates[self.rows], self.variables)
        blocks = [gain * each.to_beta for gain, each in zip(self._gains, self.alone, strict=True)]
        self.to_beta = scipy.linalg.block_diag(*blocks).reshape(len(self.held("beta")), self.p)
        self.least_squares = np.concatenate([each.least_squares for each in self.alone])
        self.log_volume = sum(each.log_volume for each in self.alone)
        if self.options.reml:
            self.log_volume -= float(np.log(self._gains) @ [each.p for each in self.alone])
        self.dependent = self._dependent()
        added = ADDED_NOISE * np.isin(self.variables, self.dependent)
        self.known_noise = self.data.at_cells(self.data.noise, 0) / self.y_unit**2 + added
        self.noise = self.known_noise[:, None] if self.known_noise.any() else None
        self.inputs = np.column_stack([self.sites, self.variables, self.rows])

    def _alone(self, v: int) -> Problem:
        held = {
            entry_name(stem, *index[1:]): self.options.fixed[name]
            for stem, shape in self.shapes.items()
            for name, index in entries(stem, shape).items()
            if name in self.options.fixed and index[:1] == (v,) and stem not in MATRICES
        }
        options = replace(
            self.options,
            joint=False,
            fixed=held,
            transform=self.own.start if self.own else self.options.transform,
            y_scales=self.options.y_scales and [self.options.y_scales[v]],
        )
        try:
            return Problem(self.data.column(v), options, self.device, reopened=True)
        except ValueError as error:
            raise ValueError(f"In column {self.data.y_labels[v]!r} of y: {error}") from None

    def _dependent(self) -> list[int]:
        """The variables that others determine: within each pair, or among all of them."""
        table, involved = np.full(self.data.y.shape, np.nan), set[int]()
        table[self.rows, self.variables] = self.y[:, 0]
        for chosen in map(list, [*self.pairs, range(self.fields)]):
            rows = ~np.isnan(table[:, chosen]).any(1)
            widest, values = max(self.alone, key=lambda each: each.p), table[rows]
            design = widest.mean.standard_design(self.data.covariates[rows])
            if rows.sum() > 2 * (len(chosen) + design.shape[1]):
                residuals = (
                    values[:, chosen] - design @ np.linalg.lstsq(design, values[:, chosen])[0]
                )
                shares, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
                weights = np.abs(axes[:, shares < _DEPENDENT]).sum(1)
                involved |= {v for v, weight in zip(chosen, weights, strict=True) if weight > 0.01}
        return sorted(involved)

    def cell_design(self, covariates: np.ndarray, variables: np.ndarray) -> np.ndarray:
        blocks = (each.mean.standard_design(covariates) for each in self.alone)
        return np.hstack(
            [b * self._gains[v] * (variables == v)[:, None] for v, b in enumerate(blocks)]
        )

    def as_reported(self, power: float) -> "JointProblem":
        twin: Any = super().as_reported(power)
        twin.alone = [each.as_reported(power) for each in self.alone]
        return twin

    def with_floor(self, state: Parameters, floor: float, scale: float) -> Parameters:
        """A search would evade one that followed a single variable's variance."""
        return replace(state, coupling=np.append(state.coupling[:-1], max(0.0, floor)))

    def holds_noise(self, state: Parameters) -> bool:
        return bool(Coupling.of(state).held_noise.any())

    def trend(self) -> np.ndarray:
        trend = np.empty((self.n, 1))
        for v, each in enumerate(self.alone):
            trend[self.variables == v] = each.trend()
        return trend

    def covariance(self, parameters: Parameters, wanted: Parameters | None = None) -> JointMatern:
        wanted = wanted or parameters.with_vector(np.zeros(len(parameters.vector()), dtype=bool))
        return JointMatern(self.geometry, parameters, wanted, self.fused)

    def blank(self) -> Parameters:
        return replace(super().blank(), coupling=np.zeros(2 * (self.fields + len(self.pairs)) + 1))


def problem_of(
    data: Data, options: Options, device: torch.device, bumps: RadialBasis | None = None, **how: Any
) -> Problem:
    return (JointProblem if options.joint else Problem)(data, options, device, bumps, **how)
