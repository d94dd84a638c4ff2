"""Gaussian processes that learn the Matérn smoothness, with exact Hessians.

``gp.MaternRegressor``, the scikit-learn estimator, needs the ``sklearn`` extra. It is imported when
it is first used, so ``from gp import *`` leaves it out.
"""

import typing as _typing

from . import _extras, _pickles
from ._kernels import botorch_support as _botorch_support
from ._kernels.matern import LearnableMaternKernel
from ._kernels.matern_grad import LearnableMaternKernelGrad
from ._kernels.multivariate import MultivariateMaternKernel
from ._kernels.nonstationary import NonstationaryMaternKernel
from ._likelihoods.exact import ExactMarginalLikelihood
from ._likelihoods.fit import fit
from ._likelihoods.laplace import laplace
from ._likelihoods.vecchia import VecchiaLikelihood
from ._spatial.fit_matern import fit_matern
from ._spatial.reading.lonlat_to_xyz import lonlat_to_xyz
from ._spatial.result.matern_fit import MaternFit, load_fit
from ._warnings import FitWarning

if _typing.TYPE_CHECKING:
    from ._spatial.regressor import MaternRegressor as MaternRegressor

__all__ = [
    "ExactMarginalLikelihood",
    "FitWarning",
    "LearnableMaternKernel",
    "LearnableMaternKernelGrad",
    "MaternFit",
    "MultivariateMaternKernel",
    "NonstationaryMaternKernel",
    "VecchiaLikelihood",
    "fit",
    "fit_matern",
    "laplace",
    "load_fit",
    "lonlat_to_xyz",
]

_botorch_support.register_when_imported()
_pickles.register_paths(__name__, __all__)


def __getattr__(name: str) -> type:
    return _extras.regressor() if name == _extras.REGRESSOR else _pickles.result_type(name)


def __dir__() -> list[str]:
    # help and inspect fetch every name that is listed, and would stop at an ImportError.
    return [*globals(), _extras.REGRESSOR] if _extras.has_sklearn() else list(globals())
