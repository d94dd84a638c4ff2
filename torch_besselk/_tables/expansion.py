"""The Matérn correlation from a few dozen coefficients for each order, with no look-up by distance.

Let f = nu / (1 + nu), y = f q / 2 and t = log y, and split nu into its nearest whole number n and
the rest, mu. For polynomials A, B and P,

    M = A(y) + B(y) L,      L = (y^mu - 1) / mu,      for y <= 1/4,
    M = exp(P(t))                                     beyond.

The first is K's power series (DLMF 10.27.4), regrouped so that nothing cancels near a whole order.
The coefficients of (A - min(n, 1)) / f, B / f and P - log f are themselves polynomials in mu, or in
1 / nu for the largest orders. One constant table holds those for every order in (0, inf], and
``tools/expansion_table.py`` writes it. So nothing here reads a value on the host.
"""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .pieces import horner

TABLE_FILE = Path(__file__).with_name("expansion.pt")
# Up to this y, the terms of the series are too small to cancel.
NEAR = 0.25
# From this n on, B is below 1e-20, and one polynomial in 1 / nu serves all orders.
LAST_CELL = 20


class Terms(NamedTuple):
    """The numbers of terms that reach rounding, with a margin for one derivative."""

    near: int  # of A, and of B
    far: int  # of P
    in_order: int  # of each coefficient, as a polynomial; even, so that no node is at mu = 0
    excess: int  # of (e^s - 1 - s) / s^2, for |s| < 1/2


TERMS = {torch.float64: Terms(14, 27, 34, 14), torch.float32: Terms(8, 12, 18, 7)}


@functools.cache
def table(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The constant table, (cells, powers of mu, columns). The highest power is first, so that small
    terms are added first. The first column is the t beyond which M is below 1e-21. Then come the
    coefficients for A, B and P, lowest power first."""
    with torch.inference_mode(False):
        return torch.load(TABLE_FILE, "cpu", weights_only=True)[str(dtype)].to(device)


def coefficients(table: Tensor, nu: Tensor) -> Tensor:
    """A row for each of the orders ``nu``: f / 2, dt / dnu, mu, 1 / mu and the last t; then the
    coefficients of A, B and P; and then their derivatives in nu. An invalid order has f = NaN."""
    cell, nu = torch.where(nu > 0, nu, 0).clamp(max=LAST_CELL).round()[:, None], nu[:, None]
    f, t_rate = torch.where(nu > 0, 1 / (1 + 1 / nu), math.nan), 1 / (nu * (1 + nu))
    is_last, least_last = cell == LAST_CELL, LAST_CELL - 0.5
    mu = torch.where(is_last, least_last / nu - 0.5, nu - cell)
    polynomials = table[cell[:, 0].long()]
    last_t, polynomials = polynomials[:, -1, :1], polynomials[..., 1:]
    k = torch.arange(table.shape[1] - 1, -1, -1, device=nu.device)
    lower = (mu ** (k - 1).clamp(min=0))[..., None]
    values = (polynomials * torch.where(k[:, None] > 0, lower * mu[..., None], 1)).sum(1)
    slopes = (polynomials * (k[:, None] * lower)).sum(1)
    slopes = slopes * torch.where(is_last, -least_last / (nu * nu), 1)

    column, first_far = torch.arange(values.shape[1], device=nu.device), 2 * TERMS[nu.dtype].near
    is_near, is_first_far = column < first_far, column == first_far
    slopes = torch.where(is_near, f * (slopes + t_rate * values), slopes + is_first_far * t_rate)
    values = torch.where(
        is_near, f * values + (column == 0) * cell.clamp(max=1), values + is_first_far * f.log()
    )
    return torch.cat([f / 2, t_rate, mu, 1 / mu, last_t, values, slopes], dim=1)


def _with_slope(terms: Sequence[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A polynomial and its derivative."""
    total, slope = horner(terms[-2:], x), terms[-1]
    for term in terms[-3::-1]:
        total, slope = horner([term, total], x), horner([total, slope], x)
    return total, slope


def correlation(rows: Tensor, q: Tensor, with_derivatives: bool) -> list[Tensor]:
    """M at ``q`` (..., n, m), from the ``rows`` (..., columns) of ``coefficients``. M_nu and M_q
    may follow it. Every form is computed everywhere, and is dropped where it does not hold."""
    terms = TERMS[q.dtype]
    parts = rows[..., None, None, :].split([5, *[terms.near, terms.near, terms.far] * 2], dim=-1)
    constants, a, b, p, a_nu, b_nu, p_nu = (part.unbind(-1) for part in parts)
    half_f, t_rate, mu, over_mu, last_t = constants
    y = q * half_f
    # At a small order y underflows before q does, and M is still far from 1 there.
    t, is_near = q.log() + half_f.log(), y <= NEAR
    at_origin, is_beyond = (q < torch.finfo(q.dtype).tiny) & (half_f >= 0), t > last_t
    if with_derivatives:
        (regular, a_y), (singular, b_y), (far, p_t) = map(_with_slope, (a, b, p), (y, y, t))
    else:
        regular, singular, far = map(horner, (a, b, p), (y, y, t))
    s = mu * t
    power = torch.where(is_near, s, far).exp()  # y^mu, or M itself
    excess = horner([q.new_full((), 1 / math.factorial(k + 2)) for k in range(terms.excess)], s)
    is_small, ratio = s.abs() < 0.5, excess * s + 1  # (e^s - 1) / s
    logarithm = torch.where(is_small, t * ratio, (power - 1) * over_mu)
    value = torch.where(is_near, torch.addcmul(regular, singular, logarithm), power)
    value = torch.where(is_beyond, 0, torch.where(at_origin, 1, value.clamp(max=1)))
    if not with_derivatives:
        return [value]

    in_y = torch.addcmul(a_y, b_y, logarithm)
    in_t = torch.where(is_near, y * in_y + singular * power, power * p_t)
    in_mu = torch.where(is_small, t * t * (ratio - excess), (t * power - logarithm) * over_mu)
    in_nu = horner(a_nu, y) + horner(b_nu, y) * logarithm + singular * in_mu
    in_nu = torch.where(is_near, in_nu, power * horner(p_nu, t)) + in_t * t_rate
    is_constant = torch.where(at_origin, math.inf, t) > last_t
    return [value, *(torch.where(is_constant, 0, each) for each in (in_nu, in_t / q))]


class Expansion:
    """The expansion behind the interface of a ``MixtureTable``, for ``orders`` among the value and
    its first derivatives. ``nu`` has as many axes as the batch."""

    def __init__(self, nu: Tensor, orders: Sequence[tuple[int, int]]) -> None:
        self._places = [a + 2 * b for a, b in orders]  # in the result of ``correlation``
        self._rows = coefficients(table(nu.dtype, nu.device), nu.reshape(-1)).view(*nu.shape, -1)

    def __call__(self, q: Tensor, which: slice) -> list[Tensor]:
        found = correlation(self._rows, q, any(self._places[which]))
        return [found[place] for place in self._places[which]]
