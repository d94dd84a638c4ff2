"""Intervals and tests for a fit's coefficients, for combinations of them, and for its factors."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special

from ..._arguments import as_level
from ..._listing import listing
from ..model.problem import Problem
from ..model.terms.mean import beta_in_data_units
from ..reading.tables import as_matrix
from ..search.estimates import Estimates
from ..search.maximize import without_the_field
from ..search.mean_errors import MeanErrors
from ..search.notes import MEAN_OF_NO_FIELD

Table = dict[str, np.ndarray]


class Contrasts:
    """Combinations are rows of weights, with a column for each entry of ``params["beta"]``."""

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        self._problem, self._estimates = problem, estimates
        beta = problem.parameters["beta"]
        self._beta = estimates.values[len(estimates.values) - len(beta.indices) :]
        state = estimates.parameters(problem)
        self._to_beta = beta_in_data_units(problem, state, estimates.beta)[1]
        self._variables = problem.options.variable_names(problem.data) or [""]
        terms = ["constant"] * (problem.options.mean == "constant") + problem.data.covariate_terms
        self._names = [_name(variable, term) for variable in self._variables for term in terms]

    @cached_property
    def errors(self) -> MeanErrors:
        if MEAN_OF_NO_FIELD in self._estimates.notes:  # which has the same standardised mean
            return MeanErrors(*without_the_field(self._problem))
        return MeanErrors(self._problem, self._estimates)

    def coefficients(self, level: float) -> Table:
        return {"name": np.array(self._names, object)} | self._table(np.eye(len(self._beta)), level)

    def contrast(self, weights: Any, level: float) -> Table:
        return self._table(self._read(weights), level)

    def _table(self, weights: np.ndarray, level: float) -> Table:
        tail = (1 + as_level(level)) / 2
        estimate, combinations = weights @ self._beta, weights @ self._to_beta
        error, freedom = np.full((2, len(weights)), math.nan)
        if (is_free := combinations.any(1) & self._estimates.converged).any():
            sizes = np.abs(combinations[is_free]).max(1)  # whose squares may overflow
            variance, freedom[is_free] = self.errors.of(
                combinations[is_free, None] / sizes[:, None, None]
            )
            error[is_free] = sizes * np.sqrt(variance[:, 0, 0])
        reach = error * scipy.special.stdtrit(freedom, tail)
        return {
            "estimate": estimate,
            "stderr": error,
            "lower": estimate - reach,
            "upper": estimate + reach,
            "p": 2 * scipy.special.stdtr(freedom, -np.abs(estimate / error)),
            "df": freedom,
        }

    def _read(self, weights: Any) -> np.ndarray:
        count = len(self._beta)
        labels = getattr(weights, "columns", getattr(weights, "index", None))
        if isinstance(weights, Mapping):
            matrix = self._by_name(weights)
        elif (
            not callable(labels) and labels is not None and any(isinstance(k, str) for k in labels)
        ):
            matrix = self._by_name({label: weights[label] for label in labels})
        elif isinstance(weights, list) and weights and all(isinstance(w, Mapping) for w in weights):
            matrix = np.vstack(list(map(self._by_name, weights)))
        else:
            matrix = as_matrix(weights, "weights")
            matrix = matrix.T if np.ndim(weights) == 1 else matrix
        if matrix.shape[1] != count:
            raise ValueError(
                f"weights has {matrix.shape[1]} columns, but the fit has {count} coefficients. "
                "Pass one for each, or a dict of the names in coefficients()."
            )
        if not matrix.any(1).all():
            raise ValueError("A combination has only weights of zero. Pass one that is not zero.")
        return matrix

    def _by_name(self, weights: Mapping[Any, Any]) -> np.ndarray:
        """Each name has a weight, or one for each combination."""
        if unknown := [repr(name) for name in weights if name not in self._rows]:
            raise ValueError(
                f"weights has unknown names {listing(unknown)}. Use those of coefficients(): "
                f"{listing(map(repr, self._names))}."
            )
        columns = [as_matrix(np.ravel(w), f"weights[{name!r}]") for name, w in weights.items()]
        if len({len(column) for column in columns} - {1}) > 1:
            raise ValueError("The entries of weights differ in length. Pass as many for each name.")
        parts = (column * self._rows[name] for name, column in zip(weights, columns, strict=True))
        return sum(parts, np.zeros((1, len(self._beta))))

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """The weights that each name stands for. A factor's baseline has the effect 0."""
        units, rows = np.eye(len(self._beta)), {}
        for column in self._problem.data.covariate_columns:
            for variable in self._variables if column.baseline else ():
                rows[_name(variable, f"{column.label} = {column.levels[0]}")] = 0 * units[0]
        for names in (self._problem.parameters["beta"].indices, self._names):
            rows |= dict(zip(names, units, strict=True))
        return rows

    def factor_tests(self) -> Iterator[str]:
        """Yield a line for each factor, with the test that its levels are alike."""
        problem, first, units = self._problem, 0, np.eye(len(self._beta))
        for variable in self._variables:
            first += problem.options.mean == "constant"
            for column in problem.data.covariate_columns:
                weights, first = units[first : first + len(column.terms)], first + len(column.terms)
                is_free = (weights @ self._to_beta).any(1).all()
                if column.kind == "levels" and not column.baseline:
                    weights = weights[1:] - weights[0]
                if column.is_a_factor and is_free and len(weights):
                    test = self.errors.test(weights @ self._to_beta, weights @ self._beta)
                    name = f"{column.label} for {variable}" if variable else column.label
                    freedom = f"{test.freedom:.1f}".removesuffix(".0")
                    yield (
                        f"{name}: F = {test.statistic:.3g} on {test.rank} and {freedom} df, "
                        f"p = {test.p_value:.2g}"
                    )


def _name(variable: str, term: Any) -> str:
    name = term if isinstance(term, str) else f"covariate {term}"
    return f"{variable}, {name}" if variable else name
