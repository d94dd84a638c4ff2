"""The compiled kernels, against closed forms and the eager path."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch._dynamo.utils import counters

import gp
from tests.fitting.common import flat, simulate
from tests.reference import assert_close, assert_matrix_close
from torch_besselk import matern_matrix
from torch_besselk._tables import fused
from torch_besselk._tables.compiler import Kernel


def inputs_for(n, m, batch, dtype):
    x1, x2 = (torch.rand(*batch, k, 2, dtype=dtype) + 100 for k in (n, m))
    x1[..., 0, :], x1[..., 1, :] = x2[..., 0, :], x2[..., 1, :] + 1e-4
    nu, scale = (
        torch.rand(batch, dtype=dtype) * 3 + 0.6,
        torch.rand(*batch, 1, 2, dtype=dtype) + 0.2,
    )
    return [t.requires_grad_() for t in (nu, x1, x2, scale)]


def value_and_gradients(inputs, weights, fuse):
    matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=fuse)
    return matrix, *torch.autograd.grad(matrix, inputs, weights)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_any_order_size_or_batch_with_one_compilation(dtype):
    graphs = None
    for n, m, batch in [
        (30, 30, ()),
        (31, 7, ()),
        (5, 400, (3,)),
        (4, 4, (2, 2)),
        (700, 650, (1,)),
    ]:
        inputs, weights = inputs_for(n, m, batch, dtype), torch.randn(*batch, n, m, dtype=dtype)
        got, expected = (value_and_gradients(inputs, weights, fuse) for fuse in (True, False))
        for pair in zip(got, expected, strict=True):
            assert_matrix_close(pair[0].detach(), pair[1].detach(), 300 * torch.finfo(dtype).eps)
        with torch.inference_mode():
            alone = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=True)
        assert_close(alone, got[0], atol=torch.finfo(dtype).eps)
        graphs = graphs or counters["stats"]["unique_graphs"]
        assert counters["stats"]["unique_graphs"] == graphs
    assert any(dtype in key[2] for key in fused._sums_kernel._compiled)


def test_a_closed_form_and_second_derivatives():
    x = (torch.rand(300, 2, dtype=torch.float64) ** 4 * 50).requires_grad_()
    z = math.sqrt(5) * (x[:, None] - x).norm(dim=-1)
    assert_close(matern_matrix(2.5, x, fused=True), (1 + z + z * z / 3) * torch.exp(-z), atol=2e-15)
    inputs = inputs_for(4, 5, (), torch.float64)
    inputs[0].data += 3
    assert torch.autograd.gradgradcheck(
        lambda *t: matern_matrix(*t[:3], lengthscale=t[3], fused=True), inputs, fast_mode=True
    )
    x.data[3] = math.nan
    assert matern_matrix(2.5, x, fused=True).isnan().sum() == 599


@pytest.mark.parametrize("stopped", ["_values_kernel", "_sums_kernel"])
def test_it_runs_eagerly_once_torch_stops_recompiling(stopped, monkeypatch):
    inputs, weights = inputs_for(30, 30, (), torch.float64), torch.randn(30, 30).double()
    expected = value_and_gradients(inputs, weights, False)
    value_and_gradients(inputs, weights, True)
    for kernel in (fused._values_kernel, fused._sums_kernel):
        monkeypatch.setattr(kernel, "_compiled", dict(kernel._compiled))
    matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=True)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(threads + 1)
        with torch._dynamo.config.patch(recompile_limit=1), pytest.warns(match="run eagerly"):
            if stopped == "_values_kernel":
                matrix = matern_matrix(*inputs[:3], lengthscale=inputs[3], fused=True)
            got = matrix, *torch.autograd.grad(matrix, inputs, weights)
    finally:
        torch.set_num_threads(threads)
    assert None in getattr(fused, stopped)._compiled.values()
    for pair in zip(got, expected, strict=True):
        assert_matrix_close(pair[0].detach(), pair[1].detach(), 1e-13)


def test_the_kernel_and_the_engine(capsys):
    x, y, _ = simulate()
    kernels = [gp.LearnableMaternKernel(0.7, fused=fuse).double() for fuse in (True, False)]
    assert_close(*(kernel(torch.tensor(x)).to_dense() for kernel in kernels), atol=2e-15)
    fits = [gp.fit_matern(x, y, neighbors=2, fused=fuse, progress=True) for fuse in (True, None)]
    assert (
        capsys.readouterr().err.count("Compiling") == 1 and len(fused._stack_kernel._compiled) >= 3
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
        assert Kernel(halve, [{0: 1000}])(x).tolist() == [k / 2 for k in range(100)]
        return counters["inductor"]["fxgraph_cache_hit"] - before

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    assert [cache_hits(capability) for capability in ("avx2", "avx2", "default")] == [0, 1, 0]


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
