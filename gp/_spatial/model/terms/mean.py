"""The mean: a constant and covariates, times the coefficients beta."""

from typing import Any

import numpy as np
from scipy.special import boxcox

from ...._arguments import as_number
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..families.box_cox import derivative_in_power
from ..options import Options
from ..standardised import Standardised
from .parameter import AxisLabels, Entry, Index, Parameter
from .term import Term


class Coefficients(Parameter):
    """beta is profiled out of the likelihood, so it has no place in a state."""

    name = "beta"

    def __init__(self, data: Data, options: Options) -> None:
        self._constant = ["constant"] if options.mean == "constant" else []
        self._terms = self._constant + data.covariate_terms
        k, p = options.n_variables(data), len(self._terms)
        super().__init__(data, options, (k, p) if k > 1 else (p,))

    def entries(self, layout: Parameters) -> list[Entry]:
        return []

    def checked(self, value: Any, called: str) -> float:
        return as_number(value, called)

    def axis_labels(self) -> AxisLabels:
        columns = [[c.label, list(c.levels), c.baseline] for c in self.data.covariate_columns]
        has_names = any(isinstance(label, str) or levels for label, levels, _ in columns)
        return [*super().axis_labels()[:-1], columns if has_names else None]

    def entry_labels(self) -> list[Any]:
        return self._terms if len(self.shape) == 1 else []

    def paired(self, array: np.ndarray, axis: int, earlier: list[Any], now: list[Any]) -> Any:
        """Express the same mean for covariates in another order, and with other baselines."""
        if axis < array.ndim - 1:
            return super().paired(array, axis, earlier, now)
        counts = [len(levels) - baseline if levels else 1 for _, levels, baseline in earlier]
        constant, *parts = np.split(array, array.shape[-1] - np.cumsum(counts[::-1])[::-1], axis=-1)
        constant = constant.sum(-1, keepdims=True)
        names, labels = [label for label, *_ in earlier], [label for label, *_ in now]
        order = list(range(len(names)))
        if all(isinstance(label, str) for label in names + labels):
            if sorted(labels) != sorted(names):
                self.refuse_names()
            order = list(map(names.index, labels))
        if len(order) != len(now):
            return array
        recoded = []
        for k, (_, levels, baseline) in zip(order, now, strict=True):
            effects, (_, known, had_baseline) = parts[k], earlier[k]
            if bool(levels) != bool(known) or not set(levels) <= set(known):
                self.refuse_names()
            if had_baseline:
                effects = np.concatenate([0 * constant, effects], axis=-1)
            if levels:
                effects = effects.take(list(map(known.index, levels)), -1)
            if baseline:
                constant, effects = constant + effects[..., :1], effects[..., 1:] - effects[..., :1]
            recoded.append(effects)
        # Without a constant, the first factor keeps all its levels, and they carry it.
        carrier = next((k for k, (_, levels, _) in enumerate(now) if levels), None)
        if not self._constant and carrier is not None:
            recoded[carrier], constant = recoded[carrier] + constant, 0 * constant
        if self._constant or constant.any():
            recoded.insert(0, constant)
        return np.concatenate(recoded, axis=-1)

    def column(self, index: Index) -> str:
        return str(self._terms[index[-1]])

    def note(self, index: Index) -> str:
        is_constant = index[-1] < len(self._constant)
        note = "constant" if is_constant else f"covariate {self.column(index)}"
        return f"{self.variable_names[index[0]]}, {note}" if self.variable_names else note


class LinearMean(Term):
    def __init__(self, data: Data, options: Options) -> None:
        self.parameters = [Coefficients(data, options)]


def beta_in_data_units(
    standard: Standardised, state: Parameters, standardised: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return beta, and its Jacobians in the ``standardised`` coefficients and in the state. If y
    was divided by g before a Box-Cox power, beta gains the factor g^power, and the constant gains
    the transform of g."""
    beta = standard.least_squares + standard.to_beta @ standardised
    in_state = np.zeros((len(beta), len(state.vector())))
    if standard.options.y_scales is None:
        return beta, standard.to_beta, in_state
    count, power = (
        len(beta) // len(standard.variables),
        standard.family.at(state.family).unit_exponent,
    )
    scales = np.repeat([variable.y_scale for variable in standard.variables], count)
    gains, is_constant = scales**power, np.arange(len(beta)) % count == 0
    in_power = np.log(scales) * gains * beta + is_constant * derivative_in_power(scales, power)
    in_state[:, standard.layout.family] = in_power[:, None]
    reported = gains * beta + is_constant * boxcox(scales, power)
    return reported, gains[:, None] * standard.to_beta, in_state
