"""The Bessel function K_nu and the Matérn correlation, differentiable in the order."""

from ._api.derivative_stack import matern_derivatives
from ._api.elementwise import besselk, besselk_xv, log_besselk, matern_correlation, scaled_besselk
from ._api.matrix import matern_matrix
from ._methods.paper_partition import PAPER_PARTITION
from ._pickles import register_paths as _register_paths

__version__ = "0.5.0"

__all__ = [
    "PAPER_PARTITION",
    "besselk",
    "besselk_xv",
    "log_besselk",
    "matern_correlation",
    "matern_derivatives",
    "matern_matrix",
    "scaled_besselk",
]

_register_paths(__name__, __all__)
