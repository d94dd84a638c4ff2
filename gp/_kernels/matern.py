"""A Matérn kernel for GPyTorch whose smoothness is a parameter."""

from typing import Any

from gpytorch.kernels import MaternKernel
from torch import Tensor

from torch_besselk import matern_matrix

from .order import KernelWithOrder


def matern_forward(
    kernel: Any,
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    **_: Any,
) -> Tensor:
    """GPyTorch's ``forward`` for any kernel that has ``nu`` and ``lengthscale``."""
    nu, lengthscale, fused = kernel.nu, kernel.lengthscale, getattr(kernel, "_fused", False)
    extra_batch_dims = int(last_dim_is_batch) + int(diag)
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
        lengthscale = lengthscale.mT.unsqueeze(-1)
    if diag:
        x1, x2, lengthscale = x1.unsqueeze(-2), x2.unsqueeze(-2), lengthscale.unsqueeze(-2)
    if extra_batch_dims and isinstance(nu, Tensor):
        nu = nu.reshape(nu.shape + (1,) * extra_batch_dims)
    matrix = matern_matrix(nu, x1, x2, lengthscale=lengthscale, fused=fused)
    # A trace would record matrix[..., 0, 0] with its example's number of dimensions.
    return matrix.squeeze(-1).squeeze(-1) if diag else matrix


class LearnableMaternKernel(KernelWithOrder, MaternKernel):
    """k(x, x') = 2^(1 - nu) / Gamma(nu) z^nu K_nu(z), z = sqrt(2 nu) |(x - x') / lengthscale|.

    :param nu: The starting smoothness: a number, or a tensor that broadcasts to ``batch_shape``.
    :param nu_prior: A prior on ``nu``.
    :param nu_constraint: Its range, by default ``Interval(0.01, 200)``.
    :param fused: Run the matrix and its gradient as compiled kernels.
    :param kernel_args: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior``
        and ``lengthscale_constraint``, as for GPyTorch's ``MaternKernel``.

    ``nu`` and ``raw_nu`` have shape ``batch_shape``. ``raw_nu.requires_grad_(False)`` fixes it.
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return matern_forward(self, x1, x2, diag, **params)
