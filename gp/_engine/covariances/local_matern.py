"""The nonstationary Matérn of Paciorek and Schervish (2006), with Stein's (2005) varying order.

With l = rho^2 / 2 nu at each end, and bars for means over the two ends, in d dimensions:

    k = sigma sigma' (sqrt(l l') / lbar)^(d/2) Gamma(nubar) / sqrt(Gamma(nu) Gamma(nu')) M_nubar(r)

at r^2 = distance^2 / (2 nubar lbar). It is positive definite for any sigma, rho and nu. All that
belongs to one end goes into an amplitude, which leaves a function of three means and the distance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_besselk import matern_correlation, matern_derivatives

# A local order is held within these. Outside them the field is white or Gaussian to the eye, and
# above them log Gamma would cost the variance its twelfth digit.
_LEAST_ORDER, _GREATEST_ORDER = 1e-6, 1e3


class Local(NamedTuple):
    """The terms of one point, or their means over the two ends of a pair."""

    amplitude: Tensor  # log(sigma l^(d/4) / sqrt(Gamma(nu)))
    spread: Tensor  # l
    nu: Tensor


def local_terms(logs: Sequence[Tensor], d: int) -> Local:
    """The terms at points in d dimensions, from the logarithms of sigma, rho and nu there."""
    log_sigma, log_rho, log_nu = logs
    nu = log_nu.exp().clamp(_LEAST_ORDER, _GREATEST_ORDER)
    log_l = 2 * log_rho - torch.log(2 * nu)
    return Local(log_sigma + d / 4 * log_l - nu.lgamma() / 2, log_l.exp(), nu)


def covariance(
    mean: Local, squared_distance: Tensor, d: int, ahead: int = 0, fused: bool = False
) -> Tensor:
    """The covariance k. Derivatives up to the order ``ahead`` come with it, which is cheaper."""
    factor = torch.exp(2 * mean.amplitude - d / 2 * mean.spread.log() + mean.nu.lgamma())
    r2 = squared_distance / (2 * mean.nu * mean.spread)
    return factor * _correlation(mean.nu, r2, ahead, fused)


def _correlation(nu: Tensor, r2: Tensor, ahead: int, fused: bool) -> Tensor:
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    if torch.compiler.is_compiling() or forward_mode or torch._C._are_functorch_transforms_active():
        # This slower way suits any transform. Near r = 0, M = 1 - nu r^2 / 2 (nu - 1) for nu > 1.
        apart, in_r2 = r2 > 0, torch.where(nu > 1, nu / (2 - 2 * nu.where(nu > 1, 2.0)), 0.0)
        return matern_correlation(nu, r2.where(apart, 1.0).sqrt()).where(apart, 1 + in_r2 * r2)
    return _Partial.apply(nu, r2, _Partials(nu, r2, ahead, fused), 0, 0)


class _Partials:
    """Derivatives (a, b) of M, a times in nu and b times in r^2. All those of one order share their
    exponentials, so they are computed together and kept."""

    def __init__(self, nu: Tensor, r2: Tensor, ahead: int, fused: bool) -> None:
        self._nu, self._r2, self._ahead, self._fused = nu.detach(), r2.detach(), ahead, fused
        self._known: dict[tuple[int, int], Tensor] = {}

    def __getitem__(self, key: tuple[int, int]) -> Tensor:
        if key not in self._known:
            totals = range(sum(key), max(sum(key), self._ahead) + 1)
            orders = [(a, total - a) for total in totals for a in range(total + 1)]
            values = matern_derivatives(self._nu, self._r2, orders, fused=self._fused)
            self._known.update(zip(orders, values, strict=True))
        return self._known[key]


class _Partial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, nu: Tensor, r2: Tensor, partials: _Partials, a: int, b: int) -> Tensor:
        ctx.save_for_backward(nu, r2)
        ctx.selection = partials, a, b
        return partials[a, b].detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (nu, r2), (partials, a, b) = ctx.saved_tensors, ctx.selection
        in_nu = in_r2 = None
        if ctx.needs_input_grad[0]:
            in_nu = (grad * _Partial.apply(nu, r2, partials, a + 1, b)).sum_to_size(nu.shape)
        if ctx.needs_input_grad[1]:
            in_r2 = (grad * _Partial.apply(nu, r2, partials, a, b + 1)).sum_to_size(r2.shape)
        return in_nu, in_r2, None, None, None
