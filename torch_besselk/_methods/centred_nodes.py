"""The trapezoid rule around the peak of K's integrand.

The integrand is entire and decays doubly exponentially, so the rule converges geometrically
(Trefethen and Weideman, 2014), and it has no special case at any order. Differentiating under the
integral sign turns every derivative into a moment of the same nodes.
"""

import functools
import math

import torch
from torch import Tensor

from .._device import chunk_size
from .peak import LOG2, Peak, excess

# Nodes stop where the integrand has fallen by e^-DEPTH: 2^-53 is e^-37, and moments weigh tails.
DEPTH = 42.0
# Elements share nodes when their steps agree to 2^(1/6) and their node counts to 2^(1/3). Finer
# classes waste fewer nodes, but make more torch calls.
_STEP_CLASSES, _COUNT_CLASSES = 6, 3
# Node counts stay below 2^16, so their classes stay below this.
_COUNT_KEYS = 16 * _COUNT_CLASSES
# Past this |u|, excess(u) nears overflow and `fall` underflow, so their product is taken in logs.
_LINEAR_REACH = 600.0


def frequency(radius: Tensor | float) -> Tensor | float:
    """2 pi / step for an error below 2^-53, with a margin for moments.

    The relative error is 2 |K_(nu + i w)(x)| / K_nu(x) at frequency w: exp(-w^2 / 2 radius) for
    a large radius and about exp(-pi w / 2) for a small one. This joins the two solutions.
    """
    return 9 * (radius + 11) ** 0.5


def rows_per_chunk(nodes: int, device: torch.device) -> int:
    """The number of elements to sum over at a time, a row each. Every step then gives a row to the
    same thread; a matrix-vector product would not, and runs four times slower on cores that share
    no cache."""
    return max(1, 4 * chunk_size(device) // nodes)


def moments(peak: Peak, a: int = 0, b: int = 0, statistic: Tensor | None = None) -> Tensor:
    """Entry [i, j] is (1/2) int u^i S^j exp(-rise excess(u) - fall excess(-u)) du, i <= a, j <= b.

    The columns of ``statistic``, of shape (n, 3), are the coefficients of u, excess(u) and
    excess(-u) in S. Without it, S is the change in -x cosh(t) from the peak.
    """
    order, classes = classify(peak)
    rates = torch.stack([peak.rise, peak.fall], dim=1).index_select(0, order)
    result = rates.new_empty(a + 1, b + 1, len(order))
    start = 0
    for size, step, left, right in classes:
        basis = _basis(step, left, right, rates.device)
        u = basis[0]
        decay = basis[1:] / -LOG2  # exp2 is twice as fast as exp on CPUs, and quick to underflow
        width = rows_per_chunk(len(u), rates.device)
        for first in range(start, start + size, width):
            part = slice(first, min(first + width, start + size))
            members = order[part]
            if max(left, right) * step < _LINEAR_REACH:
                exponent = rates[part] @ decay
            else:
                exponent = _far_exponent(peak, members[:, None], u) / LOG2
            if b and statistic is None:
                factor = (exponent * LOG2 - peak.order[members, None] * u).nan_to_num_()
            elif statistic is not None:
                factor = statistic[members] @ basis
            weights = exponent.exp2_()
            for j in range(b + 1):
                terms = weights.mul_(factor) if j else weights
                for i in range(a + 1):
                    terms = terms * u if i else terms
                    result[i, j, part] = terms.sum(1) * (step / 2)
        start += size
    return torch.empty_like(result).scatter_(2, order.expand_as(result), result)


def classify(
    peak: Peak, half_line: bool = False
) -> tuple[Tensor, list[tuple[int, float, int, int]]]:
    """A permutation that groups elements, and each group's size, step and nodes on either side of
    the peak; or, for the ``half_line``, of t = 0."""
    level = (torch.as_tensor(frequency(peak.radius), device=peak.x.device) / math.tau).log2()
    # The half line also serves the largest radii, where `frequency` has the least margin.
    level = (level * _STEP_CLASSES).ceil_().add_(int(half_line))
    density = (level / _STEP_CLASSES).exp2()
    # The exponent falls at least as fast as radius (cosh u - 1) on the right, and as both
    # radius u^2 / (2 + |u|) and 2 fall (cosh u - 1) on the left.
    depth = DEPTH / peak.radius
    right = torch.minimum((2 * depth).sqrt(), _log_reach(peak.radius) - peak.radius.log())
    if half_line:
        # Moments about 0 weigh the tail more than those about the peak, so they get one more node.
        left, right = torch.zeros_like(right), peak.location + right + 1 / density
    else:
        left = torch.minimum(
            (depth + (depth * (depth + 8)).sqrt()) / 2,
            _log_reach(2 * peak.fall) - LOG2 - peak.log_fall,
        )
    left, right = (left * density).ceil_(), (right * density).ceil_()
    key = (level * _COUNT_KEYS + ((left + right).log2() * _COUNT_CLASSES).ceil_()).int()
    ordered, order = key.sort(stable=True)
    keys, group, sizes = ordered.unique_consecutive(return_inverse=True, return_counts=True)
    reach = [
        side.new_zeros(len(keys)).scatter_reduce_(0, group, side.index_select(0, order), "amax")
        for side in (left, right)
    ]
    table = torch.stack([sizes, keys // _COUNT_KEYS, *(side.long() for side in reach)], dim=1)
    return order, [(n, 2 ** (-k / _STEP_CLASSES), lo, hi) for n, k, lo, hi in table.tolist()]


def _log_reach(rate: Tensor) -> Tensor:
    """log(rate) plus an upper bound on the u at which rate (cosh u - 1) reaches DEPTH."""
    return (rate + DEPTH).log() + LOG2


@functools.lru_cache(maxsize=512)
def _basis(step: float, left: int, right: int, device: torch.device) -> Tensor:
    """Rows u, excess(u) and excess(-u) at the nodes, kept finite."""
    u = torch.arange(-left, right + 1, dtype=torch.float64, device=device) * step
    return torch.stack([u, excess(u), excess(-u)]).nan_to_num_()


def _far_exponent(peak: Peak, members: Tensor, u: Tensor) -> Tensor:
    walls = torch.exp(peak.log_rise[members] + u) + torch.exp(peak.log_fall[members] - u)
    return peak.order[members] * u + peak.radius[members] - walls
