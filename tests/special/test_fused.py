"""The compiled kernels, against closed forms and the eager path."""

import functools
import math
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor import cpu_vec_isa

import gp
import torch_besselk as tb
from tests.fitting.common import flat, simulate
from tests.reference import (
    COLUMNS,
    assert_close,
    assert_matrix_close,
    derivative,
    double,
    errors,
    exact,
    load,
    slow,
)
from tests.special.test_accuracy import TABLES
from torch_besselk import matern_matrix
from torch_besselk._tables import compiler, fused, fused_stack
from torch_besselk._tables.compiler import Kernel

LIMITS = [1, 1, 1, 0, math.inf, -1, 1, 64]
SHAPES = [(30, 30, ()), (31, 7, ()), (5, 400, (3,)), (4, 4, (2, 2)), (1, 9, (40,)), (3, 1, ())]


@pytest.fixture
def uncompiled(monkeypatch):
    """Run the kernels' source eagerly, since each variant takes many seconds to compile."""
    monkeypatch.setattr(torch, "compile", lambda function, **options: function)
    for kernel in vars(fused).values():
        if isinstance(kernel, Kernel):
            monkeypatch.setattr(kernel, "_compiled", {})


def inputs_for(n, m, batch, dtype, d=2):
    x1, x2 = (torch.rand(*batch, k, d, dtype=dtype) + 100 for k in (n, m))
    x1[..., -1, :], x1[..., 0, :] = x2[..., -1, :] + 1e-4, x2[..., 0, :]
    nu, scale = (
        torch.rand(batch, dtype=dtype) * 3 + 0.6,
        torch.rand(*batch, 1, d, dtype=dtype) + 0.2,
    )
    return [t.requires_grad_() for t in (nu, x1, x2, scale)]


def value_and_gradients(inputs, weights, fuse):
    matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=fuse)
    return matrix, *torch.autograd.grad(matrix, inputs, weights.to(matrix))


def assert_as_the_tables(inputs):
    weights = torch.randn_like(inputs[1] @ inputs[2].mT)
    with mock.patch("torch_besselk._autograd.blockwise._FEW_TABLES", 100):
        expected = value_and_gradients([t.double() for t in inputs], weights, False)
    for pair in zip(value_and_gradients(inputs, weights, True), expected, strict=True):
        size = max(1, float(pair[1].detach().abs().max()))
        assert_close(*pair, atol=300 * torch.finfo(weights.dtype).eps * size)


def test_any_order_size_or_batch_with_one_compilation():
    graphs = None
    for shape in [*SHAPES, (700, 650, (1,))]:
        assert_as_the_tables(inputs_for(*shape, torch.float32))
        graphs = graphs or counters["stats"]["unique_graphs"]
        assert counters["stats"]["unique_graphs"] == graphs
    assert fused._sums_kernel._compiled and all(fused._sums_kernel._compiled.values())


@pytest.mark.parametrize("d", [1, fused.MOST_UNROLLED, fused.MOST_UNROLLED + 1])
def test_any_number_of_axes(d, uncompiled):
    for shape in SHAPES:
        assert_as_the_tables(inputs_for(*shape, torch.float64, d))
    assert bool(fused._wide_sums_kernel._compiled) == (d > fused.MOST_UNROLLED)


@pytest.mark.parametrize(("n", "is_compiled"), [(181, True), (182, False)])
def test_large_matrices_of_many_axes_keep_their_products(n, is_compiled, uncompiled):
    assert_as_the_tables(inputs_for(n, n, (), torch.float64, fused.MOST_UNROLLED + 1))
    assert bool(fused._wide_sums_kernel._compiled) == is_compiled


def assert_large_matrices_take_a_table(dtype, d):
    for shape in (725, 725, ()), (1, 2**19, (1,)), (2**19 + 1, 1, ()):
        assert_as_the_tables(inputs_for(*shape, dtype, d))
    assert any(fused._tabled_sums_kernel._compiled.values())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_matrix_of_one_order(dtype):
    assert_large_matrices_take_a_table(dtype, 2)


def test_the_source_for_a_large_matrix_of_one_order(uncompiled):
    assert_large_matrices_take_a_table(torch.float64, 3)
    _, x, _, scale = inputs_for(420, 1, (3,), torch.float64)
    for order in 0.3, 1.0, 7.0:  # M_q is infinite on the diagonal up to an order of 1
        assert_as_the_tables([double(order).requires_grad_(), x, x, scale])
    x = torch.rand(730, 2, dtype=torch.float64) ** 8 * 50
    z = math.sqrt(5) * (x[:, None] - x).norm(dim=-1)
    expected = (1 + z + z * z / 3) * torch.exp(-z)
    assert_close(matern_matrix(2.5, x, fused=True), expected, atol=2e-15)
    assert matern_matrix(-1.0, x, fused=True).isnan().all()
    for value, undefined in (math.nan, 2 * 730 - 1), (math.inf, 1):
        x[3] = value
        matrix = matern_matrix(2.5, x, fused=True)
        assert matrix.isnan().sum() == undefined
        assert_close(matrix[4:, 4:], expected[4:, 4:], atol=2e-15)


def test_a_closed_form_and_undefined_entries():
    x = torch.rand(300, 2, dtype=torch.float64) ** 4 * 50
    z = math.sqrt(5) * (x[:, None] - x).norm(dim=-1)
    with torch.inference_mode():
        matrix = matern_matrix(2.5, x, fused=True)
    assert_close(matrix, (1 + z + z * z / 3) * torch.exp(-z), atol=2e-15)
    x[3] = math.nan
    assert matern_matrix(2.5, x, fused=True).isnan().sum() == 599
    invalid = matern_matrix(double([1, 0, -1, math.nan]), x[:3], fused=True).isnan().flatten(1)
    assert invalid.sum(1).tolist() == [0, 9, 9, 9]


@pytest.mark.parametrize("d", [2, 11])
def test_shared_points_infinite_distances_and_second_derivatives(d, uncompiled):
    nu, x, other, scale = inputs = inputs_for(4, 5, (), torch.float64, d)
    nu.data += 3
    assert torch.autograd.gradcheck(
        lambda *t: matern_matrix(*t[:2], lengthscale=t[2], fused=True),
        (nu, x, scale),
        fast_mode=True,
    )
    assert torch.autograd.gradgradcheck(
        lambda *t: matern_matrix(*t[:3], lengthscale=t[3], fused=True), inputs, fast_mode=True
    )
    without = value_and_gradients([nu, x, other[:-1], scale], torch.ones(4, 4), True)
    other.data[-1] = math.inf
    matrix, in_nu, in_x, _, in_scale = value_and_gradients(inputs, torch.ones(4, 5), True)
    assert not matrix[:, -1].any()
    for pair in zip((in_nu, in_x, in_scale), (*without[1:3], without[4]), strict=True):
        assert_close(*pair, 1e-13)


@pytest.mark.parametrize("stopped", ["_values_kernel", "_sums_kernel"])
def test_it_runs_eagerly_once_torch_stops_recompiling(stopped, monkeypatch):
    inputs, weights = inputs_for(30, 30, (), torch.float32), torch.randn(30, 30)
    expected = value_and_gradients(inputs, weights, True)
    for kernel in (fused._coefficients_kernel, fused._values_kernel, fused._sums_kernel):
        monkeypatch.setattr(kernel, "_compiled", dict(kernel._compiled))
    monkeypatch.setattr(fused, "_coefficients_kernel", fused.coefficients)
    matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=True)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(threads + 1)
        with torch._dynamo.config.patch(cache_size_limit=1), pytest.warns(match="run eagerly"):
            if stopped == "_values_kernel":
                matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=True)
            got = matrix, *torch.autograd.grad(matrix, inputs, weights)
    finally:
        torch.set_num_threads(threads)
    assert None in getattr(fused, stopped)._compiled.values()
    for pair in zip(got, expected, strict=True):
        assert_matrix_close(pair[0].detach(), pair[1].detach(), 1e-4)


@pytest.mark.slow
def test_running_out_of_memory_leaves_a_kernel_on():
    matern_matrix(1.3, torch.rand(8, 2).double(), fused=True)
    with pytest.raises(RuntimeError, match="allocate"):  # 512 TB are refused at once
        matern_matrix(1.3, torch.zeros(2**23, 2).double(), fused=True)
    assert all(fused._values_kernel._compiled.values())


def test_autocast_compiles_nothing_anew():
    x, graphs = torch.rand(8, 2).double(), []
    for device in (None, "cpu", "cuda"):
        try:
            torch.set_autocast_enabled(device or "cpu", bool(device))
            matern_matrix(1.3, x, fused=True)
        finally:
            torch.set_autocast_enabled(device or "cpu", False)
        graphs.append(counters["stats"]["unique_graphs"])
    assert len(set(graphs)) == 1


@pytest.mark.parametrize(
    "name", ["besselk", *map(slow, ["matern_correlation", "scaled_besselk", "log_besselk"])]
)
def test_elementwise_functions_in_every_cell_and_beyond(name):
    eager, count = getattr(tb, name), 10_000
    nu = torch.cat([17 * torch.rand(count), torch.rand(count) ** 4]).double()
    x = (12.5 * torch.rand(2 * count).double() - 8).exp()
    nu[:8], x[:8] = double([0, -1.3, 1e-200, 1, 1, 1, math.nan, 15.875]), double(LIMITS)
    for a, b in COLUMNS:
        got = derivative(functools.partial(eager, fused=True), nu, x, a, b)
        expected = derivative(eager, nu, x, a, b)
        size = expected.abs() + (name == "log_besselk" and a == b == 0)
        if name == "matern_correlation":  # its tail costs an ulp for each e-fold
            size = (size + derivative(eager, nu, x, 0, min(b, 1)).abs() / x ** (b == 2) / nu**a) * (
                10 * (1 + (2 * nu).sqrt() * x)
            )
        is_finite = expected.isfinite()
        assert ((got - expected).abs() <= 1e-14 * size.nan_to_num())[is_finite].all()
        assert_close(got[~is_finite], expected[~is_finite])
        assert (got != expected)[is_finite].sum() > count / 2  # the kernel did serve
    for table in (table for table, (function, _) in TABLES.items() if function is eager):
        limit = 2 * errors(table, eager, load(table)) + 1e-15
        assert (errors(table, functools.partial(eager, fused=True), load(table)) <= limit).all()


def test_elementwise_functions_keep_their_other_behaviour():
    nu, x = double([[0.5], [1.5]]), torch.tensor([1.0, 2.0, 3.0])
    half = (math.pi / 2 / x.double()).sqrt() * (-x.double()).exp()
    assert_close(
        tb.besselk(nu, x, fused=True), torch.stack([half, half * (1 + 1 / x.double())]), 2e-15
    )
    assert tb.besselk(0.5, x, fused=True).dtype == torch.float32
    assert_close(tb.besselk(0.5, 1.0, fused=True), half[0], 2e-15)
    third = derivative(functools.partial(tb.besselk, fused=True), nu[:, 0], double(2.0), 3, 0)
    assert_close(third, [exact("besselk", order, 2, 3) for order in (0.5, 1.5)], 1e-13)
    with pytest.raises(ValueError, match="no compiled kernel"):
        tb.besselk(nu, x, partition=tb.PAPER_PARTITION, fused=True)


def test_the_kernel_and_the_engine(capsys):
    x, y, _ = simulate()
    kernels = [gp.LearnableMaternKernel(0.7, fused=fuse).double() for fuse in (True, False)]
    with torch.no_grad():
        assert_close(*(kernel(torch.tensor(x)).to_dense() for kernel in kernels), atol=2e-15)
    fits = [gp.fit_matern(x, y, neighbors=2, fused=fuse, progress=True) for fuse in (True, None)]
    assert (
        capsys.readouterr().err.count("Compiling") == 1
        and len(fused_stack._stack_kernel._compiled) >= 3
    )
    assert_close(*(flat(fit.stderr) for fit in fits), 1e-6)


@pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="needs x86 vectors"
)
def test_code_cached_for_other_vectors_is_not_reused(monkeypatch, tmp_path):
    def halve(x):
        return x / 2

    def cache_hits(capability):
        monkeypatch.setenv("ATEN_CPU_CAPABILITY", capability)
        before, x = counters["inductor"]["fxgraph_cache_hit"], torch.arange(100.0)
        assert Kernel(halve, [{0: "elements"}])(x).tolist() == [k / 2 for k in range(100)]
        return counters["inductor"]["fxgraph_cache_hit"] - before

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    if not cpu_vec_isa.valid_vec_isa_list():
        pytest.skip("this torch compiles no vector instructions")
    assert [cache_hits(capability) for capability in ("avx2", "avx2", "default")] == [0, 1, 0]


def test_a_device_that_needs_triton_is_told_so(monkeypatch):
    monkeypatch.setattr(compiler, "_failed_devices", set())
    monkeypatch.setattr(torch, "compile", mock.Mock(side_effect=RuntimeError("No backend.")))
    with pytest.warns(match="No backend. Install Triton"):
        Kernel(lambda x: x, [{}])._compile((torch.device("cuda"),), [], ())


def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    code = """
import sys, warnings, torch, torch_besselk as tb
x = torch.rand(50, 2).double().requires_grad_()
eager = tb.matern_matrix(1.3, x)
assert "torch._inductor.codecache" not in sys.modules
with warnings.catch_warnings(record=True, action="always") as caught:
    for _ in range(2):
        matrix = tb.matern_matrix(1.3, x, fused=True)
        matrix.sum().backward()
assert torch.equal(matrix, eager)
assert len([w for w in caught if "run eagerly" in str(w.message)]) == 1
"""
    hidden = {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | hidden, check=True, timeout=200)
