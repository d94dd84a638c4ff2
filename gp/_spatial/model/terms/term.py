"""The interface of a term of the model. Every method has a default that does nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._engine.covariances.matern import MaternSum
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from .parameter import Parameter

if TYPE_CHECKING:
    from ..problem import Problem


class Term:
    """A part of the model, with its ``parameters``.

    A state is the ``Parameters`` record of all terms' standardised values, and a term finds its
    own in a state's vector by ``problem.layout``.
    """

    def __init__(self, data: Data, options: Options) -> None:
        self.parameters: list[Parameter] = []

    @classmethod
    def applies(cls, options: Options) -> bool:
        """Whether a model with these options has the term."""
        return True

    def blank(self, problem: Problem) -> dict[str, Any]:
        """Return the term's arrays in a state, by name, with no field and no noise."""
        return {}

    def starts(
        self, problem: Problem, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        """Return ``start`` with each of the term's starting values that agree with ``init``."""
        return [start]

    def extended(self, problem: Problem, covariance: MaternSum) -> MaternSum:
        """Return the engine's ``covariance`` of the earlier terms, with this one in it."""
        return covariance

    def with_jitter(self, state: Parameters, jitter: float, scale: float) -> Parameters:
        """Add noise of this share of the variance ``scale``, or remove it if it is negative."""
        return state

    def hold(
        self, problem: Problem, fixed: Mapping[str, float], values: np.ndarray, held: np.ndarray
    ) -> None:
        """Write the ``fixed`` values into a state's vector, and mark what a search must leave."""
        for parameter in self.parameters:
            parameter.hold(problem, fixed, values, held)

    def report(
        self, problem: Problem, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        """Turn the term's ``values`` into the data's units, and write their rows of the Jacobian.
        They come as the state's vector and the identity."""
        for parameter in self.parameters:
            parameter.report(problem, state, values, jacobian)

    def restrict(
        self, problem: Problem, start: Parameters, held: Parameters, bounds: np.ndarray
    ) -> None:
        """Write the term's lower and upper bounds into the two rows of ``bounds``."""
        for parameter in self.parameters:
            if limits := parameter.bounds(problem):
                bounds[:, np.ravel(parameter.places(problem.layout))] = np.array(limits)[:, None]

    def approached_bounds(
        self, problem: Problem, state: Parameters, vague: list[str]
    ) -> tuple[list[str], list[str]]:
        """Return the names that have come near a bound of the model which is no bound of the
        search, and messages. ``vague`` names the entries that have no standard error."""
        return [], []
