"""A term from outside the packages, as docs/architecture.md describes."""

import torch

from gp._engine.covariances.formula import Formula
from gp._spatial.model.terms.scaled import Deviation, Lengths
from gp._spatial.model.terms.term import Term


class Periodic(Term):
    """A wave along each column of x, with the covariance s cos(2 pi (x - x') / period)."""

    def __init__(self, data, options):
        self.parameters = [Deviation(data, options, "wave", 1), Lengths(data, options, "period", 2)]

    def covariance(self, standard, state, wanted):
        return Formula(state, wanted, self.formula, ("wave", "period"))

    @staticmethod
    def formula(left, right, wave, period):
        return wave * torch.cos(2 * torch.pi * (left - right) / period).sum(-1)
