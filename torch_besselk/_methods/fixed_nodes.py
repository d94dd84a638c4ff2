"""The trapezoid rule on fixed nodes, for moderate orders and a band of arguments.

Where it applies it is twice as fast as ``centred_nodes``, which must first find each peak.
"""

import functools
import math

import torch
from torch import Tensor

from .centred_nodes import frequency, rows_per_chunk
from .peak import LOG2

# Orders up to this share nodes. It covers the paper's box; a larger one needs a finer step.
MAX_ORDER = 12.0
# Nodes reach far enough for this many derivatives.
MAX_DERIVATIVES = 2
# Edges of the bands in x. A band's top sets its step and its bottom its reach: 49 to 163 nodes.
EDGES = (2.0**-10, 2.0**-6, 2.0**-3, 1.0, 4.0, 16.0, 50.0)
# Nodes stop where the integrand is below 2^-53 of its peak.
_DEPTH = 37.0


def keeps_odd_derivatives(nu: Tensor, x: Tensor) -> Tensor:
    """Whether the nodes on the two sides of t = 0 cancel by less than a factor of about 5 in an odd
    derivative in nu. That factor is near sqrt(x) / nu for a large x, and below 1 / 2nu for x < 1/4.
    """
    return torch.addcmul(x, nu, nu, value=-32) < -0.25


def trapezoid(nu: Tensor, x: Tensor, band: int, a: int = 0, b: int = 0) -> Tensor:
    """(1/2) int t^a (-cosh t)^b exp(nu t - x cosh t) dt, which is a derivative of K_nu(x)."""
    centre, step, negative, t, basis = _nodes(band, x.device)
    # The factors t^a cosh(t)^b go into the exponent, which saves a pass; their sign is put back.
    offsets = (t.abs() ** a * t.cosh() ** b).log2()
    size, sums = rows_per_chunk(len(t), x.device), []
    for order, argument in zip(nu[:, None].split(size), x[:, None].split(size), strict=True):
        terms = torch.addcmul(offsets, order, basis[0]).addcmul_(argument, basis[1]).exp2_()
        odd = a % 2 == 1
        sums.append(
            terms[:, negative:].sum(1) - terms[:, :negative].sum(1) if odd else terms.sum(1)
        )
    return torch.cat(sums).mul_((-1) ** b * step / 2) * torch.exp2(nu * centre) * torch.exp(-x)


@functools.cache
def _nodes(band: int, device: torch.device) -> tuple[int, float, int, Tensor, Tensor]:
    """The centre, step and number of negative nodes; the nodes; and what nu and x multiply in the
    base-2 exponent at each.

    Measuring t from near the peak keeps the exponent, and so its rounding, small. The centre, in
    units of log 2, is a power of two, so that its product with nu is exact.
    """
    low, high = EDGES[band : band + 2]
    step = math.tau / float(frequency(math.hypot(MAX_ORDER, high)))
    order = MAX_ORDER + MAX_DERIVATIVES
    peak = math.asinh(order / low)
    centre = 2 ** round(math.log2(math.asinh(MAX_ORDER / math.sqrt(low * high)) / LOG2))
    left, right = 0.0, peak
    while low * (math.cosh(left) - 1) + MAX_DERIVATIVES * left < _DEPTH:
        left -= step / 4
    while low * (math.cosh(right) - math.cosh(peak)) - order * (right - peak) < _DEPTH:
        right += step / 4
    first, last = ((end - centre * LOG2) / step for end in (left, right))
    u = torch.arange(math.floor(first), math.ceil(last), dtype=torch.float64, device=device) * step
    t = u + centre * LOG2
    negative = math.ceil(-centre * LOG2 / step) - math.floor(first)
    return centre, step, negative, t, torch.stack([u, -2 * (t / 2).sinh().square()]) / LOG2
