"""A Matérn kernel for GPyTorch over a function's values and its gradients, with a learnable order.

Let u = (x - x') / l, q = |u|^2 and M = M_nu(q). The recurrence of K_nu and Bessel's equation
(DLMF 10.29, 10.25.1) give both derivatives in q from N = M_(nu-1)(q nu / (nu - 1)):

    M_q = -nu N / (2 (nu - 1)),      q M_qq = nu (M - N) / 2.

With S = -2 M_q and v_i = u_i / l_i, the covariances are

    f(x)   and f(x')     M
    f(x)   and f_j(x')   S v_j
    f_i(x) and f(x')     -S v_i
    f_i(x) and f_j(x')   S delta_ij / l_i^2 - 2 nu (M - N) v_i v_j / q.
"""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_besselk import matern_matrix

from .._device import at_least_float32, like, widen
from .large_orders import watched_order
from .order import GREATEST_ORDER, DefaultOrder, KernelWithOrder

# A gradient's variance is nu / (nu - 1) times that under a Gaussian kernel: here, 101 times.
_LEAST_ORDER = 1.01


class LearnableMaternKernelGrad(KernelWithOrder):
    """A Matérn kernel with learnable smoothness, for a function observed with its gradient.

    It replaces GPyTorch's ``Matern52KernelGrad``, which it equals at the default ``nu=2.5``. Each
    point has d + 1 consecutive rows: the value, and then the d partial derivatives. Second
    derivatives in nu and the lengthscales are exact. Other arguments, and the attributes, are those
    of :class:`LearnableMaternKernel`.

    :param nu_constraint: The range of ``nu``, by default ``Interval(1.01, 200)``. It must not reach
        below 1, since the process has a gradient only for nu above 1.
    """

    def __init__(
        self,
        nu: float | Tensor = DefaultOrder(2.5),  # noqa: B008
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        *,
        fused: bool = False,
        **kernel_args: Any,
    ) -> None:
        if nu_constraint is None:
            nu_constraint = Interval(_LEAST_ORDER, GREATEST_ORDER)
        if isinstance(nu_constraint, Interval) and (nu_constraint.lower_bound < 1).any():
            raise ValueError(
                f"nu_constraint is {nu_constraint}, but a Matérn process has a gradient only for "
                "nu above 1. Pass one such as Interval(1.1, 10)."
            )
        super().__init__(nu, nu_prior, nu_constraint, fused=fused, **kernel_args)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1

    def _check_order(self, nu: Tensor) -> None:
        if (nu <= 1).any():
            raise self._refusal(nu, "A Matérn process has a gradient only for nu above 1.")
        super()._check_order(nu)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError("LearnableMaternKernelGrad takes no last_dim_is_batch.")
        nu, lengths = watched_order(self), self.lengthscale
        if diag:  # each pair of points is a matrix of its own
            x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-2)
            blocks = self._covariance(nu.unsqueeze(-1), x1, x2, lengths.unsqueeze(-2))
            return blocks.diagonal(dim1=-2, dim2=-1).flatten(-2)
        return self._covariance(nu, x1, x2, lengths)

    def _covariance(self, nu: Tensor, x1: Tensor, x2: Tensor, lengths: Tensor) -> Tensor:
        radial = self._radial(nu, x1, x2, lengths)
        if lengths.dtype == torch.float32:  # a network under autocast may have made the points
            x1, x2 = at_least_float32(x1), at_least_float32(x2)
        differences = (x1.unsqueeze(-2) - x2.unsqueeze(-3)) / lengths.unsqueeze(-2)
        q = differences.square().sum(-1, keepdim=True)
        v = differences / lengths.unsqueeze(-2)
        value, first, second = (like(t, v).unsqueeze(-1) for t in radial)
        weighted_v = v * (second / q.where(q > 0, 1.0))  # where points coincide, v is 0
        cross, diagonal = first * v, first / lengths.unsqueeze(-2).square()
        gradients = weighted_v.unsqueeze(-1) * v.unsqueeze(-2) + diagonal.expand_as(v).diag_embed()
        # Each pair of points has a block, with the value first.
        top = torch.cat([value, cross], dim=-1).unsqueeze(-2)
        blocks = torch.cat([top, torch.cat([-cross.unsqueeze(-1), gradients], dim=-1)], dim=-2)
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def _radial(self, nu: Tensor, x1: Tensor, x2: Tensor, lengths: Tensor) -> list[Tensor]:
        """M, S and -2 nu (M - N), in float64 since the difference loses a factor nu of accuracy."""
        nu, lengths, first = widen(nu), widen(lengths), widen(x1)
        second = first if x2 is x1 else widen(x2)
        order = nu.unsqueeze(-1).unsqueeze(-1)
        ratio = order / (order - 1)
        value = matern_matrix(nu, first, second, lengthscale=lengths, fused=self._fused)
        shorter = lengths * ratio.rsqrt()
        rougher = matern_matrix(nu - 1, first, second, lengthscale=shorter, fused=self._fused)
        return [value, ratio * rougher, 2 * order * (rougher - value)]
