import math
from itertools import pairwise, product

import mpmath
import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_besselk as tb
from tests.reference import COLUMNS, MPMATH, assert_close, derivative, double, errors, exact, load
from torch_besselk._methods import default_partition, fixed_nodes
from torch_besselk._tables import sampled

TABLES = {
    "besselk_box": (tb.besselk, [1e-14, 1e-13, 1e-12, 1e-13, 1e-12, 1e-12]),
    "log_besselk_wide": (tb.log_besselk, [5e-14] + [1e-10] * 5),
    "matern": (tb.matern_correlation, [1e-14, 1e-11, 1e-11, 1e-9, 1e-9, 1e-9]),
}


@pytest.mark.parametrize("name", TABLES)
def test_arb_tables(name, device):
    function, tolerances = TABLES[name]
    assert (errors(name, function, load(name).to(device)) <= double(tolerances)).all()


@pytest.mark.parametrize("name", TABLES)
def test_arb_tables_on_the_tuned_path(name, device):
    function, tolerances = TABLES[name]

    def among_many(nu, x):
        crowd = torch.linspace(0.5, 2, sampled.MIN_ELEMENTS - 1, device=device) * x.detach()
        return function(nu, torch.cat([x, crowd], dim=1))[:, :1]

    assert (errors(name, among_many, load(name)[::60].to(device)) <= double(tolerances)).all()


@pytest.mark.parametrize("rows", [1, 20, 900])
def test_arb_table_through_matern_matrix(rows, device):
    def function(nu, r):
        return tb.matern_matrix(nu[:, 0], r[..., None], r.new_zeros(1, 1))[:, 0]

    for table in load("matern").to(device).split(rows)[::23]:
        assert (errors("matern", function, table) <= double(TABLES["matern"][1])).all()


@pytest.mark.parametrize("name", MPMATH)
@pytest.mark.parametrize("nu", [0.3, 2.0, 9.5, 41.7])
def test_tuned_path_keeps_relative_accuracy(name, nu):
    x = torch.empty(2**16, dtype=torch.float64).uniform_(math.log(0.005), math.log(30)).exp()
    function = getattr(tb, name)
    tuned = function(nu, x)[:4000]
    assert not torch.equal(tuned, function(nu, x[:4000]))
    for k in range(0, 4000, 200):
        true = exact(name, nu, x[k])
        size = max(abs(true), name == "log_besselk")
        assert abs(tuned[k] - true) <= 1e-15 * max(10, nu, abs(math.log(size))) * size


CUT_OFFS = [
    *((2.3, x) for x in (*fixed_nodes.EDGES[::3], 1.0, 50.0)),
    *((fixed_nodes.MAX_ORDER, x) for x in (*fixed_nodes.EDGES[::3], 1.0, 50.0)),
    *((nu, x) for nu in fixed_nodes.ORDER_EDGES[1:-1] for x in fixed_nodes.EDGES[::15]),
    (0.7, default_partition.TEMME_MIN_X),
    (0.6 * default_partition.UNIFORM_MIN_RADIUS, 0.8 * default_partition.UNIFORM_MIN_RADIUS),
    (0.5, 1.0),
    (1.0, 0.3),
    (1.5, 0.3),
]


@pytest.mark.parametrize(("nu", "x"), CUT_OFFS)
def test_both_sides_of_every_cut_off(nu, x):
    orders = double([math.nextafter(nu, 0), nu, math.nextafter(nu, 99)])[:, None]
    arguments = double([math.nextafter(x, 0), x, math.nextafter(x, 99)])
    # mpmath takes seconds for each derivative at a whole order and a large argument.
    is_slow = nu % 1 == 0 and 16 <= x <= 64
    expected = by_equal_steps(nu, x) if is_slow else [exact("besselk", nu, x, *c) for c in COLUMNS]
    for (a, b), value in zip(COLUMNS, expected, strict=True):
        # A step of one ulp moves K by this much, which is no error of the method.
        conditioning = 3e-16 * (x + nu * (1 + math.asinh(nu / x)))
        got = derivative(tb.besselk, orders, arguments, a, b)
        assert_close(got, value, rtol=1e-14 + conditioning)


def by_equal_steps(nu, x):
    """Each of COLUMNS from DLMF 10.32.9 in mpmath, at a step whose error is below 1e-25."""
    with mpmath.workdps(25):
        nodes = [mpmath.mpf(k) / 16 for k in range(int(16 * math.acosh(1 + 120 / x)) + 1)]
        totals = [0] * len(COLUMNS)
        for t in nodes:
            cosh = mpmath.cosh(t)
            weight = mpmath.exp(-x * cosh) / (16 if t else 32)
            by_parity = weight * mpmath.cosh(nu * t), weight * mpmath.sinh(nu * t)
            for k, (a, b) in enumerate(COLUMNS):
                totals[k] += by_parity[a % 2] * t**a * (-cosh) ** b
        return [float(total) for total in totals]


@pytest.mark.parametrize("orders", list(pairwise(fixed_nodes.ORDER_EDGES)))
def test_every_corner_of_every_cell(orders, device):
    """Nodes are sparsest, and reach least far, for a cell's corners."""
    arguments = [*fixed_nodes.EDGES[:-1], *(math.nextafter(x, 0) for x in fixed_nodes.EDGES[1:])]
    corners = list(product((max(orders[0], 1e-200), math.nextafter(orders[1], 0)), arguments))
    expected = double([by_equal_steps(*corner) for corner in corners])
    nu, x = double(corners, device=device).T
    for column, (a, b) in zip(expected.T, COLUMNS, strict=True):
        assert_close(derivative(tb.besselk, nu, x, a, b), column, rtol=4e-15)


@pytest.mark.parametrize("spread", [1, 1000])
def test_many_orders_across_chunks(spread, device):
    """The arguments fill one octave, or the cells and what lies on both sides of them."""
    size = 2**19 + 1001
    nu = torch.empty(size, dtype=torch.float64).uniform_(-13, 13)
    x = torch.empty_like(nu).uniform_(-math.log(2 * spread), math.log(spread) * 0.7).exp()
    got = tb.besselk(nu.to(device), x.to(device))
    assert_close(got, scipy.special.kv(nu.numpy(), x.numpy()), rtol=5e-13)


@pytest.mark.parametrize("name", MPMATH)
@pytest.mark.parametrize(("nu", "x"), [(0.2, 1e-6), (1.0, 0.7), (2.5, 6.0), (17.3, 3.0)])
def test_all_derivatives_to_third_order(name, nu, x):
    for a in range(4):
        for b in range(4 - a):
            got = derivative(getattr(tb, name), double(nu), double(x), a, b)
            assert_close(got, exact(name, nu, x, a, b), rtol=2e-12, atol=1e-14)


@pytest.mark.parametrize("name", ["besselk", "scaled_besselk", "log_besselk", "besselk_xv"])
@pytest.mark.parametrize(
    ("nu", "x"),
    [
        (0.0, 1e-300),
        (1e-3, 1e-250),
        (0.4, 1e-100),
        (0.0, 8.5),
        (0.5, 13.0),
        (-2.6, 0.4),
        (-14.2, 5.0),
        (0.3, 700.0),
        (150.0, 1.0),
        (100.0, 66.0),
    ],
)
def test_far_corners(name, nu, x):
    function = getattr(tb, name)
    value = exact(name, nu, x)
    for a, b in [(0, 0), (1, 0), (2, 0)] + [(0, 1)] * (x > 1e-50):
        got = derivative(function, double(nu), double(x), a, b)
        assert_close(got, exact(name, nu, x, a, b), rtol=2e-13, atol=1e-15 * abs(value))


def test_cases_that_other_libraries_got_wrong():
    assert_close(tb.besselk(1000, 747), 9.4914699277133193e-66, rtol=5e-14)
    assert_close(tb.log_besselk(37634, 4236), 70531.35733852499, rtol=1e-15)
    assert_close(tb.scaled_besselk(1, 2**30), exact("scaled_besselk", 1, 2**30), rtol=1e-15)


def test_log_has_absolute_accuracy_where_it_crosses_zero_at_large_order():
    for x in (659.1, 660.9, 662.7):
        assert_close(tb.log_besselk(1000.3, x), exact("log_besselk", 1000.3, x), atol=3e-15)


def test_no_spurious_overflow_or_underflow():
    for name, nu, x in [
        ("besselk", 151.1, 1.0),
        ("besselk", 1.0, 1e-308),
        ("besselk", 0.0, 5e-324),
        ("besselk_xv", 10.0, 1e-300),
        ("besselk_xv", 100.0, 1000.0),
        ("log_besselk", 3.0, 1e300),
        ("scaled_besselk", 3.0, 1e300),
    ]:
        assert_close(getattr(tb, name)(nu, x), exact(name, nu, x), rtol=3e-13)
    assert_close(tb.besselk(0.5, 730), math.sqrt(math.pi / 1460) * math.exp(-730), rtol=1e-4)
    assert_close(tb.log_besselk(1e300, 1), 1e300 * (math.log(2e300) - 1), rtol=1e-15)


@pytest.mark.parametrize("nu", [25, 10_000])
@pytest.mark.parametrize("count", [6, 30_001])
def test_matern_at_large_order(nu, count):
    def mixture(r):
        """The Gamma mixture of Gaussians, since mpmath's K is too slow at this order."""

        def log_density(w):
            return nu * mpmath.log(nu * w) - nu * w - mpmath.loggamma(nu) - r * r / (2 * w)

        peak = (1 + mpmath.sqrt(1 + 2 * r * r / nu)) / 2
        knots = [peak * mpmath.exp(k / mpmath.sqrt(nu)) for k in range(-16, 17, 2)]
        shape = mpmath.quad(lambda w: mpmath.exp(log_density(w) - log_density(peak)) / w, knots)
        return float(shape * mpmath.exp(log_density(peak)))

    r = 50 * torch.linspace(0, 1, count, dtype=torch.float64) ** 3
    chosen = slice(None, None, count // 5)
    with mpmath.workdps(30):
        expected = [mixture(mpmath.mpf(float(value))) for value in r[chosen]]
    assert_close(tb.matern_correlation(nu, r)[chosen], expected, rtol=3e-13)
    assert_close(tb.matern_matrix(nu, r[:, None], r[:1, None])[chosen, 0], expected, atol=2e-15)


def test_matern_tends_to_the_gaussian():
    r = double([0.0, 0.1, 1.0, 5.0])
    for nu in (1e20, math.inf):
        assert_close(tb.matern_correlation(nu, r), np.exp(-(r.numpy() ** 2) / 2), rtol=1e-14)


@given(st.floats(-60, 60), st.floats(-6, 6.4))
def test_agrees_with_scipy(nu, log_x):
    x = math.exp(log_x)
    expected = scipy.special.kve(round(nu, 12), x)  # SciPy returns NaN at subnormal orders
    assert_close(tb.scaled_besselk(round(nu, 12), x), expected, rtol=5e-13)


@given(st.floats(1, 1e6), st.floats(-30, 12))
def test_recurrence_holds_across_methods(nu, log_x):
    x = math.exp(log_x)
    below, here, above = tb.log_besselk(double([nu - 1, nu, nu + 1]), x)
    expected = torch.logaddexp(below, here + math.log(2 * nu / x))
    assert_close(above, expected, rtol=1e-14, atol=1e-14 * nu)
