"""Power series for K_nu(x) at small x and nu >= 0, as plain differentiable torch code."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Taylor coefficients of 1 / Gamma(1 + mu), from mpmath.taylor(lambda m: rgamma(1 + m), 0, 21).
# The first one left out adds 5e-21 at |mu| = 1/2, and 1e-17 to the second derivative.
_RECIPROCAL_GAMMA = (
    1.0,
    0.5772156649015329,
    -0.6558780715202539,
    -0.04200263503409524,
    0.16653861138229148,
    -0.04219773455554433,
    -0.009621971527876973,
    0.0072189432466631,
    -0.0011651675918590652,
    -0.00021524167411495098,
    0.0001280502823881162,
    -2.013485478078824e-05,
    -1.2504934821426706e-06,
    1.133027231981696e-06,
    -2.056338416977607e-07,
    6.116095104481416e-09,
    5.002007644469223e-09,
    -1.18127457048702e-09,
    1.0434267116911005e-10,
    7.782263439905071e-12,
    -3.696805618642206e-12,
    5.100370287454476e-13,
)
# sinh(s) / s in powers of s^2, to rounding for |s| < 1; beyond that, e^s - e^-s does not cancel.
_SINHC = tuple(1 / math.factorial(2 * k + 1) for k in range(10))


def horner(coefficients: Sequence[float], t: Tensor) -> Tensor:
    """The polynomial with these coefficients, lowest power first."""
    total = torch.full_like(t, coefficients[-1])
    out = None if t.requires_grad else total
    for coefficient in coefficients[-2::-1]:
        total = torch.addcmul(t.new_full((), coefficient), total, t, out=out)
    return total


def _temme_gammas(mu: Tensor) -> tuple[Tensor, Tensor]:
    """Temme's Gamma_1 and Gamma_2, for which 1 / Gamma(1 +- mu) = Gamma_2 -+ mu Gamma_1."""
    square = mu * mu
    return -horner(_RECIPROCAL_GAMMA[1::2], square), horner(_RECIPROCAL_GAMMA[::2], square)


def direct_series(nu: Tensor, x: Tensor, terms: int) -> Tensor:
    """K_nu = (pi / 2) (I_-nu - I_nu) / sin(pi nu), summed from DLMF 10.25.2.

    The halves cancel by a factor e^(2x), and further near integer orders. I_-nu gets round(nu)
    more terms than I_nu, so that both stop at the same power of x.
    """
    whole = nu.detach().round()
    steps = int(whole.max())
    mu, half = nu - whole, x * 0.5
    gamma1, gamma2 = _temme_gammas(mu)
    # Gamma(1 + nu) (x/2)^-nu, built a factor at a time so that it overflows only when K does.
    leading = half.pow(-mu) / (gamma2 - mu * gamma1)
    for j in range(1, steps + 1):
        leading = leading * torch.where(j <= whole, (mu + j) / half, 1.0)
    sine = torch.sin(math.pi * mu) * (1 - 2 * (whole % 2))
    singular, regular = leading / (2 * nu), -math.pi / (2 * sine * leading)
    total, step = singular + regular, half * half
    for k in range(1, terms + steps + 1):
        singular = singular * (step * (k <= terms + whole) / (k * (k - nu)))
        regular = regular * (step * (k <= terms) / (k * (k + nu)))
        total = total + singular + regular
    return total


def temme_series(nu: Tensor, x: Tensor, terms: int) -> Tensor:
    """Temme's (1975) series for K_mu and K_(mu+1), mu = nu - round(nu), then the recurrence.

    It has no branch at mu = 0, so integer orders keep their derivatives. It cancels by e^(2x).
    """
    whole = nu.detach().round()
    mu, half = nu - whole, x * 0.5
    f, p, q = _temme_start(mu, half)
    # f, p and q carry the factor (x^2 / 4)^j / j! of their term. Updating in place keeps them in
    # cache, and suits autograd since no other operation saves them.
    low, high, step, square = f.clone(), p.clone(), half * half, mu * mu
    one = torch.ones_like(mu)
    for j in range(1, terms + 1):
        scale = step / (j * j - square)
        f.add_(p, alpha=1 / j).add_(q, alpha=1 / j).mul_(scale)
        p.mul_(one.add(mu, alpha=1 / j)).mul_(scale)
        q.mul_(one.sub(mu, alpha=1 / j)).mul_(scale)
        low.add_(f)
        high.add_(p).sub_(f, alpha=j)
    return _raise_order(low, high / half, mu, whole, half)


def even_temme_series(nu: Tensor, x: Tensor, terms: int) -> Tensor:
    """Temme's series for nu <= 1/2, term for term, with every quantity even in nu.

    His p and q swap with the sign of nu, so their odd derivatives cancel near 0. In their place,
    s = p + q and d = nu (p - q) follow, with f,

        (f, s, d)_j = (j f + s,  j s + d,  j d + nu^2 s)_(j-1) / (j^2 - nu^2).
    """
    half, square = x * 0.5, nu * nu
    gamma1, gamma2 = _temme_gammas(nu)
    log_inverse = -half.log()
    sigma = nu * log_inverse
    cosh, sinh = sigma.cosh(), sigma.sinh()
    scale = (gamma2 * gamma2 - square * gamma1 * gamma1).reciprocal()
    f = (gamma1 * cosh + gamma2 * log_inverse * _sinhc(sigma, 2 * sinh)) * scale
    s = (gamma2 * cosh + gamma1 * nu * sinh) * scale
    d = (gamma2 * nu * sinh + gamma1 * square * cosh) * scale
    total, step = f, half * half
    for j in range(1, terms + 1):
        scale = step / (j * (j * j - square))  # with the factor (x^2 / 4)^j / j! of the term
        f, s, d = (j * f + s) * scale, (j * s + d) * scale, (j * d + square * s) * scale
        total = total + f
    return total


def _sinhc(sigma: Tensor, twice_sinh: Tensor) -> Tensor:
    """sinh(sigma) / sigma, with its derivatives at 0."""
    far = sigma.detach().abs().floor_().clamp_(max=1)
    # Blending with weights 0 and 1 is exact; the offset keeps the unused quotient finite.
    quotient = (twice_sinh / sigma.add(1 - far, alpha=2)).mul_(0.5)
    return torch.lerp(horner(_SINHC, sigma * sigma), quotient, far)


def _temme_start(mu: Tensor, half: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Temme's f_0, p_0 and q_0 at x = 2 half."""
    gamma1, gamma2 = _temme_gammas(mu)
    log_inverse, power = -half.log(), half.pow(-mu)
    sigma, inverse_power = mu * log_inverse, power.reciprocal()
    sinhc = _sinhc(sigma, power - inverse_power)
    over_plus, over_minus = gamma2 - mu * gamma1, gamma2 + mu * gamma1
    f = (power + inverse_power).mul_(gamma1).mul_(0.5).addcmul_(gamma2 * log_inverse, sinhc)
    p, q = (power / over_plus).mul_(0.5), (inverse_power / over_minus).mul_(0.5)
    return f.div_(over_plus).div_(over_minus), p, q


def _raise_order(low: Tensor, high: Tensor, mu: Tensor, whole: Tensor, half: Tensor) -> Tensor:
    """K_(mu + whole) by K_(v+1) = K_(v-1) + (2v / x) K_v (DLMF 10.29.1), which is stable upward.

    Even and odd orders are updated in turn; an element that has arrived adds zero from then on.
    """
    pair, inverse = [low, high], half.reciprocal()
    base = mu * inverse
    for j in range(1, int(whole.max())):
        factor = base.add(inverse, alpha=j).mul_((whole - j).clamp_(0, 1))
        pair[1 - j % 2] = torch.addcmul(pair[1 - j % 2], factor, pair[j % 2])
    return torch.where((whole * 0.5).frac_() == 0, pair[0], pair[1])
