"""The Bessel function K_nu and the Matérn correlation, differentiable in the order."""

from ._derivatives import matern_derivatives
from ._functions import besselk, besselk_xv, log_besselk, matern_correlation, scaled_besselk
from ._matrix import matern_matrix
from ._paper import PAPER_PARTITION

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
