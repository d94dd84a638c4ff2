"""The tuned path for covariance matrices: a table of the Matérn correlation in q = r^2.

The correlation is a mixture of Gaussians, M = sum_j w_j(nu) exp(-q e^(-u_j) / 2), by the trapezoid
rule on the integral in ``_methods.matern``. With a whole number of nodes to an octave, doubling q
only shifts j. So the Gaussians' polynomials are tabulated once, and the table of M, or of any of
its derivatives, is one matrix product with a sliding window of weights.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._device import chunk_size
from .._methods.centred_nodes import DEPTH, frequency
from .._methods.cumulants import quotient_derivatives
from .._methods.matern import origin_derivative
from .._methods.peak import LOG2, excess
from .pieces import (
    FORMATS,
    Grid,
    in_rows,
    interpolation_matrix,
    look_up,
    nodes,
    octave,
    positive_range,
)

# Nodes multiply as sqrt(nu) above the one bound and as log(1 / nu) below the other; outside them
# the elementwise path takes over.
MIN_ORDER, MAX_ORDER = 1e-6, 1e3
# Gaussians 2^6 times narrower than an octave's start are below e^-64 in all of it.
_NARROWEST = 6
# The normaliser's integrand decays as e^u or faster, so it is below 2^-56 this many octaves down.
_NORMALISER_OCTAVES = 56
# Cost of a look-up step for one entry, in multiply-adds of a matrix product; and of its torch
# calls. Measured on a CPU; they trade the table's size against its degree, never its accuracy.
_ENTRY_COST, _CALL_COST = 20, 200_000

Orders = Sequence[tuple[int, int]]


class MixtureTable:
    """Derivatives (a, b), a times in nu and b times in q, for each member of a batch of orders.

    ``extremes`` holds the least and greatest order, and the least positive and greatest q.
    ``entries`` is the number of look-ups to expect for each order.
    """

    def __init__(
        self, nu: Tensor, orders: Orders, extremes: Sequence[float], entries: int, like: Tensor
    ) -> None:
        least_nu, greatest_nu, least_q, greatest_q = extremes
        # Past this q the correlation is below 1e-22: e^-z for small orders, e^(-q/2) for large.
        negligible = 1250 / least_nu + 200
        last = octave(greatest_q if 0 < greatest_q < negligible else negligible)
        smallest = torch.finfo(like.dtype).tiny
        first = min(octave(max(least_q, smallest)), last) if least_q < math.inf else last
        octaves = last - first + 1
        # Where the correlation is not negligible, the radius exceeds nu by little: 8 covers it.
        steps = math.ceil(float(frequency(greatest_nu + 8)) * LOG2 / math.tau)
        # The weights end where nu excess(u) passes DEPTH; e^u is at most this there.
        top = math.ceil(math.log2(4 + 2 * DEPTH / least_nu))
        # Windows are rounded up to 16 octaves, so that few sets of Gaussians are cached.
        window = -(-(max(top - first, 0) + 1 + _NARROWEST) // 16) * 16
        bits, degree = _resolution(like.dtype, octaves * window * steps, entries)
        self.grid = Grid(first, octaves, bits)

        start = first - 1 - _NARROWEST
        lowest = min(start, -_NORMALISER_OCTAVES)
        highest = max(start + octaves - 1 + window, top)
        weights = _weights(nu, orders, lowest * steps, highest * steps, steps)
        windows = weights[..., (start - lowest) * steps :].unfold(-1, window * steps, steps)
        windows = windows[..., :octaves, :].flatten(0, -3)
        gaussians = _gaussians(steps, window, bits, degree, nu.device)
        members = max(1, 8 * chunk_size(nu.device) // windows[0].numel())  # bounds their copy
        parts = [part.flatten(0, 1) @ gaussians for part in windows.split(members)]
        products = torch.cat(parts) if len(parts) > 1 else parts[0]
        products = products.view(len(orders), *nu.shape, octaves, degree + 1, -1).movedim(-2, 0)

        table = products.new_zeros(*products.shape[:-2], (octaves << bits) + 2, dtype=like.dtype)
        table[..., 1:-1].unflatten(-1, (octaves, -1)).copy_(products)
        for index, (a, b) in enumerate(orders):
            if b:
                table[0, index, ..., 0] = origin_derivative(nu, a, b) * 0.5**b
            elif a == 0:
                table[0, index, ..., 0] = 1
        self.coefficients = table.to(like.device)

    def __call__(self, q: Tensor, which: slice) -> Sequence[Tensor]:
        """Some of the derivatives. The orders broadcast against all but q's last dimension."""
        coefficients, located = self.coefficients[:, which], self.grid.locate(q)
        if q.numel() < chunk_size(q.device) // 4:  # here torch calls cost more than cache misses
            return look_up(coefficients, *located).unbind()
        return [look_up(one, *located) for one in coefficients.unbind(1)]


def _resolution(dtype: torch.dtype, window_entries: int, entries: int) -> tuple[int, int]:
    """The cheapest (bits, degree) that reaches rounding.

    Interpolating exp(-c q) errs by at most 0.2 * 2^-((bits + 1) (degree + 1) + degree), for any c.
    """
    mantissa = FORMATS[dtype][1]
    options = [(bits, math.ceil((mantissa - bits - 1) / (bits + 2))) for bits in range(3, 10)]
    lookups = _ENTRY_COST * entries + _CALL_COST
    return min(options, key=lambda o: (o[1] + 1) * ((window_entries << o[0]) + lookups))


@functools.lru_cache(maxsize=32)
def _nodes(start: int, stop: int, steps: int, device: torch.device) -> tuple[Tensor, Tensor]:
    u = torch.arange(start, stop, dtype=torch.float64, device=device) * (LOG2 / steps)
    # Capped where the weight is zero anyway, so that its powers stay finite.
    return u, -excess(u).clamp_(max=1e20)


def _weights(nu: Tensor, orders: Orders, start: int, stop: int, steps: int) -> Tensor:
    """The mixture's weights for each derivative: shape (orders, *nu.shape, nodes)."""
    u, score = _nodes(start, stop, steps, nu.device)
    exponent = nu[..., None] * score
    normaliser = _exp(exponent + u)
    bottom = [normaliser.sum(-1, keepdim=True)]
    for _ in range(max(a for a, _ in orders)):
        bottom.append(normaliser.mul_(score).sum(-1, keepdim=True))
    by_b = {}
    for b in {b for _, b in orders}:
        top = [_exp(torch.sub(exponent, u, alpha=b)) * (-0.5) ** b if b else _exp(exponent)]
        for _ in range(max(a for a, other in orders if other == b)):
            top.append(top[-1] * score)
        by_b[b] = quotient_derivatives(top, bottom)
    return torch.stack([by_b[b][a] for a, b in orders])


def _exp(exponent: Tensor) -> Tensor:
    """exp, held above the subnormals, where it and all that follows is ten times slower."""
    return exponent.clamp(min=-500).exp_()


@functools.lru_cache(maxsize=16)
def _gaussians(steps: int, window: int, bits: int, degree: int, device: torch.device) -> Tensor:
    """Row j holds the coefficients, by power and piece, of exp(-m 2^(_NARROWEST - j / steps)) as a
    function of the mantissa m."""
    grid = Grid(0, 1, bits)
    j = torch.arange(window * steps, dtype=torch.float64, device=device)
    rates = torch.exp2(_NARROWEST - j / steps)[:, None]
    changes = torch.expm1(-rates * rates.new_tensor(nodes(degree)) * grid.half_width)
    shape = changes @ interpolation_matrix(degree, device).T
    shape[:, 0] += 1
    shape /= rates.new_tensor([grid.half_width**k for k in range(degree + 1)])
    return (shape[:, :, None] * torch.exp(-rates * grid.middles(device))[:, None]).flatten(1)


def read_extremes(nu: Tensor, blocks: Sequence[Tensor]) -> list[float]:
    """The ``extremes`` of a table for these squared distances, in one host synchronisation."""
    return torch.cat([torch.stack(nu.aminmax()), positive_range(blocks).to(nu.device)]).tolist()


def tabulable(extremes: Sequence[float]) -> bool:
    least_nu, greatest_nu, _, greatest_q = extremes
    return least_nu >= MIN_ORDER and greatest_nu <= MAX_ORDER and not math.isnan(greatest_q)


def tabulate_into(out: Tensor, nu: Tensor, q: Tensor, orders: Orders) -> bool:
    """Fill the rows of ``out`` for one order and 1-D ``q``, if a table can serve them."""
    nu = nu.reshape(1)
    extremes = read_extremes(nu, q.split(chunk_size(q.device)))
    if not tabulable(extremes) or q.amin() < 0:
        return False
    table = MixtureTable(nu, orders, extremes, len(q), q)
    size = chunk_size(q.device)
    for part, targets in zip(in_rows(q, size), in_rows(out, size), strict=True):
        located = table.grid.locate(part)
        for coefficients, target in zip(table.coefficients.unbind(1), targets, strict=True):
            look_up(coefficients, *located, target)
    return True
