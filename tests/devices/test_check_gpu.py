"""The command that proves a GPU."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tools.check_gpu.supervisor import Job, supervise


def test_it_goes_on_after_an_error_a_crash_and_a_hang(capsys):
    jobs = [
        Job("error", int, ("x",)),
        Job("crash", os._exit, (3,)),
        Job("hang", time.sleep, (60,)),
        Job("fine", str, (1.5,)),
    ]
    assert supervise(jobs[:2] + jobs[3:], 60, 60) == ["error", "crash"]
    assert supervise(jobs[2:], 0.5, 60) == ["hang", "fine"]
    printed = capsys.readouterr().out
    for text in "ValueError", "process died", "fine: 1.5", "stopped after", "no time was left":
        assert text in printed


@pytest.mark.slow
def test_the_whole_list_at_small_sizes():
    command = [sys.executable, "-m", "tools.check_gpu", "--device", "cpu", "--quick"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
