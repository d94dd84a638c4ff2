"""A model's terms, beside the standardised data that they describe."""

import itertools

import numpy as np
import torch

from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.radial_basis import RadialBasis
from ..._engine.covariances.sum import Sum
from ..reading.dataset import Data
from .options import Options
from .standardised import Standardised
from .terms import parameters_of, terms_of
from .terms.family_term import FamilyTerm
from .terms.matern import MaternFields


class Problem(Standardised):
    """``field`` is the Matérn term. ``levels`` counts those of each set of random effects."""

    allows_trees = True  # until one has given way

    def __init__(
        self,
        data: Data,
        options: Options,
        device: torch.device,
        basis: RadialBasis | None = None,
        fused: bool = False,
    ) -> None:
        data = data.for_zero_mean() if options.mean == "zero" else data
        self.terms = terms_of(data, options)
        self.parameters = parameters_of(self.terms)
        (self.field,) = (term for term in self.terms if isinstance(term, MaternFields))
        # A Box-Cox power sets the unit of every variance.
        self.terms_in_order_of_units = sorted(self.terms, key=lambda t: type(t) is not FamilyTerm)
        self.levels = tuple(count for term in self.terms for count in term.levels)
        names = {name: list(each.indices) for name, each in self.parameters.items()}
        super().__init__(data, self.field.with_implied_values(), device, basis, fused, names)
        self.entries = [e for each in self.parameters.values() for e in each.entries(self.layout)]
        effects = data.effects[self.rows]
        self.inputs = self.inputs_at(self.sites, self.variable_index, self.rows, effects)
        widths = {"sites": data.x.shape[1], "variable": options.joint, "sample": options.joint}
        widths |= dict.fromkeys(["levels", "loadings"], len(self.levels))
        ends = itertools.pairwise(itertools.accumulate(widths.values(), initial=0))
        self._columns = {name: slice(*at) for name, at in zip(widths, ends, strict=True)}

    def inputs_at(
        self, sites: np.ndarray, variables: np.ndarray, samples: np.ndarray, *effects: np.ndarray
    ) -> np.ndarray:
        """Return standardised points as the engine's covariance takes them."""
        return np.column_stack([sites, *[variables, samples] * self.options.joint, *effects])

    def blank(self) -> Parameters:
        return Parameters.of({k: v for term in self.terms for k, v in term.blank(self).items()})

    def covariance(self, state: Parameters, wanted: Parameters | None = None) -> Sum:
        """Return the engine's covariance. It has derivatives in the ``wanted`` parameters."""
        wanted = wanted or state.with_vector(np.zeros(len(state.vector()), dtype=bool))
        terms = [term.covariance(self, state, wanted) for term in self.terms]
        return Sum([term for term in terms if term], self._columns)

    def with_jitter(self, state: Parameters, jitter: float, scale: float) -> Parameters:
        for term in self.terms:
            state = term.with_jitter(state, jitter, scale)
        return state
