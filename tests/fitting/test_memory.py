import math

import pytest
import torch

from gp._engine import memory as _memory


def process_folder(tmp_path, groups, root, kind, limits):
    mount = tmp_path / "mount"
    for name, limit in limits.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 {root} {mount} rw shared:4 - {kind}\n"
    )
    return tmp_path


V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("groups", "root", "kind", "limits", "expected"),
    [
        ("0::/\n", "/", V2, {"memory.max": 700}, 700),
        ("0::/job/step\n", "/", V2, {"job/memory.max": 500, "job/step/memory.max": "max"}, 500),
        ("0::/job\n", "/", V2, {"job/memory.max": "max", "other/memory.max": 1}, math.inf),
        ("3:cpu:/a\n2:memory:/job\n", "/", V1, {"job/memory.limit_in_bytes": 300}, 300),
        ("2:memory:/docker/abc\n", "/docker/abc", V1, {"memory.limit_in_bytes": 200}, 200),
    ],
)
def test_the_limit_is_the_processs_own(groups, root, kind, limits, expected, tmp_path):
    assert _memory.cgroup_limit(process_folder(tmp_path, groups, root, kind, limits)) == expected


def test_no_control_groups(tmp_path):
    assert _memory.cgroup_limit(tmp_path) == math.inf


def test_a_gpu_counts_what_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2e9)
    with pytest.raises(ValueError, match="there are 2.0 GB"):
        _memory.check_memory(10_000, 17, torch.device("cuda"), "Fitting")
