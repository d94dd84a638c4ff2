"""Algebra between moments and cumulants, that is, derivatives of f and of log f."""

import functools
from collections.abc import Sequence
from math import comb, factorial

import torch
from torch import Tensor


def shifted(moments: Sequence[Tensor] | Tensor, shift: Tensor) -> Tensor:
    """E[(S + shift)^k] from E[S^0], ..., E[S^k]."""
    k = len(moments) - 1
    total = moments[0]
    for j in range(1, k + 1):
        total = total * shift + comb(k, j) * moments[j]
    return total


def joint_cumulant(moments: Tensor, a: int, b: int) -> Tensor:
    """The (a, b) cumulant of two variables with normalised moments ``moments[i, j]``."""

    @functools.cache
    def cumulant(i: int, j: int) -> Tensor:
        total = moments[i, j]
        for c, p, q in _leibniz(i, j)[:-1]:
            total = total - c * cumulant(p, q) * moments[i - p, j - q]
        return total

    return cumulant(a, b)


def joint_moment(cumulants: Tensor, a: int, b: int) -> Tensor:
    """The (a, b) derivative of f, over f, from the derivatives ``cumulants[i, j]`` of log f."""

    @functools.cache
    def moment(i: int, j: int) -> Tensor:
        if i == j == 0:
            return torch.ones_like(cumulants[0, 0])
        terms = [c * cumulants[p, q] * moment(i - p, j - q) for c, p, q in _leibniz(i, j)]
        return sum(terms[1:], terms[0])

    return moment(a, b)


def _leibniz(i: int, j: int) -> list[tuple[int, int, int]]:
    """Triples (c, p, q) for which f^(i, j) is the sum of c (log f)^(p, q) f^(i - p, j - q), ending
    with (1, i, j). They come from Leibniz's rule on f' = f (log f)', in a variable that occurs."""
    di, dj = (1, 0) if i else (0, 1)
    return [
        (comb(i - di, p - di) * comb(j - dj, q - dj), p, q)
        for p in range(di, i + 1)
        for q in range(dj, j + 1)
    ]


def from_cumulants(cumulants: Sequence[Tensor], like: Tensor) -> Tensor:
    """f^(k) / f from the first k derivatives of log f."""
    moments = [torch.ones_like(like)]
    for k in range(len(cumulants)):
        terms = [comb(k, j) * cumulants[j] * moments[k - j] for j in range(k + 1)]
        moments.append(sum(terms[1:], terms[0]))
    return moments[-1]


def quotient_derivatives(top: Sequence[Tensor], bottom: Sequence[Tensor]) -> list[Tensor]:
    """The derivatives of f / g, from order 0 up, given those of f and g."""
    result: list[Tensor] = []
    for k, total in enumerate(top):
        for j in range(k):
            total = total - comb(k, j) * result[j] * bottom[k - j]
        result.append(total / bottom[0])
    return result


def half_square_chain(b: int) -> list[tuple[int, int]]:
    """Pairs (k, c) for which d^b/dx^b f(x^2 / 2) is the sum of c x^(2k - b) f^(k)."""
    return [
        (k, factorial(b) // (factorial(b - k) * factorial(2 * k - b) * 2 ** (b - k)))
        for k in range((b + 1) // 2, b + 1)
    ]
