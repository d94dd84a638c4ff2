"""The fields and the noise of several variables, which are correlated between them.

The covariance is that of Kleiber and Nychka (2012). ``Coupling`` describes the coordinates.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import squareform
from torch import Tensor

from ...._arguments import as_number
from ...._engine.covariances.coupling import (
    Coupling,
    correlation_angles,
    correlation_matrix,
    noise_deviations,
    pair_table,
)
from ...._engine.covariances.cross_terms import task_pairs
from ...._engine.covariances.joint import JointMatern, differentiated
from ...._engine.covariances.parameters import Parameters
from ...._listing import listing
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .matern import MaternFields
from .nugget import NuggetVariance
from .parameter import AxisLabels, Coordinate, Entry, Index, Parameter, ProfilePath
from .prior import ANGLE, NUGGET, Prior

# A correlation matrix that was printed and typed in again is valid to within this.
_ROUNDING = 1e-6
# A search comes only so near the model's bounds: a correlation's size, a nugget's share of the
# variance, and the least eigenvalue of a correlation matrix.
PERFECT, _NO_NUGGET, _SINGULAR = 0.999, 1e-6, 1e-4


class Nuggets(NuggetVariance):
    """Each variable's nugget. The state has a signed standard deviation, searched or held."""

    coordinate = Coordinate.PLAIN

    def places(self, layout: Parameters) -> np.ndarray:
        return Coupling.of(layout).noise

    def component(self, index: Index) -> int:
        return index[0]

    def prior(self) -> Prior:
        return NUGGET._replace(is_asinh=True)

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        state, mask = standard.layout.with_vector(values), standard.layout.with_vector(held)
        coupling, signs = Coupling.of(state), _noise_signs(state)
        for v, unit in enumerate(standard.reported_units(state.family)):
            if (name := self.entry_name(v)) in fixed:
                coupling.noise[v], Coupling.of(mask).noise[v] = 0, True
                coupling.held_noise[v] = signs[v] * math.sqrt(fixed[name]) / unit
            elif coupling.held_noise[v]:
                coupling.noise[v] = math.asinh(coupling.held_noise[v] / state.variance[v] ** 0.5)
                coupling.held_noise[v] = 0


class Correlations(Parameter):
    """A correlation matrix, of the fields or of the noise. Its entries are those above the
    diagonal, and the state has an angle for each."""

    def __init__(self, data: Data, options: Options, of_noise: bool) -> None:
        self._count, self._of_noise = data.y.shape[1], of_noise
        self.name = "nugget_correlation" if of_noise else "correlation"
        super().__init__(data, options, (self._count, self._count))

    @cached_property
    def indices(self) -> dict[str, Index]:
        pairs = itertools.combinations(range(self._count), 2)
        return {self.entry_name(*pair): pair for pair in pairs}

    def _angles(self, state: Parameters) -> np.ndarray:
        return Coupling.of(state).noise_angles if self._of_noise else Coupling.of(state).angles

    def places(self, layout: Parameters) -> np.ndarray:
        return self._angles(layout)[[j * (j - 1) // 2 + i for i, j in self.indices.values()]]

    def assembled(self, values: np.ndarray, diagonal: float) -> np.ndarray:
        return squareform(values) + np.diag(np.full(self._count, diagonal))

    def shaped(self, table: np.ndarray, called: str) -> np.ndarray:
        if table.size == 1:
            table = np.where(np.eye(self._count, dtype=bool), 1.0, table.reshape(()))
        entries = super().shaped(table, called).flat
        matrix = np.reshape([as_number(entry, called) for entry in entries], self.shape)
        errors = np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()
        if max(*errors, -np.linalg.eigvalsh(matrix).min()) > _ROUNDING:
            raise ValueError(
                f"{called} is no correlation matrix. Pass one that is symmetric and positive "
                "semi-definite, with ones on its diagonal."
            )
        return matrix

    def checked(self, value: Any, called: str) -> float:
        return float(value)

    def axis_labels(self) -> AxisLabels:
        return [self.data.y_names, self.data.y_names]

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        """Unless the whole matrix is held, an entry stands for the partial correlation given the
        earlier variables. For a pair with the first variable, that is the correlation itself."""
        given = np.array([fixed.get(name, np.nan) for name in self.indices])
        if self._of_noise:
            signs = _noise_signs(standard.layout.with_vector(values))
            given *= [signs[i] * signs[j] for i, j in self.indices.values()]
        places, is_given = self.places(standard.layout), ~np.isnan(given)
        held[places] = is_given
        if is_given.all():
            values[self._angles(standard.layout)] = correlation_angles(self.assembled(given, 1.0))
        else:
            values[places[is_given]] = np.arcsin(given[is_given])

    def is_held_as_given(self, standard: Standardised) -> bool:
        return standard.holds(self.name)

    def prior(self) -> Prior:
        return ANGLE

    def has_profile(self, entry: Entry) -> bool:
        return self.indices[entry.name][0] == 0

    def profile_path(
        self, standard: Standardised, state: Parameters, entry: Entry, estimate: float, side: int
    ) -> ProfilePath:
        return ProfilePath.linear(estimate, side, max(0.0, 1 - side * estimate), side)

    def note(self, index: Index) -> str:
        return " and ".join(self.variable_names[v] for v in index)


class MultivariateMatern(MaternFields):
    """Each variable has one field. Its starts come from ``search.joint``."""

    covariance_type = JointMatern

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, options)
        self._count = data.y.shape[1]
        self._nuggets = Nuggets(data, options, (self._count,))
        self._of_fields = Correlations(data, options, of_noise=False)
        self._of_noise = Correlations(data, options, of_noise=True)
        self.parameters += [self._nuggets, self._of_fields, self._of_noise]

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return options.joint

    def title(self, standard: Standardised) -> str:
        model = f"Multivariate Matérn field of {listing(standard.data.y_labels)}"
        return f"{model}, {standard.n:,} values at {len(set(standard.rows)):,} sites"

    def with_implied_values(self) -> Options:
        """Noise can be correlated only between variables that have some, in one sample."""
        fixed, observed = dict(self.options.fixed), self.data.observed
        if "nugget" in fixed:
            fixed = dict.fromkeys(self._nuggets.indices, fixed.pop("nugget")) | fixed
        for name, pair in self._of_noise.indices.items():
            nuggets = [fixed.get(self._nuggets.entry_name(v)) for v in pair]
            if 0 in nuggets or not observed[:, pair].all(1).any():
                fixed.setdefault(name, 0.0)
        return replace(self.options, fixed=fixed)

    def blank(self, standard: Standardised) -> dict[str, Any]:
        size = 2 * (self._count + len(self._of_fields.indices)) + 1
        return super().blank(standard) | {"coupling": np.zeros(size)}

    def variogram_shape(
        self, standard: Standardised, state: Parameters, first: int, second: int
    ) -> tuple[np.ndarray, np.ndarray]:
        table = differentiated(lambda at: pair_table(standard.geometry, at), state, 0)
        row = table[task_pairs(self._count)[2][first][second]]
        return row[1:-2], row[-2:-1]

    def with_jitter(self, state: Parameters, jitter: float, scale: float) -> Parameters:
        """Each variable's jitter follows its own variance, or a search could evade it."""
        return replace(state, coupling=np.append(state.coupling[:-1], max(0.0, jitter)))

    def canonical(self, state: Parameters) -> Parameters:
        """Each noise is positive, and each angle within a quarter turn of 0."""
        found, signs = state.with_vector(state.vector()), _noise_signs(state)
        noise, held_noise, angles, noise_angles, _ = Coupling.of(found)
        noise[:], held_noise[:] = np.abs(noise), np.abs(held_noise)
        for each, flips in (angles, 1), (noise_angles, np.outer(signs, signs)):
            matrix = correlation_matrix(torch.from_numpy(each), self._count).numpy()
            each[:] = correlation_angles(flips * matrix)
        return found

    def has_held_noise(self, state: Parameters) -> bool:
        return bool(Coupling.of(state).held_noise.any())

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        super().hold(standard, fixed, values, held)
        places = Coupling.of(standard.layout)
        held[[standard.layout.nugget, *places.held_noise, *places.jitter]] = True

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        """Each nugget and correlation takes the place of its coordinate."""
        super().report(standard, state, values, jacobian)
        below, units = np.tril_indices(self._count, -1), torch.from_numpy(standard.field_units)

        def reported(at: Parameters) -> Tensor:
            coupling, deviations = Coupling.of(at), noise_deviations(at)
            signs = torch.where(deviations < 0, -1.0, 1.0).to(deviations)
            nuggets = (deviations.square() + coupling.jitter * at.variance) * units**2
            field = correlation_matrix(coupling.angles, self._count)[below]
            noise = correlation_matrix(coupling.noise_angles, self._count) * signs.outer(signs)
            return torch.cat([nuggets, coupling.held_noise, field, noise[below], coupling.jitter])

        values[standard.layout.coupling] = differentiated(reported, state, 0)
        jacobian[standard.layout.coupling] = differentiated(reported, state, 1)

    def restrict(
        self, standard: Standardised, start: Parameters, held: Parameters, bounds: np.ndarray
    ) -> None:
        """A noise that changed its sign would change that of a held correlation."""
        super().restrict(standard, start, held, bounds)
        coupling = Coupling.of(start)
        if coupling.noise_angles[Coupling.of(held).noise_angles].any():
            bounds[(coupling.noise < 0).astype(int), self._nuggets.places(standard.layout)] = 0

    def approached_bounds(
        self, standard: Standardised, state: Parameters, vague: list[str]
    ) -> tuple[list[str], list[str]]:
        """Look for nuggets of 0, perfect correlations and singular matrices."""
        reported, fixed = state.vector(), standard.options.fixed
        self.report(standard, state, reported, np.eye(len(reported)))
        values = {
            e.name: reported[e.place] for p in self.parameters for e in p.entries(standard.layout)
        }
        is_estimated = np.isnan(standard.held("nugget"))
        is_silent = is_estimated & (Coupling.of(state).noise ** 2 < _NO_NUGGET)
        silent = [self._nuggets.entry_name(v) for v in np.flatnonzero(is_silent).tolist()]
        pairs = self._of_noise.indices.items()
        moot = [name for name, pair in pairs if name not in fixed and is_silent[[*pair]].any()]
        perfect, explained, messages = [], [], []
        for matrix, kept in ((self._of_fields, ...), (self._of_noise, ~is_silent)):
            names = [name for name in matrix.indices if name not in fixed and name not in moot]
            table = matrix.assembled(np.array([values[name] for name in matrix.indices]), 1.0)
            if at_one := [name for name in names if abs(values[name]) > PERFECT]:
                perfect += at_one
            elif names and np.linalg.eigvalsh(table[kept][:, kept])[0] < _SINGULAR:
                explained += [name for name in names if name in vague]
                messages.append(
                    f"The matrix {matrix.name} is singular, which is its bound: one variable's "
                    "part is a combination of the others'. The errors are those with it kept "
                    "singular."
                )
        if silent + perfect:
            first = (
                f"{listing(silent + perfect)} ran to a bound, which is 0 for a nugget and 1 or -1 "
                "for a correlation. The other errors are those with it fixed there."
            )
            messages.insert(0, first)
        return silent + perfect + moot + explained, messages


def _noise_signs(state: Parameters) -> np.ndarray:
    coupling = Coupling.of(state)
    return np.where(coupling.noise + coupling.held_noise < 0, -1.0, 1.0)


def colocated_correlations(
    standard: Standardised, state: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of each pair's fields at a distance of 0, and its Jacobian."""
    first, second = np.triu_indices(standard.n_fields, 1)
    numbers = np.array(task_pairs(standard.n_fields)[2])[first, second]

    def values(at: Parameters) -> Tensor:
        scales = (at.variance[first] * at.variance[second]) ** 0.5
        return pair_table(standard.geometry, at)[numbers, 0] / scales

    return differentiated(values, state, 0), differentiated(values, state, 1)
