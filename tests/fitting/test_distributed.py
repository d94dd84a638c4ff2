"""Two gloo ranks on loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.fitting import rank_script
from tests.reference import assert_close, slow

LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.parametrize("fault", ["drift", *map(slow, ["factorisation", "bare", "no_cpu"])])
def test_two_ranks_match_one_process(fault, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [*launcher, *address, "-m", rank_script.__name__, fault, str(tmp_path)]
    subprocess.run(command, env=os.environ | LOOPBACK, check=True, timeout=180)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    alone = rank_script.fit(fault)
    assert first == second
    assert (first[0] > alone[0]) == (
        fault == "factorisation"
    )  # the rejected step is an extra iteration
    assert_close(first[1:], alone[1:], 1e-9 if fault == "drift" else 1e-4)


@pytest.mark.parametrize(
    ("fault", "message"), [("death", "lost contact"), ("data", "different data")]
)
@pytest.mark.slow
def test_faults_end_the_job_with_an_error(fault, message, tmp_path):
    """Without torchrun, whose agent would stop the survivor for us."""
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2", **LOOPBACK}
    command = [sys.executable, "-m", rank_script.__name__, fault, str(tmp_path)]
    ranks = [
        subprocess.Popen(
            command, env=os.environ | group | {"RANK": r}, stderr=subprocess.PIPE, text=True
        )
        for r in "01"
    ]
    try:
        logs = [rank.communicate(timeout=120)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert ranks[0].returncode == 1 and message in logs[0]
