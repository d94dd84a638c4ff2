"""Piecewise polynomials indexed by the bits of a float.

An octave [2^e, 2^(e+1)) is cut into 2^bits equal pieces. The exponent and leading mantissa bits of
x then number its piece, and the other bits are its exact place in it. No logarithm is taken, and
none is rounded.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from .._shapes import broadcast_sizes

# dtype -> (integer type of the same width, mantissa bits, exponent bias)
FORMATS = {torch.float64: (torch.int64, 52, 1023), torch.float32: (torch.int32, 23, 127)}
# Rows are what threads share out; this many divide evenly among the usual thread counts.
_ROWS = 64
# Up to this many look-ups, one gather of all powers saves more in calls than it costs in cache.
_GATHERED_AT_ONCE = 2**16


def octave(value: float) -> int:
    """The e for which 2^e <= value < 2^(e+1)."""
    return math.frexp(value)[1] - 1


def positive_range(blocks: Sequence[Tensor]) -> Tensor:
    """The least positive entry, or inf if there is none, and the greatest. NaN reaches both."""
    ends = [(torch.threshold(block, 0, math.inf).amin(), block.amax()) for block in blocks]
    least, greatest = zip(*ends, strict=True)
    if len(ends) == 1:
        return torch.stack(ends[0])
    return torch.stack([torch.stack(least).amin(), torch.stack(greatest).amax()])


@functools.cache
def nodes(degree: int) -> tuple[float, ...]:
    """Chebyshev points on [-1, 1], rounded so that their images in every piece are exact."""
    angles = (math.pi * (k + 0.5) / (degree + 1) for k in range(degree + 1))
    return tuple(round(-math.cos(angle) * 2**20) / 2**20 for angle in angles)


@functools.cache
def interpolation_matrix(degree: int, device: torch.device) -> Tensor:
    """The matrix from values at ``nodes(degree)`` to coefficients, lowest power first."""
    points = [Fraction(node) for node in nodes(degree)]
    columns = []
    for point in points:
        lagrange = [Fraction(1)]
        for other in points:
            if other != point:
                pairs = zip([Fraction(0), *lagrange], [*lagrange, Fraction(0)], strict=True)
                lagrange = [(lower - other * same) / (point - other) for lower, same in pairs]
        columns.append([float(c) for c in lagrange])
    return torch.tensor(columns, dtype=torch.float64, device=device).T


@dataclass(frozen=True)
class Grid:
    """The pieces of ``octaves`` octaves from 2^first on, numbered from 1.

    Piece 0 is all that lies below them, and the last piece all that lies above.
    """

    first: int
    octaves: int
    bits: int

    @property
    def half_width(self) -> float:
        """Half a piece's width: ``locate`` gives places between minus and plus this."""
        return 2.0 ** -(self.bits + 1)

    def limits(self, dtype: torch.dtype) -> tuple[int, int]:
        """The leading bits of a float in piece 0, and the number of the last piece."""
        return ((self.first + FORMATS[dtype][2]) << self.bits) - 1, (self.octaves << self.bits) + 1

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return locate(x, *self.limits(x.dtype), self.bits)

    def middles(self, device: torch.device) -> Tensor:
        """The mantissa at the middle of each piece of an octave."""
        odd = torch.arange(1, 2 << self.bits, 2, dtype=torch.float64, device=device)
        return 1 + odd * self.half_width


def locate(x: Tensor, below: Any, last: Any, bits: int) -> tuple[Tensor, Tensor]:
    """The piece of each x, and the distance of its mantissa from the piece's middle. ``below`` and
    ``last`` are a grid's limits, as numbers or as tensors."""
    integer, mantissa, bias = FORMATS[x.dtype]
    pattern, shift = x.view(integer), mantissa - bits
    piece = (pattern >> shift).sub_(below).clamp_(0 * last, last).long()
    place = (pattern & ((1 << shift) - 1)).bitwise_or_(bias << mantissa).view(x.dtype)
    return piece, place - (1 + 2.0 ** -(bits + 1))


def horner(terms: Sequence[Tensor], x: Tensor) -> Tensor:
    """The polynomial with these coefficients, lowest power first."""
    if torch.compiler.is_compiling() or len(terms) < 2:
        return functools.reduce(lambda total, term: total * x + term, terms[::-1])
    total = torch.addcmul(terms[-2], terms[-1], x)  # no later term may widen it
    for term in terms[-3::-1]:
        torch.addcmul(term, total, x, out=total)
    return total


def look_up(
    coefficients: Tensor, piece: Tensor, place: Tensor, out: Tensor | None = None
) -> Tensor:
    """Each piece's polynomial at ``place``, by Horner's rule. ``coefficients`` is (powers, ...,
    pieces) and broadcasts against all but the last dimension of ``piece``. torch gathers fastest,
    and in parallel, along such rows."""
    shape = broadcast_sizes(coefficients.shape[1:-1], piece.shape[:-1])
    table, piece = coefficients.expand(-1, *shape, -1), piece.expand(*shape, -1)
    if (compiling := torch.compiler.is_compiling()) or piece.numel() <= _GATHERED_AT_ONCE:
        total, *terms = table.gather(-1, piece.expand(len(table), *piece.shape)).unbind()[::-1]
        for term in terms:
            total = torch.addcmul(term, total, place) if compiling else term.addcmul_(total, place)
        return total if out is None else out.copy_(total)
    powers = table.unbind()
    total = torch.gather(powers[-1], -1, piece, out=out)
    term = torch.empty_like(total)
    for power in powers[-2::-1]:
        torch.addcmul(torch.gather(power, -1, piece, out=term), total, place, out=total)
    return total


def in_rows(flat: Tensor, size: int) -> list[Tensor]:
    """Views that cut the last dimension into chunks of about ``size`` for all the members in the
    one before it, and those into rows for ``look_up``."""
    members, length = flat.shape[-2:]
    even, size = length - length % _ROWS, max(1, size // members // _ROWS) * _ROWS
    chunks = flat[..., :even].split(size, dim=-1) if even else ()
    tail = [flat[..., None, even:]] if even < length else []
    return [chunk.unflatten(-1, (_ROWS, -1)) for chunk in chunks] + tail
