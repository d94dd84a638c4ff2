"""The interface of a term of the model. The defaults leave everything to its parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...._engine.covariances import term as engine
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .parameter import Parameter
from .scaled import Scaled


class Term:
    """A part of the model, with its ``parameters``.

    A state is the ``Parameters`` record of all terms' standardised values, and a term finds its
    own in a state's vector by ``standard.layout``.
    """

    levels: tuple[int, ...] = ()  # in each of its sets of random effects

    def __init__(self, data: Data, options: Options) -> None:
        self.parameters: list[Parameter] = []

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        """Whether a model with these data and options has the term."""
        return True

    def check(self, data: Data, options: Options) -> None:
        """Refuse data that cannot give the term's parameters."""

    def blank(self, standard: Standardised) -> dict[str, Any]:
        """Return the term's arrays in a state, by name, with no field and no noise."""
        return {p.name: np.zeros(p.shape) for p in self.parameters if isinstance(p, Scaled)}

    def starts(
        self, standard: Standardised, init: Mapping[str, Any], start: Parameters
    ) -> list[Parameters]:
        """Return ``start`` with each of the term's starting values that agree with ``init``."""
        scaled = (each for each in self.parameters if isinstance(each, Scaled))
        others = {each.name: each.start(standard, init, start) for each in scaled}
        return [replace(start, others=start.others | others)]

    def covariance(
        self, standard: Standardised, state: Parameters, wanted: Parameters
    ) -> engine.Term | None:
        """Return what the term adds to the engine's covariance."""
        return None

    def with_jitter(self, state: Parameters, jitter: float, scale: float) -> Parameters:
        """Add noise of this share of the variance ``scale``, or remove it if it is negative."""
        return state

    def canonical(self, state: Parameters) -> Parameters:
        """Where several states mean the same, return the one that the priors describe."""
        return state

    def hold(
        self,
        standard: Standardised,
        fixed: Mapping[str, float],
        values: np.ndarray,
        held: np.ndarray,
    ) -> None:
        """Write the ``fixed`` values into a state's vector, and mark what a search must leave."""
        for parameter in self.parameters:
            parameter.hold(standard, fixed, values, held)

    def report(
        self, standard: Standardised, state: Parameters, values: np.ndarray, jacobian: np.ndarray
    ) -> None:
        """Turn the term's ``values`` into the data's units, and write their rows of the Jacobian.
        They come as the state's vector and the identity."""
        for parameter in self.parameters:
            parameter.report(standard, state, values, jacobian)

    def restrict(
        self, standard: Standardised, start: Parameters, held: Parameters, bounds: np.ndarray
    ) -> None:
        """Write the term's lower and upper bounds into the two rows of ``bounds``."""
        for parameter in self.parameters:
            if limits := parameter.bounds(standard):
                bounds[:, np.ravel(parameter.places(standard.layout))] = np.array(limits)[:, None]

    def approached_bounds(
        self, standard: Standardised, state: Parameters, vague: list[str]
    ) -> tuple[list[str], list[str]]:
        """Return the names that have come near a bound of the model which is no bound of the
        search, and messages. ``vague`` names the entries that have no standard error."""
        return [], []
