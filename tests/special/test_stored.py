"""Pickles and traces. Version 0.1.0 wrote the files in data/stored: never regenerate one."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from scipy.spatial.distance import cdist

import torch_besselk as tb
from tests.reference import DATA, assert_close, double, scipy_matern

STORED = DATA / "stored"
FUNCTIONS = {name: getattr(tb, name) for name in tb.__all__ if name != "PAPER_PARTITION"}
PARTITIONS = [tb.PAPER_PARTITION, tb.PAPER_PARTITION.replace(a1=6.0, t1=25)]


def test_stored_functions_and_partitions_open():
    functions = pickle.loads((STORED / "functions.pickle").read_bytes())
    assert len(functions) == 7 and functions.items() <= FUNCTIONS.items()
    assert pickle.loads((STORED / "partitions.pickle").read_bytes()) == PARTITIONS


def test_a_stored_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[1].t1)"
    content = (STORED / "partitions.pickle").read_bytes()
    command = [sys.executable, "-c", code]
    assert int(subprocess.check_output(command, input=content, cwd=DATA.parents[1])) == 25


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
def test_a_stored_trace_runs():
    traced, x = torch.jit.load(STORED / "matrix_trace.pt"), torch.rand(4, 2).double()
    assert_close(traced(double(0.8), x), scipy_matern(0.8, cdist(x, x)), atol=1e-13)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_new_pickles_name_public_paths(protocol):
    for value in [*FUNCTIONS.values(), *PARTITIONS]:
        content = pickle.dumps(value, protocol)
        assert b"torch_besselk" in content and b"torch_besselk._" not in content
        assert pickle.loads(content) == value == copy.deepcopy(value)
