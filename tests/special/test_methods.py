"""Each of the paper's methods under plain autograd, and the partition that joins them."""

from fractions import Fraction
from functools import partial

import mpmath
import pytest
import torch

from tests.reference import assert_close, derivative, double, errors, exact, load
from torch_besselk import PAPER_PARTITION, besselk
from torch_besselk._methods import asymptotic, series

direct = partial(series.direct_series, terms=20)
temme = partial(series.temme_series, terms=20)
uniform = partial(asymptotic.uniform_expansion, terms=12)
large_argument = partial(asymptotic.large_argument_expansion, terms=20)
improved = partial(asymptotic.improved_expansion, terms=20, remainder_terms=10)


@pytest.mark.parametrize(
    ("method", "points"),
    [
        (direct, [(0.3, 0.01), (0.5, 1.0), (1.85, 1.0), (7.4, 2.0)]),
        (temme, [(0.0, 0.5), (1.0, 1e-4), (3.001, 1.0), (2.5, 1.5)]),
        (uniform, [(0.2, 45.0), (30.0, 0.5), (25.5, 25.0)]),
        (large_argument, [(0.3, 30.0), (1.5, 40.0), (4.0, 90.0)]),
        (improved, [(0.5, 9.0), (1.5, 8.5), (4.5, 12.0), (1.3, 10.0)]),
    ],
    ids=lambda value: value.func.__name__ if callable(value) else "",
)
def test_method_against_mpmath(method, points):
    nu, x = double(points).T
    value = double([exact("besselk", *point) for point in points])
    for a, b in [(0, 0), (1, 0), (2, 0), (0, 1)]:
        expected = double([exact("besselk", *point, a, b) for point in points])
        got = derivative(method, nu, x, a, b)
        assert_close(got / value, expected / value, rtol=1e-12, atol=2e-12)


def test_the_remainder_is_what_repairs_half_integer_derivatives():
    nu, x = double([1.5]), double([8.5])
    true = exact("besselk", 1.5, 8.5, 1)
    assert abs(derivative(large_argument, nu, x, 1, 0) / true - 1) > 1e-9
    assert abs(derivative(improved, nu, x, 1, 0) / true - 1) < 1e-14


def test_debye_polynomials_match_dlmf_10_41_10():
    assert asymptotic.debye_polynomial(1) == (Fraction(3, 24), Fraction(-5, 24))
    assert asymptotic.debye_polynomial(3) == tuple(
        Fraction(c, 414720) for c in (30375, -369603, 765765, -425425)
    )


@pytest.mark.slow
def test_reciprocal_gamma_coefficients_follow_their_recipe():
    with mpmath.workdps(40):
        expected = [float(c) for c in mpmath.taylor(lambda m: mpmath.rgamma(1 + m), 0, 21)]
    assert list(series._RECIPROCAL_GAMMA) == expected


def test_paper_partition_on_the_papers_box():
    table, paper = load("besselk_box"), partial(besselk, partition=PAPER_PARTITION)
    worst = errors("besselk_box", paper, table)
    assert (worst < double([1e-7, 1e-5, 1e-3, 1e-7, 1e-6, 1e-5])).all()
    # The paper's own measure, which is absolute.
    assert_close(paper(table[:, 0], table[:, 1]), table[:, 2], rtol=1e-11, atol=1e-10)


def test_a_derived_partition_changes_the_error():
    table = load("besselk_box")

    def error(**changes):
        got = besselk(table[:, 0], table[:, 1], partition=PAPER_PARTITION.replace(**changes))
        return (got / table[:, 2] - 1).abs().max()

    assert error(t1=8) > 100 * error() > 100 * error(t2=18, t3=14, t4=12, near_integer=0.5)
    with pytest.raises(ValueError, match="a1 <= a2"):
        PAPER_PARTITION.replace(a1=20.0)
    with pytest.raises(ValueError, match="t2"):
        PAPER_PARTITION.replace(t2=2.5)
    with pytest.raises(TypeError, match="PAPER_PARTITION"):
        besselk(1, 1, partition="paper")


def test_paper_partition_outside_its_box():
    nu = double([-1.3, 1.3, 1.3, 1.3, 250.0, 250.3, 1e9, 1000.0, 3.0, 7.5])
    x = double([2.0, 0.0, -1.0, torch.inf, 1.0, 1.0, 1.0, 747.0, 1e-200, 1e-200])
    for a in range(3):
        paper = derivative(partial(besselk, partition=PAPER_PARTITION), nu, x, a, 0)
        assert_close(paper, derivative(besselk, nu, x, a, 0), rtol=1e-10)
