"""Autograd modes, torch.func and torch.compile, on the direct and the tuned path."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import torch_besselk as tb
from tests.reference import COLUMNS, MPMATH, assert_close, double, exact


def paper(nu, x):
    return tb.besselk(nu, x, partition=tb.PAPER_PARTITION)


@pytest.mark.parametrize("function", [*(getattr(tb, name) for name in MPMATH), paper])
def test_gradcheck(function):
    inputs = double([[0.5], [2.0]], requires_grad=True), double([0.3, 2.5], requires_grad=True)
    assert torch.autograd.gradcheck(
        function, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True)


@pytest.fixture(params=["direct", "tuned", "paper", "matrix"])
def problem(request):
    """A scalar function of (nu, x), with its value, gradient and Hessian at a point."""
    point = double([1.3, 0.8])
    spread = torch.linspace(1, 3, 20_000 if request.param == "tuned" else 3, dtype=torch.float64)

    def scalar(theta):
        if request.param == "matrix":
            return tb.matern_matrix(theta[0], (spread[:, None] - 1) * theta[1])[0, 1]
        return (paper if request.param == "paper" else tb.besselk)(theta[0], theta[1] * spread)[0]

    name = "matern_correlation" if request.param == "matrix" else "besselk"
    value, a, aa, b, bb, ab = (exact(name, *point, *column) for column in COLUMNS)
    return scalar, point, value, double([a, b]), double([[aa, ab], [ab, bb]])


def test_first_order_transforms(problem):
    scalar, point, _, gradient, _ = problem
    for transform in (func.grad, func.jacrev, func.jacfwd):
        assert_close(transform(scalar)(point), gradient, 1e-12)
    assert_close(func.jvp(scalar, (point,), (torch.ones_like(point),))[1], gradient.sum(), 1e-12)
    with forward_ad.dual_level():
        dual = scalar(forward_ad.make_dual(point, double([1.0, 0.0])))
        assert_close(forward_ad.unpack_dual(dual).tangent, gradient[0], 1e-12)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_every_nesting_gives_the_hessian(problem, outer, inner):
    scalar, point, _, _, hessian = problem
    assert_close(outer(inner(scalar))(point), hessian, 1e-11)


@pytest.mark.parametrize("vectorize", [False, True])
def test_functional_hessian(problem, vectorize):
    scalar, point, _, _, hessian = problem
    assert_close(
        torch.autograd.functional.hessian(scalar, point, vectorize=vectorize), hessian, 1e-11
    )


def test_vmap(problem):
    scalar, point, value, _, hessian = problem
    points = torch.stack([point * 2, point])
    assert_close(func.vmap(scalar)(points)[1], value, 1e-13)
    assert_close(func.vmap(func.hessian(scalar), in_dims=1)(points.T)[1], hessian, 1e-11)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_compile_in_one_graph(problem, backend):
    scalar, point, value, gradient, _ = problem
    torch.compiler.reset()
    got = torch.compile(scalar, fullgraph=True, backend=backend)(point.requires_grad_())
    assert_close(got, value, 1e-13)
    assert_close(torch.autograd.grad(got, point)[0], gradient, 1e-12)


def test_compile_around_a_transform(problem):
    scalar, point, _, gradient, _ = problem
    torch.compiler.reset()
    assert_close(torch.compile(func.grad(scalar), backend="aot_eager")(point), gradient, 1e-12)
