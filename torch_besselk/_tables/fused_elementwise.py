"""K and the Matérn correlation with an order for each element, as one compiled look-up.

The plane of nu and x is cut into cells, by the bits of the floats. About a cell's centre, with

    v = nu - nu0,      w = (x - x0) / (x + x0),

a function is exp(Q(v, w) - decay (x - x0)) P(v, w), for polynomials Q and P. The
exponential keeps relative accuracy however steeply the function falls, and w is nearly log(x / x0)
/ 2, in which it is smoothest. Each derivative has a table of its own, which is fitted to the direct
methods when it is first needed. For the correlation, x is z = sqrt(2 nu) r.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .compiler import Kernel
from .pieces import Grid, horner

# The direct methods, as a function of nu, x and the numbers of derivatives in them.
Direct = Callable[[Tensor, Tensor, int, int], Tensor]

MOST_DERIVATIVES = 2
# The cells span these octaves of nu plus a shift, up to 16, and of x, up to 64. K is analytic at
# nu = 0, and its shift puts 0 on the first edge. The correlation is not, and has none.
_ORDERS, _ARGUMENTS = Grid(-3, 7, 4), Grid(-10, 16, 3)
# In such cells, these total degrees of Q and P reach rounding, from so many samples a side.
_EXPONENT_DEGREE, _DEGREE, _SAMPLES = 4, 8, 10


def _powers(degree: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]


def _polynomial(terms: Sequence[Tensor], degree: int, v: Tensor, w: Tensor) -> Tensor:
    """The sum of ``terms`` times v^i w^j, in the order of ``_powers``."""
    found = iter(terms)
    in_v = [horner([next(found) for _ in range(degree + 1 - i)], w) for i in range(degree + 1)]
    return horner(in_v, v)


def _cell(grid: Grid, x: Tensor) -> tuple[Tensor, Tensor]:
    """The number of each x's piece, from 0, and the piece's middle."""
    shift = 52 - grid.bits
    leading = x.view(torch.int64) >> shift
    middle = ((leading << shift) | (1 << (shift - 1))).view(torch.float64)
    return leading - ((grid.first + 1023) << grid.bits), middle


def _spans(grid: Grid, x: Tensor) -> Tensor:
    return (x >= 2.0**grid.first) & (x < 2.0 ** (grid.first + grid.octaves))


def _look_up(table: Tensor, settings: Tensor, nu: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The values, and which elements lie outside the cells and have none. A row of the ``table``
    has Q's coefficients and then P's. An odd function of nu is tabulated over nu."""
    shift, decay, is_odd, is_correlation = settings.unbind()
    order, x = nu.abs(), torch.where(is_correlation > 0, (2 * nu).sqrt() * x, x)
    inside = _spans(_ORDERS, order + shift) & _spans(_ARGUMENTS, x)
    row, middle = _cell(_ORDERS, torch.where(inside, order + shift, 1))
    column, x0 = _cell(_ARGUMENTS, torch.where(inside, x, 1))
    v, w = order - (middle - shift), (x - x0) / (x + x0)
    terms, split = table[row, column].unbind(-1), len(_powers(_EXPONENT_DEGREE))
    growth = (_polynomial(terms[:split], _EXPONENT_DEGREE, v, w) - decay * (x - x0)).exp()
    factor = _polynomial(terms[split:], _DEGREE, v, w)
    return factor * growth * torch.where(is_odd > 0, nu, 1), ~inside


# Gathering each element's coefficients into vectors would cost more than it saves.
_kernel = Kernel(_look_up, [{}, {}, {0: "elements"}, {0: "elements"}], **{"cpp.simdlen": 0})


def _centres(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """The middle and the half width of each piece."""
    scales = 2.0 ** torch.arange(grid.first, grid.first + grid.octaves, device=device).double()
    middles = scales[:, None] * grid.middles(device)
    return middles.flatten(), (scales[:, None] * grid.half_width).expand_as(middles).flatten()


def _fitted(values: Tensor, nodes: Tensor, degree: int, *units: Tensor) -> Tensor:
    """Least-squares coefficients of v^i w^j, for values (..., v, w) at ``nodes`` times ``units``.
    Fitting differences from one value keeps the large entries of the inverse from amplifying
    rounding."""
    powers = _powers(degree)
    design = torch.stack([torch.outer(nodes**i, nodes**j).flatten() for i, j in powers], dim=1)
    middle = values[..., _SAMPLES // 2, _SAMPLES // 2]
    differences, inverse = values.flatten(-2) - middle[..., None], torch.linalg.pinv(design)
    found = differences @ inverse.T
    found[..., 0] += middle
    return found / torch.stack([units[0] ** i * units[1] ** j for i, j in powers], dim=-1)


# A table has 7 MB, and a function with all its first two derivatives needs six or seven.
@functools.lru_cache(maxsize=7)
def _table(
    direct: Direct, name: str, a: int, b: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The table of one derivative, (orders, arguments, coefficients), and the kernel's settings."""
    is_correlation = name == "matern"
    shift, is_odd = 0 if is_correlation else 2.0**_ORDERS.first, a % 2 == 1 and not is_correlation
    decay = name in ("besselk", "matern")
    angles = (torch.arange(_SAMPLES, device=device).double() + 0.5) * (math.pi / _SAMPLES)
    nodes = angles.cos()
    (middles, v_unit), (x0, half_widths) = _centres(_ORDERS, device), _centres(_ARGUMENTS, device)
    w_unit = half_widths / (2 * x0 - half_widths)
    # The samples have the axes (order's cell, argument's cell, v, w).
    nu0, x0, w = (middles - shift)[:, None, None, None], x0[:, None, None], w_unit[:, None] * nodes
    nu = nu0 + v_unit[:, None, None, None] * nodes[:, None]
    nu, x = torch.broadcast_tensors(nu, x0 * ((1 + w) / (1 - w))[:, None])
    argument = x / (2 * nu).sqrt() if is_correlation else x

    def sampled(a: int, b: int) -> Tensor:
        return direct(nu.flatten(), argument.flatten(), a, b).view(nu.shape)

    values = sampled(a, b) / nu if is_odd else sampled(a, b)
    # The correlation's derivatives change sign, so they take their Q from one that does not.
    has_zeros = is_correlation and (a > 0 or b > 1)
    envelope = sampled(0, min(b, 1)) if has_zeros else values
    units, falls = (v_unit[:, None], w_unit), decay * (x - x0)
    in_exponent = _fitted(envelope.abs().log() + falls, nodes, _EXPONENT_DEGREE, *units)
    in_exponent[..., 0] = 0  # a large exponent would be rounded, so P carries the size
    places = nu - nu0, (x - x0) / (x + x0)
    exponent = _polynomial(in_exponent[..., None, None, :].unbind(-1), _EXPONENT_DEGREE, *places)
    polynomial = _fitted(values / (exponent - falls).exp(), nodes, _DEGREE, *units)
    settings = nodes.new_tensor([shift, decay, is_odd, is_correlation])
    return torch.cat([in_exponent, polynomial], dim=-1), settings


def fused_partial(
    direct: Direct, name: str, nu: Tensor, x: Tensor, a: int, b: int
) -> tuple[Tensor, Tensor] | None:
    """For 1-D float64 tensors, the a-th derivative in nu and b-th in x of the function ``name``,
    and the places at which it is still to be computed. None if nothing can be compiled."""
    with torch.inference_mode(False):
        constants = _table(direct, name, a, b, x.device)
    found = _kernel(*constants, nu, x)
    return found and (found[0], found[1].nonzero()[:, 0])
