"""The peak of the integrand in K_nu(x) = (1/2) int exp(nu t - x cosh t) dt  (DLMF 10.32.9).

With u measured from the peak, the integrand is its height times

    exp(-rise * excess(u) - fall * excess(-u)),      excess(u) = e^u - 1 - u.

The height holds all that can overflow, and the integral that is left is of moderate size.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from .series import horner

LOG2 = math.log(2)
# excess(u) / u^2, to rounding for |u| < 1/2; beyond that, expm1(u) - u loses two bits at most.
_EXCESS_SERIES = tuple(1 / math.factorial(k) for k in range(2, 16))
# The height is 1 at x / nu = the root of hypot(1, z) = asinh(1 / z) (mpmath.findroot). The head
# has 24 bits, so that its product with half of a float64 is exact.
_ROOT_HEAD, _ROOT_TAIL = 0.6627433896064758, 2.9742705750896616e-08
_ROOT = _ROOT_HEAD + _ROOT_TAIL
_ROOT_RADIUS = math.hypot(1, _ROOT)


def excess(u: Tensor) -> Tensor:
    """e^u - 1 - u, with relative accuracy."""
    return torch.where(u.abs() < 0.5, horner(_EXCESS_SERIES, u) * u * u, torch.expm1(u) - u)


class Peak:
    """The peak for order |nu|. Quantities are computed when first used."""

    def __init__(self, nu: Tensor, x: Tensor) -> None:
        self.nu, self.x = nu, x
        self.order = nu.abs()
        self.radius = torch.hypot(nu, x)

    @cached_property
    def rise(self) -> Tensor:
        return self.radius / 2 + self.order / 2

    @cached_property
    def fall(self) -> Tensor:
        """(radius - order) / 2, without the cancellation."""
        return self.x / self.radius / (1 + self.order / self.radius) * self.x / 2

    @cached_property
    def log_x(self) -> Tensor:
        return self.x.log()

    @cached_property
    def log_rise(self) -> Tensor:
        return (self.radius + self.order).log() - LOG2

    @cached_property
    def log_fall(self) -> Tensor:
        return 2 * (self.log_x - LOG2) - self.log_rise

    @cached_property
    def radius_minus_x(self) -> Tensor:
        return self.order / self.radius / (1 + self.x / self.radius) * self.order

    @cached_property
    def location(self) -> Tensor:
        """asinh(order / x), also where that ratio overflows."""
        ratio = (self.order + self.radius_minus_x) / self.x
        return torch.where(ratio < 1e300, ratio.log1p(), self.log_rise + LOG2 - self.log_x)

    def height(self, shift: bool) -> tuple[Tensor, Tensor, Tensor]:
        """(m, high, low) for which the height, times e^x if ``shift``, is m exp(high + low).

        Rounding an exponent E costs |E| ulps, so large parts are kept exact or raised by pow.
        """
        growth = self.order * self.location
        # pow costs `order` ulps, so it wins beyond location 1; e^600 leaves room for factors.
        by_power = (self.location > 1) & (growth < 600) & (self.location < 600)
        m = torch.where(by_power, 2 * self.rise / self.x, 1.0).pow(self.order)
        low = growth.masked_fill(by_power, 0) - self.radius_minus_x
        if shift:
            return m, torch.zeros_like(low), low
        near_root = (self.x > 0.4 * self.order) & (self.x < self.order)
        return (
            m.masked_fill(near_root, 1),
            torch.where(near_root, self._log_height_near_root(), -self.x),
            low.masked_fill(near_root, 0),
        )

    def _log_height_near_root(self) -> Tensor:
        """order * location - radius, as a sum of differences from the root where they cancel."""
        head = (self.order.view(torch.int64) & -(2**27)).view(torch.float64)
        offset = self.x - head * _ROOT_HEAD - (self.order - head) * _ROOT_HEAD
        offset = (offset - self.order * _ROOT_TAIL) / self.order
        gain = offset * (2 * _ROOT + offset) / (self.radius / self.order + _ROOT_RADIUS)
        return self.order * ((gain / (1 + _ROOT_RADIUS)).log1p() - gain - (offset / _ROOT).log1p())


def times_exp(m: Tensor, high: Tensor, low: Tensor) -> Tensor:
    """m exp(high + low), with no rounding of the sum and no overflow before the end."""
    total = high + low
    back = total - high
    # This is Knuth's two-sum. A larger error comes with an exponent that overflows anyway.
    error = ((high - (total - back)) + (low - back)).nan_to_num_(0, 0, 0).clamp_(-0.5, 0.5)
    root = torch.exp(total.clamp_(-1490, 1418) / 2)
    return torch.addcmul(m, m, error) * root * root
