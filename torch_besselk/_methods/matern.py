"""The Matérn correlation, one order an element, as a ratio of two of K's integrals.

With s = r^2 / 2, it is a mixture of Gaussians over a Gamma distribution (from DLMF 10.32.10):

    M = I(s, 0) / I(0, -1),      I(s, k) = int exp(-nu excess(u) - k u - s e^-u) du.

No Gamma function or power of z appears, so nothing large cancels, whatever the order. An
s-derivative raises k by one, and a nu-derivative puts -excess(u) under the integral sign.
"""

import math
from functools import partial, reduce

import torch
from torch import Tensor

from .centred_nodes import moments
from .cumulants import from_cumulants, half_square_chain, quotient_derivatives, shifted
from .dispatch import Partition, constant, dispatch
from .peak import Peak, excess, times_exp

# The correlation is within r^4 / nu of exp(-r^2 / 2), so larger orders, and inf, are the same.
_GAUSSIAN_ORDER = 1e30
# The correlation underflows long before r or sqrt(2 nu) r is this large, and their squares do not.
_FAR = 1e100


def matern_partial(nu: Tensor, x: Tensor, a: int, b: int, squared: bool) -> Tensor:
    """The a-th derivative in nu and b-th in x, where x is r, or r^2 if ``squared``."""
    nu = nu.clamp(max=_GAUSSIAN_ORDER)
    r = x.sqrt() if squared else x
    # Terms (k, c, p): the derivative is the sum of c r^p d^kM/ds^k.
    if squared:
        terms = [(b, 0.5**b, 0)]
    else:
        terms = [(k, float(count), 2 * k - b) for k, count in half_square_chain(b)]
    valid = nu > 0
    partition: Partition = [
        (valid & (r == 0), partial(_at_origin, a=a, term=terms[0])),
        (valid & (r > _FAR) & (r * nu.sqrt() > 1e4), constant(0.0)),
        (valid & (r > 0), partial(_by_quadrature, a=a, terms=terms)),
    ]
    result = dispatch(partition, constant(math.nan), nu, r)
    return result.clamp_(max=1) if a == b == 0 else result


def origin_derivative(nu: Tensor, a: int, k: int) -> Tensor:
    """The a-th nu-derivative of d^kM/ds^k at s = 0, which is the product of -nu / (nu - j) over
    j = 1..k. Where that is infinite, for nu <= k, the result is 0."""
    if k == 0:
        return torch.full_like(nu, a == 0)
    steps = range(1, k + 1)
    value = reduce(torch.mul, (nu / (j - nu) for j in steps))
    cumulants = [
        (-1) ** n * math.factorial(n) * sum(nu ** -(n + 1) - (nu - j) ** -(n + 1) for j in steps)
        for n in range(a)
    ]
    return (value * from_cumulants(cumulants, nu) if a else value).masked_fill_(nu <= k, 0)


def _at_origin(nu: Tensor, r: Tensor, a: int, term: tuple[int, float, int]) -> Tensor:
    k, coefficient, power = term
    return torch.zeros_like(r) if power else coefficient * origin_derivative(nu, a, k)


def _by_quadrature(nu: Tensor, r: Tensor, a: int, terms: list[tuple[int, float, int]]) -> Tensor:
    distinct, copies = nu.unique_consecutive(return_inverse=True)
    bottom, log_bottom = _integrals(distinct, torch.zeros_like(distinct), -1, a)
    bottom, log_bottom = [moment[copies] for moment in bottom], log_bottom[copies]
    total = torch.zeros_like(r)
    for k, coefficient, power in terms:
        top, log_top = _integrals(nu, r, k, a)
        log_rest = power * r.log() - log_bottom if power else -log_bottom
        ratio = quotient_derivatives(top, bottom)[a]
        total = total + (-1) ** k * coefficient * times_exp(ratio, log_top, log_rest)
    return total


def _integrals(nu: Tensor, r: Tensor, k: int, a: int) -> tuple[list[Tensor], Tensor]:
    """The nu-derivatives of I(r^2 / 2, k) up to order a, over a height whose log comes second."""
    z = (2 * nu).sqrt() * r
    peak = Peak(nu - k, z if k < 0 else z.clamp(min=math.ulp(0)))
    # For nu < k the integrand is the mirror image of the one for order k - nu.
    mirrored = peak.nu < 0
    rise, fall = peak.rise.where(~mirrored, peak.fall), peak.fall.where(~mirrored, peak.rise)
    log_rise = torch.where(mirrored, peak.log_fall, peak.log_rise)
    growth = (fall - k) / nu  # e^u - 1 at the peak
    location = torch.where(growth > -0.5, growth.log1p(), log_rise - nu.log())
    drop = excess(location)
    log_height = -nu * drop - k * location - fall
    if a == 0:
        return [moments(peak)[0, 0]], log_height
    # excess(location + u) = drop + growth u + (1 + growth) excess(u)
    curvature, zero = rise / nu, torch.zeros_like(nu)
    statistic = torch.where(
        mirrored[:, None],
        torch.stack([growth, zero, -curvature], 1),
        torch.stack([-growth, -curvature, zero], 1),
    )
    raw = moments(peak, 0, a, statistic)[0]
    return [shifted(raw[: j + 1], -drop) for j in range(a + 1)], log_height
