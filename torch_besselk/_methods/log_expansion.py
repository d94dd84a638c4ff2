"""The large-argument expansion of log K, for its derivatives in the order.

At a large x the integrand of K is nearly Gaussian, so its higher cumulants are far smaller than
the moments that quadrature would take them from. Here they are sums of terms that do not cancel.

w = sqrt(x) K_nu(x) solves w'' = (1 + (nu^2 - 1/4) / x^2) w (DLMF 10.25.1). Putting
w' / w = -1 + sum y_k x^-k, over k >= 2, gives polynomials y_k in nu^2, and

    log K = log(pi / 2x) / 2 - x - sum y_(k+1) / (k x^k),      over k >= 1.
"""

import functools
import math
from fractions import Fraction

import torch
from torch import Tensor

from .series import horner

# Terms fall as k! / (2x)^k and as (nu / x)^k. Within these bounds both are below 1e-20 after
# _TERMS, which leaves room for the powers of k that derivatives bring.
MIN_X, MAX_RATIO = 28.0, 0.125
_TERMS = 32


def log_expansion(nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """The a-th derivative of log K in nu, for a >= 1, and the b-th in x."""
    ratio, inverse = nu / x, x.reciprocal()
    square, total = ratio * ratio, torch.zeros_like(x)
    for row in reversed(_coefficients(a, b)):
        total = torch.addcmul(horner(row, inverse), total, square)
    return (total * ratio if a % 2 else total) * x.pow(1 - a - b)


@functools.cache
def _coefficients(a: int, b: int) -> list[list[float]]:
    """The derivative's coefficients of the terms nu^2j x^-k. There is a row for each power nu^2j
    that survives a derivatives, and it starts at k = 2j - 1."""
    first = (a + 1) // 2
    stop = 2 * first - 1 + _TERMS

    def coefficient(j: int, k: int) -> float:
        factor = math.perm(2 * j, a) * (-1) ** b * math.perm(k + b - 1, b)
        return float(-_y_polynomial(k + 1)[j] / k * factor)

    powers = range(first, first + _TERMS // 2)
    return [[coefficient(j, k) for k in range(2 * j - 1, stop)] for j in powers]


@functools.cache
def _y_polynomial(k: int) -> tuple[Fraction, ...]:
    """y_k in powers of nu^2:  2 y_2 = 1/4 - nu^2,  2 y_k = sum y_i y_(k-i) - (k - 1) y_(k-1)."""
    if k == 2:
        return Fraction(1, 8), Fraction(-1, 2)
    twice = [Fraction(0)] * (k // 2 + 1)
    for power, coefficient in enumerate(_y_polynomial(k - 1)):
        twice[power] -= (k - 1) * coefficient
    for i in range(2, k - 1):
        for p, left in enumerate(_y_polynomial(i)):
            for q, right in enumerate(_y_polynomial(k - i)):
                twice[p + q] += left * right
    return tuple(coefficient / 2 for coefficient in twice)
