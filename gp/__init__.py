"""Gaussian processes that learn the Matérn smoothness, with exact Hessians."""

from . import _pickles
from ._kernels import botorch_features as _botorch_features
from ._kernels.matern import LearnableMaternKernel
from ._kernels.nonstationary import NonstationaryMaternKernel
from ._likelihoods.exact import ExactMarginalLikelihood
from ._likelihoods.fit import fit
from ._likelihoods.laplace import laplace
from ._likelihoods.vecchia import VecchiaLikelihood
from ._optimize.information import FitWarning
from ._spatial.fit_matern import fit_matern
from ._spatial.result import MaternFit, load_fit
from ._spatial.sphere import lonlat_to_xyz

__all__ = [
    "ExactMarginalLikelihood",
    "FitWarning",
    "LearnableMaternKernel",
    "MaternFit",
    "NonstationaryMaternKernel",
    "VecchiaLikelihood",
    "fit",
    "fit_matern",
    "laplace",
    "load_fit",
    "lonlat_to_xyz",
]

_botorch_features.register_when_imported()
_pickles.register_paths(__name__, __all__)
__getattr__ = _pickles.result_type
