"""The multivariate Matérn covariance of Kleiber and Nychka (2012), pair by pair.

Variable i has sigma_i, nu_i and a matrix of squared ranges S_i. Let L_i = S_i / (2 nu_i), and let
bars be means over i and j. The pair is a Matérn with the order nubar, with S_ij = 2 nubar Lbar, and
with the variance R_ij sigma_i sigma_j times the overlap,

    (|L_i| |L_j|)^(1/4) / |Lbar|^(1/2) Gamma(nubar) / sqrt(Gamma(nu_i) Gamma(nu_j)).

It is positive definite for every correlation matrix R.
"""

import functools

import torch
from torch import Tensor


@functools.cache
def task_pairs(count: int) -> tuple[list[int], list[int], list[list[int]]]:
    """The two ends of each pair with i <= j, and the number of the pair at each (i, j)."""
    ends = [(i, j) for i in range(count) for j in range(i, count)]
    numbers = [[ends.index((min(i, j), max(i, j))) for j in range(count)] for i in range(count)]
    return [i for i, _ in ends], [j for _, j in ends], numbers


def pair_means(values: Tensor, dim: int = -1) -> Tensor:
    """The mean of each of the ``task_pairs``, where ``dim`` is the axis of the variables."""
    ends = task_pairs(values.shape[dim])[:2]
    first, second = (torch.tensor(end, device=values.device) for end in ends)
    return (values.index_select(dim, first) + values.index_select(dim, second)) / 2


def overlaps(nu: Tensor, log_determinants: Tensor, pair_log_determinants: Tensor) -> Tensor:
    """The overlap of each pair, from log |L_i| and log |Lbar|."""
    gammas = pair_means(nu).lgamma() - pair_means(nu.lgamma())
    return torch.exp(gammas + (pair_means(log_determinants) - pair_log_determinants) / 2)
