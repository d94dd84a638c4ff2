"""The device that ``on_standin.py`` runs on: the stand-in, or a real one that TEST_DEVICE names."""

import os

import pytest
import torch

__all__ = ["DEVICE", "compiling", "count", "launches", "without_float64"]

if name := os.environ.get("TEST_DEVICE"):
    DEVICE, launches = torch.empty(0, device=name).device, {}

    def count(*arguments):
        pytest.skip("only the stand-in counts launches, and can lack float64")

    compiling = without_float64 = count
else:
    from tests.devices.standin import DEVICE, compiling, count, launches, without_float64
