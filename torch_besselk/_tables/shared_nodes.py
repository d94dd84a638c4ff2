"""The Matérn correlation with an order for each element, on nodes that all of them share.

It is the mixture of Gaussians in ``_methods.matern``. With q = r^2 and score(u) = 1 + u - e^u,

    M = int exp(nu score(u) - q e^-u / 2) du / Z(nu),      Z(nu) = Gamma(nu) e^nu / nu^nu.

A derivative in nu puts the score under the integral sign, and one in q puts -e^-u / 2. So one table
of exponentials serves every derivative, through one matrix product.
"""

import math

import torch
from torch import Tensor

from .._methods.centred_nodes import DEPTH, frequency, rows_per_chunk
from .._methods.cumulants import from_cumulants, quotient_derivatives
from .._methods.default_partition import polygamma
from .._methods.matern import origin_derivative
from .._methods.peak import LOG2, excess
from .mixture import Extremes, Orders, read_extremes, tabulable
from .pieces import positive_range

# With more nodes than this, finding each element's own peak is quicker.
_MOST_NODES = 2000
# Beyond this exponent, e^(-b u) nears overflow.
_LARGEST_EXPONENT = 600
# Only the smallest q need the leftmost nodes. Among the pairs of a plane, about one in a hundred
# has under this share of the greatest q.
_NEAR_SHARE = 1e-3


def integrate_into(out: Tensor, nu: Tensor, q: Tensor, orders: Orders) -> bool:
    """Fill ``out``'s rows for 1-D float64 ``nu`` and ``q``; False if shared nodes cannot serve."""
    extremes = read_extremes(nu, positive_range([q]))
    if not tabulable(extremes) or extremes.greatest_q == math.inf or q.amin() < 0:
        return False
    most_a, most_b = (max(column) for column in zip(*orders, strict=True))
    low, high, step = _reach(extremes, most_b)
    if high - low > _MOST_NODES * step or -low * max(most_b, 1) > _LARGEST_EXPONENT:
        return False
    u = step * torch.arange(math.floor(low / step), math.ceil(high / step) + 1).to(q)
    needed = sorted({(lower, b) for a, b in orders for lower in range(a + 1)})
    near_q = max(_NEAR_SHARE * extremes.greatest_q, extremes.least_q)
    leftmost = max(0, math.floor(_gaussian_end(near_q) / step) - math.floor(low / step))
    arguments = torch.stack([nu, q], dim=1)
    sums = _sum_over(u[leftmost:], step, arguments, needed)
    if leftmost:
        near = (q < near_q).nonzero().squeeze(1)
        sums[near] += _sum_over(u[:leftmost], step, arguments[near], needed)
    integrals = dict(zip(needed, sums.T, strict=True))
    normaliser = _normaliser(nu, most_a)
    at_origin = (q == 0).nonzero().squeeze(1)
    for row, (a, b) in zip(out, orders, strict=True):
        top = [integrals[lower, b] for lower in range(a + 1)]
        row.copy_(quotient_derivatives(top, normaliser)[a])
        row[at_origin] = (origin_derivative(nu[at_origin], a, b) * 0.5**b).to(row.dtype)
    return True


def _sum_over(u: Tensor, step: float, arguments: Tensor, orders: Orders) -> Tensor:
    """What the nodes u add to the integrals: a row for each (nu, q), a column for each (a, b)."""
    score, rate = -excess(u), -torch.exp(-u) / 2
    # Stored by columns, a few factors multiply a third faster.
    factors = torch.stack([step * score**a * rate**b for a, b in orders]).T
    basis = torch.stack([score, rate]) / LOG2
    parts = arguments.split(rows_per_chunk(len(u), u.device))
    return torch.cat([(part @ basis).exp2_() @ factors for part in parts])


def _gaussian_end(q: float) -> float:
    """The u to the left of which exp(-q e^-u / 2) is below e^(-2 DEPTH)."""
    return math.log(min(q, 1.0) / (4 * DEPTH))


def _reach(extremes: Extremes, most_b: int) -> tuple[float, float, float]:
    """The first and last u at which any integrand matters, and the step."""
    least_nu, greatest_nu, least_q, *_ = extremes
    # Where the correlation is not negligible, the radius exceeds nu by little: 8 covers it.
    step = math.tau / float(frequency(greatest_nu + 8))
    high = math.log(4 + 2 * DEPTH / least_nu)
    # To the left the narrowest Gaussian ends them, or else the weights' own decay, e^((nu - b) u).
    low = _gaussian_end(least_q)
    if least_nu > most_b:
        low = max(low, -(DEPTH + least_nu) / (least_nu - most_b))
    return low, high, step


def _normaliser(nu: Tensor, order: int) -> list[Tensor]:
    """Z and its derivatives up to ``order``, from those of log Z."""
    log_nu = nu.log()
    cumulants = [nu.digamma() - log_nu] if order else []
    for n in range(1, order):
        cumulants.append(polygamma(n, nu) + (-1) ** n * math.factorial(n - 1) / nu**n)
    value = torch.exp(nu.lgamma() + nu * (1 - log_nu))
    return [value * from_cumulants(cumulants[:a], nu) for a in range(order + 1)]
