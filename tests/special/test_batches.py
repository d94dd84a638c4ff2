"""Many small matrices, which take the expansion or blended tables, and distances in float32."""

import math

import pytest
import torch
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

from tests.reference import assert_close, assert_matrix_close, double, load, scipy_matern
from torch_besselk import matern_correlation, matern_matrix
from torch_besselk._tables import distances, expansion, mixture

TYPES = [torch.float64, torch.float32]


@pytest.fixture(params=["as on a CPU", "as on a GPU"])
def either_products(request, monkeypatch):
    if request.param == "as on a GPU":
        monkeypatch.setattr(distances, "_WIDENED_ON", ())


def with_derivatives(nu, r):
    """Each order is a batch member, with points at the distances in its row of r."""
    nu, r = nu.clone().requires_grad_(), r.clone().requires_grad_()
    value = matern_matrix(nu, r[..., None], r.new_zeros(1, 1))[..., 0]
    return value.detach(), *torch.autograd.grad(value.sum(), (nu, r))


@pytest.mark.parametrize("dtype", TYPES)
def test_against_arb(dtype):
    nu, r, value, in_nu, _, in_r, *_ = load("matern").T
    got, eps = with_derivatives(nu.to(dtype), r[:, None].to(dtype)), torch.finfo(dtype).eps
    assert_close(got[0][:, 0], value, atol=5 * eps)
    assert_close(got[1] * nu, in_nu * nu, atol=15 * eps)
    assert_close(got[2][:, 0], in_r, 50 * eps, 50 * eps)


@pytest.mark.parametrize("dtype", TYPES)
def test_both_sides_of_every_cut_off(dtype):
    """The direct methods share nothing with the expansion's table."""
    halves = torch.arange(1, 2 * expansion.LAST_CELL + 2).double() / 2
    nu = torch.cat([halves - 1e-6, halves, halves + 1e-6, double([1e-7, 1e-3, 200, 1e5])])
    y = double([1e-20, 1e-3, 0.9999, 1.0001, 7, 60, 300, 3000]) * expansion.NEAR
    nu, r = (t.flatten().to(dtype) for t in torch.meshgrid(nu, y, indexing="ij"))
    r = (2 * r * (1 + 1 / nu)).sqrt()
    wide = [t.double().requires_grad_() for t in (nu, r)]
    value = matern_correlation(*wide)
    in_nu, in_r = torch.autograd.grad(value.sum(), wide)
    got, eps = with_derivatives(nu, r[:, None]), torch.finfo(dtype).eps
    assert_close(got[0][:, 0], value, atol=8 * eps)
    assert_close(got[1] * nu, in_nu * nu, atol=20 * eps)
    assert_close(got[2][:, 0] * r, in_r * r, atol=60 * eps)


def test_limits():
    nu = double([math.inf, 0.5, 0, -1, math.nan] * 4)
    got = matern_matrix(nu, double([[0], [1], [1e3]]))[:5, 0]
    expected = [[1, math.exp(-0.5), 0], [1, math.exp(-1), 0], *[[math.nan] * 3] * 3]
    assert_close(got, expected, 1e-15)


@pytest.mark.parametrize("entries", [16, 300, 2**14])
def test_blended_tables_against_the_direct_methods(entries, monkeypatch):
    monkeypatch.setattr(expansion, "correlation", None)
    edges = torch.tensor([1 / 64, 0.5, 0.75, 1, 1.5, 2, 3, 128])
    nu = torch.cat([edges, edges * (1 - 2**-23), edges * 1.17])
    r = torch.logspace(-4.5, 1.5, entries).repeat(len(nu), 1)
    got, eps = with_derivatives(nu, r), torch.finfo(torch.float32).eps
    wide = [t.double().requires_grad_() for t in (nu, r)]
    value = matern_correlation(wide[0][:, None], wide[1])
    in_nu, in_r = torch.autograd.grad(value.sum(), wide)
    assert_close(got[0], value, atol=3 * eps)
    assert_close(got[1] * nu, in_nu * nu, atol=2 * eps * entries)
    assert_close(got[2], in_r, 50 * eps, 10 * eps)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    ("orders", "n"),
    [(16, 12), *((17, n) for n in (5, 6, 12, 62, 63, 180, 181)), (400, 30), (8, 512), (9, 513)],
)
def test_batches_on_both_sides_of_each_threshold(orders, n, dtype):
    nu, x = torch.linspace(0.3, 9, orders, dtype=dtype), torch.rand(orders, n, 2, dtype=dtype)
    matrix = matern_matrix(nu, x, lengthscale=0.5)
    assert (matrix == matrix.mT).all() and (matrix.diagonal(dim1=1, dim2=2) == 1).all()
    for k in (0, orders // 2, -1):
        assert_close(matrix[k], scipy_matern(float(nu[k]), 2 * cdist(x[k], x[k])), atol=5e-7)


def clusters(n, d, width):
    return torch.randn(6, d)[torch.randint(6, (n,))] + width * torch.randn(n, d) + 30


@pytest.mark.parametrize("width", [1e-3, 0.1, 0.4, 3])
@pytest.mark.parametrize(("n", "m"), [(300, None), (600, None), (200, 150)])
def test_clusters_in_float32_keep_their_digits(n, m, width, either_products):
    x, scale = clusters(n + (m or 0), 40, width), (1 + torch.rand(40)) * 4 * width
    inputs = [scale, x[:n], x[n:]][: 3 if m else 1]
    wide = [t.requires_grad_().detach().double().requires_grad_() for t in inputs]
    a, b = (t / wide[0] for t in (wide[1:] if m else [x.double()] * 2))
    z = math.sqrt(3) * torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    expected, weights = (1 + z) * torch.exp(-z), torch.rand(n, m or n)
    with torch.autocast("cpu"):
        got = matern_matrix(1.5, *inputs[1:] or [x], lengthscale=scale)
        gradients = torch.autograd.grad(got, inputs, weights)
    assert_close(got, expected, atol=5e-7)
    for pair in zip(gradients, torch.autograd.grad(expected, wide, weights), strict=True):
        assert_matrix_close(*pair, 1e-5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_all_but_coincident_points_in_float32_keep_their_digits(symmetric, either_products):
    x = torch.randn(600, 6)
    x[:4], x[4:8] = x[-4:], x[-4:] * (1 + torch.tensor([[2e-7], [1e-5], [2e-4], [4e-4]]))
    other, scale = x if symmetric else x[-100:], torch.ones(6, requires_grad=True)
    wide = scale.detach().double().requires_grad_()
    r = ((x.double()[:, None] - other.double()) / wide).norm(dim=-1)
    got, weights = matern_matrix(0.1, x, other, lengthscale=scale), (r < 0.01).double()
    assert_close(got[:8], scipy_matern(0.1, r[:8].detach().numpy()), atol=5e-7)
    expected = matern_correlation(0.1, r[r > 0]) @ weights[r > 0]
    gradients = (
        torch.autograd.grad(got, scale, weights.float()),
        torch.autograd.grad(expected, wide),
    )
    assert_matrix_close(gradients[0][0], gradients[1][0], 1e-5)


def test_distances_keep_their_digits_when_products_may_round(either_products):
    x, before = clusters(300, 40, 0.4), torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("medium")
        matrix = matern_matrix(1.3, x, lengthscale=3.0)
    finally:
        torch.set_float32_matmul_precision(before)
    assert_close(matrix, scipy_matern(1.3, cdist(x, x) / 3), atol=5e-7)


def float64_numbers_written(nu, x):
    written = []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if torch.is_tensor(result) and result.dtype == torch.float64 and not op.is_view:
                written.append(result.numel())
            return result

    inputs = nu.requires_grad_(), torch.ones(x.shape[-1], requires_grad=True)
    matern_matrix(inputs[0], x, lengthscale=inputs[1])  # fills the caches
    with Count():
        matern_matrix(inputs[0], x, lengthscale=inputs[1]).sum().backward()
    return sum(written)


def test_float32_work_stays_in_float32_as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(distances, "_WIDENED_ON", ())
    monkeypatch.setattr(mixture, "_MOST_SHARED_ENTRIES", 0)  # only a CPU blends many tables
    assert float64_numbers_written(torch.linspace(0.5, 3, 256), torch.rand(256, 32, 2)) == 0
    # One order has one table, whose size is bounded.
    assert 0 < float64_numbers_written(torch.tensor(1.3), torch.rand(1500, 20)) < 1500**2 / 10


def test_blended_tables_take_float64_only_for_their_orders():
    assert float64_numbers_written(torch.linspace(0.5, 3, 256), torch.rand(256, 32, 2)) < 256 * 50


def dense_three_halves(x, scale):
    z = math.sqrt(3) * ((x[:, None] - x) / scale.unsqueeze(-2)).square().sum(-1).add(1e-300).sqrt()
    return (1 + z) * torch.exp(-z)


@pytest.mark.parametrize(("n", "d"), [(1, 2), (2, 2), (7, 12), (8, 12), (40, 13)])
def test_pairs_of_a_batch_with_unlike_weights_on_each_side(n, d):
    x = torch.rand(3, n, d, dtype=torch.float64)
    scale = (1 + torch.rand(1, d, dtype=torch.float64)).requires_grad_()
    got = matern_matrix(1.5, x, lengthscale=scale)
    expected = torch.stack([dense_three_halves(each, scale) for each in x])
    assert_close(got, expected, atol=1e-14)
    weights = torch.rand_like(got)
    assert_close(*(torch.autograd.grad(m, scale, weights)[0] for m in (got, expected)), atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 1, 5)])
@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_training_steps_follow_points_that_change_in_place(shape, unit):
    x = unit * (1e3 + torch.rand(40, 5, dtype=torch.float64))
    for _ in range(3):
        scale = (unit * (1 + torch.rand(shape, dtype=torch.float64))).requires_grad_()
        got, expected = matern_matrix(1.5, x, lengthscale=scale), dense_three_halves(x, scale)
        assert_close(got, expected, atol=1e-14)
        weights = torch.rand_like(got)
        gradients = (torch.autograd.grad(each, scale, weights)[0] for each in (got, expected))
        assert_matrix_close(*(unit * each for each in gradients), 1e-12)
        x[7, 2] += unit


def test_lags_of_very_different_sizes_keep_their_digits():
    x, scale = torch.tensor([[0.0], [1e-25], [1.0]]), torch.tensor(1e-10, requires_grad=True)
    expected = scipy_matern(0.05, 1e-15)
    assert_close(matern_matrix(0.05, x, lengthscale=scale)[0, 1], expected, atol=5e-7)
