import math
import os
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

import gp
from gp._engine.solvers import memory as _memory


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


@pytest.mark.parametrize("name", [b"caf\xe9", b"a\rb\x0cc", "a\u2028b\xa0c".encode()])
def test_names_are_any_bytes(name, tmp_path):
    process = process_folder(tmp_path, "", "/", V2, {os.fsdecode(name + b"/memory.max"): 700})
    (process / "cgroup").write_bytes(b"0::/" + name + b"\n")
    with (process / "mountinfo").open("ab") as mounts:
        mounts.write(b"31 22 8:2 / /media/" + name + b" rw - vfat /dev/sdb1 rw\n")
    assert _memory.cgroup_limit(process) == 700


def test_a_mount_with_a_space_in_its_name(tmp_path):
    process = process_folder(tmp_path, "0::/\n", "/", V2, {"a b/memory.max": 700})
    (process / "mountinfo").write_text(f"30 22 0:26 / {tmp_path}/mount/a\\040b rw - {V2}\n")
    assert _memory.cgroup_limit(process) == 700


def test_no_control_groups(tmp_path):
    assert _memory.cgroup_limit(tmp_path) == math.inf


def test_a_system_without_sysconf_has_its_own_memory(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "LINUX", False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=1e8))
    with pytest.raises(ValueError, match="there are 0.1 GB"):
        _memory.check_memory(10_000, 1, torch.device("cpu"), "Fitting")


def test_a_gpu_counts_what_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2e9)
    with pytest.raises(ValueError, match="there are 2.0 GB"):
        _memory.check_memory(10_000, 17, torch.device("cuda"), "Fitting")


@pytest.mark.parametrize(
    "request_of",
    [
        lambda model, new: model.predict(new, return_cov=True),
        lambda model, new: model.sample_y(new[:5000]),
        lambda model, new: model.sample_y(new[:100], 10**6),
        lambda model, new: model.result_.quantile(new, np.linspace(0.1, 0.9, 10**4)),
    ],
)
def test_requests_beyond_ulimit_are_refused(request_of, monkeypatch):
    resource, rng = pytest.importorskip("resource"), np.random.default_rng(0)
    held = {"sigma": 1.0, "rho": 0.3, "nu": 1.0, "nugget": 0.1}
    model = gp.MaternRegressor(fixed=held).fit(rng.random((20, 2)), rng.random(20))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, resource.RLIM_INFINITY))
    with pytest.raises(ValueError, match="GB of memory"):
        request_of(model, rng.random((12_000, 2)))
