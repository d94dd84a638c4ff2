"""Asymptotic expansions of K_nu(x) for nu >= 0, as plain differentiable torch code."""

import functools
import math
from fractions import Fraction

import torch
from torch import Tensor

from .series import horner

# The continued fraction for E_p(z) reaches rounding at this depth for z >= 4.
_FRACTION_DEPTH = 40


@functools.cache
def debye_polynomial(k: int) -> tuple[Fraction, ...]:
    """U_k(p) / p^k in powers of p^2, from the recurrence DLMF 10.41.9:

    U_(k+1) = p^2 (1 - p^2) U_k' / 2 + (1/8) int_0^p (1 - 5 t^2) U_k dt.
    """
    if k == 0:
        return (Fraction(1),)
    result = [Fraction(0)] * (k + 1)
    for j, coefficient in enumerate(debye_polynomial(k - 1)):
        power = k - 1 + 2 * j
        result[j] += coefficient * (Fraction(power, 2) + Fraction(1, 8 * (power + 1)))
        result[j + 1] -= coefficient * (Fraction(power, 2) + Fraction(5, 8 * (power + 3)))
    return tuple(result)


def uniform_sum(nu: Tensor, radius: Tensor, terms: int) -> Tensor:
    """K_nu(x) over the height of its integrand's peak, by DLMF 10.41.4.

    Written in powers of 1 / radius, radius = hypot(nu, x), it holds down to nu = 0.
    """
    square, step = (nu / radius).square(), -radius.reciprocal()
    total = torch.zeros_like(radius)
    for k in range(terms, -1, -1):
        total = torch.addcmul(horner([float(c) for c in debye_polynomial(k)], square), total, step)
    return total * radius.rsqrt() * math.sqrt(math.pi / 2)


def uniform_expansion(nu: Tensor, x: Tensor, terms: int) -> Tensor:
    """K_nu(x) by the uniform expansion (DLMF 10.41.4), for large order or argument."""
    radius = torch.hypot(nu, x)
    root_height = torch.exp((nu * torch.asinh(nu / x) - radius) / 2)  # the whole overflows early
    return root_height * uniform_sum(nu, radius, terms) * root_height


def _hankel_terms(nu: Tensor, x: Tensor, count: int) -> list[Tensor]:
    """sqrt(pi / 2x) e^-x a_k(nu) / x^k for k < count (DLMF 10.17.1)."""
    terms = [math.sqrt(math.pi / 2) * x.rsqrt() * torch.exp(-x)]
    # Factored as (2 nu - c) (2 nu + c), the derivative in nu would cancel near 0.
    square = 4 * nu * nu
    for k in range(1, count):
        terms.append(terms[-1] * ((square - (2 * k - 1) ** 2) / (8 * k)) / x)
    return terms


def large_argument_expansion(nu: Tensor, x: Tensor, terms: int) -> Tensor:
    """K_nu(x) by DLMF 10.40.2, which is exact at half-integer orders below ``terms`` + 1."""
    return torch.stack(_hankel_terms(nu, x, terms + 1)).sum(0)


def improved_expansion(nu: Tensor, x: Tensor, terms: int, remainder_terms: int) -> Tensor:
    """The large-argument expansion with its remainder expanded again (DLMF 10.40.13).

    The remainder vanishes at half-integer orders, but its derivatives in the order do not.
    """
    series = _hankel_terms(nu, x, terms)
    remainder = sum(series[k] * _terminant(terms - k, 2 * x) for k in range(remainder_terms))
    return torch.stack(series).sum(0) + (-1) ** terms * 2 * torch.cos(math.pi * nu) * remainder


def _terminant(p: int, z: Tensor) -> Tensor:
    """G_p(z) = e^z Gamma(p) Gamma(1 - p, z) / 2 pi, by the even part of DLMF 8.19.17."""
    tail = z + (p + 2 * _FRACTION_DEPTH)
    for j in range(_FRACTION_DEPTH, 0, -1):
        tail = z + (p + 2 * j - 2) - j * (p + j - 1) / tail
    return math.gamma(p) / (2 * math.pi) * z.pow(1 - p) / tail
