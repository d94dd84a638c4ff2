"""Gaussian processes that learn the Matérn smoothness, with exact Hessians."""

from . import _botorch
from ._fit import fit
from ._fit_matern import fit_matern
from ._geometry import lonlat_to_xyz
from ._information import FitWarning
from ._kernel import LearnableMaternKernel
from ._laplace import laplace
from ._likelihood import ExactMarginalLikelihood
from ._result import MaternFit, load_fit
from ._vecchia_likelihood import VecchiaLikelihood

__all__ = [
    "ExactMarginalLikelihood",
    "FitWarning",
    "LearnableMaternKernel",
    "MaternFit",
    "VecchiaLikelihood",
    "fit",
    "fit_matern",
    "laplace",
    "load_fit",
    "lonlat_to_xyz",
]

_botorch.register_when_imported()
