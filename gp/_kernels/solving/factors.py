"""Dense factors of a user's covariance, which may be singular to rounding."""

import torch
from linear_operator import settings
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._engine.solvers.gaussian import log_density
from ..._engine.solvers.linalg import JITTERS, product
from ..._engine.solvers.memory import check_numbers

# A posterior covariance has the rounding errors of the prior, which may be 1e8 times as large. The
# last share still changes no variance by more than 0.01%.
_JITTERS = (*JITTERS, 1e-6, 1e-4)
# Smaller matrices are not worth the files that the check of memory reads.
_ALWAYS_FITS = 2**24
# A dense likelihood and its gradient hold this many matrices, and a dense solve this many.
LIKELIHOOD_MATRICES, SOLVE_MATRICES = 5, 3
# A prediction holds the covariance with the sites, its solve and one temporary.
CROSS_MATRICES = 3
_REMEDY = (
    "Predict or draw at fewer points at a time. To train on so many, build the covariance from "
    "sums and products of LearnableMaternKernels and leave GPyTorch's fast_computations on, or use "
    "gp.VecchiaLikelihood"
)


def check_room(
    shape: torch.Size, matrices: float, device: torch.device, remedy: str = _REMEDY
) -> None:
    """Refuse so many float64 ``matrices`` of this shape if the device cannot hold them."""
    if shape.numel() > _ALWAYS_FITS:
        task = f"Forming this covariance of shape {tuple(shape)}"
        check_numbers(int(matrices * shape.numel()), device, task, remedy)


def root(matrix: Tensor) -> Tensor:
    """The Cholesky factor. Each member of a batch gets the least jitter that it needs, as a share
    of its mean variance. GPyTorch's own jitter is absolute, and can exceed a posterior variance."""
    factor, info = torch.linalg.cholesky_ex(matrix.mT)  # LAPACK's layout, which saves a copy
    if settings.trace_mode.on() or not info.any():
        return factor
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    variance = diagonal.detach().mean(-1, keepdim=True)
    jitter = torch.zeros_like(variance)
    for share in _JITTERS:
        jitter = torch.where(info.unsqueeze(-1) != 0, share * variance, jitter)
        factor, info = torch.linalg.cholesky_ex(
            matrix.diagonal_scatter(diagonal + jitter, 0, -2, -1)
        )
        if not info.any():
            return factor
    return psd_safe_cholesky(matrix)  # it warns or raises, as for any other kernel


def dense_log_density(matrix: Tensor, residual: Tensor) -> Tensor:
    """log N(residual; 0, matrix). If the matrix is singular, GPyTorch's Cholesky adds jitter with a
    warning, as it would for any other kernel."""
    try:
        return log_density(matrix, residual)
    except NotPSDError:
        factor = psd_safe_cholesky(matrix)
        return log_density(product(factor, factor.mT), residual)
