"""Edges of the domain, and their effect on other elements."""

import math

import mpmath
import pytest
import scipy.special
import torch

import torch_besselk as tb
from tests.reference import MPMATH, assert_close, derivative, double, exact

INF, NAN = math.inf, math.nan


def test_limits_follow_scipy():
    nu, x = double([[0.0], [-1.5], [3.0]]), double([0.0, INF, -1.0, NAN, -INF])
    expected = scipy.special.kv(nu.numpy(), x.numpy())
    assert_close(tb.besselk(nu, x), expected)
    assert tb.besselk(NAN, x).isnan().all()
    assert_close(tb.scaled_besselk(nu, x), expected)
    assert_close(tb.log_besselk(nu, x), double(expected).log())


def test_second_derivative_at_order_zero():
    for x in (0.01, 2.0, 80.0):
        assert derivative(tb.besselk, double(0.0), double(x), 1, 0) == 0
        got = derivative(tb.besselk, double(0.0), double(x), 2, 0)
        assert_close(got, exact("besselk", 0, x, 2), rtol=1e-13)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.0, 2.0, 7.3])
def test_xv_at_zero(nu):
    for a in range(4):
        expected = float(mpmath.diff(lambda v: 2 ** (v - 1) * mpmath.gamma(v), nu, a))
        assert_close(derivative(tb.besselk_xv, double(nu), double(0.0), a, 0), expected, 1e-13)


def test_matern_at_zero():
    nu, zero = double([0.05, 0.5, 1.0, 2.5, 5.0]), double(0.0)
    assert tb.matern_correlation(nu, 0).tolist() == [1] * 5
    for a, b in [(1, 0), (2, 0), (0, 1), (1, 1)]:
        assert derivative(tb.matern_correlation, nu, zero, a, b).tolist() == [0] * 5
    assert_close(derivative(tb.matern_correlation, nu[3:], zero, 0, 2), [-5 / 3, -5 / 4], 1e-15)
    assert_close(derivative(tb.matern_correlation, nu[3:], zero, 1, 2), [4 / 9, 1 / 16], 1e-14)


def test_matern_outside_its_domain():
    got = tb.matern_correlation(
        double([0, -1, NAN, 1, 1, 1, 1]), double([1, 1, 0, -1, NAN, INF, 1e200])
    )
    assert_close(got, [NAN] * 5 + [0, 0])


@pytest.mark.parametrize("name", MPMATH)
@pytest.mark.parametrize("count", [5, 20_000])
def test_masked_elements_spoil_nothing(name, count, device):
    function = getattr(tb, name)
    good = torch.linspace(0.5, 3, count, dtype=torch.float64, device=device)
    bad = double([0.0, INF, -1.0, NAN, 1e-300, 1e300], device=device)

    def derivatives(x):
        nu, x = double(2.3, device=device).requires_grad_(), x.clone().requires_grad_()
        total = function(nu, x)[:count].sum()
        first = torch.autograd.grad(total, (nu, x), create_graph=True)
        second = torch.autograd.grad(first[0], (nu, x))
        assert not first[1][count:].any() and not second[1][count:].any()
        return torch.cat([t.reshape(-1)[:count] for t in (total, *first, *second)])

    with torch.autograd.set_detect_anomaly(True):
        assert_close(derivatives(torch.cat([good, bad])), derivatives(good), 1e-13, 1e-14)


@pytest.mark.parametrize("name", MPMATH)
def test_no_nan_anywhere_in_the_domain(name):
    values = [5e-324, 1e-300, 1e-150, 1e-20, 1e-3, 1.0, 30.0, 1e5, 1e20, 1e150, 1e300]
    nu, x = double(values[1:])[:, None], double(values)
    for a, b in [(0, 0), (1, 0), (0, 1), (2, 0)]:
        if name == "matern_correlation":
            nu = nu[nu >= 1e-20, None]
        got = derivative(getattr(tb, name), nu, x, a, b)
        assert not got.isnan().any(), (a, b, [(nu[i], x[j]) for i, j in got.isnan().nonzero()])


@pytest.mark.parametrize(("x", "limit"), [(1e308, INF), (1.7e308, 0.0)])
def test_order_and_argument_whose_radius_overflows(x, limit):
    """Here the leading term of DLMF 10.41.4 is log K to rounding."""
    nu, ratio = 1.7e308, x / 1.7e308
    slopes = {(1, 0): math.asinh(1 / ratio), (0, 1): -math.hypot(1, 1 / ratio)}
    log_k = nu * (slopes[1, 0] - math.hypot(1, ratio))
    for (a, b), expected in {(0, 0): log_k, **slopes}.items():
        pair = double(nu), double(x)
        assert_close(derivative(tb.log_besselk, *pair, a, b), expected, rtol=1e-14)
        assert derivative(tb.besselk, *pair, a, b) == (-1) ** b * limit
        assert derivative(tb.scaled_besselk, *pair, a, b) == (-1) ** b * INF
