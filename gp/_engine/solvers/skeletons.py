"""A few rows of each box, from which any smooth function is interpolated at all its rows.

Let u be a row's displacement from the box's centre, over the distance at which far boxes begin. A
function that is smooth out to there has a Taylor series in u with coefficients of about one size.
So Gaussian elimination with complete pivoting on the matrix V of the monomials u^a chooses the rows
that matter, and stops once the rest of V is below a tolerance. With L its multipliers and S the
pivots' rows, the skeleton,

    f(rows) = L L_S^-1 f(S).

The rows are sites, so a box on a track or on the sphere needs only as many as its shape does.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .boxes import SEPARATION
from .memory import blocks_per_chunk

# Elimination passes over a chunk many times, so it is this many times smaller than usual.
_IN_CACHE = 4


class Skeletons(NamedTuple):
    positions: Tensor  # (boxes, rank), among each box's rows
    basis: Tensor  # (boxes, rows, rank): L L_S^-1


def skeletons(displacements: Tensor, tolerance: float) -> Skeletons:
    """The skeletons of boxes whose rows have ``displacements`` (boxes, rows, d), in radii."""
    boxes, rows, d = displacements.shape
    # What lower degrees leave of u^k is Chebyshev's polynomial, of the size 2 (2 SEPARATION)^-k.
    degree = max(1, int(math.log(2 / tolerance, 2 * SEPARATION)))
    size = blocks_per_chunk(_IN_CACHE * rows * math.comb(degree + d, d), displacements.device)
    chunks = (_monomials(part / SEPARATION, degree) for part in displacements.split(size))
    found = []
    for chunk in chunks:
        found.append(_eliminated(chunk, tolerance))
        if found[-1].positions.shape[1] == rows:  # all boxes take the largest rank
            every = torch.arange(rows, device=displacements.device).expand(boxes, -1)
            return Skeletons(every, torch.diag_embed(displacements.new_ones(boxes, rows)))
    rank = max(each.positions.shape[1] for each in found)
    padded = (
        [torch.nn.functional.pad(tensor, (0, rank - tensor.shape[-1])) for tensor in each]
        for each in found
    )
    return Skeletons(*map(torch.cat, zip(*padded, strict=True)))


def _monomials(u: Tensor, degree: int) -> Tensor:
    """(boxes, monomials, rows). With the roots of the multinomial coefficients, the size of each
    degree is the same however the axes are turned."""
    every = itertools.product(range(degree + 1), repeat=u.shape[-1])
    exponents = [a for a in every if sum(a) <= degree]
    counts = [math.factorial(sum(a)) / math.prod(map(math.factorial, a)) for a in exponents]
    powers = u.mT[:, :, None] ** torch.arange(degree + 1, device=u.device)[:, None]
    total = u.new_tensor(counts).sqrt()[:, None]
    for axis, chosen in enumerate(torch.tensor(exponents, device=u.device).T):
        total = total * powers[:, axis].index_select(1, chosen)
    return total


def _eliminated(rest: Tensor, tolerance: float) -> Skeletons:
    """A box that is done before the others goes on while its pivots are clear of rounding."""
    boxes, count, rows = rest.shape
    each, positions, multipliers = torch.arange(boxes, device=rest.device), [], []
    for _ in range(min(count, rows)):
        column = rest[each, torch.linalg.vector_norm(rest, dim=2).argmax(1)]
        size, position = column.abs().max(1)
        if size.max() <= tolerance:
            break
        pivot = column[each, position].masked_fill(size <= tolerance / 100, torch.inf)
        positions.append(position)
        multipliers.append(column / pivot[:, None])
        rest.addcmul_(rest[each, :, position][:, :, None], multipliers[-1][:, None], value=-1)
    chosen, upper = torch.stack(positions, 1), torch.stack(multipliers, 1)
    corner = upper.gather(2, chosen[:, None].expand(-1, len(positions), -1))
    # With MKL's threads, a solve from the left is four times as fast as one from the right.
    basis = torch.linalg.solve_triangular(corner, upper, upper=True, unitriangular=True)
    return Skeletons(chosen, basis.mT)
