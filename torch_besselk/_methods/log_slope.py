"""Mixed derivatives of log K at a small x, from its derivative in x (DLMF 10.29.2):

    d/dx log K_nu(x) = -nu / x - R,      R = K_(nu-1)(x) / K_nu(x).

Two derivatives in nu remove the first term. R is smaller by x^(2 min(nu, 1)), so a cumulant of K's
own integrand would lose it in that term's rounding.
"""

from itertools import product

import torch
from torch import Tensor

from .centred_nodes import moments
from .cumulants import joint_cumulant, joint_moment
from .peak import Peak, times_exp


def log_slope_derivative(nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """The a-th derivative of log K in nu >= 0 and b-th in x, for a >= 2 and b >= 1."""
    top, bottom = (_log_derivatives(order, x, a, b - 1) for order in (nu - 1, nu))
    log_ratio = top - bottom
    return -times_exp(joint_moment(log_ratio, a, b - 1), log_ratio[0, 0], (1 - b) * x.log())


def _log_derivatives(nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """Entry [i, j] is x^j times the i-th derivative of log K in nu and j-th in x."""
    peak = Peak(nu, x)
    raw = moments(peak, a, b)
    normalised, result = raw / raw[0, 0], torch.empty_like(raw)
    for i, j in product(range(a + 1), range(b + 1)):
        result[i, j] = joint_cumulant(normalised, i, j) if i or j else raw[0, 0].log()
    result[0, 0] += peak.order * peak.location - peak.radius
    result[1, 0] += peak.location
    if b:
        result[0, 1] -= peak.radius
    result[1::2] *= torch.where(nu < 0, -1, 1)
    return result
