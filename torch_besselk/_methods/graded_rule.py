"""Nodes for K's integral that serve a whole cell of orders and arguments, in plain Python.

exp(nu t - x cosh t) is a plain exponential until x cosh t nears 1, and then falls as a Gaussian in
sinh(t / 2). Equal steps in t must suit that fall everywhere. Equal steps in

    s(t) = t + grade sinh(t / 2)

are long before it and short within it, and need a third fewer nodes. The nodes are at whole s, with
weights 1 / s'(t). The nearest singularities of t(s) have Im s = 2 pi, and cost e^(-4 pi^2) = 7e-18.
"""

import decimal
import functools
import math
from dataclasses import dataclass
from decimal import Decimal
from itertools import product

from .peak import LOG2

# A term below this share of the sum is dropped. With all beyond it, that loses under 2^-53.
_NEGLIGIBLE = 2.0**-54
# In every cell, terms are negligible from |s| = 40 on.
_MAX_S = 48
# Newton's method starts within 3 of a node and nears it from one side; this leaves only rounding.
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Cell:
    """A range of orders up to 12, and an octave of arguments."""

    orders: tuple[float, float]
    arguments: tuple[float, float]

    @property
    def grade(self) -> float:
        """The grade in s(t). A Gaussian exp(-2x sinh(t / 2)^2) needs 2.75 sqrt(x) for an error of
        2^-53. A larger order narrows the peak; its share, and a margin for two derivatives, are
        measured."""
        return (2.8 + self.orders[1] / 30) * math.sqrt(self.arguments[1])

    @property
    def centre(self) -> int:
        """A whole number near t / log 2 at the peak, t = asinh(nu / x), for the cell's middle."""
        return round(math.asinh(sum(self.orders) / sum(self.arguments)) / LOG2)


@dataclass(frozen=True)
class Node:
    """A node, with ``from_centre`` = t / log 2 - centre and ``fall`` = (cosh t - 1) / log 2."""

    t: float
    weight: float
    from_centre: float
    fall: float

    def weight_for(self, a: int, b: int) -> float:
        """The weight times the size of the factor t^a (-cosh t)^b that derivatives bring."""
        return self.weight * abs(self.t) ** a * math.cosh(self.t) ** b


def nodes_that_count(cell: Cell, a: int, b: int) -> list[Node]:
    """In rising order, the nodes whose terms are not negligible at every corner of the cell."""
    nodes, kept = _nodes(cell), []
    for nu, x in product(cell.orders, cell.arguments):
        terms = [n.weight_for(a, b) * 2 ** (nu * n.from_centre - x * n.fall) for n in nodes]
        least = _NEGLIGIBLE * sum(terms)
        kept += [k for k, term in enumerate(terms) if term > least]
    return nodes[min(kept) : max(kept) + 1]


@functools.cache
def _nodes(cell: Cell) -> list[Node]:
    """A cell's nodes in rising order. Near the peak, nu and x magnify each ulp that is lost here,
    so a node is rounded only at the end."""
    grade, centre, nodes = cell.grade, cell.centre, []
    with decimal.localcontext(decimal.Context(prec=30, rounding=decimal.ROUND_HALF_EVEN, traps=[])):
        log2 = Decimal(2).ln()
        for s in range(_MAX_S + 1):
            rough = _solve(s, grade)
            weight = 1 / (1 + grade / 2 * math.cosh(rough / 2))
            # One more step of Newton's method doubles the digits.
            root = (Decimal(rough) / 2).exp()
            residual = Decimal(rough) + Decimal(grade) * (root - 1 / root) / 2 - s
            t = Decimal(rough) - residual * Decimal(weight)
            root *= 1 - residual * Decimal(weight) / 2
            fall = float((root - 1 / root) ** 2 / 2 / log2)
            for signed in (t, -t) if s else (t,):
                nodes.append(Node(float(signed), weight, float(signed / log2 - centre), fall))
    return sorted(nodes, key=lambda node: node.t)


def _solve(s: int, grade: float) -> float:
    """The t >= 0 for which t + grade sinh(t / 2) = s."""
    t = min(s, 2 * math.asinh(s / grade))
    for _ in range(_NEWTON_STEPS):
        t -= (t + grade * math.sinh(t / 2) - s) / (1 + grade / 2 * math.cosh(t / 2))
    return t
