"""Odd derivatives in the order, which vanish with it and must keep their relative accuracy."""

import functools
import math

import mpmath
import pytest
import torch

import torch_besselk as tb
from tests.reference import MPMATH, assert_close, derivative, double, exact

EVEN = ["besselk", "scaled_besselk", "log_besselk"]
ORDERS = [1e-280, -1e-40, 1e-12, 1e-6, -1e-3, 0.0101, 0.08, 0.3, -0.9]
# Below this order an odd function is linear to 1e-18, even on the scale 1 / log(x) of x = 1e-300.
LINEAR = 1e-12
paper = functools.partial(tb.besselk, partition=tb.PAPER_PARTITION)


@functools.cache
def precise(name, nu, x, a, b):
    """As ``exact``, with digits to spare for a derivative far smaller than the function."""
    with mpmath.workdps(45 + int((a + 1) * math.log10(max(x, 1)))):
        nu, x = mpmath.mpf(nu), mpmath.mpf(x)
        return mpmath.diff(lambda v, t: MPMATH[name](v, x * t), (nu, 1), (a, b)) / x**b


def odd(name, nu, x, a, b):
    """At |nu| <= LINEAR this holds only for an odd function of nu."""
    order = max(abs(nu), LINEAR)
    return float(precise(name, order, x, a, b) * nu / order)


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize("x", [1e-9, 0.01, 5.0, 45.0])
@pytest.mark.parametrize(("a", "b"), [(1, 0), (1, 1), (3, 0)])
def test_odd_derivatives(name, x, a, b, device):
    arguments = double(ORDERS, device=device), double(x, device=device)
    got = derivative(getattr(tb, name), *arguments, a, b)
    assert_close(got, [odd(name, nu, x, a, b) for nu in ORDERS], rtol=5e-14 if a > 1 else 5e-15)


@pytest.mark.parametrize(
    ("name", "nu", "x", "a", "b"),
    [
        ("besselk", 1e-300, 1e-300, 1, 1),
        ("besselk", 1e-300, 1e-200, 1, 2),
        ("besselk", 1e-4, 5e-324, 1, 0),
        ("besselk", 1e-9, 600.0, 1, 0),
        ("besselk", 1e-9, 2.0, 5, 0),
        ("scaled_besselk", 1e-9, 1e4, 3, 1),
        ("scaled_besselk", 1.0, 1e12, 1, 0),
        ("scaled_besselk", 40.0, 1e12, 1, 2),
        ("log_besselk", 1e-300, 1e-300, 1, 0),
        ("log_besselk", 1e-290, 1e15, 1, 0),
        ("log_besselk", 1e-5, 1e9, 3, 1),
        ("log_besselk", 0.7, 1e4, 5, 0),
        ("log_besselk", 3.4, 28.0, 4, 0),
        ("besselk_xv", 1e-300, 1.0, 1, 0),
        ("besselk_xv", -1e-7, 1.0, 3, 0),
    ],
)
def test_far_corners(name, nu, x, a, b):
    got = derivative(getattr(tb, name), double(nu), double(x), a, b)
    assert_close(got, odd(name, nu, x, a, b), rtol=1e-14)


@pytest.mark.parametrize(
    ("nu", "x", "b"),
    [(1e-9, 1 + 1e-10, 0), (1 + 1e-9, 1.0, 1), (-1e-3, 1e-40, 0), (30.0, 600.0, 0)],
)
def test_xv_where_its_order_or_a_lowered_one_is_small(nu, x, b):
    got = derivative(tb.besselk_xv, double(nu), double(x), 1, b)
    assert_close(got, exact("besselk_xv", nu, x, 1, b), rtol=5e-15)


@pytest.mark.parametrize(
    ("nu", "x", "a", "b"), [(0.09, 1e-100, 3, 1), (-0.6, 1e-9, 3, 2), (2.3, 1e-8, 2, 1)]
)
def test_mixed_derivatives_of_the_log_where_k_is_nearly_a_power(nu, x, a, b):
    got = derivative(tb.log_besselk, double(nu), double(x), a, b)
    assert_close(got, float(precise("log_besselk", nu, x, a, b)), rtol=1e-13)


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize(
    ("nu", "x"),
    [(0.25, 1.75), (1 / math.log(1.5), 2.0), (1 / math.log(51), 2e-4), (1.2, 28.0), (5.0, 40.0)],
)
def test_both_sides_of_the_cut_offs(name, nu, x):
    for order, argument in [(nu * (1 - 1e-9), x * (1 + 1e-9)), (nu * (1 + 1e-9), x * (1 - 1e-9))]:
        got = derivative(getattr(tb, name), double(order), double(argument), 1, 0)
        assert_close(got, exact(name, order, argument, 1), rtol=1e-14)


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize("nu", [1e-280, -1e-12, 1e-3])
def test_tuned_path(name, nu):
    x = torch.logspace(-2, 1.2, 2**15, dtype=torch.float64)
    order = double(nu)
    _, tuned = torch.func.jvp(lambda v: getattr(tb, name)(v, x), (order,), (order * 0 + 1,))
    direct = derivative(getattr(tb, name), order, x[::7], 1, 0)
    assert not torch.equal(tuned[::7], direct)
    assert_close(tuned[::7], direct, rtol=5e-15)
    assert_close(tuned[::8000], [odd(name, nu, float(v), 1, 0) for v in x[::8000]], rtol=5e-15)


@pytest.mark.parametrize(
    ("x", "rtol"), [(1e-9, 1e-14), (0.01, 1e-14), (5.0, 1e-8), (12.0, 1e-8), (45.0, 1e-7)]
)
@pytest.mark.parametrize("b", [0, 1])
def test_paper_partition_keeps_its_own_accuracy(x, rtol, b):
    got = derivative(paper, double(ORDERS), double(x), 1, b)
    assert_close(got, [odd("besselk", nu, x, 1, b) for nu in ORDERS], rtol=rtol)


@pytest.mark.parametrize("function", [*(getattr(tb, name) for name in EVEN), paper])
def test_odd_derivatives_are_zero_at_order_zero(function):
    x = double([1e-200, 0.5, 20.0, 1e3])
    for a, b in [(1, 0), (1, 1), (3, 0)]:
        assert not derivative(function, double(0.0), x, a, b).any()
