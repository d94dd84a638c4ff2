import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.reference import assert_close, assert_matrix_close, double, load, scipy_matern
from torch_besselk import matern_derivatives, matern_matrix


@pytest.mark.parametrize("nu", [1e-7, 0.02, 0.5, 1.3, 7.0, 40.0])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-13), (torch.float32, 5e-7)])
def test_against_scipy(nu, dtype, atol, device):
    x = torch.rand(600, 3, device=device, dtype=dtype)
    scale = torch.tensor([0.25, 0.5, 2.0], device=device, dtype=dtype)
    scaled = (x / scale).double().cpu()
    matrix = matern_matrix(nu, x, lengthscale=scale)
    assert matrix.dtype == dtype and (matrix.diagonal() == 1).all()
    assert_close(matrix, matrix.T, rtol=1e-14 * (nu < 1e-6))
    assert_close(matrix[-40:], scipy_matern(nu, cdist(scaled[-40:], scaled)), atol=atol)


@pytest.mark.parametrize("n", [30, 400, 1500])
def test_every_table_resolution_reaches_rounding(n):
    x = torch.rand(n, 1, dtype=torch.float64) ** 4 * 50
    z = math.sqrt(5) * (x - x.T).abs()
    assert_close(matern_matrix(2.5, x), (1 + z + z * z / 3) * torch.exp(-z), atol=2e-15)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("scales", [1, 2])
def test_blockwise_gradients_match_the_closed_form(moving, scales, device):
    x = torch.rand(2, 450, 2, dtype=torch.float64, device=device).requires_grad_(moving)
    lengthscale = torch.rand(2, 1, scales, dtype=torch.float64, device=device).requires_grad_()
    weights = torch.randn(2, 450, 450, dtype=torch.float64, device=device)
    inputs = [lengthscale, x][: 1 + moving]
    z = math.sqrt(3) * ((x[:, :, None] - x[:, None]) / lengthscale[:, None]).norm(dim=-1)
    expected = torch.autograd.grad((1 + z) * torch.exp(-z), inputs, weights)
    got = torch.autograd.grad(matern_matrix(1.5, x, lengthscale=lengthscale), inputs, weights)
    for pair in zip(got, expected, strict=True):
        assert_matrix_close(*pair, 1e-12)


def test_gradcheck_with_broadcasting_and_coincident_points():
    def function(nu, x1, x2, lengthscale):
        return matern_matrix(nu, x1, x2, lengthscale=lengthscale)

    x1 = torch.rand(3, 2, dtype=torch.float64)
    inputs = [double([[2.6], [4.0]]), x1, x1[None, :2].clone(), double([[[0.7, 1.2]]] * 2)]
    inputs = [t.requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(
        function, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_zero_weights_give_zero_second_derivatives():
    inputs = double(1.3, requires_grad=True), torch.rand(30, 2).double().requires_grad_()
    first, _ = torch.autograd.grad(matern_matrix(*inputs).sum(), inputs, create_graph=True)
    assert not any(second.any() for second in torch.autograd.grad(0 * first, inputs))


def test_undefined_entries_stay_in_their_place():
    x = double([[0.0], [1.0], [math.nan]])
    expected = [[1, math.exp(-1), math.nan], [math.exp(-1), 1, math.nan], [math.nan] * 3]
    assert_close(matern_matrix(0.5, x), expected, 1e-15)
    assert matern_matrix(double([-1.0, 1.0]), x[:2]).isnan().flatten(1).all(1).tolist() == [1, 0]
    assert matern_matrix(1.0, x[:0], x).shape == (0, 3)


def test_bad_shapes():
    with pytest.raises(ValueError, match="unsqueeze"):
        matern_matrix(1.0, torch.ones(3))
    with pytest.raises(ValueError, match="lengthscale"):
        matern_matrix(1.0, torch.ones(3, 2), lengthscale=torch.ones(3))


def test_derivatives_in_the_squared_distance():
    r = double([1e-9, 0.01, 0.7, 3.0])
    z = math.sqrt(3) * r
    expected = torch.stack([(1 + z) * (-z).exp(), -1.5 * (-z).exp(), 2.25 / z * (-z).exp()])
    assert_close(matern_derivatives(1.5, r * r, [(0, 0), (0, 1), (0, 2)]), expected, 1e-12)
    assert matern_derivatives(1.5, -r, [(0, 0)]).isnan().all()


@pytest.mark.parametrize("rows", [slice(None), slice(0, None, 37)])
def test_an_order_for_each_element_against_arb(rows):
    nu, r, *true = load("matern")[rows].T
    got = matern_derivatives(nu, r * r, [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)])
    in_r = 2 * r * got[3], 2 * got[3] + 4 * r * r * got[5], 2 * r * got[4]
    weights = 1, nu, nu**2, 1, r * r, nu
    for mine, exact, weight in zip([*got[:3], *in_r], true, weights, strict=True):
        size = (exact * weight).abs().clamp(min=1)
        assert ((mine - exact).abs() * weight / size).max() < 1e-11


def test_orders_broadcast_and_keep_the_limits():
    nu, r2 = double([[0.5], [2.5]]), double([0.0, 1.0])
    got = matern_derivatives(nu, r2.float(), [(0, 0), (0, 1)])
    assert got.shape == (2, 2, 2) and got.dtype == torch.float32
    assert_close(got[:, :, 0], [[1, 1], [0, -5 / 6]], 1e-6)
    assert_close(got[0, 0, 1], math.exp(-1), 1e-6)
    far = matern_derivatives(double([0.5, -1, 1e9]), double([math.inf, 1, 1]), [(0, 0)])
    assert_close(far[0], [0, math.nan, math.exp(-0.5)], 1e-8)


@pytest.mark.parametrize(
    ("n", "m", "d"), [(90, None, 20), (90, 80, 20), (420, None, 5), (400, 390, 5)]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_near_points_far_from_the_origin_in_many_dimensions(n, m, d, dtype):
    """Clusters whose points are a thousand times nearer than the clusters are."""
    centres = 100 * torch.rand(2, 6, d).double() + 1000
    x1, x2 = (
        (centres[:, torch.arange(k) % 6] + 0.1 * torch.rand(2, k, d)).to(dtype) for k in (n, m or n)
    )
    x1[0, 0], weights = x2[0, 0], torch.randn(2, n, m or n, dtype=dtype)
    inputs = [(0.1 + torch.rand(2, 1, d, dtype=dtype)), x1, x2][: 3 if m else 1]
    wide = [t.requires_grad_().detach().double().requires_grad_() for t in inputs]
    a, b = wide[1:] if m else [x1.double()] * 2
    z = math.sqrt(3) * ((a[:, :, None] - b[:, None]) / wide[0][:, None]).norm(dim=-1)
    expected = (1 + z) * torch.exp(-z)
    got = matern_matrix(1.5, x1, x2 if m else None, lengthscale=inputs[0])
    eps = torch.finfo(dtype).eps
    assert_close(got, expected, atol=20 * eps)
    gradients = (
        torch.autograd.grad(got, inputs, weights),
        torch.autograd.grad(expected, wide, weights),
    )
    for pair in zip(*gradients, strict=True):
        assert_matrix_close(*pair, 300 * eps)


def test_far_pairs_in_many_dimensions_and_undefined_points():
    x = torch.rand(150, 30, dtype=torch.float64)
    expected = scipy_matern(0.7, cdist(x, x) / 2)
    assert_close(matern_matrix(0.7, x, lengthscale=2.0), expected, atol=2e-14)
    x[5, 3], expected[5], expected[:, 5] = math.nan, math.nan, math.nan
    assert_close(matern_matrix(0.7, x, x, lengthscale=2.0), expected, atol=2e-14)


def test_first_derivatives_of_small_matrices_against_arb():
    """Without a graph they take another path, whose tables are blended between orders."""
    for nu, r, value, in_nu, _, in_r, *_ in load("matern")[::3]:
        inputs = nu.clone().requires_grad_(), r.reshape(1, 1).clone().requires_grad_()
        got = matern_matrix(*inputs, r.new_zeros(1, 1))
        slopes = torch.autograd.grad(got, inputs)
        assert abs(got - value) < 2e-15 and abs(slopes[0] - in_nu) * nu < 2e-14
        assert abs(slopes[1] - in_r) < 1e-12 * max(1, abs(in_r))


@pytest.mark.parametrize(
    ("d", "ranges", "columns", "nu"), [(2, 1, None, 0.7), (5, 5, None, 2.3), (2, 2, 400, 1.4)]
)
def test_second_derivatives_in_strips_match_those_of_the_composed_matrix(d, ranges, columns, nu):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(380, d, dtype=torch.float64, generator=generator)
    x[1] = x[0]
    other = columns and torch.rand(columns, d, dtype=torch.float64, generator=generator)
    weights = torch.randn(380, columns or 380, dtype=torch.float64, generator=generator)
    point = torch.tensor([nu, *np.linspace(0.5, 0.9, ranges)], dtype=torch.float64)

    def total(t):
        return (weights * matern_matrix(t[0], x, other, lengthscale=t[1:]).square()).sum()

    def bend(t, **options):
        return torch.autograd.functional.hessian(total, t, **options)

    expected = torch.func.hessian(total)(point)  # a transform never sees strips
    assert_matrix_close(bend(point), expected, 1e-11)
    if ranges == 1:
        assert_matrix_close(bend(point, vectorize=True), expected, 1e-11)
        third = torch.autograd.grad(bend(point.requires_grad_(), create_graph=True)[0, 1], point)[0]
        assert_close(third, torch.func.jacrev(torch.func.hessian(total))(point)[0, 1], 1e-9)


@pytest.mark.parametrize("orders", [1, 20])
@pytest.mark.parametrize(("dtype", "r"), [(torch.float32, 2e-19), (torch.float64, 2e-154)])
def test_distances_whose_squares_all_but_underflow(orders, dtype, r):
    nu, origin = torch.linspace(0.01, 2, orders, dtype=dtype), torch.zeros(1, 1, dtype=dtype)
    z = mpmath.sqrt(0.02) * r
    expected = float(2**0.99 / mpmath.gamma(0.01) * z**0.01 * mpmath.besselk(0.01, z))
    assert_close(matern_matrix(nu, origin, origin + r)[0], expected, 1e-6)
    assert_close(matern_matrix(nu + 1, origin, origin + r / 100), 1, 1e-6)
