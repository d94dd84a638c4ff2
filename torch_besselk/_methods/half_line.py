"""The trapezoid rule on K_nu(x) = int_0^inf cosh(nu t) exp(-x cosh t) dt, for orders near 0.

The integral is DLMF 10.32.9. Near nu = 0, an odd derivative in nu is of size nu. Over the whole
line it is the difference of two halves of size 1. On the half line its integrand has the factor
sinh(nu t), and every term has one sign.
"""

import math

import torch
from torch import Tensor

from .centred_nodes import classify, rows_per_chunk
from .peak import LOG2, Peak

# Beyond this nu * width, the weight at t < 0 is too small to cancel much. The weight has also moved
# away from t = 0, so that cumulants would cancel if taken from moments about it.
_MAX_TILT = 2.0
# A step of so few bits has exact multiples. Rounding a node near t = 700 would cost 700 ulps.
_STEP_BITS = 24


def is_near_zero(nu: Tensor, x: Tensor) -> Tensor:
    """Whether exp(nu t) varies little over the width of exp(-x cosh t), for 0 < x < inf.

    That width, acosh(1 + 1 / x), is about sqrt(2 / x) for a large x and log(1 / x) for a small one.
    """
    width = 2 * (x.rsqrt() * math.sqrt(0.5)).log1p()
    return nu.abs() * width < _MAX_TILT


def half_line_moments(nu: Tensor, x: Tensor, a: int, b: int = 0) -> Tensor:
    """Entry [i, j] is int_0^inf t^i S^j h(nu t) e^S dt for i <= a and j <= b, where
    S = -x (cosh t - 1), and h is cosh for an even i and sinh for an odd one.

    These are the moments of K's integrand about the peak for order 0, in units of its height.
    """
    order, classes = classify(Peak(nu, x), half_line=True)
    result = x.new_empty(a + 1, b + 1, len(x))
    groups = order.split([size for size, *_ in classes])
    for group, (_, step, _, count) in zip(groups, classes, strict=True):
        step = _shortened(step)
        t = torch.arange(count + 1, dtype=torch.float64, device=x.device) * step
        half_sinh = (t / 2).sinh()
        for members in group.split(rows_per_chunk(len(t), x.device)):
            # cosh t - 1 is 2 sinh(t / 2)^2, whose factors stay in range if x comes in between.
            exponent = (x[members, None] * half_sinh).mul_(-2 * half_sinh)
            weights = (exponent / LOG2).exp2_()
            weights[:, 0] /= 2
            tilt = nu[members, None] * t
            by_parity = tilt.cosh().mul_(weights), tilt.sinh_().mul_(weights)
            for i in range(a + 1):
                terms = by_parity[i % 2] * t**i
                for j in range(b + 1):
                    terms = terms.mul_(exponent) if j else terms
                    result[i, j, members] = terms.sum(1) * step
    return result


def _shortened(step: float) -> float:
    mantissa, exponent = math.frexp(step)
    return math.ldexp(math.floor(mantissa * 2**_STEP_BITS), exponent - _STEP_BITS)
