"""A trace made at one shape is right at every other, or raises as the function would."""

import io
import math

import pytest
import torch
from torch.export import Dim

import gp
import torch_besselk as tb
from tests.reference import assert_close, double, scipy_matern

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit:DeprecationWarning"
)


class Matrix(torch.nn.Module):
    def forward(self, nu, x1, x2, lengthscale):
        return tb.matern_matrix(nu, x1, x2, lengthscale=lengthscale)


def draw(*shapes):
    return tuple(torch.rand(shape, dtype=torch.float64) + 0.5 for shape in shapes)


def distances(x1, x2, lengthscale):
    scale = torch.atleast_2d(lengthscale).unsqueeze(-2)
    return ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) / scale).norm(dim=-1)


def assert_is_matern(got, nu, *geometry):
    expected = scipy_matern(nu.numpy()[..., None, None], distances(*geometry).detach().numpy())
    assert got.shape == expected.shape
    assert_close(got, expected, atol=1e-13)


# The shapes of nu, x1, x2 and the lengthscale.
SHAPES = [
    ((), (4, 2), (5, 2), ()),
    ((), (6, 3), (2, 3), (3,)),
    ((), (1, 1), (1, 1), (1,)),
    ((), (0, 2), (3, 2), (2,)),
    ((3,), (3, 4, 2), (3, 4, 2), (3, 1, 2)),
    ((2, 1), (1, 4, 5), (3, 2, 5), (2, 1, 1, 1)),
]


@pytest.mark.parametrize("example", SHAPES)
def test_a_saved_trace_at_other_shapes(example):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(Matrix(), draw(*example)), file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    for shapes in SHAPES:
        arguments = draw(*shapes)
        assert_is_matern(traced(*arguments), *arguments)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (((), (4, 3), (5, 1), ()), "one d"),
        (((), (4,), (4,), ()), "one d"),
        (((), (4, 1), (5, 1), (2,)), "lengthscale"),
        (((), (4, 3), (5, 3), (2,)), "lengthscale"),
        (((), (4, 2), (4, 2), (4, 2)), "lengthscale"),
        (((2,), (3, 4, 2), (4, 2), ()), "broadcast"),
    ],
)
def test_a_trace_refuses_what_the_function_refuses(shapes, message):
    traced = torch.jit.trace(Matrix(), draw(*SHAPES[0]))
    with pytest.raises((RuntimeError, ValueError), match=message):
        traced(*draw(*shapes))


def test_two_derivatives_through_a_trace():
    traced = torch.jit.trace(Matrix(), draw(*SHAPES[0]))
    arguments = [t.requires_grad_() for t in draw((2,), (2, 3), (2, 1, 3), (3,))]
    assert torch.autograd.gradcheck(traced, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(traced, arguments, fast_mode=True)


@pytest.mark.parametrize("shape", [(4, 3), (7, 1), (2, 5, 4)])
def test_a_traced_kernel(shape):
    kernel = gp.LearnableMaternKernel(nu=1.3).double().requires_grad_(False)
    traced = torch.jit.trace(lambda x: kernel(x).to_dense(), draw((4, 2)))
    (x,) = draw(shape)
    assert_is_matern(traced(x), double(1.3), x, x, double(math.log(2)))


def test_traced_derivatives_follow_the_order_and_the_range():
    traced = torch.jit.trace(
        lambda nu, r2: tb.matern_derivatives(nu, r2, [(0, 0), (0, 1)]), draw((), (3,))
    )
    r = double([[1e-3, 0.1], [1.0, 7.0]])
    z = math.sqrt(3) * r
    expected = torch.stack([(1 + z) * (-z).exp(), -1.5 * (-z).exp()])
    assert_close(traced(double(1.5), r * r), expected, 1e-13)


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_dynamic_shapes(strict):
    batch, n, m, d = (Dim(name) for name in ("batch", "n", "m", "d"))
    program = torch.export.export(
        Matrix(),
        draw((2,), (2, 4, 3), (5, 3), (3,)),
        dynamic_shapes=({0: batch}, {0: batch, 1: n, 2: d}, {0: m, 1: d}, {0: d}),
        strict=strict,
    ).module()
    for shapes in [((3,), (3, 2, 5), (7, 5), (5,)), ((1,), (1, 1, 1), (2, 1), (1,))]:
        arguments = draw(*shapes)
        assert_is_matern(program(*arguments), *arguments)


def test_one_compilation_serves_every_dimension():
    torch.compiler.reset()
    compiled = torch.compile(Matrix(), dynamic=True, fullgraph=True, backend="aot_eager")
    for stance, (n, m, d) in [("default", (4, 5, 2)), ("fail_on_recompile", (6, 7, 3))]:
        geometry = [t.requires_grad_() for t in draw((n, d), (m, d), (d,))]
        with torch.compiler.set_stance(stance):
            matrix = compiled(double(0.5), *geometry)
        got = torch.autograd.grad(matrix.sum(), geometry)
        expected = torch.autograd.grad(distances(*geometry).neg().exp().sum(), geometry)
        for pair in zip(got, expected, strict=True):
            assert_close(*pair, atol=1e-12)
