"""A Matérn kernel for GPyTorch whose smoothness is a parameter."""

import math
from typing import Any, Self

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from torch_besselk import matern_matrix

from .._arguments import as_count
from .large_orders import watched_order
from .order import DefaultOrder, KernelWithOrder
from .solving.factors import check_room

# BoTorch's prior on a lengthscale in one dimension, and its lower bound, for the unit cube.
_LENGTHSCALE_LOCATION, _LENGTHSCALE_SCALE, _LEAST_LENGTHSCALE = math.sqrt(2), math.sqrt(3), 0.025
# The log-normal prior on nu, which the benchmark ``prior-choice`` compares with others.
_NU_MODE, _NU_SCALE = 2.5, 0.5


def matern_forward(
    kernel: Any,
    nu: Tensor | float,
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    **_: Any,
) -> Tensor:
    """GPyTorch's ``forward`` at the order ``nu``, for any kernel that has a ``lengthscale``."""
    lengthscale, fused = kernel.lengthscale, getattr(kernel, "_fused", False)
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
    """A Matérn kernel that learns its smoothness, in place of GPyTorch's ``MaternKernel``.

    With ``z = sqrt(2 nu) |(x - x') / lengthscale|``, the kernel is
    ``2^(1 - nu) / Gamma(nu) z^nu K_nu(z)``. An ``ExactGP`` that holds it has an exact loss, and
    exact predictions and draws. On a map of over 10,000 points, variances are within about 5%. An
    approximate model learns a biased nu, and warns. A stock kernel's ``state_dict`` has no nu,
    and loads with a warning.

    :param nu: The starting smoothness: a number, or a tensor that broadcasts to ``batch_shape``. If
        it is not passed, the ``initial_value`` of ``nu_constraint`` replaces the default.
    :param nu_prior: A prior on ``nu``, from ``gpytorch.priors``.
    :param nu_constraint: The range of ``nu``, by default ``Interval(0.01, 200)``. The likelihood is
        flat beyond both ends, so a long run on smooth data settles below 200 and does not overflow.
        Well below 200, a step in ``raw_nu`` changes nu by a ratio.
    :param fused: Whether to compute the matrix and its gradient by compiled kernels.
    :param kernel_args: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior``
        and ``lengthscale_constraint``, as for ``MaternKernel``. Any other is a ``TypeError``.
    :ivar nu: The smoothness, of shape ``batch_shape``. Any value within the constraint can be
        assigned, the bounds included, and a sampled one keeps its graph. A value outside raises an
        error that is both a ``ValueError`` and a ``RuntimeError``, so BoTorch draws from the prior
        again and Pyro's NUTS rejects the step. ``pyro_load_from_samples`` gives ``nu`` the axis of
        samples, with or without a prior.
    :ivar raw_nu: The unconstrained parameter. ``raw_nu.requires_grad_(False)`` freezes nu.
    """

    @classmethod
    def with_priors(cls, ard_num_dims: int, **kernel_args: Any) -> Self:
        """Make a kernel for Bayesian optimisation in the unit cube, with standardised outcomes.

        A few dozen points cannot tell a smooth function from an infinitely smooth one, so without a
        prior nu runs to its bound. Here nu is ``LogNormal(log(2.5) + 0.25, 0.5)``. Each lengthscale
        is above 0.025 and has BoTorch's prior, ``LogNormal(sqrt(2) + log(d) / 2, sqrt(3))``
        (Hvarfner, Hellsten and Nardi, 2024). They start at the modes, 2.5 and about 0.2 sqrt(d).

        :param ard_num_dims: The number of inputs, d.
        :param kernel_args: Arguments of the constructor, which replace these defaults.
        """
        dimensions = as_count(ard_num_dims, "ard_num_dims")
        location = _LENGTHSCALE_LOCATION + math.log(dimensions) / 2
        mode = math.exp(location - _LENGTHSCALE_SCALE**2)
        defaults: dict[str, Any] = {
            "nu": DefaultOrder(_NU_MODE),
            "nu_prior": LogNormalPrior(math.log(_NU_MODE) + _NU_SCALE**2, _NU_SCALE),
            "lengthscale_prior": LogNormalPrior(location, _LENGTHSCALE_SCALE),
            "lengthscale_constraint": GreaterThan(_LEAST_LENGTHSCALE, initial_value=mode),
        }
        return cls(ard_num_dims=dimensions, **defaults | kernel_args)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if not (diag or torch.compiler.is_compiling() or torch.jit.is_tracing()):
            shape = torch.Size([*x1.shape[:-1], *x2.shape[-2:-1]])
            check_room(shape, 0 if x1.is_meta else x1.element_size() / 8, x1.device)
        return matern_forward(self, watched_order(self), x1, x2, diag, **params)

    def _as_factor(self) -> tuple[Tensor, Tensor, bool] | None:
        if type(self).forward is not LearnableMaternKernel.forward:
            return None
        return watched_order(self), self.lengthscale, self._fused
