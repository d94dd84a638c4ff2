"""The tuned path of the elementwise functions: few orders, many arguments.

The direct path is sampled at the nodes of each piece. A piece is stored as an exponential times a
polynomial, which keeps relative accuracy however steeply the function falls. Pieces that fail a
convergence check, and arguments outside the table, go to the direct path.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._device import chunk_size
from .pieces import Grid, in_rows, interpolation_matrix, look_up, nodes, octave, positive_range

# Below this many arguments, sampling a table costs as much as the direct path.
MIN_ELEMENTS = 2**14
# 64 pieces an octave at degree 8 reach rounding for orders up to about 50.
_BITS, _DEGREE = 6, 8
_NODES_PER_OCTAVE = (_DEGREE + 1) << _BITS
# A piece passes if its last Chebyshev coefficient is below this share of its values. The error is
# the next one, ten or more times smaller; a tighter bound would reject the samples' own rounding.
_ACCEPTED = 4e-15
# Trailing coefficients below this share in every piece are rounding noise, and are dropped.
_NOISE = 6e-16
# Relative accuracy ends near the subnormals, and 2^1000 leaves room for the polynomial.
_SMALLEST, _LARGEST = 2.0**-1000, 2.0**1000


def interpolate(
    direct: Callable[[Tensor, Tensor], Tensor],
    nu: Tensor,
    x: Tensor,
    error_floor: Tensor,
    factor: Tensor,
    out: Tensor,
) -> None:
    """Write ``direct(nu, x)`` to ``out``, for orders (members, 1) and a row of ``x`` for each.

    Errors are relative to max(|f|, error_floor). ``factor`` is a constant factor of f whose size
    costs no accuracy. Both are shaped like ``nu``.
    """

    def at(points: Tensor) -> Tensor:
        orders, arguments = torch.broadcast_tensors(nu, points)
        return direct(orders.reshape(-1), arguments.reshape(-1))

    size = chunk_size(x.device)
    grid = _grid(x, size)
    coefficients, rates = _fit(at, grid, error_floor, factor)
    for part, target in zip(in_rows(x, size), in_rows(out, size), strict=True):
        piece, place = grid.locate(part)
        growth = rates[:, None].expand(*piece.shape[:2], -1).gather(2, piece).mul_(place).exp2_()
        look_up(coefficients[:, :, None], piece, place, target).mul_(growth)
    member, column = out.isnan().nonzero().unbind(1)
    if len(member):
        out[member, column] = direct(nu[member, 0], x[member, column])


def _grid(x: Tensor, size: int) -> Grid:
    """The octaves in use; if they would need more nodes than half a row, the busiest stretch."""
    most = x.shape[1] // (2 * _NODES_PER_OCTAVE)
    x = x.view(-1)
    least, greatest = positive_range(x.split(size)).tolist()
    if _SMALLEST < least <= greatest < _LARGEST and octave(greatest) - octave(least) < most:
        return Grid(octave(least), octave(greatest) - octave(least) + 1, _BITS)
    most = min(most, 64)  # wider than any real spread of distances
    exponents = (x[:: len(x) // 4096].view(torch.int64) >> 52).sub_(1023).clamp_(-1001, 1001)
    counts = torch.bincount(exponents + 1001, minlength=2003)[1:-1]
    return Grid(int(counts.unfold(0, most, 1).sum(1).argmax()) - 1000, most, _BITS)


def _fit(
    function: Callable[[Tensor], Tensor],
    grid: Grid,
    error_floor: Tensor,
    factor: Tensor,
) -> tuple[Tensor, Tensor]:
    """The polynomials' coefficients (powers, members, pieces), and the exponentials' base-2 rates
    (members, pieces). A rejected piece has the rate NaN."""
    device, pieces = error_floor.device, grid.octaves << _BITS
    error_floor = error_floor.expand(-1, pieces).reshape(-1)
    factor = factor.expand(-1, pieces).reshape(-1)
    places = torch.tensor(nodes(_DEGREE), dtype=torch.float64, device=device) * grid.half_width
    scales = places.new_tensor([2.0 ** (grid.first + k) for k in range(grid.octaves)])
    points = scales[:, None, None] * (grid.middles(device)[:, None] + places)
    values = function(points.view(-1)).view(-1, _DEGREE + 1)

    rates = (values[:, -1] / values[:, 0]).log2() / (places[-1] - places[0])
    rates = rates.nan_to_num(0, 0, 0).masked_fill(values.abs().amax(1) < error_floor, 0)
    flat = values * torch.exp2(-rates[:, None] * places)
    # Fitting differences keeps the interpolation matrix's large entries from amplifying rounding.
    middle = flat[:, _DEGREE // 2]
    to_chebyshev, to_powers = _chebyshev_matrices(device)
    chebyshev = (flat - middle[:, None]) @ to_chebyshev.T

    size = flat.abs().amin(1).clamp(min=error_floor)
    # A value near e^-E carries about E ulps from its exponent, on either path.
    size = size * ((size / factor).clamp(_SMALLEST, _LARGEST).log().abs() / 16).clamp(min=1)
    smooth = (chebyshev[:, -1].abs() <= _ACCEPTED * size) & (size > _SMALLEST) & (size < _LARGEST)
    matters = (chebyshev.abs() > _NOISE * size[:, None]) & smooth[:, None]
    kept = int((matters.any(0) * torch.arange(_DEGREE + 1, device=device)).max()) + 1

    coefficients = to_powers[:kept, :kept] @ chebyshev[:, :kept].T
    coefficients[0] += middle
    coefficients /= places.new_tensor([[grid.half_width**k] for k in range(kept)])
    rates = rates.masked_fill(~(smooth | (values == 0).all(1)), math.nan)
    pad = torch.nn.functional.pad
    coefficients, rates = coefficients.view(kept, -1, pieces), rates.view(-1, pieces)
    return pad(coefficients, (1, 1)), pad(rates, (1, 1), value=math.nan)


@functools.cache
def _chebyshev_matrices(device: torch.device) -> tuple[Tensor, Tensor]:
    """The matrices from node values to Chebyshev coefficients, and from those to powers."""
    to_powers = torch.eye(_DEGREE + 1, dtype=torch.float64, device=device)
    for k in range(2, _DEGREE + 1):
        to_powers[:, k] = 2 * to_powers[:, k - 1].roll(1) - to_powers[:, k - 2]
    from_values = interpolation_matrix(_DEGREE, device)
    return torch.linalg.solve_triangular(to_powers, from_values, upper=True), to_powers
