"""K_nu(x) and its rescalings on one core: the default partition, and moments for derivatives."""

import math
from functools import partial

import torch
from torch import Tensor

from .asymptotic import uniform_sum
from .centred_nodes import moments
from .cumulants import from_cumulants, half_square_chain, joint_cumulant, shifted
from .dispatch import Method, Partition, constant, dispatch
from .fixed_nodes import EDGES, MAX_DERIVATIVES, MAX_ORDER, covers, trapezoid
from .half_line import half_line_moments, is_near_zero
from .log_expansion import MAX_RATIO, MIN_X, log_expansion
from .log_slope import log_slope_derivative
from .peak import LOG2, Peak, times_exp
from .series import temme_series

# Temme's series serves x below the fixed nodes' region, where the next term is below 1e-17.
_TEMME_TERMS = 3
# (2 / x)^order stays far from overflow above this, so every rescaling can start from plain K.
TEMME_MIN_X = 1e-20
# From this hypot(nu, x) on, the first term left out of the uniform expansion is below 2e-17.
UNIFORM_MIN_RADIUS, _UNIFORM_TERMS = 50.0, 11
# Where hypot(nu, x) overflows, both exceed 1e300. Divided by this, they are in range and still
# huge.
_SHRINK = 2.0**64


class Plain:
    """K_nu(x). Subclasses say how their rescaling differs."""

    times_exp_x = False

    def from_plain(self, k: Tensor, nu: Tensor, x: Tensor) -> Tensor:
        return k

    def from_peak(self, integral: Tensor, peak: Peak, x_power: int = 0) -> Tensor:
        """The result, times x^x_power, for K = integral * the peak's height."""
        m, high, low = peak.height(self.times_exp_x)
        return times_exp(m * integral, high, low + x_power * peak.log_x if x_power else low)

    def derivative(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        """The a-th derivative in nu and b-th in x, for a finite order and 0 < x < inf."""

        def centred(order: Tensor, x: Tensor) -> Tensor:
            peak = Peak(order, x)
            return self.from_moments(moments(peak, a, b), peak, a, b)

        def on_half_line(order: Tensor, x: Tensor) -> Tensor:
            peak = Peak(torch.zeros_like(order), x)
            return self.from_moments(half_line_moments(order, x, a, b), peak, a, b)

        return reflect(_by_either_rule(centred, on_half_line, nu.abs(), x, a), nu, a)

    def from_moments(self, raw: Tensor, peak: Peak, a: int, b: int) -> Tensor:
        """The derivative from the integrand's moments about its peak. Each derivative in nu puts t
        under the integral sign, and each in x puts -cosh t."""
        x = peak.x
        in_nu = shifted(raw, peak.location)
        if b == 0:
            return self.from_peak(in_nu[0], peak)
        decay = peak.radius_minus_x if self.times_exp_x else peak.radius
        # Dividing before raising to the power b keeps the factor in range for a large x.
        unit = x.clamp(min=1)
        in_x = shifted([moment / unit**j for j, moment in enumerate(in_nu)], -decay / unit)
        return _over_power(self.from_peak(in_x, peak), x / unit, b)

    def from_shrunk(self, shrunk: Tensor, a: int, b: int) -> Tensor:
        """The result, from that at (nu, x) / _SHRINK. Both are 0, or both are infinite."""
        return shrunk

    def at_zero(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        return reflect(torch.full_like(x, (-1) ** b * math.inf), nu, a)

    def at_infinity(self, a: int, b: int) -> float:
        return 0.0

    def at_infinite_order(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        return Plain.at_zero(self, nu, x, a, b)


class Scaled(Plain):
    """e^x K_nu(x)."""

    times_exp_x = True

    def from_plain(self, k: Tensor, nu: Tensor, x: Tensor) -> Tensor:
        return k * x.exp()


class Logarithm(Plain):
    """log K_nu(x), whose derivatives are cumulants where those of K are moments."""

    def from_plain(self, k: Tensor, nu: Tensor, x: Tensor) -> Tensor:
        return k.log()

    def from_peak(self, integral: Tensor, peak: Peak, x_power: int = 0) -> Tensor:
        m, high, low = peak.height(shift=False)
        return (m * integral).log() + high + low

    def derivative(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        by_quadrature = partial(super().derivative, a=a, b=b)
        if a == 0:
            return by_quadrature(nu, x)
        far = (x >= MIN_X) & (nu.abs() <= MAX_RATIO * x)
        partition: list[tuple[Tensor, Method]] = [(far, partial(log_expansion, a=a, b=b))]
        if a >= 2 and b >= 1:
            # Here K is nearly a power of x. At large orders, log K at nu and nu - 1 would cancel.
            power_like = (x < 1) & ~is_near_zero(nu, x) & (nu.abs() <= MAX_ORDER)
            partition.append((power_like, partial(_by_log_slope, a=a, b=b)))
        return dispatch(partition, by_quadrature, nu, x)

    def from_moments(self, raw: Tensor, peak: Peak, a: int, b: int) -> Tensor:
        cumulant = joint_cumulant(raw / raw[0, 0], a, b)
        if a + b == 1:
            cumulant = cumulant + (peak.location if a else -peak.radius)
        return _over_power(cumulant, peak.x, b)

    def from_shrunk(self, shrunk: Tensor, a: int, b: int) -> Tensor:
        """The result, by scaling. To rounding, log K is nu asinh(nu / x) - hypot(nu, x), which is
        homogeneous of degree 1."""
        return shrunk * _SHRINK ** (1 - a - b)

    def at_zero(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        if a >= 2 and b == 0:
            return reflect(polygamma(a - 1, nu.abs()), nu, a)
        # log K is log Gamma(|nu|) - |nu| log x + ..., with a correction of order x^(2 |nu|).
        return super().at_zero(nu, x, a, b) if a < 2 else torch.full_like(x, math.nan)

    def at_infinity(self, a: int, b: int) -> float:
        return {(0, 0): -math.inf, (0, 1): -1.0}.get((a, b), 0.0)


class Power(Plain):
    """x^nu K_nu(x), for which d/dx is -x times the same function at order nu - 1 (DLMF 10.29.4).

    The product rule would lose every digit of that derivative near x = 0.
    """

    def from_plain(self, k: Tensor, nu: Tensor, x: Tensor) -> Tensor:
        return k * x.pow(nu)

    def from_peak(self, integral: Tensor, peak: Peak, x_power: int = 0) -> Tensor:
        # x^nu times the height is (radius + nu)^nu e^-radius, with no large terms to cancel.
        growth = peak.nu * self._log_base(peak)
        base = 2 * torch.where(peak.nu < 0, peak.fall, peak.rise)
        by_power = (growth.abs() < 600) & (base > 1e-300)
        low = growth.masked_fill(by_power, 0) - peak.radius_minus_x + x_power * peak.log_x
        return times_exp(integral * torch.where(by_power, base, 1.0).pow(peak.nu), -peak.x, low)

    def _log_base(self, peak: Peak) -> Tensor:
        return torch.where(peak.nu < 0, peak.log_fall, peak.log_rise) + LOG2

    def derivative(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        total = torch.zeros_like(x)
        for k, count in half_square_chain(b):
            centred = partial(self._centred, a=a, x_power=2 * k - b)
            on_half_line = partial(self._on_half_line, a=a, x_power=2 * k - b)
            total = total + (-1) ** k * count * _by_either_rule(centred, on_half_line, nu - k, x, a)
        return total

    def _centred(self, nu: Tensor, x: Tensor, a: int, x_power: int) -> Tensor:
        """x^x_power times the a-th derivative in nu, which puts (t + log x)^a in the integrand."""
        peak = Peak(nu, x)
        flip = torch.where(nu < 0, -1, 1)
        raw = [moment * flip**i for i, moment in enumerate(moments(peak, a)[:, 0])]
        return self.from_peak(shifted(raw, self._log_base(peak)), peak, x_power)

    def _on_half_line(self, nu: Tensor, x: Tensor, a: int, x_power: int) -> Tensor:
        """``_centred``'s result from moments about t = 0. Near x = 1 only the odd ones are left."""
        log_x = x.log()
        integral = shifted(half_line_moments(nu, x, a)[:, 0], log_x)
        power = x.pow(nu).clamp_(max=1e200)  # at these orders, e^-x underflows long before that
        return times_exp(integral * power, -x, x_power * log_x)

    def at_zero(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        """The derivative at x = 0, from the limit 2^(nu - 1) Gamma(nu) (DLMF 10.30.2). As for the
        Matérn correlation, a derivative in x that does not exist is 0."""
        k, count = half_square_chain(b)[0]
        order = nu - k
        cumulants = [polygamma(n, order) + (LOG2 if n == 0 else 0) for n in range(a)]
        value = torch.exp(order.lgamma() + (order - 1) * LOG2) * from_cumulants(cumulants, nu)
        value = torch.where((order > 0) & (b % 2 == 0), (-1) ** k * count * value, 0.0)
        return torch.where(nu > 0, value, (-1) ** (a + b) * math.inf)

    def at_infinite_order(self, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
        return torch.full_like(x, math.inf if a == b == 0 else math.nan)


FORMS = {"besselk": Plain(), "scaled": Scaled(), "log": Logarithm(), "xv": Power()}


def bessel_partial(form: Plain, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """The a-th derivative in nu and b-th in x of ``form``, for 1-D float64 tensors."""
    anywhere = partial(_anywhere, form, a=a, b=b)
    if a + b > (MAX_DERIVATIVES if type(form) is Plain else 0):
        return anywhere(nu, x)
    # Both methods group their elements and make their own chunks; a whole input fills them better.
    partition = [(covers(nu, x), partial(_by_trapezoid, form, a=a, b=b))]
    return dispatch(partition, anywhere, nu, x, in_chunks=False)


def _anywhere(form: Plain, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """The partition outside the fixed nodes. It comes second, so most elements skip its masks."""
    order = nu.abs()
    finite_order, finite_x = order < math.inf, x < math.inf
    regular = (x > 0) & finite_x & finite_order
    large = regular & (torch.addcmul(nu * nu, x, x) >= UNIFORM_MIN_RADIUS**2)
    methods: Partition = [(regular, partial(form.derivative, a=a, b=b))]
    if a == b == 0:
        small = (order <= MAX_ORDER) & (x >= TEMME_MIN_X) & (x < EDGES[0])
        methods = [
            (small, partial(_by_temme, form)),
            (large, partial(_by_uniform_expansion, form)),
            (regular, partial(_by_quadrature, form)),
        ]
    limits: Partition = [
        ((x == 0) & finite_order, partial(form.at_zero, a=a, b=b)),
        ((x == math.inf) & finite_order, constant(form.at_infinity(a, b))),
        ((x >= 0) & finite_x & (order == math.inf), partial(form.at_infinite_order, a=a, b=b)),
    ]
    huge = regular & (torch.hypot(nu, x) == math.inf)
    partition: Partition = [(huge, partial(_by_shrinking, form, a=a, b=b)), *methods, *limits]
    return dispatch(partition, constant(math.nan), nu, x)


def _by_shrinking(form: Plain, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    return form.from_shrunk(_anywhere(form, nu / _SHRINK, x / _SHRINK, a, b), a, b)


def _by_either_rule(centred: Method, on_half_line: Method, nu: Tensor, x: Tensor, a: int) -> Tensor:
    """The a-th derivative by the ``centred`` rule, or ``on_half_line`` where that would cancel,
    which is only in an odd derivative at an order near 0."""
    if a % 2 == 0:
        return centred(nu, x)
    return dispatch([(is_near_zero(nu, x), on_half_line)], centred, nu, x)


def _by_trapezoid(form: Plain, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    return form.from_plain(reflect(trapezoid(nu.abs(), x, a, b), nu, a), nu, x)


def _by_log_slope(nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    return reflect(log_slope_derivative(nu.abs(), x, a, b), nu, a)


def _by_temme(form: Plain, nu: Tensor, x: Tensor) -> Tensor:
    return form.from_plain(temme_series(nu.abs(), x, _TEMME_TERMS), nu, x)


def _by_uniform_expansion(form: Plain, nu: Tensor, x: Tensor) -> Tensor:
    peak = Peak(nu, x)
    return form.from_peak(uniform_sum(peak.order, peak.radius, _UNIFORM_TERMS), peak)


def _by_quadrature(form: Plain, nu: Tensor, x: Tensor) -> Tensor:
    peak = Peak(nu, x)
    return form.from_peak(moments(peak)[0, 0], peak)


def reflect(derivative: Tensor, nu: Tensor, a: int) -> Tensor:
    """The a-th derivative of an even function at nu, from that at |nu|."""
    return (derivative * nu.sign()).masked_fill_(nu == 0, 0) if a % 2 else derivative


def _over_power(value: Tensor, x: Tensor, b: int) -> Tensor:
    """value / x^b, where x^b alone might underflow."""
    for _ in range(b):
        value = value / x
    return value


def polygamma(n: int, z: Tensor) -> Tensor:
    """The polygamma function by DLMF 25.11.12, since torch's trigamma has only ten digits."""
    if n == 0:
        return z.digamma()
    return (-1) ** (n + 1) * math.factorial(n) * torch.special.zeta(z.new_full((), n + 1), z)
