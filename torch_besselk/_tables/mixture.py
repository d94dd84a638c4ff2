"""The tuned path for covariance matrices: a table of the Matérn correlation in q = r^2.

The correlation is a mixture of Gaussians, M = sum_j w_j(nu) exp(-q e^(-u_j) / 2), by the trapezoid
rule on the integral in ``_methods.matern``. With a whole number of nodes to an octave, doubling q
only shifts j. So the Gaussians' polynomials are tabulated once, and the table of M, or of any of
its derivatives, is one matrix product with a sliding window of weights.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._cache import cached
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
# The costs on a CPU of a look-up step for one entry, and of its torch calls, in multiply-adds of a
# matrix product. They trade the table's size against its degree, never its accuracy.
_ENTRY_COST, _CALL_COST = 20, 200_000
# Tables of up to this many orders are kept, for calls between which the orders do not change. A
# table's first octave is a multiple of the second number.
_LISTED_ORDERS, _ROUNDING = 16, 4
# Over half an octave of orders, this degree reaches rounding. It does so for the derivative in q,
# which goes as q^(nu - 1), only down to the given octave of q.
_BLEND_DEGREE, _LEAST_BLENDED_OCTAVE = 14, -32
# A coefficient of a blended table costs about this many multiply-adds: for one order, whose terms
# are not in cache, and for each of many that share them.
_BLEND_COST, _SHARED_BLEND_COST = 160, 40
# With more entries for each of many orders, their tables would be too fine to be kept.
_MOST_SHARED_ENTRIES = 2**14
# No entry of a table needs a term of its series that is below this.
_NEGLIGIBLE = 1e-30
# With more entries, the derivatives are found one after another, to keep the work in cache.
_LOOKED_UP_TOGETHER = 2**15
# Threads share out a look-up's rows, so one long row is cut into a divisor of this many.
_ROWS = 840
# With fewer pieces to an octave, the degree is so high that its coefficients lose digits.
_LEAST_BITS = {torch.float64: 3, torch.float32: 1}

Orders = Sequence[tuple[int, int]]
Reuse = Literal["same", "similar"] | None


class Extremes(NamedTuple):
    """The ranges of nu and q. ``orders`` lists a few orders in full, to cache their tables."""

    least_nu: float
    greatest_nu: float
    least_q: float  # of those above 0
    greatest_q: float
    orders: tuple[float, ...] | None


class _Layout(NamedTuple):
    """All that fixes a table, besides its orders."""

    derivatives: tuple[tuple[int, int], ...]
    grid: Grid
    degree: int
    dtype: torch.dtype
    device: torch.device


class _Rule(NamedTuple):
    """The nodes of the trapezoid rule."""

    steps: int  # nodes to an octave
    window: int  # octaves of nodes that reach one octave of q
    top: int  # the octave at which the weights end

    @classmethod
    def of(cls, least_nu: float, greatest_nu: float, first_octave: int) -> "_Rule":
        # Where the correlation is not negligible, the radius exceeds nu by little: 8 covers it.
        steps = math.ceil(float(frequency(greatest_nu + 8)) * LOG2 / math.tau)
        # The weights end where nu excess(u) passes DEPTH; e^u is at most this there.
        top = math.ceil(math.log2(4 + 2 * DEPTH / least_nu))
        # Windows are rounded up to 16 octaves, so that few sets of Gaussians are cached.
        window = math.ceil((max(top - first_octave, 0) + 1 + _NARROWEST) / 16) * 16
        return cls(steps, window, top)


class MixtureTable:
    """Derivatives (a, b), a times in nu and b times in q, for each member of a batch of orders.

    ``entries`` is the number of look-ups to expect for each order. It decides how many pieces an
    octave has, unless ``bits`` does. ``reuse`` says which calls will follow: with the "same"
    orders, as for the chunks of one pass, or with "similar" ones, as in training.
    """

    def __init__(
        self,
        nu: Tensor,
        orders: Orders,
        extremes: Extremes,
        entries: int,
        like: Tensor,
        bits: int | None = None,
        reuse: Reuse = None,
    ) -> None:
        least_nu, greatest_nu, least_q, greatest_q, listed = extremes
        if reuse == "similar":  # one layout for all the orders between which a table may be blended
            least_nu, greatest_nu = _half_octave(least_nu)[0], _half_octave(greatest_nu)[1]
        # Past this q the correlation is below 1e-22: e^-z for small orders, e^(-q/2) for large.
        negligible = 1250 / least_nu + 200
        smallest = torch.finfo(like.dtype).tiny
        last = octave(greatest_q if smallest <= greatest_q < negligible else negligible)
        first = min(octave(max(least_q, smallest)), last) if least_q < math.inf else last
        if reuse:  # rounded outwards, so that calls on similar points ask for the same table
            first = max(first - first % _ROUNDING, min(octave(smallest), last))
            last |= 1
        octaves, members = last - first + 1, nu.numel()
        rule = None
        if reuse == "similar" and can_blend(extremes, members, entries, like):
            cost = _BLEND_COST if members == 1 else _SHARED_BLEND_COST
        else:
            rule = _Rule.of(least_nu, greatest_nu, first)
            cost = rule.window * rule.steps
        bits = bits or _cheapest_bits(like.dtype, octaves * cost, entries, members)
        self.grid, degree = Grid(first, octaves, bits), _degree(like.dtype, bits)
        derivatives = tuple((a, b) for a, b in orders)
        layout = _Layout(derivatives, self.grid, degree, like.dtype, like.device)
        if rule is None:
            self.coefficients = _blended(nu, extremes.least_nu, layout)
        elif reuse and listed:
            self.coefficients = _kept_coefficients(listed, nu.shape, nu.device, layout, rule)
        else:
            self.coefficients = _coefficients(nu, layout, rule)

    def __call__(self, q: Tensor, which: slice) -> Sequence[Tensor]:
        """The derivatives ``which``. The orders broadcast against all but q's last dimension."""
        coefficients = self.coefficients[:, which]
        if q.numel() <= _LOOKED_UP_TOGETHER:
            return look_up(coefficients, *self.grid.locate(q)).unbind()
        rows = math.gcd(q.numel(), _ROWS) if q.numel() == q.shape[-1] else 0
        located = self.grid.locate(q.view(*q.shape[:-2], rows, -1) if rows else q)
        return [look_up(one, *located).view(q.shape) for one in coefficients.unbind(1)]


def _half_octave(nu: float) -> tuple[float, float]:
    half = 2.0 ** (octave(nu) - 1)
    return nu // half * half, (nu // half + 1) * half


def can_blend(extremes: Extremes, members: int, entries: int, like: Tensor) -> bool:
    """Whether tables with so many ``entries`` each are best blended. A few are quickly built.
    Blending many is quick only in float32 on a CPU."""
    is_quick = like.device.type == "cpu" and like.dtype == torch.float32
    is_shared = is_quick and members > _LISTED_ORDERS and entries <= _MOST_SHARED_ENTRIES
    return (members == 1 or is_shared) and extremes.least_q >= 2.0**_LEAST_BLENDED_OCTAVE


def _blended(nu: Tensor, least_nu: float, layout: _Layout) -> Tensor:
    """The tables from cached series in the order, for half an octave of orders each.

    A table is analytic in its order, so it is sum_k C_k cos(k arccos x), where x in [-1, 1] is the
    order's place in its half octave. That takes a few torch calls, and building a table sixty.
    """
    if nu.numel() == 1:
        low, high = _half_octave(least_nu)
        degrees, series = _series_in_order(low, nu.device, layout, torch.float64)
        angle = math.acos((2 * least_nu - low - high) / (high - low))
        blend = ((degrees * angle).cos_() @ series).to(layout.dtype)
    else:
        mantissas, exponents = nu.reshape(-1).frexp()
        quarters = (4 * mantissas).floor()
        lows, cells = torch.ldexp(quarters / 4, exponents).unique(return_inverse=True)
        found = [_series_in_order(low, nu.device, layout, layout.dtype) for low in lows.tolist()]
        degrees, series = found[0][0], torch.cat([each for _, each in found])
        terms = torch.outer((8 * mantissas - 2 * quarters - 1).acos(), degrees).cos_()
        rows = len(degrees) * cells[:, None] + torch.arange(len(degrees), device=nu.device)
        blend = embedding_bag(rows, series, mode="sum", per_sample_weights=terms.to(series))
    table = blend.view(*nu.shape, layout.degree + 1, len(layout.derivatives), -1)
    return table.movedim((-3, -2), (0, 1)).to(layout.device)


@cached
def _series_in_order(
    low: float, device: torch.device, layout: _Layout, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The degrees k, and the flattened C_k as rows, for the half octave from ``low``. The highest
    is first, so that small terms are added first."""
    high = _half_octave(low)[1]
    places = torch.tensor(nodes(_BLEND_DEGREE), dtype=torch.float64, device=device)
    wide = layout._replace(dtype=torch.float64, device=device)
    rule = _Rule.of(low, high, layout.grid.first)
    tables = _coefficients(low + (high - low) * (1 + places) / 2, wide, rule)
    tables = tables.movedim(2, 0).flatten(1)
    degrees = torch.arange(_BLEND_DEGREE, -1, -1, dtype=torch.float64, device=device)
    # Fitting differences keeps exact what no order changes, such as the 1 at q = 0.
    middle = tables[_BLEND_DEGREE // 2]
    series = torch.outer(places.acos(), degrees).cos().inverse() @ (tables - middle)
    series[-1] += middle
    # Subnormal numbers would make each product many times slower.
    return degrees, series.masked_fill_(series.abs() < _NEGLIGIBLE, 0).to(dtype)


@cached
def _kept_coefficients(
    orders: tuple[float, ...], shape: torch.Size, device: torch.device, layout: _Layout, rule: _Rule
) -> Tensor:
    nu = torch.tensor(orders, dtype=torch.float64, device=device).view(shape)
    return _coefficients(nu, layout, rule)


def _coefficients(nu: Tensor, layout: _Layout, rule: _Rule) -> Tensor:
    """The table's polynomial coefficients, (powers, derivatives, *nu.shape, pieces)."""
    (orders, grid, degree, dtype, device), (steps, window, top) = layout, rule
    start = grid.first - 1 - _NARROWEST
    lowest = min(start, -_NORMALISER_OCTAVES)
    highest = max(start + grid.octaves - 1 + window, top)
    weights = _weights(nu, orders, lowest * steps, highest * steps, steps)
    windows = weights[..., (start - lowest) * steps :].unfold(-1, window * steps, steps)
    windows = windows[..., : grid.octaves, :].flatten(0, -3)
    gaussians = _gaussians(steps, window, grid.bits, degree, nu.device)
    members = max(1, 8 * chunk_size(nu.device) // (grid.octaves * window * steps))  # bounds a copy
    parts = [part.flatten(0, 1) @ gaussians for part in windows.split(members)]
    products = torch.cat(parts) if len(parts) > 1 else parts[0]
    products = products.view(len(orders), *nu.shape, grid.octaves, degree + 1, -1).movedim(-2, 0)

    table = products.new_zeros(*products.shape[:-2], (grid.octaves << grid.bits) + 2, dtype=dtype)
    table[..., 1:-1].unflatten(-1, (grid.octaves, -1)).copy_(products)
    at_origin = table[0, ..., 0]
    for index, (a, b) in enumerate(orders):
        if b:
            at_origin[index] = origin_derivative(nu, a, b) * 0.5**b
        elif a == 0:
            at_origin[index] = 1
    return table.to(device)


def _degree(dtype: torch.dtype, bits: int) -> int:
    """The least degree of the pieces that reaches rounding.

    Interpolating exp(-c q) errs by at most 0.2 * 2^-((bits + 1) (degree + 1) + degree), for any c.
    """
    return math.ceil((FORMATS[dtype][1] - bits - 1) / (bits + 2))


def _cheapest_bits(dtype: torch.dtype, window_entries: int, entries: int, members: int) -> int:
    lookups = _ENTRY_COST * entries + _CALL_COST / members
    choices = range(_LEAST_BITS[dtype], 10)
    return min(choices, key=lambda b: (_degree(dtype, b) + 1) * ((window_entries << b) + lookups))


@cached
def _integrands(
    rows: tuple[tuple[int, int], ...], start: int, stop: int, steps: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The score at the nodes, and for each of ``rows`` the rest of the exponent and the factor. The
    integrand for (a, b) is exp(nu score - b u) score^a (-1/2)^b. The normaliser has b = -1."""
    u = torch.arange(start, stop, dtype=torch.float64, device=device) * (LOG2 / steps)
    # The score is capped where the weight is zero anyway, so that its powers stay finite.
    score = -excess(u).clamp_(max=1e20)
    factors = [score**a * (-0.5) ** max(b, 0) for a, b in rows]
    return score, torch.stack([-b * u for _, b in rows]), torch.stack(factors)


def _weights(nu: Tensor, orders: Orders, start: int, stop: int, steps: int) -> Tensor:
    """The mixture's weights for each derivative: shape (orders, *nu.shape, nodes)."""
    most = {b: max(a for a, other in orders if other == b) for _, b in orders}
    most[-1] = max(most.values())
    rows = tuple((a, b) for b, highest in most.items() for a in range(highest + 1))
    score, offsets, factors = _integrands(rows, start, stop, steps, nu.device)
    integrands = _exp(torch.addcmul(offsets, nu[..., None, None], score)).mul_(factors)
    bottom = integrands[..., -most[-1] - 1 :, :].sum(-1, keepdim=True).unbind(-2)
    by_row = dict(zip(rows, integrands.unbind(-2), strict=True))
    by_b = {
        b: quotient_derivatives([by_row[a, b] for a in range(highest + 1)], bottom)
        for b, highest in most.items()
        if b >= 0
    }
    return torch.stack([by_b[b][a] for a, b in orders])


def _exp(exponent: Tensor) -> Tensor:
    """exp, held above the subnormals, where it and all that follows is ten times slower."""
    return exponent.clamp_(min=-500).exp_()


@cached
def _gaussians(steps: int, window: int, bits: int, degree: int, device: torch.device) -> Tensor:
    """The Gaussians' polynomials. Row j holds the coefficients, by power and piece, of exp(-m
    2^(_NARROWEST - j / steps)) as a function of the mantissa m."""
    grid = Grid(0, 1, bits)
    j = torch.arange(window * steps, dtype=torch.float64, device=device)
    rates = torch.exp2(_NARROWEST - j / steps)[:, None]
    changes = torch.expm1(-rates * rates.new_tensor(nodes(degree)) * grid.half_width)
    shape = changes @ interpolation_matrix(degree, device).T
    shape[:, 0] += 1
    shape /= rates.new_tensor([grid.half_width**k for k in range(degree + 1)])
    return (shape[:, :, None] * torch.exp(-rates * grid.middles(device))[:, None]).flatten(1)


def read_extremes(nu: Tensor, q_range: Tensor) -> Extremes:
    """The extremes of ``nu`` and of a ``positive_range`` of q, in one host synchronisation."""
    is_few = nu.numel() <= _LISTED_ORDERS
    orders = nu.reshape(-1) if is_few else torch.stack(nu.aminmax())
    *listed, least_q, greatest_q = torch.cat([orders, q_range.to(nu.device)]).tolist()
    if any(map(math.isnan, listed)):
        listed = [math.nan]
    kept = tuple(listed) if is_few else None
    return Extremes(min(listed), max(listed), least_q, greatest_q, kept)


def tabulable(extremes: Extremes) -> bool:
    in_range = extremes.least_nu >= MIN_ORDER and extremes.greatest_nu <= MAX_ORDER
    return in_range and not math.isnan(extremes.greatest_q)


def table_for(
    nu: Tensor, q: Tensor, orders: Orders, bits: int | None = None
) -> MixtureTable | None:
    """A table for orders (members, 1) and their rows of ``q``, or None if none can serve them."""
    extremes = read_extremes(nu, positive_range(q.split(chunk_size(q.device), dim=-1)))
    if not tabulable(extremes) or q.amin() < 0:
        return None
    return MixtureTable(nu, orders, extremes, q.shape[-1], q, bits, "same")


def fill_from(table: MixtureTable, q: Tensor, out: Tensor) -> None:
    """Look up ``q`` (members, entries) into ``out`` (derivatives, members, entries)."""
    size = chunk_size(q.device)
    for part, targets in zip(in_rows(q, size), in_rows(out, size), strict=True):
        located = table.grid.locate(part)
        for coefficients, target in zip(table.coefficients.unbind(1), targets, strict=True):
            look_up(coefficients, *located, target)
