import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.reference import slow
from torch_besselk import _cache


def in_its_own_process(share, device=""):
    """A stand-in cannot be unregistered."""
    module = Path(__file__).with_name("on_standin.py")
    # The device's backward thread cannot be joined, and would abort an orderly exit.
    code = f"import os, pytest; os._exit(pytest.main(['-q', '-m', {share!r}, {str(module)!r}]))"
    environment = os.environ | {"TEST_DEVICE": device}
    subprocess.run([sys.executable, "-u", "-c", code], check=True, timeout=400, env=environment)


@pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="this torch has no devices in Python")
@pytest.mark.parametrize("share", ["not slow", slow("slow")])
def test_every_public_path_on_a_stand_in_device(share):
    in_its_own_process(share)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("share", ["not slow", slow("slow")])
def test_every_public_path_on_cuda(share):
    in_its_own_process(share, "cuda")


def test_caches_are_bounded_in_bytes():
    built = []

    @_cache.cached
    def block(name, size):
        built.append(name)
        return torch.empty(size, dtype=torch.uint8), "and something else"

    for name in "abacadb":  # three fit, and the least recently used goes
        block(name, _cache._CAPACITY // 3)
    for _ in range(2):
        block("large", _cache._CAPACITY)
    assert built == [*"abcdb", "large", "large"]
