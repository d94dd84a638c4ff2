"""The trapezoid rule on K's integral (DLMF 10.32.9) at fixed nodes, for moderate nu and x.

The region is cut into cells, whose elements share the nodes of ``graded_rule``. No element's peak
has to be found, as in ``centred_nodes``, so most of the cost is one exponential for each node.
"""

import functools
import math
from dataclasses import dataclass
from itertools import pairwise, product

import torch
from torch import Tensor

from .centred_nodes import rows_per_chunk
from .graded_rule import Cell, nodes_that_count

# The cells cover the paper's box. From the first inner edge on, the two sides of t = 0 cancel in an
# odd derivative by about sqrt(x) / nu <= 4 at most. Finer bands would save few nodes.
ORDER_EDGES = (0.0, 2.0, 6.0, 12.0)
MAX_ORDER = ORDER_EDGES[-1]
# Below these octaves of x Temme's series is short, and above them the uniform expansion holds.
_OCTAVES = range(-10, 6)
EDGES = tuple(2.0**k for k in (*_OCTAVES, _OCTAVES.stop))
# The nodes are close enough for this many derivatives.
MAX_DERIVATIVES = 2

_CELLS = tuple(Cell(*sides) for sides in product(pairwise(ORDER_EDGES), pairwise(EDGES)))


def covers(nu: Tensor, x: Tensor) -> Tensor:
    """Whether an element lies in a cell."""
    return (nu.abs() <= MAX_ORDER) & (x >= EDGES[0]) & (x < EDGES[-1])


def trapezoid(nu: Tensor, x: Tensor, a: int = 0, b: int = 0) -> Tensor:
    """(1/2) int t^a (-cosh t)^b exp(nu t - x cosh t) dt, a derivative of K_nu(x), for nu >= 0.

    With the cell's centre c and weights w, that is

        (-1)^b 2^(c nu) e^-x sum (w / 2) t^a cosh(t)^b 2^(nu from_centre - x fall).

    Taking out the first factors keeps the exponent, and so its rounding, small.
    """
    index = _cell_index(nu, x)
    counts = index.bincount(minlength=len(_CELLS)).tolist()
    by_cell = index.argsort(stable=True)
    orders, arguments = (t.index_select(0, by_cell)[:, None] for t in (nu, x))
    sums, start = [], 0
    for cell, count in zip(_CELLS, counts, strict=True):
        if count:
            rule = _rule(cell, a, b, x.device)
            stop = start + count
            size = rows_per_chunk(len(rule.log_weight), x.device)
            for first in range(start, stop, size):
                part = slice(first, min(first + size, stop))
                sums.append(rule.sum(orders[part], arguments[part]))
            start = stop
    total = torch.empty_like(x).scatter_(0, by_cell, torch.cat(sums))
    # pow does not round the product c nu, which reaches 170.
    total.mul_(_bases(x.device).index_select(0, index.int()).pow_(nu)).mul_(x.neg().exp_())
    return total.neg_() if b % 2 else total


def _cell_index(nu: Tensor, x: Tensor) -> Tensor:
    """Each element's place in ``_CELLS``, as a byte, which sorts fastest."""
    octave = (x.view(torch.int64) >> 52).sub_(1023 + _OCTAVES.start)  # float64's exponent bits
    index = octave.to(torch.uint8)
    for edge in ORDER_EDGES[1:-1]:
        index.add_((nu >= edge).view(torch.uint8), alpha=len(_OCTAVES))
    return index


@functools.cache
def _bases(device: torch.device) -> Tensor:
    return torch.tensor([2.0**cell.centre for cell in _CELLS], dtype=torch.float64, device=device)


@dataclass(frozen=True)
class _Rule:
    """A cell's nodes for one derivative. Weights join the exponent, which saves a pass."""

    log_weight: Tensor
    from_centre: Tensor
    fall: Tensor
    subtracted: int  # how many terms, from the first, have t^a < 0
    mirror: Tensor | None  # -2t, if each node also stands for the one at -t

    def sum(self, nu: Tensor, x: Tensor) -> Tensor:
        """The sum over the nodes, for columns nu and x."""
        terms = torch.addcmul(self.log_weight, nu, self.from_centre)
        terms.addcmul_(x, self.fall, value=-1).exp2_()
        if self.mirror is not None:  # e^(nu t) - e^(-nu t) = -e^(nu t) expm1(-2 nu t)
            return terms.mul_((nu * self.mirror).expm1_()).sum(1).neg_()
        if self.subtracted:
            terms[:, : self.subtracted].neg_()
        return terms.sum(1)


@functools.cache
def _rule(cell: Cell, a: int, b: int, device: torch.device) -> _Rule:
    nodes, odd = nodes_that_count(cell, a, b), a % 2 == 1
    # An odd derivative vanishes with nu, and keeps its digits only if t and -t are taken together.
    paired = odd and cell.orders[0] == 0
    nodes = [n for n in nodes if n.weight_for(a, b) > 0 and (n.t > 0 or not paired)]
    columns = [(math.log2(n.weight_for(a, b) / 2), n.from_centre, n.fall, -2 * n.t) for n in nodes]
    table = torch.tensor(columns, dtype=torch.float64, device=device)
    log_weight, from_centre, fall, mirror = table.T.contiguous()
    subtracted = sum(n.t < 0 for n in nodes) if odd else 0
    return _Rule(log_weight, from_centre, fall, subtracted, mirror if paired else None)
