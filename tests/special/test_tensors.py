"""Shapes, dtypes, devices and modes."""

import sys

import numpy as np
import pytest
import scipy.special
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_besselk as tb
from tests.reference import MPMATH, assert_close, derivative, double
from torch_besselk import _device


@pytest.fixture(params=MPMATH)
def function(request):
    return getattr(tb, request.param)


def test_broadcasting_and_strides(device):
    nu = double([[0.3], [4.0]], device=device)
    x = (torch.rand(3, 10, device=device).double() + 0.1).T[::2, None]
    assert_close(tb.besselk(nu, x), scipy.special.kv(nu.cpu().numpy(), x.cpu().numpy()), 1e-13)


def test_a_table_for_each_batch_member(device):
    nu = double([0.4, 1.0, 3.3], device=device)
    x = torch.rand(20_000, 1, device=device).double() + 0.1
    expected = scipy.special.kv(nu.cpu().numpy(), x.cpu().numpy())
    assert_close(tb.besselk(nu, x), expected, 1e-13)
    assert_close(tb.besselk(nu[:, None], x.T), expected.T, 1e-13)


def test_empty_and_zero_dimensional(function):
    nu = double(1.0, requires_grad=True)
    empty = function(nu, torch.ones(0, 3))
    assert empty.shape == (0, 3)
    assert torch.autograd.grad(empty.sum(), nu)[0] == 0
    assert function(nu, 2).shape == ()


@pytest.mark.parametrize(
    "nu",
    [2, 1.5, np.float32(1.5), torch.tensor(2), double(1.5), double([1.5]), torch.ones(1).half()],
)
@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.int32, torch.bfloat16, torch.float32, torch.float64]
)
def test_type_promotion_follows_torch(nu, dtype):
    x = torch.ones(2, dtype=dtype)
    assert tb.besselk(nu, x).dtype == torch.true_divide(x, nu).dtype


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_narrow_types_are_correctly_rounded(dtype, device):
    x = torch.linspace(0.1, 8, 300, device=device).to(dtype)
    expected = scipy.special.kv(1.3, x.double().cpu().numpy())
    assert_close(tb.besselk(1.3, x), expected, torch.finfo(dtype).eps)


def test_autocast_and_inference_mode(function):
    x = torch.rand(20_000) + 0.1
    expected = function(1.3, x)
    with torch.autocast("cpu"):
        assert torch.equal(function(1.3, x), expected)
    with torch.inference_mode():
        assert torch.equal(function(1.3, x), expected)


@pytest.mark.parametrize("count", [5, 20_000])
def test_results_can_be_changed_in_place(count):
    x = torch.linspace(1, 2, count, dtype=torch.float64, requires_grad=True)
    tb.besselk(0, x).mul_(2).sum().backward()
    assert_close(x.grad, -2 * scipy.special.k1(x.detach().numpy()), 1e-14)


def test_bad_arguments(function):
    with pytest.raises(TypeError, match="complex"):
        function(1.0, torch.ones(2, dtype=torch.complex64))
    with pytest.raises(TypeError, match="complex"):
        function(1j, 1.0)
    with pytest.raises(TypeError, match="as_tensor"):
        function(1.0, [1.0])
    with pytest.raises(ValueError, match="broadcast"):
        function(torch.ones(2), torch.ones(3))


def clear_caches():
    for name in [name for name in sys.modules if name.startswith("torch_besselk.")]:
        for value in vars(sys.modules[name]).values():
            if hasattr(value, "cache_clear"):
                value.cache_clear()


@pytest.mark.parametrize("count", [50, 20_000])
def test_tensors_follow_their_input(function, count):
    def paper(nu, x):
        return tb.besselk(nu, x, partition=tb.PAPER_PARTITION)

    def matrix(nu, x):
        return tb.matern_matrix(nu[:1], x[:50, None])

    nu, x = double([1.5]), torch.cat([double([0, 1e-30]), torch.logspace(-3, 2, count).double()])
    cases = [(function, a, b) for a, b in [(0, 0), (1, 1)]] + [(paper, 1, 0), (matrix, 1, 0)]
    expected = [derivative(f, nu, x, a, b) for f, a, b in cases]
    clear_caches()
    with torch.device("meta"):
        got = [derivative(f, nu, x, a, b) for f, a, b in cases]
    for pair in zip(got, expected, strict=True):
        assert_close(*pair)


def test_a_device_without_float64_computes_on_the_cpu():
    assert _device.float64_device(torch.device("mps")) == torch.device("cpu")
    assert _device.float64_device(torch.device("cuda", 1)) == torch.device("cuda", 1)
    assert _device.chunk_size(torch.device("cuda")) > _device.chunk_size(torch.device("cpu"))


def test_synchronisations_do_not_grow_with_the_terms():
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            waits = ("_local_scalar_dense", "nonzero", "bincount", "unique", "equal")
            self.count += any(name in str(op) for name in waits)
            return op(*args, **(kwargs or {}))

    def count(partition):
        with Counter() as counter:
            tb.besselk(nu, x, partition=partition)
        return counter.count

    nu, x = torch.linspace(0, 60, 5000), torch.logspace(-3, 2, 5000)[torch.randperm(5000)]
    assert 0 < count(None) <= 5
    assert count(tb.PAPER_PARTITION) == count(tb.PAPER_PARTITION.replace(t1=60, t2=20)) <= 8


def test_only_the_inputs_are_saved_for_backward(function):
    nu, x = (torch.rand(1000).double().add(0.1).requires_grad_() for _ in range(2))
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        function(nu, x)
    assert sum(t.numel() for t in saved) == 2000
